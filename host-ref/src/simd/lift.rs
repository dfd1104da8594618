//! The lift of mixed-radix digits to other primes.
//!
//! The digits of a large ring outgrow the second-level cache, and reading them takes longer than evaluating them. So
//! several primes take each few columns in turn.

use arrayvec::ArrayVec;

use super::context::Context;
use super::digits::{Digits, Lift, Part};
use super::kernels::RowKernels;
use super::transform::BLOCK;

/// The most primes to lift to at once.
const MOST_TARGETS: usize = 12;
/// As many as pay for shorter digits, or for arithmetic that is slower than main memory.
const FEW_TARGETS: usize = 4;
/// Digits of this many words, 3 MiB, come from main memory when threads share the last-level cache.
const LONG_DIGITS: usize = 6 << 16;

impl Digits<'_> {
    /// Leaves an opened row for each of at most [`MOST_TARGETS`] primes.
    pub(super) fn lift<'a>(self, targets: impl Iterator<Item = (&'a dyn RowKernels, &'a mut [u64])>) {
        let mut rows: ArrayVec<_, MOST_TARGETS> = targets.collect();
        let mut lifts: [Lift; MOST_TARGETS] = Default::default();
        rows.iter().zip(&mut lifts).for_each(|((kernels, _), lift)| kernels.plan_lift(self, lift));
        // One digit is read straight into the first pass.
        let parts =
            if self.radices.len() > 1 { (self.words.len() / self.radices.len()).div_ceil(BLOCK) } else { 1 };
        let targets = rows.len();
        for number in 0..parts {
            for (target, ((kernels, row), lift)) in rows.iter_mut().zip(&lifts).enumerate() {
                kernels.lift(row, self.words, lift, Part { number, parts, target, targets });
            }
        }
        rows.into_iter().for_each(|(kernels, row)| kernels.open_lifted(row));
    }
}

impl Context<'_> {
    /// How many of `rows` primes to lift to at once, from digits with so many radices. Their rows push each other
    /// out of the cache, which pays only for long digits, and they make fewer tasks.
    pub(super) fn targets_together(&self, rows: usize, radices: usize) -> usize {
        let threads = if self.shares_rows { rayon::current_num_threads() } else { 1 };
        let most = match radices {
            ..4 => return 1,
            // The first prime is often larger than the rest, so the second speaks for them.
            _ if radices * self.degree >= LONG_DIGITS && self.kernels(1).outruns_memory() => MOST_TARGETS,
            _ => FEW_TARGETS,
        };
        rows.div_ceil(rows.div_ceil(most).next_multiple_of(threads))
    }
}
