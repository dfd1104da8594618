//! Cuts keys to their levels, and to the special primes that those levels need.

use std::collections::BTreeMap;

use super::primes::{Primes, special_bits};
use super::tally::{Counts, Tally};
use crate::ir::keys::Key;

/// What a second key for a step is taken to cost, with the memory that it holds, in key switches of each request.
const SECOND_KEY: f64 = 8.0;

/// The steps of one kind of key, and their special primes at each level above the lowest.
pub(super) struct Tiers {
    /// Each with a bit for each such level at which it is taken.
    steps: BTreeMap<usize, u128>,
    pub(super) special_primes: Vec<usize>,
}

impl Tiers {
    /// From the top down, levels share their keys until fewer special primes would save more than further keys cost.
    fn new(
        tally: &Tally,
        primes: &Primes,
        mut steps: BTreeMap<usize, u128>,
        is_settled: bool,
        switches: fn(&Counts) -> f64,
    ) -> Self {
        steps.values_mut().for_each(|heights| *heights |= *heights << tally.spare_levels);
        let (used, all) = (steps.values().fold(0, |used, own| used | own), primes.special.len());
        let (mut special_primes, mut tier) = (vec![all; tally.levels.len()], None);
        for height in (0..tally.levels.len()).rev().filter(|height| used >> height & 1 == 1) {
            let data = &primes.data[..=primes.floor + height];
            let needed = special_bits(data, primes.digit, data[data.len() - 1], is_settled);
            let own = (1..all)
                .find(|count| primes.special[all - count..].iter().sum::<u32>() >= needed)
                .unwrap_or(all);
            let (below, from_here) =
                (tally.levels[..=height].iter().map(switches).sum::<f64>(), (2 << height) - 1);
            let is_enough = |&(above, top): &(usize, usize)| {
                let is_in_both =
                    |heights: &&u128| *heights & from_here != 0 && *heights & ((2 << top) - 1) > from_here;
                let saved = below * above.saturating_sub(own) as f64 / (data.len() + above) as f64;
                saved <= SECOND_KEY * steps.values().filter(is_in_both).count() as f64
            };
            special_primes[height] = tier.insert(tier.filter(is_enough).unwrap_or((own, height))).0;
        }
        Self { steps, special_primes }
    }

    pub(super) fn for_rotations(tally: &Tally, primes: &Primes) -> Self {
        let switches = |counts: &Counts| {
            (counts.lifts + counts.key_products + counts.divisions) / 3.0 + counts.diagonals / 8.0
        };
        Self::new(tally, primes, tally.rotations.clone(), tally.rotates_settled, switches)
    }

    pub(super) fn for_products(tally: &Tally, primes: &Primes) -> Self {
        let used = tally.levels.iter().enumerate().filter(|(_, counts)| counts.relinearizations > 0.0);
        let steps = BTreeMap::from([(0, used.fold(0, |heights, (height, _)| heights | 1 << height))]);
        Self::new(tally, primes, steps, false, |counts| counts.relinearizations)
    }

    pub(super) fn keys(&self, floor: usize) -> Vec<Key> {
        let mut keys = Vec::<Key>::new();
        for (&step, &(mut heights)) in &self.steps {
            while let Some(height) = heights.checked_ilog2() {
                let key = Key {
                    special_primes: self.special_primes[height as usize],
                    step,
                    level: floor + height as usize,
                };
                if keys
                    .last()
                    .is_none_or(|last| (last.step, last.special_primes) != (step, key.special_primes))
                {
                    keys.push(key);
                }
                heights ^= 1 << height;
            }
        }
        keys
    }
}
