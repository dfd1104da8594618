//! A kernel with its grid and operands, and the words and work that those come to.

use std::ffi::CStr;
use std::ops::Range;
use std::sync::Arc;

use vulkhe_glsl::catalogue::Kernel;
use vulkhe_host_ref::Ring;

use super::grid::Grid;
use super::packed_key::entry_bits;
use super::schedule::{MANY_TERMS, Step};
use super::view::{RowUse, View};
use crate::vulkan::{Buffer, Work};

pub(super) const OPERANDS: usize = 1 + MANY_TERMS;

/// A block of a key or of diagonals, which is bound whole.
#[derive(Clone)]
pub(super) struct Stored {
    pub(super) binding: usize,
    pub(super) buffer: Arc<Buffer>,
    /// How many of its rows a row of the result reads.
    pub(super) rows: f64,
    /// Whether those are a key's.
    pub(super) is_packed: bool,
}

#[derive(Clone)]
pub(super) struct Launch<'a> {
    pub(super) label: &'static CStr,
    pub(super) step: Step,
    pub(super) grid: &'a Grid,
    /// The first is written. `None` is an operand with no polynomials.
    pub(super) operands: [Option<&'a View>; OPERANDS],
    pub(super) table: Option<&'a Buffer>,
    /// Bound in place of the twiddles.
    pub(super) second_table: Option<&'a Buffer>,
    pub(super) stored: &'a [Stored],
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
            second_table: None,
            stored: &[],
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

    pub(super) fn reading(self, stored: &'a [Stored]) -> Self {
        Self { stored, ..self }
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
            RowUse::Own | RowUse::Lifted => rows.clone(),
            RowUse::Data => {
                rows.start.min(self.grid.basis.data_rows - 1)..rows.end.min(self.grid.basis.data_rows)
            }
            RowUse::Common => 0..1,
            RowUse::First(count) => 0..count,
        }
    }

    /// Words from the first that one item touches to the last.
    pub(super) fn span(&self, view: &View, rows: &Range<usize>, degree: usize) -> usize {
        (view.polys - 1) * view.poly_stride
            + (view.terms - 1) * view.term_stride
            + self.rows_of(view, rows).len() * degree
    }

    /// Those of `rows` that are not in a lane's group.
    pub(super) fn rows_beside(&self, lane: usize, rows: &Range<usize>) -> usize {
        let group = self.grid.groups.of(lane);
        rows.len() - (group.start.max(rows.start)..group.end.min(rows.end)).len()
    }

    /// The rows of a view that one item reads or writes, counting every time.
    fn rows_moved(&self, view: &View, rows: &Range<usize>) -> f64 {
        let of_poly = |poly: usize| match view.rows {
            RowUse::Own | RowUse::Common => rows.len(),
            RowUse::Lifted => self.rows_beside(poly, rows),
            RowUse::Data => (rows.start..rows.end.min(self.grid.basis.data_rows)).len(),
            RowUse::First(_) => {
                // A lift reads all of its digit's rows again for each row that it writes.
                let is_lift = self.step.program.module.kernel() == Kernel::LiftForward;
                self.grid.groups.of(poly).len() * if is_lift { self.rows_beside(poly, rows) } else { 1 }
            }
        };
        (view.terms * (0..view.polys).map(of_poly).sum::<usize>()) as f64 * view.visits
    }

    /// Its bytes are those of the operands, keys and diagonals.
    pub(super) fn item_work(&self, rows: &Range<usize>, degree: usize, ring: &Ring) -> Work {
        let key_bits = |row: usize| entry_bits(ring.primes()[self.grid.basis.prime(row)].modulus());
        let stored = self.stored.iter().map(|block| {
            let packed = || f64::from(rows.clone().map(key_bits).sum::<u32>()) / 64.0;
            block.rows * if block.is_packed { packed() } else { rows.len() as f64 }
        });
        let moved = self.operands.iter().flatten().map(|view| self.rows_moved(view, rows)).chain(stored);
        Work {
            steps: (rows.len() * self.grid.lanes * degree) as u64
                * self.cost as u64
                * u64::from(self.step.weight),
            bytes: (moved.sum::<f64>() * (8 * degree) as f64) as u64,
        }
    }
}
