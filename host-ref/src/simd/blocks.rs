//! Sums of products, and automorphisms, on one block of a row at a time.

use super::field::SUM_WORDS;
use super::kernels::{Multiplier, RowKernels};
use super::transform::BLOCK;
use crate::galois::reverse_bits;

/// Scratch for one [`Sum`].
pub(super) const SUM_SCRATCH: usize = SUM_WORDS * BLOCK;

/// Entries in a block of a ring.
pub(super) fn block_length(degree: usize) -> usize {
    degree.min(BLOCK)
}

/// A lazy sum of products of blocks, reduced once.
pub(super) struct Sum<'a> {
    kernels: &'a dyn RowKernels,
    words: &'a mut [u64],
    terms: usize,
}

impl<'a> Sum<'a> {
    pub(super) fn new(kernels: &'a dyn RowKernels, scratch: &'a mut [u64]) -> Self {
        Self { kernels, words: scratch, terms: 0 }
    }

    pub(super) fn add(&mut self, left: Multiplier<'_>, right: &[u64]) {
        self.add_fetching(left, right, &[]);
    }

    /// The same, while fetching a block that is needed next.
    pub(super) fn add_fetching(&mut self, left: Multiplier<'_>, right: &[u64], ahead: &[u64]) {
        self.kernels.accumulate(self.words, self.terms, left, right, ahead);
        self.terms += 1;
    }

    pub(super) fn add_product(&mut self, left: &[u64], right: &[u64]) {
        self.add(Multiplier::Residues(left), right);
    }

    /// Writes the residues and starts again.
    pub(super) fn finish(&mut self, residues: &mut [u64]) {
        match std::mem::take(&mut self.terms) {
            0 => residues.fill(0),
            _ => self.kernels.reduce_sums(self.words, residues),
        }
    }
}

static REVERSED: [u16; BLOCK] = {
    let mut table = [0; BLOCK];
    let mut index = 0;
    while index < BLOCK {
        table[index] = (index as u16).reverse_bits() >> (16 - BLOCK.ilog2());
        index += 1;
    }
    table
};

/// How an automorphism fills one block. It takes whole blocks to whole blocks, because the low bits
/// of an exponent, which pick the block, do not depend on the high bits.
pub(super) struct Shuffle {
    /// Where the block that it reads starts.
    pub(super) source: usize,
    /// For each even entry. Its neighbour comes from the neighbour of that place.
    places: [u16; BLOCK / 2],
}

impl Shuffle {
    /// For the block that starts at `target`; compare `automorphism_source`.
    pub(super) fn new(degree: usize, element: usize, target: usize) -> Self {
        let length = block_length(degree);
        let (blocks, spare_bits) = (degree / length, (BLOCK / length).ilog2());
        let exponent = element * reverse_bits(target, degree) + element / 2;
        let (carry, mut places) = (exponent / blocks, [0; BLOCK / 2]);
        for (place, &[reversed, _]) in places[..length / 2].iter_mut().zip(REVERSED.as_chunks().0) {
            *place =
                REVERSED[((carry + element * usize::from(reversed >> spare_bits)) << spare_bits) % BLOCK];
        }
        Self { source: reverse_bits(exponent % blocks, degree), places }
    }

    /// The block that reads the one at `source`.
    pub(super) fn target_of(degree: usize, element: usize, source: usize) -> usize {
        // Odd numbers modulo 2N form a group of order N, so the inverse is the power N − 1.
        let inverse = element.wrapping_pow(degree as u32 - 1) % (2 * degree);
        crate::automorphism_source(degree, inverse, source) & !(block_length(degree) - 1)
    }

    pub(super) fn apply(&self, source: &[u64], target: &mut [u64]) {
        let mask = source.len() - 1;
        for (pair, &place) in target.as_chunks_mut().0.iter_mut().zip(&self.places) {
            *pair = [source[usize::from(place) & mask], source[usize::from(place ^ 1) & mask]];
        }
    }
}

/// A whole row's automorphism.
pub(super) fn permute(element: usize, source: &[u64], target: &mut [u64]) {
    let length = block_length(source.len());
    for (number, block) in target.chunks_exact_mut(length).enumerate() {
        let shuffle = Shuffle::new(source.len(), element, number * length);
        shuffle.apply(&source[shuffle.source..][..length], block);
    }
}
