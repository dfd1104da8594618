//! The layer over the strict evaluator: managed arithmetic, and circuits that know their own cost.
//!
//! All of it keeps to one *ladder* of scales: a value at scale `s` and level `l` goes to
//! `s² / q_l` one level down, whether it was multiplied by a ciphertext, a vector or a constant. Values
//! that started at one scale therefore agree wherever they meet, and adding them costs no level.

mod managed;
mod matrix;
mod operators;
mod polynomial;
mod polynomial_evaluation;
mod slot_sum;

pub use managed::Managed;
pub use matrix::{Matrix, PreparedMatrix};
pub use polynomial::Polynomial;
pub use slot_sum::SlotSum;

use crate::{DeviceCiphertext, Error, Evaluator, Result};

/// A computation on one encrypted vector, or on every item of a batch, that knows what it needs.
pub trait Circuit {
    /// The levels that it spends.
    fn depth(&self) -> usize;

    /// The steps to pass to [`SecretKey::galois_keys`](crate::SecretKey::galois_keys). With those
    /// keys, each rotation is one key switch.
    fn rotation_steps(&self) -> Vec<isize>;

    /// Records the computation. Like every operation, it does not wait for the device.
    fn apply(&self, evaluator: &Evaluator, input: &DeviceCiphertext) -> Result<DeviceCiphertext>;
}

impl Evaluator {
    fn drift(&self, scale: f64, level: usize) -> Error {
        Error::ScaleDrift { scale, prime_bits: self.parameters().primes()[level].ilog2() + 1 }
    }

    /// Checks that a scale stands clear of a rescale's noise, which is about the degree.
    fn check_audible(&self, scale: f64, level: usize) -> Result<f64> {
        if scale < 16.0 * self.parameters().degree() as f64 {
            Err(self.drift(scale, level))
        } else {
            Ok(scale)
        }
    }

    /// What a rescale from `level` makes of a product's scale, if that stays near the primes. Drift
    /// doubles at every level, and values would soon wrap around unnoticed.
    fn steady_rescaled(&self, scale: f64, level: usize) -> Result<f64> {
        let (rescaled, parameters) = (self.rescaled(scale, level)?, self.parameters());
        let largest = parameters.primes()[1..=parameters.top_level()]
            .iter()
            .fold(0, |largest, &prime| prime.max(largest));
        if rescaled > 16.0 * largest as f64 {
            Err(self.drift(rescaled, level))
        } else {
            self.check_audible(rescaled, level)
        }
    }

    /// Brings a value down to `level`, and to `scale` if that takes it down at all.
    fn lowered(&self, value: &DeviceCiphertext, scale: f64, level: usize) -> Result<DeviceCiphertext> {
        if value.level() > level && !crate::scale::are_close(value.scale, scale) {
            self.weighted_sum(&[(value, 1.0)], 0.0, scale, level)
        } else {
            self.mod_switch_to(value, level)
        }
    }

    /// The ladder's scale one level below `scale` at `level`.
    fn next_scale(&self, scale: f64, level: usize) -> Result<f64> {
        self.parameters().check_depth(level, 1)?;
        self.steady_rescaled(self.scale_of_product(scale, scale, level)?, level)
    }

    /// `Σ weight · term + constant` at exactly this scale and level, from terms at higher levels.
    ///
    /// Each weight is encoded at whatever scale takes its term to the target after one rescale, so
    /// scales are matched by arithmetic.
    fn weighted_sum(
        &self,
        terms: &[(&DeviceCiphertext, f64)],
        constant: f64,
        scale: f64,
        level: usize,
    ) -> Result<DeviceCiphertext> {
        let raised = scale * self.parameters().primes()[level + 1] as f64;
        for (term, _) in terms {
            // A weight at a small scale would be rounded coarsely.
            self.check_audible(raised / term.scale, level + 1)?;
        }
        let sum = self.rescale(&self.linear(terms, constant, raised, level + 1)?)?;
        // Multiplying and dividing by the prime may have moved the last bit.
        Ok(DeviceCiphertext { scale, ..sum })
    }
}
