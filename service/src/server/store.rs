//! Everything that outlives the process, as objects that are written whole or not at all.
//!
//! Large things are *blobs*: numbered blocks under one prefix. A small record, written after them, makes them count.

use std::io::{Read, Seek, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt, TryStreamExt};
use object_store::aws::AmazonS3Builder;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{
    GetOptions, GetRange, GetResultPayload, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, RetryConfig,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio_util::io::{StreamReader, SyncIoBridge};

use super::config::Config;
use super::problem::Outcome;
use crate::protocol::{BLOCK_BYTES, Code, Problem};
use crate::{Error, Result};

/// The blocks that may be in memory on their way from a file to the store.
const TRANSFERS: usize = 3;

pub(super) struct Store {
    objects: Arc<dyn ObjectStore>,
    /// Unless it is a bucket.
    pub(super) folder: Option<PathBuf>,
    transfers: Semaphore,
    runtime: Handle,
}

pub(super) fn block_path(blob: &Path, block: u64) -> Path {
    format!("{blob}/{block:08}").into()
}

fn bucket(url: &str, place: &str) -> object_store::Result<Arc<dyn ObjectStore>> {
    // Clients retry too, and should hear of trouble soon.
    let retry =
        RetryConfig { max_retries: 3, retry_timeout: Duration::from_secs(20), ..RetryConfig::default() };
    let objects = AmazonS3Builder::from_env().with_url(url).with_retry(retry).build()?;
    Ok(Arc::new(PrefixStore::new(objects, place.split_once('/').map_or("", |(_, prefix)| prefix))))
}

fn unless_absent<T>(outcome: object_store::Result<T>) -> Outcome<Option<T>> {
    match outcome {
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        other => Ok(Some(other?)),
    }
}

impl Store {
    /// It must answer.
    pub(super) async fn open(config: &Config) -> Result<Self> {
        let place = config.store.clone().map_or_else(|| config.folder.join(".vulkhe"), PathBuf::from);
        let failed = |reason: String| {
            Error::start(format!(
                "its store, {}, {reason}; mend that, or give another `store`",
                place.display()
            ))
        };
        let (objects, folder) =
            match config.store.as_ref().and_then(|url| Some((url, url.split_once("://")?))) {
                Some((url, ("s3", place))) => (bucket(url, place), None),
                Some(_) => return Err(failed("is neither a folder nor like s3://BUCKET/PREFIX".into())),
                None => {
                    let mut builder = std::fs::DirBuilder::new();
                    #[cfg(unix)]
                    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
                    builder
                        .recursive(true)
                        .create(&place)
                        .map_err(|error| failed(format!("cannot be made ({error})")))?;
                    let files = LocalFileSystem::new_with_prefix(&place)
                        .map(|own| Arc::new(own.with_fsync(true)) as _);
                    (files, Some(place.clone()))
                }
            };
        let objects: Arc<dyn ObjectStore> =
            objects.map_err(|error| failed(format!("does not open ({error})")))?;
        let listed = objects.list_with_delimiter(Some(&"queue".into())).await;
        listed.map_err(|error| failed(format!("does not answer ({error})")))?;
        Ok(Self { objects, folder, transfers: Semaphore::new(TRANSFERS), runtime: Handle::current() })
    }

    /// For threads outside the runtime.
    pub(super) fn wait<T>(&self, work: impl Future<Output = T>) -> T {
        self.runtime.block_on(work)
    }

    /// A file with no name, which goes when it is closed or the process dies.
    pub(super) fn scratch(&self) -> Outcome<std::fs::File> {
        Ok(self.folder.as_ref().map_or_else(tempfile::tempfile, tempfile::tempfile_in)?)
    }

    pub(super) async fn get(&self, path: &Path) -> Outcome<Option<Bytes>> {
        unless_absent(async { self.objects.get(path).await?.bytes().await }.await)
    }

    pub(super) async fn read<T: DeserializeOwned>(&self, path: &Path) -> Outcome<Option<T>> {
        let Some(bytes) = self.get(path).await? else { return Ok(None) };
        serde_json::from_slice(&bytes).map(Some).map_err(|error| {
            log::error!("{path} in the store is damaged: {error}");
            Code::Internal.because("a record in the server's store is damaged; its log says which")
        })
    }

    /// Tells whether it was written, which it is not if it had to be new and was there.
    pub(super) async fn put(&self, path: &Path, bytes: Vec<u8>, mode: PutMode) -> Outcome<bool> {
        match self.objects.put_opts(path, bytes.into(), mode.into()).await {
            Err(object_store::Error::AlreadyExists { .. }) => Ok(false),
            other => Ok(other.map(|_| true)?),
        }
    }

    pub(super) async fn write(&self, path: &Path, record: &impl Serialize) -> Outcome<()> {
        self.put(path, serde_json::json!(record).to_string().into(), PutMode::Overwrite).await.map(drop)
    }

    /// Of several that try, one succeeds.
    pub(super) async fn create(&self, path: &Path, record: &impl Serialize) -> Outcome<bool> {
        self.put(path, serde_json::json!(record).to_string().into(), PutMode::Create).await
    }

    pub(super) async fn has(&self, path: &Path) -> Outcome<bool> {
        Ok(unless_absent(self.objects.head(path).await)?.is_some())
    }

    /// All that is beneath a prefix, in order.
    pub(super) async fn list(&self, prefix: &Path) -> Outcome<Vec<ObjectMeta>> {
        let listed =
            self.objects.list(Some(prefix)).filter_map(|own| async { unless_absent(own).transpose() });
        let mut all: Vec<ObjectMeta> = listed.try_collect().await?;
        all.sort_by(|a, b| a.location.cmp(&b.location));
        Ok(all)
    }

    /// The prefixes just beneath one.
    pub(super) async fn children(&self, prefix: &Path) -> Outcome<Vec<Path>> {
        Ok(self.objects.list_with_delimiter(Some(prefix)).await?.common_prefixes)
    }

    pub(super) async fn delete(&self, path: &Path) -> Outcome<()> {
        unless_absent(self.objects.delete(path).await).map(drop)
    }

    pub(super) async fn delete_all(&self, prefix: &Path) -> Outcome<()> {
        for object in self.list(prefix).await? {
            self.delete(&object.location).await?;
        }
        Ok(())
    }

    /// Stores a file as a blob's blocks from `first` on. Those that are there stay as they are.
    pub(super) async fn put_blocks(
        &self,
        blob: &Path,
        first: u64,
        mut file: std::fs::File,
        bytes: u64,
    ) -> Outcome<()> {
        file.rewind()?;
        for block in 0..bytes.div_ceil(BLOCK_BYTES) {
            let _turn = self.transfers.acquire().await;
            let mut buffer = vec![0; BLOCK_BYTES.min(bytes - block * BLOCK_BYTES) as usize];
            let read =
                tokio::task::spawn_blocking(move || file.read_exact(&mut buffer).map(|()| (file, buffer)));
            (file, buffer) = read.await??;
            self.put(&block_path(blob, first + block), buffer, PutMode::Create).await?;
        }
        Ok(())
    }

    /// Whether all the blocks of a blob of this size are there.
    pub(super) async fn is_whole(&self, blob: &Path, bytes: u64) -> Outcome<bool> {
        let found = self.list(blob).await?.into_iter().map(|own| (own.location, own.size));
        let size = |block: u64| BLOCK_BYTES.min(bytes - block * BLOCK_BYTES);
        Ok(found.eq((0..bytes.div_ceil(BLOCK_BYTES)).map(|block| (block_path(blob, block), size(block)))))
    }

    /// Some of the bytes of a blob's first block.
    pub(super) async fn front(&self, blob: &Path, bytes: u64) -> Outcome<Bytes> {
        Ok(self.objects.get_range(&block_path(blob, 0), 0..bytes).await?)
    }

    /// A blob's bytes from `offset` on.
    pub(super) fn stream(&self, blob: Path, offset: u64, bytes: u64) -> BoxStream<'static, Outcome<Bytes>> {
        let objects = Arc::clone(&self.objects);
        let open = move |block: u64| {
            let (objects, path) = (Arc::clone(&objects), block_path(&blob, block));
            let range =
                offset.checked_sub(block * BLOCK_BYTES).filter(|&skipped| skipped > 0).map(GetRange::Offset);
            async move {
                objects
                    .get_opts(&path, GetOptions::new().with_range(range))
                    .await
                    .map(|own| own.into_stream())
            }
        };
        let blocks = (offset / BLOCK_BYTES..bytes.div_ceil(BLOCK_BYTES)).filter(move |_| offset < bytes);
        stream::iter(blocks).then(open).try_flatten().map_err(Problem::from).boxed()
    }

    /// For threads outside the runtime.
    pub(super) fn reader(&self, blob: Path, bytes: u64) -> impl Read + '_ {
        let blocks = BlobReader {
            store: self,
            blob,
            blocks: 0..bytes.div_ceil(BLOCK_BYTES),
            open: Box::new(std::io::empty()),
        };
        std::io::BufReader::with_capacity(1 << 16, blocks)
    }

    /// The same. Its last block is stored by [`BlobWriter::finish`].
    pub(super) fn writer(&self, blob: Path) -> BlobWriter<'_> {
        BlobWriter { store: self, blob, buffer: Vec::new(), stored: 0 }
    }
}

struct BlobReader<'a> {
    store: &'a Store,
    blob: Path,
    blocks: std::ops::Range<u64>,
    open: Box<dyn Read>,
}

impl Read for BlobReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let wrapped = |error: object_store::Error| std::io::Error::other(Problem::from(error));
        loop {
            let count = self.open.read(buffer)?;
            let Some(block) = (count == 0 && !buffer.is_empty()).then(|| self.blocks.next()).flatten() else {
                return Ok(count);
            };
            let found =
                self.store.wait(self.store.objects.get(&block_path(&self.blob, block))).map_err(wrapped)?;
            self.open = match found.payload {
                GetResultPayload::File(file, _) => Box::new(file),
                GetResultPayload::Stream(bytes) => Box::new(SyncIoBridge::new_with_handle(
                    StreamReader::new(bytes.map_err(wrapped)),
                    self.store.runtime.clone(),
                )),
            };
        }
    }
}

pub(super) struct BlobWriter<'a> {
    store: &'a Store,
    blob: Path,
    buffer: Vec<u8>,
    stored: u64,
}

impl BlobWriter<'_> {
    fn store_block(&mut self) -> Outcome<()> {
        let (path, block) =
            (block_path(&self.blob, self.stored / BLOCK_BYTES), std::mem::take(&mut self.buffer));
        self.stored += block.len() as u64;
        self.store.wait(self.store.put(&path, block, PutMode::Overwrite)).map(drop)
    }

    /// The blob's size.
    pub(super) fn finish(mut self) -> Outcome<u64> {
        (!self.buffer.is_empty()).then(|| self.store_block()).transpose()?;
        Ok(self.stored)
    }
}

impl Write for BlobWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        let count = bytes.len().min(BLOCK_BYTES as usize - self.buffer.len());
        self.buffer.extend(&bytes[..count]);
        if self.buffer.len() as u64 == BLOCK_BYTES {
            self.store_block().map_err(std::io::Error::other)?;
        }
        Ok(count)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}
