//! Sparse matrices, which can stand for any linear operation on arrays.

use std::collections::HashMap;
use std::hash::{Hash, Hasher};

use serde::{Deserialize, Serialize};

/// The most entries in one matrix.
pub(crate) const MOST_ENTRIES: usize = 1 << 26;

/// A row's first entry is its *anchor*, near whose value the layout tries to put the row's. Only an anchor
/// may have a weight of zero.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Sparse {
    ends: Vec<u32>,
    columns: Vec<u32>,
    weights: Vec<f64>,
}

impl Sparse {
    pub(crate) fn diagonal(weights: impl IntoIterator<Item = f64>) -> Self {
        let weights: Vec<f64> = weights.into_iter().collect();
        let count = weights.len() as u32;
        Self { ends: (1..=count).collect(), columns: (0..count).collect(), weights }
    }

    /// From a file. [`Self::has_size`] checks it.
    pub(crate) fn unchecked(ends: Vec<u32>, columns: Vec<u32>, weights: Vec<f64>) -> Self {
        Self { ends, columns, weights }
    }

    pub(crate) fn weights(&self) -> &[f64] {
        &self.weights
    }

    /// Its weights, if each row has one, in its own column.
    pub(crate) fn as_diagonal(&self) -> Option<&[f64]> {
        let mut rows = (0..).zip(&self.ends).zip(&self.columns);
        (self.entries() == self.rows() && rows.all(|((row, &end), &column)| column == row && end == row + 1))
            .then_some(&self.weights)
    }

    /// Their one value, if they are all equal.
    pub(super) fn as_identity(&self) -> Option<f64> {
        let (&first, rest) = self.as_diagonal()?.split_first()?;
        rest.iter().all(|&weight| weight == first).then_some(first)
    }

    pub(crate) fn reweighted(&self, change: impl Fn(f64) -> f64) -> Self {
        Self { weights: self.weights.iter().copied().map(change).collect(), ..self.clone() }
    }

    pub(super) fn hash_structure(&self, state: &mut impl Hasher) {
        (&self.ends, &self.columns).hash(state);
    }

    /// Adds an entry to the row being built.
    pub(crate) fn push(&mut self, column: usize, weight: f64) {
        if weight != 0.0 || self.columns.len() == self.start(self.rows()) {
            self.columns.push(column as u32);
            self.weights.push(weight);
        }
    }

    pub(crate) fn end_row(&mut self) {
        self.ends.push(self.columns.len() as u32);
    }

    pub(crate) fn rows(&self) -> usize {
        self.ends.len()
    }

    pub(crate) fn entries(&self) -> usize {
        self.columns.len()
    }

    fn start(&self, row: usize) -> usize {
        row.checked_sub(1).map_or(0, |before| self.ends[before] as usize)
    }

    fn with_anchor(&self, row: usize) -> impl Iterator<Item = (usize, f64)> + Clone {
        let span = self.start(row)..self.ends[row] as usize;
        self.columns[span.clone()]
            .iter()
            .map(|&column| column as usize)
            .zip(self.weights[span].iter().copied())
    }

    /// The columns and weights that are not zero.
    pub(crate) fn row(&self, row: usize) -> impl Iterator<Item = (usize, f64)> + Clone {
        self.with_anchor(row).filter(|&(_, weight)| weight != 0.0)
    }

    pub(crate) fn row_length(&self, row: usize) -> usize {
        self.ends[row] as usize - self.start(row)
    }

    pub(crate) fn longest_row(&self) -> usize {
        (0..self.rows()).map(|row| self.row(row).count()).max().unwrap_or(0)
    }

    pub(crate) fn anchor(&self, row: usize) -> Option<usize> {
        self.with_anchor(row).next().map(|(column, _)| column)
    }

    /// The column that each row reads, if each reads one.
    pub(crate) fn picks(&self) -> Option<Vec<usize>> {
        self.is_thin().then_some(())?;
        (0..self.rows()).map(|row| Some(self.row(row).next()?.0)).collect()
    }

    /// Whether it only moves, copies and scales values.
    pub(crate) fn is_thin(&self) -> bool {
        (0..self.rows()).all(|row| self.row(row).nth(1).is_none())
    }

    /// Whether it is a matrix of this size, which one from a file may not be.
    pub(crate) fn has_size(&self, rows: usize, columns: usize) -> bool {
        self.rows() == rows
            && self.ends.is_sorted()
            && self.start(rows) == self.entries()
            && self.weights.len() == self.entries()
            && self.columns.iter().all(|&column| (column as usize) < columns)
    }

    pub(crate) fn add_product(&self, vector: &[f64], sums: &mut [f64]) {
        for (row, sum) in sums.iter_mut().enumerate() {
            *sum += self.row(row).map(|(column, weight)| weight * vector[column]).sum::<f64>();
        }
    }

    pub(crate) fn add_transposed_product(&self, vector: &[f64], sums: &mut [f64]) {
        for (row, &value) in vector.iter().enumerate().filter(|&(_, &value)| value != 0.0) {
            self.row(row).for_each(|(column, weight)| sums[column] += weight * value);
        }
    }

    /// The products that `self · inner` takes.
    pub(crate) fn work_after(&self, inner: &Self) -> usize {
        self.columns.iter().map(|&column| inner.row_length(column as usize)).sum()
    }

    /// `Σ outer · inner` with `columns` columns, or `None` once it has over `limit` entries. A missing inner
    /// matrix is the identity.
    pub(crate) fn sum_of_products(
        parts: &[(&Self, Option<&Self>)],
        columns: usize,
        limit: usize,
    ) -> Option<Self> {
        let (mut result, mut touched) = (Self::default(), Vec::new());
        let mut sums: Vec<Option<f64>> = vec![None; columns];
        for row in 0..parts[0].0.rows() {
            let mut add = |column: usize, weight: f64| {
                touched.extend(sums[column].is_none().then_some(column));
                *sums[column].get_or_insert(0.0) += weight;
            };
            for &(outer, inner) in parts {
                for (middle, weight) in outer.with_anchor(row) {
                    match inner {
                        Some(inner) => {
                            inner.with_anchor(middle).for_each(|(column, own)| add(column, weight * own))
                        }
                        None => add(middle, weight),
                    }
                }
            }
            touched.drain(..).for_each(|column| result.push(column, sums[column].take().unwrap_or(0.0)));
            result.end_row();
            if result.entries() > limit {
                return None;
            }
        }
        Some(result)
    }

    /// For each row, the first that equals it, or `None` if it is zero.
    pub(crate) fn first_equal_rows(&self) -> Vec<Option<u32>> {
        let mut firsts = HashMap::new();
        let first = |row: usize| {
            let entries: Vec<_> = self.row(row).map(|(column, weight)| (column, weight.to_bits())).collect();
            (!entries.is_empty()).then(|| *firsts.entry(entries).or_insert(row as u32))
        };
        (0..self.rows()).map(first).collect()
    }
}
