//! What every kind of linear map can do.

use std::borrow::Cow;
use std::fmt;
use std::hash::{Hash, Hasher};

use serde::{Deserialize, Serialize};

use super::convolution::Convolution;
use super::filters::Part;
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
                (self.entries() / DENSE_SPEED * own.groups.min(DENSE_SPEED)).max(own.weights.count())
            }
            _ => self.entries(),
        }
    }

    /// Its weights, in runs.
    fn weights(&self) -> Box<dyn Iterator<Item = Cow<'_, [f64]>> + '_> {
        match self {
            Self::Identity { factor, .. } => Box::new(std::iter::once(std::slice::from_ref(factor).into())),
            Self::Convolution(own) => Box::new(own.each_filter()),
            Self::Sparse(own) => Box::new(std::iter::once(own.weights().into())),
        }
    }

    pub(crate) fn has_only(&self, is_fit: impl Fn(f64) -> bool) -> bool {
        self.weights().all(|some| some.iter().copied().all(&is_fit))
    }

    pub(crate) fn is_zero(&self) -> bool {
        self.has_only(|weight| weight == 0.0)
    }

    pub(crate) fn is_finite(&self) -> bool {
        self.largest_weight().is_finite()
    }

    /// Infinite for NaN.
    pub(crate) fn largest_weight(&self) -> f64 {
        let larger = |most: f64, own: &f64| if own.is_nan() { f64::INFINITY } else { most.max(own.abs()) };
        match self {
            Self::Convolution(own) => own.summary().largest,
            _ => self.weights().fold(0.0, |most, some| some.iter().fold(most, larger)),
        }
    }

    /// In weights that are not zero, at most.
    pub(crate) fn longest_row(&self) -> usize {
        match self {
            Self::Identity { factor, .. } => usize::from(*factor != 0.0),
            Self::Convolution(own) => own.summary().longest_row,
            Self::Sparse(own) => own.longest_row(),
        }
    }

    /// Tells its weights from those of other maps, and their bytes.
    pub(crate) fn footprint(&self) -> (usize, usize) {
        match self {
            Self::Identity { .. } => (0, 0),
            Self::Convolution(own) => own.weights.footprint(),
            Self::Sparse(own) => (own.address(), 12 * own.entries() + 4 * own.rows()),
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
            Self::Convolution(own) => own.add_product(Part::Whole, vector, sums),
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

    /// The same as [`Self::add_product`], with the sizes of its weights.
    pub(crate) fn add_absolute_product(&self, vector: &[f64], sums: &mut [f64]) {
        match self {
            Self::Identity { count, factor } => {
                Self::Identity { count: *count, factor: factor.abs() }.add_product(vector, sums);
            }
            Self::Convolution(own) => own.add_product(Part::Size, vector, sums),
            Self::Sparse(own) => {
                let term = |(column, weight): (usize, f64)| weight.abs() * vector[column];
                (0..).zip(sums).for_each(|(row, sum)| *sum += own.row(row).map(term).sum::<f64>());
            }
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
                let (lows, highs): (Vec<f64>, Vec<f64>) =
                    ranges.iter().map(|range| (range.low, range.high)).unzip();
                let [lows, highs] = [[&lows, &highs], [&highs, &lows]].map(|ends| {
                    let (mut all, parts) = (vec![0.0; sums.len()], [Part::Positive, Part::Negative]);
                    parts
                        .into_iter()
                        .zip(ends)
                        .for_each(|(part, ends)| own.add_product(part, ends, &mut all));
                    all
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
        self.entries() <= SMALL.max(SMALL_DENSE.min(2 * own.weights.count())).max(own.rows())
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
            let [left, right] = [own, other].map(|own| own.filters(0..own.outputs, Part::Whole));
            let weights: Vec<f64> = left.iter().zip(&*right).map(|(a, b)| a + b).collect();
            Convolution { weights: weights.into(), ..**own }.into()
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
                Some(own.scaled(&factors, &[]).into())
            }
            (Self::Convolution(own), inner) if own.input_shape().iter().product::<usize>() == columns => {
                let factors = inner.channel_factors(own.input_shape())?;
                Some(own.scaled(&[], &factors).into())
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
        let first = self.weights().next().unwrap_or_default();
        first.iter().take(64).for_each(|weight| weight.to_bits().hash(state));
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
