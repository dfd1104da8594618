//! The bytes of one object: gathers the fields that `compose` gives it without copying residues, then
//! adds the header, compresses and writes.

use std::borrow::Cow;
use std::io::{self, Write};

use super::header::{Family, HEADER_BYTES, Header};
use super::{Compression, Format};
use crate::Result;
use crate::seed::Seed;

/// SEAL's own level. Its window is 2 MiB, within the 8 MiB that SEAL 4.4 accepts.
const ZSTD_LEVEL: i32 = 3;

pub(super) struct Body<'a> {
    pub(super) format: Format,
    pub(super) family: Family,
    parts: Vec<Cow<'a, [u8]>>,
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
            Some(Cow::Owned(last)) => last.extend(bytes),
            _ => self.parts.push(bytes.to_vec().into()),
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

    pub(super) fn residues(&mut self, words: &'a [u64]) {
        self.parts.push(bytemuck::cast_slice(words).into());
    }

    pub(super) fn array(&mut self, words: &'a [u64]) {
        self.nested(|array| {
            array.count(words.len());
            array.residues(words);
        });
    }

    /// An object inside this one, with its own header and no compression.
    pub(super) fn nested(&mut self, fill: impl FnOnce(&mut Self)) {
        let mut inner = Self::new(self.format);
        fill(&mut inner);
        self.bytes(&inner.header(Compression::None, inner.length()).bytes());
        self.parts.append(&mut inner.parts);
    }

    fn length(&self) -> usize {
        self.parts.iter().map(|part| part.len()).sum()
    }

    pub(super) fn header(&self, compression: Compression, stored: usize) -> Header {
        Header { family: self.family, compression, length: (HEADER_BYTES + stored) as u64 }
    }

    fn pour<W: Write>(&self, mut writer: W) -> io::Result<W> {
        self.parts.iter().try_for_each(|part| writer.write_all(part))?;
        Ok(writer)
    }

    pub(super) fn write(&self, writer: &mut dyn Write) -> Result<()> {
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
