//! The 16 bytes before every object.

use super::Compression;
use crate::FileError;

pub(super) const CKKS_SCHEME: u8 = 2;
pub(super) const HEADER_BYTES: usize = 16;
pub(super) const SEAL_MAGIC: [u8; 3] = [0x5e, 0xa1, HEADER_BYTES as u8];
const HYBRID_MAGIC: [u8; 4] = *b"VKHE";
const HYBRID_VERSION: u16 = 1;
const BOOTSTRAP_VERSION: u16 = 2;
/// In place of a compression mode, where SEAL refuses it.
pub(super) const PACKED: u8 = 0x80;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Family {
    Seal {
        major: u8,
        minor: u8,
    },
    /// Our own, whose body starts with a digit layout and goes on like SEAL's.
    Hybrid,
    /// Version 2 of it, for bootstrapping's parameters and keys. It says which it holds.
    Bootstrap {
        keys: bool,
    },
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Header {
    pub(super) family: Family,
    pub(super) compression: Compression,
    /// Whether residues have their primes' widths, in nested objects too. The body is then not compressed.
    pub(super) packed: bool,
    /// Stored bytes, these 16 included.
    pub(super) length: u64,
}

pub(super) fn field_error(
    field: &'static str,
    found: impl std::fmt::Display,
    expected: impl std::fmt::Display,
) -> FileError {
    FileError::Field { field, found: found.to_string(), expected: expected.to_string() }
}

/// Says what the start of something that is not ours appears to be.
fn foreign(bytes: &[u8]) -> FileError {
    // Text may come in UTF-16, with a byte-order mark, or inside quotes.
    let letters: Vec<u8> = bytes.iter().copied().filter(u8::is_ascii_alphanumeric).collect();
    let has = |pattern: &[u8]| {
        letters.windows(pattern.len()).take(2).any(|window| window.eq_ignore_ascii_case(pattern))
    };
    let reason = if has(b"XqEQ") || has(b"VktIR") {
        "it is base64 text; decode it to bytes first"
    } else if has(b"5ea110") {
        "it is hexadecimal text; decode it to bytes first"
    } else if bytes.first() == Some(&0x0a) && bytes.windows(3).any(|window| window == SEAL_MAGIC) {
        "it is a TenSEAL message; read it with `vulkhe::tenseal`"
    } else if super::pyfhel::preamble_length(bytes).is_some() {
        "it is a Pyfhel context, which holds parameters alone; read it as `Parameters`"
    } else if bytes.starts_with(&[0x1f, 0x8b])
        || bytes.starts_with(b"PK")
        || bytes.starts_with(&[0x28, 0xb5, 0x2f, 0xfd])
    {
        "it is a compressed archive; unpack it first"
    } else if bytes.starts_with(&[0x5e, 0xa1, 0]) {
        "it has the header of SEAL 3.4; load and save it with SEAL 3.6 or later"
    } else if bytes.starts_with(&[0x5e, 0xef, 0xbf, 0xbd]) || bytes.starts_with(&[0x5e, 0xc2, 0xa1]) {
        "it was a SEAL file, but has been converted as if it were text; send it in binary mode"
    } else if bytes.iter().all(|byte| byte.is_ascii_graphic() || byte.is_ascii_whitespace()) {
        "it is text; pass the bytes that SEAL's `save` wrote"
    } else {
        "it does not start with the bytes 5E A1 10; pass the bytes that SEAL's `save` wrote"
    };
    FileError::NotSeal { reason: reason.into() }
}

impl Header {
    /// Reads up to 16 bytes, which are fewer only if the input ended.
    pub(super) fn parse(bytes: &[u8]) -> Result<Self, FileError> {
        let starts_like = |magic: &[u8]| bytes.iter().zip(magic).all(|(a, b)| a == b);
        if bytes.is_empty() {
            return Err(FileError::Empty);
        }
        if !starts_like(&SEAL_MAGIC) && !starts_like(&HYBRID_MAGIC) {
            return Err(foreign(bytes));
        }
        let Some((front, &length)) = bytes.split_last_chunk::<8>().filter(|_| bytes.len() == HEADER_BYTES)
        else {
            return Err(FileError::Truncated { expected: HEADER_BYTES as u64, found: bytes.len() as u64 });
        };
        let family =
            match (starts_like(&SEAL_MAGIC), front[3], front[4], u16::from_le_bytes([front[6], front[7]])) {
                (true, major @ 3, minor @ (6 | 7), _) | (true, major @ 4, minor, _) => {
                    Family::Seal { major, minor }
                }
                (true, major, minor, _) => return Err(FileError::Version { major, minor }),
                (false, _, _, HYBRID_VERSION) => Family::Hybrid,
                (false, _, kind @ (0 | 1), BOOTSTRAP_VERSION) => Family::Bootstrap { keys: kind == 1 },
                (false, _, kind, BOOTSTRAP_VERSION) => {
                    return Err(field_error("the kind of object", kind, "0 or 1"));
                }
                (false, _, _, version) => return Err(FileError::HybridVersion { version }),
            };
        let packed = front[5] == PACKED;
        let known = [Compression::None, Compression::Zlib, Compression::Zstd]
            .into_iter()
            .find(|&mode| mode as u8 == if packed { 0 } else { front[5] });
        let compression = known.ok_or_else(|| {
            field_error("the compression mode", front[5], "0, 1 or 2, or 128 for packed residues")
        })?;
        match u64::from_le_bytes(length) {
            length if length < HEADER_BYTES as u64 => {
                Err(field_error("the stored length", length, "at least 16"))
            }
            length => Ok(Self { family, compression, packed, length }),
        }
    }

    pub(super) fn bytes(self) -> [u8; HEADER_BYTES] {
        let mut bytes = [0; HEADER_BYTES];
        match self.family {
            Family::Seal { major, minor } => {
                bytes[..3].copy_from_slice(&SEAL_MAGIC);
                bytes[3..5].copy_from_slice(&[major, minor]);
            }
            Family::Hybrid => {
                bytes[..4].copy_from_slice(&HYBRID_MAGIC);
                bytes[6..8].copy_from_slice(&HYBRID_VERSION.to_le_bytes());
            }
            Family::Bootstrap { keys } => {
                bytes[..4].copy_from_slice(&HYBRID_MAGIC);
                bytes[4] = keys.into();
                bytes[6..8].copy_from_slice(&BOOTSTRAP_VERSION.to_le_bytes());
            }
        }
        bytes[5] = if self.packed { PACKED } else { self.compression as u8 };
        bytes[8..].copy_from_slice(&self.length.to_le_bytes());
        bytes
    }

    /// SEAL 4 added a field, used only by BGV, to its ciphertexts.
    pub(super) fn has_correction_factor(self) -> bool {
        matches!(self.family, Family::Seal { major: 4, .. })
    }
}
