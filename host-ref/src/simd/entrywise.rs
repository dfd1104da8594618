//! Operations in which each row of the result depends only on that prime's rows.

use rayon::prelude::*;

use super::context::Context;
use super::kernels::Values;
use super::sums::{Multiplier, Sums};
use crate::rows::{Place, for_each_row};
use crate::{Batch, Error, Op, Shaped, plain};

/// One row of a result, as a sum that is being built.
struct Terms<'a> {
    sum: Sums<'a>,
    at: Place,
}

impl<'a> Terms<'a> {
    fn add_product(&mut self, left: (&'a Batch, usize), right: (&'a Batch, usize)) {
        let row = |(batch, item): (&'a Batch, usize), poly| batch.row_if_present(item, poly, self.at.prime);
        for poly in 0..=self.at.poly {
            if let (Some(a), Some(b)) = (row(left, poly), row(right, self.at.poly - poly)) {
                self.sum.add(Multiplier::Residues(a), [b, &[]]);
            }
        }
    }

    fn add_scaled(&mut self, term: Option<&'a Batch>, factor: u64) {
        if let Some(row) =
            term.and_then(|term| term.row_if_present(self.at.item, self.at.poly, self.at.prime))
        {
            self.sum.add(Multiplier::Scalar(factor), [row, &[]]);
        }
    }
}

impl<'a> Context<'a> {
    /// Fills each row of `output` with the sum that `build` makes, and for a first polynomial `constant`.
    fn sums(
        &self,
        output: &'a mut Batch,
        constant: Option<&[u64]>,
        build: impl Fn(&mut Terms<'a>) + Sync,
    ) -> Result<(), Error> {
        let shape = output.shape();
        let items =
            output.words_mut().par_chunks_exact_mut(shape.polys * shape.primes * self.degree).enumerate();
        self.for_each_item(items, (shape.polys * shape.primes).div_ceil(2), |context, (item, words)| {
            context.tasks(words.par_chunks_exact_mut(self.degree).enumerate()).for_each(|(number, row)| {
                let at = Place { item, poly: number / shape.primes, prime: number % shape.primes };
                let constant = constant.filter(|_| at.poly == 0).map(|constant| row.fill(constant[at.prime]));
                let mut terms = Terms { sum: Sums::new(self.kernels(at.prime), [row, &mut []]), at };
                terms.sum.continues = constant.is_some();
                build(&mut terms);
                terms.sum.finish();
            });
            Ok(())
        })
    }

    fn add(&self, output: &mut Batch, left: Option<&Batch>, right: &Batch, subtract: bool) {
        for_each_row(output, |at, row| {
            let [left, right] =
                [left, Some(right)].map(|batch| batch?.row_if_present(at.item, at.poly, at.prime));
            match (left, right) {
                (Some(_), Some(right)) => self.kernels(at.prime).add(row, left, right, subtract),
                (Some(left), None) => row.copy_from_slice(left),
                (None, right) => {
                    row.fill(0);
                    right
                        .into_iter()
                        .for_each(|right| self.kernels(at.prime).add(row, None, right, subtract));
                }
            }
        });
    }

    pub(super) fn entrywise(&self, op: &Op<'a, Batch>, output: &'a mut Batch) -> Result<(), Error> {
        match *op {
            Op::Forward(input) => for_each_row(output, |at, row| {
                self.kernels(at.prime).forward(row, Some(input.row(at.item, at.poly, at.prime)))
            }),
            Op::Inverse(input) => for_each_row(output, |at, row| {
                self.kernels(at.prime).inverse(row, Values::Row(input.row(at.item, at.poly, at.prime)), false)
            }),
            Op::Add(left, right) => self.add(output, Some(left), right, false),
            Op::Sub(left, right) => self.add(output, Some(left), right, true),
            Op::Negate(input) => self.add(output, None, input, true),
            Op::Automorphism { input, element } => for_each_row(output, |at, row| {
                self.kernels(at.prime).permute(row, input.row(at.item, at.poly, at.prime), element)
            }),
            Op::Multiply { left, right, addend } => self.sums(output, None, |terms| {
                terms.add_product((left, terms.at.item), (right, terms.at.item));
                terms.add_scaled(addend, 1);
            })?,
            Op::Dot(ref pairs) => self.sums(output, None, |terms| {
                pairs.iter().for_each(|&(left, right)| {
                    terms.add_product((left, terms.at.item), (right, terms.at.item))
                })
            })?,
            Op::Linear { terms: ref scaled, constant } => self.sums(output, constant, |terms| {
                scaled
                    .iter()
                    .for_each(|&(term, factor)| terms.add_scaled(Some(term), factor[terms.at.prime]));
            })?,
            Op::MatMul { left, right, addend, inner } => self.sums(output, None, |terms| {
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
