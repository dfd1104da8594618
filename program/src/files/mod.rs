//! The files of programs, interfaces, keys and messages. docs/formats.md describes them.

mod allowance;
mod packs;
mod section;
mod validate;
mod version1;

use std::io::{Read, Write};
use std::path::Path;
use std::sync::Arc;

pub(crate) use allowance::charged;
pub(crate) use packs::{PackReader, write_packs};
use section::{BODY_BYTES, INTERFACE_BYTES, write_raw};
pub(crate) use section::{Kind, Version, digest};
use vulkhe::{BootstrapKeys, Format, GaloisKeys, PublicKey, RelinKey, SecretKey, load_file, save_file};

use crate::client::check_trusted;
use crate::messages::Owner;
use crate::program::{Body, Edition, Secret};
use crate::{Client, EvaluationKeys, Interface, Program, Reply, Request, Result};

/// More than the headers in a file of keys can add to the keys' size.
const KEY_HEADER_BYTES: u64 = 64 << 20;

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
        self.write_as(Kind::Interface, &mut writer)
    }

    /// Reads one and nothing after it, checking everything.
    pub fn read_from(mut reader: impl Read) -> Result<Self> {
        Self::read_as(Kind::Interface, &mut reader)
    }

    fn write_as(&self, kind: Kind, writer: &mut dyn Write) -> Result<()> {
        kind.write_header(self.version(), writer)?;
        match &self.version1 {
            Some(bytes) => write_raw(bytes, writer),
            None => Kind::Interface.write_section(&self.description, writer),
        }
    }

    fn read_as(kind: Kind, reader: &mut dyn Read) -> Result<Self> {
        let (version, bytes) = (kind.read_header(reader)?, kind.read_raw(INTERFACE_BYTES, reader)?);
        match version {
            Version::First => {
                let description = kind.parse::<version1::Description>(&bytes)?.into();
                validate::interface(kind, description, Some(Arc::new(bytes)))
            }
            Version::Second => validate::interface(kind, kind.parse(&bytes)?, None),
        }
    }
}

impl Program {
    at_paths!();

    /// Writes it, with its interface and its weights.
    pub fn write_to(&self, mut writer: impl Write) -> Result<()> {
        self.interface.write_as(Kind::Program, &mut writer)?;
        match &self.edition {
            Edition::First(bytes) => write_raw(bytes, &mut writer),
            Edition::Second(secret) => {
                Kind::Program.write_section(&self.body, &mut writer)?;
                write_raw(&secret[..], &mut writer)
            }
        }
    }

    /// Reads one and nothing after it, checking everything. It logs its plan's [warnings](crate::Plan::warnings).
    pub fn read_from(mut reader: impl Read) -> Result<Self> {
        let (kind, reader) = (Kind::Program, &mut reader);
        let (interface, bytes) = (Interface::read_as(kind, reader)?, kind.read_raw(BODY_BYTES, reader)?);
        if interface.version() == Version::First {
            let mut body: Body = kind.parse::<version1::Body>(&bytes)?.into();
            validate::body(&interface, &body)?;
            version1::assess(&interface, &mut body);
            body.plan.warnings.iter().for_each(|warning| log::warn!("{warning}"));
            return Ok(Self::new(interface, body, Edition::First(Arc::new(bytes))));
        }
        let (body, mut secret) = (kind.parse(&bytes)?, Arc::<Secret>::default());
        let place = &mut Arc::make_mut(&mut secret)[..];
        kind.require(
            kind.read_bytes(reader)? == (place.len() as u64).to_le_bytes(),
            "its secret is missing",
        )?;
        kind.fill(place, reader)?;
        kind.read_checksum(place, reader)?;
        validate::body(&interface, &body).map(|()| Self::new(interface, body, Edition::Second(secret)))
    }
}

impl EvaluationKeys {
    at_paths!(interface);

    /// Writes them, with seeds in place of half their data.
    pub fn write_to(&self, mut writer: impl Write) -> Result<()> {
        self.owner.write(Kind::Keys, self.interface().version(), &mut writer)?;
        let format = Format::new().seeded(true);
        self.public.iter().try_for_each(|key| key.write_to(&mut writer, format))?;
        self.bootstrap.iter().try_for_each(|keys| keys.write_to(&mut writer, format))?;
        self.relin.iter().try_for_each(|key| key.write_to(&mut writer, format))?;
        Ok(self.rotations.iter().try_for_each(|key| key.write_to(&mut writer, format))?)
    }

    /// Reads them and nothing after them, checking everything against the interface.
    pub fn read_from(interface: &Interface, mut reader: impl Read) -> Result<Self> {
        let ((owner, _), parameters) =
            (Owner::read(Kind::Keys, interface, &mut reader)?, &interface.parameters);
        let mut reader = reader.take(interface.key_bytes().saturating_add(KEY_HEADER_BYTES));
        let public = (interface.version() > Version::First)
            .then(|| PublicKey::read_from(parameters, &mut reader))
            .transpose()?;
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
        Ok(Self { owner, public, bootstrap, relin, rotations })
    }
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
                write_packs(Kind::$name, version, &self.owner, self.packs.iter().cloned().map(Ok), &mut writer)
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
        self.owner.write(Kind::Client, self.interface().version(), &mut writer)?;
        Ok(self.secret.write_to(writer, Format::new())?)
    }

    /// Replaces the file at `path` atomically with the **secret key**. On Unix, only its owner can read it.
    pub fn save_secret(&self, path: impl AsRef<Path>) -> Result<()> {
        save_file(path, true, |file| self.write_secret_to(file))
    }

    /// The client whose secret was written.
    pub fn read_secret_from(interface: &Interface, mut reader: impl Read) -> Result<Self> {
        check_trusted(interface)?;
        let (owner, _) = Owner::read(Kind::Client, interface, &mut reader)?;
        Ok(Self::with_secret(owner, SecretKey::read_from(&interface.parameters, reader)?))
    }

    /// The client whose secret was saved.
    pub fn load_secret(interface: &Interface, path: impl AsRef<Path>) -> Result<Self> {
        load_file(path, true, |file| Self::read_secret_from(interface, file))
    }
}
