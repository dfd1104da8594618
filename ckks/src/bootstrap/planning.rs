//! The compiler's bootstrapping: sizes for a precision, and the work that they come to, without making a prime.
//!
//! A *precision* is the scale's bits less the degree's, since noise grows with the degree.

use std::ops::RangeInclusive;

use vulkhe_host_ref::{DigitLayout, MAX_DEGREE, MAX_PRIMES};

use super::Bootstrapping;
use super::builder::{Chain, FAST_PRIME_BITS, FEWEST_DIGITS, LARGEST_PRIME_BITS};
use super::dft::{Factor, factors};
use super::keys::key_bytes;
use super::outline::Outline;
use super::reduction::relinearizations;
use super::report::{LEAST_BITS, Model};
use crate::Security;
use crate::parameters::Refresh;

/// The precision of the `fast` preset, and the most that one pass reaches.
const FAST_PRECISION: f64 = 19.0;
const ONE_PASS: u32 = 25;
/// With less, there are too few primes of the scale's size.
const LEAST_PRECISION: u32 = 15;
/// An insecure ring may have as long a chain as this one.
const MODEL_DEGREE: usize = 65536;
/// How far the predicted mean bits may fall short of the precision before primes grow.
const SHORTFALL: f64 = 0.5;
/// The part of the variance from which a DFT's primes are worth growing.
const NOTABLE_SHARE: f64 = 0.1;
/// The most that keys may grow to for the sake of speed: 3.8 GiB.
const SHALLOW_KEY_BYTES: u64 = (38 << 30) / 10;
/// Primes lie below their powers of two by less than this many bits in all.
const SIZE_DOUBT: f64 = 0.5;

/// Bootstrapping for a compiled program, with what a model of its cost needs.
#[derive(Debug, Clone)]
pub struct RefreshingChain {
    /// What makes the parameters.
    pub bootstrapping: Bootstrapping,
    /// The sizes of the data primes.
    pub data: Vec<u32>,
    /// The sizes of the special primes.
    pub special: Vec<u32>,
    /// Primes to a digit.
    pub digit_primes: usize,
    /// The lowest level.
    pub floor: usize,
    /// The level of a refreshed value.
    pub top: usize,
    /// 1 or 2.
    pub passes: usize,
    /// The keys' bytes in memory.
    pub key_bytes: u64,
    /// The encoded diagonals' bytes in memory.
    pub diagonal_bytes: u64,
    /// The factors of both DFTs, in the order of their use.
    pub factors: Vec<FactorWork>,
    /// The rotations at the raised level that sum the repeats. The first of two passes makes as many again,
    /// one level above the top.
    pub repeats: usize,
    /// The relinearizations in one modular reduction.
    pub reduction_products: usize,
}

/// The work in one factor of a DFT.
#[derive(Debug, Clone, Copy)]
pub struct FactorWork {
    /// The level of its input.
    pub level: usize,
    /// The special primes of its keys and diagonals.
    pub special_primes: usize,
    /// The baby steps that rotate.
    pub babies: usize,
    /// The giant steps that rotate.
    pub giants: usize,
    /// Its diagonals.
    pub diagonals: usize,
    /// The share of the slots after which they repeat.
    pub period_share: f64,
}

/// The levels of a DFT, and their primes' bits.
type Dft = (usize, u32);

/// All but the two DFTs, which are sized to suit it.
struct Request {
    base: Bootstrapping,
    degree: usize,
    precision: u32,
    /// The most bits in the chain.
    budget: u32,
    /// For each DFT, the levels up to which it takes another rather than slow primes.
    most_levels: [usize; 2],
}

impl Request {
    /// With the fewest of these digits that keep the chain within the budget.
    fn draft(&self, [down, up]: [Dft; 2], digits: RangeInclusive<usize>) -> Option<Draft> {
        let base = self.base.clone().slots_to_coefficients(down.0, down.1).coefficients_to_slots(up.0, up.1);
        let refresh = base.refresh().ok()?;
        let (bootstrapping, chain) = digits.take(refresh.raised_level()).find_map(|digits| {
            let bootstrapping = base.clone().digits(digits);
            let chain = bootstrapping.chain().ok()?;
            (chain.data.iter().chain(&chain.special).sum::<u32>() <= self.budget)
                .then_some((bootstrapping, chain))
        })?;
        let primes: Vec<u64> = chain.data.iter().chain(&chain.special).map(|&bits| (1 << bits) - 1).collect();
        let layout = DigitLayout::new(primes.len(), chain.special.len(), chain.digit_primes).ok()?;
        Some(Draft { bootstrapping, degree: self.degree, refresh, chain, layout, primes })
    }

    /// Grows the DFTs from `start` until they serve. In fewer levels, one takes larger steps between scales, and
    /// so needs larger primes.
    fn fitted(&self, start: [Dft; 2], digits: RangeInclusive<usize>) -> Option<RefreshingChain> {
        let mut dfts = start;
        loop {
            let draft = self.draft(dfts, digits.clone())?;
            let (outline, model) = (draft.outline(), Model::new(draft.outline()));
            let holds_values = draft.refresh.check_chain(&draft.primes, Some(draft.layout)).is_ok();
            // Real primes could fall on the other side of a tie, and then have other keys.
            let is_tie = outline.low_special_primes().1 < SIZE_DOUBT;
            let is_short = model.mean_bits() < f64::from(self.precision) - SHORTFALL;
            let can_grow = |side: usize| dfts[side].1 < LARGEST_PRIME_BITS;
            let weak = (0..2)
                .find(|&side| is_short && model.diagonal_shares[side] > NOTABLE_SHARE && can_grow(side));
            let Some(side) = (!holds_values || is_tie).then_some(0).or(weak) else {
                return draft.finish(&model).filter(|_| model.worst_bits() >= LEAST_BITS + SIZE_DOUBT);
            };
            let (levels, bits) = dfts[side];
            dfts[side] = if bits >= FAST_PRIME_BITS && levels < self.most_levels[side] {
                (levels + 1, start[side].1)
            } else {
                (levels, can_grow(side).then_some(bits + 1)?)
            };
        }
    }
}

/// A description with its sizes worked out.
struct Draft {
    bootstrapping: Bootstrapping,
    degree: usize,
    refresh: Refresh,
    chain: Chain,
    layout: DigitLayout,
    /// Stand-ins of the right sizes.
    primes: Vec<u64>,
}

impl Draft {
    fn outline(&self) -> Outline<'_> {
        Outline { degree: self.degree, primes: &self.primes, layout: self.layout, refresh: &self.refresh }
    }

    fn finish(self, model: &Model) -> Option<RefreshingChain> {
        let (outline, refresh) = (self.outline(), &self.refresh);
        let mut diagonal_bytes = 0;
        let work = |factor: &Factor| {
            let (terms, special_primes) = (factor.terms(), factor.layout(outline).ok()?.special().len());
            let (level, diagonals) = (factor.level, terms.count());
            let giants = terms.groups.keys().filter(|&&giant| giant != 0).count();
            let row_bytes = 16 * factor.period(outline.slots()) as u64;
            diagonal_bytes += (diagonals * (level + 1 + special_primes)) as u64 * row_bytes;
            Some(FactorWork {
                level,
                special_primes,
                babies: terms.steps().count() - giants,
                giants,
                diagonals,
                period_share: factor.period(outline.slots()) as f64 / outline.slots() as f64,
            })
        };
        let factors = factors(refresh, self.degree).iter().flatten().map(work).collect::<Option<_>>()?;
        Some(RefreshingChain {
            floor: refresh.lowest_level(),
            top: refresh.top_level(),
            passes: refresh.passes,
            key_bytes: key_bytes(outline).ok()?,
            diagonal_bytes,
            factors,
            repeats: refresh.repeat_steps(self.degree).count(),
            reduction_products: relinearizations(model.even),
            bootstrapping: self.bootstrapping,
            data: self.chain.data,
            special: self.chain.special,
            digit_primes: self.chain.digit_primes,
        })
    }
}

/// Bootstrapping of real vectors that repeat every `slots`, which leaves `levels` and keeps about `precision`
/// bits of `max_value`; or `None` if there is none, or no secure one.
/// The scale may have more precision than that.
pub fn refreshing_chain(
    degree: usize,
    security: Security,
    max_value: f64,
    [precision, scale_precision]: [u32; 2],
    levels: usize,
    slots: usize,
) -> Option<RefreshingChain> {
    (degree.is_power_of_two() && (64..=MAX_DEGREE).contains(&degree) && levels <= MAX_PRIMES).then_some(())?;
    let scale_bits = scale_precision.max(precision).max(LEAST_PRECISION).saturating_add(degree.ilog2());
    (scale_bits <= LARGEST_PRIME_BITS).then_some(())?;
    let budget = Security::Bits128.guideline_modulus_bits(if security == Security::None {
        MODEL_DEGREE
    } else {
        degree
    });

    // Sizes start on the line through the presets'.
    let passes = if precision > ONE_PASS { 2 } else { 1 };
    let pass_precision = if passes == 1 { f64::from(precision) } else { f64::from(precision) / 2.0 + 4.0 };
    let along = (pass_precision - FAST_PRECISION).clamp(-4.0, 6.0);
    let size = |at_fast: f64, slope: f64| ((at_fast + slope * along).round() as u32).min(LARGEST_PRIME_BITS);
    let base = Bootstrapping::fast(max_value).degree(degree).security(security).real(true).passes(passes);
    let base = base.slots(slots).repeating(true).levels(levels, scale_bits);
    let base = base.first_prime(size(42.0, 1.6), size(10.0, 0.6)).reduction_bits(size(50.0, 1.6));
    let line = [size(30.0, 0.8), size(42.0, 1.4)];

    let (layers, is_small) = (slots.max(2).ilog2() as usize, degree == 32768);
    let most_levels = [3, 4].map(|levels| levels - usize::from(is_small));
    // The factor that wraps around has half the diagonals, so the costly DFT gives it a fifth layer.
    let fewest = [layers.div_ceil(5), (layers - 1).div_ceil(4)];
    let [down, up] = [0, 1].map(|side| (fewest[side].clamp(1, most_levels[side]), line[side]));
    let request = Request { base, degree, precision, budget, most_levels };

    // A factor of two layers has no giant steps. Where a long DFT has the modulus to spare for such factors, and
    // for two digits to keep their keys small, a refresh takes up to a fifth less time on a CPU.
    let shallow = |levels: usize| {
        let chain = request.fitted([down, (levels, up.1 - (levels - up.0) as u32)], 2..=2)?;
        (chain.key_bytes <= SHALLOW_KEY_BYTES).then_some(chain)
    };
    let is_long = degree == MODEL_DEGREE && up.0 == most_levels[1];
    let faster = [7, 6].into_iter().filter(|_| is_long).find_map(shallow);
    faster.or_else(|| request.fitted([down, up], FEWEST_DIGITS..=MAX_PRIMES))
}
