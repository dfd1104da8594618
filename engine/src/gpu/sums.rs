//! Sums of many terms, each dispatch taking as many as the device has bindings for.

use vulkhe_host_ref::{Diagonals, Shaped};

use super::batch::{GpuBatch, runs};
use super::devices::Gpu;
use super::entrywise::whole_grid;
use super::grid::Grid;
use super::key_cache::Block;
use super::launch::Launch;
use super::piece::Piece;
use super::schedule::{FEW_TERMS, Factors, MANY_TERMS};
use super::view::View;
use crate::error::Result;
use crate::vulkan::{Buffer, LEAST_BINDINGS};

/// One dispatch's share of a sum.
struct Terms<'a> {
    factors: Factors,
    views: &'a [&'a View],
    table: Option<&'a Buffer>,
    /// Whether the result already holds earlier terms.
    continues: bool,
    /// For diagonals: the log of their run, their gap, and the table's rows; see `terms.glsl`.
    layout: (usize, usize, std::ops::Range<usize>),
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
        let (count, (log_run, gap, rows)) = (terms.views.len(), terms.layout);
        let operands: Vec<_> = [result].into_iter().chain(terms.views.iter().copied()).map(Some).collect();
        let launch = Launch::new(c"sum_terms", self.schedule().sum(terms.factors, count), grid, &operands);
        let arguments =
            [count | usize::from(terms.continues) << 8 | log_run << 16, gap, rows.start | rows.len() << 16];
        self.launch(
            &launch
                .packing_terms()
                .table(terms.table.unwrap_or(&self.unit.primes))
                .arguments(&arguments)
                .cost(count.max(1)),
        )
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
            let table = self.unit.upload(
                self.tile,
                c"scalars",
                &(0..grid.rows.end).flat_map(row).collect::<Vec<_>>(),
            )?;
            let (continues, views) = (some.start > 0, &terms[some]);
            self.add_terms(
                grid,
                result,
                Terms {
                    factors: Factors::Scalars,
                    views,
                    table: Some(&table),
                    continues,
                    layout: Default::default(),
                },
            )?;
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
        let (length, stored_rows) = (self.degree() / diagonals.run(), diagonals.shape().primes);
        let (data_rows, kept) = (grid.basis.data_rows, diagonals.layout().kept_primes());
        let grid_row = |stored: usize| stored.min(data_rows) + stored.saturating_sub(kept);
        let fitting = self.unit.chunk_words / length;
        for items in runs(0..terms.len(), self.most_terms().min(fitting)) {
            for rows in runs(0..stored_rows, fitting / items.len()) {
                let grid = Grid { rows: grid_row(rows.start)..grid_row(rows.end), ..grid.clone() };
                if grid.rows.is_empty() {
                    continue;
                }
                let parts = items.clone().map(|item| {
                    &diagonals.words()[(item * stored_rows + rows.start) * length..][..rows.len() * length]
                });
                let table = self.unit.block(
                    self.tile,
                    &Block { id: diagonals.id(), items: items.clone(), rows: rows.clone() },
                    parts,
                )?;
                let terms = Terms {
                    factors: Factors::Diagonals,
                    views: &terms[items.clone()],
                    table: Some(&table),
                    continues: continues || items.start > 0,
                    layout: (diagonals.run().ilog2() as usize, kept - data_rows, rows),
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
            views.chunks(piece.most_terms()).enumerate().try_for_each(|(number, views)| {
                let terms = Terms {
                    factors: Factors::Products,
                    views,
                    table: None,
                    continues: number > 0,
                    layout: Default::default(),
                };
                piece.add_terms(&whole_grid(output), result, terms)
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
