//! How a chain is divided for bootstrapping, and the checks of that division.
//!
//! From the bottom: the first prime, the levels that move slots to coefficients, the user's levels, those
//! of the modular reduction, those that move coefficients to slots, and the special primes.

use num_bigint::BigInt;
use vulkhe_host_ref::DigitLayout;

use super::Security;
use crate::{Error, Result};

/// Five for the polynomial, and three doublings of its angle.
pub(crate) const REDUCTION_LEVELS: usize = 8;
/// The largest multiple of the first prime that the reduction removes.
pub(crate) const LARGEST_OVERFLOW: usize = 15;
/// A factor of this many layers has 1023 diagonals.
const MOST_LAYERS: u32 = 9;
/// With this weight, a key to the sparse secret has 128-bit security up to 164 bits of modulus from this
/// degree on (jdumezy/sparse-key-estimate). Its two primes have at most 120.
pub(crate) const SECURE_WEIGHT: usize = 32;
const SECURE_DEGREE: usize = 32768;
/// The bits by which that key's special prime must outweigh the first prime.
pub(crate) const ENCAPSULATION_MARGIN: u32 = 6;

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Refresh {
    pub(crate) user_levels: usize,
    pub(crate) slots: usize,
    pub(crate) max_value: f64,
    /// The log of the first prime over the largest coefficient of a message.
    pub(crate) ratio_bits: u32,
    pub(crate) secret_weight: usize,
    pub(crate) passes: usize,
    pub(crate) real: bool,
    /// Whether vectors repeat over the slots beyond `slots`, which are otherwise zeroed.
    pub(crate) repeating: bool,
    /// The layers of the DFT in each level's factor, in the order of their use.
    pub(crate) to_coefficients: Vec<u32>,
    pub(crate) to_slots: Vec<u32>,
}

fn require(
    holds: bool,
    name: &'static str,
    value: impl std::fmt::Debug,
    remedy: impl Into<String>,
) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::argument(name, value, remedy)) }
}

impl Refresh {
    pub(crate) fn lowest_level(&self) -> usize {
        self.to_coefficients.len()
    }

    pub(crate) fn top_level(&self) -> usize {
        self.lowest_level() + self.user_levels
    }

    pub(crate) fn reduction_level(&self) -> usize {
        self.top_level() + REDUCTION_LEVELS
    }

    pub(crate) fn raised_level(&self) -> usize {
        self.reduction_level() + self.to_slots.len()
    }

    /// The length of the DFT. One slot is refreshed as the first of two.
    pub(crate) fn period(&self) -> usize {
        self.slots.max(2)
    }

    /// The steps whose rotations, added in turn, sum a vector's repeats.
    pub(crate) fn repeat_steps(&self, degree: usize) -> impl Iterator<Item = isize> + use<> {
        (self.period().ilog2()..(degree / 2).ilog2()).map(|log| 1 << log)
    }

    /// The log of the chance that one refresh meets an overflow that it cannot remove.
    ///
    /// An overflow is the nearest integer to a sum of `weight` uniforms on ±½, whose tail is Irwin and Hall's.
    /// In halves, the distance from the sum's end is a whole number, so the alternating sum is exact.
    pub(crate) fn failure_log2(&self) -> f64 {
        let (weight, mut binomial, mut sum) = (self.secret_weight, BigInt::from(1), BigInt::ZERO);
        for (term, halves) in (1..weight.saturating_sub(2 * LARGEST_OVERFLOW)).rev().step_by(2).enumerate() {
            sum += &binomial * BigInt::from(halves).pow(weight as u32);
            binomial = -binomial * (weight - term) / (term + 1);
        }
        let dropped = sum.bits().saturating_sub(53);
        let log_sum =
            u64::try_from(sum >> dropped).map_or(f64::NAN, |top| (top as f64).log2()) + dropped as f64;
        let log_factorial: f64 = (1..=weight).map(|factor| (factor as f64).log2()).sum();
        let tails = 2 * 2 * self.period() * self.passes;
        ((tails as f64).log2() + log_sum - weight as f64 - log_factorial).min(0.0)
    }

    /// The checks that need no primes.
    pub(crate) fn check(&self, degree: usize, security: Security) -> Result<()> {
        let Self { slots, max_value, ratio_bits, secret_weight: weight, passes, user_levels, .. } = *self;
        let most_slots = degree / 2;
        require(
            slots.is_power_of_two() && slots <= most_slots,
            "the slots to bootstrap",
            slots,
            format!("use a power of two up to {most_slots}"),
        )?;
        require(
            max_value.is_normal() && max_value > 0.0,
            "the largest value",
            max_value,
            "use a positive, finite size",
        )?;
        require(
            (1..=vulkhe_host_ref::MAX_PRIMES).contains(&user_levels),
            "the levels left",
            user_levels,
            "leave at least 1, in a chain of up to 256 primes",
        )?;
        require((4..=30).contains(&ratio_bits), "the message ratio's bits", ratio_bits, "use 4 to 30")?;
        require((1..=2).contains(&passes), "the passes", passes, "use 1 or 2")?;
        let layers = self.period().ilog2();
        for split in [&self.to_coefficients, &self.to_slots] {
            let is_whole =
                split.iter().all(|&count| count <= MOST_LAYERS) && split.iter().sum::<u32>() == layers;
            let remedy = format!("share the {layers} layers among the levels, up to {MOST_LAYERS} in each");
            require(is_whole, "a split of the DFT", split, remedy)?;
        }
        let heaviest = degree.min(1024);
        require(
            (1..=heaviest).contains(&weight),
            "the sparse secret's weight",
            weight,
            format!("use 1 to {heaviest}"),
        )?;
        let (failure_log2, limit_log2) =
            (self.failure_log2(), if security == Security::None { -30.0 } else { -128.0 });
        if failure_log2 > limit_log2 {
            return Err(Error::FailureTooLikely { weight, failure_log2, limit_log2 });
        }
        require(
            security == Security::None
                || (security == Security::Bits128 && degree >= SECURE_DEGREE && weight >= SECURE_WEIGHT),
            "bootstrapping's security, degree and sparse weight",
            (security, degree, weight),
            format!(
                "it is known to be secure only at 128 bits, from degree {SECURE_DEGREE} and weight {SECURE_WEIGHT}; use those, or `Security::None` for experiments"
            ),
        )
    }

    /// The checks of the chain, after [`Self::check`].
    pub(crate) fn check_chain(&self, primes: &[u64], layout: Option<DigitLayout>) -> Result<()> {
        let (data, wanted) = (layout.map_or(1, |layout| layout.special().start), self.raised_level() + 1);
        require(
            data == wanted,
            "the number of data primes",
            data,
            format!("this bootstrapping takes {wanted}"),
        )?;
        let bits = |position: usize| primes[position].ilog2() + 1;
        let (first, least) = (bits(0), self.ratio_bits + 8);
        let most = bits(primes.len() - 1).saturating_sub(ENCAPSULATION_MARGIN);
        let remedy = format!(
            "use {least} to {most}: above the message ratio, and {ENCAPSULATION_MARGIN} below the last special prime"
        );
        require((least..=most).contains(&first), "the first prime's bits", first, remedy)?;

        let room =
            (0..=self.lowest_level()).map(bits).sum::<u32>() as f64 - f64::from(bits(self.top_level())) - 8.0;
        let remedy = format!("the lowest level holds up to {:.1e}; use larger first primes", room.exp2());
        require(self.max_value.log2() <= room, "the largest value", self.max_value, remedy)
    }
}
