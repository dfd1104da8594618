//! The double-hoisted transform, from the key switch's steps, and the lift from the first prime.

use vulkhe_glsl::catalogue::Kernel;
use vulkhe_host_ref::{Group, Rotation, Shaped};

use super::batch::GpuBatch;
use super::devices::Gpu;
use super::grid::Grid;
use super::key_switch::{Role, Switch, scratch_words};
use super::launch::Launch;
use super::view::View;
use crate::error::Result;

impl Switch<'_> {
    /// Both polynomials, over the data and special primes.
    fn extended(&self) -> Grid {
        Grid { basis: self.basis(), ..Grid::new(2, self.primes + self.layout.special().len()) }
    }

    /// `P` times the pair, which is zero in the special rows.
    fn unrotated(&self) -> Result<View> {
        let (grid, product) = (self.extended(), |_, row| self.special_product(row));
        let step = self.piece.scratch(c"baby step", 2, grid.rows.clone())?;
        self.piece.add_scaled(&Grid::new(2, self.primes), &step, &[&self.left], product, None)?;
        self.piece.add_scaled(
            &Grid { rows: self.primes..grid.rows.end, ..grid },
            &step,
            &[],
            |_, _| 0,
            None,
        )?;
        Ok(step)
    }

    fn baby_steps(&self, babies: &[Option<Rotation<'_>>]) -> Result<Vec<View>> {
        let rotations: Vec<_> = babies.iter().flatten().copied().collect();
        let mut rotated = if rotations.is_empty() { Vec::new() } else { self.sums(&rotations)? }.into_iter();
        babies
            .iter()
            .map(|baby| baby.and_then(|_| rotated.next()).map_or_else(|| self.unrotated(), Ok))
            .collect()
    }

    /// The rotation of a group's sum, plus the giant steps that reached its parent `earlier`.
    fn giant_step(&self, sum: &View, rotation: Rotation<'_>, earlier: Option<View>) -> Result<View> {
        let (piece, grid) = (self.piece, self.extended());
        let second = piece.scratch(c"divided sum", 1, 0..self.primes)?;
        piece.divide(
            &second,
            &sum.only_polys(1..2),
            None,
            self.basis(),
            self.layout.special().len(),
            self.primes,
        )?;
        let continues = earlier.is_some();
        let step = earlier.map_or_else(|| piece.scratch(c"key sums", 2, grid.rows), Ok)?;
        let switch = Switch::of_pair(piece, second, self.layout, self.primes, Role::Giant);
        Switch { right: Some(sum.only_polys(0..1)), ..switch }.write_sums(
            &[rotation],
            std::slice::from_ref(&step),
            continues,
        )?;
        Ok(step)
    }
}

impl Gpu {
    pub(super) fn transform(
        &self,
        output: &GpuBatch,
        input: &GpuBatch,
        babies: &[Option<Rotation<'_>>],
        groups: &[Group<'_>],
    ) -> Result<()> {
        let (layout, primes) = (groups[0].diagonals.layout(), input.shape().primes);
        let scratch = scratch_words(layout, primes, self.ring.degree(), babies.len() + 3);
        self.for_each_piece(output, &[Some(input)], scratch, |piece| {
            let switch = Switch::of_pair(piece, piece.view(input)?, layout, primes, Role::Hoisted);
            let (grid, fused) = (switch.extended(), switch.fused_steps(babies, groups)?);
            let steps = if fused.is_some() { Vec::new() } else { switch.baby_steps(babies)? };
            // For each group, what has reached it: giant steps, and if they are fused its own terms.
            let (mut carried, mut summed) = (vec![None; groups.len()], 0);
            for (number, group) in groups.iter().enumerate() {
                let last_needed = group.giant.map_or(number, |(_, parent)| parent);
                while let Some(fused) = fused.as_ref().filter(|_| summed <= last_needed) {
                    for sum in fused.group_sums(&groups[summed..])? {
                        carried[summed] = Some(sum);
                        summed += 1;
                    }
                }
                let continues = carried[number].is_some();
                let sum = carried[number]
                    .take()
                    .map_or_else(|| piece.scratch(c"group sum", 2, grid.rows.clone()), Ok)?;
                if fused.is_none() {
                    let terms: Vec<_> = group.babies.iter().map(|&baby| &steps[baby]).collect();
                    piece.add_diagonals(&grid, &sum, continues, &terms, group.diagonals)?;
                }
                match group.giant {
                    Some((rotation, parent)) => {
                        carried[parent] = Some(switch.giant_step(&sum, rotation, carried[parent].take())?)
                    }
                    None => switch.finish(output, &sum, None)?,
                }
            }
            Ok(())
        })
    }

    pub(super) fn raise(&self, output: &GpuBatch, input: &GpuBatch, poly: usize) -> Result<()> {
        self.for_each_piece(output, &[Some(input)], 0, |piece| {
            let (schedule, first_row) = (piece.schedule(), Grid::new(1, 1));
            let (result, source) = (piece.view(output)?, piece.view(input)?.only_polys(poly..poly + 1));
            piece.launch(&Launch::new(
                c"add",
                schedule.entrywise(Kernel::Add),
                &first_row,
                &[Some(&result), Some(&source)],
            ))?;
            let rows = 1..output.shape().primes;
            if rows.is_empty() {
                return Ok(());
            }
            let digits = piece.scratch(c"digits", 1, 0..1)?;
            piece.inverse_passes(&schedule.passes[1..], &first_row, &digits, &source, true)?;
            let grid = piece.lift(&result, &piece.prepare_lift(&digits, &first_row, None, true)?, rows)?;
            piece.forward_passes(&[*schedule.innermost()], &grid, &result, &result)
        })
    }
}
