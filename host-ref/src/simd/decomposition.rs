//! What every key switch begins with: a polynomial's digits, and their lifts to each prime.

use rayon::prelude::*;

use super::context::Context;
use super::digits::Digits;
use super::division::Basis;
use super::kernels::Values;
use super::scratch::Scratch;
use super::shuffle::Shuffle;
use super::transform::block_length;
use crate::{Batch, DigitLayout, Error, Shaped};

/// One item's polynomials.
#[derive(Clone, Copy)]
pub(super) struct Polys<'a> {
    pub(super) words: &'a [u64],
    pub(super) rows: usize,
    pub(super) degree: usize,
}

impl<'a> Polys<'a> {
    /// A batch of one stands for every item.
    pub(super) fn of(batch: &'a Batch, item: usize) -> Self {
        let (shape, degree) = (batch.shape(), batch.degree());
        let length = shape.polys * shape.primes * degree;
        Self { words: &batch.words()[item % shape.items * length..][..length], rows: shape.primes, degree }
    }

    pub(super) fn poly(self, poly: usize) -> &'a [u64] {
        &self.words[poly * self.rows * self.degree..][..self.rows * self.degree]
    }

    pub(super) fn row(self, poly: usize, row: usize) -> &'a [u64] {
        &self.poly(poly)[row * self.degree..][..self.degree]
    }
}

/// A [`SwitchInput`](crate::SwitchInput) for one item.
#[derive(Clone, Copy)]
pub(super) enum Source<'a> {
    Triple(Polys<'a>),
    Product(Polys<'a>, Polys<'a>),
    Automorphism(Polys<'a>, usize),
    /// A pair whose digits are taken before the automorphisms, and permuted for each.
    Hoisted(Polys<'a>),
    /// An automorphism of a pair whose first polynomial is already times `P`, and has the special rows.
    /// Its sums are added to the outputs.
    Giant(Polys<'a>, usize),
}

impl<'a> Source<'a> {
    /// The blocks of its polynomials that a row's sums read for the block at `offset`.
    pub(super) fn blocks(self, row: usize, offset: usize) -> impl Iterator<Item = &'a [u64]> {
        let (operands, start) = match self {
            Self::Triple(polys) | Self::Hoisted(polys) => ([Some(polys), None], offset),
            Self::Product(left, right) => ([Some(left), Some(right)], offset),
            Self::Automorphism(pair, element) | Self::Giant(pair, element) => {
                ([Some(pair), None], Shuffle::new(pair.degree, element, offset).source)
            }
        };
        let polys = operands.into_iter().flatten().flat_map(|polys| {
            polys.words.chunks_exact(polys.rows * polys.degree).map(move |poly| (poly, polys.degree))
        });
        polys.map(move |(poly, degree)| &poly[row * degree + start..][..block_length(degree)])
    }
}

/// A source, with the coefficients of its `t` as the words of each digit's [`Digits`].
pub(super) struct Decomposed<'a> {
    pub(super) source: Source<'a>,
    digits: Scratch<'a>,
}

/// Key switching at one level.
pub(super) struct Switch<'a> {
    pub(super) context: Context<'a>,
    pub(super) layout: DigitLayout,
    /// The data primes of the operands, and then those with the special primes.
    pub(super) primes: usize,
    pub(super) basis: &'a Basis,
}

impl<'a> Switch<'a> {
    fn centres(&self, source: Source<'_>) -> bool {
        matches!(source, Source::Hoisted(_) | Source::Giant(..)) || self.layout.centres_digits()
    }

    pub(super) fn digit_count(&self) -> usize {
        self.layout.digit_count(self.primes)
    }

    /// The digit that a data row belongs to.
    pub(super) fn own(&self, row: usize) -> Option<usize> {
        (row < self.primes).then(|| row / self.layout.digit_primes())
    }

    /// The digits that must be lifted to a row.
    pub(super) fn others(&self, row: usize) -> impl Iterator<Item = usize> + Clone + use<> {
        let own = self.own(row);
        (0..self.digit_count()).filter(move |&digit| Some(digit) != own)
    }

    /// `P` modulo a row's prime.
    pub(super) fn special_product(&self, row: usize) -> u64 {
        self.context
            .modulus(self.basis.position(row))
            .product(self.basis.values()[self.primes..].iter().copied())
    }

    /// Row `prime` of the coefficients of `t`.
    fn coefficients(&self, source: Source<'_>, prime: usize, row: &mut [u64]) {
        let values = match source {
            Source::Triple(triple) => Values::Row(triple.row(2, prime)),
            Source::Hoisted(pair) => Values::Row(pair.row(1, prime)),
            Source::Automorphism(pair, element) | Source::Giant(pair, element) => {
                Values::Automorphism(pair.row(1, prime), element)
            }
            Source::Product(left, right) => Values::Product(left.row(1, prime), right.row(1, prime)),
        };
        self.context.kernels(prime).inverse(row, values, self.centres(source));
    }

    pub(super) fn decompose(&self, source: Source<'a>) -> Result<Decomposed<'a>, Error> {
        let (context, degree, size) = (self.context, self.context.degree, self.layout.digit_primes());
        let mut digits = context.ring.scratch.take(self.primes * degree)?;
        context.tasks(digits.par_chunks_mut(size * degree).enumerate()).try_for_each(|(digit, words)| {
            if words.len() == degree {
                self.coefficients(source, digit * size, words);
                return Ok(());
            }
            let mut rows = context.ring.scratch.take(words.len())?;
            context
                .tasks(rows.par_chunks_exact_mut(degree).enumerate())
                .for_each(|(number, row)| self.coefficients(source, digit * size + number, row));
            context.mixed_radix(self.basis, digit * size, &rows, words)
        })?;
        Ok(Decomposed { source, digits })
    }

    /// Runs `task` for each row, with its share of `outputs` and with an opened row for each item and digit.
    /// Only the [other](Self::others) digits' rows are filled.
    pub(super) fn for_each_lifted_row(
        &self,
        items: &[Decomposed<'_>],
        outputs: &mut [&mut [u64]],
        task: impl Fn(usize, &mut [u64], &mut [&mut [u64]]) -> Result<(), Error> + Sync,
    ) -> Result<(), Error> {
        let (context, degree, rows) = (self.context, self.context.degree, self.basis.values().len());
        let together = context.targets_together(rows, self.layout.digit(0, self.primes).len());
        let (in_row, words) = (outputs.len() / rows, items.len() * self.digit_count() * degree);
        context.tasks(outputs.par_chunks_mut(together * in_row).enumerate()).try_for_each(
            |(group, outputs)| {
                let mut lifted = context.ring.scratch.take(together * words)?;
                let rows = group * together..rows.min((group + 1) * together);
                let digits =
                    items.iter().flat_map(|item| (0..self.digit_count()).map(move |digit| (item, digit)));
                for (number, (item, digit)) in digits.enumerate() {
                    let own = self.layout.digit(digit, self.primes);
                    let targets = rows
                        .clone()
                        .zip(lifted.chunks_exact_mut(words))
                        .filter(|(row, _)| !own.contains(row));
                    let digits = Digits {
                        words: &item.digits[own.start * degree..own.end * degree],
                        radices: &self.basis.values()[own.clone()],
                        centred: self.centres(item.source),
                    };
                    digits.lift(targets.map(|(row, lifted)| {
                        (context.kernels(self.basis.position(row)), &mut lifted[number * degree..][..degree])
                    }));
                }
                (rows.zip(lifted.chunks_exact_mut(words)).zip(outputs.chunks_exact_mut(in_row)))
                    .try_for_each(|((row, lifted), outputs)| task(row, lifted, outputs))
            },
        )
    }
}
