//! A transform's baby steps and diagonals in one dispatch for every few groups, where all its keys fit the device at once.

use vulkhe_host_ref::{Group, Rotation, Shaped};

use super::diagonals::Form;
use super::grid::Grid;
use super::key_switch::Switch;
use super::launch::{Launch, Stored};
use super::patches::{MOST_BABIES, Steps};
use super::tables::paired;
use super::view::{RowUse, View};
use crate::error::Result;
use crate::vulkan::MAX_BINDINGS;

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
            && (babies.len() <= MOST_BABIES && groups.iter().all(fits))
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

impl FusedSteps<'_> {
    /// For each of the first few groups, the sum of its terms.
    pub(super) fn group_sums(&self, groups: &[Group<'_>]) -> Result<Vec<View>> {
        let (Self { switch, grid, lifted, .. }, groups) = (self, &groups[..groups.len().min(MOST_GROUPS)]);
        let (piece, unit, digits) = (switch.piece, switch.piece.unit, lifted.polys);
        // The `Description` of the kernel, in half words.
        let (mut steps, mut forms, mut stored) = (Vec::new(), [[0; 3]; MOST_GROUPS], Vec::new());
        for (number, Group { diagonals, .. }) in groups.iter().enumerate() {
            let (shape, form) = (diagonals.shape(), Form::of(diagonals));
            let buffer = piece.diagonals(diagonals, 0..shape.items, 0..shape.primes)?;
            stored.push(form.stored(FIRST_DIAGONALS_BINDING + number, buffer, shape.items));
            forms[number] = [shape.primes, diagonals.layout().kept_primes() - switch.primes, form.code()];
        }
        for (number, baby) in self.babies.iter().enumerate() {
            let term = |group: usize| groups.get(group)?.babies.iter().position(|&baby| baby == number);
            let terms: [u8; 4] = std::array::from_fn(|group| term(group).map_or(NO_TERM, |term| term as u8));
            if terms == [NO_TERM; 4] {
                continue;
            }
            if let Some((_, key)) = baby {
                stored.push(Stored {
                    binding: FIRST_KEY_BINDING + steps.len(),
                    ..switch.first_block(key, digits)?
                });
            }
            steps.push([baby.map_or(0, |(element, _)| element), u32::from_le_bytes(terms) as usize]);
        }
        let (count, rotated) = (steps.len(), stored.len() - groups.len());
        let elements = std::array::from_fn(|number| steps.get(number).map_or(0, |step| step[0].max(1)));
        steps.resize(MOST_BABIES, [0; 2]);
        let halves: Vec<_> =
            steps.iter().flatten().chain(forms.as_flattened()).map(|&half| half as u32).collect();
        let products = (0..switch.primes).map(|row| switch.special_product(row));
        let description = unit.scalars(piece.tile, paired(&halves).into_iter().chain(products).collect())?;

        let patches = unit.patches(piece.tile, Steps { elements, polys: digits + 1 })?;
        let loads = |unshared: usize| patches.as_ref().map_or(unshared as f64, |own| own.0.loads());
        let sums = piece.scratch(c"group sums", 2 * groups.len(), switch.all_rows())?;
        let lifted = lifted.using(RowUse::Lifted).visited(loads(rotated));
        let pair = switch.left.using(RowUse::Data).visited(loads(count));
        let step = piece.schedule().baby_steps(patches.as_ref().map_or(0, |own| own.0.shared_words));
        let mut launch = Launch::new(c"baby_steps", step, grid, &[Some(&sums), Some(&lifted), Some(&pair)]);
        launch.second_table = Some(patches.as_ref().map_or(&unit.primes, |own| &own.1));
        let launch = launch.table(&description).reading(&stored).cost(count * (digits + groups.len()));
        piece.launch(&launch.arguments(&[count]))?;
        Ok((0..groups.len()).map(|group| sums.only_polys(2 * group..2 * group + 2)).collect())
    }
}
