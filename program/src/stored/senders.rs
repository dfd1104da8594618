//! The files of a public key, and of stored inputs.

use std::io::{Read, Write};

use vulkhe::PublicKey;

use super::packs::{read_ciphertext, read_names};
use super::paths::at_paths;
use super::section::{FileKind, format};
use crate::analysis::inputs::Role;
use crate::runtime::encryptor::EncryptionKey;
use crate::runtime::interface::{Interface, Version};
use crate::runtime::kept::StoredInputs;
use crate::runtime::messages::Owner;
use crate::runtime::notes::Seal;
use crate::runtime::pack::digest_of;
use crate::{Error, Result};

/// More than a public key's headers take.
const HEADER_BYTES: u64 = 4096;

impl Interface {
    /// The most that the file of a public key takes.
    pub(crate) fn public_key_bytes(&self) -> u64 {
        16 * (self.parameters.degree() * self.parameters.primes().len()) as u64 + HEADER_BYTES
    }
}

impl EncryptionKey {
    at_paths!(interface);

    /// Writes it for senders.
    pub fn write_to(&self, mut writer: impl Write) -> Result<()> {
        self.owner.write(FileKind::PublicKey, Version::Second, &mut writer)?;
        writer.write_all(&self.seal.to_bytes())?;
        self.public.write_to(&mut writer, format(Version::Second))?;
        FileKind::PublicKey.write_section(&self.fingerprint(), &mut writer)
    }

    /// Reads one and nothing after it. It may have been made for any program with the same parameters.
    pub fn read_from(interface: &Interface, reader: impl Read) -> Result<Self> {
        let (kind, reader) = (FileKind::PublicKey, &mut reader.take(interface.public_key_bytes()));
        let ([program, key], _) = read_names(kind, reader)?;
        let seal =
            Seal::from_bytes(&kind.read_bytes(reader)?).ok_or_else(|| kind.damaged("it holds no key"))?;
        let public =
            PublicKey::read_from(&interface.parameters, &mut *reader).map_err(|error| match error {
                _ if program != interface.description.id => Error::OtherProgram { object: kind.name() },
                other => other.into(),
            })?;
        let own = Self::new(Owner { interface: interface.clone(), key }, public, seal)?;
        kind.require(
            kind.read_section::<String>(64, reader)? == own.fingerprint(),
            "it is not the key that it names",
        )?;
        own.owner_with(interface).map(|_| own)
    }
}

impl StoredInputs {
    at_paths!(interface);

    /// Writes them for a server.
    pub fn write_to(&self, mut writer: impl Write) -> Result<()> {
        self.owner.write(FileKind::StoredInputs, Version::Second, &mut writer)?;
        self.ciphertexts.iter().try_for_each(|own| own.write_to(&mut writer, format(Version::Second)))?;
        Ok(writer.write_all(&digest_of(&self.ciphertexts))?)
    }

    /// Reads them and nothing after them, checking everything against the interface.
    pub fn read_from(interface: &Interface, mut reader: impl Read) -> Result<Self> {
        let (kind, reader) = (FileKind::StoredInputs, &mut reader);
        let (owner, _) = Owner::read(kind, interface, reader)?;
        let levels = interface.description.ciphertexts_of(Role::Stored).map(|own| own.level);
        let all = levels.map(|level| read_ciphertext(kind, &interface.parameters, level, reader));
        let ciphertexts = all.collect::<Result<Vec<_>>>()?;
        kind.require(kind.read_bytes(reader)? == digest_of(&ciphertexts), "its checksum is wrong")?;
        Ok(Self { owner, ciphertexts: ciphertexts.into() })
    }
}
