//! What every kind of linear map can do.

use std::fmt;
use std::hash::{Hash, Hasher};

use serde::{Deserialize, Serialize};

use super::convolution::Convolution;
use super::sparse::Sparse;
use crate::base::shared::Shared;
use crate::ir::interval::Interval;

/// A convolution with up to this many multiply-adds may be spelled out, to be fused with anything and routed freely.
const SMALL: usize = 1 << 17;
/// The same for one that has about as many weights.
const SMALL_DENSE: usize = 1 << 20;
/// A sparse product takes as long as this many multiply-adds of a convolution that reuses its weights.
const DENSE_SPEED: usize = 8;

/// Clones share their weights.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Linear {
    /// Each value stays where it is.
    Identity {
        count: usize,
        factor: f64,
    },
    Convolution(Shared<Convolution>),
    /// Indexing, with an entry in each row, and whatever has no other form.
    Sparse(Shared<Sparse>),
}

impl From<Sparse> for Linear {
    fn from(sparse: Sparse) -> Self {
        match sparse.as_identity() {
            Some(factor) => Self::Identity { count: sparse.rows(), factor },
            None => Self::Sparse(Shared::new(sparse)),
        }
    }
}

impl From<Convolution> for Linear {
    fn from(convolution: Convolution) -> Self {
        Self::Convolution(Shared::new(convolution))
    }
}

/// One factor for each channel of arrays of this shape, if a diagonal has no others.
fn by_channel(diagonal: &[f64], [_, channels, rows, columns]: [usize; 4]) -> Option<Vec<f64>> {
    let planes = || diagonal.chunks(rows * columns);
    let factors: Vec<f64> = planes().take(channels).map(|plane| plane[0]).collect();
    let mut all = planes().zip(factors.iter().cycle());
    all.all(|(plane, factor)| plane.iter().all(|own| own == factor)).then_some(factors)
}

impl Linear {
    /// The multiply-adds of a product, at most.
    pub(crate) fn entries(&self) -> usize {
        match self {
            Self::Identity { count, .. } => *count,
            Self::Convolution(own) => own.rows().saturating_mul(own.filter_length()),
            Self::Sparse(own) => own.entries(),
        }
    }

    /// The time of a product, in entries of a sparse one.
    pub(crate) fn work(&self) -> usize {
        match self {
            Self::Convolution(own) => {
                (self.entries() / DENSE_SPEED * own.groups.min(DENSE_SPEED)).max(own.weights.len())
            }
            _ => self.entries(),
        }
    }

    pub(crate) fn weights(&self) -> &[f64] {
        match self {
            Self::Identity { factor, .. } => std::slice::from_ref(factor),
            Self::Convolution(own) => &own.weights,
            Self::Sparse(own) => own.weights(),
        }
    }

    pub(crate) fn is_zero(&self) -> bool {
        self.weights().iter().all(|&weight| weight == 0.0)
    }

    pub(crate) fn is_finite(&self) -> bool {
        self.weights().iter().all(|weight| weight.is_finite())
    }

    pub(crate) fn largest_weight(&self) -> f64 {
        self.weights().iter().fold(0.0, |largest, weight| weight.abs().max(largest))
    }

    /// In weights that are not zero, at most.
    pub(crate) fn longest_row(&self) -> usize {
        match self {
            Self::Identity { factor, .. } => usize::from(*factor != 0.0),
            Self::Convolution(own) => {
                let filters = own.weights.chunks(own.filter_length());
                filters
                    .map(|filter| filter.iter().filter(|&&weight| weight != 0.0).count())
                    .fold(0, usize::max)
            }
            Self::Sparse(own) => own.longest_row(),
        }
    }

    /// Whether it only moves, copies and scales values.
    pub(crate) fn is_thin(&self) -> bool {
        match self {
            Self::Sparse(own) => own.is_thin(),
            _ => self.longest_row() <= 1,
        }
    }

    /// Whether each row reads only the value with its own number.
    pub(crate) fn is_diagonal(&self) -> bool {
        matches!(self, Self::Identity { .. })
            || matches!(self, Self::Sparse(own) if own.as_diagonal().is_some())
    }

    /// Whether it is a map of this size, which one from a file may not be.
    pub(crate) fn has_size(&self, rows: usize, columns: usize) -> bool {
        match self {
            Self::Identity { count, .. } => *count == rows && rows <= columns,
            Self::Convolution(own) => own.has_size(rows, columns),
            Self::Sparse(own) => own.has_size(rows, columns),
        }
    }

    pub(crate) fn add_product(&self, vector: &[f64], sums: &mut [f64]) {
        match self {
            Self::Identity { factor: 0.0, .. } => {}
            Self::Identity { factor, .. } => {
                sums.iter_mut().zip(vector).for_each(|(sum, x)| *sum += factor * x)
            }
            Self::Convolution(own) => own.add_product(vector, sums),
            Self::Sparse(own) => own.add_product(vector, sums),
        }
    }

    pub(crate) fn add_transposed_product(&self, vector: &[f64], sums: &mut [f64]) {
        match self {
            Self::Identity { .. } => self.add_product(vector, sums),
            Self::Convolution(own) => own.add_transposed_product(vector, sums),
            Self::Sparse(own) => own.add_transposed_product(vector, sums),
        }
    }

    /// The map with the sizes of its weights.
    pub(crate) fn absolute(&self) -> Self {
        match self {
            Self::Identity { count, factor } => Self::Identity { count: *count, factor: factor.abs() },
            Self::Convolution(own) => own.reweighted(|weight, _, _| weight.abs()).into(),
            Self::Sparse(own) => own.reweighted(f64::abs).into(),
        }
    }

    /// Adds where each row's product lies, for operands in these ranges.
    pub(crate) fn add_bounds(&self, ranges: &[Interval], sums: &mut [Interval]) {
        let term = |sum: Interval, (column, weight): (usize, f64)| {
            sum.plus(ranges[column].times(Interval::point(weight)))
        };
        match self {
            Self::Identity { factor, .. } => {
                (0..).zip(sums).for_each(|(row, sum)| *sum = term(*sum, (row, *factor)))
            }
            Self::Sparse(own) => (0..).zip(sums).for_each(|(row, sum)| *sum = own.row(row).fold(*sum, term)),
            // A weight of zero must cancel an infinite end.
            Self::Convolution(_) if self.is_small() && !ranges.iter().all(|range| range.is_finite()) => {
                Self::Sparse(self.expanded()).add_bounds(ranges, sums);
            }
            Self::Convolution(own) => {
                let parts = [f64::max, f64::min].map(|part| own.reweighted(|weight, _, _| part(weight, 0.0)));
                let (lows, highs): (Vec<f64>, Vec<f64>) =
                    ranges.iter().map(|range| (range.low, range.high)).unzip();
                let [lows, highs] = [[&lows, &highs], [&highs, &lows]].map(|ends| {
                    let mut own = vec![0.0; sums.len()];
                    parts.iter().zip(ends).for_each(|(part, ends)| part.add_product(ends, &mut own));
                    own
                });
                for ((sum, low), high) in sums.iter_mut().zip(lows).zip(highs) {
                    // An infinite end can leave NaN, which `max` and `min` replace.
                    *sum = sum.plus(Interval::new(low.max(f64::NEG_INFINITY), high.min(f64::INFINITY)));
                }
            }
        }
    }

    /// Whether spelling it out takes little memory.
    pub(crate) fn is_small(&self) -> bool {
        let Self::Convolution(own) = self else { return true };
        self.entries() <= SMALL.max(SMALL_DENSE.min(2 * own.weights.len())).max(own.rows())
    }

    /// With an entry for each multiply-add.
    pub(crate) fn expanded(&self) -> Shared<Sparse> {
        match self {
            Self::Identity { count, factor } => {
                Shared::new(Sparse::diagonal(std::iter::repeat_n(*factor, *count)))
            }
            Self::Convolution(own) => Shared::new(own.expanded()),
            Self::Sparse(own) => own.clone(),
        }
    }

    /// Its factor for each channel of an array of this shape, if it does nothing else to that array.
    fn channel_factors(&self, shape: [usize; 4]) -> Option<Vec<f64>> {
        let count: usize = shape.iter().product();
        match self {
            Self::Identity { count: own, factor } => (*own == count).then(|| vec![*factor; shape[1]]),
            Self::Sparse(own) => by_channel(own.as_diagonal().filter(|all| all.len() == count)?, shape),
            Self::Convolution(_) => None,
        }
    }

    /// The sum of two convolutions that differ only in their weights.
    pub(crate) fn plus(&self, other: &Self) -> Option<Self> {
        let (Self::Convolution(own), Self::Convolution(other)) = (self, other) else { return None };
        let outline =
            |own: &Convolution| (own.input_shape(), own.outputs, own.groups, own.slides, own.averages);
        (outline(own) == outline(other)).then(|| {
            let weights = own.weights.iter().zip(&other.weights).map(|(a, b)| a + b).collect();
            Convolution { weights, ..**own }.into()
        })
    }

    /// `self · inner`, which reads `columns` values, if that keeps the structure of both.
    pub(crate) fn after(&self, inner: &Self, columns: usize) -> Option<Self> {
        match (self, inner) {
            (Self::Identity { count, factor }, Self::Identity { factor: other, .. }) => {
                Some(Self::Identity { count: *count, factor: factor * other })
            }
            (outer, Self::Convolution(own)) => {
                let factors = outer.channel_factors(own.output_shape())?;
                Some(own.reweighted(|weight, output, _| weight * factors[output]).into())
            }
            (Self::Convolution(own), inner) if own.input_shape().iter().product::<usize>() == columns => {
                let factors = inner.channel_factors(own.input_shape())?;
                Some(own.reweighted(|weight, _, input| weight * factors[input]).into())
            }
            _ => None,
        }
    }
}

impl Hash for Linear {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self {
            Self::Identity { count, .. } => count.hash(state),
            Self::Convolution(own) => own.slides.hash(state),
            Self::Sparse(own) => own.hash_structure(state),
        }
        self.weights().iter().take(64).for_each(|weight| weight.to_bits().hash(state));
    }
}

impl fmt::Display for Linear {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Identity { factor, .. } => crate::base::text::Short(*factor).fmt(formatter),
            Self::Convolution(own) => own.fmt(formatter),
            Self::Sparse(own) => write!(formatter, "sparse({} entries)", own.entries()),
        }
    }
}
