//! A transform's baby steps and diagonals in one dispatch for every few groups and steps, where all its keys fit the device at once.

use std::sync::Arc;

use vulkhe_host_ref::{Group, Rotation, Shape, Shaped};

use super::diagonals::Form;
use super::grid::Grid;
use super::key_switch::Switch;
use super::launch::{Launch, Stored};
use super::patches::{MOST_BABIES, Steps};
use super::tables::paired;
use super::view::{RowUse, View};
use crate::error::Result;
use crate::vulkan::{Buffer, MAX_BINDINGS};

/// As in `baby_steps.comp`.
const MOST_GROUPS: usize = 4;
const NO_TERM: u8 = 255;
const FIRST_DIAGONALS_BINDING: usize = 6;
const FIRST_KEY_BINDING: usize = FIRST_DIAGONALS_BINDING + MOST_GROUPS;
/// With more digits, repeating the key products for further groups costs more than storing them.
const MOST_REPEATED_DIGITS: usize = 2;

/// Baby steps whose digits are lifted.
pub(super) struct FusedSteps<'a> {
    switch: &'a Switch<'a>,
    babies: &'a [Option<Rotation<'a>>],
    grid: Grid,
    lifted: View,
}

impl<'a> Switch<'a> {
    fn fuses(&self, babies: &[Option<Rotation<'_>>], groups: &[Group<'_>]) -> bool {
        let unit = self.piece.unit;
        let key_words: usize = babies.iter().flatten().map(|(_, key)| key.batch().words().len()).sum();
        let fits = |Group { babies, diagonals, .. }: &Group<'_>| {
            babies.len() * diagonals.shape().primes * Form::of(diagonals).length <= unit.chunk_words
                && (1..babies.len()).all(|at| !babies[..at].contains(&babies[at]))
        };
        unit.runtime.info().indexes_buffers
            && unit.runtime.limits.bindings >= MAX_BINDINGS
            && (babies.len() <= NO_TERM.into() && groups.iter().all(fits))
            && (groups.len() <= MOST_GROUPS || self.layout.digit_count(self.primes) <= MOST_REPEATED_DIGITS)
            && 2 * groups.len().min(MOST_GROUPS) * self.all_rows().len() * self.piece.degree()
                <= unit.chunk_words
            && (1..=unit.key_room() / 2).contains(&(8 * key_words as u64))
            && self.has_one_block()
    }

    /// `None` unless the kernel can take this transform.
    pub(super) fn fused_steps(
        &'a self,
        babies: &'a [Option<Rotation<'a>>],
        groups: &[Group<'_>],
    ) -> Result<Option<FusedSteps<'a>>> {
        if !self.fuses(babies, groups) {
            return Ok(None);
        }
        let (grid, lifted) = self.lift_all(&self.decompose(1)?, 0)?;
        self.piece.forward_passes(&[*self.piece.schedule().innermost()], &grid, &lifted, &lifted)?;
        Ok(Some(FusedSteps { switch: self, babies, grid: Grid { lanes: 1, ..grid }, lifted }))
    }
}

/// A baby step, with the number of the diagonal that it meets in each group.
type Step<'a> = (Option<Rotation<'a>>, [u8; MOST_GROUPS]);

impl<'a> FusedSteps<'a> {
    /// For each of the first few groups, the sum of its terms.
    pub(super) fn group_sums(&self, groups: &[Group<'_>]) -> Result<Vec<View>> {
        let (piece, groups) = (self.switch.piece, &groups[..groups.len().min(MOST_GROUPS)]);
        let whole = |Group { diagonals, .. }: &Group<'_>| {
            let Shape { items, primes, .. } = diagonals.shape();
            piece.diagonals(diagonals, 0..items, 0..primes)
        };
        let buffers = groups.iter().map(whole).collect::<Result<Vec<_>>>()?;
        let step = |(number, &baby): (usize, &Option<Rotation<'a>>)| {
            let term = |group: usize| groups.get(group)?.babies.iter().position(|&own| own == number);
            let terms = std::array::from_fn(|group| term(group).map_or(NO_TERM, |term| term as u8));
            (terms != [NO_TERM; MOST_GROUPS]).then_some((baby, terms))
        };
        let steps: Vec<_> = self.babies.iter().enumerate().filter_map(step).collect();
        let sums = piece.scratch(c"group sums", 2 * groups.len(), self.switch.all_rows())?;
        for (number, some) in steps.chunks(MOST_BABIES).enumerate() {
            self.add_steps(&sums, number > 0, some, groups, &buffers)?;
        }
        Ok((0..groups.len()).map(|group| sums.only_polys(2 * group..2 * group + 2)).collect())
    }

    /// The `Description` of the kernel.
    fn description(&self, steps: &[Step<'_>], groups: &[Group<'_>]) -> Vec<u64> {
        let (mut babies, mut forms) = ([[0; 2]; MOST_BABIES], [[0; 3]; MOST_GROUPS]);
        for (place, (baby, terms)) in babies.iter_mut().zip(steps) {
            *place = [baby.map_or(0, |(element, _)| element as u32), u32::from_le_bytes(*terms)];
        }
        for (place, Group { diagonals, .. }) in forms.iter_mut().zip(groups) {
            let gap = diagonals.layout().kept_primes() - self.switch.primes;
            *place = [diagonals.shape().primes, gap, Form::of(diagonals).code()].map(|half| half as u32);
        }
        let products = (0..self.switch.primes).map(|row| self.switch.special_product(row));
        paired(&[babies.as_flattened(), forms.as_flattened()].concat()).into_iter().chain(products).collect()
    }

    /// One dispatch. `buffers` has each group's diagonals.
    fn add_steps(
        &self,
        sums: &View,
        continues: bool,
        steps: &[Step<'_>],
        groups: &[Group<'_>],
        buffers: &[Arc<Buffer>],
    ) -> Result<()> {
        let (Self { switch, grid, lifted, .. }, mut stored) = (self, Vec::new());
        let (piece, unit, digits) = (switch.piece, switch.piece.unit, lifted.polys);
        for (number, (baby, _)) in steps.iter().enumerate() {
            let key = baby.map(|(_, key)| switch.first_block(key, digits)).transpose()?;
            stored.extend(key.map(|key| Stored { binding: FIRST_KEY_BINDING + number, ..key }));
        }
        let rotated = stored.len();
        for (number, (group, buffer)) in groups.iter().zip(buffers).enumerate() {
            let used = steps.iter().filter(|(_, terms)| terms[number] != NO_TERM).count();
            stored.push(Form::of(group.diagonals).stored(
                FIRST_DIAGONALS_BINDING + number,
                Arc::clone(buffer),
                used,
            ));
        }
        let element = |number: usize| steps.get(number).map_or(0, |(baby, _)| baby.map_or(1, |own| own.0));
        let patches =
            unit.patches(piece.tile, Steps { elements: std::array::from_fn(element), polys: digits + 1 })?;
        let loads = |unshared: usize| patches.as_ref().map_or(unshared as f64, |own| own.0.loads());
        let operands = [
            sums.visited(if continues { 2.0 } else { 1.0 }),
            lifted.using(RowUse::Lifted).visited(loads(rotated)),
            switch.left.using(RowUse::Data).visited(loads(steps.len())),
        ];
        let step = piece.schedule().baby_steps(patches.as_ref().map_or(0, |own| own.0.shared_words));
        let description = unit.scalars(piece.tile, self.description(steps, groups))?;
        let mut launch = Launch::new(c"baby_steps", step, grid, &operands.each_ref().map(Some));
        launch.second_table = Some(patches.as_ref().map_or(&unit.primes, |own| &own.1));
        let launch = launch.table(&description).reading(&stored).cost(steps.len() * (digits + groups.len()));
        piece.launch(&launch.arguments(&[steps.len(), continues.into()]))
    }
}
