//! The fast path: the same operations as `plain`, vectorised, fused and blocked for the caches.
//!
//! It is written once over the vector width (`lanes`) and over the kinds of arithmetic (`field`).

mod decomposition;
mod division;
mod entrywise;
mod field;
mod float;
mod hoisting;
mod integer;
mod kernels;
mod key_switch;
mod lanes;
mod lift;
mod linear_transform;
mod madd52;
mod passes;
mod scratch;
mod self_test;
mod sets;
mod shuffle;
mod sums;
#[cfg(test)]
mod tests;
mod transform;

pub(crate) use kernels::{RowKernels, Values};
use rayon::prelude::*;
pub(crate) use scratch::ScratchPool;
#[cfg(feature = "testing")]
pub use sets::ring_for_each_set;
pub(crate) use sets::{InstructionSet, chosen};

use crate::{Batch, Error, Modulus, Op, Ring, Shaped};

/// Below this many transformed entries, an item is not worth sharing among threads.
const ENTRIES_TO_SHARE: usize = 1 << 15;

/// A list that needs no allocation for a short chain. Room for the longest would fill a thread's stack: while it
/// waits for another, rayon runs further operations on top of its own.
type Rows<T> = smallvec::SmallVec<[T; 32]>;

/// The first row of each of `polys`, then the second of each, and so on.
fn by_row<T>(polys: &mut [impl Iterator<Item = T>]) -> impl Iterator<Item = T> {
    (0..polys.len()).cycle().map_while(|poly| polys[poly].next())
}

/// A ring that has kernels, and whether the work at hand is shared among threads.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    ring: &'a Ring,
    degree: usize,
    shares_rows: bool,
}

impl<'a> Context<'a> {
    pub(crate) fn new(ring: &'a Ring) -> Option<Self> {
        ring.simd().map(|_| Self { ring, degree: ring.degree(), shares_rows: false })
    }

    fn kernels(&self, prime: usize) -> &'a dyn RowKernels {
        self.ring.primes()[prime].kernels().expect("every prime of a ring has kernels, or none has")
    }

    fn modulus(&self, prime: usize) -> &'a Modulus {
        self.ring.primes()[prime].modulus()
    }

    /// Rows differ in cost with their primes, so each is a task of its own, if they are shared at all.
    fn tasks<I: IndexedParallelIterator>(
        &self,
        rows: I,
    ) -> impl IndexedParallelIterator<Item = I::Item> + use<I> {
        rows.with_min_len(if self.shares_rows { 1 } else { usize::MAX }).with_max_len(1)
    }

    /// Runs `items`, each of about `transforms` NTTs. Threads take whole items if there are enough,
    /// which needs no meeting between steps, and otherwise share each item's rows.
    fn for_each_item<I: IndexedParallelIterator>(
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

    /// Runs a checked operation into `output`, overwriting every word.
    pub(crate) fn run(&self, op: &Op<'_, Batch>, output: &mut Batch) -> Result<(), Error> {
        match *op {
            Op::DivideRound(input) => self.divide_round(input, output),
            Op::KeySwitch { input, key, rescale, addend } => {
                let primes = output.shape().primes + usize::from(rescale);
                self.key_switch(input, key, primes, addend, output)
            }
            Op::Raise { input, poly, .. } => self.raise(input, poly, output),
            Op::Transform { input, babies, groups, .. } => self.transform(input, babies, groups, output),
            _ => self.entrywise(op, output),
        }
    }
}
