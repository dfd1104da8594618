//! The operating system's randomness, for names and secrets.

use crate::Result;
use crate::interface::Id;

pub(crate) fn fill(bytes: &mut [u8]) -> Result<()> {
    Ok(getrandom::fill(bytes).map_err(|error| vulkhe::Error::Randomness { reason: error.to_string() })?)
}

pub(crate) fn new_id() -> Result<Id> {
    let mut id = Id::default();
    fill(&mut id).map(|()| id)
}
