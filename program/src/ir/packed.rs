//! A program on vectors of lanes, each of which will be one ciphertext.

use std::fmt;

use vulkhe::backend::Strides;

use super::placement::Block;
use super::stage::Guard;
use super::weights::{Transform, Weights};
use crate::base::shared::Shared;
use crate::base::text::Short;

/// A Chebyshev series, and how to compute it.
#[derive(Debug)]
pub(crate) struct Polynomial {
    pub(crate) coefficients: Vec<f64>,
    pub(crate) strides: Strides,
    /// Its time, in relinearizations.
    pub(crate) work: f64,
}

#[derive(Debug, Clone)]
pub(crate) enum Wire {
    /// The arrangement with this number.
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
    Transform(usize, Shared<Transform>),
    Product(usize, usize),
    Series(usize, Shared<Polynomial>),
    /// `2x² − 1`.
    Double(usize),
    /// Its operand, in which new noise must stay below the slack. A step of a sign then `absorbs` that noise.
    Steady {
        operand: usize,
        slack: f64,
        absorbs: bool,
    },
    /// Its operand, which holds a forest's score in every lane. To the graph, that is a value of this input.
    Score {
        operand: usize,
        input: usize,
        score: usize,
    },
    /// Has no value of its own.
    Witness(usize, Guard),
}

impl Wire {
    pub(crate) fn as_input(&self) -> Option<usize> {
        if let Self::Input(input) = *self { Some(input) } else { None }
    }

    pub(crate) fn operands(&self) -> Vec<usize> {
        match *self {
            Self::Input(_) => Vec::new(),
            Self::Sum { ref terms, .. } => terms.iter().map(|&(operand, _)| operand).collect(),
            Self::Product(left, right) => vec![left, right],
            Self::Rotate { operand, .. }
            | Self::Series(operand, _)
            | Self::Double(operand)
            | Self::Score { operand, .. } => vec![operand],
            Self::Steady { operand, .. } | Self::Witness(operand, _) | Self::Transform(operand, _) => {
                vec![operand]
            }
        }
    }

    /// Has it read other vectors.
    pub(crate) fn move_operands(&mut self, to: impl Fn(usize) -> usize) {
        match self {
            Self::Input(_) => {}
            Self::Sum { terms, .. } => terms.iter_mut().for_each(|(operand, _)| *operand = to(*operand)),
            Self::Product(left, right) => (*left, *right) = (to(*left), to(*right)),
            Self::Rotate { operand, .. }
            | Self::Transform(operand, _)
            | Self::Series(operand, _)
            | Self::Double(operand)
            | Self::Steady { operand, .. }
            | Self::Score { operand, .. }
            | Self::Witness(operand, _) => *operand = to(*operand),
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
pub(crate) struct Arrangement {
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
    pub(crate) inputs: Vec<Arrangement>,
    pub(crate) outputs: Vec<Output>,
}

impl Packed {
    pub(crate) fn group(&self, number: usize) -> std::ops::Range<usize> {
        number.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[number]
    }

    /// Checks that every vector comes after its operands and keeps to the lanes, and that groups cover them all.
    pub(crate) fn verify(&self) -> Result<(), String> {
        let (lanes, count) = (self.lanes, self.vectors.len());
        let has_value = |operand: usize| !matches!(self.vectors[operand].wire, Wire::Witness(..));
        for (number, Vector { wire, size, .. }) in self.vectors.iter().enumerate() {
            let fits = match wire {
                Wire::Input(input) => self.inputs.get(*input).is_some_and(|own| {
                    own.cells.is_sorted_by(|a, b| a.0 < b.0)
                        && own.cells.iter().all(|cell| (cell.0 as usize) < lanes)
                }),
                Wire::Sum { terms, constant } => {
                    !terms.is_empty() && constant.fits(lanes) && terms.iter().all(|(_, own)| own.fits(lanes))
                }
                Wire::Rotate { step, .. } => (1..lanes).contains(step),
                Wire::Transform(_, transform) => transform.fits(lanes),
                _ => true,
            };
            if !(fits && *size > 0.0 && wire.operands().into_iter().all(|own| own < number && has_value(own)))
            {
                return Err(format!("vector {number} does not fit its lanes or operands"));
            }
        }
        let is_output = |Output { vectors, cells }: &Output| {
            vectors.iter().all(|&vector| vector < count && has_value(vector))
                && cells
                    .iter()
                    .all(|&(lane, block)| (lane as usize) < lanes && (block as usize) < vectors.len())
        };
        let is_whole = self.ends.is_sorted_by(|a, b| a < b) && self.ends.last() == Some(&count);
        (is_whole && self.outputs.iter().all(is_output))
            .then_some(())
            .ok_or("its groups or outputs are wrong".into())
    }
}

impl fmt::Display for Packed {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(formatter, "{} lanes", self.lanes)?;
        for (number, Vector { wire, size, node, .. }) in self.vectors.iter().enumerate() {
            write!(formatter, "v{number} = ")?;
            match wire {
                Wire::Input(input) => write!(formatter, "input {input}"),
                Wire::Sum { terms, constant } => {
                    terms.iter().try_for_each(|(term, weights)| write!(formatter, "{weights}·v{term} + "))?;
                    write!(formatter, "{constant}")
                }
                Wire::Rotate { operand, step, .. } => write!(formatter, "v{operand} << {step}"),
                Wire::Transform(operand, transform) => write!(formatter, "{} of v{operand}", **transform),
                Wire::Product(left, right) => write!(formatter, "v{left} * v{right}"),
                Wire::Series(operand, terms) => {
                    write!(formatter, "series({}) of v{operand}", terms.coefficients.len() - 1)
                }
                Wire::Double(operand) => write!(formatter, "2·v{operand}² - 1"),
                Wire::Steady { operand, slack, .. } => {
                    write!(formatter, "v{operand} within {}", Short(*slack))
                }
                Wire::Score { operand, input, score } => {
                    write!(formatter, "v{operand} as value {score} of input {input}")
                }
                Wire::Witness(operand, guard) => write!(formatter, "witness({guard:?}) of v{operand}"),
            }?;
            let end = if self.ends.binary_search(&(number + 1)).is_ok() { "\n" } else { "" };
            writeln!(formatter, "; size {}; n{node}{end}", Short(*size))?;
        }
        self.outputs.iter().try_for_each(|output| writeln!(formatter, "output {:?}", output.vectors))
    }
}
