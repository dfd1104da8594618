//! A ring's kernels, and how an operation's items and rows are shared among threads.

use rayon::prelude::*;

use super::kernels::RowKernels;
use crate::{Error, Modulus, Ring};

/// Below this many transformed entries, an item is not worth sharing among threads.
const ENTRIES_TO_SHARE: usize = 1 << 15;

/// A ring that has kernels, and whether the work at hand is shared among threads.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub(super) ring: &'a Ring,
    pub(super) degree: usize,
    pub(super) shares_rows: bool,
}

impl<'a> Context<'a> {
    pub(crate) fn new(ring: &'a Ring) -> Option<Self> {
        ring.simd().map(|_| Self { ring, degree: ring.degree(), shares_rows: false })
    }

    pub(super) fn kernels(&self, prime: usize) -> &'a dyn RowKernels {
        self.ring.primes()[prime].kernels().expect("every prime of a ring has kernels, or none has")
    }

    pub(super) fn modulus(&self, prime: usize) -> &'a Modulus {
        self.ring.primes()[prime].modulus()
    }

    /// Rows differ in cost with their primes, so each is a task of its own, if they are shared at all.
    pub(super) fn tasks<I: IndexedParallelIterator>(
        &self,
        rows: I,
    ) -> impl IndexedParallelIterator<Item = I::Item> + use<I> {
        rows.with_min_len(if self.shares_rows { 1 } else { usize::MAX }).with_max_len(1)
    }

    /// Runs `items`, each of about `transforms` NTTs. Threads take whole items if there are enough,
    /// which needs no meeting between steps, and otherwise share each item's rows.
    pub(super) fn for_each_item<I: IndexedParallelIterator>(
        &self,
        items: I,
        transforms: usize,
        run: impl Fn(Self, I::Item) -> Result<(), Error> + Sync,
    ) -> Result<(), Error> {
        let (threads, entries) = (rayon::current_num_threads(), transforms * self.degree);
        if threads > 1 && entries >= ENTRIES_TO_SHARE && items.len() < 4 * threads {
            // Moving to a worker once is cheaper than waking one for every step.
            rayon::scope(|_| {
                items
                    .with_min_len(usize::MAX)
                    .try_for_each(|item| run(Self { shares_rows: true, ..*self }, item))
            })
        } else {
            let least = if threads > 1 { ENTRIES_TO_SHARE.div_ceil(entries) } else { usize::MAX };
            items.with_min_len(least).try_for_each(|item| run(*self, item))
        }
    }
}
