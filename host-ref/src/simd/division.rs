//! Mixed-radix digits and rounded division; `plain::conversion` has the method.

use rayon::prelude::*;

use super::Context;
use super::kernels::Digits;
use crate::{Batch, Error, MAX_PRIMES, Shaped};

/// Some primes of the chain, by position and by value, without an allocation.
pub(super) struct Basis {
    positions: [u8; MAX_PRIMES],
    values: [u64; MAX_PRIMES],
    length: usize,
}

impl Basis {
    pub(super) fn values(&self) -> &[u64] {
        &self.values[..self.length]
    }

    pub(super) fn position(&self, row: usize) -> usize {
        self.positions[row].into()
    }
}

impl Context<'_> {
    pub(super) fn basis(&self, positions: impl Iterator<Item = usize>) -> Basis {
        let mut basis = Basis { positions: [0; MAX_PRIMES], values: [0; MAX_PRIMES], length: 0 };
        for position in positions {
            (basis.positions[basis.length], basis.values[basis.length]) =
                (position as u8, self.modulus(position).value());
            basis.length += 1;
        }
        basis
    }

    /// Turns coefficients into digits. `rows` belong to the primes of `basis` from `first` on.
    pub(super) fn mixed_radix(&self, basis: &Basis, first: usize, rows: &mut [u64]) {
        for position in 1..rows.len() / self.degree {
            let (digits, row) = rows[..(position + 1) * self.degree].split_at_mut(position * self.degree);
            for (digit, &radix) in digits.chunks_exact(self.degree).zip(&basis.values()[first..]) {
                self.kernels(basis.position(first + position)).remove_digit(row, digit, radix);
            }
        }
    }

    /// As `plain::centred_digits`.
    pub(crate) fn centred_digits(&self, rows: &mut [u64]) {
        for (row, prime) in rows.chunks_exact_mut(self.degree).zip(self.ring.primes()) {
            let modulus = prime.modulus();
            row.iter_mut().for_each(|x| *x = modulus.add(*x, modulus.value() / 2));
        }
        self.mixed_radix(&self.basis(0..rows.len() / self.degree), 0, rows);
    }

    /// Finishes a rounded division of one polynomial over `basis`, in place: `kept` holds its first
    /// rows and becomes the quotient, and `dropped`, which holds the others, is used up.
    pub(super) fn divide<'b>(
        &self,
        basis: &Basis,
        kept: &mut [u64],
        dropped: &mut [u64],
        addend: impl Fn(usize) -> Option<&'b [u64]> + Sync,
    ) -> Result<(), Error> {
        let first = kept.len() / self.degree;
        let rows = self.tasks(dropped.par_chunks_exact_mut(self.degree).enumerate());
        rows.for_each(|(row, words)| self.kernels(basis.position(first + row)).inverse(words, None, true));
        self.mixed_radix(basis, first, dropped);

        let remainder = Digits { rows: dropped, radices: &basis.values()[first..], centred: true };
        self.tasks(kept.par_chunks_exact_mut(self.degree).enumerate()).try_for_each(|(prime, row)| {
            let (kernels, mut lifted) = (self.kernels(prime), self.ring.scratch.take(self.degree)?);
            kernels.lift(&mut lifted, remainder);
            kernels.divide(
                row,
                &mut lifted,
                self.modulus(prime).product(remainder.radices.iter().copied()),
                addend(prime),
            );
            Ok(())
        })
    }

    pub(super) fn divide_round(&self, input: &Batch, output: &mut Batch) -> Result<(), Error> {
        let (shape, degree) = (input.shape(), self.degree);
        let (basis, kept_words) = (self.basis(0..shape.primes), (shape.primes - 1) * degree);
        let items = output
            .words_mut()
            .par_chunks_exact_mut(shape.polys * kept_words)
            .zip(input.words().par_chunks_exact(shape.polys * shape.primes * degree));
        self.for_each_item(items, shape.polys * shape.primes, |context, (quotients, polys)| {
            context
                .tasks(
                    quotients
                        .par_chunks_exact_mut(kept_words)
                        .zip(polys.par_chunks_exact(kept_words + degree)),
                )
                .try_for_each(|(kept, poly)| {
                    let mut dropped = self.ring.scratch.take(degree)?;
                    kept.copy_from_slice(&poly[..kept_words]);
                    dropped.copy_from_slice(&poly[kept_words..]);
                    context.divide(&basis, kept, &mut dropped, |_| None)
                })
        })
    }
}
