//! The rows, primes and lanes that a kernel covers.

use std::ops::Range;

/// How rows map to primes: from `data_rows` on, they skip `special_gap` primes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct Basis {
    pub(super) data_rows: usize,
    pub(super) special_gap: usize,
}

impl Basis {
    pub(super) fn prime(self, row: usize) -> usize {
        if row < self.data_rows { row } else { row + self.special_gap }
    }

    pub(super) fn primes(self, rows: &Range<usize>) -> Range<usize> {
        self.prime(rows.start)..self.prime(rows.end - 1) + 1
    }
}

/// The rows that each lane stands for; see `launch.glsl`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct Groups {
    pub(super) start: usize,
    pub(super) step: usize,
    pub(super) rows: usize,
    pub(super) end: usize,
}

impl Groups {
    pub(super) fn of(self, lane: usize) -> Range<usize> {
        let first = self.start + lane * self.step;
        first..self.end.min(first + self.rows)
    }
}

/// The rows and lanes that a kernel covers in each item.
#[derive(Debug, Clone, Default)]
pub(super) struct Grid {
    pub(super) rows: Range<usize>,
    pub(super) lanes: usize,
    pub(super) basis: Basis,
    pub(super) groups: Groups,
}

impl Grid {
    pub(super) fn new(lanes: usize, primes: usize) -> Self {
        Self { rows: 0..primes, lanes, ..Self::default() }
    }
}
