//! Encrypted numbers in host memory.

use vulkhe_host_ref::{Batch, Shaped};

use crate::Parameters;
use crate::seed::Seed;

/// An encrypted vector of numbers. Clones share their data.
#[derive(Debug, Clone)]
pub struct Ciphertext {
    pub(crate) parameters: Parameters,
    pub(crate) batch: Batch,
    pub(crate) scale: f64,
    /// What the second polynomial was expanded from, if that is known.
    pub(crate) seed: Option<Seed>,
}

impl Ciphertext {
    /// Its parameters.
    pub fn parameters(&self) -> &Parameters {
        &self.parameters
    }

    /// The rescales that it has left.
    pub fn level(&self) -> usize {
        self.batch.shape().primes - 1
    }

    /// The factor by which its values are multiplied.
    pub fn scale(&self) -> f64 {
        self.scale
    }

    /// Its polynomials: 2, or more after a product that was not relinearized.
    pub fn size(&self) -> usize {
        self.batch.shape().polys
    }

    /// Whether it can be read without the secret key, as after `x − x`.
    pub fn is_transparent(&self) -> bool {
        self.residues()[self.residues().len() / self.size()..].iter().all(|&word| word == 0)
    }

    /// Its residues in SEAL's order: by polynomial, then by prime, then by entry of the NTT.
    pub fn residues(&self) -> &[u64] {
        self.batch.words()
    }
}

impl PartialEq for Ciphertext {
    fn eq(&self, other: &Self) -> bool {
        self.parameters == other.parameters && self.scale == other.scale && self.batch == other.batch
    }
}
