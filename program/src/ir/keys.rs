//! The keys that a program's rotations and products take.

use serde::{Deserialize, Serialize};

/// A key with only the rows that its steps use.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Key {
    /// Steps that are hoisted together take keys with equally many.
    pub(crate) special_primes: usize,
    /// In lanes. The key for relinearization has 0.
    pub(crate) step: usize,
    /// The highest that it serves.
    pub(crate) level: usize,
}

impl Key {
    /// With so many primes to a digit.
    pub(crate) fn rows(self, digit: usize) -> usize {
        2 * (self.level + 1).div_ceil(digit) * (self.level + 1 + self.special_primes)
    }
}

/// The fewest special primes with which sorted `keys` serve all these steps at a level.
pub(crate) fn special_primes_for(keys: &[Key], steps: &[usize], level: usize) -> Option<usize> {
    let serves = |tier: &&[Key]| {
        let has = |step: &usize| {
            tier.binary_search_by_key(step, |key| key.step).is_ok_and(|own| tier[own].level >= level)
        };
        steps.iter().all(has)
    };
    keys.chunk_by(|a, b| a.special_primes == b.special_primes).find(serves).map(|tier| tier[0].special_primes)
}
