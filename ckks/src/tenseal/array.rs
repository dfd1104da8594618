//! The message that vectors and tensors share, and how to tell which it holds.

use prost::Message;

use super::wire::{self, not_tenseal, written};
use crate::{Ciphertext, Error, FileError, Format, ObjectKind, Parameters, Result};

/// Reading may take this many times a message's size. Real ones reach about 10, with small primes
/// and seeds.
const MOST_EXPANSION: u64 = 32;
/// A ciphertext's handle and allocations, beside its residues.
const CIPHERTEXT_OVERHEAD: u64 = 512;
/// The SEAL header, the id and the counts. Only the id's 32 bytes cannot be compressed.
const LEAST_CIPHERTEXT_BYTES: usize = 48;
/// A tensor's axes, as in NumPy.
pub(super) const MOST_AXES: usize = 64;

/// Takes one field off `bytes`: its tag, and its contents if it has a length.
fn next_field<'a>(bytes: &mut &'a [u8]) -> Option<(usize, Option<&'a [u8]>)> {
    let key = prost::decode_length_delimiter(&mut *bytes).ok()?;
    let length = match key & 7 {
        0 => bytes.iter().position(|byte| byte & 0x80 == 0)? + 1,
        1 => 8,
        2 => prost::decode_length_delimiter(&mut *bytes).ok()?,
        5 => 4,
        _ => return None,
    };
    let contents = bytes.split_off(..length)?;
    Some((key >> 3, (key & 7 == 2).then_some(contents)))
}

/// Refuses a message with more entries than real ciphertexts could account for, before it is decoded:
/// that takes 32 bytes for an entry which can be stored in two.
fn check_entries(name: &'static str, mut bytes: &[u8]) -> Result<()> {
    let (mut size_bytes, mut ciphertexts) = (0, 0);
    while !bytes.is_empty() {
        match next_field(&mut bytes).ok_or_else(|| not_tenseal(name, "a field is damaged or cut short"))? {
            (1, packed) => size_bytes += packed.map_or(1, <[u8]>::len),
            (2, Some(ciphertext)) if ciphertext.len() < LEAST_CIPHERTEXT_BYTES => {
                return Err(not_tenseal(
                    name,
                    format!("ciphertext {ciphertexts} has {} bytes", ciphertext.len()),
                ));
            }
            (2, _) => ciphertexts += 1,
            _ => {}
        }
    }
    // A size takes at most five bytes.
    if size_bytes > 5 * (ciphertexts + MOST_AXES) {
        return Err(not_tenseal(
            name,
            format!("it has {ciphertexts} ciphertexts and {size_bytes} bytes of sizes"),
        ));
    }
    Ok(())
}

/// Whether SEAL itself compressed this object: its zstd frames state their size, and ours never do.
fn compressed_by_seal(object: &[u8]) -> bool {
    object.get(16..).is_some_and(|body| matches!(zstd::zstd_safe::get_frame_content_size(body), Ok(Some(_))))
}

pub(super) struct Array {
    message: wire::Array,
    stored: u64,
}

impl Array {
    pub(super) fn decode(name: &'static str, bytes: &[u8]) -> Result<Self> {
        wire::check_binary(name, bytes)?;
        check_entries(name, bytes)?;
        Ok(Self { message: wire::decode(name, bytes)?, stored: bytes.len() as u64 })
    }

    pub(super) fn sizes(&self) -> Vec<usize> {
        self.message.sizes.iter().map(|&size| size as usize).collect()
    }

    pub(super) fn scale(&self) -> f64 {
        self.message.scale
    }

    pub(super) fn batch_size(&self) -> Option<usize> {
        self.message.batch_size.filter(|&size| size > 0).map(|size| size as usize)
    }

    /// The counts, for a refusal.
    pub(super) fn describe(&self) -> String {
        format!(
            "it has {} ciphertexts and {} sizes",
            self.message.ciphertexts.len(),
            self.message.sizes.len()
        )
    }

    fn fits_tensor(&self) -> bool {
        entries_in(&self.sizes()) == Some(self.message.ciphertexts.len())
    }

    /// A tensor of shape [2, 1] has the very fields of a vector with chunks of 2 and 1 values. TenSEAL
    /// fills every chunk but the last, so only we write such vectors.
    pub(super) fn is_vector(&self) -> bool {
        let wire::Array { sizes, ciphertexts, batch_size, .. } = &self.message;
        let fits = batch_size.is_none() && !sizes.is_empty() && sizes.len() == ciphertexts.len();
        fits && !(sizes.len() > 1 && self.fits_tensor() && compressed_by_seal(&ciphertexts[0]))
    }

    /// One value in one ciphertext reads the same both ways.
    pub(super) fn is_tensor(&self) -> bool {
        self.fits_tensor() && (!self.is_vector() || self.message.sizes == [1])
    }

    pub(super) fn ciphertexts(&self, parameters: &Parameters) -> Result<Vec<Ciphertext>> {
        // Decoding has taken a copy of the message, and lists of less than three times its size.
        let (stored, mut expanded) = (self.stored, 4 * self.stored);
        let read = |bytes: &prost::bytes::Bytes| {
            if expanded > MOST_EXPANSION * stored {
                return Err(FileError::Bomb { stored, expanded }.into());
            }
            let ciphertext = Ciphertext::read_from(parameters, &**bytes)?;
            expanded += 8 * ciphertext.residues().len() as u64 + CIPHERTEXT_OVERHEAD;
            Ok(ciphertext)
        };
        self.message.ciphertexts.iter().map(read).collect()
    }
}

/// The entries of a tensor of this shape, if they can be counted.
pub(super) fn entries_in(shape: &[usize]) -> Option<usize> {
    shape.iter().try_fold(1usize, |entries, &size| entries.checked_mul(size))
}

/// Checks that all the ciphertexts have the first one's parameters, and room for `count` values.
pub(super) fn check_alike(first: &Ciphertext, all: &[Ciphertext], count: usize) -> Result<()> {
    all.iter()
        .try_for_each(|other| first.parameters.check_same(&other.parameters, ObjectKind::Ciphertext))?;
    let slots = first.parameters.slots();
    if count > slots { Err(Error::TooManyValues { count, slots }) } else { Ok(()) }
}

pub(super) fn encode(
    sizes: &[usize],
    ciphertexts: &[Ciphertext],
    scale: f64,
    batch_size: Option<usize>,
    format: Format,
) -> Result<Vec<u8>> {
    // TenSEAL could not read it.
    let format = format.packed(false);
    let write =
        |ciphertext| written(Some(ciphertext), 0, |one: &Ciphertext, bytes| one.write_to(bytes, format));
    let message = wire::Array {
        sizes: sizes.iter().map(|&size| size as u32).collect(),
        ciphertexts: ciphertexts.iter().map(write).collect::<Result<_>>()?,
        scale,
        batch_size: batch_size.map(|size| size as u32),
    };
    Ok(message.encode_to_vec())
}
