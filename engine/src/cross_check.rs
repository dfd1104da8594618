//! Compares a result with the reference's.

use vulkhe_host_ref::{Batch, Shaped};

use crate::error::{Error, Result};

/// The first differing word of two batches of one shape, as an error.
pub(crate) fn compare(operation: &'static str, expected: &Batch, found: &Batch) -> Result<()> {
    let Some(at) = expected.words().iter().zip(found.words()).position(|(a, b)| a != b) else {
        return Ok(());
    };
    let (item, poly, prime) = expected.shape().locate_row(at / expected.degree());
    let index = at % expected.degree();
    Err(Error::Mismatch {
        operation,
        item,
        poly,
        prime,
        index,
        expected: expected.words()[at],
        found: found.words()[at],
    })
}
