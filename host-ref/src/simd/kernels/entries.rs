//! Arithmetic on each entry alone.

use super::prime::{Kernels, vectorized};
use crate::simd::field::Field;
use crate::simd::lanes::{Lanes, vectors, vectors_mut};
use crate::simd::sums::{SumKernel, Sums};

pub(crate) trait Entries {
    fn add(&self, row: &mut [u64], source: Option<&[u64]>, other: &[u64], subtract: bool);
    fn scale(&self, row: &mut [u64], source: Option<&[u64]>, factor: u64);
    fn multiply(&self, row: &mut [u64], left: &[u64], right: &[u64]);
    fn multiply_add(&self, row: &mut [u64], left: &[u64], right: &[u64]);
    fn set_signed(&self, row: &mut [u64], values: &[i64]);
}

impl<F: Field<W>, const W: usize> Kernels<F, W> {
    /// `row = left · right`, plus the row itself if it `ADDS`.
    fn product<const ADDS: bool>(&self, row: &mut [u64], left: &[u64], right: &[u64]) {
        let q = self.modulus.value();
        vectorized!(self, |field| {
            let lanes = field.lanes();
            for ((x, &a), &b) in vectors_mut(row).iter_mut().zip(vectors(left)).zip(vectors(right)) {
                let product = field.finish(field.accumulate(
                    field.empty_sum(),
                    field.residue_operand(a),
                    field.residue_operand(b),
                ));
                *x = if ADDS { lanes.fold(lanes.add(*x, product), q) } else { product };
            }
        });
    }
}

impl<F: Field<W>, const W: usize> Entries for Kernels<F, W> {
    fn add(&self, row: &mut [u64], source: Option<&[u64]>, other: &[u64], subtract: bool) {
        let (q, source) = (self.modulus.value(), source.map(vectors::<W>));
        vectorized!(self, |field| {
            let lanes = field.lanes();
            for (at, (sum, &y)) in vectors_mut(row).iter_mut().zip(vectors(other)).enumerate() {
                let x = source.map_or(*sum, |source| source[at]);
                *sum =
                    if subtract { lanes.raise(lanes.sub(x, y), q) } else { lanes.fold(lanes.add(x, y), q) };
            }
        });
    }

    fn scale(&self, row: &mut [u64], source: Option<&[u64]>, factor: u64) {
        let (factor, source) = (self.factor_words(factor), source.map(vectors::<W>));
        vectorized!(self, |field| {
            let factor = field.broadcast(factor);
            for (at, x) in vectors_mut(row).iter_mut().enumerate() {
                *x = field
                    .export_small(field.mul(field.import(source.map_or(*x, |source| source[at])), factor));
            }
        });
    }

    fn multiply(&self, row: &mut [u64], left: &[u64], right: &[u64]) {
        self.product::<false>(row, left, right);
    }

    fn multiply_add(&self, row: &mut [u64], left: &[u64], right: &[u64]) {
        self.product::<true>(row, left, right);
    }

    fn set_signed(&self, row: &mut [u64], values: &[i64]) {
        // A negative value is its low 63 bits, less 2^63.
        let (q, top_bit) = (self.modulus.value(), self.modulus.reduce(1 << 63));
        vectorized!(self, |field| {
            let lanes = field.lanes();
            for (x, &value) in vectors_mut(row).iter_mut().zip(vectors(bytemuck::cast_slice(values))) {
                let low =
                    field.export(field.import_word::<true>(lanes.and(value, lanes.splat(u64::MAX >> 1))));
                *x =
                    lanes.raise(lanes.sub(low, lanes.select(value, lanes.splat(top_bit), lanes.splat(0))), q);
            }
        });
    }
}

impl<F: Field<W>, const W: usize> SumKernel for Kernels<F, W> {
    fn sum(&self, sums: &mut Sums<'_>) {
        vectorized!(self, |field| sums.run(field, &self.permutations, self.modulus.value()));
    }
}
