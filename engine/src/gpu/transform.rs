//! Sequences of NTT passes, and the lift and the rounded division that are built from them.

use vulkhe_glsl::catalogue::Kernel;

use super::launch::{Basis, Grid, Groups, Launch};
use super::piece::Piece;
use super::schedule::Pass;
use super::tables::Table;
use super::view::{RowUse, View};
use crate::error::Result;

impl Piece<'_> {
    /// The first of `passes` reads `source`; the others work in place.
    pub(super) fn forward_passes<'v>(
        &self,
        passes: &[Pass],
        grid: &Grid,
        result: &'v View,
        mut source: &'v View,
    ) -> Result<()> {
        for pass in passes {
            self.launch(&Launch::new(
                c"ntt",
                self.schedule().forward(pass),
                grid,
                &[Some(result), Some(source)],
            ))?;
            source = result;
        }
        Ok(())
    }

    /// Undoes `passes`, last first. See `ntt_inverse.comp` for `centres`.
    pub(super) fn inverse_passes<'v>(
        &self,
        passes: &[Pass],
        grid: &Grid,
        result: &'v View,
        mut source: &'v View,
        centres: bool,
    ) -> Result<()> {
        for pass in passes.iter().rev() {
            self.launch(&Launch::new(
                c"inverse_ntt",
                self.schedule().inverse(pass, centres),
                grid,
                &[Some(result), Some(source)],
            ))?;
            source = result;
        }
        Ok(())
    }

    /// Turns each lane's rows of coefficients into mixed-radix digits. One row already is one.
    pub(super) fn mixed_radix(&self, digits: &View, basis: Basis, groups: Groups) -> Result<()> {
        if groups.rows == 1 {
            return Ok(());
        }
        let (grid, radices) = (
            Grid { rows: 0..1, lanes: digits.polys, basis, groups },
            self.unit.table(self.tile, Table::Radices)?,
        );
        let launch = Launch::new(
            c"mixed_radix",
            self.schedule().entrywise(Kernel::MixedRadix),
            &grid,
            &[Some(digits)],
        );
        self.launch(&launch.table(&radices).cost(groups.rows * groups.rows / 2))
    }

    /// Evaluates each lane's digits modulo the grid's primes, and does all forward passes but the last.
    pub(super) fn lift(&self, grid: &Grid, result: &View, digits: &View, centred: bool) -> Result<()> {
        let one_prime = grid.groups.rows == 1;
        let radices = (!one_prime).then(|| self.unit.table(self.tile, Table::Radices)).transpose()?;
        let launch =
            Launch::new(c"lift", self.schedule().lift(one_prime), grid, &[Some(result), Some(digits)]);
        self.launch(
            &launch
                .table(radices.as_deref().unwrap_or(&self.unit.primes))
                .arguments(&[centred.into()])
                .cost(grid.groups.rows),
        )?;
        self.forward_passes(self.schedule().middle(), grid, result, result)
    }

    /// `result = round(dividend / divisor) + addend`. The dividend has the data rows of `basis` and
    /// then `special` more; the divisor is the product of the primes of its rows from `kept` on.
    pub(super) fn divide(
        &self,
        result: &View,
        dividend: &View,
        addend: Option<&View>,
        basis: Basis,
        special: usize,
        kept: usize,
    ) -> Result<()> {
        let (lanes, dropped) = (result.polys, kept..basis.data_rows + special);
        let remainder = self.scratch(c"remainder", lanes, dropped.clone())?;
        let grid = Grid { rows: dropped.clone(), lanes, basis, groups: Groups::default() };
        self.inverse_passes(&self.schedule().passes, &grid, &remainder, dividend, true)?;

        let digits = View { offset: 0, rows: RowUse::First(dropped.len()), ..remainder };
        let groups = Groups { start: kept, step: 0, rows: dropped.len(), end: dropped.end };
        self.mixed_radix(&digits, basis, groups)?;
        let grid = Grid { rows: 0..kept, lanes, basis, groups };
        self.lift(&grid, result, &digits, true)?;

        let divisor = Table::MinusInverse {
            special: self.unit.ring.primes().len() - special,
            dropped: (kept < basis.data_rows).then_some(kept),
        };
        let inverses = self.unit.table(self.tile, divisor)?;
        self.launch(
            &Launch::new(c"divide", self.schedule().divide(), &grid, &[Some(result), Some(dividend), addend])
                .table(&inverses),
        )
    }
}
