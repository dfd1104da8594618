//! Chooses parameters from what a computation needs.

use vulkhe_host_ref::{MAX_DEGREE, MAX_PRIMES, generate_primes};

use super::{Parameters, Security, steady_scale};
use crate::{Error, Result};

const LARGEST_PRIME_BITS: u32 = 60;

/// What a computation needs of its parameters.
///
/// The promise is an absolute error below `2^-precision_bits` in every slot, when inputs are encoded
/// at [`Parameters::scale`], no value along the way exceeds [`Self::max_value`], and the computation
/// magnifies an error by at most that size, times [`Self::error_growth`] for each level.
///
/// ```
/// let parameters = vulkhe::Needs::new(2, 20).max_value(10.0).slots(1000).parameters()?;
/// assert_eq!((parameters.degree(), parameters.top_level()), (8192, 2));
/// # Ok::<(), vulkhe::Error>(())
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Needs {
    depth: usize,
    precision_bits: u32,
    max_value: f64,
    error_growth: f64,
    slots: usize,
    rotates: bool,
    security: Security,
}

impl Needs {
    /// `depth` products in a row, and results right to `precision_bits` bits after the point.
    pub fn new(depth: usize, precision_bits: u32) -> Self {
        Self {
            depth,
            precision_bits,
            max_value: 1.0,
            error_growth: 2.0,
            slots: 1,
            rotates: true,
            security: Security::default(),
        }
    }

    /// The largest size of any input, intermediate value or result; the default is 1.
    pub fn max_value(self, max_value: f64) -> Self {
        Self { max_value, ..self }
    }

    /// How much each level may magnify an error. The default, 2, covers squaring values near 1.
    pub fn error_growth(self, factor: f64) -> Self {
        Self { error_growth: factor, ..self }
    }

    /// The fewest slots that will do; the default is 1.
    pub fn slots(self, slots: usize) -> Self {
        Self { slots, ..self }
    }

    /// Whether the computation rotates or conjugates; the default is that it does. Without that, the
    /// special prime can be about eight bits smaller.
    pub fn rotates(self, rotates: bool) -> Self {
        Self { rotates, ..self }
    }

    /// The security to reach; the default is 128 bits.
    pub fn security(self, security: Security) -> Self {
        Self { security, ..self }
    }

    /// The chain for one degree, or why there is none.
    fn chain(&self, degree: usize) -> Result<Vec<u64>, String> {
        let (log_degree, value_bits) = (f64::from(degree.ilog2()), self.max_value.log2().max(0.0));
        let wanted =
            f64::from(self.precision_bits) + value_bits + self.depth as f64 * self.error_growth.log2();
        // Encryption and each rescale add a slot error of deviation N/6, whose tails reach about 2N.
        let least_scale = wanted + log_degree + 1.0;
        let headroom = value_bits.ceil() as u32 + 2;
        // A rotation's error is up to about 4·N^1.5 times the first prime, over the special prime.
        let rotation_bits =
            if self.rotates { (wanted + 1.5 * log_degree + 2.0).ceil().min(1e6) as u32 } else { 0 };

        for scale_bits in least_scale.ceil().min(1e6) as u32.. {
            // With no depth, `Parameters::scale` is two thirds of the first prime.
            let first = if self.depth == 0 {
                (scale_bits * 3).div_ceil(2).max(3 * headroom)
            } else {
                scale_bits + headroom
            };
            let special = first.max(rotation_bits + first - scale_bits);
            if special > LARGEST_PRIME_BITS {
                let culprit = if first > LARGEST_PRIME_BITS {
                    format!("a first prime of {first}")
                } else {
                    format!("for rotations a special prime of {special}")
                };
                return Err(format!(
                    "at degree {degree} they take a scale of {scale_bits} bits and {culprit}, and primes have at most \
                     {LARGEST_PRIME_BITS}; lower the precision, the size of the values, the depth or the error growth"
                ));
            }
            // Small sizes have few primes, and those may lie well below the power of two.
            let sizes = [vec![first], vec![scale_bits; self.depth], vec![special]].concat();
            let Ok(primes) = generate_primes(degree, &sizes) else { continue };
            if (1..=self.depth).all(|level| steady_scale(&primes[..=level]).log2() > least_scale - 0.25) {
                return Ok(primes);
            }
        }
        unreachable!("the scale grows until its primes are too large")
    }

    /// The secure parameters of the smallest degree that meet the needs.
    pub fn parameters(&self) -> Result<Parameters> {
        if !(self.max_value.is_finite() && self.max_value > 0.0) {
            return Err(Error::argument("the largest value", self.max_value, "use a positive, finite size"));
        }
        if !(self.error_growth.is_finite() && self.error_growth >= 1.0) {
            return Err(Error::argument(
                "the error growth",
                self.error_growth,
                "use a finite factor of at least 1",
            ));
        }
        if self.depth > MAX_PRIMES - 2 {
            return Err(Error::NoParameters {
                reason: format!(
                    "a depth of {} is beyond the {} of the longest chain",
                    self.depth,
                    MAX_PRIMES - 2
                ),
            });
        }
        let degrees = (4..=MAX_DEGREE.ilog2())
            .map(|log| 1usize << log)
            .filter(|&degree| self.security.max_modulus_bits(degree) > 0);
        let most_slots = degrees.clone().max().unwrap_or(0) / 2;
        let mut reason = format!(
            "{} slots are more than the {most_slots} of the largest ring; split the data over a batch",
            self.slots
        );
        for degree in degrees.filter(|degree| degree / 2 >= self.slots) {
            // A spare level frees the scale from the first prime's size.
            let with_spare_level = |reason| {
                if self.depth == 0 {
                    Self { depth: 1, error_growth: 1.0, ..*self }.chain(degree)
                } else {
                    Err(reason)
                }
            };
            let primes = self
                .chain(degree)
                .or_else(with_spare_level)
                .map_err(|reason| Error::NoParameters { reason })?;
            match Parameters::builder(degree).primes(&primes).security(self.security).build() {
                Err(Error::Insecure { bits, allowed, security, .. }) => {
                    reason = format!(
                        "they take {bits} bits of modulus, and {security} allows {allowed} at degree {degree}; lower the depth or precision"
                    );
                }
                outcome => return outcome,
            }
        }
        Err(Error::NoParameters { reason })
    }
}
