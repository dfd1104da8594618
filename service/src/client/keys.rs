//! Makes and sends the parts of the keys that the server lacks, with one in memory at a time.

use std::fs::File;
use std::io::{BufWriter, Write};

use ureq::http::Method;
use vulkhe::{Progress, save_file};
use vulkhe_program::serving::{Bytes, KeyPart};

use super::remote::Remote;
use super::transport::Watch;
use crate::locks::locked;
use crate::protocol::{self, BLOCK_BYTES, Name, StoredPart};
use crate::{Error, Result};

/// Keys of this size in memory are announced.
const LARGE_BYTES: u64 = 128 << 20;

impl Remote {
    /// The server only says which of the interface's own parts it has.
    pub(super) fn missing_parts(&self, watch: &mut Watch<'_>) -> Result<Vec<KeyPart>> {
        let listed: Vec<protocol::KeyPart> =
            self.transport.get(watch, &format!("{}/keys/{}", self.transport.model, self.key()))?;
        let mut parts = KeyPart::all(self.interface())?;
        if !listed.iter().map(|own| own.name.0).eq(parts.iter().map(|own| own.name)) {
            return Err(self.changed(watch));
        }
        parts.retain(|part| listed.iter().any(|own| own.name.0 == part.name && !own.is_stored));
        Ok(parts)
    }

    /// Each part is new randomness, so a large one stays on the disk until it has arrived.
    fn send_part(&self, watch: &mut Watch<'_>, part: &KeyPart, [middle, end]: [f64; 2]) -> Result<()> {
        let (key, name) = (self.key(), Name(part.name));
        let folder = self.keeping.as_ref().and_then(|own| own.folder.as_ref());
        let kept = folder
            .filter(|_| part.bytes > 4 * BLOCK_BYTES)
            .map(|folder| folder.join(format!("{key}-{name}.keys")));
        watch.begin(middle);
        let mut file = self.settings.compute(|| -> Result<File> {
            let mut make = |to: &mut dyn Write| {
                part.write(&self.client, to, |Progress { done, total, .. }| {
                    watch.report(done as f64 / total.max(1) as f64)
                })
            };
            let Some(path) = &kept else {
                let mut writer = BufWriter::new(tempfile::tempfile()?);
                make(&mut writer)?;
                return Ok(writer.into_inner().map_err(std::io::IntoInnerError::into_error)?);
            };
            (!path.exists()).then(|| save_file(path, false, make)).transpose()?;
            File::open(path).map_err(Error::at(path))
        })?;
        watch.begin(end);
        let stored = StoredPart {
            file: self.transport.upload(watch, &mut file)?,
            is_temporary: self.keeping.is_none(),
        };
        self.transport.call::<()>(
            watch,
            Method::PUT,
            &format!("{}/keys/{key}/{name}", self.transport.model),
            Some(&stored),
        )?;
        kept.iter().try_for_each(|path| std::fs::remove_file(path).map_err(Error::at(path)))
    }

    /// It takes the watch from its start to this share of the work, or leaves it there if nothing is missing.
    pub(super) fn send_keys(&self, watch: &mut Watch<'_>, share: f64) -> Result<()> {
        let mut are_sent = locked(&self.has_sent_keys);
        if *are_sent {
            return Ok(());
        }
        let _lock = self.keeping.as_ref().and_then(|own| own.lock());
        let parts = self.missing_parts(watch)?;
        let (total, mut done) = (parts.iter().map(|own| own.bytes).sum::<u64>(), 0);
        if total > 0 {
            let level = if total >= LARGE_BYTES { log::Level::Warn } else { log::Level::Info };
            log::log!(
                level,
                "making {} of keys for {}, and sending at most {}, once",
                Bytes(total),
                self.url(),
                Bytes(total / 2)
            );
        }
        for part in &parts {
            let ends =
                [done + part.bytes / 2, done + part.bytes].map(|own| share * own as f64 / total as f64);
            self.send_part(watch, part, ends)?;
            done += part.bytes;
        }
        *are_sent = true;
        Ok(())
    }
}
