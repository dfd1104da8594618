//! A kernel with its grid and operands, and the words and work that those come to.

use std::ffi::CStr;
use std::ops::Range;
use std::sync::Arc;

use vulkhe_glsl::catalogue::Kernel;

use super::grid::{Basis, Grid};
use super::schedule::{MANY_TERMS, Step};
use super::view::{RowUse, View};
use crate::vulkan::{Buffer, Work};

pub(super) const OPERANDS: usize = 1 + MANY_TERMS;

#[derive(Clone)]
pub(super) struct Launch<'a> {
    pub(super) label: &'static CStr,
    pub(super) step: Step,
    pub(super) grid: &'a Grid,
    /// The first is written. `None` is an operand with no polynomials.
    pub(super) operands: [Option<&'a View>; OPERANDS],
    pub(super) table: Option<&'a Buffer>,
    /// Further buffers, each bound whole, and how many of their rows a row of the result reads.
    pub(super) whole: &'a [Option<Arc<Buffer>>],
    pub(super) whole_rows: f64,
    pub(super) arguments: [usize; 3],
    /// How many times the kernel repeats its step's work on each entry.
    cost: usize,
    /// Whether the operands after the first are the terms of `terms.glsl`.
    pub(super) packs_terms: bool,
}

impl<'a> Launch<'a> {
    pub(super) fn new(label: &'static CStr, step: Step, grid: &'a Grid, given: &[Option<&'a View>]) -> Self {
        let operands = std::array::from_fn(|slot| given.get(slot).copied().flatten());
        Self {
            label,
            step,
            grid,
            operands,
            table: None,
            whole: &[],
            whole_rows: 0.0,
            arguments: [0; 3],
            cost: 1,
            packs_terms: false,
        }
    }

    pub(super) fn with_operands(&self, operands: [Option<&'a View>; OPERANDS]) -> Self {
        Self { operands, ..self.clone() }
    }

    pub(super) fn table(self, table: &'a Buffer) -> Self {
        Self { table: Some(table), ..self }
    }

    pub(super) fn arguments(self, given: &[usize]) -> Self {
        Self { arguments: std::array::from_fn(|slot| given.get(slot).copied().unwrap_or(0)), ..self }
    }

    pub(super) fn reading(self, whole: &'a [Option<Arc<Buffer>>], whole_rows: f64) -> Self {
        Self { whole, whole_rows, ..self }
    }

    pub(super) fn cost(self, cost: usize) -> Self {
        Self { cost, ..self }
    }

    pub(super) fn packing_terms(self) -> Self {
        Self { packs_terms: true, ..self }
    }

    /// Whether an invocation takes all the dispatch's rows, up to its last argument.
    pub(super) fn loops_over_rows(&self) -> bool {
        self.step.program.module.kernel() == Kernel::Convert
    }

    pub(super) fn rows_of(&self, view: &View, rows: &Range<usize>) -> Range<usize> {
        match view.rows {
            RowUse::Own => rows.clone(),
            RowUse::Data => {
                rows.start.min(self.grid.basis.data_rows - 1)..rows.end.min(self.grid.basis.data_rows)
            }
            RowUse::Stored(special_gap) => Basis { special_gap, ..self.grid.basis }.primes(rows),
            RowUse::First(count) => 0..count,
        }
    }

    /// Words from the first that one item touches to the last.
    pub(super) fn span(&self, view: &View, rows: &Range<usize>, degree: usize) -> usize {
        (view.polys - 1) * view.poly_stride
            + (view.terms - 1) * view.term_stride
            + self.rows_of(view, rows).len() * degree
    }

    pub(super) fn item_work(&self, rows: &Range<usize>, degree: usize) -> Work {
        let rows_touched = |view: &View| {
            // A lift reads all of its digit's rows again for each row that it writes.
            let repeats = if matches!(view.rows, RowUse::First(_)) && !self.loops_over_rows() {
                rows.len()
            } else {
                view.terms
            };
            view.polys * self.rows_of(view, rows).len() * repeats
        };
        Work {
            steps: (rows.len() * self.grid.lanes * degree) as u64
                * self.cost as u64
                * u64::from(self.step.weight),
            bytes: self
                .operands
                .iter()
                .flatten()
                .map(|view| 8 * (rows_touched(view) * degree) as u64)
                .sum::<u64>()
                + (self.whole_rows * (8 * rows.len() * degree) as f64) as u64,
        }
    }
}
