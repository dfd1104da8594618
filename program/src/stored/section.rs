//! The pieces that every file is made of: a header, and sections with checksums.

use std::io::{ErrorKind, Read, Write};

use serde::Serialize;
use serde::de::DeserializeOwned;

use vulkhe::Format;

use crate::base::allowance;
use crate::base::id::{checksum, encoded};
use crate::base::shared::in_section;
use crate::runtime::interface::Version;
use crate::{Error, Result};

const MAGIC: [u8; 4] = *b"VKHP";
/// The most bytes in the section of an interface, and of a program's body.
pub(crate) const INTERFACE_BYTES: u64 = 1 << 30;
pub(crate) const BODY_BYTES: u64 = 1 << 32;

/// Of the scheme's objects in a file.
pub(crate) fn format(version: Version) -> Format {
    Format::new().seeded(true).packed(version > Version::First)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum FileKind {
    Program = 1,
    Interface,
    Keys,
    Request,
    Reply,
    Client,
    PublicKey,
    StoredInputs,
    Total,
    Index,
    Rows,
    Query,
    Answer,
}

const KINDS: [(FileKind, &str); 13] = [
    (FileKind::Program, "program"),
    (FileKind::Interface, "interface"),
    (FileKind::Keys, "set of keys"),
    (FileKind::Request, "request"),
    (FileKind::Reply, "reply"),
    (FileKind::Client, "client's secret"),
    (FileKind::PublicKey, "public key"),
    (FileKind::StoredInputs, "set of stored inputs"),
    (FileKind::Total, "total"),
    (FileKind::Index, "catalogue of an index"),
    (FileKind::Rows, "set of encrypted rows"),
    (FileKind::Query, "query"),
    (FileKind::Answer, "query's answer"),
];

impl FileKind {
    pub(crate) fn name(self) -> &'static str {
        KINDS[self as usize - 1].1
    }

    pub(crate) fn damaged(self, what: &str) -> Error {
        Error::File { object: self.name(), reason: format!("{what}; it is damaged, so get it again") }
    }

    pub(crate) fn require(self, holds: bool, otherwise: &str) -> Result<()> {
        if holds { Ok(()) } else { Err(self.damaged(otherwise)) }
    }

    pub(crate) fn fill(self, bytes: &mut [u8], reader: &mut dyn Read) -> Result<()> {
        match reader.read_exact(bytes) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Err(self.damaged("it ends too soon")),
            outcome => Ok(outcome?),
        }
    }

    pub(crate) fn read_bytes<const COUNT: usize>(self, reader: &mut dyn Read) -> Result<[u8; COUNT]> {
        let mut bytes = [0; COUNT];
        self.fill(&mut bytes, reader).map(|()| bytes)
    }

    pub(crate) fn write_header(self, version: Version, writer: &mut dyn Write) -> Result<()> {
        let numbers = [version as u16, self as u16].map(u16::to_le_bytes);
        Ok(writer.write_all(&[&MAGIC[..], numbers.as_flattened()].concat())?)
    }

    pub(crate) fn read_header(self, reader: &mut dyn Read) -> Result<Version> {
        let [magic @ .., v0, v1, k0, k1] = self.read_bytes::<8>(reader)?;
        let (version, kind) = (u16::from_le_bytes([v0, v1]), u16::from_le_bytes([k0, k1]));
        let reason = match KINDS.iter().find(|&&(known, _)| known as u16 == kind) {
            _ if magic != MAGIC => {
                "it does not begin with `VKHP`, as all of a program's files do; check the path".into()
            }
            _ if !(1..=2).contains(&version) => {
                format!("it has version {version}, and this release reads 1 and 2; upgrade vulkhe")
            }
            Some(&(found, _)) if found == self => {
                return Ok(if version == 1 { Version::First } else { Version::Second });
            }
            Some((_, name)) => format!("it is the file of a {name}; read it as that"),
            None => format!("it is of kind {kind}, which this release does not know; upgrade vulkhe"),
        };
        Err(Error::File { object: self.name(), reason })
    }

    pub(crate) fn write_section(self, value: &impl Serialize, writer: &mut dyn Write) -> Result<()> {
        let (bytes, limit) =
            (encoded(value)?, if self == Self::Program { BODY_BYTES } else { INTERFACE_BYTES });
        if bytes.len() as u64 > limit {
            let remedy = format!("at most {limit} bytes fit, so split the program");
            return Err(Error::argument("a file's size", bytes.len(), remedy));
        }
        write_raw(&bytes, writer)
    }

    pub(crate) fn read_checksum(self, bytes: &[u8], reader: &mut dyn Read) -> Result<()> {
        // A fuzzer could not get past a checksum.
        self.require(self.read_bytes(reader)? == checksum(bytes) || cfg!(fuzzing), "its checksum is wrong")
    }

    /// A section of at most `limit` bytes. Memory grows only as they arrive, whatever length the file claims.
    pub(crate) fn read_raw(self, limit: u64, reader: &mut dyn Read) -> Result<Vec<u8>> {
        let (length, mut bytes) = (u64::from_le_bytes(self.read_bytes(reader)?), Vec::new());
        self.require(length <= limit, &format!("a section has {length} bytes, and the limit is {limit}"))?;
        reader.take(length).read_to_end(&mut bytes)?;
        self.read_checksum(&bytes, reader).map(|()| bytes)
    }

    pub(crate) fn parse<T: DeserializeOwned>(self, bytes: &[u8]) -> Result<T> {
        allowance::open(bytes.len());
        match in_section(|| postcard::take_from_bytes(bytes)) {
            Ok((value, [])) => Ok(value),
            _ => Err(self.damaged("a section does not parse, or has lists far too long for its size")),
        }
    }

    pub(crate) fn read_section<T: DeserializeOwned>(self, limit: u64, reader: &mut dyn Read) -> Result<T> {
        self.parse(&self.read_raw(limit, reader)?)
    }
}

pub(crate) fn write_raw(bytes: &[u8], writer: &mut dyn Write) -> Result<()> {
    let parts = [&(bytes.len() as u64).to_le_bytes()[..], bytes, &checksum(bytes)];
    Ok(parts.into_iter().try_for_each(|part| writer.write_all(part))?)
}
