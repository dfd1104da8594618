//! Indexing, reshaping, transposing and joining.

use std::ops::{Bound, RangeBounds};

use super::{Array, Built, operation};
use crate::ir::shape;

impl Array {
    /// The same values in another shape.
    #[track_caller]
    pub fn reshape(&self, shape: &[usize]) -> Self {
        operation("reshape", || {
            let count = self.count()?;
            if shape::count(shape) != Some(count) {
                return Err(format!(
                    "shape {:?} has {count} values; {shape:?} must have as many",
                    self.shape()?
                )
                .into());
            }
            self.gathered(&(0..count).collect::<Vec<_>>(), shape.to_vec())
        })
    }

    /// The same values on one axis.
    #[track_caller]
    pub fn flatten(&self) -> Self {
        operation("flatten", || Ok(self.reshape(&[self.count()?])))
    }

    /// Repeats it along new axes in front, and along those of length 1.
    #[track_caller]
    pub fn broadcast_to(&self, shape: &[usize]) -> Self {
        operation("broadcast_to", || self.gathered(&shape::broadcast(self.shape()?, shape)?, shape.to_vec()))
    }

    /// The axes in reverse order.
    #[track_caller]
    pub fn transpose(&self) -> Self {
        operation("transpose", || {
            Ok(self.permute(&(0..self.shape()?.len() as isize).rev().collect::<Vec<_>>()))
        })
    }

    /// The axes in this order.
    #[track_caller]
    pub fn permute(&self, axes: &[isize]) -> Self {
        operation("permute", || {
            let (old, order) = (self.shape()?, shape::axes(self.shape()?, axes)?);
            if order.len() != old.len() {
                return Err(
                    format!("the axes {axes:?} are not all those of shape {old:?}; name each once").into()
                );
            }
            let strides = shape::strides(old);
            let (shape, strides): (Vec<_>, Vec<_>) =
                order.iter().map(|&axis| (old[axis], strides[axis])).unzip();
            self.gathered(&shape::offsets(&shape, &strides), shape)
        })
    }

    /// Any of its values, by their numbers in row-major order, in this shape. Every kind of indexing is a case of it.
    #[track_caller]
    pub fn gather(&self, indices: &[usize], shape: &[usize]) -> Self {
        operation("indexing", || {
            let count = self.count()?;
            if shape::count(shape) != Some(indices.len()) {
                return Err(format!(
                    "{} indices do not fill shape {shape:?}; give one for each value",
                    indices.len()
                )
                .into());
            }
            if let Some(index) = indices.iter().find(|&&index| index >= count) {
                return Err(format!("there is no value {index} among {count}; count from 0").into());
            }
            self.gathered(indices, shape.to_vec())
        })
    }

    /// These places along an axis, in any order and with repeats.
    #[track_caller]
    pub fn take(&self, axis: isize, places: &[isize]) -> Self {
        operation("take", || {
            let (old, axis) = (self.shape()?, shape::place("axis", axis, self.shape()?.len())?);
            let places = places
                .iter()
                .map(|&place| shape::place("place", place, old[axis]))
                .collect::<Result<Vec<_>, _>>()?;
            let (inner, mut shape) = (shape::strides(old)[axis], old.to_vec());
            shape[axis] = places.len();
            Self::linear(&[self], shape, |index, term| {
                let (outer, place) = (index / inner / places.len(), places[index / inner % places.len()]);
                term(0, (outer * old[axis] + place) * inner + index % inner, 1.0);
            })
        })
    }

    /// One place along an axis, which the result lacks.
    #[track_caller]
    pub fn index(&self, axis: isize, place: isize) -> Self {
        operation("index", || {
            let mut shape = self.shape()?.to_vec();
            shape.remove(shape::place("axis", axis, shape.len())?);
            Ok(self.take(axis, &[place]).reshape(&shape))
        })
    }

    /// A run of places along an axis.
    #[track_caller]
    pub fn slice(&self, axis: isize, places: impl RangeBounds<usize>) -> Self {
        operation("slice", || {
            let length = self.shape()?[shape::place("axis", axis, self.shape()?.len())?];
            let ends_inside = match places.end_bound() {
                Bound::Included(&last) => last < length,
                Bound::Excluded(&end) => end <= length,
                Bound::Unbounded => true,
            };
            if !ends_inside {
                return Err(
                    format!("the slice goes past the {length} places of axis {axis}; end it sooner").into()
                );
            }
            let inside = (0..length).filter(|place| places.contains(place)).map(|place| place as isize);
            Ok(self.take(axis, &inside.collect::<Vec<_>>()))
        })
    }

    /// Joins arrays along an axis that they have. Their other axes are equal.
    #[track_caller]
    pub fn concatenate(parts: &[impl Clone + Into<Self>], axis: isize) -> Self {
        operation("concatenate", || {
            Self::joined(&parts.iter().cloned().map(Into::into).collect::<Vec<_>>(), axis)
        })
    }

    /// Joins arrays of one shape along a new axis.
    #[track_caller]
    pub fn stack(parts: &[impl Clone + Into<Self>], axis: isize) -> Self {
        operation("stack", || {
            let with_axis = |part: Self| -> Built {
                let mut shape = part.shape()?.to_vec();
                shape.insert(shape::place("axis", axis, shape.len() + 1)?, 1);
                Ok(part.reshape(&shape))
            };
            Self::joined(
                &parts.iter().cloned().map(Into::into).map(with_axis).collect::<Result<Vec<_>, _>>()?,
                axis,
            )
        })
    }

    fn joined(parts: &[Self], axis: isize) -> Built {
        let first = parts
            .first()
            .ok_or_else(|| String::from("there are no arrays to join; give at least one"))?
            .shape()?;
        let axis = shape::place("axis", axis, first.len())?;
        let mut sources = Vec::new();
        for (number, part) in parts.iter().enumerate() {
            let own = part.shape()?;
            if own.len() != first.len()
                || (0..own.len()).any(|other| other != axis && own[other] != first[other])
            {
                return Err(format!(
                    "shapes {first:?} and {own:?} do not join; they may differ only along axis {axis}"
                )
                .into());
            }
            sources.extend((0..own[axis]).map(|place| (number, place, own[axis])));
        }
        let (inner, mut shape) = (shape::strides(first)[axis], first.to_vec());
        shape[axis] = sources.len();
        Self::linear(&parts.iter().collect::<Vec<_>>(), shape, |index, term| {
            let (outer, (part, place, length)) =
                (index / inner / sources.len(), sources[index / inner % sources.len()]);
            term(part, (outer * length + place) * inner + index % inner, 1.0);
        })
    }
}
