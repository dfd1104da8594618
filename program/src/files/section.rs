//! The pieces that every file is made of: a header, and sections with checksums.

use std::io::{ErrorKind, Read, Write};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::interface::Id;
use crate::{Error, Result};

const MAGIC: [u8; 4] = *b"VKHP";
const VERSION: u16 = 1;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Program = 1,
    Interface,
    Keys,
    Request,
    Reply,
    Client,
}

const KINDS: [(Kind, &str); 6] = [
    (Kind::Program, "program"),
    (Kind::Interface, "interface"),
    (Kind::Keys, "set of keys"),
    (Kind::Request, "request"),
    (Kind::Reply, "reply"),
    (Kind::Client, "client's secret"),
];

fn checksum(bytes: &[u8]) -> Id {
    let hash = blake2b_simd::Params::new().hash_length(size_of::<Id>()).hash(bytes);
    std::array::from_fn(|index| hash.as_bytes()[index])
}

fn encoded(value: &impl Serialize) -> Result<Vec<u8>> {
    Ok(postcard::to_stdvec(value).map_err(std::io::Error::other)?)
}

pub(crate) fn digest(value: &impl Serialize) -> Result<Id> {
    Ok(checksum(&encoded(value)?))
}

impl Kind {
    pub(crate) fn name(self) -> &'static str {
        KINDS[self as usize - 1].1
    }

    /// The most bytes in one section.
    fn limit(self) -> u64 {
        match self {
            Self::Program => 1 << 32,
            Self::Interface => 1 << 30,
            _ => 1 << 26,
        }
    }

    pub(super) fn damaged(self, what: &str) -> Error {
        Error::File { object: self.name(), reason: format!("{what}; it is damaged, so get it again") }
    }

    pub(super) fn require(self, holds: bool, otherwise: &str) -> Result<()> {
        if holds { Ok(()) } else { Err(self.damaged(otherwise)) }
    }

    fn read_bytes<const COUNT: usize>(self, reader: &mut dyn Read) -> Result<[u8; COUNT]> {
        let mut bytes = [0; COUNT];
        match reader.read_exact(&mut bytes) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Err(self.damaged("it ends too soon")),
            outcome => Ok(outcome.map(|()| bytes)?),
        }
    }

    pub(super) fn write_header(self, writer: &mut dyn Write) -> Result<()> {
        Ok(writer.write_all(&[&MAGIC[..], &VERSION.to_le_bytes(), &(self as u16).to_le_bytes()].concat())?)
    }

    pub(super) fn read_header(self, reader: &mut dyn Read) -> Result<()> {
        let [magic @ .., v0, v1, k0, k1] = self.read_bytes::<8>(reader)?;
        let (version, kind) = (u16::from_le_bytes([v0, v1]), u16::from_le_bytes([k0, k1]));
        let reason = match KINDS.iter().find(|&&(known, _)| known as u16 == kind) {
            _ if magic != MAGIC => {
                "it does not begin with `VKHP`, as all of a program's files do; check the path".into()
            }
            _ if version != VERSION => {
                format!("it has version {version}, and this release reads {VERSION}; upgrade vulkhe")
            }
            Some(&(found, _)) if found == self => return Ok(()),
            Some((_, name)) => format!("it is the file of a {name}; read it as that"),
            None => format!("it is of kind {kind}, which this release does not know; upgrade vulkhe"),
        };
        Err(Error::File { object: self.name(), reason })
    }

    pub(super) fn write_section(self, value: &impl Serialize, writer: &mut dyn Write) -> Result<()> {
        let bytes = encoded(value)?;
        if bytes.len() as u64 > self.limit() {
            return Err(Error::argument(
                "a file's size",
                bytes.len(),
                format!("at most {} bytes fit, so split the program", self.limit()),
            ));
        }
        Ok([&(bytes.len() as u64).to_le_bytes()[..], &bytes, &checksum(&bytes)]
            .into_iter()
            .try_for_each(|part| writer.write_all(part))?)
    }

    /// Memory grows only as bytes arrive, whatever length the file claims.
    pub(super) fn read_section<T: DeserializeOwned>(self, reader: &mut dyn Read) -> Result<T> {
        let (length, mut bytes) = (u64::from_le_bytes(self.read_bytes(reader)?), Vec::new());
        self.require(
            length <= self.limit(),
            &format!("a section has {length} bytes, and the limit is {}", self.limit()),
        )?;
        reader.take(length).read_to_end(&mut bytes)?;
        // A fuzzer could not get past a checksum.
        self.require(self.read_bytes(reader)? == checksum(&bytes) || cfg!(fuzzing), "its checksum is wrong")?;
        match postcard::take_from_bytes(&bytes) {
            Ok((value, [])) => Ok(value),
            _ => Err(self.damaged("a section does not parse")),
        }
    }
}
