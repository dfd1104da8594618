//! Small per-driver files that outlive a process: pipeline caches and tuned plans.
//!
//! A file is a 32-byte BLAKE2b checksum and then its contents, replaced atomically, because drivers
//! crash on torn pipeline caches. Anything unreadable counts as absent.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use crate::DeviceInfo;

const CHECKSUM_BYTES: usize = 32;

fn checksum(contents: &[u8]) -> blake2b_simd::Hash {
    blake2b_simd::Params::new().hash_length(CHECKSUM_BYTES).hash(contents)
}

pub(crate) struct StoredFile(PathBuf);

impl StoredFile {
    /// The file of this `kind` for one device and driver version.
    pub(crate) fn new(folder: &Path, kind: &str, device: &DeviceInfo) -> Self {
        Self(folder.join(format!("{kind}-{}", &checksum(device.driver_identity.as_bytes()).to_hex()[..16])))
    }

    pub(crate) fn path(&self) -> &Path {
        &self.0
    }

    pub(crate) fn read(&self) -> Option<Vec<u8>> {
        let file = std::fs::read(&self.0).ok()?;
        let intact = file
            .split_at_checked(CHECKSUM_BYTES)
            .filter(|(sum, contents)| checksum(contents).as_bytes() == *sum);
        if intact.is_none() {
            log::warn!("ignoring {}, which is damaged", self.0.display());
        }
        intact.map(|(_, contents)| contents.to_vec())
    }

    pub(crate) fn write(&self, contents: &[u8]) -> io::Result<()> {
        let folder = self.0.parent().unwrap_or(Path::new("."));
        std::fs::create_dir_all(folder)?;
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        file.write_all(checksum(contents).as_bytes())?;
        file.write_all(contents)?;
        file.persist(&self.0)?;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damage_anywhere_makes_a_file_absent() {
        let folder = tempfile::tempdir().unwrap();
        let file = StoredFile(folder.path().join("new/file"));
        assert_eq!(file.read(), None);
        file.write(b"pipelines").unwrap();
        assert_eq!(file.read().unwrap(), b"pipelines");
        let whole = std::fs::read(file.path()).unwrap();
        for at in 0..whole.len() {
            let mut flipped = whole.clone();
            flipped[at] ^= 1;
            for damaged in [&flipped[..], &whole[..at]] {
                std::fs::write(file.path(), damaged).unwrap();
                assert_eq!(file.read(), None);
            }
        }
    }
}
