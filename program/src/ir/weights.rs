//! Clear numbers for the lanes of a vector, and matrices as such diagonals.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::diagonals::Diagonals;
use crate::base::shared::{Shared, by_content};
use crate::base::text::Short;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Weights {
    Uniform(f64),
    /// For some lanes, in order. The others have zero.
    Lanes(#[serde(with = "by_content")] Arc<[(u32, f64)]>),
    /// The diagonal with this number, moved up by `shift` lanes.
    Diagonal {
        of: Shared<Diagonals>,
        number: u32,
        shift: u32,
    },
}

impl Weights {
    pub(crate) const ZERO: Self = Self::Uniform(0.0);
    pub(crate) const ONE: Self = Self::Uniform(1.0);

    /// One number if they are all equal and `suffices` for that many lanes. A lane's repeats add up.
    pub(crate) fn new(mut weights: Vec<(u32, f64)>, suffices: impl Fn(usize) -> bool) -> Self {
        weights.sort_by_key(|&(lane, _)| lane);
        weights.dedup_by(|later, earlier| {
            earlier.1 += if later.0 == earlier.0 { later.1 } else { 0.0 };
            later.0 == earlier.0
        });
        let first = weights.first().map_or(0.0, |&(_, weight)| weight);
        if weights.iter().all(|&(_, weight)| weight == first) && (first == 0.0 || suffices(weights.len())) {
            Self::Uniform(first)
        } else {
            Self::Lanes(weights.into())
        }
    }

    pub(crate) fn as_number(&self) -> Option<f64> {
        if let Self::Uniform(number) = *self { Some(number) } else { None }
    }

    /// For a vector that is rotated by `baby`, and whose product is yet to be rotated by `giant`.
    pub(crate) fn between_rotations(self, baby: usize, giant: usize, lanes: usize) -> Self {
        match self {
            Self::Lanes(weights) if giant != 0 => Self::new(
                weights
                    .iter()
                    .map(|&(lane, weight)| ((lane + giant as u32) % lanes as u32, weight))
                    .collect(),
                |_| false,
            ),
            Self::Diagonal { of, number, .. } => {
                Self::Diagonal { shift: if of.folds() { lanes - baby } else { giant } as u32, of, number }
            }
            unmoved => unmoved,
        }
    }

    /// The lanes after which they repeat.
    pub(crate) fn period(&self, lanes: usize) -> usize {
        match self {
            Self::Uniform(_) => 1,
            Self::Lanes(_) => lanes,
            Self::Diagonal { of, .. } => of.period(),
        }
    }

    /// Visits those of the first `length` lanes that may not be zero. That is a multiple of their period.
    pub(crate) fn for_each(&self, length: usize, mut visit: impl FnMut(usize, f64)) {
        match self {
            Self::Uniform(weight) => (0..length).for_each(|lane| visit(lane, *weight)),
            Self::Lanes(weights) => weights.iter().for_each(|&(lane, weight)| visit(lane as usize, weight)),
            Self::Diagonal { of, number, shift } => (0..length).step_by(of.period()).for_each(|start| {
                of.for_each(*number as usize, *shift, |lane, weight| visit(start + lane, weight));
            }),
        }
    }

    /// No weight is larger. It is infinite for NaN.
    pub(crate) fn largest(&self) -> f64 {
        let size = |weight: f64| if weight.is_nan() { f64::INFINITY } else { weight.abs() };
        match self {
            Self::Uniform(weight) => size(*weight),
            Self::Lanes(weights) => {
                weights.iter().fold(0.0, |largest, &(_, weight)| size(weight).max(largest))
            }
            Self::Diagonal { of, .. } => of.largest_weight(),
        }
    }

    pub(crate) fn fits(&self, lanes: usize) -> bool {
        match self {
            Self::Uniform(_) => true,
            Self::Lanes(weights) => weights.iter().all(|&(lane, _)| (lane as usize) < lanes),
            Self::Diagonal { of, number, .. } => {
                of.checked_count(lanes).is_some_and(|count| (*number as usize) < count)
            }
        }
    }
}

impl fmt::Display for Weights {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Uniform(weight) => Short(*weight).fmt(formatter),
            Self::Lanes(weights) => write!(formatter, "lanes({})", weights.len()),
            Self::Diagonal { number, .. } => write!(formatter, "diagonal({number})"),
        }
    }
}

/// The terms that share a giant step.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Giant {
    /// Each weighs the operand's rotation by a baby step.
    pub(crate) terms: Vec<(usize, Weights)>,
    /// Rotates their sum, with all the earlier ones. The last has none.
    pub(crate) step: usize,
}

/// A matrix on one vector, by baby steps and by giant steps in Horner's way, which takes few keys.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Transform(pub(crate) Vec<Giant>);

impl Transform {
    pub(crate) fn diagonals(&self) -> impl Iterator<Item = &Weights> + Clone {
        self.0.iter().flat_map(|giant| &giant.terms).map(|(_, weights)| weights)
    }

    /// Those that rotate, each once.
    pub(crate) fn babies(&self) -> Vec<usize> {
        let mut babies: Vec<usize> =
            self.0.iter().flat_map(|giant| &giant.terms).map(|&(baby, _)| baby).collect();
        babies.sort_unstable();
        babies.dedup();
        babies.retain(|&baby| baby != 0);
        babies
    }

    pub(crate) fn giants(&self) -> impl Iterator<Item = usize> {
        self.0.iter().map(|giant| giant.step).filter(|&step| step != 0)
    }

    /// The steps that need keys, with repeats.
    pub(crate) fn steps(&self) -> impl Iterator<Item = usize> {
        self.babies().into_iter().chain(self.giants())
    }

    pub(crate) fn period(&self, lanes: usize) -> usize {
        self.diagonals().fold(1, |period, weights| weights.period(lanes).max(period))
    }

    pub(crate) fn fits(&self, lanes: usize) -> bool {
        self.0.last().is_some_and(|last| last.step == 0)
            && self.giants().count() + 1 == self.0.len()
            && self.steps().all(|step| step < lanes)
            && self.diagonals().all(|weights| weights.fits(lanes))
    }
}

impl fmt::Display for Transform {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (diagonals, babies, giants) =
            (self.diagonals().count(), self.babies().len(), self.giants().count());
        write!(formatter, "transform({diagonals} diagonals, {babies} baby and {giants} giant steps)")
    }
}
