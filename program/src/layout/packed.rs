//! A program on vectors of lanes, each of which will be one ciphertext.

use std::sync::Arc;

use super::placement::Block;
use crate::stage::Guard;

/// Numbers for some lanes, in order. The others have zero.
pub(crate) type ByLane = Arc<[(u32, f64)]>;

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Weights {
    Uniform(f64),
    Lanes(ByLane),
}

impl Weights {
    pub(crate) const ZERO: Self = Self::Uniform(0.0);
    pub(crate) const ONE: Self = Self::Uniform(1.0);

    /// One number if they are all equal and `suffices` for that many lanes. A lane's repeats add up.
    pub(super) fn new(mut weights: Vec<(u32, f64)>, suffices: impl Fn(usize) -> bool) -> Self {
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

    /// For a vector that is yet to be rotated by `step`.
    pub(super) fn before_rotation(self, step: usize, lanes: usize) -> Self {
        match self {
            Self::Lanes(weights) if step != 0 => Self::new(
                weights.iter().map(|&(lane, weight)| ((lane + step as u32) % lanes as u32, weight)).collect(),
                |_| false,
            ),
            unmoved => unmoved,
        }
    }
}

#[derive(Debug, Clone)]
pub(crate) enum Wire {
    /// The view with this number.
    Input(usize),
    Sum {
        terms: Vec<(usize, Weights)>,
        constant: Weights,
    },
    /// Towards lane 0. A baby step is one of several on its operand.
    Rotate {
        operand: usize,
        step: usize,
        is_baby: bool,
    },
    Product(usize, usize),
    Series(usize, Arc<[f64]>),
    /// `2x² − 1`.
    Double(usize),
    /// Its operand, in which new noise must stay below the slack. A step of a sign then `absorbs` that noise.
    Steady {
        operand: usize,
        slack: f64,
        absorbs: bool,
    },
    /// Has no value of its own.
    Witness(usize, Guard),
}

impl Wire {
    pub(crate) fn operands(&self) -> Vec<usize> {
        match *self {
            Self::Input(_) => Vec::new(),
            Self::Sum { ref terms, .. } => terms.iter().map(|&(operand, _)| operand).collect(),
            Self::Product(left, right) => vec![left, right],
            Self::Rotate { operand, .. } | Self::Series(operand, _) | Self::Double(operand) => vec![operand],
            Self::Steady { operand, .. } | Self::Witness(operand, _) => vec![operand],
        }
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Vector {
    pub(crate) wire: Wire,
    /// How large its values are, if it outlives its group. Partial sums go by the size of their total.
    pub(crate) size: f64,
    /// How large they can be for a record that no earlier guard refuses.
    pub(crate) bound: f64,
    /// The graph's node that it serves.
    pub(crate) node: usize,
}

/// Values of one input, arranged in a ciphertext. With none, it is an encryption of zero.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct View {
    pub(crate) input: usize,
    pub(crate) cells: Block,
}

#[derive(Debug, Clone)]
pub(crate) struct Output {
    pub(crate) vectors: Vec<usize>,
    /// For each value, its lane, and the number of its vector among those.
    pub(crate) cells: Vec<(u32, u32)>,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Packed {
    pub(crate) lanes: usize,
    pub(crate) vectors: Vec<Vector>,
    /// Where each group of vectors ends. Bootstraps come only between groups.
    pub(crate) ends: Vec<usize>,
    pub(crate) views: Vec<View>,
    pub(crate) outputs: Vec<Output>,
}

impl Packed {
    pub(crate) fn group(&self, number: usize) -> std::ops::Range<usize> {
        number.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[number]
    }
}
