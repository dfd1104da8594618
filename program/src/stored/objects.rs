//! Writing and reading each kind of object, in the version that it has.

use std::io::{Read, Write};
use std::path::Path;

use super::packs::{PackReader, read_names, write_packs};
use super::paths::at_paths;
use super::section::{BODY_BYTES, FileKind, INTERFACE_BYTES, write_raw};
use super::{version1, version2};
use crate::runtime::interface::Version;
use vulkhe::{Format, SecretKey, load_file, save_file};

use crate::runtime::client::Client;
use crate::runtime::encryptor::check_trusted;
use crate::runtime::interface::Interface;
use crate::runtime::messages::EvaluationKeys;
use crate::runtime::messages::Owner;
use crate::runtime::messages::Reply;
use crate::runtime::messages::Request;
use crate::runtime::program::Edition;
use crate::runtime::program::Program;
use crate::{Error, Result};

impl Interface {
    at_paths!();

    /// Writes it for a client.
    pub fn write_to(&self, mut writer: impl Write) -> Result<()> {
        self.write_as(FileKind::Interface, &mut writer)
    }

    /// Reads one and nothing after it, checking everything.
    pub fn read_from(mut reader: impl Read) -> Result<Self> {
        Self::read_as(FileKind::Interface, &mut reader)
    }

    pub(crate) fn write_as(&self, kind: FileKind, writer: &mut dyn Write) -> Result<()> {
        kind.write_header(self.version(), writer)?;
        match &self.version1 {
            Some(bytes) => write_raw(bytes, writer),
            None => FileKind::Interface.write_section(&self.description, writer),
        }
    }

    pub(crate) fn read_as(kind: FileKind, reader: &mut dyn Read) -> Result<Self> {
        let (version, bytes) = (kind.read_header(reader)?, kind.read_raw(INTERFACE_BYTES, reader)?);
        match version {
            Version::First => version1::interface(kind, bytes),
            Version::Second => version2::interface(kind, &bytes),
        }
    }
}

impl Program {
    at_paths!();

    /// Writes it, with its interface and its weights.
    pub fn write_to(&self, mut writer: impl Write) -> Result<()> {
        self.interface.write_as(FileKind::Program, &mut writer)?;
        match &self.edition {
            Edition::First(bytes) => write_raw(bytes, &mut writer),
            Edition::Second(secret) => version2::write_program(self, secret, &mut writer),
        }
    }

    /// Reads one and nothing after it, checking everything. It logs its plan's [warnings](crate::Plan::warnings).
    pub fn read_from(mut reader: impl Read) -> Result<Self> {
        let (kind, reader) = (FileKind::Program, &mut reader);
        let (interface, bytes) = (Interface::read_as(kind, reader)?, kind.read_raw(BODY_BYTES, reader)?);
        match interface.version() {
            Version::First => version1::program(interface, bytes),
            Version::Second => version2::program(interface, &bytes, reader),
        }
    }
}

impl EvaluationKeys {
    at_paths!(interface);
}

macro_rules! message_files {
    ($($name:ident),+) => {$(
        impl $name {
            at_paths!(interface);

            /// Writes it, a pack after another.
            pub fn write_to(&self, mut writer: impl Write) -> Result<()> {
                // Only version 2 has room for notes.
                let has_notes = self.packs.iter().any(|pack| !pack.notes.is_empty());
                let version = if has_notes { Version::Second } else { self.interface().version() };
                write_packs(FileKind::$name, version, &self.owner, self.packs.iter().cloned().map(Ok), &mut writer)
            }

            /// Reads one and nothing after it, checking everything against the interface.
            pub fn read_from(interface: &Interface, mut reader: impl Read) -> Result<Self> {
                let packs = PackReader::new(FileKind::$name, interface, &mut reader)?;
                Ok(Self { owner: packs.owner.clone(), packs: packs.collect::<Result<_>>()? })
            }
        }
    )+};
}

message_files!(Request, Reply);

impl Client {
    /// Writes the **secret key**, with which anyone can read this client's requests and replies.
    pub fn write_secret_to(&self, mut writer: impl Write) -> Result<()> {
        self.owner().write(FileKind::Client, self.interface().version(), &mut writer)?;
        Ok(self.secret.write_to(writer, Format::new())?)
    }

    /// Replaces the file at `path` atomically with the **secret key**. On Unix, only its owner can read it. If results
    /// [may be shared](crate::ProgramBuilder::shareable), they are counted from then on in `PATH.count`.
    pub fn save_secret(&self, path: impl AsRef<Path>) -> Result<()> {
        save_file(&path, true, |file| self.write_secret_to(file))?;
        self.count_beside(path.as_ref())
    }

    fn count_beside(&self, path: &Path) -> Result<()> {
        self.interface().shareable().map_or(Ok(()), |_| self.shared.keep_beside(path, self.owner().key))
    }

    /// The client whose secret was written. That may have been for any program with the same parameters.
    pub fn read_secret_from(interface: &Interface, reader: impl Read) -> Result<Self> {
        let client = Self::read_secret(interface, reader)?;
        if let Some(limit) = interface.shareable() {
            log::warn!(
                "this copy of a secret counts its {limit} shareable decryptions from zero; `save_secret` and `load_secret` \
                 keep one count for all"
            );
        }
        Ok(client)
    }

    fn read_secret(interface: &Interface, mut reader: impl Read) -> Result<Self> {
        check_trusted(interface)?;
        let ([program, key], _) = read_names(FileKind::Client, &mut reader)?;
        let secret = SecretKey::read_from(&interface.parameters, reader).map_err(|error| match error {
            vulkhe::Error::OtherParameters { .. } if program != interface.description.id => {
                Error::OtherProgram { object: FileKind::Client.name() }
            }
            other => other.into(),
        })?;
        Ok(Self::with_secret(Owner { interface: interface.clone(), key }, secret))
    }

    /// The client whose secret was saved.
    pub fn load_secret(interface: &Interface, path: impl AsRef<Path>) -> Result<Self> {
        let client = load_file(&path, true, |file| Self::read_secret(interface, file))?;
        client.count_beside(path.as_ref()).map(|()| client)
    }
}
