//! What Pyfhel puts before SEAL's header in a saved context: an `i32` security level, a `u64` count,
//! that many `i32` sizes of primes, and an `f64` scale. The parameters that follow need none of it.

use std::io::{self, Read};

use vulkhe_host_ref::MAX_PRIMES;

use crate::{FileError, Result};

const START_BYTES: u64 = 12;

/// The length of the preamble that starts with these bytes, if one does.
pub(super) fn preamble_length(start: &[u8]) -> Option<u64> {
    let (level, rest) = start.split_first_chunk()?;
    let count = u64::from_le_bytes(*rest.first_chunk()?);
    // Twelve zeros are more likely something else.
    let plausible = matches!((i32::from_le_bytes(*level), count), (0, 1..) | (128 | 192 | 256, _));
    (plausible && count <= MAX_PRIMES as u64).then(|| START_BYTES + 4 * count + 8)
}

/// `source` from SEAL's header on.
pub(super) fn without_preamble(source: &mut dyn Read) -> Result<impl Read> {
    let mut start = Vec::new();
    source.take(START_BYTES).read_to_end(&mut start)?;
    if let Some(length) = preamble_length(&start) {
        let skipped = START_BYTES + io::copy(&mut source.take(length - START_BYTES), &mut io::sink())?;
        start.clear();
        // One byte more tells a file that stops here from an empty one.
        if source.take(1).read_to_end(&mut start)? == 0 {
            return Err(FileError::Truncated { expected: length + 1, found: skipped }.into());
        }
    }
    Ok(io::Cursor::new(start).chain(source))
}
