//! Chains of primes for a precision, with and without bootstrapping.
//!
//! A *precision* is the scale's bits less the degree's, since noise grows with the degree.

use std::rc::Rc;

use vulkhe::backend::{RefreshingChain, refreshing_chain};
use vulkhe::{Parameters, Security};

use super::tally::Tally;
use crate::ir::contract::Contract;
use crate::passes::schedule::{Chain, REFRESH_LIMIT};

/// The CPU is fastest with primes up to this size.
pub(super) const FAST_BITS: u32 = 50;
const MOST_BITS: u32 = 60;
/// With less, there are too few primes of the scale's size.
pub(super) const LEAST_PRECISION: u32 = 13;
/// The first prime must hold the ciphertexts' label.
const LEAST_FIRST_BITS: u32 = 33;
/// The scheme refuses special primes that fall short of a digit by more than this.
const TOLERATED_BITS: u32 = 9;
/// Bootstrapping gets much slower above each of these precisions: by a digit, by wide primes, and by a second pass.
pub(super) const REFRESH_PRECISIONS: [u32; 3] = [15, 19, 25];
/// An insecure ring may have as long a chain as this one.
const MODEL_DEGREE: usize = 65536;

#[derive(Debug, Clone, Copy)]
pub(super) struct Precision {
    pub(super) scale: u32,
    /// Bootstrapping's, which is at most that.
    pub(super) refresh: u32,
}

impl Precision {
    pub(super) fn even(bits: u32) -> Self {
        Self { scale: bits, refresh: bits }
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Ring {
    pub(super) degree: usize,
    pub(super) security: Security,
}

/// The sizes of a chain's primes.
#[derive(Debug, Clone)]
pub(super) struct Primes {
    pub(super) degree: usize,
    pub(super) data: Vec<u32>,
    pub(super) special: Vec<u32>,
    /// Primes to a digit.
    pub(super) digit: usize,
    /// The levels that the program uses.
    pub(super) floor: usize,
    pub(super) top: usize,
    /// Those of a pack, which repeat along the ring's.
    pub(super) slots: usize,
    pub(super) refreshing: Option<Rc<RefreshingChain>>,
}

impl Primes {
    /// What a scheduler gets of the parameters that were built from these, up to a level. The scale is `plain` if no prime
    /// sets it.
    pub(super) fn chain(&self, parameters: &Parameters, top: usize, overshoot: f64, plain: f64) -> Chain {
        let primes: Vec<f64> = parameters.primes()[..=top].iter().map(|&prime| prime as f64).collect();
        let refreshes = self.refreshing.is_some();
        let scale =
            if refreshes { parameters.scale() } else { primes.get(self.floor + 1).copied().unwrap_or(plain) };
        let overshoot = refreshes.then_some(overshoot);
        Chain { primes, floor: self.floor, scale, overshoot, degree: self.degree, contract: None }
    }
}

/// `count` primes with at least these bits in all.
fn shares(bits: u32, count: u32) -> Vec<u32> {
    (0..count).map(|number| (bits + count - 1 - number) / count).collect()
}

/// What special primes must have for a key switch's noise to be lost: in their own rounding if the value `is_settled`,
/// and otherwise in that of its rescale by a prime of these `bits`.
pub(super) fn special_bits(data: &[u32], digit: usize, bits: u32, is_settled: bool) -> u32 {
    let largest = data.chunks(digit).map(|digit| digit.iter().sum()).fold(0, u32::max);
    if is_settled { largest + 3 } else { (largest + 8).saturating_sub(bits) }
}

impl Ring {
    fn budget(self) -> u32 {
        Security::Bits128.guideline_modulus_bits(if self.security == Security::None {
            MODEL_DEGREE
        } else {
            self.degree
        })
    }

    /// The secure chains of this depth, whose results have `headroom` bits above the scale.
    pub(super) fn chains(self, precision: u32, depth: usize, headroom: u32, tally: &Tally) -> Vec<Primes> {
        let bits = precision + self.degree.ilog2();
        if bits > MOST_BITS || depth as u64 * u64::from(bits) > self.budget().into() {
            return Vec::new();
        }
        let base = (bits + headroom).max(LEAST_FIRST_BITS);
        let mut data: Vec<u32> = shares(base, base.div_ceil(MOST_BITS))
            .into_iter()
            .map(|bits| bits.max(LEAST_FIRST_BITS))
            .collect();
        let floor = data.len() - 1;
        data.extend(std::iter::repeat_n(bits, depth));
        let chain = |digit: usize, special: Vec<u32>| Primes {
            degree: self.degree,
            data: data.clone(),
            special,
            digit,
            floor,
            top: floor + depth,
            slots: self.degree / 2,
            refreshing: None,
        };
        let mut chains = Vec::new();
        if tally.rotations.is_empty() && !tally.multiplies {
            chains.push(chain(1, vec![self.degree.ilog2() + 8]));
        }
        for digit in (1..=data.len()).take_while(|_| !tally.rotations.is_empty() || tally.multiplies) {
            // Keys may use fewer of them than parameters must have.
            let needed = special_bits(&data, digit, bits.min(TOLERATED_BITS + 8), tally.rotates_settled)
                .max(self.degree.ilog2() + 8);
            let mut counts = vec![needed.div_ceil(FAST_BITS), needed.div_ceil(MOST_BITS)];
            counts.dedup();
            for count in counts {
                // SEAL's digits are not centred, which is noisier.
                let needed = needed + if (count, digit) == (1, 1) { self.degree.ilog2() / 2 } else { 0 };
                chains.extend((needed <= count * MOST_BITS).then(|| chain(digit, shares(needed, count))));
            }
        }
        chains.retain(|chain| chain.data.iter().chain(&chain.special).sum::<u32>() <= self.budget());
        chains
    }

    /// The chain that leaves `levels` after a refresh of so many slots, if it is secure.
    pub(super) fn refreshing_chain(
        self,
        precision: Precision,
        levels: usize,
        slots: usize,
    ) -> Option<Primes> {
        let Precision { scale, refresh } = precision;
        let chain =
            refreshing_chain(self.degree, self.security, REFRESH_LIMIT, [refresh, scale], levels, slots)?;
        Some(Primes {
            degree: self.degree,
            data: chain.data.clone(),
            special: chain.special.clone(),
            digit: chain.digit_primes,
            floor: chain.floor,
            top: chain.top,
            slots,
            refreshing: Some(Rc::new(chain)),
        })
    }

    /// Those that a contract's parameters may have been built from. Only bootstrapping's tell their lowest level.
    pub(super) fn chains_of(self, contract: &Contract) -> Vec<Primes> {
        let (parameters, top) = (&contract.parameters, contract.parameters.top_level());
        if let Some(report) = parameters.bootstrap_report().ok().filter(|_| contract.bootstraps) {
            let scale = (parameters.scale().log2().round() as u32).saturating_sub(self.degree.ilog2());
            let chain = |refresh| {
                self.refreshing_chain(
                    Precision { scale, refresh },
                    top - parameters.lowest_level(),
                    report.slots,
                )
            };
            let mut chains =
                REFRESH_PRECISIONS.into_iter().filter(|&own| own < scale).chain([scale]).filter_map(chain);
            return chains
                .find(|primes| self.build(primes).is_ok_and(|own| own == *parameters))
                .into_iter()
                .collect();
        }
        let bits: Vec<u32> = parameters.primes().iter().map(|prime| prime.ilog2() + 1).collect();
        let chain = |floor: usize| Primes {
            degree: self.degree,
            data: bits[..=top].to_vec(),
            special: bits[top + 1..].to_vec(),
            digit: parameters.hybrid().map_or(1, |(_, digit)| digit),
            floor,
            top,
            slots: self.degree / 2,
            refreshing: None,
        };
        let lowest = contract.entries.iter().fold(top, |lowest, entry| entry.0.min(lowest));
        let is_even = |floor: &usize| bits[floor + 1..=top].iter().all(|&own| own == bits[top]);
        (contract.reply_level..=lowest).filter(is_even).take(3).map(chain).collect()
    }

    pub(super) fn build(self, primes: &Primes) -> vulkhe::Result<Parameters> {
        if let Some(chain) = &primes.refreshing {
            return chain.bootstrapping.parameters();
        }
        let builder =
            Parameters::builder(self.degree).prime_bits(&[&primes.data[..], &primes.special].concat());
        builder.security(self.security).hybrid(primes.special.len(), primes.digit).build()
    }
}
