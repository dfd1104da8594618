//! The double-hoisted transform, and the lift from the first prime.
//!
//! Baby steps exist for one block at a time, and only the groups' sums are kept over all the primes.

use rayon::prelude::*;

use super::context::Context;
use super::decomposition::{Polys, Source, Switch};
use super::division::Dividend;
use super::hoisting::HoistedRow;
use super::kernels::Values;
use super::row_lists::by_row;
use super::sums::{Multiplier, Sums};
use super::transform::block_length;
use crate::{Batch, Error, Group, Rotation, Shaped};

/// The rows of polynomials with `rows` rows each, in the order of [`by_row`].
fn rows_of(words: &mut [u64], rows: usize, degree: usize) -> Vec<&mut [u64]> {
    by_row(
        &mut words
            .chunks_exact_mut(rows * degree)
            .map(|poly| poly.chunks_exact_mut(degree))
            .collect::<Vec<_>>(),
    )
    .collect()
}

impl Context<'_> {
    /// One prime's rows of each group's own terms.
    fn group_rows(
        &self,
        (hoisted, prime): (&HoistedRow<'_>, usize),
        babies: &[Option<Rotation<'_>>],
        groups: &[Group<'_>],
        outputs: &mut [&mut [u64]],
    ) -> Result<(), Error> {
        let length = block_length(self.degree);
        let mut steps = self.ring.scratch.take(2 * babies.len() * length)?;
        for offset in (0..self.degree).step_by(length) {
            for (baby, step) in steps.chunks_exact_mut(2 * length).enumerate() {
                hoisted.sum_block(babies, baby, offset, step.split_at_mut(length).into());
            }
            for (group, outputs) in groups.iter().zip(outputs.as_chunks_mut().0) {
                let mut sums = Sums::new(
                    self.kernels(prime),
                    outputs.each_mut().map(|row| &mut row[offset..][..length]),
                );
                for (term, &baby) in group.babies.iter().enumerate() {
                    let words = &group.diagonals.row(term, prime)[offset / group.diagonals.run()..];
                    let diagonal = match group.diagonals.run() {
                        1 => Multiplier::Residues(words),
                        run => Multiplier::Runs(words, run.ilog2()),
                    };
                    sums.add(diagonal, steps[2 * baby * length..][..2 * length].split_at(length).into());
                }
                sums.finish();
            }
        }
        Ok(())
    }

    pub(super) fn transform(
        &self,
        input: &Batch,
        babies: &[Option<Rotation<'_>>],
        groups: &[Group<'_>],
        output: &mut Batch,
    ) -> Result<(), Error> {
        let (layout, primes, degree) = (groups[0].diagonals.layout(), input.shape().primes, self.degree);
        let basis = &self.basis((0..primes).chain(layout.special()));
        let (rows, kept_words) = (basis.values().len(), output.shape().primes * degree);
        let pair_words = 2 * rows * degree;
        let items = output.words_mut().par_chunks_exact_mut(2 * kept_words).enumerate();
        self.for_each_item(
            items,
            groups.len() * Self::transforms_in_switch(layout, primes),
            |context, (item, result)| {
                let (pair, mut sums) =
                    (Polys::of(input, item), self.ring.scratch.take(groups.len() * pair_words)?);
                let switch = Switch { context, layout, primes, basis };
                let decomposed = [switch.decompose(Source::Hoisted(pair))?];
                switch.for_each_lifted_row(
                    &decomposed,
                    &mut rows_of(&mut sums, rows, degree),
                    |row, lifted, outputs| {
                        let hoisted = HoistedRow::new(&switch, pair, row, lifted)?;
                        self.group_rows((&hoisted, basis.position(row)), babies, groups, outputs)
                    },
                )?;
                drop(decomposed);

                for (number, group) in groups.iter().enumerate() {
                    let (sum, later) = sums[number * pair_words..].split_at_mut(pair_words);
                    let Some(((element, key), parent)) = group.giant else {
                        let halves =
                            sum.chunks_exact_mut(rows * degree).zip(result.chunks_exact_mut(kept_words));
                        let dividends = halves.map(|(sum, quotient)| {
                            let (kept, dropped) = sum.split_at_mut(kept_words);
                            Dividend { quotient, kept: Some(kept), dropped, addend: None }
                        });
                        return context.divide(basis, &mut dividends.collect::<Vec<_>>());
                    };
                    let (second, special) = sum[rows * degree..].split_at_mut(primes * degree);
                    context.divide(basis, &mut [Dividend::in_place(second, special)])?;
                    let giant =
                        [switch.decompose(Source::Giant(Polys { words: sum, rows, degree }, element))?];
                    let parent = &mut later[(parent - number - 1) * pair_words..][..pair_words];
                    switch.sum(&giant, key, &mut rows_of(parent, rows, degree))?;
                }
                Ok(())
            },
        )
    }

    pub(super) fn raise(&self, input: &Batch, poly: usize, output: &mut Batch) -> Result<(), Error> {
        let (primes, half) = (output.shape().primes, self.modulus(0).value() / 2);
        let items = output.words_mut().par_chunks_exact_mut(primes * self.degree).enumerate();
        self.for_each_item(items, primes, |context, (item, rows)| {
            let mut coefficients = self.ring.scratch.take(self.degree)?;
            self.kernels(0).inverse(&mut coefficients, Values::Row(input.row(item, poly, 0)), true);
            coefficients.iter_mut().for_each(|x| *x = x.wrapping_sub(half));
            context.tasks(rows.par_chunks_exact_mut(self.degree).enumerate()).for_each(|(prime, row)| {
                self.kernels(prime).set_signed(row, bytemuck::cast_slice(&coefficients));
                self.kernels(prime).forward(row, None);
            });
            Ok(())
        })
    }
}
