//! Where a search's rows, query and keys lie.
//!
//! Two of a vector's values make one complex number, a *pair*. A *block* has a row in each slot, and a ciphertext or
//! plaintext for each diagonal, so that its product with the query's rotations leaves each row's score in its slot.

use serde::{Deserialize, Serialize};
use vulkhe::Parameters;
use vulkhe::backend::{CONJUGATION, series_depth};

use crate::base::allowance::charged;
use crate::runtime::key_parts::Part;

/// A payload travels in digits of this size.
pub(crate) const DIGIT_BITS: u32 = 9;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Threshold {
    pub(crate) value: f64,
    pub(crate) gap: f64,
    /// The Chebyshev series of a rough sign, for a score over the largest.
    #[serde(deserialize_with = "charged")]
    pub(crate) sign: Vec<f64>,
    pub(crate) most_matches: u64,
    /// The numbers of a row's payload, and what each is below.
    pub(crate) payloads: usize,
    pub(crate) payload_limit: u64,
}

impl Threshold {
    /// The levels after the rough sign: three to sharpen it, one to mask, and one for the products with payloads.
    pub(crate) const LAST_LEVELS: usize = 5;
    pub(crate) const MOST_PAYLOADS: usize = 1024;

    /// Of each number.
    pub(crate) fn digits(&self) -> usize {
        (self.payload_limit - 1).max(1).ilog2() as usize / DIGIT_BITS as usize + 1
    }

    /// A block's ciphertexts of payloads, with two digits to a slot.
    pub(crate) fn carriers(&self) -> usize {
        (self.payloads * self.digits()).div_ceil(2)
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Layout {
    pub(crate) dimension: usize,
    /// No vector is longer. Each is divided by it.
    pub(crate) length: f64,
    pub(crate) most_rows: u64,
    /// The query's rotations that are kept, a power of two.
    pub(crate) babies: usize,
    /// At the lowest level.
    pub(crate) scale: f64,
    /// Of the keys for the last two levels.
    pub(crate) low_special_primes: usize,
    pub(crate) threshold: Option<Threshold>,
}

impl Layout {
    pub(crate) fn pairs(&self) -> usize {
        self.dimension.div_ceil(2)
    }

    /// Unless the query repeats evenly along the slots, rows keep clear of where its rotations wrap around.
    pub(crate) fn block_rows(&self, slots: usize) -> usize {
        if slots.is_multiple_of(self.pairs()) { slots } else { slots + 1 - self.pairs() }
    }

    pub(crate) fn most_blocks(&self, slots: usize) -> u64 {
        self.most_rows.div_ceil(self.block_rows(slots) as u64)
    }

    pub(crate) fn carriers(&self) -> usize {
        self.threshold.as_ref().map_or(0, Threshold::carriers)
    }

    pub(crate) fn payloads(&self) -> usize {
        self.threshold.as_ref().map_or(0, |own| own.payloads)
    }

    pub(crate) fn levels(&self) -> usize {
        1 + self.threshold.as_ref().map_or(0, |own| series_depth(own.sign.len()) + Threshold::LAST_LEVELS)
    }

    /// The scale whose square is rescaled to the next level's.
    pub(crate) fn scale_at(&self, parameters: &Parameters, level: usize) -> f64 {
        parameters.primes()[1..=level].iter().fold(self.scale, |scale, &prime| (scale * prime as f64).sqrt())
    }

    /// Those for the whole chain come first, and then with a threshold, those for the last two levels.
    pub(crate) fn key_parts(&self, parameters: &Parameters) -> Vec<Part> {
        let powers = |end: usize| (0..end.next_power_of_two().ilog2()).map(|log| 1isize << log);
        let (level, special_primes) = (parameters.top_level(), parameters.hybrid().map_or(1, |own| own.0));
        let high = powers(self.pairs().min(2 * self.babies)).chain([0, CONJUGATION]);
        let low = powers(parameters.slots()).chain([0]).filter(|_| self.threshold.is_some());
        let low = low.map(|step| Part::Cut { step, level: 1, special_primes: self.low_special_primes });
        let high = high.map(|step| Part::Cut { step, level, special_primes });
        [Part::Public { level: 1 }].into_iter().chain(high).chain(low).collect()
    }

    pub(crate) fn fits(&self, parameters: &Parameters) -> bool {
        let (slots, is_size) = (parameters.slots(), |own: f64| own.is_normal() && own > 0.0);
        let is_threshold = |own: &Threshold| {
            (2..=4096).contains(&own.sign.len())
                && own.sign.last() != Some(&0.0)
                && own.payloads <= Threshold::MOST_PAYLOADS
                && own.payload_limit > 0
                && self.most_blocks(slots) <= slots as u64
        };
        (1..=slots).contains(&self.dimension)
            && (1..=u64::from(u32::MAX)).contains(&self.most_rows)
            && is_size(self.length)
            && is_size(self.scale)
            && self.babies.is_power_of_two()
            && self.babies <= self.pairs().next_power_of_two()
            && (1..=parameters.hybrid().map_or(1, |own| own.0)).contains(&self.low_special_primes)
            && self.threshold.as_ref().is_none_or(is_threshold)
            && self.levels() == parameters.top_level()
    }
}
