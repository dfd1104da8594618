//! What the clients of an earlier program send and expect, which a retrained one must keep to.

use serde::{Deserialize, Serialize};
use vulkhe::Parameters;

use super::interval::Interval;
use super::keys::Key;
use super::packed::Arrangement;

/// What a witness watches for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Watch {
    Range,
    Gap,
}

#[derive(Debug)]
pub(crate) struct Contract {
    pub(crate) parameters: Parameters,
    pub(crate) lanes: usize,
    /// A request's ciphertexts, and the level and scale of each.
    pub(crate) inputs: Vec<Arrangement>,
    pub(crate) entries: Vec<(usize, f64)>,
    /// For each output, what decryption accepts, and its ciphertexts with each value's lane and ciphertext.
    pub(crate) output_ranges: Vec<Interval>,
    pub(crate) output_cells: Vec<(usize, Vec<(u32, u32)>)>,
    /// Of a reply's ciphertexts.
    pub(crate) scales: Vec<f64>,
    pub(crate) witnesses: Vec<Watch>,
    /// The loudness of a witness up to which clients trust a refused record's neighbours.
    pub(crate) harmless: f64,
    pub(crate) reply_level: usize,
    pub(crate) bootstraps: bool,
    pub(crate) keys: Vec<Key>,
}

impl Contract {
    /// Stands for an operation in an error that says why a plan does not keep to it.
    pub(crate) const OPERATION: &str = "the earlier interface";

    pub(crate) fn broken(reason: impl Into<String>) -> crate::Error {
        crate::Error::impossible(Self::OPERATION, reason)
    }

    /// The highest at which there is a key for a step, in lanes, or with 0 for relinearization.
    pub(crate) fn key_level(&self, step: usize) -> Option<usize> {
        self.keys.iter().filter(|key| key.step == step).map(|key| key.level).max()
    }
}
