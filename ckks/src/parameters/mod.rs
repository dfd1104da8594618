//! Checked, immutable parameters.

mod builder;
mod needs;
mod refresh;
mod security;

use std::fmt;
use std::sync::{Arc, OnceLock};

pub use builder::ParametersBuilder;
pub use needs::Needs;
pub(crate) use refresh::{ENCAPSULATION_MARGIN, LARGEST_OVERFLOW, REDUCTION_LEVELS, Refresh, SECURE_WEIGHT};
pub use security::Security;
use vulkhe_host_ref::{DigitLayout, Ring};

use crate::encoding::Embedding;
use crate::{Error, ObjectKind, Result};

#[derive(Clone)]
struct Inner {
    ring: Ring,
    primes: Vec<u64>,
    /// Absent with a single prime.
    layout: Option<DigitLayout>,
    /// The length of the product of the first 1, 2, … primes, and SEAL's name for them.
    modulus_bits: Vec<u32>,
    ids: Vec<[u8; 32]>,
    embedding: Arc<OnceLock<Embedding>>,
    refresh: Option<Refresh>,
}

/// A ring degree and a chain of primes, with their tables. Clones share the tables.
///
/// The first prime holds the final result, the last is reserved for keys, and each one between pays
/// for one rescale. Level `l` uses primes `0..=l`. [`Bootstrapping`](crate::Bootstrapping) keeps some
/// levels at each end for itself.
#[derive(Clone)]
pub struct Parameters(Arc<Inner>);

impl Parameters {
    /// 128-bit secure parameters with primes of these sizes, the same that SEAL would choose.
    pub fn new(degree: usize, prime_bits: &[u32]) -> Result<Self> {
        Self::builder(degree).prime_bits(prime_bits).build()
    }

    /// Starts a description, for other security levels, given primes or hybrid key switching.
    /// The degree is a power of two from 16 to 131072.
    pub fn builder(degree: usize) -> ParametersBuilder {
        ParametersBuilder::new(degree)
    }

    /// The ring degree `N`.
    pub fn degree(&self) -> usize {
        self.0.ring.degree()
    }

    /// Numbers in a plaintext: half the degree.
    pub fn slots(&self) -> usize {
        self.degree() / 2
    }

    /// The whole chain, with the special primes last.
    pub fn primes(&self) -> &[u64] {
        &self.0.primes
    }

    /// The level of a fresh or a refreshed ciphertext. Without bootstrapping, it is the depth.
    pub fn top_level(&self) -> usize {
        let highest = self.0.layout.map_or(0, |layout| layout.special().start - 1);
        self.0.refresh.as_ref().map_or(highest, Refresh::top_level)
    }

    /// The level at which rescales stop: 0, or the lowest from which a value can be bootstrapped. Only
    /// `mod_switch_to` goes lower, which makes a last result smaller.
    pub fn lowest_level(&self) -> usize {
        self.0.refresh.as_ref().map_or(0, Refresh::lowest_level)
    }

    /// The products in a row that a fresh or a refreshed ciphertext allows.
    pub fn depth(&self) -> usize {
        self.top_level() - self.lowest_level()
    }

    /// The special primes and the primes in a digit, unless key switching is SEAL's.
    pub fn hybrid(&self) -> Option<(usize, usize)> {
        self.0
            .layout
            .map(|layout| (layout.special().len(), layout.digit_primes()))
            .filter(|&counts| counts != (1, 1))
    }

    /// The scale to encode at: the one that repeated products and rescales keep steady all the way
    /// down the chain. It is close to the middle primes. With no depth it is two thirds of the first
    /// prime's bits.
    pub fn scale(&self) -> f64 {
        steady_scale(&self.primes()[self.lowest_level()..=self.top_level()])
    }

    /// The largest size of value that every slot can hold at this level and scale. Only the level
    /// at which a result is decrypted counts: a value may be larger on the way there.
    pub fn largest_value(&self, level: usize, scale: f64) -> Result<f64> {
        self.check_level(level)?;
        crate::scale::check_valid(scale)?;
        Ok((f64::from(self.modulus_bits(level)) - 2.0 - scale.log2()).exp2().min(f64::MAX))
    }

    /// The Galois element that rotates the slots left by `step`, or right if that is negative.
    pub fn rotation_element(&self, step: isize) -> Result<usize> {
        if step.unsigned_abs() >= self.slots() {
            return Err(Error::argument(
                "a rotation step",
                step,
                format!("use a size below the {} slots", self.slots()),
            ));
        }
        let (exponent, mask) = (step.rem_euclid(self.slots() as isize) as u32, 2 * self.degree() - 1);
        Ok(3usize.wrapping_pow(exponent) & mask)
    }

    /// The Galois element that conjugates every slot.
    pub fn conjugation_element(&self) -> usize {
        2 * self.degree() - 1
    }

    /// The steps, nearest zero, of those elements that are rotations.
    pub(crate) fn steps_of(&self, has_element: impl Fn(usize) -> bool) -> Vec<isize> {
        let half = self.slots() as isize / 2;
        (1 - half..=half)
            .filter(|&step| step != 0 && self.rotation_element(step).is_ok_and(&has_element))
            .collect()
    }

    pub(crate) fn ring(&self) -> &Ring {
        &self.0.ring
    }

    pub(crate) fn layout(&self) -> Result<DigitLayout> {
        self.0.layout.ok_or(Error::NoSpecialPrime)
    }

    pub(crate) fn refresh(&self) -> Result<&Refresh> {
        self.0.refresh.as_ref().ok_or(Error::NotBootstrappable)
    }

    /// The same chain with no level reserved, as bootstrapping itself sees it.
    pub(crate) fn whole_chain(&self) -> Self {
        Self(Arc::new(Inner { refresh: None, ..Inner::clone(&self.0) }))
    }

    pub(crate) fn embedding(&self) -> &Embedding {
        self.0.embedding.get_or_init(|| Embedding::new(self.degree()))
    }

    pub(crate) fn modulus_bits(&self, level: usize) -> u32 {
        self.0.modulus_bits[level]
    }

    /// SEAL's names for the first 1, 2, … primes.
    pub(crate) fn ids(&self) -> &[[u8; 32]] {
        &self.0.ids
    }

    pub(crate) fn check_level(&self, level: usize) -> Result<()> {
        check_level(level, self.top_level())
    }

    /// Checks that `depth` more rescales are possible at `level`.
    pub(crate) fn check_depth(&self, level: usize, depth: usize) -> Result<()> {
        if depth > level.saturating_sub(self.lowest_level()) {
            Err(Error::DepthExhausted {
                needed: self.top_level().saturating_sub(level) + depth,
                available: self.depth(),
            })
        } else {
            Ok(())
        }
    }

    /// Checks that an object made for `other` belongs to these parameters.
    pub(crate) fn check_same(&self, other: &Self, object: ObjectKind) -> Result<()> {
        if self == other {
            Ok(())
        } else {
            Err(Error::OtherParameters { object, found: other.to_string(), expected: self.to_string() })
        }
    }
}

pub(crate) fn check_level(level: usize, highest: usize) -> Result<()> {
    if level > highest { Err(Error::LevelTooHigh { level, highest }) } else { Ok(()) }
}

/// A product and rescale maps `s` to `s²/q`, which doubles any drift from `q`. Working up from the
/// bottom with square roots halves it instead.
pub(crate) fn steady_scale(data_primes: &[u64]) -> f64 {
    let middle = data_primes[1..].iter().map(|&prime| prime as f64);
    middle
        .reduce(|below, prime| (below * prime).sqrt())
        .unwrap_or_else(|| f64::from(2 * (data_primes[0].ilog2() + 1) / 3).exp2())
}

impl PartialEq for Parameters {
    fn eq(&self, other: &Self) -> bool {
        self.ids().last() == other.ids().last()
            && self.0.layout == other.0.layout
            && self.0.refresh == other.0.refresh
    }
}

impl Eq for Parameters {}

/// The degree, the primes' sizes, and the start of SEAL's `parms_id` for the whole chain.
impl fmt::Display for Parameters {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sizes: Vec<u32> = self.primes().iter().map(|prime| prime.ilog2() + 1).collect();
        write!(formatter, "degree {}, primes of {sizes:?} bits, ", self.degree())?;
        if let Some((special, digit)) = self.hybrid() {
            write!(formatter, "{special} special and {digit} to a digit, ")?;
        }
        if let Some(Refresh {
            slots, max_value, real, repeating, passes, to_coefficients, to_slots, ..
        }) = &self.0.refresh
        {
            let (kind, twice) = (if *real { "real " } else { "" }, if *passes == 2 { " twice" } else { "" });
            let repeating = if *repeating { "repeating " } else { "" };
            write!(
                formatter,
                "bootstrapping {slots} {repeating}{kind}slots up to {max_value}{twice} in {to_coefficients:?} and {to_slots:?} layers, "
            )?;
        }
        write!(formatter, "id {}", short_id(&self.ids()[sizes.len() - 1]))
    }
}

pub(crate) fn short_id(id: &[u8; 32]) -> String {
    id[..4].iter().map(|byte| format!("{byte:02x}")).collect()
}

impl fmt::Debug for Parameters {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Parameters({self})")
    }
}
