//! Names of programs, keys and requests: random, or a hash.

use serde::Serialize;

use super::error::Result;
use super::shared::in_section;

pub(crate) type Id = [u8; 16];

/// With the operating system's randomness.
pub(crate) fn fill_randomly(bytes: &mut [u8]) -> Result<()> {
    Ok(getrandom::fill(bytes).map_err(|error| vulkhe::Error::Randomness { reason: error.to_string() })?)
}

pub(crate) fn new_id() -> Result<Id> {
    let mut id = Id::default();
    fill_randomly(&mut id).map(|()| id)
}

pub(crate) fn checksum(bytes: &[u8]) -> Id {
    let hash = blake2b_simd::Params::new().hash_length(size_of::<Id>()).hash(bytes);
    std::array::from_fn(|index| hash.as_bytes()[index])
}

pub(crate) fn encoded(value: &impl Serialize) -> Result<Vec<u8>> {
    Ok(in_section(|| postcard::to_stdvec(value)).map_err(std::io::Error::other)?)
}

pub(crate) fn digest(value: &impl Serialize) -> Result<Id> {
    Ok(checksum(&encoded(value)?))
}
