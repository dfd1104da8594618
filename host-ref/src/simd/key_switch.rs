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

/// One item's key switch.
struct Switch<'a> {
    context: Context<'a>,
    input: SwitchInput<'a, Batch>,
    item: usize,
    layout: DigitLayout,
    /// The data primes of the operands, and then those with the special primes.
    primes: usize,
    basis: &'a Basis,
    /// The digits are taken before the automorphisms, and permuted for each.
    hoisted: bool,
}

/// A thread's room for one block.
struct Room<'a> {
    halves: [Sum<'a>; 2],
    inner: Sum<'a>,
    spare: &'a mut [u64],
}

impl<'a> Switch<'a> {
    /// The coefficients of `t`, as each digit's mixed-radix digits.
    fn decompose(&self) -> Result<Scratch<'a>, Error> {
        let (context, degree, centred) =
            (self.context, self.context.degree, self.hoisted || self.layout.centres_digits());
        let mut digits = context.ring.scratch.take(self.primes * degree)?;
        context.tasks(digits.par_chunks_exact_mut(degree).enumerate()).for_each(|(prime, row)| {
            let (kernels, of) =
                (context.kernels(prime), |batch: &'a Batch, poly| batch.row(self.item, poly, prime));
            let mut source = None;
            match self.input {
                SwitchInput::Triple(triple) => source = Some(of(triple, 2)),
                SwitchInput::Automorphism(pair, _) if self.hoisted => source = Some(of(pair, 1)),
                SwitchInput::Automorphism(pair, element) => permute(element, of(pair, 1), row),
                SwitchInput::Product(left, right) => {
                    row.fill(0);
                    kernels.multiply_add(row, of(left, 1), of(right, 1));
                }
            }
            kernels.inverse(row, source, centred);
        });
        let size = self.layout.digit_primes();
        if size > 1 {
            context
                .tasks(digits.par_chunks_mut(size * degree).enumerate())
                .for_each(|(digit, rows)| context.mixed_radix(self.basis, digit * size, rows));
        }
        Ok(digits)
    }

    /// Adds a data row's own terms for the block at `entries`: `t` times its own digit's key, which
    /// needs no transform, and `P·(c0, c1)`.
    fn add_own_terms(
        &self,
        room: &mut Room<'_>,
        prime: usize,
        entries: std::ops::Range<usize>,
        shuffle: Option<&Shuffle>,
        key: &SwitchKey,
        special_product: u64,
    ) {
        let Room { halves, inner, spare } = room;
        let of = |batch: &'a Batch, poly, start: usize| {
            &batch.row(self.item, poly, prime)[start..][..entries.len()]
        };
        for poly in 0..3 {
            let block: &[u64] = match (self.input, shuffle) {
                (SwitchInput::Triple(triple), _) => of(triple, poly, entries.start),
                (SwitchInput::Product(left, right), _) => {
                    (poly / 2..=poly.min(1)).for_each(|i| {
                        inner.add_product(of(left, i, entries.start), of(right, poly - i, entries.start))
                    });
                    inner.finish(spare);
                    spare
                }
                (SwitchInput::Automorphism(pair, _), Some(shuffle)) if poly != 1 => {
                    shuffle.apply(of(pair, poly / 2, shuffle.source), spare);
                    spare
                }
                (SwitchInput::Automorphism(..), _) => continue,
            };
            if let Some(half) = halves.get_mut(poly) {
                half.add(Multiplier::Scalar(special_product), block);
                continue;
            }
            for (half, sum) in halves.iter_mut().enumerate() {
                sum.add_product(
                    block,
                    &key.batch().row(prime / self.layout.digit_primes(), half, prime)[entries.clone()],
                );
            }
        }
    }

    /// Row `row` of `P·(c0, c1) + Σ digit · key`, with two `outputs` for each rotation.
    fn sum_row(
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
        let special_product =
            context.modulus(prime).product(self.basis.values()[self.primes..].iter().copied());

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
            let centred = self.hoisted || self.layout.centres_digits();
            let source = Digits {
                rows: &digits[rows.start * degree..rows.end * degree],
                radices: &self.basis.values()[rows],
                centred,
            };
            kernels.lift(&mut lifted[digit * degree..][..degree], source);
        }

        for offset in (0..degree).step_by(length) {
            for (number, (&(element, key), outputs)) in
                rotations.iter().zip(outputs.chunks_exact_mut(2)).enumerate()
            {
                let target = if self.hoisted { Shuffle::target_of(degree, element, offset) } else { offset };
                let permutes = self.hoisted
                    || (row < self.primes && matches!(self.input, SwitchInput::Automorphism(..)));
                let (entries, shuffle) =
                    (target..target + length, permutes.then(|| Shuffle::new(degree, element, target)));
                for digit in others() {
                    let mut block = &mut lifted[digit * degree + offset..][..length];
                    let key_blocks = [0, 1].map(|half| &key.batch().row(digit, half, prime)[entries.clone()]);
                    if number == 0 {
                        kernels.finish_lifted(block, offset, key_blocks);
                    }
                    if let Some(shuffle) = shuffle.as_ref().filter(|_| self.hoisted) {
                        shuffle.apply(block, room.spare);
                        block = room.spare;
                    }
                    room.halves
                        .iter_mut()
                        .zip(key_blocks)
                        .for_each(|(sum, key)| sum.add(Multiplier::Ready(block), key));
                }
                if row < self.primes {
                    self.add_own_terms(
                        &mut room,
                        prime,
                        entries.clone(),
                        shuffle.as_ref(),
                        key,
                        special_product,
                    );
                }
                room.halves
                    .iter_mut()
                    .zip(outputs)
                    .for_each(|(sum, output)| sum.finish(&mut output[entries.clone()]));
            }
        }
        Ok(())
    }
}

impl Context<'_> {
    fn transforms_in_switch(layout: DigitLayout, primes: usize) -> usize {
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
            let switch = Switch { context, input, item, layout, primes, basis, hoisted: false };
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
                    input: SwitchInput::Automorphism(input, 1),
                    item,
                    layout,
                    primes,
                    basis,
                    hoisted: true,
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
