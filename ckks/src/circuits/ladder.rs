//! The *ladder* of scales: a value at scale `s` and level `l` goes to `s² / q_l` one level down, whether
//! it was multiplied by a ciphertext, a vector or a constant. Values that started at one scale therefore
//! agree wherever they meet, and adding them costs no level.
//!
//! From any scale but `Parameters::scale`, the ladder drifts from the primes, twice as far at each level.
//! A product whose factor can be given another scale leaves it before that does harm.

use crate::{Complex64, DeviceCiphertext, DevicePlaintext, Error, Evaluator, Plaintext, Result};

impl Evaluator {
    fn prime(&self, level: usize) -> f64 {
        self.parameters().primes()[level] as f64
    }

    /// The least scale that stands clear of a rescale's noise, which is about the degree.
    pub(super) fn audible_scale(&self) -> f64 {
        16.0 * self.parameters().degree() as f64
    }

    /// Above this, a scale has drifted from the primes.
    fn highest_steady_scale(&self) -> f64 {
        16.0 * self.middle_primes().iter().max().map_or(0.0, |&prime| prime as f64)
    }

    fn middle_primes(&self) -> &[u64] {
        let parameters = self.parameters();
        &parameters.primes()[parameters.lowest_level() + 1..=parameters.top_level()]
    }

    /// Blames the chain where no choice of scale would have helped.
    fn drift(&self, scale: f64, level: usize) -> Error {
        let parameters = self.parameters();
        let smallest = self.middle_primes().iter().min();
        match smallest.filter(|&&prime| scale.max(prime as f64) < self.audible_scale()) {
            Some(prime) => Error::SmallPrime { prime_bits: prime.ilog2() + 1, degree: parameters.degree() },
            None => Error::ScaleDrift { scale, prime_bits: parameters.primes()[level].ilog2() + 1 },
        }
    }

    pub(super) fn check_audible(&self, scale: f64, level: usize) -> Result<f64> {
        if scale < self.audible_scale() { Err(self.drift(scale, level)) } else { Ok(scale) }
    }

    /// What a rescale from `level` makes of a product's scale, unless that would drown the values or
    /// has drifted so far that even a value of 1 would overflow.
    pub(super) fn bearable_rescaled(&self, scale: f64, level: usize) -> Result<f64> {
        self.parameters().check_depth(level, 1)?;
        let rescaled = self.check_audible(scale / self.prime(level), level)?;
        if rescaled > self.highest_steady_scale() {
            let largest = self.parameters().largest_value(level - 1, rescaled).unwrap_or(0.0);
            if largest < 1.0 {
                return Err(self.drift(rescaled, level));
            }
            if level == 1 {
                log::warn!(
                    "the scale has drifted to 2^{:.1}, at which the last level holds values only up to {largest:.1e}; \
                     `Parameters::scale` does not drift",
                    rescaled.log2()
                );
            }
        }
        self.rescaled(scale, level)
    }

    /// The scale to give a factor of a value at `scale` and `level`: the ladder's, or where that drifts
    /// too far, the factor's `own`, or else the prime, which leaves the scale as it is.
    pub(super) fn factor_scale(&self, scale: f64, level: usize, own: Option<f64>) -> Result<f64> {
        self.parameters().check_depth(level, 1)?;
        let (prime, steady) = (self.prime(level), self.audible_scale()..=self.highest_steady_scale());
        let mut choices = [scale].into_iter().chain(own);
        let factor = choices.find(|factor| steady.contains(&(scale * factor / prime)));
        factor.map_or_else(|| self.check_audible(prime, level), Ok)
    }

    /// Brings a value down to `level`, and to `scale` if that takes it down at all.
    pub(crate) fn lowered(
        &self,
        value: &DeviceCiphertext,
        scale: f64,
        level: usize,
    ) -> Result<DeviceCiphertext> {
        if value.level() > level && !crate::scale::are_close(value.scale, scale) {
            self.weighted_sum(&[(value, 1.0)], 0.0, scale, level)
        } else {
            self.mod_switch_to(value, level)
        }
    }

    /// The scale one level below `scale` at `level`, after a product by something clear.
    pub(super) fn next_scale(&self, scale: f64, level: usize) -> Result<f64> {
        self.bearable_rescaled(scale * self.factor_scale(scale, level, None)?, level)
    }

    /// `Σ weight · term + constant` at exactly this scale and level, from terms at higher levels.
    ///
    /// Each weight is encoded at whatever scale takes its term to the target after one rescale, so
    /// scales are matched by arithmetic.
    pub(super) fn weighted_sum(
        &self,
        terms: &[(&DeviceCiphertext, f64)],
        constant: f64,
        scale: f64,
        level: usize,
    ) -> Result<DeviceCiphertext> {
        let raised = scale * self.prime(level + 1);
        for (term, _) in terms {
            // A weight at a small scale would be rounded coarsely.
            self.check_audible(raised / term.scale, level + 1)?;
        }
        let sum = self.rescale(&self.linear(terms, constant, raised, level + 1)?)?;
        // Multiplying and dividing by the prime may have moved the last bit.
        Ok(DeviceCiphertext { scale, ..sum })
    }

    /// Encodes and uploads values for use with `value`.
    pub(super) fn encode_for<T: Copy + Into<Complex64>>(
        &self,
        value: &DeviceCiphertext,
        values: &[T],
        scale: f64,
    ) -> Result<DevicePlaintext> {
        self.upload(&Plaintext::encode_at(self.parameters(), values, scale, value.level())?)
    }

    /// The scale for a clear factor of `value`, if the product can be rescaled.
    pub(super) fn clear_factor_scale(&self, value: &DeviceCiphertext) -> Result<f64> {
        let factor = self.factor_scale(value.scale, value.level(), None)?;
        self.bearable_rescaled(value.scale * factor, value.level()).map(|_| factor)
    }
}
