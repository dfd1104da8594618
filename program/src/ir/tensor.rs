//! Numbers in the clear.

use crate::ir::shape;
use crate::{Error, Result};

/// An array of numbers in the clear, in row-major order: weights, samples, records or results.
#[derive(Debug, Clone, PartialEq)]
pub struct Tensor {
    pub(crate) shape: Vec<usize>,
    pub(crate) values: Vec<f64>,
}

impl Tensor {
    /// The values, with the last axis running fastest.
    pub fn new(shape: &[usize], values: impl Into<Vec<f64>>) -> Result<Self> {
        let values = values.into();
        if shape::count(shape) != Some(values.len()) {
            return Err(Error::argument(
                "the number of values",
                values.len(),
                format!("fill the shape {shape:?}"),
            ));
        }
        Ok(Self { shape: shape.to_vec(), values })
    }

    /// A matrix from rows of one length.
    pub fn from_rows(rows: &[impl AsRef<[f64]>]) -> Result<Self> {
        let columns = rows.first().map_or(0, |row| row.as_ref().len());
        if let Some(row) = rows.iter().position(|row| row.as_ref().len() != columns) {
            let remedy = format!("give row {row} the {columns} values that the first has");
            return Err(Error::argument("a row's length", rows[row].as_ref().len(), remedy));
        }
        Self::new(&[rows.len(), columns], rows.iter().flat_map(AsRef::as_ref).copied().collect::<Vec<_>>())
    }

    /// The length of each axis.
    pub fn shape(&self) -> &[usize] {
        &self.shape
    }

    /// All the values.
    pub fn values(&self) -> &[f64] {
        &self.values
    }

    /// All the values, without a copy.
    pub fn into_values(self) -> Vec<f64> {
        self.values
    }

    /// The values at each place of the first axis: the rows of a matrix, or the records of a result.
    pub fn rows(&self) -> impl ExactSizeIterator<Item = &[f64]> {
        (0..self.shape.first().copied().unwrap_or(1)).map(|row| self.row(row))
    }

    pub(crate) fn row(&self, row: usize) -> &[f64] {
        let length = self.values.len() / self.shape.first().copied().unwrap_or(1);
        &self.values[row * length..][..length]
    }

    /// Records of one shape, one after another.
    pub(crate) fn of_records(count: usize, record: &[usize], values: Vec<f64>) -> Self {
        Self { shape: [&[count], record].concat(), values }
    }
}

impl From<f64> for Tensor {
    fn from(value: f64) -> Self {
        Self { shape: Vec::new(), values: vec![value] }
    }
}

impl From<Vec<f64>> for Tensor {
    fn from(values: Vec<f64>) -> Self {
        Self { shape: vec![values.len()], values }
    }
}

impl From<&[f64]> for Tensor {
    fn from(values: &[f64]) -> Self {
        values.to_vec().into()
    }
}

impl From<&Vec<f64>> for Tensor {
    fn from(values: &Vec<f64>) -> Self {
        values.clone().into()
    }
}

impl<const N: usize> From<[f64; N]> for Tensor {
    fn from(values: [f64; N]) -> Self {
        values.to_vec().into()
    }
}

impl<const N: usize, const M: usize> From<[[f64; N]; M]> for Tensor {
    fn from(rows: [[f64; N]; M]) -> Self {
        Self { shape: vec![M, N], values: rows.concat() }
    }
}

impl From<&Self> for Tensor {
    fn from(tensor: &Self) -> Self {
        tensor.clone()
    }
}
