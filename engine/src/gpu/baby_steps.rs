//! A transform's baby steps and diagonals in one dispatch, where all its keys fit the device at once.

use vulkhe_glsl::catalogue::Kernel;
use vulkhe_host_ref::{Group, Rotation, Shaped};

use super::grid::Grid;
use super::key_cache::Block;
use super::key_switch::Switch;
use super::launch::Launch;
use super::view::{RowUse, View};
use crate::error::Result;
use crate::vulkan::MAX_BINDINGS;

/// As in `baby_steps.comp`.
const MOST_GROUPS: usize = 4;
const MOST_BABIES: usize = 16;
const NO_TERM: u8 = 255;

impl Switch<'_> {
    pub(super) fn fuses_baby_steps(&self, babies: &[Option<Rotation<'_>>], groups: &[Group<'_>]) -> bool {
        let unit = self.piece.unit;
        let key_words: usize = babies.iter().flatten().map(|(_, key)| key.batch().words().len()).sum();
        let fits = |Group { babies, diagonals, .. }: &Group<'_>| {
            diagonals.words().len() <= unit.chunk_words
                && (1..babies.len()).all(|at| !babies[..at].contains(&babies[at]))
        };
        unit.runtime.info().indexes_buffers
            && unit.runtime.limits.bindings >= MAX_BINDINGS
            && (babies.len() <= MOST_BABIES && groups.len() <= MOST_GROUPS && groups.iter().all(fits))
            && 2 * groups.len() * self.all_rows().len() * self.piece.degree() <= unit.chunk_words
            && (1..=unit.key_room() / 2).contains(&(8 * key_words as u64))
            && self.has_one_block()
    }

    /// For each group, the sum of its terms.
    pub(super) fn group_sums(
        &self,
        babies: &[Option<Rotation<'_>>],
        groups: &[Group<'_>],
    ) -> Result<Vec<View>> {
        let (piece, unit, digits) = (self.piece, self.piece.unit, self.decompose(1)?);
        let (grid, lifted) = self.lift_all(&digits, 0)?;
        piece.forward_passes(&[*piece.schedule().innermost()], &grid, &lifted, &lifted)?;

        // The `Description` of the kernel, in half words.
        let (mut steps, mut stored, mut log_runs) =
            ([[0u32; 4]; MOST_BABIES], [[0u32; 2]; MOST_GROUPS], [0u32; MOST_GROUPS]);
        let (mut buffers, mut rows_read) = (vec![None; MOST_GROUPS + MOST_BABIES], 0.0);
        for (number, Group { diagonals, .. }) in groups.iter().enumerate() {
            let shape = diagonals.shape();
            let block = Block { id: diagonals.id(), items: 0..shape.items, rows: 0..shape.primes };
            buffers[number] = Some(unit.block(piece.tile, &block, [diagonals.words()].into_iter())?);
            stored[number] =
                [shape.primes, diagonals.layout().kept_primes() - self.primes].map(|count| count as u32);
            log_runs[number] = diagonals.run().ilog2();
            rows_read += shape.items as f64 / diagonals.run() as f64;
        }
        for (number, baby) in babies.iter().enumerate() {
            let term = |group: usize| groups.get(group)?.babies.iter().position(|&baby| baby == number);
            steps[number][3] = u32::from_le_bytes(std::array::from_fn(|group| {
                term(group).map_or(NO_TERM, |term| term as u8)
            }));
            let Some((element, key)) = *baby else { continue };
            let described = [key.batch().shape().primes, key.layout().kept_primes() - self.primes, element];
            steps[number][..3].copy_from_slice(&described.map(|value| value as u32));
            buffers[MOST_GROUPS + number] = Some(self.first_block(key, digits.polys)?.buffer);
            rows_read += 2.0 * digits.polys as f64;
        }
        let halves = [steps.as_flattened(), stored.as_flattened(), &log_runs].concat();
        let words = halves.as_chunks().0.iter().map(|&[low, high]| u64::from(low) | u64::from(high) << 32);
        let words: Vec<_> = words.chain((0..self.primes).map(|row| self.special_product(row))).collect();
        let description = unit.upload(piece.tile, c"baby steps", &words)?;

        let sums = piece.scratch(c"group sums", 2 * groups.len(), self.all_rows())?;
        let (grid, pair) = (Grid { lanes: 1, ..grid }, View { rows: RowUse::Data, ..self.left.clone() });
        let step = piece.schedule().entrywise(Kernel::BabySteps);
        let launch = Launch::new(c"baby_steps", step, &grid, &[Some(&sums), Some(&lifted), Some(&pair)]);
        let launch = launch
            .table(&description)
            .reading(&buffers, rows_read)
            .cost(babies.len() * (digits.polys + groups.len()));
        piece.launch(&launch.arguments(&[babies.len(), babies.iter().flatten().count()]))?;
        Ok((0..groups.len()).map(|group| sums.only_polys(2 * group..2 * group + 2)).collect())
    }
}
