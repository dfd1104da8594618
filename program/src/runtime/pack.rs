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
    /// Sealed, or empty. The server hands them back.
    pub(crate) notes: Vec<u8>,
    /// Of a reply's ciphertexts, if its program has version 1. Otherwise the interface has them.
    pub(crate) scales: Vec<f64>,
    pub(crate) ciphertexts: Vec<Ciphertext>,
}
