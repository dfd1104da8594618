//! The noise that hides a result's own (Li, Micciancio, Schultz and Sorrell, Crypto 2022).

use serde::{Deserialize, Serialize};

const STATISTICAL_BITS: f64 = 30.0;
/// The tolerance, in deviations.
const TOLERANCE: f64 = 32.0;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Flooding {
    /// Of one record each.
    pub(crate) decryptions: u64,
    pub(crate) deviation: f64,
}

impl Flooding {
    /// The deviations that it never exceeds.
    pub(crate) const REACH: f64 = 8.6;

    pub(crate) fn new(decryptions: u64, tolerance: f64) -> Self {
        Self { decryptions, deviation: tolerance / TOLERANCE }
    }

    pub(crate) fn tolerance(self) -> f64 {
        TOLERANCE * self.deviation
    }

    /// The most that it adds.
    pub(crate) fn error(self) -> f64 {
        Self::REACH * self.deviation
    }

    /// The most noise that it hides, as the Euclidean norm over a record's results.
    pub(crate) fn hidden(self) -> f64 {
        self.deviation / ((12.0 * self.decryptions as f64).sqrt() * (STATISTICAL_BITS / 2.0).exp2())
    }
}
