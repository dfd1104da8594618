//! The bytes of one object from a stranger's stream: its header, decompression and lengths. `parse`
//! knows what they mean.
//!
//! The body is decompressed only as the parser asks for it, and the parser asks only for lengths
//! that it has checked against the parameters. No length from the file sizes an allocation.

use std::cell::Cell;
use std::io::{self, BufRead, BufReader, Read};

use super::header::{Family, HEADER_BYTES, Header, PACKED, field_error};
use super::identify::{PREFIX_BYTES, identify, is_same_body};
use super::{Compression, packed};
use crate::packing::{packed_bytes, unpack_row};
use crate::seed::{Generator, Seed};
use crate::{Error, FileError, ObjectKind, Parameters, Result};

/// 8 MiB, as in SEAL.
const ZSTD_WINDOW_LOG: u32 = 23;

/// What became of the stream beneath the decompressor, whose own errors would blur it.
#[derive(Default)]
struct Progress {
    bytes: Cell<u64>,
    ended: Cell<bool>,
    failure: Cell<Option<io::Error>>,
}

/// The stored bytes of one body, and no more.
struct Stored<'a, R> {
    source: io::Take<R>,
    progress: &'a Progress,
}

impl<R: Read> Read for Stored<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.source.read(buffer) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => {
                    self.progress.failure.set(Some(error));
                    return Err(io::ErrorKind::Other.into());
                }
                Ok(count) => {
                    self.progress.bytes.set(self.progress.bytes.get() + count as u64);
                    self.progress.ended.set(count == 0 && !buffer.is_empty() && self.source.limit() > 0);
                    return Ok(count);
                }
            }
        }
    }
}

pub(super) struct Reader<'a> {
    body: &'a mut dyn Read,
    /// Bytes of the body so far, after decompression.
    position: u64,
    progress: &'a Progress,
    pub(super) header: Header,
    /// A hybrid file's special primes and primes to a digit.
    pub(super) layout: Option<(u64, u64)>,
}

/// Explains why the body could not be read further.
fn failure(error: &io::Error, header: Header, progress: &Progress) -> Error {
    let found = HEADER_BYTES as u64 + progress.bytes.get();
    if let Some(error) = progress.failure.take() {
        error.into()
    } else if progress.ended.get() {
        FileError::Truncated { expected: header.length, found }.into()
    } else if header.compression == Compression::None {
        field_error("the stored length", header.length, "enough for the contents").into()
    } else {
        FileError::Compression { reason: error.to_string() }.into()
    }
}

impl Reader<'_> {
    pub(super) fn fill(&mut self, bytes: &mut [u8]) -> Result<()> {
        self.position += bytes.len() as u64;
        self.body.read_exact(bytes).map_err(|error| failure(&error, self.header, self.progress))
    }

    pub(super) fn bytes<const COUNT: usize>(&mut self) -> Result<[u8; COUNT]> {
        let mut bytes = [0; COUNT];
        self.fill(&mut bytes).map(|()| bytes)
    }

    pub(super) fn word(&mut self) -> Result<u64> {
        self.bytes().map(u64::from_le_bytes)
    }

    pub(super) fn count(
        &mut self,
        field: &'static str,
        allowed: std::ops::RangeInclusive<usize>,
    ) -> Result<usize> {
        let (found, (least, most)) = (self.word()?, (allowed.start(), allowed.end()));
        let expected = || if least == most { least.to_string() } else { format!("{least} to {most}") };
        usize::try_from(found)
            .ok()
            .filter(|count| allowed.contains(count))
            .ok_or_else(|| field_error(field, found, expected()).into())
    }

    pub(super) fn expect(&mut self, field: &'static str, expected: usize) -> Result<()> {
        self.count(field, expected..=expected).map(drop)
    }

    /// Reads a row for each of `primes` in turn. The check does not reveal a secret's residues.
    pub(super) fn residues(
        &mut self,
        words: &mut [u64],
        degree: usize,
        primes: impl Iterator<Item = u64>,
    ) -> Result<()> {
        let mut stored = Vec::new();
        for (row, prime) in words.chunks_exact_mut(degree).zip(primes) {
            if self.header.packed {
                stored.resize(packed_bytes(degree, packed::width(prime)), 0);
                self.fill(&mut stored)?;
                unpack_row(&stored, packed::width(prime), row);
            } else {
                self.fill(bytemuck::cast_slice_mut(row))?;
            }
            if row.iter().fold(false, |outside, &word| outside | (word >= prime)) {
                return Err(field_error("a residue", "too large", format!("below its prime {prime}")).into());
            }
        }
        Ok(())
    }

    pub(super) fn seed(&mut self) -> Result<Seed> {
        let [number] = self.bytes()?;
        let known = [Generator::Blake2xb, Generator::Shake256]
            .into_iter()
            .find(|&generator| generator as u8 == number);
        Ok(Seed {
            generator: known.ok_or_else(|| field_error("the seed's generator", number, "1 or 2"))?,
            bytes: self.bytes()?,
        })
    }

    /// Reads an object inside this one.
    pub(super) fn nested<T>(&mut self, parse: impl FnOnce(&mut Self, Header) -> Result<T>) -> Result<T> {
        let start = self.position;
        let header = match Header::parse(&self.bytes::<HEADER_BYTES>()?) {
            Ok(
                header @ Header {
                    family: Family::Seal { .. },
                    compression: Compression::None,
                    packed: false,
                    ..
                },
            ) => header,
            Err(version @ FileError::Version { .. }) => return Err(version.into()),
            _ => {
                return Err(field_error(
                    "an inner header",
                    format!("something else at byte {start}"),
                    "an uncompressed SEAL header",
                )
                .into());
            }
        };
        let value = parse(self, header)?;
        match self.position - start {
            length if length == header.length => Ok(value),
            length => Err(field_error("an inner object's length", header.length, length).into()),
        }
    }

    /// Refuses a body that has so far been stored in fewer bytes than it must hold of randomness.
    pub(super) fn require_stored(&self, bytes: u64) -> Result<()> {
        let stored = self.progress.bytes.get();
        if stored < bytes { Err(FileError::Bomb { stored, expanded: self.position }.into()) } else { Ok(()) }
    }
}

/// Reads one object of `kind`, whose body is at most `most_bytes` long, and leaves `source` just after it.
pub(super) fn read_object<T>(
    source: &mut dyn Read,
    kind: ObjectKind,
    parameters: Option<&Parameters>,
    most_bytes: u64,
    parse: impl FnOnce(&mut Reader<'_>) -> Result<T>,
) -> Result<T> {
    let mut front = Vec::with_capacity(HEADER_BYTES);
    source.take(HEADER_BYTES as u64).read_to_end(&mut front)?;
    let (header, progress) = (Header::parse(&front)?, Progress::default());
    if let Family::Bootstrap { keys } = header.family {
        let found = if keys { ObjectKind::BootstrapKeys } else { ObjectKind::Parameters };
        if found != kind {
            return Err(FileError::WrongObject { expected: kind, found }.into());
        }
    }
    // Neither compressor adds more than a sliver to incompressible data.
    let (stored_bytes, most_stored) =
        (header.length - HEADER_BYTES as u64, most_bytes + most_bytes / 64 + 1024);
    // Even the wrong object gets far enough to be named, which with zstd takes a whole block.
    let stored =
        Stored { source: source.take(stored_bytes.min(most_stored.max(1 << 18))), progress: &progress };
    // Only decompressors need a buffer, which keeps an uncompressed secret out of one.
    let mut stored =
        BufReader::with_capacity(if header.compression == Compression::None { 0 } else { 1 << 16 }, stored);
    let failed = |error: io::Error| failure(&error, header, &progress);

    let mut body: Box<dyn Read + '_> = match header.compression {
        Compression::None => Box::new(&mut stored),
        Compression::Zlib => Box::new(flate2::bufread::ZlibDecoder::new(&mut stored)),
        Compression::Zstd => {
            let mut decoder = zstd::Decoder::with_buffer(&mut stored)?.single_frame();
            decoder.window_log_max(ZSTD_WINDOW_LOG)?;
            Box::new(decoder)
        }
    };
    let mut reader = Reader { body: &mut body, position: 0, progress: &progress, header, layout: None };
    let layout = (!matches!(header.family, Family::Seal { .. }))
        .then(|| Ok::<_, Error>((reader.word()?, reader.word()?)))
        .transpose()?;

    let mut prefix = Vec::with_capacity(PREFIX_BYTES);
    body.by_ref().take(PREFIX_BYTES as u64).read_to_end(&mut prefix).map_err(failed)?;
    let mut whole = prefix.as_slice().chain(body);
    let parsed = if header.packed && !packed::applies_to(kind) {
        Err(field_error("the compression mode", PACKED, "0, 1 or 2, since this kind is never packed").into())
    } else {
        parse(&mut Reader { body: &mut whole, position: 0, progress: &progress, header, layout })
    };
    let value = parsed.map_err(|error| match identify(&prefix, parameters) {
        Some(found)
            if found != kind
                && !matches!(header.family, Family::Bootstrap { .. })
                && !is_same_body(found, kind, &error) =>
        {
            FileError::WrongObject { expected: kind, found }.into()
        }
        _ => error,
    })?;

    if stored_bytes > most_stored {
        return Err(field_error("the stored length", header.length, format!("at most {most_stored}")).into());
    }
    let surplus = whole.read(&mut [0]).map_err(failed)?;
    drop(whole);
    let unused = surplus > 0 || !stored.buffer().is_empty();
    if unused || progress.bytes.get() < stored_bytes {
        // An input that ends here was cut short; one that goes on has too much in it.
        let goes_on = unused || (stored.capacity() > 0 && !stored.fill_buf().map_err(failed)?.is_empty());
        let too_long = || field_error("the body", "longer than its contents", "exactly as long").into();
        return Err(if goes_on { too_long() } else { failed(io::ErrorKind::UnexpectedEof.into()) });
    }
    Ok(value)
}
