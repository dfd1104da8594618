//! Where an index keeps its files.

use std::fs::File;
use std::io::{BufWriter, ErrorKind, Read, Write};
use std::path::PathBuf;
use std::time::Duration;

use vulkhe::save_file;

use super::catalogue::Catalogue;
use crate::base::id::Id;
use crate::{Error, Result};

/// A file that no catalogue lists may be on its way into one for this long.
const ABANDONED: Duration = Duration::from_secs(24 * 3600);

/// A catalogue, and files that never change. This serves the workspace, and may change in any release.
pub trait Shelf: Send + Sync {
    /// The latest, if there is one.
    fn catalogue(&self) -> Result<Option<Vec<u8>>>;

    /// Replaces the catalogue and tells so, if this is the generation after it, or 0 after none.
    fn commit(&self, generation: u64, catalogue: &[u8]) -> Result<bool>;

    /// One of this size.
    fn open(&self, file: Id, bytes: u64) -> Result<Box<dyn Read + '_>>;

    /// Makes a file whole or not at all, and gives its size.
    fn store(&self, file: Id, write: &mut dyn FnMut(&mut dyn Write) -> Result<()>) -> Result<u64>;

    /// Deletes the files that are `spent`, and those that a crash has left, which are old and not `used`.
    fn tidy(&self, spent: &[Id], used: &[Id]);
}

pub(super) struct Folder(pub(super) PathBuf);

impl Folder {
    fn path_of(&self, file: Id) -> PathBuf {
        self.0.join(format!("{:032x}.block", u128::from_be_bytes(file)))
    }
}

impl Shelf for Folder {
    fn catalogue(&self) -> Result<Option<Vec<u8>>> {
        let path = self.0.join("catalogue");
        match std::fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            other => other.map(Some).map_err(Error::at(&path)),
        }
    }

    fn commit(&self, generation: u64, catalogue: &[u8]) -> Result<bool> {
        let path = self.0.join("lock");
        let _lock = File::create(&path).and_then(|own| own.lock().map(|()| own)).map_err(Error::at(&path))?;
        if self.catalogue()?.map(|own| Catalogue::generation_of(&own)).transpose()?
            != generation.checked_sub(1)
        {
            return Ok(false);
        }
        save_file(self.0.join("catalogue"), false, |file| Ok::<_, Error>(file.write_all(catalogue)?))?;
        // The files that it replaces go next, so it must outlast a loss of power. Not every system can do this.
        drop(File::open(&self.0).and_then(|own| own.sync_all()));
        Ok(true)
    }

    fn open(&self, file: Id, _: u64) -> Result<Box<dyn Read + '_>> {
        let path = self.path_of(file);
        Ok(Box::new(File::open(&path).map_err(Error::at(&path))?))
    }

    fn store(&self, file: Id, write: &mut dyn FnMut(&mut dyn Write) -> Result<()>) -> Result<u64> {
        let path = self.path_of(file);
        save_file(&path, false, |file| {
            let mut buffered = BufWriter::new(file);
            write(&mut buffered).and_then(|()| Ok(buffered.flush()?))
        })?;
        Ok(std::fs::metadata(&path).map_err(Error::at(&path))?.len())
    }

    fn tidy(&self, spent: &[Id], used: &[Id]) {
        let [spent, used] = [spent, used]
            .map(|all| all.iter().map(|&own| self.path_of(own)).collect::<std::collections::HashSet<_>>());
        for entry in std::fs::read_dir(&self.0).into_iter().flatten().flatten() {
            let (path, name) = (entry.path(), entry.file_name());
            let is_ours = path.extension().is_some_and(|own| own == "block")
                || name.to_string_lossy().starts_with(".vulkhe");
            let age = entry.metadata().and_then(|own| own.modified()).ok().and_then(|own| own.elapsed().ok());
            if !used.contains(&path)
                && (spent.contains(&path) || is_ours && age.is_some_and(|own| own > ABANDONED))
            {
                // What stays is tried again at the next change.
                drop(std::fs::remove_file(path));
            }
        }
    }
}
