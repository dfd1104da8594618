//! Operations in which each row of the result depends only on that prime's rows.

use rayon::prelude::*;

use super::Context;
use super::blocks::{SUM_SCRATCH, Sum, block_length, permute};
use super::kernels::Multiplier;
use crate::rows::{Place, for_each_row};
use crate::{Batch, Error, Op, Shaped, plain};

/// One block of one row of a result, as a sum that is being built.
struct Terms<'a, 's> {
    sum: &'s mut Sum<'a>,
    at: Place,
    entries: std::ops::Range<usize>,
}

impl Terms<'_, '_> {
    fn block<'b>(&self, batch: &'b Batch, item: usize, poly: usize) -> Option<&'b [u64]> {
        Some(&batch.row_if_present(item, poly, self.at.prime)?[self.entries.clone()])
    }

    fn add_product(&mut self, left: (&Batch, usize), right: (&Batch, usize)) {
        for poly in 0..=self.at.poly {
            if let (Some(a), Some(b)) =
                (self.block(left.0, left.1, poly), self.block(right.0, right.1, self.at.poly - poly))
            {
                self.sum.add_product(a, b);
            }
        }
    }

    fn add_scaled(&mut self, term: Option<&Batch>, factor: u64) {
        if let Some(block) = term.and_then(|term| self.block(term, self.at.item, self.at.poly)) {
            self.sum.add(Multiplier::Scalar(factor), block);
        }
    }
}

impl Context<'_> {
    /// Fills each block of `output` with the sum that `build` makes.
    fn sums(&self, output: &mut Batch, build: impl Fn(&mut Terms<'_, '_>) + Sync) -> Result<(), Error> {
        let (shape, length) = (output.shape(), block_length(self.degree));
        let items =
            output.words_mut().par_chunks_exact_mut(shape.polys * shape.primes * self.degree).enumerate();
        self.for_each_item(items, (shape.polys * shape.primes).div_ceil(2), |context, (item, words)| {
            context.tasks(words.par_chunks_exact_mut(self.degree).enumerate()).try_for_each(
                |(number, row)| {
                    let (at, mut scratch) = (
                        Place { item, poly: number / shape.primes, prime: number % shape.primes },
                        self.ring.scratch.take(SUM_SCRATCH)?,
                    );
                    let mut sum = Sum::new(self.kernels(at.prime), &mut scratch);
                    for (start, block) in (0..).step_by(length).zip(row.chunks_exact_mut(length)) {
                        build(&mut Terms { sum: &mut sum, at, entries: start..start + length });
                        sum.finish(block);
                    }
                    Ok(())
                },
            )
        })
    }

    fn add(&self, output: &mut Batch, left: Option<&Batch>, right: &Batch, subtract: bool) {
        for_each_row(output, |at, row| {
            match left.and_then(|left| left.row_if_present(at.item, at.poly, at.prime)) {
                Some(left) => row.copy_from_slice(left),
                None => row.fill(0),
            }
            if let Some(right) = right.row_if_present(at.item, at.poly, at.prime) {
                self.kernels(at.prime).add(row, right, subtract);
            }
        });
    }

    pub(super) fn entrywise(&self, op: &Op<'_, Batch>, output: &mut Batch) -> Result<(), Error> {
        match *op {
            Op::Forward(input) => for_each_row(output, |at, row| {
                self.kernels(at.prime).forward(row, Some(input.row(at.item, at.poly, at.prime)))
            }),
            Op::Inverse(input) => for_each_row(output, |at, row| {
                self.kernels(at.prime).inverse(row, Some(input.row(at.item, at.poly, at.prime)), false)
            }),
            Op::Add(left, right) => self.add(output, Some(left), right, false),
            Op::Sub(left, right) => self.add(output, Some(left), right, true),
            Op::Negate(input) => self.add(output, None, input, true),
            Op::Automorphism { input, element } => {
                for_each_row(output, |at, row| permute(element, input.row(at.item, at.poly, at.prime), row))
            }
            Op::Multiply { left, right, addend } => self.sums(output, |terms| {
                terms.add_product((left, terms.at.item), (right, terms.at.item));
                terms.add_scaled(addend, 1);
            })?,
            Op::Dot(ref pairs) => self.sums(output, |terms| {
                pairs.iter().for_each(|&(left, right)| {
                    terms.add_product((left, terms.at.item), (right, terms.at.item))
                })
            })?,
            Op::Linear { terms: ref scaled, constant } => self.sums(output, |terms| {
                scaled
                    .iter()
                    .for_each(|&(term, factor)| terms.add_scaled(Some(term), factor[terms.at.prime]));
                if let (0, Some(constant)) = (terms.at.poly, constant) {
                    terms.sum.add(Multiplier::Scalar(constant[terms.at.prime]), &ONES[..terms.entries.len()]);
                }
            })?,
            Op::MatMul { left, right, addend, inner } => self.sums(output, |terms| {
                let columns = right.shape().items / inner;
                let (i, j) = (terms.at.item / columns, terms.at.item % columns);
                (0..inner).for_each(|k| terms.add_product((left, i * inner + k), (right, k * columns + j)));
                terms.add_scaled(addend, 1);
            })?,
            // The rest only copy whole rows.
            _ => plain::run(self.ring, op, output)?,
        }
        Ok(())
    }
}

static ONES: [u64; super::transform::BLOCK] = [1; super::transform::BLOCK];
