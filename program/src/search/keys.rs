//! Cuts rotation keys to their levels, and to the special primes that those levels need.

use super::primes::{Primes, largest_digit};
use super::tally::Tally;
use crate::ir::keys::RotationKey;

/// The bits by which special primes outweigh a digit, for its noise to be lost in their rounding.
const MARGIN: u32 = 6;
/// Lower levels get keys of their own once those of the levels above would have this many times the rows.
const WASTE: f64 = 1.25;

/// For each level above the lowest, the special primes of its rotations.
pub(super) fn special_primes(tally: &Tally, primes: &Primes) -> Vec<usize> {
    let (used, all) = (tally.rotations.values().fold(0, |used, own| used | own), primes.special.len());
    let (mut counts, mut above) = (vec![all; tally.levels.len()], None);
    for height in (0..counts.len()).rev().filter(|height| used >> height & 1 == 1) {
        let rows = primes.floor + height + 1;
        let needed = largest_digit(&primes.data[..rows], primes.digit)
            + if tally.rotates_settled { MARGIN } else { 0 };
        let own =
            (1..all).find(|count| primes.special[all - count..].iter().sum::<u32>() >= needed).unwrap_or(all);
        let shared = above.filter(|above| (rows + above) as f64 <= WASTE * (rows + own) as f64);
        counts[height] = *above.insert(shared.unwrap_or(own));
    }
    counts
}

/// Sorted, for these counts of special primes.
pub(super) fn rotation_keys(tally: &Tally, floor: usize, special_primes: &[usize]) -> Vec<RotationKey> {
    let mut keys = Vec::<RotationKey>::new();
    for (&step, &(mut heights)) in &tally.rotations {
        while let Some(height) = heights.checked_ilog2() {
            let key = RotationKey {
                special_primes: special_primes[height as usize],
                step,
                level: floor + height as usize,
            };
            if keys.last().is_none_or(|last| (last.step, last.special_primes) != (step, key.special_primes)) {
                keys.push(key);
            }
            heights ^= 1 << height;
        }
    }
    keys.sort_unstable();
    keys
}
