//! Files at paths, for this crate's objects and for formats built from them.

use std::fs::File;
use std::io::{BufReader, Read, Write};
use std::path::Path;

use crate::{Error, Result};

fn at_path<T>(path: &Path, outcome: Result<T>) -> Result<T> {
    outcome.map_err(|error| match error {
        Error::Io { source, .. } => Error::Io { path: Some(path.into()), source },
        other => other,
    })
}

/// Reads from a file. Secrets bypass the buffer, which could not be wiped.
pub(super) fn load<T>(path: &Path, secret: bool, read: impl FnOnce(&mut dyn Read) -> Result<T>) -> Result<T> {
    let buffered = |file| BufReader::with_capacity(if secret { 0 } else { 1 << 16 }, file);
    at_path(path, File::open(path).map_err(Error::from).and_then(|file| read(&mut buffered(file))))
}

/// Writes beside `path` and then renames, so that a failure leaves the old file whole.
pub(super) fn save(
    path: &Path,
    secret: bool,
    write: impl FnOnce(&mut dyn Write) -> Result<()>,
) -> Result<()> {
    let attempt = || {
        // Through a link, it is the target that gets replaced.
        let target = std::fs::canonicalize(path).unwrap_or_else(|_| path.into());
        let existing = std::fs::metadata(&target).ok();
        if existing.as_ref().is_some_and(|existing| !existing.is_file()) {
            return Err(
                std::io::Error::other("this is not a regular file; name one, or use `write_to`").into()
            );
        }
        let mut builder = tempfile::Builder::new();
        #[cfg(unix)]
        {
            use std::os::unix::fs::PermissionsExt;
            let mode =
                if secret { 0o600 } else { existing.map_or(0o666, |existing| existing.permissions().mode()) };
            builder.permissions(std::fs::Permissions::from_mode(mode));
        }
        let folder =
            target.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let mut file = builder.prefix(".vulkhe").tempfile_in(folder)?;
        write(file.as_file_mut())?;
        file.as_file().sync_all()?;
        file.persist(&target).map_err(|failure| failure.error)?;
        Ok(())
    };
    at_path(path, attempt())
}

/// Reads a file of your own format, as `load` does. A `secret` bypasses the buffer, which could not be wiped.
pub fn load_file<T, E: From<Error>>(
    path: impl AsRef<Path>,
    secret: bool,
    read: impl FnOnce(&mut dyn Read) -> Result<T, E>,
) -> Result<T, E> {
    load(path.as_ref(), secret, |reader| Ok(read(reader)))?
}

/// Replaces a file of your own format atomically, as `save` does. On Unix, only its owner can read a `secret`.
pub fn save_file<E: From<Error>>(
    path: impl AsRef<Path>,
    secret: bool,
    write: impl FnOnce(&mut dyn Write) -> Result<(), E>,
) -> Result<(), E> {
    let mut failure = None;
    let outcome = save(path.as_ref(), secret, |writer| {
        failure = write(writer).err();
        if failure.is_some() { Err(Error::Cancelled) } else { Ok(()) }
    });
    failure.map_or(outcome.map_err(E::from), Err)
}
