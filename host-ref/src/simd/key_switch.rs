//! The fused key switch, which follows the same steps as the GPU's.
//!
//! For each prime, every digit is lifted and its transform opened. Then, block by block, the digits are
//! finished while the key's block is fetched, and summed against it. `P·(c0, c1)` joins those sums, which
//! lets one division serve for the special primes and a rescale. Two items take each block in turn, so
//! that they read the key from main memory once.

use arrayvec::ArrayVec;
use rayon::prelude::*;

use super::context::Context;
use super::decomposition::{Decomposed, Polys, Source, Switch};
use super::division::Dividend;
use super::row_lists::{Rows, by_row};
use super::shuffle::Shuffle;
use super::sums::{Multiplier, Sums};
use super::transform::block_length;
use crate::{Batch, DigitLayout, Error, Shaped, SwitchInput, SwitchKey};

/// The most items that share a key's blocks.
const MOST_ITEMS: usize = 2;
/// The most words of lifted digits that they may have together, since those should stay in the last-level cache.
const MOST_LIFTED_WORDS: usize = 1 << 20;
/// The parts of a row that can be finished apart, since a transform's first pass has at least this radix.
const PARTS: usize = 4;
/// The most blocks that are fetched ahead. More would push each other out of the second-level cache.
const MOST_FETCHED: usize = 48;

impl Switch<'_> {
    /// Adds a row's own terms for the block at `offset`: `t` times its own digit's key, which needs no
    /// transform, and `(c0, c1)` times the factor that fills `factors`. A special row has only a giant step's `c0`.
    fn add_own_terms<'b>(
        &self,
        sums: &mut Sums<'b>,
        source: Source<'b>,
        (row, offset): (usize, usize),
        key: Option<[&'b [u64]; 2]>,
        (factors, spare): (&'b [u64], &'b mut [u64]),
    ) {
        let block = |polys: Polys<'b>, poly, start: usize| &polys.row(poly, row)[start..][..factors.len()];
        match (source, key) {
            (Source::Triple(triple), Some(key)) => {
                sums.add(Multiplier::Scalar(factors[0]), [0, 1].map(|poly| block(triple, poly, offset)));
                sums.add(Multiplier::Residues(block(triple, 2, offset)), key);
            }
            (Source::Product(left, right), Some(key)) => {
                let kernels = self.context.kernels(row);
                let [[a0, a1], [b0, b1]] =
                    [left, right].map(|pair| [0, 1].map(|poly| block(pair, poly, offset)));
                let (t, scaled) = spare.split_at_mut(factors.len());
                let (first, second) = scaled.split_at_mut(factors.len());
                kernels.multiply(t, a1, b1);
                kernels.scale(first, Some(a0), factors[0]);
                kernels.scale(second, Some(a1), factors[0]);
                sums.add(Multiplier::Residues(first), [b0, b1]);
                sums.add(Multiplier::Residues(second), [&[], b0]);
                sums.add(Multiplier::Residues(t), key);
            }
            (Source::Automorphism(pair, element), Some(_)) | (Source::Giant(pair, element), _) => {
                sums.shuffle = Shuffle::new(pair.degree, element, offset);
                sums.add(Multiplier::ShuffledResidues(block(pair, 0, sums.shuffle.source)), [factors, &[]]);
                if let Some(key) = key {
                    sums.add(Multiplier::ShuffledResidues(block(pair, 1, sums.shuffle.source)), key);
                }
            }
            _ => {}
        }
    }

    /// `P·(c0, c1) + Σ digit · key`. For each row in turn, `outputs` has two for each item.
    pub(super) fn sum(
        &self,
        items: &[Decomposed<'_>],
        key: &SwitchKey,
        outputs: &mut [&mut [u64]],
    ) -> Result<(), Error> {
        let (context, degree) = (self.context, self.context.degree);
        // Rows are few and unequal, so an idle thread may take a part of one.
        let part = if context.shares_rows { (degree / PARTS).max(block_length(degree)) } else { degree };
        self.for_each_lifted_row(items, outputs, |row, lifted, outputs| {
            let rows = lifted.chunks_exact_mut(degree).chain(outputs.iter_mut().map(|output| &mut **output));
            let mut rows: Rows<_> = rows.map(|row| row.chunks_exact_mut(part)).collect();
            let mut parts: Rows<_> = by_row(&mut rows).collect();
            context.tasks(parts.par_chunks_exact_mut(rows.len()).enumerate()).try_for_each(
                |(number, parts)| {
                    let (lifted, outputs) = parts.split_at_mut(items.len() * self.digit_count());
                    self.sum_part(items, key, (row, number * part), lifted, outputs)
                },
            )
        })
    }

    /// The part of a row from `start` on, given that part of each item's `lifted` digits.
    fn sum_part(
        &self,
        items: &[Decomposed<'_>],
        key: &SwitchKey,
        (row, start): (usize, usize),
        lifted: &mut [&mut [u64]],
        outputs: &mut [&mut [u64]],
    ) -> Result<(), Error> {
        let (context, prime, digits) = (self.context, self.basis.position(row), self.digit_count());
        let (kernels, length) = (context.kernels(prime), block_length(context.degree));
        let giant = matches!(items[0].source, Source::Giant(..));
        let mut scratch = context.ring.scratch.take(4 * length)?;
        let (factors, spare) = scratch.split_at_mut(length);
        factors.fill(if giant { 1 } else { self.special_product(row) });

        for at in (0..outputs[0].len()).step_by(length) {
            let offset = start + at;
            let key_blocks = |digit| [0, 1].map(|half| &key.row(digit, half, prime)[offset..][..length]);
            let mut shared =
                kernels.tile_twiddles(offset + length).into_iter().chain((0..digits).flat_map(key_blocks));
            for ((item, lifted), outputs) in
                items.iter().zip(lifted.chunks_exact_mut(digits)).zip(outputs.as_chunks_mut().0)
            {
                let outputs = outputs.each_mut().map(|output| &mut output[at..][..length]);
                {
                    let own = (row < self.primes || giant).then(|| item.source.blocks(row, offset));
                    let blocks = shared
                        .by_ref()
                        .map(|block| -> &[u64] { block })
                        .chain(own.into_iter().flatten())
                        .chain(outputs.iter().map(|block| &**block));
                    let wanted: ArrayVec<_, MOST_FETCHED> =
                        blocks.filter(|block| !block.is_empty()).take(MOST_FETCHED).collect();
                    let mut ahead = wanted.iter();
                    self.others(row).for_each(|digit| {
                        kernels.finish_lifted(&mut lifted[digit][at..], offset, &mut ahead)
                    });
                }
                let mut sums = Sums::new(kernels, outputs);
                sums.continues = giant;
                let own_key = self.own(row).map(key_blocks);
                self.add_own_terms(&mut sums, item.source, (row, offset), own_key, (factors, spare));
                self.others(row)
                    .for_each(|digit| sums.add(Multiplier::Ready(&lifted[digit][at..]), key_blocks(digit)));
                sums.finish();
            }
        }
        Ok(())
    }
}

impl Context<'_> {
    pub(super) fn transforms_in_switch(layout: DigitLayout, primes: usize) -> usize {
        (layout.digit_count(primes) + 2) * (primes + layout.special().len())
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
        let source = |item| match input {
            SwitchInput::Triple(triple) => Source::Triple(Polys::of(triple, item)),
            SwitchInput::Product(left, right) => {
                Source::Product(Polys::of(left, item), Polys::of(right, item))
            }
            SwitchInput::Automorphism(pair, element) => Source::Automorphism(Polys::of(pair, item), element),
        };
        let together = (MOST_LIFTED_WORDS / (layout.digit_count(primes) * degree)).clamp(1, MOST_ITEMS);
        let groups = output.words_mut().par_chunks_mut(together * 2 * kept_words).enumerate();
        self.for_each_item(groups, Self::transforms_in_switch(layout, primes), |context, (group, kept)| {
            let (switch, polys) = (Switch { context, layout, primes, basis }, kept.len() / kept_words);
            let items = (group * together..).take(polys / 2);
            let decomposed: ArrayVec<_, MOST_ITEMS> =
                items.clone().map(|item| switch.decompose(source(item))).collect::<Result<_, _>>()?;
            let mut dropped = self.ring.scratch.take(polys * dropped_words)?;
            let mut halves: ArrayVec<_, { 2 * MOST_ITEMS }> = (kept.chunks_exact_mut(kept_words))
                .zip(dropped.chunks_exact_mut(dropped_words))
                .map(|(kept, dropped)| Dividend::in_place(kept, dropped))
                .collect();
            {
                let mut rows: ArrayVec<_, { 2 * MOST_ITEMS }> =
                    halves.iter_mut().map(|half| half.rows(degree)).collect();
                let mut rows: Rows<_> = by_row(&mut rows).collect();
                switch.sum(&decomposed, key, &mut rows)?;
            }
            drop(decomposed);
            items.zip(halves.chunks_exact_mut(2)).try_for_each(|(item, pair)| {
                for (poly, half) in pair.iter_mut().enumerate() {
                    half.addend = addend.map(|addend| Polys::of(addend, item).poly(poly));
                }
                context.divide(basis, pair)
            })
        })
    }
}
