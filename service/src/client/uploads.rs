//! Sends a file block by block, leaving out those that the server has.

use std::collections::HashSet;
use std::io::{Read, Seek, SeekFrom};

use ureq::http::Method;

use super::transport::{Transport, Watch};
use crate::Result;
use crate::protocol::{BLOCK_BYTES, Name, Upload};

fn hash(file: &mut (impl Read + Seek), start: u64, bytes: u64) -> Result<Name> {
    file.seek(SeekFrom::Start(start))?;
    Ok(blake3::Hasher::new().update_reader(file.take(bytes))?.finalize().into())
}

impl Transport {
    /// Its name is its hash, so another try, or another process, goes on where this one stopped.
    pub(super) fn upload(&self, watch: &mut Watch<'_>, file: &mut (impl Read + Seek)) -> Result<Upload> {
        let bytes = file.seek(SeekFrom::End(0))?;
        let (upload, blocks) = (hash(file, 0, bytes)?, bytes.div_ceil(BLOCK_BYTES));
        let arrived: HashSet<u64> =
            if blocks > 1 { self.get(watch, &format!("/uploads/{upload}"))? } else { HashSet::new() };
        for block in (0..blocks).filter(|block| !arrived.contains(block)) {
            watch.reach(block as f64 / blocks as f64)?;
            let (start, length) = (block * BLOCK_BYTES, BLOCK_BYTES.min(bytes - block * BLOCK_BYTES));
            let path = format!("{}/uploads/{upload}/{block}?hash={}", self.model, hash(file, start, length)?);
            self.retry(watch, || {
                self.parse::<()>(self.send_file(Method::PUT, &path, file, [start, length])?)
            })?;
        }
        Ok(Upload { upload, bytes })
    }
}
