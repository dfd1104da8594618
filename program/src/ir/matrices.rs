//! Products of two encrypted matrices.

use ndarray::linalg::general_mat_mul;
use ndarray::{ArrayView2, ArrayViewMut2};
use serde::{Deserialize, Serialize};

use super::interval::Interval;
use super::shape;

/// From `[batch, rows, inner]` and `[batch, inner, columns]` to `[batch, rows, columns]`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Dimensions {
    pub(crate) batch: usize,
    pub(crate) rows: usize,
    pub(crate) inner: usize,
    pub(crate) columns: usize,
}

fn matrices(values: &[f64], rows: usize, columns: usize) -> impl Iterator<Item = ArrayView2<'_, f64>> {
    values.chunks(rows * columns).filter_map(move |own| ArrayView2::from_shape((rows, columns), own).ok())
}

/// Adds the product of each pair to the next matrix of `sums`.
fn add_products<'a>(
    pairs: impl Iterator<Item = (ArrayView2<'a, f64>, ArrayView2<'a, f64>)>,
    mut sums: &mut [f64],
) {
    for (left, right) in pairs {
        let (size, own) = ((left.nrows(), right.ncols()), &mut sums);
        let own =
            own.split_off_mut(..size.0 * size.1).and_then(|own| ArrayViewMut2::from_shape(size, own).ok());
        general_mat_mul(1.0, &left, &right, 1.0, &mut own.expect("there is a sum for each pair"));
    }
}

impl Dimensions {
    /// The values of the two operands and of the result, unless one has too many.
    pub(crate) fn counts(self) -> Option<[usize; 3]> {
        let count = |down: usize, across: usize| shape::checked_count(&[self.batch, down, across]).ok();
        Some([
            count(self.rows, self.inner)?,
            count(self.inner, self.columns)?,
            count(self.rows, self.columns)?,
        ])
    }

    pub(crate) fn multiply_adds(self) -> usize {
        self.batch * self.rows * self.inner * self.columns
    }

    pub(crate) fn product(self, left: &[f64], right: &[f64]) -> Vec<f64> {
        let mut sums = vec![0.0; self.batch * self.rows * self.columns];
        add_products(
            matrices(left, self.rows, self.inner).zip(matrices(right, self.inner, self.columns)),
            &mut sums,
        );
        sums
    }

    /// From the derivatives by the result, adds those by the left operand.
    pub(crate) fn add_by_left(self, by_result: &[f64], right: &[f64], sums: &mut [f64]) {
        let transposed = matrices(right, self.inner, self.columns).map(ArrayView2::reversed_axes);
        add_products(matrices(by_result, self.rows, self.columns).zip(transposed), sums);
    }

    pub(crate) fn add_by_right(self, by_result: &[f64], left: &[f64], sums: &mut [f64]) {
        let transposed = matrices(left, self.rows, self.inner).map(ArrayView2::reversed_axes);
        add_products(transposed.zip(matrices(by_result, self.rows, self.columns)), sums);
    }

    pub(crate) fn bounds(self, left: &[Interval], right: &[Interval]) -> Vec<Interval> {
        let mut sums = vec![Interval::point(0.0); self.batch * self.rows * self.columns];
        for (row, (sums, left)) in sums.chunks_mut(self.columns).zip(left.chunks(self.inner)).enumerate() {
            let right = right[row / self.rows * self.inner * self.columns..].chunks(self.columns);
            for (factor, others) in left.iter().zip(right) {
                sums.iter_mut().zip(others).for_each(|(sum, other)| *sum = sum.plus(factor.times(*other)));
            }
        }
        sums
    }
}
