//! Automorphisms, a block at a time, and the other permutations within a vector.
//!
//! An automorphism takes aligned runs of entries to aligned runs, because the low bits of an exponent, which
//! pick the run, do not depend on the high bits. So a block comes from one block, and a vector from one vector.

use std::array::from_fn;

use super::lanes::{Lanes, Vector};
use super::transform::{BLOCK, block_length};
use crate::galois::reverse_bits;

static REVERSED: [u16; BLOCK] = {
    let mut table = [0; BLOCK];
    let mut index = 0;
    while index < BLOCK {
        table[index] = (index as u16).reverse_bits() >> (16 - BLOCK.ilog2());
        index += 1;
    }
    table
};

/// How an automorphism fills one block.
#[derive(Clone, Copy, Default)]
pub(crate) struct Shuffle {
    /// Where the block that it reads starts.
    pub(super) source: usize,
    /// From there to the block that will be read next, if that is worth fetching.
    pub(super) to_next_source: isize,
    element: usize,
    /// What the exponent's low bits carry into the block's.
    carry: usize,
    /// The bits by which the block is shorter than [`BLOCK`].
    spare_bits: u32,
}

impl Shuffle {
    /// For the block that starts at `target`; compare `automorphism_source`.
    pub(super) fn new(degree: usize, element: usize, target: usize) -> Self {
        let length = block_length(degree);
        let (blocks, exponent) = (degree / length, element * reverse_bits(target, degree) + element / 2);
        let source = reverse_bits(exponent % blocks, degree);
        Self {
            source,
            to_next_source: 0,
            element,
            carry: exponent / blocks,
            spare_bits: (BLOCK / length).ilog2(),
        }
    }

    /// The same, fetching the source of `next` meanwhile.
    pub(super) fn before(self, next: Self) -> Self {
        Self { to_next_source: next.source as isize - self.source as isize, ..self }
    }

    /// The entry of the source block that moves to `entry`.
    #[inline(always)]
    fn place(self, entry: usize) -> usize {
        let exponent = (self.carry << self.spare_bits) + self.element * usize::from(REVERSED[entry % BLOCK]);
        REVERSED[exponent % BLOCK].into()
    }
}

/// Arguments for [`Lanes::permute`].
pub(super) struct Permutations<const W: usize> {
    /// By an automorphism's element modulo `W`, and by the lane that moves to the first.
    automorphisms: [[Vector<W>; W]; W],
    /// By a run's length, and by the part of the vector whose words are each repeated that often.
    repetitions: [[Vector<W>; W]; W],
}

impl<const W: usize> Permutations<W> {
    pub(super) fn new<L: Lanes<W>>() -> Self {
        let reverse = |lane| reverse_bits(lane, W);
        let table = |source: &dyn Fn(usize, usize, usize) -> usize| {
            from_fn(|outer| from_fn(|inner| from_fn(|lane| L::lane_index(source(outer, inner, lane) % W))))
        };
        Self {
            automorphisms: table(&|element, first, lane| reverse(reverse(first) + element * reverse(lane))),
            repetitions: table(&|run, part, lane| (part * W + lane) / run.max(1)),
        }
    }

    /// The vector of the source block that fills vector `at`, and its permutation.
    #[inline(always)]
    pub(super) fn source(&self, shuffle: Shuffle, at: usize) -> (usize, &Vector<W>) {
        let place = shuffle.place(at * W);
        (place / W, &self.automorphisms[shuffle.element % W][place % W])
    }

    /// Vector `at` of `words` with each repeated `2^log_run` times.
    #[inline(always)]
    pub(super) fn repeated(&self, lanes: impl Lanes<W>, words: &[u64], log_run: u32, at: usize) -> Vector<W> {
        let run = 1 << log_run;
        if run >= W {
            return lanes.splat(words[(at * W) >> log_run]);
        }
        lanes.permute(words.as_chunks().0[at >> log_run], self.repetitions[run][at & (run - 1)])
    }
}
