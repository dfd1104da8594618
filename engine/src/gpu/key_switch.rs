//! The fused key switch. With two-pass transforms SEAL's method takes eight dispatches, and seven with a rescale:
//!
//! 1. Two for the inverse NTT of `t`, with the product or automorphism in its load.
//! 2. `lift`: every digit's first forward pass for every other prime. If a digit has several primes, `convert` does that
//!    and the last inverse pass in one.
//! 3. `key_product`: their last pass, the sum against the key, and `P·(c0, c1)`. A plan that is not
//!    `fused` spends one more dispatch on that pass.
//! 4. Two for the inverse NTT of the rows to be divided out.
//! 5. `lift` or `convert`, and `divide`: one forward NTT a row for the special primes and the rescale together.
//!
//! In a large job, step 3 takes only the rows to be divided out. A second `key_product` then takes the place of
//! `divide`, so the other rows' sums never reach memory.
//!
//! Keys too large for a binding are cut into blocks, and steps 2 and 3 run once for each.

use std::ops::Range;
use std::sync::Arc;

use vulkhe_host_ref::{DigitLayout, Rotation, Shaped, SwitchInput, SwitchKey};

use super::batch::{GpuBatch, runs};
use super::devices::Gpu;
use super::grid::{Basis, Grid};
use super::key_cache::Block;
use super::launch::{Launch, Stored};
use super::packed_key::KeyBlock;
use super::piece::Piece;
use super::schedule::{Product, Source};
use super::tables::Table;
use super::transform::Liftable;
use super::view::{RowUse, View};
use crate::error::Result;
use crate::vulkan::Buffer;

/// Digits are lanes, and this many keep the group count of the largest ring within 65,535.
const MOST_DIGITS_IN_BLOCK: usize = 31;

/// Where `key_product.comp` binds the constants of a square, and a key.
const CONSTANTS_BINDING: usize = 6;
const KEY_BINDING: usize = 7;

/// One piece's key switch, up to the sums that are then divided.
pub(super) struct Switch<'a> {
    pub(super) piece: &'a Piece<'a>,
    pub(super) source: Source,
    pub(super) left: View,
    pub(super) right: Option<View>,
    /// Beside a square; see `key_product.comp`.
    pub(super) constants: Option<Arc<Buffer>>,
    pub(super) layout: DigitLayout,
    /// Data primes of the operands.
    pub(super) primes: usize,
    pub(super) role: Role,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    Plain,
    /// Digits are taken before the automorphisms, and shared by them.
    Hoisted,
    /// A transform's giant step. Its `left` is `t` alone, and its `right` a `c0` that has the factor `P` and all rows.
    Giant,
}

/// What the key products of some digits and rows read.
struct Terms<'a> {
    grid: Grid,
    lifted: &'a View,
    key: &'a Stored,
    element: usize,
    /// Whether the sums already hold something.
    continues: bool,
}

/// Words that an item needs for its lifted digits and remainders or for its sums, whichever are more.
pub(super) fn scratch_words(layout: DigitLayout, primes: usize, degree: usize, rotations: usize) -> usize {
    (layout.digit_count(primes) + 2).max(2 * rotations) * (primes + layout.special().len()) * degree
}

impl<'a> Switch<'a> {
    /// For automorphisms of a pair.
    pub(super) fn of_pair(
        piece: &'a Piece<'a>,
        pair: View,
        layout: DigitLayout,
        primes: usize,
        role: Role,
    ) -> Self {
        Self {
            piece,
            source: Source::Automorphism,
            left: pair,
            right: None,
            constants: None,
            layout,
            primes,
            role,
        }
    }

    pub(super) fn basis(&self) -> Basis {
        Basis { data_rows: self.primes, special_gap: self.layout.special().start - self.primes }
    }

    fn product(&self) -> Product {
        if self.role == Role::Hoisted { Product::Hoisted } else { Product::Plain }
    }

    pub(super) fn all_rows(&self) -> Range<usize> {
        0..self.primes + self.layout.special().len()
    }

    /// `P` modulo a data row's prime.
    pub(super) fn special_product(&self, row: usize) -> u64 {
        let primes = self.piece.unit.ring.primes();
        primes[row]
            .modulus()
            .product(primes[self.layout.special()].iter().map(|prime| prime.modulus().value()))
    }

    fn centred(&self) -> bool {
        self.role != Role::Plain || self.layout.centres_digits()
    }

    /// The block of a key for these digits and these primes of the chain, of which `used` digits are read.
    fn key_block(
        &self,
        key: &SwitchKey,
        digits: &Range<usize>,
        primes: &Range<usize>,
        used: usize,
    ) -> Result<Stored> {
        let (unit, layout) = (self.piece.unit, key.layout());
        let digits = digits.start..digits.end.min(key.batch().shape().items);
        let rows = layout.row_of(primes.start)..layout.row_of(primes.end);
        let block = Block { id: key.id(), items: digits.clone(), rows };
        let packed = KeyBlock { ring: &unit.ring, key, digits, primes: primes.clone() };
        let buffer = unit.block(&block, packed.words(), || {
            let mut words = vec![0; packed.words()];
            if !unit.runtime.info().is_pretended {
                packed.pack(&mut words);
            }
            unit.upload(self.piece.tile, c"key", &words)
        })?;
        Ok(Stored { binding: KEY_BINDING, buffer, rows: 2.0 * used as f64, is_packed: true })
    }

    /// Digits and primes in a key's block. They do not depend on the level, so every level shares
    /// the blocks.
    fn block_size(&self) -> (usize, usize) {
        let rows = KeyBlock::rows_in(&self.piece.unit.ring, self.piece.unit.chunk_words);
        let all = self.layout.uncut().key_shape().items;
        let digits = (rows / self.layout.digit_primes().max(2)).clamp(1, all.min(MOST_DIGITS_IN_BLOCK));
        (digits, rows / (2 * digits))
    }

    /// The rows of the sums whose primes lie in `primes`.
    fn rows_of(&self, primes: &Range<usize>) -> Range<usize> {
        let row = |prime: usize| prime.min(self.primes) + prime.saturating_sub(self.layout.special().start);
        row(primes.start)..row(primes.end)
    }

    /// `t` after all its inverse passes but the last, with room to fill its last digit.
    pub(super) fn decompose(&self, element: usize) -> Result<View> {
        let (piece, schedule, digit_primes) = (self.piece, self.piece.schedule(), self.layout.digit_primes());
        let rows = 0..self.primes.next_multiple_of(digit_primes);
        let (whole, grid) = (piece.scratch(c"digits", 1, rows)?, Grid::new(1, self.primes));

        let source = if self.role == Role::Hoisted { Source::Triple } else { self.source };
        let last = |view: &View| view.only_polys(view.polys - 1..view.polys);
        let (left, right) =
            (last(&self.left), self.right.as_ref().filter(|_| source == Source::Product).map(last));
        let operands = [Some(&whole), Some(&left), right.as_ref()];
        piece.launch(
            &Launch::new(c"switch_inverse", schedule.switch_inverse(source), &grid, &operands)
                .arguments(&[element]),
        )?;
        piece.inverse_passes(schedule.middle(), &grid, &whole, &whole, false)?;
        Ok(whole)
    }

    /// Some digits of what [`Self::decompose`] gave.
    fn liftable(&self, whole: &View, digits: &Range<usize>) -> Result<Liftable> {
        let size = self.layout.digit_primes();
        let rows = digits.start * size..self.primes.min(digits.end * size);
        let grid = Grid { rows, basis: self.basis(), ..Grid::new(1, 0) };
        self.piece.prepare_lift(whole, &grid, Some(size), self.centred())
    }

    /// `kept` is the first of the rows that a dividing product's divisor has.
    fn key_product(&self, sums: &View, terms: Terms<'_>, product: Product, kept: usize) -> Result<()> {
        let (piece, Terms { grid, lifted, key, element, continues }) = (self.piece, terms);
        let dropped = (kept < self.primes).then_some(kept);
        let weights =
            piece.unit.table(piece.tile, Table::Weights { special: self.layout.special().start, dropped })?;
        let right = match self.role {
            Role::Giant => self.right.clone().filter(|_| grid.groups.start == 0),
            _ => self.right.as_ref().map(|view| view.using(RowUse::Data)),
        };
        let (sums, lifted) = (sums.visited(if continues { 2.0 } else { 1.0 }), lifted.using(RowUse::Lifted));
        let (step, left, grid) = (
            piece.schedule().key_product(self.source, product),
            self.left.using(RowUse::Data),
            Grid { lanes: 1, ..grid },
        );
        let launch = Launch::new(
            c"key_product",
            step,
            &grid,
            &[Some(&sums), Some(&lifted), Some(&left), right.as_ref()],
        );
        let arguments = [element, if product == Product::Hoisted { element } else { 1 }, continues.into()];
        let constants = self.constants.clone().map(|buffer| Stored {
            binding: CONSTANTS_BINDING,
            buffer,
            rows: 0.0,
            is_packed: false,
        });
        let stored: Vec<_> = constants.into_iter().chain([key.clone()]).collect();
        piece.launch(&launch.table(&weights).reading(&stored).arguments(&arguments).cost(lifted.polys + 2))
    }

    /// For each rotation, `P·(c0, c1) + Σ digit · key` over the data and special primes.
    pub(super) fn sums(&self, rotations: &[Rotation<'_>]) -> Result<Vec<View>> {
        let sums = rotations
            .iter()
            .map(|_| self.piece.scratch(c"key sums", 2, self.all_rows()))
            .collect::<Result<Vec<_>>>()?;
        self.write_sums(rotations, &sums, false)?;
        Ok(sums)
    }

    /// With `continues`, they are added to what `sums` hold.
    pub(super) fn write_sums(
        &self,
        rotations: &[Rotation<'_>],
        sums: &[View],
        continues: bool,
    ) -> Result<()> {
        let (piece, schedule, layout) = (self.piece, self.piece.schedule(), self.layout);
        let (whole, (block_digits, block_primes)) = (self.decompose(rotations[0].0)?, self.block_size());
        let all = layout.digit_count(self.primes);
        for key_digits in
            runs(0..layout.uncut().key_shape().items, block_digits).filter(|digits| digits.start < all)
        {
            let (count, continues) =
                (key_digits.end.min(all) - key_digits.start, continues || key_digits.start > 0);
            let source = self.liftable(&whole, &key_digits)?;

            for primes in
                runs(0..layout.special().end, block_primes).filter(|primes| !self.rows_of(primes).is_empty())
            {
                let lifted = &piece.scratch(c"lifted digits", count, self.rows_of(&primes))?;
                let grid = piece.lift(lifted, &source, self.rows_of(&primes))?;
                if !schedule.fuses(self.product()) {
                    piece.forward_passes(&[*schedule.innermost()], &grid, lifted, lifted)?;
                }
                for (&(element, key), sums) in rotations.iter().zip(sums) {
                    let key = &self.key_block(key, &key_digits, &primes, count)?;
                    let terms = Terms { grid: grid.clone(), lifted, key, element, continues };
                    self.key_product(sums, terms, self.product(), self.primes)?;
                }
            }
        }
        Ok(())
    }

    /// Whether a key's first block has all that this level reads.
    pub(super) fn has_one_block(&self) -> bool {
        let (digits, primes) = self.block_size();
        self.layout.digit_count(self.primes) <= digits && self.layout.special().end <= primes
    }

    pub(super) fn first_block(&self, key: &SwitchKey, digits: usize) -> Result<Stored> {
        self.key_block(key, &(0..self.block_size().0), &(0..self.layout.special().end), digits)
    }

    /// Lifts every digit to all rows, with room for `spare` more polynomials after them.
    pub(super) fn lift_all(&self, whole: &View, spare: usize) -> Result<(Grid, View)> {
        let digits = 0..self.layout.digit_count(self.primes);
        let lifted = self.piece.scratch(c"lifted digits", digits.len() + spare, self.all_rows())?;
        let source = self.liftable(whole, &digits)?;
        Ok((self.piece.lift(&lifted.only_polys(digits), &source, self.all_rows())?, lifted))
    }

    /// Whether the job is large enough for [`Self::sum_and_divide`].
    fn can_divide(&self, kept: usize) -> bool {
        self.piece.schedule().divides((self.all_rows().end - kept) * self.piece.items.len())
            && self.has_one_block()
    }

    fn sum_and_divide(&self, output: &GpuBatch, (element, key): Rotation<'_>) -> Result<()> {
        let (piece, kept) = (self.piece, output.shape().primes);
        let (grid, both) = &self.lift_all(&self.decompose(element)?, 2)?;
        let (count, dropped) = (grid.lanes, kept..grid.rows.end);
        let (lifted, key) = (&both.only_polys(0..count), &self.first_block(key, count)?);
        let terms = |rows, lifted| Terms {
            grid: Grid { rows, ..grid.clone() },
            lifted,
            key,
            element,
            continues: false,
        };
        let sums = piece.scratch(c"key sums", 2, dropped.clone())?;
        self.key_product(&sums, terms(dropped.clone(), lifted), Product::Plain, kept)?;
        piece.lift_remainder(&both.only_polys(count..count + 2), &sums, grid.basis, dropped)?;
        self.key_product(&piece.view(output)?, terms(0..kept, both), Product::Dividing, kept)
    }

    fn run(&self, output: &GpuBatch, rotation: Rotation<'_>, addend: Option<&View>) -> Result<()> {
        if addend.is_none() && self.can_divide(output.shape().primes) {
            return self.sum_and_divide(output, rotation);
        }
        self.finish(output, &self.sums(&[rotation])?[0], addend)
    }

    pub(super) fn finish(&self, output: &GpuBatch, sums: &View, addend: Option<&View>) -> Result<()> {
        self.piece.divide(
            &self.piece.view(output)?,
            sums,
            addend,
            self.basis(),
            self.layout.special().len(),
            output.shape().primes,
        )
    }
}

impl Gpu {
    pub(super) fn key_switch(
        &self,
        output: &GpuBatch,
        input: SwitchInput<'_, GpuBatch>,
        key: &SwitchKey,
        rescale: bool,
        addend: Option<&GpuBatch>,
    ) -> Result<()> {
        let (source, left, right, element) = match input {
            SwitchInput::Triple(triple) => (Source::Triple, triple, None, 1),
            SwitchInput::Product(left, right) => (Source::Product, left, Some(right), 1),
            SwitchInput::Automorphism(pair, element) => (Source::Automorphism, pair, None, element),
            _ => return Err(self.unknown_operation("key_switch")),
        };
        let (layout, primes) = (key.layout(), output.shape().primes + usize::from(rescale));
        self.for_each_piece(
            output,
            &[Some(left), right, addend],
            scratch_words(layout, primes, self.ring.degree(), 1),
            |piece| {
                let switch = Switch {
                    piece,
                    source,
                    left: piece.view(left)?,
                    right: piece.optional_view(right)?,
                    constants: None,
                    layout,
                    primes,
                    role: Role::Plain,
                };
                switch.run(output, (element, key), piece.optional_view(addend)?.as_ref())
            },
        )
    }

    pub(super) fn square(
        &self,
        output: &GpuBatch,
        input: &GpuBatch,
        key: &SwitchKey,
        doubles: bool,
        constant: &[u64],
    ) -> Result<()> {
        let (layout, kept, moduli) = (key.layout(), output.shape().primes, self.ring.primes());
        // Times the divisor, the constant passes through the division unchanged.
        let scaled = |(row, &residue): (usize, &u64)| {
            let divisor = layout.special().chain([kept]).map(|position| moduli[position].modulus().value());
            moduli[row].modulus().product(divisor.chain([residue]))
        };
        let constants: Vec<u64> = constant[..kept].iter().enumerate().map(scaled).chain([0]).collect();
        self.for_each_piece(
            output,
            &[Some(input)],
            scratch_words(layout, kept + 1, self.ring.degree(), 1),
            |piece| {
                let constants = Some(piece.unit.scalars(piece.tile, constants.clone())?);
                let switch = Switch::of_pair(piece, piece.view(input)?, layout, kept + 1, Role::Plain);
                Switch { source: Source::Square, constants, ..switch }.run(
                    output,
                    (1 + usize::from(doubles), key),
                    None,
                )
            },
        )
    }

    /// There is an output for each rotation, and at least one.
    pub(super) fn hoisted(
        &self,
        outputs: &[GpuBatch],
        input: &GpuBatch,
        rotations: &[Rotation<'_>],
    ) -> Result<()> {
        let (layout, primes) = (rotations[0].1.layout(), input.shape().primes);
        self.for_each_piece(
            &outputs[0],
            &[Some(input)],
            scratch_words(layout, primes, self.ring.degree(), rotations.len()),
            |piece| {
                let switch = Switch::of_pair(piece, piece.view(input)?, layout, primes, Role::Hoisted);
                switch
                    .sums(rotations)?
                    .into_iter()
                    .zip(outputs)
                    .try_for_each(|(sums, output)| switch.finish(output, &sums, None))
            },
        )
    }
}
