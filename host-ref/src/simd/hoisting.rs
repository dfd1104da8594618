//! Rotations that share one decomposition.

use rayon::prelude::*;

use super::context::Context;
use super::decomposition::{Polys, Source, Switch};
use super::division::Dividend;
use super::kernels::RowKernels;
use super::row_lists::by_row;
use super::scratch::Scratch;
use super::shuffle::Shuffle;
use super::sums::{Multiplier, Sums};
use super::transform::block_length;
use crate::{Batch, Error, Rotation, Shaped};

/// One prime's rows of a pair's transformed digits, from which any rotation's sums can be had.
pub(super) struct HoistedRow<'a> {
    switch: &'a Switch<'a>,
    kernels: &'a dyn RowKernels,
    pair: Polys<'a>,
    row: usize,
    /// A row for each digit.
    digits: &'a [u64],
    /// A block that is filled with `P`.
    factors: Scratch<'a>,
}

impl<'a> HoistedRow<'a> {
    pub(super) fn new(
        switch: &'a Switch<'a>,
        pair: Polys<'a>,
        row: usize,
        lifted: &'a mut [u64],
    ) -> Result<Self, Error> {
        let (kernels, degree) = (switch.context.kernels(switch.basis.position(row)), pair.degree);
        let length = block_length(degree);
        let mut factors = switch.context.ring.scratch.take(length)?;
        factors.fill(switch.special_product(row));
        for offset in (0..degree).step_by(length) {
            let wanted = kernels.tile_twiddles(offset + length);
            let mut ahead = wanted.iter();
            for digit in switch.others(row) {
                kernels.finish_lifted(&mut lifted[digit * degree + offset..], offset, &mut ahead);
            }
        }
        Ok(Self { switch, kernels, pair, row, digits: lifted, factors })
    }

    /// The block at `offset` of `P` times the pair under one of `rotations`, or with none of `P` times the pair.
    /// Callers take all the rotations of one block before the next.
    pub(super) fn sum_block(
        &self,
        rotations: &[Option<Rotation<'_>>],
        number: usize,
        offset: usize,
        outputs: [&mut [u64]; 2],
    ) {
        let (switch, degree, length) = (self.switch, self.pair.degree, outputs[0].len());
        let (factors, own) = (&self.factors[..], switch.own(self.row));
        let block = |poly, start: usize| &self.pair.row(poly, self.row)[start..][..length];
        let mut sums = Sums::new(self.kernels, outputs);
        if let Some((element, key)) = rotations[number] {
            sums.shuffle = Shuffle::new(degree, element, offset);
            let (source, prime) = (sums.shuffle.source, switch.basis.position(self.row));
            let (next, wraps) = (rotations[(number + 1) % rotations.len()], number + 1 == rotations.len());
            let next = Shuffle::new(
                degree,
                next.map_or(1, |next| next.0),
                (offset + usize::from(wraps) * length) % degree,
            );
            sums.shuffle = sums.shuffle.before(next);
            let key_blocks = |digit| [0, 1].map(|half| &key.row(digit, half, prime)[offset..][..length]);
            for digit in switch.others(self.row) {
                sums.add(
                    Multiplier::ShuffledReady(&self.digits[digit * degree + source..][..length]),
                    key_blocks(digit),
                );
            }
            if let Some(digit) = own {
                sums.add(Multiplier::ShuffledResidues(block(1, source)), key_blocks(digit));
                sums.add(Multiplier::ShuffledResidues(block(0, source)), [factors, &[]]);
            }
        } else if own.is_some() {
            sums.add(Multiplier::Scalar(factors[0]), [block(0, offset), block(1, offset)]);
        }
        sums.finish();
    }
}

impl Context<'_> {
    pub(crate) fn hoisted(
        &self,
        input: &Batch,
        rotations: &[Rotation<'_>],
        outputs: &mut [Batch],
    ) -> Result<(), Error> {
        let Some(layout) = rotations.first().map(|(_, key)| key.layout()) else { return Ok(()) };
        let (primes, degree, special) = (input.shape().primes, self.degree, layout.special().len());
        let (basis, length) = (&self.basis((0..primes).chain(layout.special())), block_length(degree));
        let mut outputs: Vec<_> = outputs
            .iter_mut()
            .map(|output| output.words_mut().chunks_exact_mut(2 * primes * degree))
            .collect();
        let steps: Vec<_> = rotations.iter().copied().map(Some).collect();
        let mut pairs: Vec<_> = by_row(&mut outputs).collect();
        let items = pairs.par_chunks_exact_mut(rotations.len()).enumerate();
        self.for_each_item(items, Self::transforms_in_switch(layout, primes), |context, (item, pairs)| {
            let (switch, pair) = (Switch { context, layout, primes, basis }, Polys::of(input, item));
            let decomposed = [switch.decompose(Source::Hoisted(pair))?];
            let mut dropped = self.ring.scratch.take(2 * rotations.len() * special * degree)?;
            let mut halves: Vec<_> =
                (pairs.iter_mut().flat_map(|pair| pair.chunks_exact_mut(primes * degree)))
                    .zip(dropped.chunks_exact_mut(special * degree))
                    .map(|(kept, dropped)| Dividend::in_place(kept, dropped))
                    .collect();
            let mut rows: Vec<_> =
                by_row(&mut halves.iter_mut().map(|half| half.rows(degree)).collect::<Vec<_>>()).collect();
            switch.for_each_lifted_row(&decomposed, &mut rows, |row, lifted, outputs| {
                let hoisted = HoistedRow::new(&switch, pair, row, lifted)?;
                for offset in (0..degree).step_by(length) {
                    for (number, outputs) in outputs.as_chunks_mut().0.iter_mut().enumerate() {
                        hoisted.sum_block(
                            &steps,
                            number,
                            offset,
                            outputs.each_mut().map(|row| &mut row[offset..][..length]),
                        );
                    }
                }
                Ok(())
            })?;
            context.tasks(halves.par_chunks_exact_mut(2)).try_for_each(|pair| context.divide(basis, pair))
        })
    }
}
