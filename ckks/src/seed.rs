//! Public seeds, and SEAL's way of expanding one into a uniform polynomial.

use blake2b_simd::Params;
use blake2b_simd::many::{HashManyJob, hash_many};
use rayon::prelude::*;
use sha3::digest::ExtendableOutput;
use sha3::digest::Update;
use vulkhe_host_ref::Ring;

/// A stream is a series of independent buffers, which lets threads share it.
const BUFFER_BYTES: usize = 4096;
const BUFFER_WORDS: usize = BUFFER_BYTES / 8;

/// The values are SEAL's.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Generator {
    Blake2xb = 1,
    Shake256 = 2,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Seed {
    pub(crate) generator: Generator,
    pub(crate) bytes: [u8; 64],
}

impl Seed {
    /// Fills `output` with the start of buffer `number`.
    fn buffer(&self, number: usize, output: &mut [u8]) {
        let counter = (number as u64).to_le_bytes();
        if self.generator == Generator::Shake256 {
            return sha3::Shake256::default().chain(self.bytes).chain(counter).finalize_xof_into(output);
        }
        // BLAKE2X keeps its output length in the high half of the node offset.
        let offset = |node: usize| (BUFFER_BYTES as u64) << 32 | node as u64;
        let root = Params::new().key(&self.bytes).node_offset(offset(0)).hash(&counter);
        let mut leaf = Params::new();
        leaf.fanout(0).max_depth(0).max_leaf_length(64).inner_hash_length(64);
        let mut jobs: [_; BUFFER_BYTES / 64] =
            std::array::from_fn(|node| HashManyJob::new(leaf.node_offset(offset(node)), root.as_bytes()));
        hash_many(&mut jobs);
        for (bytes, job) in output.chunks_mut(64).zip(&jobs) {
            bytes.copy_from_slice(&job.to_hash().as_bytes()[..bytes.len()]);
        }
    }

    /// Fills the rows of `poly`, for the primes at `positions`, with uniform residues, which SEAL takes as
    /// already transformed.
    pub(crate) fn expand(&self, ring: &Ring, positions: &[usize], poly: &mut [u64]) {
        let buffers = poly
            .par_chunks_mut(BUFFER_WORDS)
            .enumerate()
            .with_min_len(crate::rows::runs_in_task(4 * BUFFER_WORDS));
        buffers.for_each(|(number, words)| self.buffer(number, bytemuck::cast_slice_mut(words)));

        // Words that would bias the residues are replaced from the stream's continuation.
        let mut spares = (poly.len() / BUFFER_WORDS..)
            .flat_map(|number| {
                let mut words = [0u64; BUFFER_WORDS];
                self.buffer(number, bytemuck::cast_slice_mut(&mut words));
                words
            })
            .skip(poly.len() % BUFFER_WORDS);
        for (row, prime) in poly
            .chunks_exact_mut(ring.degree())
            .zip(positions.iter().map(|&position| &ring.primes()[position]))
        {
            let limit = u64::MAX - u64::MAX % prime.modulus().value() - 1;
            for word in row {
                while *word >= limit {
                    *word = spares.next().unwrap_or(0);
                }
                *word = prime.modulus().reduce(*word);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_generators_give_seals_streams() {
        for (generator, starts) in [
            (Generator::Blake2xb, [0x17b9767f6395a77a, 0x55e60aa1ba585070]),
            (Generator::Shake256, [0x50a1cb963bec11dc, 0x4b5dc99354254175]),
        ] {
            for (number, start) in starts.into_iter().enumerate() {
                let mut bytes = [0; 8];
                Seed { generator, bytes: std::array::from_fn(|i| i as u8) }.buffer(number, &mut bytes);
                assert_eq!(u64::from_be_bytes(bytes), start);
            }
        }
    }
}
