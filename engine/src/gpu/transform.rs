//! Sequences of NTT passes, and the lift and the rounded division that are built from them.

use std::ops::Range;

use vulkhe_glsl::catalogue::Kernel;

use super::conversion::Conversion;
use super::grid::{Basis, Grid, Groups};
use super::launch::Launch;
use super::piece::Piece;
use super::schedule::{Digits, Pass};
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

    /// Readies each lane's rows of coefficients for [`Self::lift`]. Those too many to convert in registers become
    /// mixed-radix digits.
    pub(super) fn prepare_lift(&self, digits: &View, basis: Basis, groups: Groups) -> Result<()> {
        let grid = Grid { rows: 0..1, lanes: digits.polys, basis, groups };
        if groups.rows == 1 || Conversion::new(&self.unit.ring, &grid, false).is_some() {
            return Ok(());
        }
        let radices = self.unit.table(self.tile, Table::Radices)?;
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
        let (schedule, sources, operands) = (self.schedule(), grid.groups.rows, [Some(result), Some(digits)]);
        if let Some(conversion) = Conversion::new(&self.unit.ring, grid, centred) {
            let table = self.unit.table(self.tile, Table::Conversion(conversion))?;
            let launch = Launch::new(c"convert", schedule.convert(sources), grid, &operands).table(&table);
            self.launch(
                &launch.arguments(&[conversion.lane_stride(&self.unit.ring)]).cost(sources.div_ceil(2)),
            )?;
            self.launch(&Launch::new(c"lift", schedule.lift(Digits::Converted), grid, &[Some(result); 2]))?;
        } else {
            let radices = (sources > 1).then(|| self.unit.table(self.tile, Table::Radices)).transpose()?;
            let step = schedule.lift(if sources > 1 { Digits::ManyPrimes } else { Digits::OnePrime });
            let launch =
                Launch::new(c"lift", step, grid, &operands).arguments(&[centred.into()]).cost(sources);
            self.launch(&launch.table(radices.as_deref().unwrap_or(&self.unit.primes)))?;
        }
        self.forward_passes(self.schedule().middle(), grid, result, result)
    }

    /// Lifts the centred remainder of the dividend's `dropped` rows to those before them.
    pub(super) fn lift_remainder(
        &self,
        result: &View,
        dividend: &View,
        basis: Basis,
        dropped: Range<usize>,
    ) -> Result<Grid> {
        let lanes = result.polys;
        let remainder = self.scratch(c"remainder", lanes, dropped.clone())?;
        let grid = Grid { rows: dropped.clone(), lanes, basis, groups: Groups::default() };
        self.inverse_passes(&self.schedule().passes, &grid, &remainder, dividend, true)?;

        let digits = View { offset: 0, rows: RowUse::First(dropped.len()), ..remainder };
        let groups = Groups { start: dropped.start, step: 0, rows: dropped.len(), end: dropped.end };
        self.prepare_lift(&digits, basis, groups)?;
        let grid = Grid { rows: 0..dropped.start, lanes, basis, groups };
        self.lift(&grid, result, &digits, true)?;
        Ok(grid)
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
        let grid = self.lift_remainder(result, dividend, basis, kept..basis.data_rows + special)?;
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
