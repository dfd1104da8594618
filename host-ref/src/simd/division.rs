//! Mixed-radix digits and rounded division; `plain::conversion` has the method.

use arrayvec::ArrayVec;
use rayon::prelude::*;

use super::context::Context;
use super::digits::Digits;
use super::field::Weight;
use super::kernels::{Quotient, Values};
use super::row_lists::{Rows, by_row};
use crate::{Batch, Error, MAX_PRIMES, Shaped};

/// The entries that go through Garner's algorithm together, so that their digits stay in the first-level cache.
const COLUMNS: usize = 512;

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

/// A polynomial that is to be divided by the last primes of its basis.
pub(super) struct Dividend<'a> {
    pub(super) quotient: &'a mut [u64],
    /// The rows of the primes that are kept, unless `quotient` holds them.
    pub(super) kept: Option<&'a [u64]>,
    /// The other rows, which are used up.
    pub(super) dropped: &'a mut [u64],
    /// Rows to add to the quotient.
    pub(super) addend: Option<&'a [u64]>,
}

impl<'a> Dividend<'a> {
    pub(super) fn in_place(kept: &'a mut [u64], dropped: &'a mut [u64]) -> Self {
        Self { quotient: kept, kept: None, dropped, addend: None }
    }

    /// All the rows of one that is divided in place.
    pub(super) fn rows(&mut self, degree: usize) -> impl Iterator<Item = &mut [u64]> {
        self.quotient.chunks_exact_mut(degree).chain(self.dropped.chunks_exact_mut(degree))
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

    /// Turns coefficients into [`Digits`]. `rows` belong to the primes of `basis` from `first` on.
    pub(super) fn mixed_radix(
        &self,
        basis: &Basis,
        first: usize,
        rows: &[u64],
        digits: &mut [u64],
    ) -> Result<(), Error> {
        let (count, columns) = (rows.len() / self.degree, COLUMNS.min(self.degree));
        let kernels = |position| self.kernels(basis.position(first + position));
        let mut table = self.ring.scratch.take(count * count * size_of::<Weight>() / 8)?;
        let table: &mut [Weight] = table.as_chunks_mut().0;
        for (position, weights) in table.chunks_exact_mut(count).enumerate() {
            kernels(position).weigh(&basis.values()[first..][..position], weights);
        }
        self.tasks(digits.par_chunks_exact_mut(count * columns).enumerate()).for_each(|(number, digits)| {
            for (position, (row, weights)) in
                rows.chunks_exact(self.degree).zip(table.chunks_exact(count)).enumerate()
            {
                kernels(position).find_digit(
                    digits,
                    &row[number * columns..][..columns],
                    &weights[..=position],
                );
            }
        });
        Ok(())
    }

    /// As `plain::centred_digits`: in place, since the rows may be secret.
    pub(crate) fn centred_digits(&self, rows: &mut [u64]) {
        for position in 0..rows.len() / self.degree {
            let (digits, row) = rows[..(position + 1) * self.degree].split_at_mut(position * self.degree);
            let modulus = self.modulus(position);
            row.iter_mut().for_each(|x| *x = modulus.add(*x, modulus.value() / 2));
            for (earlier, digit) in digits.chunks_exact(self.degree).enumerate() {
                self.kernels(position).remove_digit(row, digit, self.modulus(earlier).value());
            }
        }
    }

    /// Finishes the rounded division of one or two polynomials over `basis`. Two share the reading of twiddles.
    pub(super) fn divide(&self, basis: &Basis, dividends: &mut [Dividend<'_>]) -> Result<(), Error> {
        let (degree, count, first) =
            (self.degree, dividends.len(), dividends[0].quotient.len() / self.degree);
        let radices = &basis.values()[first..];
        let dropped = dividends.iter_mut().map(|dividend| dividend.dropped.chunks_exact_mut(degree));
        let mut rows: Rows<_> = by_row(&mut dropped.collect::<ArrayVec<_, 2>>()).collect();
        self.tasks(rows.par_iter_mut().enumerate()).for_each(|(number, row)| {
            self.kernels(basis.position(first + number / count)).inverse(row, Values::InPlace, true)
        });
        drop(rows);

        let words = radices.len() * degree;
        let mut digits = (radices.len() > 1).then(|| self.ring.scratch.take(count * words)).transpose()?;
        for (dividend, digits) in
            dividends.iter().zip(digits.iter_mut().flat_map(|all| all.chunks_exact_mut(words)))
        {
            self.mixed_radix(basis, first, dividend.dropped, digits)?;
        }

        let (mut operands, mut quotients) = (ArrayVec::<_, 2>::new(), ArrayVec::<_, 2>::new());
        for (number, Dividend { quotient, kept, dropped, addend }) in dividends.iter_mut().enumerate() {
            let words = digits.as_ref().map_or(&**dropped, |digits| &digits[number * words..][..words]);
            operands.push((Digits { words, radices, centred: true }, *kept, *addend));
            quotients.push(quotient.chunks_exact_mut(degree));
        }
        let mut rows: Rows<_> = by_row(&mut quotients).collect();
        let together = self.targets_together(first, radices.len());
        self.tasks(rows.par_chunks_mut(together * count).enumerate()).try_for_each(|(group, rows)| {
            let (primes, mut lifted) =
                (group * together..first, self.ring.scratch.take(rows.len() * degree)?);
            for (number, (digits, ..)) in operands.iter().enumerate() {
                let remainders = lifted.chunks_exact_mut(degree).skip(number).step_by(count);
                digits.lift(primes.clone().map(|prime| self.kernels(prime)).zip(remainders));
            }
            for (prime, (rows, lifted)) in
                primes.zip(rows.chunks_exact_mut(count).zip(lifted.chunks_exact_mut(count * degree)))
            {
                let mut quotients = ArrayVec::<_, 2>::new();
                for ((row, remainder), &(_, kept, addend)) in
                    rows.iter_mut().zip(lifted.chunks_exact_mut(degree)).zip(&operands)
                {
                    let [dividend, addend] =
                        [kept, addend].map(|rows| Some(&rows?[prime * degree..][..degree]));
                    quotients.push(Quotient { row, dividend, remainder, addend });
                }
                self.kernels(prime)
                    .divide(&mut quotients, self.modulus(prime).product(radices.iter().copied()));
            }
            Ok(())
        })
    }

    pub(super) fn divide_round(&self, input: &Batch, output: &mut Batch) -> Result<(), Error> {
        let (shape, degree) = (input.shape(), self.degree);
        let (basis, kept_words) = (self.basis(0..shape.primes), (shape.primes - 1) * degree);
        let pairs = output
            .words_mut()
            .par_chunks_mut(2 * kept_words)
            .zip(input.words().par_chunks(2 * shape.primes * degree));
        self.for_each_item(pairs, 2 * shape.primes, |context, (quotients, polys)| {
            let (mut last_rows, mut dividends) =
                (self.ring.scratch.take(2 * degree)?, ArrayVec::<_, 2>::new());
            let polys = polys.chunks_exact(kept_words + degree).zip(last_rows.chunks_exact_mut(degree));
            for (quotient, (poly, dropped)) in quotients.chunks_exact_mut(kept_words).zip(polys) {
                dropped.copy_from_slice(&poly[kept_words..]);
                dividends.push(Dividend { quotient, kept: Some(poly), dropped, addend: None });
            }
            context.divide(&basis, &mut dividends)
        })
    }
}
