//! Whole transforms and automorphisms.

use super::entries::Entries;
use super::prime::{Kernels, vectorized};
use crate::simd::field::Field;
use crate::simd::lanes::{Lanes, vectors, vectors_mut};
use crate::simd::shuffle::Shuffle;
use crate::simd::transform::block_length;

/// What an inverse transform is of.
#[derive(Clone, Copy)]
pub(crate) enum Values<'a> {
    InPlace,
    Row(&'a [u64]),
    Product(&'a [u64], &'a [u64]),
    Automorphism(&'a [u64], usize),
}

pub(crate) trait Transforms {
    fn forward(&self, row: &mut [u64], source: Option<&[u64]>);
    /// With `centre`, adds `(q − 1)/2` to every coefficient.
    fn inverse(&self, row: &mut [u64], values: Values<'_>, centre: bool);
    /// The automorphism of `element`.
    fn permute(&self, row: &mut [u64], source: &[u64], element: usize);
}

impl<F: Field<W>, const W: usize> Kernels<F, W> {
    fn shuffle(&self, block: &mut [u64], source: &[u64], shuffle: Shuffle) {
        let from = vectors::<W>(&source[shuffle.source..][..block.len()]);
        vectorized!(
            self,
            |field| for (at, (x, ahead)) in vectors_mut(block).iter_mut().zip(from).enumerate() {
                let (place, &indices) = self.permutations.source(shuffle, at);
                field.lanes().prefetch(ahead.as_ptr().wrapping_offset(shuffle.to_next_source));
                *x = field.lanes().permute(from[place], indices);
            }
        );
    }

    /// Writes the block at `offset` of `values`, and gives the blocks that the next one is made of.
    #[inline(never)]
    fn fill<'a>(&self, block: &mut [u64], offset: usize, values: Values<'a>) -> [&'a [u64]; 2] {
        let length = block.len();
        let (now, at) = (offset..offset + length, |row: &'a [u64], start: usize| {
            row.get(start..start + length).unwrap_or_default()
        });
        match values {
            Values::InPlace => [&[], &[]],
            Values::Row(row) => {
                block.copy_from_slice(&row[now.clone()]);
                [at(row, now.end), &[]]
            }
            Values::Product(left, right) => {
                self.multiply(block, &left[now.clone()], &right[now.clone()]);
                [at(left, now.end), at(right, now.end)]
            }
            Values::Automorphism(row, element) => {
                self.shuffle(block, row, Shuffle::new(row.len(), element, offset));
                [at(row, Shuffle::new(row.len(), element, now.end % row.len()).source), &[]]
            }
        }
    }
}

impl<F: Field<W>, const W: usize> Transforms for Kernels<F, W> {
    fn forward(&self, row: &mut [u64], source: Option<&[u64]>) {
        let (transform, row, source) = (&self.transform, vectors_mut(row), source.map(vectors::<W>));
        vectorized!(self, |field| {
            transform.begin(
                row,
                0..usize::MAX,
                #[inline(always)]
                |at, own| field.import(source.map_or(own, |source| source[at])),
            );
            transform.open(row);
            let length = transform.block_length();
            for offset in (0..row.len()).step_by(length) {
                transform.finish(
                    &mut row[offset..],
                    offset,
                    &mut transform.tile_twiddles(offset + length).iter(),
                    #[inline(always)]
                    |_, lazy| field.export(lazy),
                );
            }
        });
    }

    fn inverse(&self, row: &mut [u64], values: Values<'_>, centre: bool) {
        let (q, scaling) = (self.modulus.value(), self.factor_words(self.degree_inverse));
        vectorized!(self, |field| {
            let (lanes, scaling) = (field.lanes(), field.broadcast(scaling));
            let raise = lanes.splat(if centre { q / 2 } else { 0 });
            self.transform.inverse(
                vectors_mut(row),
                |offset, block| self.fill(block.as_flattened_mut(), offset * W, values),
                #[inline(always)]
                |_, loose| lanes.fold(lanes.add(field.export_small(field.mul(loose, scaling)), raise), q),
            );
        });
    }

    fn permute(&self, row: &mut [u64], source: &[u64], element: usize) {
        let length = block_length(row.len());
        for (number, block) in row.chunks_exact_mut(length).enumerate() {
            let shuffle = Shuffle::new(source.len(), element, number * length);
            self.shuffle(
                block,
                source,
                shuffle.before(Shuffle::new(source.len(), element, (number + 1) * length % source.len())),
            );
        }
    }
}
