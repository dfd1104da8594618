//! What a client keeps on its disk: the secret, and beside it the pinned interface and the keys on their way.

use std::fs::File;
use std::path::{Path, PathBuf};

use vulkhe::{load_file, save_file};
use vulkhe_program::serving::{self, difference, is_named_by_hash, program_id};
use vulkhe_program::{Client, Interface};

use crate::protocol::Name;
use crate::{Error, Result};

pub(super) struct Keeping {
    secret: PathBuf,
    /// Unless it cannot be made, as beside a secret that is mounted to be read only.
    pub(super) folder: Option<PathBuf>,
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

fn file_of(interface: &Interface) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    Ok(interface.write_to(&mut bytes).map(|()| bytes)?)
}

impl Keeping {
    /// In a folder, the secret has the model's name.
    pub(super) fn new(path: &Path, model: &str) -> Result<Self> {
        let is_folder = path.is_dir() || path.to_string_lossy().ends_with(std::path::is_separator);
        let secret = if is_folder { path.join(format!("{model}.secret")) } else { path.into() };
        if secret.file_name().is_none() {
            return Err(Error::setting(format!("the `secret` cannot be {path:?}; give the path of a file")));
        }
        if secret.exists() {
            // Nothing is made beside a file that is no secret.
            load_file(&secret, true, |file| serving::program_of_secret(file))?;
        }
        let (mut builder, folder) = (std::fs::DirBuilder::new(), with_suffix(&secret, ".state"));
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
        Ok(Self { secret, folder: builder.recursive(true).create(&folder).ok().map(|()| folder) })
    }

    /// Keeps out other processes that have the same secret, until it is dropped.
    pub(super) fn lock(&self) -> Option<File> {
        File::create(self.folder.as_ref()?.join("lock")).ok().filter(|file| file.lock().is_ok())
    }

    fn pin(&self) -> Option<PathBuf> {
        Some(self.folder.as_ref()?.join("interface"))
    }

    /// How the interface differs from the one that the secret was saved for, if it does.
    fn change(&self, interface: &Interface) -> Result<Option<String>> {
        let (id, is_hash) = load_file(&self.secret, true, |file| serving::program_of_secret(file))?;
        if is_hash && is_named_by_hash(interface) && id == program_id(interface) {
            return Ok(None);
        }
        Ok(match self.pin().and_then(|path| Interface::load(path).ok()).filter(|own| program_id(own) == id) {
            Some(pinned) => {
                (file_of(&pinned)? != file_of(interface)?).then(|| difference(&pinned, interface))
            }
            None => (is_hash || id != program_id(interface))
                .then(|| format!("{} was made for another", self.secret.display())),
        })
    }

    /// The secret's client if that can serve a changed interface. Otherwise a new one, and the old secret gets another name.
    fn renewed(&self, interface: &Interface) -> Result<Client> {
        match Client::load_secret(interface, &self.secret) {
            Err(vulkhe_program::Error::OtherProgram { .. }) => {
                let client = Client::new(interface)?;
                let old = with_suffix(
                    &self.secret,
                    &format!(".before-{:.8}", Name(serving::key_id(&client)).to_string()),
                );
                std::fs::rename(&self.secret, &old).map_err(Error::at(&old))?;
                log::warn!(
                    "the model has other parameters, so it needs a new secret; the old one is now {}",
                    old.display()
                );
                Ok(client)
            }
            other => Ok(other?),
        }
    }

    /// The client of the secret, which is saved before any key is made from it. The caller holds the lock.
    pub(super) fn client(&self, interface: &Interface, accepts_changed: bool) -> Result<Client> {
        let (client, is_saved) = match self.secret.exists().then(|| self.change(interface)).transpose()? {
            None => (Client::new(interface)?, false),
            Some(None) => (Client::load_secret(interface, &self.secret)?, true),
            Some(Some(_)) if accepts_changed => (self.renewed(interface)?, false),
            Some(Some(difference)) => return Err(Error::InterfaceChanged { difference }),
        };
        if !is_saved {
            client.save_secret(&self.secret)?;
        }
        // The secret's own name for it pins any but a version 1 interface, so this copy may fail.
        if let Some(path) = self.pin().filter(|path| !is_saved || !path.exists()) {
            drop(save_file(path, false, |file| interface.write_to(file)));
        }
        Ok(client)
    }
}
