//! Sums, means, variances and extremes along axes, which the results lack.

use super::{Array, Built, operation};
use crate::ir::shape;

impl Array {
    fn all_axes(&self) -> Vec<isize> {
        (0..self.shape().map_or(0, <[_]>::len) as isize).collect()
    }

    /// The shape without `axes`, the first value of each group, and the distances to its others.
    pub(super) fn groups(&self, axes: &[isize]) -> Result<(Vec<usize>, [Vec<usize>; 2]), super::Refusal> {
        let (old, axes) = (self.shape()?, shape::axes(self.shape()?, axes)?);
        let part = |reduced: bool| -> (Vec<usize>, Vec<usize>) {
            let own = old
                .iter()
                .zip(shape::strides(old))
                .enumerate()
                .filter(|(axis, _)| axes.contains(axis) == reduced);
            own.map(|(_, (&length, stride))| (length, stride)).unzip()
        };
        let (kept, reduced) = (part(false), part(true));
        let offsets = [shape::offsets(&kept.0, &kept.1), shape::offsets(&reduced.0, &reduced.1)];
        Ok((kept.0, offsets))
    }

    fn summed(&self, axes: &[isize], averages: bool) -> Built {
        let (shape, [firsts, distances]) = self.groups(axes)?;
        let weight = if averages { (distances.len() as f64).recip() } else { 1.0 };
        Self::linear(&[self], shape, |index, term| {
            distances.iter().for_each(|distance| term(0, firsts[index] + distance, weight))
        })
    }

    /// A reduction of this array along `axes`, with those axes back at length 1.
    pub(super) fn with_axes_back(&self, reduced: &Self, axes: &[isize]) -> Built {
        let mut shape = self.shape()?.to_vec();
        shape::axes(&shape, axes)?.into_iter().for_each(|axis| shape[axis] = 1);
        Ok(reduced.reshape(&shape))
    }

    pub(super) fn centred(&self, axes: &[isize]) -> Built {
        Ok(self - self.with_axes_back(&self.mean_along(axes), axes)?)
    }

    /// The sum of all its values.
    #[track_caller]
    pub fn sum(&self) -> Self {
        self.sum_along(&self.all_axes())
    }

    /// Sums along these axes.
    #[track_caller]
    pub fn sum_along(&self, axes: &[isize]) -> Self {
        operation("sum", || self.summed(axes, false))
    }

    /// The mean of all its values.
    #[track_caller]
    pub fn mean(&self) -> Self {
        self.mean_along(&self.all_axes())
    }

    /// Means along these axes.
    #[track_caller]
    pub fn mean_along(&self, axes: &[isize]) -> Self {
        operation("mean", || self.summed(axes, true))
    }

    /// The mean square of its values' distances from their mean.
    #[track_caller]
    pub fn variance(&self) -> Self {
        self.variance_along(&self.all_axes())
    }

    /// Variances along these axes, divided by the count, as in NumPy.
    #[track_caller]
    pub fn variance_along(&self, axes: &[isize]) -> Self {
        operation("variance", || Ok(self.centred(axes)?.square().mean_along(axes)))
    }

    /// The largest values along these axes, by a tournament of [`Self::maximum`].
    #[track_caller]
    pub fn max_along(&self, axes: &[isize]) -> Self {
        operation("max", || {
            let (shape, [firsts, distances]) = self.groups(axes)?;
            let indices: Vec<usize> = distances
                .iter()
                .flat_map(|distance| firsts.iter().map(move |first| first + distance))
                .collect();
            let mut left = distances.len();
            let mut players = self.gathered(&indices, vec![left, firsts.len()])?;
            while left > 1 {
                let half = left / 2;
                let winners = players.slice(0, ..half).maximum(players.slice(0, half..2 * half));
                players = if left % 2 == 0 {
                    winners
                } else {
                    Self::concatenate(&[winners, players.slice(0, 2 * half..)], 0)
                };
                left -= half;
            }
            Ok(players.reshape(&shape))
        })
    }

    /// The smallest values along these axes.
    #[track_caller]
    pub fn min_along(&self, axes: &[isize]) -> Self {
        operation("min", || Ok(-(-self).max_along(axes)))
    }
}
