//! The fused key switch, which follows the same steps as the GPU's.
//!
//! For each prime, every digit is lifted and its transform opened. Then, block by block, each digit
//! is finished and summed against the key while it is still in the first-level cache, so every key
//! word is read once and the sums are reduced once. `P·(c0, c1)` joins those sums, which lets one
//! division serve for the special primes and a rescale.

use rayon::prelude::*;

use super::Context;
use super::blocks::{SUM_SCRATCH, Shuffle, Sum, block_length, permute};
use super::division::Basis;
use super::kernels::{Digits, Multiplier};
use super::scratch::Scratch;
use crate::{Batch, DigitLayout, Error, Rotation, Shaped, SwitchInput, SwitchKey};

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

    pub(super) fn row(self, poly: usize, row: usize) -> &'a [u64] {
        &self.words[(poly * self.rows + row) * self.degree..][..self.degree]
    }
}

/// A [`SwitchInput`] for one item.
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

/// One item's key switch.
pub(super) struct Switch<'a> {
    pub(super) context: Context<'a>,
    pub(super) source: Source<'a>,
    pub(super) layout: DigitLayout,
    /// The data primes of the operands, and then those with the special primes.
    pub(super) primes: usize,
    pub(super) basis: &'a Basis,
}

/// A thread's room for one block.
struct Room<'a> {
    halves: [Sum<'a>; 2],
    inner: Sum<'a>,
    spare: &'a mut [u64],
}

impl<'a> Switch<'a> {
    fn is_centred(&self) -> bool {
        matches!(self.source, Source::Hoisted(_) | Source::Giant(..)) || self.layout.centres_digits()
    }

    /// The coefficients of `t`, as each digit's mixed-radix digits.
    pub(super) fn decompose(&self) -> Result<Scratch<'a>, Error> {
        let (context, degree) = (self.context, self.context.degree);
        let mut digits = context.ring.scratch.take(self.primes * degree)?;
        context.tasks(digits.par_chunks_exact_mut(degree).enumerate()).for_each(|(prime, row)| {
            let (kernels, mut source) = (context.kernels(prime), None);
            match self.source {
                Source::Triple(triple) => source = Some(triple.row(2, prime)),
                Source::Hoisted(pair) => source = Some(pair.row(1, prime)),
                Source::Automorphism(pair, element) | Source::Giant(pair, element) => {
                    permute(element, pair.row(1, prime), row)
                }
                Source::Product(left, right) => {
                    row.fill(0);
                    kernels.multiply_add(row, left.row(1, prime), right.row(1, prime));
                }
            }
            kernels.inverse(row, source, self.is_centred());
        });
        let size = self.layout.digit_primes();
        if size > 1 {
            context
                .tasks(digits.par_chunks_mut(size * degree).enumerate())
                .for_each(|(digit, rows)| context.mixed_radix(self.basis, digit * size, rows));
        }
        Ok(digits)
    }

    /// Adds a row's own terms for the block at `entries`: `t` times its own digit's key, which needs no
    /// transform, and `(c0, c1)` times `factor`. A special row has only a giant step's `c0`.
    fn add_own_terms(
        &self,
        room: &mut Room<'_>,
        row: usize,
        entries: std::ops::Range<usize>,
        shuffle: Option<&Shuffle>,
        key: &SwitchKey,
        factor: u64,
    ) {
        let Room { halves, inner, spare } = room;
        let of = |polys: Polys<'a>, poly, start: usize| &polys.row(poly, row)[start..][..entries.len()];
        for poly in 0..if row < self.primes { 3 } else { 1 } {
            let block: &[u64] = match (self.source, shuffle) {
                (Source::Triple(triple), _) => of(triple, poly, entries.start),
                (Source::Product(left, right), _) => {
                    (poly / 2..=poly.min(1)).for_each(|i| {
                        inner.add_product(of(left, i, entries.start), of(right, poly - i, entries.start))
                    });
                    inner.finish(spare);
                    spare
                }
                (
                    Source::Automorphism(pair, _) | Source::Hoisted(pair) | Source::Giant(pair, _),
                    Some(shuffle),
                ) if poly != 1 => {
                    shuffle.apply(of(pair, poly / 2, shuffle.source), spare);
                    spare
                }
                _ => continue,
            };
            if let Some(half) = halves.get_mut(poly) {
                half.add(Multiplier::Scalar(factor), block);
                continue;
            }
            for (half, sum) in halves.iter_mut().enumerate() {
                sum.add_product(
                    block,
                    &key.row(row / self.layout.digit_primes(), half, row)[entries.clone()],
                );
            }
        }
    }

    /// Row `row` of `P·(c0, c1) + Σ digit · key`, with two `outputs` for each rotation.
    pub(super) fn sum_row(
        &self,
        digits: &[u64],
        row: usize,
        rotations: &[Rotation<'_>],
        outputs: &mut [&mut [u64]],
    ) -> Result<(), Error> {
        let (context, degree, prime) = (self.context, self.context.degree, self.basis.position(row));
        let (kernels, length, count) =
            (context.kernels(prime), block_length(degree), self.layout.digit_count(self.primes));
        let others = || (0..count).filter(|&digit| !self.layout.digit(digit, self.primes).contains(&row));
        let (hoisted, giant) =
            (matches!(self.source, Source::Hoisted(_)), matches!(self.source, Source::Giant(..)));
        let has_own_terms = row < self.primes || giant;
        let permutes = hoisted || giant || (has_own_terms && matches!(self.source, Source::Automorphism(..)));
        let special = &self.basis.values()[self.primes..];
        let factor = if giant { 1 } else { context.modulus(prime).product(special.iter().copied()) };

        let mut scratch = context.ring.scratch.take(count * degree + 3 * SUM_SCRATCH + length)?;
        let (lifted, rest) = scratch.split_at_mut(count * degree);
        let (first, rest) = rest.split_at_mut(SUM_SCRATCH);
        let (second, rest) = rest.split_at_mut(SUM_SCRATCH);
        let (inner, spare) = rest.split_at_mut(SUM_SCRATCH);
        let mut room = Room {
            halves: [Sum::new(kernels, first), Sum::new(kernels, second)],
            inner: Sum::new(kernels, inner),
            spare,
        };
        for digit in others() {
            let rows = self.layout.digit(digit, self.primes);
            let source = Digits {
                rows: &digits[rows.start * degree..rows.end * degree],
                radices: &self.basis.values()[rows],
                centred: self.is_centred(),
            };
            kernels.lift(&mut lifted[digit * degree..][..degree], source);
        }

        // A hoisted block goes elsewhere under each rotation.
        let target = |number: usize, offset| {
            if hoisted { Shuffle::target_of(degree, rotations[number].0, offset) } else { offset }
        };
        // A row's own digit comes last, and then the next rotation or block.
        let order = || others().chain((row < self.primes).then_some(row / self.layout.digit_primes()));
        for offset in (0..degree).step_by(length) {
            for (number, (&(element, key), outputs)) in
                rotations.iter().zip(outputs.chunks_exact_mut(2)).enumerate()
            {
                let (start, next) = (target(number, offset), (number + 1) % rotations.len());
                let (entries, shuffle) =
                    (start..start + length, permutes.then(|| Shuffle::new(degree, element, start)));
                let next_start = target(next, if next == 0 { (offset + length) % degree } else { offset });
                let following = order()
                    .map(|digit| (key, digit, start))
                    .skip(1)
                    .chain(order().map(|digit| (rotations[next].1, digit, next_start)));
                for (digit, (next_key, next_digit, next_start)) in others().zip(following) {
                    let mut block = &mut lifted[digit * degree + offset..][..length];
                    let mut ahead =
                        [0, 1].map(|half| &next_key.row(next_digit, half, prime)[next_start..][..length]);
                    if number == 0 {
                        kernels.finish_lifted(block, offset, std::mem::take(&mut ahead));
                    }
                    if let Some(shuffle) = shuffle.as_ref().filter(|_| hoisted) {
                        shuffle.apply(block, room.spare);
                        block = room.spare;
                    }
                    for (half, (sum, ahead)) in room.halves.iter_mut().zip(ahead).enumerate() {
                        sum.add_fetching(
                            Multiplier::Ready(block),
                            &key.row(digit, half, prime)[entries.clone()],
                            ahead,
                        );
                    }
                }
                if has_own_terms {
                    self.add_own_terms(&mut room, row, entries.clone(), shuffle.as_ref(), key, factor);
                }
                for (sum, output) in room.halves.iter_mut().zip(outputs) {
                    if giant {
                        sum.add(Multiplier::Scalar(1), &output[entries.clone()]);
                    }
                    sum.finish(&mut output[entries.clone()]);
                }
            }
        }
        Ok(())
    }
}

impl Context<'_> {
    pub(super) fn transforms_in_switch(layout: DigitLayout, primes: usize) -> usize {
        (layout.digit_count(primes) + 2) * (primes + layout.special().len())
    }

    /// Divides both halves of one item; see [`Self::divide`].
    fn divide_pair(
        &self,
        basis: &Basis,
        kept: &mut [u64],
        dropped: &mut [u64],
        addend: Option<(&Batch, usize)>,
    ) -> Result<(), Error> {
        let (kept_words, dropped_words) = (kept.len() / 2, dropped.len() / 2);
        let halves = self.tasks(
            kept.par_chunks_exact_mut(kept_words)
                .zip(dropped.par_chunks_exact_mut(dropped_words))
                .enumerate(),
        );
        halves.try_for_each(|(half, (kept, dropped))| {
            self.divide(basis, kept, dropped, |prime| {
                addend.map(|(addend, item)| addend.row(item, half, prime))
            })
        })
    }

    /// `primes` counts the operands' primes, which is one more than the output's for a rescale.
    pub(super) fn key_switch(
        &self,
        input: SwitchInput<'_, Batch>,
        key: &SwitchKey,
        primes: usize,
        addend: Option<&Batch>,
        output: &mut Batch,
    ) -> Result<(), Error> {
        let (layout, degree, kept_words) = (key.layout(), self.degree, output.shape().primes * self.degree);
        let basis = &self.basis((0..primes).chain(layout.special()));
        let dropped_words = basis.values().len() * degree - kept_words;
        let element = if let SwitchInput::Automorphism(_, element) = input { element } else { 1 };
        let items = output.words_mut().par_chunks_exact_mut(2 * kept_words).enumerate();
        self.for_each_item(items, Self::transforms_in_switch(layout, primes), |context, (item, kept)| {
            let source = match input {
                SwitchInput::Triple(triple) => Source::Triple(Polys::of(triple, item)),
                SwitchInput::Product(left, right) => {
                    Source::Product(Polys::of(left, item), Polys::of(right, item))
                }
                SwitchInput::Automorphism(pair, element) => {
                    Source::Automorphism(Polys::of(pair, item), element)
                }
            };
            let switch = Switch { context, source, layout, primes, basis };
            let (digits, mut dropped) = (switch.decompose()?, self.ring.scratch.take(2 * dropped_words)?);
            let ((kept0, kept1), (dropped0, dropped1)) =
                (kept.split_at_mut(kept_words), dropped.split_at_mut(dropped_words));
            let first = kept0.par_chunks_exact_mut(degree).chain(dropped0.par_chunks_exact_mut(degree));
            let second = kept1.par_chunks_exact_mut(degree).chain(dropped1.par_chunks_exact_mut(degree));
            let rows = context.tasks(first.zip(second).enumerate());
            rows.try_for_each(|(row, (first, second))| {
                switch.sum_row(&digits, row, &[(element, key)], &mut [first, second])
            })?;
            context.divide_pair(basis, kept, &mut dropped, addend.map(|addend| (addend, item)))
        })
    }

    pub(crate) fn hoisted(
        &self,
        input: &Batch,
        rotations: &[Rotation<'_>],
        outputs: &mut [Batch],
    ) -> Result<(), Error> {
        let Some(layout) = rotations.first().map(|(_, key)| key.layout()) else { return Ok(()) };
        let (primes, degree, special) = (input.shape().primes, self.degree, layout.special().len());
        let basis = &self.basis((0..primes).chain(layout.special()));
        let mut items: Vec<Vec<&mut [u64]>> = (0..input.shape().items).map(|_| Vec::new()).collect();
        for output in outputs {
            items
                .iter_mut()
                .zip(output.words_mut().chunks_exact_mut(2 * primes * degree))
                .for_each(|(pairs, pair)| pairs.push(pair));
        }
        self.for_each_item(
            items.into_par_iter().enumerate(),
            Self::transforms_in_switch(layout, primes),
            |context, (item, mut pairs)| {
                let switch = Switch {
                    context,
                    source: Source::Hoisted(Polys::of(input, item)),
                    layout,
                    primes,
                    basis,
                };
                let (digits, mut dropped) =
                    (switch.decompose()?, self.ring.scratch.take(rotations.len() * 2 * special * degree)?);
                let mut rows: Vec<Vec<&mut [u64]>> = (0..primes + special).map(|_| Vec::new()).collect();
                let kept_halves = pairs.iter_mut().flat_map(|pair| pair.chunks_exact_mut(primes * degree));
                for (kept, dropped) in kept_halves.zip(dropped.chunks_exact_mut(special * degree)) {
                    rows.iter_mut()
                        .zip(kept.chunks_exact_mut(degree).chain(dropped.chunks_exact_mut(degree)))
                        .for_each(|(outputs, row)| outputs.push(row));
                }
                context.tasks(rows.into_par_iter().enumerate()).try_for_each(|(row, mut outputs)| {
                    switch.sum_row(&digits, row, rotations, &mut outputs)
                })?;
                let pairs = context
                    .tasks(pairs.into_par_iter().zip(dropped.par_chunks_exact_mut(2 * special * degree)));
                pairs.try_for_each(|(kept, dropped)| context.divide_pair(basis, kept, dropped, None))
            },
        )
    }
}
