//! The unit of requests and replies.

use serde::{Deserialize, Serialize};
use vulkhe::Ciphertext;

use crate::base::id::Id;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Place {
    pub(crate) request: Id,
    /// The request's records before this pack, and all of them.
    pub(crate) first: u64,
    pub(crate) total: u64,
}

/// Records that share ciphertexts.
#[derive(Clone)]
pub(crate) struct Pack {
    pub(crate) records: usize,
    /// Unless its program has version 1.
    pub(crate) place: Option<Place>,
    /// Sealed, or empty, and the server hands them back. For a total, they are its ciphertexts' digest.
    pub(crate) notes: Vec<u8>,
    /// Of a reply's ciphertexts, if its program has version 1. Otherwise the interface has them.
    pub(crate) scales: Vec<f64>,
    pub(crate) ciphertexts: Vec<Ciphertext>,
}

/// Tells ciphertexts from all others, however they were written.
pub(crate) fn digest_of(ciphertexts: &[Ciphertext]) -> Id {
    let mut hasher = blake3::Hasher::new();
    ciphertexts.iter().for_each(|own| _ = hasher.update(bytemuck::cast_slice(own.residues())));
    let hash = hasher.finalize();
    std::array::from_fn(|index| hash.as_bytes()[index])
}
