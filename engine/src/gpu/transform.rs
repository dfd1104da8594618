//! Sequences of NTT passes, and the lift and the rounded division that are built from them.

use std::ops::Range;
use std::sync::Arc;

use vulkhe_glsl::catalogue::Kernel;

use super::conversion::Conversion;
use super::grid::{Basis, Grid, Groups};
use super::launch::Launch;
use super::piece::Piece;
use super::schedule::{Digits, Pass};
use super::tables::Table;
use super::view::{RowUse, View};
use crate::error::Result;
use crate::vulkan::Buffer;

enum Method {
    OnePrime,
    /// With the table of radices.
    MixedRadix(Arc<Buffer>),
    Converted(Conversion),
}

/// Digits in the form that their way of lifting takes.
pub(super) struct Liftable {
    digits: View,
    grid: Grid,
    centred: bool,
    method: Method,
}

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
            let [to, from] = [result, source].map(|view| view.using(RowUse::Lifted));
            self.launch(&Launch::new(
                c"ntt",
                self.schedule().forward(pass),
                grid,
                &[Some(&to), Some(&from)],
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

    /// Readies the grid's rows of `view`, which lack only their last inverse pass, for [`Self::lift`]. With `digit_primes`
    /// they are cut into a lane for each digit. Those too many to convert in registers become mixed-radix digits.
    pub(super) fn prepare_lift(
        &self,
        view: &View,
        rows: &Grid,
        digit_primes: Option<usize>,
        centred: bool,
    ) -> Result<Liftable> {
        let (Range { start, end }, degree) = (rows.rows.clone(), self.degree());
        let size = digit_primes.unwrap_or(end - start);
        let mut digits = view.using(RowUse::First(size)).advanced(start * degree);
        if digit_primes.is_some() {
            (digits.polys, digits.poly_stride) = ((end - start).div_ceil(size), size * degree);
        }
        let groups = Groups { start, step: digit_primes.unwrap_or(0), rows: size, end };
        let grid = Grid { rows: 0..1, lanes: digits.polys, basis: rows.basis, groups };
        let conversion = Conversion::new(&self.unit.ring, &grid, centred);
        if conversion.is_none() {
            self.inverse_passes(&self.schedule().passes[..1], rows, view, view, centred)?;
        }
        let method = match conversion {
            Some(conversion) => Method::Converted(conversion),
            None if groups.rows == 1 => Method::OnePrime,
            None => {
                let radices = self.unit.table(self.tile, Table::Radices)?;
                let step = self.schedule().entrywise(Kernel::MixedRadix);
                let updated = digits.visited(2.0);
                let launch = Launch::new(c"mixed_radix", step, &grid, &[Some(&updated)]);
                self.launch(&launch.table(&radices).cost(groups.rows * groups.rows / 2))?;
                Method::MixedRadix(radices)
            }
        };
        Ok(Liftable { digits, grid, centred, method })
    }

    /// Evaluates each lane's digits modulo these rows' primes, and does all forward passes but the last. It returns
    /// the grid that it covers.
    pub(super) fn lift(&self, result: &View, source: &Liftable, rows: Range<usize>) -> Result<Grid> {
        let (schedule, grid) = (self.schedule(), Grid { rows, ..source.grid.clone() });
        let result = &result.using(RowUse::Lifted);
        let (sources, operands) = (grid.groups.rows, [Some(result), Some(&source.digits)]);
        let on_load = |digits: Digits| {
            Launch::new(c"lift", schedule.lift(digits), &grid, &operands)
                .arguments(&[source.centred.into()])
                .cost(sources)
        };
        match &source.method {
            Method::OnePrime => self.launch(&on_load(Digits::OnePrime))?,
            Method::MixedRadix(radices) => self.launch(&on_load(Digits::ManyPrimes).table(radices))?,
            &Method::Converted(conversion) => {
                let (table, (step, stages, log_radix)) = (
                    self.unit.table(self.tile, Table::Conversion(conversion))?,
                    schedule.convert(conversion.limbs),
                );
                let twiddles = self.unit.table(self.tile, Table::OuterTwiddles { stages, log_radix })?;
                let mut launch = Launch::new(c"convert", step, &grid, &operands).table(&table);
                launch.second_table = Some(&twiddles);
                let arguments = [source.centred.into(), conversion.lane_stride(&self.unit.ring)];
                self.launch(&launch.arguments(&arguments).cost(conversion.limbs.div_ceil(4)))?;
            }
        }
        self.forward_passes(schedule.middle(), &grid, result, result)?;
        Ok(grid)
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
        self.inverse_passes(&self.schedule().passes[1..], &grid, &remainder, dividend, true)?;
        self.lift(result, &self.prepare_lift(&remainder, &grid, None, true)?, 0..dropped.start)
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
        let updated = result.visited(2.0);
        let operands = [Some(&updated), Some(dividend), addend];
        self.launch(&Launch::new(c"divide", self.schedule().divide(), &grid, &operands).table(&inverses))
    }
}
