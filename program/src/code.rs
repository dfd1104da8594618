//! What a server runs: steps on ciphertexts, each of which leaves its result in the register with its number.
//!
//! A slot here is the whole number that the scheme holds. Scales are the scheduler's business, and are all folded
//! into the weights.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::layout::ByLane;

/// The scale that every ciphertext is labelled with, which the evaluator accepts at any level.
pub(crate) const LABEL: f64 = (1u64 << 30) as f64;

/// A plaintext.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Factors {
    pub(crate) lanes: ByLane,
    /// Multiplies them all.
    pub(crate) scale: f64,
}

impl Factors {
    pub(crate) fn values(&self) -> impl Iterator<Item = (usize, f64)> {
        self.lanes.iter().map(|&(lane, value)| (lane as usize, value * self.scale))
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Instruction {
    /// The request's ciphertext with this number.
    Input(usize),
    /// With whole weights.
    Combine {
        terms: Vec<(usize, f64)>,
        constant: f64,
    },
    Weigh(Vec<(usize, Factors)>),
    Offset(usize, Factors),
    /// A sum of products, with three polynomials.
    Multiply(Vec<(usize, usize)>),
    Relinearize(usize),
    /// Divides by the prime above the step's level, and relinearizes.
    Rescale(usize),
    /// By this many lanes.
    Rotate(usize, usize),
    Bootstrap(usize),
}

impl Instruction {
    pub(crate) fn operands(&self) -> Vec<usize> {
        match self {
            Self::Input(_) => Vec::new(),
            Self::Combine { terms, .. } => terms.iter().map(|&(register, _)| register).collect(),
            Self::Weigh(terms) => terms.iter().map(|&(register, _)| register).collect(),
            Self::Multiply(pairs) => pairs.iter().flat_map(|&(left, right)| [left, right]).collect(),
            Self::Offset(only, _) | Self::Relinearize(only) | Self::Rescale(only) => vec![*only],
            Self::Rotate(only, _) | Self::Bootstrap(only) => vec![*only],
        }
    }

    pub(crate) fn plaintexts(&self) -> Vec<&Factors> {
        match self {
            Self::Weigh(terms) => terms.iter().map(|(_, factors)| factors).collect(),
            Self::Offset(_, factors) => vec![factors],
            _ => Vec::new(),
        }
    }

    /// The size of the largest number in it.
    pub(crate) fn largest_number(&self) -> f64 {
        let larger =
            |largest: f64, value: f64| if value.is_nan() { f64::INFINITY } else { largest.max(value.abs()) };
        match self {
            Self::Combine { terms, constant } => {
                terms.iter().map(|&(_, weight)| weight).chain([*constant]).fold(0.0, larger)
            }
            other => other
                .plaintexts()
                .into_iter()
                .flat_map(Factors::values)
                .map(|(_, value)| value)
                .fold(0.0, larger),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Step {
    pub(crate) instruction: Instruction,
    /// Of its result. Operands from above come down to it.
    pub(crate) level: usize,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Code {
    pub(crate) steps: Vec<Step>,
    /// The reply's registers, each with the scale of its values: the outputs' blocks, and then the witnesses.
    pub(crate) results: Vec<(usize, f64)>,
}

impl Code {
    /// For each step, the registers that nothing reads after it.
    pub(crate) fn releases(&self) -> Vec<Vec<usize>> {
        let mut last: Vec<Option<usize>> = (0..self.steps.len()).map(Some).collect();
        for (number, step) in self.steps.iter().enumerate() {
            step.instruction.operands().into_iter().for_each(|operand| last[operand] = Some(number));
        }
        self.results.iter().for_each(|&(register, _)| last[register] = None);
        let mut releases = vec![Vec::new(); self.steps.len()];
        for (register, step) in last.into_iter().enumerate() {
            step.into_iter().for_each(|step| releases[step].push(register));
        }
        releases
    }

    /// In lanes.
    pub(crate) fn rotations(&self) -> BTreeSet<usize> {
        let step = |step: &Step| {
            if let Instruction::Rotate(_, lanes) = step.instruction { Some(lanes) } else { None }
        };
        self.steps.iter().filter_map(step).collect()
    }

    pub(crate) fn multiplies(&self) -> bool {
        self.steps.iter().any(|step| matches!(step.instruction, Instruction::Multiply(_)))
    }

    pub(crate) fn bootstraps(&self) -> usize {
        self.steps.iter().filter(|step| matches!(step.instruction, Instruction::Bootstrap(_))).count()
    }

    /// How many steps from `first` on are done together: rotations of one register, or a pair of bootstraps.
    pub(crate) fn run_length(&self, first: usize) -> usize {
        let joins = |(step, count): &(&Step, usize)| match (&self.steps[first].instruction, &step.instruction)
        {
            (Instruction::Rotate(own, _), Instruction::Rotate(other, _)) => own == other && *count < 64,
            (Instruction::Bootstrap(_), Instruction::Bootstrap(other)) => *other < first && *count < 2,
            _ => false,
        };
        1 + self.steps[first + 1..].iter().zip(1..).take_while(joins).count()
    }
}
