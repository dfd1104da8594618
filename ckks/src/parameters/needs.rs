//! Chooses parameters from what a computation needs.

use num_bigint::BigUint;
use vulkhe_host_ref::{MAX_DEGREE, MAX_PRIMES, generate_primes};

use super::{Parameters, Security, steady_scale};
use crate::{Error, Result};

const LARGEST_PRIME_BITS: u32 = 60;
/// The CPU is fastest with primes up to this size.
const FAST_PRIME_BITS: u32 = 50;

/// What a computation needs of its parameters.
///
/// The promise is an absolute error below `2^-precision_bits` in every slot, when inputs are encoded
/// at [`Parameters::scale`], no value along the way exceeds [`Self::max_value`], and the computation
/// magnifies an error by at most [`Self::error_gain`], times [`Self::error_growth`] for each level.
///
/// Large values may get a level more than the depth, which then holds them. A request that one release meets gets the same primes from every later one.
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
    error_gain: Option<f64>,
    error_growth: f64,
    slots: usize,
    rotates: bool,
    hybrid: bool,
    security: Security,
    /// Whether the last two primes hold the values together.
    spares_level: bool,
}

impl Needs {
    /// `depth` products in a row, and results right to `precision_bits` bits after the point.
    pub fn new(depth: usize, precision_bits: u32) -> Self {
        Self {
            depth,
            precision_bits,
            max_value: 1.0,
            error_gain: None,
            error_growth: 2.0,
            slots: 1,
            rotates: true,
            hybrid: false,
            security: Security::default(),
            spares_level: false,
        }
    }

    /// The largest size of any input, intermediate value or result; the default is 1.
    pub fn max_value(self, max_value: f64) -> Self {
        Self { max_value, ..self }
    }

    /// How much the computation as a whole may magnify an error. The default is [`Self::max_value`],
    /// which covers a product by the largest value; with no depth, it is as much of that as the primes
    /// allow. Lower it when large values are only added, or multiplied by small clear numbers.
    pub fn error_gain(self, factor: f64) -> Self {
        Self { error_gain: Some(factor), ..self }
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

    /// Whether to use [hybrid key switching](super::ParametersBuilder::hybrid), with the smallest keys
    /// that the degree has room for. On deep chains they are many times smaller and faster than SEAL's,
    /// which are the default. The depth stays as asked, and SEAL cannot read the parameters or keys.
    pub fn hybrid(self, hybrid: bool) -> Self {
        Self { hybrid, ..self }
    }

    /// The security to reach; the default is 128 bits.
    pub fn security(self, security: Security) -> Self {
        Self { security, ..self }
    }

    /// The secure parameters of the smallest degree that meet the needs.
    pub fn parameters(&self) -> Result<Parameters> {
        if !(self.max_value.is_finite() && self.max_value > 0.0) {
            return Err(Error::argument("the largest value", self.max_value, "use a positive, finite size"));
        }
        for (name, factor) in
            [("the error growth", self.error_growth), ("the error gain", self.error_gain.unwrap_or(1.0))]
        {
            if !(factor.is_finite() && factor >= 1.0) {
                return Err(Error::argument(name, factor, "use a finite factor of at least 1"));
            }
        }
        if self.depth > MAX_PRIMES - 2 {
            let reason =
                format!("a depth of {} is beyond the {} of the longest chain", self.depth, MAX_PRIMES - 2);
            return Err(Error::NoParameters { reason });
        }
        let mut outcome = self.search();
        // Only a product multiplies an error by a value, so with none the gain can give way.
        if self.depth == 0 && self.error_gain.is_none() {
            for bits in (0..self.value_bits().min(LARGEST_PRIME_BITS.into()).ceil() as i32).rev() {
                outcome = outcome.or_else(|_| self.clone().error_gain(2f64.powi(bits)).search());
            }
        }
        // A first prime that holds large values alone leaves no special prime far enough above it.
        if self.depth > 0 && self.max_value > 1.0 {
            outcome =
                outcome.or_else(|error| Self { spares_level: true, ..*self }.search().map_err(|_| error));
        }
        outcome
    }

    fn value_bits(&self) -> f64 {
        self.max_value.log2().max(0.0)
    }

    /// What the user could still lower.
    fn remedy(&self) -> String {
        let gain = self.error_gain.unwrap_or(self.max_value);
        let choices = [
            (self.precision_bits > 0, "the precision"),
            (self.max_value > 1.0, "the size of the values"),
            (self.depth > 0, "the depth"),
            (self.depth > 0 && self.error_growth > 1.0, "`error_growth`"),
            (gain > 1.0, "`error_gain`, if no product is by a large value"),
        ];
        let open: Vec<_> = choices.into_iter().filter_map(|(open, name)| open.then_some(name)).collect();
        format!("lower {}", open.join(", or "))
    }

    /// SEAL's bounds for the requests that have always had them, and the stricter Guidelines' for all others.
    fn allowed_bits(&self, degree: usize) -> u32 {
        if self.hybrid || self.error_gain.is_some() {
            self.security.guideline_modulus_bits(degree)
        } else {
            self.security.max_modulus_bits(degree)
        }
    }

    fn search(&self) -> Result<Parameters> {
        let degrees =
            (4..=MAX_DEGREE.ilog2()).map(|log| 1usize << log).filter(|&degree| self.allowed_bits(degree) > 0);
        let most_slots = degrees.clone().max().unwrap_or(0) / 2;
        let mut reason = format!(
            "{} slots are more than the {most_slots} of the largest ring; split the data over a batch",
            self.slots
        );
        for degree in degrees.filter(|degree| degree / 2 >= self.slots) {
            // Even a small clear factor is rounded, to √N times less than the noise, and the values magnify that.
            let least_gain =
                if self.depth == 0 { 0.0 } else { self.value_bits() - f64::from(degree.ilog2()) / 2.0 };
            let gain_bits = self.error_gain.map_or(self.value_bits(), |gain| gain.log2().max(least_gain));
            // A spare level frees the scale from the first prime's size.
            let with_spare_level = |reason| {
                if self.depth == 0 {
                    Self { depth: 1, error_growth: 1.0, ..*self }.chains(degree, gain_bits)
                } else {
                    Err(reason)
                }
            };
            let chains = self
                .chains(degree, gain_bits)
                .or_else(with_spare_level)
                .map_err(|reason| Error::NoParameters { reason: format!("{reason}; {}", self.remedy()) })?;
            let allowed = self.allowed_bits(degree);
            if let Some(chain) =
                chains.iter().filter(|chain| chain.bits() <= allowed).min_by_key(|chain| chain.key_rows())
            {
                let builder = Parameters::builder(degree).primes(&chain.primes).security(self.security);
                return builder.hybrid(chain.special_primes, chain.digit_primes).build();
            }
            let (bits, security) = (chains.iter().map(Chain::bits).min().unwrap_or(0), self.security);
            reason = format!(
                "they take {bits} bits of modulus, and {security} allows {allowed} at degree {degree}; lower the depth or precision"
            );
        }
        Err(Error::NoParameters { reason })
    }

    /// One or more chains for a degree, or why there is none.
    fn chains(&self, degree: usize, gain_bits: f64) -> Result<Vec<Chain>, String> {
        let (log_degree, value_bits) = (f64::from(degree.ilog2()), self.value_bits());
        let wanted =
            f64::from(self.precision_bits) + gain_bits + self.depth as f64 * self.error_growth.log2();
        // Encryption and each rescale add a slot error of deviation N/6, whose tails reach about 2N.
        let least_scale = wanted + log_degree + 1.0;
        let headroom = value_bits.ceil() as u32 + 2;
        // A rotation's error is up to about 4·N^1.5 times the first prime, over SEAL's special prime.
        let rotation_bits = if self.rotates && !self.hybrid {
            (wanted + 1.5 * log_degree + 2.0).ceil().min(1e6) as u32
        } else {
            0
        };

        for scale_bits in least_scale.ceil().min(1e6) as u32.. {
            // With no depth, `Parameters::scale` is two thirds of the first prime.
            let first = if self.depth == 0 {
                (scale_bits * 3).div_ceil(2).max(3 * headroom)
            } else if self.spares_level {
                headroom.max(scale_bits + 2)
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
                     {LARGEST_PRIME_BITS}"
                ));
            }
            let data = [vec![first], vec![scale_bits; self.depth + usize::from(self.spares_level)]].concat();
            let layouts = if self.hybrid { self.hybrid_layouts(&data) } else { vec![(vec![special], 1)] };
            let chain = |(special, digit_primes): (Vec<u32>, usize)| {
                // Small sizes have few primes, and those may lie well below the power of two.
                let primes = generate_primes(degree, &[&data[..], &special].concat()).ok()?;
                let steady =
                    (1..data.len()).all(|level| steady_scale(&primes[..=level]).log2() > least_scale - 0.25);
                steady.then_some(Chain { primes, special_primes: special.len(), digit_primes })
            };
            let chains: Vec<Chain> = layouts.into_iter().filter_map(chain).collect();
            if !chains.is_empty() {
                return Ok(chains);
            }
        }
        unreachable!("the scale grows until its primes are too large")
    }

    /// For each number of digits, the special primes' sizes and the primes in a digit.
    fn hybrid_layouts(&self, data: &[u32]) -> Vec<(Vec<u32>, usize)> {
        let mut sizes: Vec<usize> =
            (1..=data.len().div_ceil(2)).map(|digits| data.len().div_ceil(digits)).collect();
        sizes.dedup();
        let layout = |digit_primes: usize| {
            // A rotation's error is up to 8N·√digits times a digit over the special primes, and may be 2N.
            let margin =
                if self.rotates { 3 + data.len().div_ceil(digit_primes).ilog2().div_ceil(2) } else { 0 };
            let bits = data[..digit_primes].iter().sum::<u32>() + margin;
            // One special prime for digits of one would be SEAL's method, whose noise is larger.
            let count = bits.div_ceil(FAST_PRIME_BITS).max(if digit_primes == 1 { 2 } else { 1 });
            (vec![bits.div_ceil(count); count as usize], digit_primes)
        };
        sizes.into_iter().map(layout).collect()
    }
}

struct Chain {
    primes: Vec<u64>,
    special_primes: usize,
    digit_primes: usize,
}

impl Chain {
    fn bits(&self) -> u32 {
        self.primes.iter().product::<BigUint>().bits() as u32
    }

    fn key_rows(&self) -> usize {
        (self.primes.len() - self.special_primes).div_ceil(self.digit_primes) * self.primes.len()
    }
}
