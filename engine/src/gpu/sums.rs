//! Sums of many terms, each dispatch taking as many as the device has bindings for.

use vulkhe_host_ref::{Diagonals, Shaped};

use super::batch::{GpuBatch, runs};
use super::devices::Gpu;
use super::diagonals::Form;
use super::entrywise::whole_grid;
use super::grid::Grid;
use super::launch::{Launch, Stored};
use super::piece::Piece;
use super::schedule::{FEW_TERMS, Factors, MANY_TERMS};
use super::view::View;
use crate::error::Result;
use crate::vulkan::{Buffer, LEAST_BINDINGS};

/// Where `terms.glsl` binds its factors.
const FACTORS_BINDING: usize = 2;

/// One dispatch's share of a sum.
struct Terms<'a> {
    factors: Factors,
    views: &'a [&'a View],
    scalars: Option<&'a Buffer>,
    diagonals: &'a [Stored],
    /// Whether the result already holds earlier terms.
    continues: bool,
    /// For diagonals: their form, their gap, and the table's rows; see `terms.glsl`.
    layout: (usize, usize, std::ops::Range<usize>),
}

impl<'a> Terms<'a> {
    fn new(factors: Factors, views: &'a [&'a View], continues: bool) -> Self {
        Self { factors, views, scalars: None, diagonals: &[], continues, layout: Default::default() }
    }
}

impl Piece<'_> {
    fn most_terms(&self) -> usize {
        if self.unit.runtime.limits.bindings >= LEAST_BINDINGS - FEW_TERMS + MANY_TERMS {
            MANY_TERMS
        } else {
            FEW_TERMS
        }
    }

    fn add_terms(&self, grid: &Grid, result: &View, terms: Terms<'_>) -> Result<()> {
        let (count, (form, gap, rows)) = (terms.views.len(), terms.layout);
        let is_long_product = terms.factors == Factors::Products;
        let lane_polys = if grid.lanes <= 3 && !is_long_product { grid.lanes } else { 1 };
        let grid = Grid { lanes: grid.lanes / lane_polys, ..grid.clone() };
        // Each polynomial of a long product's factor is read for each of the other's.
        let visits = |term: usize| if is_long_product { terms.views[term ^ 1].polys as f64 } else { 1.0 };
        let views = terms.views.iter().enumerate().map(|(term, view)| view.visited(visits(term)));
        let views: Vec<_> =
            [result.visited(if terms.continues { 2.0 } else { 1.0 })].into_iter().chain(views).collect();
        let label = match terms.factors {
            Factors::Scalars => c"linear",
            Factors::Diagonals => c"diagonals",
            Factors::Products | Factors::ShortProducts => c"dot",
        };
        let step = self.schedule().sum(terms.factors, count, lane_polys);
        let launch = Launch::new(label, step, &grid, &views.iter().map(Some).collect::<Vec<_>>());
        let arguments =
            [count | usize::from(terms.continues) << 8 | form << 16, gap, rows.start | rows.len() << 16];
        let launch = launch.packing_terms().table(terms.scalars.unwrap_or(&self.unit.primes));
        self.launch(&launch.reading(terms.diagonals).arguments(&arguments).cost(count.max(1) * lane_polys))
    }

    /// `result = Σ term · factor(number of the term, row) + constant`.
    pub(super) fn add_scaled(
        &self,
        grid: &Grid,
        result: &View,
        terms: &[&View],
        factor: impl Fn(usize, usize) -> u64,
        constant: Option<&[u64]>,
    ) -> Result<()> {
        // With no terms there is still a result to clear.
        for some in
            runs(0..terms.len().max(1), self.most_terms()).map(|some| some.start..some.end.min(terms.len()))
        {
            let (factor, constant) = (&factor, constant.filter(|_| some.start == 0));
            let row = |row| {
                some.clone()
                    .map(move |term| factor(term, row))
                    .chain([constant.map_or(0, |constant| constant[row])])
            };
            let table = self.unit.scalars(self.tile, (0..grid.rows.end).flat_map(row).collect())?;
            let own = Terms::new(Factors::Scalars, &terms[some.clone()], some.start > 0);
            self.add_terms(grid, result, Terms { scalars: Some(&table), ..own })?;
        }
        Ok(())
    }

    /// `result = Σ term · diagonal` over the data and special rows, plus what it holds if it `continues`.
    pub(super) fn add_diagonals(
        &self,
        grid: &Grid,
        result: &View,
        continues: bool,
        terms: &[&View],
        diagonals: &Diagonals,
    ) -> Result<()> {
        let (form, stored_rows) = (Form::of(diagonals), diagonals.shape().primes);
        let (data_rows, kept) = (grid.basis.data_rows, diagonals.layout().kept_primes());
        let grid_row = |stored: usize| stored.min(data_rows) + stored.saturating_sub(kept);
        let fitting = self.unit.chunk_words / form.length;
        for items in runs(0..terms.len(), self.most_terms().min(fitting)) {
            for rows in runs(0..stored_rows, fitting / items.len()) {
                let grid = Grid { rows: grid_row(rows.start)..grid_row(rows.end), ..grid.clone() };
                if grid.rows.is_empty() {
                    continue;
                }
                let buffer = self.diagonals(diagonals, items.clone(), rows.clone())?;
                let terms = Terms {
                    diagonals: &[form.stored(FACTORS_BINDING, buffer, items.len())],
                    layout: (form.code(), kept - data_rows, rows),
                    ..Terms::new(Factors::Diagonals, &terms[items.clone()], continues || items.start > 0)
                };
                self.add_terms(&grid, result, terms)?;
            }
        }
        Ok(())
    }
}

impl Gpu {
    /// Calls `record` for each piece, with the views of the result and of `terms`.
    fn sum<'a>(
        &self,
        output: &GpuBatch,
        terms: impl Iterator<Item = &'a GpuBatch>,
        record: impl Fn(&Piece<'_>, &View, &[&View]) -> Result<()>,
    ) -> Result<()> {
        let terms: Vec<_> = terms.map(Some).collect();
        self.for_each_piece(output, &terms, 0, |piece| {
            let views = terms.iter().flatten().map(|term| piece.view(term)).collect::<Result<Vec<_>>>()?;
            record(piece, &piece.view(output)?, &views.iter().collect::<Vec<_>>())
        })
    }

    pub(super) fn dot(&self, output: &GpuBatch, pairs: &[(&GpuBatch, &GpuBatch)]) -> Result<()> {
        self.sum(output, pairs.iter().flat_map(|&(left, right)| [left, right]), |piece, result, views| {
            let are_short = views.iter().all(|view| view.polys <= 2);
            let factors = if are_short { Factors::ShortProducts } else { Factors::Products };
            views.chunks(piece.most_terms()).enumerate().try_for_each(|(number, views)| {
                piece.add_terms(&whole_grid(output), result, Terms::new(factors, views, number > 0))
            })
        })
    }

    pub(super) fn linear(
        &self,
        output: &GpuBatch,
        terms: &[(&GpuBatch, &[u64])],
        constant: Option<&[u64]>,
    ) -> Result<()> {
        self.sum(output, terms.iter().map(|&(term, _)| term), |piece, result, views| {
            piece.add_scaled(&whole_grid(output), result, views, |term, row| terms[term].1[row], constant)
        })
    }
}
