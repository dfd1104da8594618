//! The files of programs, interfaces, keys and messages. docs/formats.md describes them.

mod packs;
mod section;
mod validate;

use std::io::{Read, Write};
use std::path::Path;

pub(crate) use packs::{PackReader, write_packs};
pub(crate) use section::{Kind, digest};
use vulkhe::{BootstrapKeys, Format, GaloisKeys, RelinKey, SecretKey, load_file, save_file};

use crate::client::check_trusted;
use crate::messages::Owner;
use crate::{Client, EvaluationKeys, Interface, Program, Reply, Request, Result};

/// `save` and `load`, from a type's `write_to` and `read_from`.
macro_rules! at_paths {
    ($($interface:ident)?) => {
        /// Replaces the file at `path` atomically.
        pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
            save_file(path, false, |file| self.write_to(file))
        }

        /// [`Self::read_from`] for the file at `path`.
        pub fn load($($interface: &Interface,)? path: impl AsRef<Path>) -> Result<Self> {
            load_file(path, false, |file| Self::read_from($($interface,)? file))
        }
    };
}

impl Interface {
    at_paths!();

    /// Writes it for a client.
    pub fn write_to(&self, mut writer: impl Write) -> Result<()> {
        Kind::Interface.write_header(&mut writer)?;
        Kind::Interface.write_section(&self.description, &mut writer)
    }

    /// Reads one and nothing after it, checking everything.
    pub fn read_from(mut reader: impl Read) -> Result<Self> {
        Kind::Interface.read_header(&mut reader)?;
        validate::interface(Kind::Interface, Kind::Interface.read_section(&mut reader)?)
    }
}

impl Program {
    at_paths!();

    /// Writes it, with its interface and its weights.
    pub fn write_to(&self, mut writer: impl Write) -> Result<()> {
        Kind::Program.write_header(&mut writer)?;
        Kind::Program.write_section(&self.interface.description, &mut writer)?;
        Kind::Program.write_section(&self.body, &mut writer)
    }

    /// Reads one and nothing after it, checking everything.
    pub fn read_from(mut reader: impl Read) -> Result<Self> {
        Kind::Program.read_header(&mut reader)?;
        let interface = validate::interface(Kind::Program, Kind::Program.read_section(&mut reader)?)?;
        let body = Kind::Program.read_section(&mut reader)?;
        validate::body(&interface, &body).map(|()| Self::new(interface, body))
    }
}

impl EvaluationKeys {
    at_paths!(interface);

    /// Writes them, with seeds in place of half their data.
    pub fn write_to(&self, mut writer: impl Write) -> Result<()> {
        self.owner.write(Kind::Keys, &mut writer)?;
        let format = Format::new().seeded(true);
        self.bootstrap.iter().try_for_each(|keys| keys.write_to(&mut writer, format))?;
        self.relin.iter().try_for_each(|key| key.write_to(&mut writer, format))?;
        Ok(self.rotations.iter().try_for_each(|key| key.write_to(&mut writer, format))?)
    }

    /// Reads them and nothing after them, checking everything against the interface.
    pub fn read_from(interface: &Interface, mut reader: impl Read) -> Result<Self> {
        let (owner, parameters) = (Owner::read(Kind::Keys, interface, &mut reader)?, &interface.parameters);
        let bootstrap = interface
            .description
            .bootstraps
            .then(|| BootstrapKeys::read_from(parameters, &mut reader))
            .transpose()?;
        let relin = (interface.description.multiplies && bootstrap.is_none())
            .then(|| RelinKey::read_from(parameters, &mut reader))
            .transpose()?;
        let rotation = |step: isize| {
            let key = GaloisKeys::read_from(parameters, &mut reader)?;
            Kind::Keys
                .require(
                    key.elements() == [parameters.rotation_element(step)?],
                    "a key is for another rotation",
                )
                .map(|()| key)
        };
        let rotations = Self::own_steps(interface, bootstrap.as_ref())
            .into_iter()
            .map(rotation)
            .collect::<Result<_>>()?;
        Ok(Self { owner, bootstrap, relin, rotations })
    }
}

macro_rules! message_files {
    ($($name:ident),+) => {$(
        impl $name {
            at_paths!(interface);

            /// Writes it, a pack after another.
            pub fn write_to(&self, mut writer: impl Write) -> Result<()> {
                write_packs(Kind::$name, &self.owner, self.packs.iter().cloned().map(Ok), &mut writer)
            }

            /// Reads one and nothing after it, checking everything against the interface.
            pub fn read_from(interface: &Interface, mut reader: impl Read) -> Result<Self> {
                let packs = PackReader::new(Kind::$name, interface, &mut reader)?;
                Ok(Self { owner: packs.owner.clone(), packs: packs.collect::<Result<_>>()? })
            }
        }
    )+};
}

message_files!(Request, Reply);

impl Client {
    /// Writes the **secret key**, with which anyone can read this client's requests and replies.
    pub fn write_secret_to(&self, mut writer: impl Write) -> Result<()> {
        self.owner.write(Kind::Client, &mut writer)?;
        Ok(self.secret.write_to(writer, Format::new())?)
    }

    /// Replaces the file at `path` atomically with the **secret key**. On Unix, only its owner can read it.
    pub fn save_secret(&self, path: impl AsRef<Path>) -> Result<()> {
        save_file(path, true, |file| self.write_secret_to(file))
    }

    /// The client whose secret was written.
    pub fn read_secret_from(interface: &Interface, mut reader: impl Read) -> Result<Self> {
        check_trusted(interface)?;
        Ok(Self {
            owner: Owner::read(Kind::Client, interface, &mut reader)?,
            secret: SecretKey::read_from(&interface.parameters, reader)?,
        })
    }

    /// The client whose secret was saved.
    pub fn load_secret(interface: &Interface, path: impl AsRef<Path>) -> Result<Self> {
        load_file(path, true, |file| Self::read_secret_from(interface, file))
    }
}
