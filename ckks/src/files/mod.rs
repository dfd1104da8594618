//! SEAL's files, and our own for hybrid key switching and bootstrapping. docs/formats.md describes both.

mod bootstrap;
mod compose;
mod header;
mod identify;
mod input;
mod output;
mod packed;
mod parse;
mod paths;
mod pyfhel;
mod weak_keys;

use std::io::{Read, Write};
use std::path::Path;

pub use packed::packed_ciphertext_bytes;
use paths::{load, save};
pub use paths::{load_file, save_file};

use crate::{
    BootstrapKeys, Ciphertext, GaloisKeys, ObjectKind, Parameters, ParametersBuilder, Plaintext, PublicKey,
    RelinKey, Result, SecretKey,
};

// Arrays of residues are read and written as they lie in memory.
const _: () = assert!(cfg!(target_endian = "little"), "vulkhe supports only little-endian targets");

/// How a file's body is compressed. The values are SEAL's.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum Compression {
    /// Every build of SEAL reads this.
    #[default]
    None = 0,
    /// zlib.
    Zlib = 1,
    /// Zstandard, which is SEAL's and TenSEAL's default.
    Zstd = 2,
}

/// How to write a file. Reading needs no such choice.
///
/// The default is what every SEAL from 3.6 on can load: version 3.6, uncompressed and unseeded.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[must_use]
pub struct Format {
    compression: Compression,
    seal4_minor: Option<u8>,
    seeded: bool,
    packed: bool,
}

impl Format {
    /// The default.
    pub fn new() -> Self {
        Self::default()
    }

    /// Compresses the body. A secret key or a decryption is never compressed, because a compressor's
    /// buffers cannot be wiped.
    pub fn compression(self, compression: Compression) -> Self {
        Self { compression, ..self }
    }

    /// Writes exactly what SEAL 4.`minor` would. Before 4.4, SEAL loads only its own 4.x version.
    pub fn seal4(self, minor: u8) -> Self {
        Self { seal4_minor: Some(minor), ..self }
    }

    /// Replaces half of the data by its seed, where that is known: in keys and ciphertexts that came
    /// straight from a [`SecretKey`] or from a seeded file. Other objects are written whole.
    pub fn seeded(self, seeded: bool) -> Self {
        Self { seeded, ..self }
    }

    /// Stores each residue in as many bits as its prime has, in place of 64. SEAL cannot read such a file, and
    /// writing one with compression is an error. Parameters, plaintexts, secret keys and TenSEAL's messages are
    /// never packed.
    pub fn packed(self, packed: bool) -> Self {
        Self { packed, ..self }
    }
}

macro_rules! savable {
    ($kind:ident, $body:path, secret: $secret:expr) => {
        impl $kind {
            /// Writes one object. Several can follow one another in a stream.
            pub fn write_to(&self, mut writer: impl Write, format: Format) -> Result<()> {
                let format = if $secret(self) { format.compression(Compression::None) } else { format };
                let format = format.packed(format.packed && packed::applies_to(ObjectKind::$kind));
                $body(self, format).write(&mut writer)
            }

            /// Replaces the file at `path` atomically. On Unix, only its owner can read a secret key's
            /// or a decryption's.
            pub fn save(&self, path: impl AsRef<Path>, format: Format) -> Result<()> {
                save(path.as_ref(), $secret(self), |file| self.write_to(file, format))
            }
        }
    };
}

macro_rules! storable {
    ($kind:ident, $name:ident, secret: $secret:expr) => {
        savable!($kind, compose::$name, secret: $secret);

        impl $kind {
            /// Reads one object and nothing after it, checking everything against `parameters`.
            pub fn read_from(parameters: &Parameters, mut reader: impl Read) -> Result<Self> {
                parse::$name(parameters, &mut reader)
            }

            /// Reads the first object of the file at `path`.
            pub fn load(parameters: &Parameters, path: impl AsRef<Path>) -> Result<Self> {
                let secret = ObjectKind::$kind == ObjectKind::SecretKey;
                load(path.as_ref(), secret, |reader| Self::read_from(parameters, reader))
            }
        }
    };
}

savable!(Parameters, compose::parameters, secret: |_| false);
storable!(Plaintext, plaintext, secret: |plaintext: &Plaintext| plaintext.batch.is_secret());
storable!(Ciphertext, ciphertext, secret: |_| false);
storable!(SecretKey, secret_key, secret: |_| true);
storable!(PublicKey, public_key, secret: |_| false);
storable!(RelinKey, relin_key, secret: |_| false);
storable!(GaloisKeys, galois_keys, secret: |_| false);

impl BootstrapKeys {
    /// Writes the keys one after another, always with seeds in place of half their data.
    pub fn write_to(&self, mut writer: impl Write, format: Format) -> Result<()> {
        bootstrap::write_keys(self, &mut writer, format)
    }

    /// Replaces the file at `path` atomically.
    pub fn save(&self, path: impl AsRef<Path>, format: Format) -> Result<()> {
        save(path.as_ref(), false, |file| self.write_to(file, format))
    }

    /// Reads the keys and nothing after them, checking everything against `parameters`.
    pub fn read_from(parameters: &Parameters, mut reader: impl Read) -> Result<Self> {
        bootstrap::read_keys(parameters, &mut reader)
    }

    /// [`Self::read_from`] for the file at `path`.
    pub fn load(parameters: &Parameters, path: impl AsRef<Path>) -> Result<Self> {
        load(path.as_ref(), false, |reader| Self::read_from(parameters, reader))
    }
}

impl Parameters {
    /// Reads parameters, enforcing 128-bit security and at most 256 MiB of tables. For other rules,
    /// use [`ParametersBuilder::read_from`].
    pub fn read_from(reader: impl Read) -> Result<Self> {
        ParametersBuilder::read_from(reader)?.build()
    }

    /// [`Self::read_from`] for the file at `path`.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        ParametersBuilder::load(path)?.build()
    }
}

impl ParametersBuilder {
    /// Reads a description of parameters, SEAL's or Pyfhel's, and builds nothing yet. A file never sets
    /// the security level.
    pub fn read_from(mut reader: impl Read) -> Result<Self> {
        parse::parameters(&mut reader)
    }

    /// [`Self::read_from`] for the file at `path`.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        load(path.as_ref(), false, |reader| Self::read_from(reader))
    }
}
