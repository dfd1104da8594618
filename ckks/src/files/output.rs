//! The bytes of one object: gathers the fields that `compose` gives it without copying residues, then
//! adds the header, packs or compresses, and writes.

use std::io::{self, Write};

use super::header::{Family, HEADER_BYTES, Header};
use super::{Compression, Format, packed};
use crate::packing::{pack_row, packed_bytes};
use crate::seed::Seed;
use crate::{Error, Result};

/// SEAL's own level. Its window is 2 MiB, within the 8 MiB that SEAL 4.4 accepts.
const ZSTD_LEVEL: i32 = 3;
/// Packed rows are written once they come to this much.
const CHUNK_BYTES: usize = 1 << 16;

enum Part<'a> {
    Fields(Vec<u8>),
    Words(&'a [u64]),
    /// A row, and the bits that each of its residues is packed to.
    Packed(&'a [u64], u32),
}

impl Part<'_> {
    fn length(&self) -> usize {
        match self {
            Self::Fields(bytes) => bytes.len(),
            Self::Words(words) => size_of_val(*words),
            Self::Packed(row, bits) => packed_bytes(row.len(), *bits),
        }
    }
}

pub(super) struct Body<'a> {
    pub(super) format: Format,
    pub(super) family: Family,
    parts: Vec<Part<'a>>,
}

impl<'a> Body<'a> {
    pub(super) fn new(format: Format) -> Self {
        let family = format
            .seal4_minor
            .map_or(Family::Seal { major: 3, minor: 6 }, |minor| Family::Seal { major: 4, minor });
        Self { format, family, parts: Vec::new() }
    }

    pub(super) fn bytes(&mut self, bytes: &[u8]) {
        match self.parts.last_mut() {
            Some(Part::Fields(last)) => last.extend(bytes),
            _ => self.parts.push(Part::Fields(bytes.to_vec())),
        }
    }

    pub(super) fn word(&mut self, word: u64) {
        self.bytes(&word.to_le_bytes());
    }

    pub(super) fn count(&mut self, count: usize) {
        self.word(count as u64);
    }

    pub(super) fn seed(&mut self, seed: &Seed) {
        self.bytes(&[seed.generator as u8]);
        self.bytes(&seed.bytes);
    }

    /// A row for each of `primes` in turn, over and over.
    pub(super) fn residues(&mut self, words: &'a [u64], degree: usize, primes: &[u64]) {
        if self.format.packed {
            let rows = words.chunks_exact(degree).zip(primes.iter().cycle());
            self.parts.extend(rows.map(|(row, &prime)| Part::Packed(row, packed::width(prime))));
        } else {
            self.parts.push(Part::Words(words));
        }
    }

    pub(super) fn array(&mut self, words: &'a [u64], degree: usize, primes: &[u64]) {
        self.nested(|array| {
            array.count(words.len());
            array.residues(words, degree, primes);
        });
    }

    /// An object inside this one, with its own header, which marks neither compression nor packing.
    pub(super) fn nested(&mut self, fill: impl FnOnce(&mut Self)) {
        let mut inner = Self::new(self.format);
        fill(&mut inner);
        self.bytes(&Header { packed: false, ..inner.header(Compression::None, inner.length()) }.bytes());
        self.parts.append(&mut inner.parts);
    }

    fn length(&self) -> usize {
        self.parts.iter().map(Part::length).sum()
    }

    pub(super) fn header(&self, compression: Compression, stored: usize) -> Header {
        Header {
            family: self.family,
            compression,
            packed: self.format.packed,
            length: (HEADER_BYTES + stored) as u64,
        }
    }

    fn pour<W: Write>(&self, mut writer: W) -> io::Result<W> {
        let (mut parts, mut chunk) = (self.parts.iter().peekable(), Vec::new());
        while let Some(part) = parts.next() {
            match *part {
                Part::Fields(ref bytes) => writer.write_all(bytes)?,
                Part::Words(words) => writer.write_all(bytemuck::cast_slice(words))?,
                Part::Packed(row, bits) => {
                    pack_row(row, bits, &mut chunk);
                    if chunk.len() >= CHUNK_BYTES || !matches!(parts.peek(), Some(Part::Packed(..))) {
                        writer.write_all(&chunk)?;
                        chunk.clear();
                    }
                }
            }
        }
        Ok(writer)
    }

    pub(super) fn write(&self, writer: &mut dyn Write) -> Result<()> {
        if self.format.packed && self.format.compression != Compression::None {
            let remedy =
                "packed residues leave nothing to compress; use `Compression::None`, or `packed(false)`";
            return Err(Error::argument("a packed file's compression", self.format.compression, remedy));
        }
        // The header holds the stored length, so compression comes first.
        let compressed = match self.format.compression {
            Compression::None => None,
            Compression::Zlib => Some(
                self.pour(flate2::write::ZlibEncoder::new(Vec::new(), flate2::Compression::default()))?
                    .finish()?,
            ),
            Compression::Zstd => Some(self.pour(zstd::Encoder::new(Vec::new(), ZSTD_LEVEL)?)?.finish()?),
        };
        let stored = compressed.as_ref().map_or_else(|| self.length(), Vec::len);
        writer.write_all(&self.header(self.format.compression, stored).bytes())?;
        match compressed {
            Some(compressed) => writer.write_all(&compressed)?,
            None => drop(self.pour(&mut *writer)?),
        }
        Ok(writer.flush()?)
    }
}
