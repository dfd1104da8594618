//! The double-hoisted transform, and the lift from the first prime.
//!
//! Baby steps exist for one prime at a time, and only the groups' sums are kept over all the primes.

use rayon::prelude::*;

use super::Context;
use super::blocks::{SUM_SCRATCH, Sum, block_length};
use super::kernels::Multiplier;
use super::key_switch::{Polys, Source, Switch};
use crate::{Batch, Error, Group, Rotation, Shaped};

/// For each row, that row of every polynomial in `words`.
fn by_row(words: &mut [u64], rows: usize, degree: usize) -> Vec<Vec<&mut [u64]>> {
    let mut sorted: Vec<Vec<&mut [u64]>> = (0..rows).map(|_| Vec::new()).collect();
    words.chunks_exact_mut(degree).enumerate().for_each(|(number, row)| sorted[number % rows].push(row));
    sorted
}

impl Switch<'_> {
    /// One row of both polynomials of each baby step.
    fn baby_rows(
        &self,
        pair: Polys<'_>,
        digits: &[u64],
        row: usize,
        babies: &[Option<Rotation<'_>>],
        steps: &mut [u64],
    ) -> Result<(), Error> {
        let (prime, mut outputs) = (self.basis.position(row), Vec::new());
        let special = self.context.modulus(prime).product(self.basis.values()[self.primes..].iter().copied());
        for (number, step) in steps.chunks_exact_mut(pair.degree).enumerate() {
            match babies[number / 2] {
                Some(_) => outputs.push(step),
                None if row >= self.primes => step.fill(0),
                None => {
                    step.copy_from_slice(pair.row(number % 2, row));
                    self.context.kernels(prime).scale(step, special);
                }
            }
        }
        let rotations: Vec<_> = babies.iter().flatten().copied().collect();
        if rotations.is_empty() { Ok(()) } else { self.sum_row(digits, row, &rotations, &mut outputs) }
    }
}

impl Context<'_> {
    /// One prime's rows of each group's own terms, from that prime's rows of the baby steps.
    fn group_rows(
        &self,
        prime: usize,
        steps: &[u64],
        groups: &[Group<'_>],
        outputs: &mut [&mut [u64]],
    ) -> Result<(), Error> {
        let (kernels, length) = (self.kernels(prime), block_length(self.degree));
        let mut scratch = self.ring.scratch.take(2 * SUM_SCRATCH + length)?;
        let (first, rest) = scratch.split_at_mut(SUM_SCRATCH);
        let (second, expanded) = rest.split_at_mut(SUM_SCRATCH);
        let mut halves = [Sum::new(kernels, first), Sum::new(kernels, second)];
        for offset in (0..self.degree).step_by(length) {
            for (group, outputs) in groups.iter().zip(outputs.chunks_exact_mut(2)) {
                let run = group.diagonals.run();
                for (term, &baby) in group.babies.iter().enumerate() {
                    let words = &group.diagonals.row(term, prime)[offset / run..];
                    let diagonal = match run {
                        1 => Multiplier::Residues(&words[..length]),
                        _ if run >= length => Multiplier::Scalar(words[0]),
                        _ => {
                            expanded.chunks_exact_mut(run).zip(words).for_each(|(run, &word)| run.fill(word));
                            Multiplier::Residues(expanded)
                        }
                    };
                    for (half, sum) in halves.iter_mut().enumerate() {
                        let step = |baby: usize, half: usize| {
                            &steps[(2 * baby + half) * self.degree + offset..][..length]
                        };
                        let ahead = match group.babies.get(term + 1) {
                            Some(_) if half == 1 && run == 1 => {
                                &group.diagonals.row(term + 1, prime)[offset..]
                            }
                            Some(&next) => step(next, half),
                            None => &[],
                        };
                        sum.add_fetching(diagonal, step(baby, half), ahead);
                    }
                }
                halves
                    .iter_mut()
                    .zip(outputs)
                    .for_each(|(sum, output)| sum.finish(&mut output[offset..][..length]));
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
                let switch = Switch { context, source: Source::Hoisted(pair), layout, primes, basis };
                let digits = switch.decompose()?;
                context.tasks(by_row(&mut sums, rows, degree).into_par_iter().enumerate()).try_for_each(
                    |(row, mut outputs)| {
                        let mut steps = self.ring.scratch.take(2 * babies.len() * degree)?;
                        switch.baby_rows(pair, &digits, row, babies, &mut steps)?;
                        self.group_rows(basis.position(row), &steps, groups, &mut outputs)
                    },
                )?;
                drop(digits);

                for (number, group) in groups.iter().enumerate() {
                    let (sum, later) = sums[number * pair_words..].split_at_mut(pair_words);
                    let Some((rotation, parent)) = group.giant else {
                        let halves = sum
                            .par_chunks_exact_mut(rows * degree)
                            .zip(result.par_chunks_exact_mut(kept_words));
                        return context.tasks(halves).try_for_each(|(sum, kept)| {
                            kept.copy_from_slice(&sum[..kept_words]);
                            context.divide(basis, kept, &mut sum[kept_words..], |_| None)
                        });
                    };
                    let (second, special) = sum[rows * degree..].split_at_mut(primes * degree);
                    context.divide(basis, second, special, |_| None)?;
                    let source = Source::Giant(Polys { words: sum, rows, degree }, rotation.0);
                    let switch = Switch { context, source, layout, primes, basis };
                    let (digits, parent) =
                        (switch.decompose()?, &mut later[(parent - number - 1) * pair_words..][..pair_words]);
                    context.tasks(by_row(parent, rows, degree).into_par_iter().enumerate()).try_for_each(
                        |(row, mut outputs)| switch.sum_row(&digits, row, &[rotation], &mut outputs),
                    )?;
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
            self.kernels(0).inverse(&mut coefficients, Some(input.row(item, poly, 0)), true);
            coefficients.iter_mut().for_each(|x| *x = x.wrapping_sub(half));
            context.tasks(rows.par_chunks_exact_mut(self.degree).enumerate()).for_each(|(prime, row)| {
                self.kernels(prime).set_signed(row, bytemuck::cast_slice(&coefficients));
                self.kernels(prime).forward(row, None);
            });
            Ok(())
        })
    }
}
