//! The presets, and the choice of primes for them and for their variations.

use super::BootstrapReport;
use crate::parameters::{ENCAPSULATION_MARGIN, REDUCTION_LEVELS, Refresh, SECURE_WEIGHT};
use crate::{Error, Parameters, Result, Security};

pub(super) const LARGEST_PRIME_BITS: u32 = 60;
/// The CPU is fastest with primes up to this size.
pub(super) const FAST_PRIME_BITS: u32 = 50;
/// A baby step's noise is not rescaled away, so the special primes outweigh every digit by this much.
const DIGIT_MARGIN: u32 = 4;
/// With fewer digits, the special primes cost more than they save.
pub(super) const FEWEST_DIGITS: usize = 3;

/// One of the two DFTs.
#[derive(Debug, Clone)]
struct Dft {
    levels: usize,
    bits: u32,
    split: Option<Vec<u32>>,
}

impl Dft {
    fn new(levels: usize, bits: u32) -> Self {
        Self { levels, bits, split: None }
    }

    /// As even as can be, the larger shares first.
    fn layers(&self, all: u32) -> Vec<u32> {
        let share = |level: usize| (all as usize + self.levels - 1 - level) / self.levels;
        self.split.clone().unwrap_or_else(|| (0..self.levels).map(|level| share(level) as u32).collect())
    }
}

/// Describes parameters under which ciphertexts can be refreshed, and so computed on to any depth.
///
/// Start from a preset, with the largest size that a value will have when it is refreshed. Precision is
/// relative to that size, and a larger value comes back wrong.
///
/// | Preset | Degree | Levels left | Mean bits | Keys |
/// |---|--:|--:|--:|--:|
/// | [`Self::fast`] | 65536 | 19 | 18 | 5 GiB |
/// | [`Self::precise`] | 65536 | 14 | 24 | 5 GiB |
/// | [`Self::small`] | 32768 | 5 | 17 | 3 GiB |
///
/// ```
/// let bootstrapping = vulkhe::Bootstrapping::small(100.0).slots(1024);
/// let report = bootstrapping.report()?; // before any key is made
/// assert!(report.levels == 5 && report.failure_log2 < -128.0);
/// let parameters = bootstrapping.parameters()?;
/// # Ok::<(), vulkhe::Error>(())
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Bootstrapping {
    degree: usize,
    security: Security,
    max_value: f64,
    slots: Option<usize>,
    real: bool,
    repeating: bool,
    passes: usize,
    levels: usize,
    scale_bits: u32,
    first_bits: u32,
    ratio_bits: u32,
    reduction_bits: u32,
    to_coefficients: Dft,
    to_slots: Dft,
    digits: Option<usize>,
    secret_weight: usize,
}

impl Bootstrapping {
    /// The most levels for the time.
    pub fn fast(max_value: f64) -> Self {
        Self {
            degree: 65536,
            security: Security::default(),
            max_value,
            slots: None,
            real: false,
            repeating: false,
            passes: 1,
            levels: 19,
            scale_bits: 35,
            first_bits: 42,
            ratio_bits: 10,
            reduction_bits: 50,
            to_coefficients: Dft::new(3, 30),
            to_slots: Dft::new(4, 42),
            digits: None,
            secret_weight: SECURE_WEIGHT,
        }
    }

    /// The most precision in one pass.
    pub fn precise(max_value: f64) -> Self {
        let preset = Self::fast(max_value).levels(14, 40).first_prime(50, 13).reduction_bits(58);
        preset.slots_to_coefficients(3, 34).coefficients_to_slots(4, 49)
    }

    /// The smallest ring and keys.
    pub fn small(max_value: f64) -> Self {
        let preset = Self::fast(max_value).degree(32768).levels(5, 32).first_prime(38, 10).reduction_bits(48);
        preset.slots_to_coefficients(2, 28).coefficients_to_slots(3, 40)
    }

    /// Refreshes only the first `slots`, a power of two; the others come back as zero. The default is all.
    pub fn slots(self, slots: usize) -> Self {
        Self { slots: Some(slots), ..self }
    }

    /// Whether vectors repeat every [`Self::slots`] over the whole ring. They then come back repeating, for
    /// fewer rotations and keys and smaller diagonals. One that does not repeat comes back as the mean of its
    /// blocks.
    pub fn repeating(self, repeating: bool) -> Self {
        Self { repeating, ..self }
    }

    /// Whether the data is real, so that [`Managed`](crate::Managed) values take the cheaper path of
    /// [`Evaluator::bootstrap_real`](crate::Evaluator::bootstrap_real).
    pub fn real(self, real: bool) -> Self {
        Self { real, ..self }
    }

    /// With 2, a second pass refreshes the first one's error and takes it off (META-BTS, ePrint 2022/1167).
    /// That doubles the time and nearly the bits, up to what the scale holds: raise that with [`Self::levels`].
    pub fn passes(self, passes: usize) -> Self {
        Self { passes, ..self }
    }

    /// The levels left after a refresh, and the bits of their primes and so of the scale.
    pub fn levels(self, levels: usize, scale_bits: u32) -> Self {
        Self { levels, scale_bits, ..self }
    }

    /// The ring degree. Below 32768 it takes [`Security::None`].
    pub fn degree(self, degree: usize) -> Self {
        Self { degree, ..self }
    }

    /// The security to reach: 128 bits by the Security Guidelines' bounds, which is the default, or none.
    pub fn security(self, security: Security) -> Self {
        Self { security, ..self }
    }

    /// The first prime's bits, and how many of them the largest value leaves unused. The sine's own
    /// error falls with the square of that ratio, and noise grows with it.
    pub fn first_prime(self, bits: u32, ratio_bits: u32) -> Self {
        Self { first_bits: bits, ratio_bits, ..self }
    }

    /// The bits of the eight primes that the modular reduction spends.
    pub fn reduction_bits(self, bits: u32) -> Self {
        Self { reduction_bits: bits, ..self }
    }

    /// The levels of the first DFT, and their primes' bits. A large declared value adds to those.
    pub fn slots_to_coefficients(self, levels: usize, bits: u32) -> Self {
        Self { to_coefficients: Dft::new(levels, bits), ..self }
    }

    /// The levels of the second DFT, and their primes' bits.
    pub fn coefficients_to_slots(self, levels: usize, bits: u32) -> Self {
        Self { to_slots: Dft::new(levels, bits), ..self }
    }

    /// The layers in each level of the two DFTs, which also sets their levels. Each list adds up to the
    /// log of the slots, and is even by default.
    pub fn layers(self, slots_to_coefficients: &[u32], coefficients_to_slots: &[u32]) -> Self {
        let split = |dft: &Dft, layers: &[u32]| Dft {
            levels: layers.len(),
            bits: dft.bits,
            split: Some(layers.to_vec()),
        };
        Self {
            to_coefficients: split(&self.to_coefficients, slots_to_coefficients),
            to_slots: split(&self.to_slots, coefficients_to_slots),
            ..self
        }
    }

    /// The most digits in a key switch. The default is the fewest, from 3 up, that security has room for.
    pub fn digits(self, digits: usize) -> Self {
        Self { digits: Some(digits), ..self }
    }

    /// The weight of the sparse secret that a ciphertext is under while its modulus is raised. The default,
    /// 32, is the only one both known to be secure and unlikely to fail.
    pub fn secret_weight(self, weight: usize) -> Self {
        Self { secret_weight: weight, ..self }
    }

    /// The levels, precision, failure probability and size of keys that [`Self::parameters`] would give.
    pub fn report(&self) -> Result<BootstrapReport> {
        self.parameters()?.bootstrap_report()
    }

    /// Checks the description, and chooses the primes.
    pub fn parameters(&self) -> Result<Parameters> {
        vulkhe_host_ref::generate_primes(
            self.degree,
            &[self.first_bits, self.scale_bits, self.reduction_bits],
        )?;
        for dft in [&self.to_coefficients, &self.to_slots] {
            vulkhe_host_ref::generate_primes(self.degree, &[dft.bits])?;
            if !(1..=17).contains(&dft.levels) {
                return Err(Error::argument("a DFT's levels", dft.levels, "use 1 to 17"));
            }
        }
        if self.digits == Some(0) {
            return Err(Error::argument("the digits", 0, "use at least 1"));
        }
        let (refresh, Chain { data, special, digit_primes }) = (self.refresh()?, self.chain()?);
        let builder = Parameters::builder(self.degree)
            .prime_bits(&[data, special.clone()].concat())
            .security(self.security);
        let parameters = builder.hybrid(special.len(), digit_primes).refresh(Some(refresh)).build()?;
        parameters.check_bootstrap_precision().map(|()| parameters)
    }

    /// The chain's division, checked as far as it can be without primes.
    pub(super) fn refresh(&self) -> Result<Refresh> {
        let slots = self.slots.unwrap_or(self.degree / 2);
        let layers = slots.max(2).ilog2();
        let refresh = Refresh {
            user_levels: self.levels,
            slots,
            max_value: self.max_value,
            ratio_bits: self.ratio_bits,
            secret_weight: self.secret_weight,
            passes: self.passes,
            real: self.real,
            repeating: self.repeating,
            to_coefficients: self.to_coefficients.layers(layers),
            to_slots: self.to_slots.layers(layers),
        };
        refresh.check(self.degree, self.security).map(|()| refresh)
    }

    /// The sizes of the primes, for a description that has passed the other checks.
    pub(super) fn chain(&self) -> Result<Chain> {
        // Dividing by a large declared value shrinks the first DFT's diagonals. Its primes grow to make up
        // for that, as far as one more digit allows.
        let plain = self.grown_chain(0)?;
        let wanted = (self.max_value.log2().max(0.0) / self.to_coefficients.levels as f64).ceil() as u32;
        let mut grown = (1..=wanted.min(LARGEST_PRIME_BITS - self.to_coefficients.bits))
            .rev()
            .filter_map(|growth| self.grown_chain(growth).ok());
        Ok(grown.find(|chain| chain.digits() <= plain.digits() + 1).unwrap_or(plain))
    }

    /// The chain with the fewest digits that is secure.
    fn grown_chain(&self, growth: u32) -> Result<Chain> {
        let data = [
            vec![self.first_bits],
            vec![self.to_coefficients.bits + growth; self.to_coefficients.levels],
            vec![self.scale_bits; self.levels],
            vec![self.reduction_bits; REDUCTION_LEVELS],
            vec![self.to_slots.bits; self.to_slots.levels],
        ]
        .concat();
        let (allowed, mut bits) = (self.security.guideline_modulus_bits(self.degree), 0);
        for digits in self.digits.map_or(FEWEST_DIGITS..=data.len(), |digits| digits..=digits) {
            let digit_primes = data.len().div_ceil(digits);
            let largest = data.chunks(digit_primes).map(|digit| digit.iter().sum()).fold(0, u32::max);
            let special = self.special_sizes(largest + DIGIT_MARGIN);
            bits = data.iter().chain(&special).sum();
            if bits <= allowed {
                return Ok(Chain { data, special, digit_primes });
            }
        }
        Err(Error::Insecure { degree: self.degree, bits, allowed, security: self.security })
    }

    /// The fewest fast primes with these bits in all. The last also serves the key to the sparse secret.
    fn special_sizes(&self, bits: u32) -> Vec<u32> {
        let least_last = (self.first_bits + ENCAPSULATION_MARGIN).min(LARGEST_PRIME_BITS);
        let others = bits.saturating_sub(least_last.max(FAST_PRIME_BITS)).div_ceil(FAST_PRIME_BITS);
        let last = bits.div_ceil(others + 1).max(least_last);
        // The first also divides the noise of the switch back, which grows with the first prime.
        let share = |number: u32| {
            ((bits - last + others - 1 - number) / others).max(self.first_bits.min(FAST_PRIME_BITS))
        };
        (0..others).map(share).chain([last]).collect()
    }
}

/// Sizes of primes.
pub(super) struct Chain {
    pub(super) data: Vec<u32>,
    pub(super) special: Vec<u32>,
    pub(super) digit_primes: usize,
}

impl Chain {
    fn digits(&self) -> usize {
        self.data.len().div_ceil(self.digit_primes)
    }
}
