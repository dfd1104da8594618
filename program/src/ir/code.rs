//! What a server runs: steps on ciphertexts, each of which leaves its result in the register with its number.
//!
//! A slot here is the whole number that the scheme holds. Scales are the scheduler's business, and are all folded
//! into the weights.

use std::collections::HashMap;
use std::fmt;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::weights::{Transform, Weights};
use crate::base::shared::Shared;
use crate::base::text::Short;

/// The scale that every ciphertext is labelled with, which the evaluator accepts at any level.
pub(crate) const LABEL: f64 = (1u64 << 30) as f64;

const MOST_MASKED_LANES: usize = 32;
const MOST_REPEATED: usize = 320;

/// A plaintext.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Factors {
    pub(crate) weights: Weights,
    /// Multiplies them all.
    pub(crate) scale: f64,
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
    /// With its diagonals times the number.
    Transform(usize, Shared<Transform>, f64),
}

impl Instruction {
    pub(crate) fn operands(&self) -> Vec<usize> {
        match self {
            Self::Input(_) => Vec::new(),
            Self::Combine { terms, .. } => terms.iter().map(|&(register, _)| register).collect(),
            Self::Weigh(terms) => terms.iter().map(|&(register, _)| register).collect(),
            Self::Multiply(pairs) => pairs.iter().flat_map(|&(left, right)| [left, right]).collect(),
            Self::Offset(only, _) | Self::Relinearize(only) | Self::Rescale(only) => vec![*only],
            Self::Rotate(only, _) | Self::Bootstrap(only) | Self::Transform(only, ..) => vec![*only],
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
            Self::Transform(_, transform, scale) => {
                transform.diagonals().map(|own| own.largest() * scale).fold(0.0, larger)
            }
            other => {
                other.plaintexts().into_iter().map(|own| own.weights.largest() * own.scale).fold(0.0, larger)
            }
        }
    }

    /// The steps that need keys, in lanes.
    pub(crate) fn rotations(&self) -> Vec<usize> {
        match self {
            Self::Rotate(_, step) => vec![*step],
            Self::Transform(_, transform, _) => transform.steps().collect(),
            _ => Vec::new(),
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

/// Tells a plaintext of a few lanes from all others: its level, whether it is an offset, and its numbers' bits.
pub(crate) type Fingerprint = (usize, bool, u64, Vec<(u32, u64)>);

impl Step {
    /// Of each of its plaintexts that is small enough to be likely to come again.
    pub(crate) fn fingerprints(&self) -> impl Iterator<Item = Option<Fingerprint>> {
        let is_offset = matches!(self.instruction, Instruction::Offset(..));
        self.instruction.plaintexts().into_iter().map(move |Factors { weights, scale }| match weights {
            Weights::Lanes(own) if own.len() <= MOST_MASKED_LANES => Some((
                self.level,
                is_offset,
                scale.to_bits(),
                own.iter().map(|&(lane, own)| (lane, own.to_bits())).collect(),
            )),
            _ => None,
        })
    }
}

impl Code {
    /// The plaintexts that come again most often, which a server encodes once. Each has its uses, and the step and the
    /// place of the first.
    pub(crate) fn repeated_plaintexts(&self) -> Vec<(Fingerprint, usize, [usize; 2])> {
        let mut all = HashMap::<Fingerprint, (usize, [usize; 2])>::new();
        for (number, step) in self.steps.iter().enumerate() {
            for (place, own) in step.fingerprints().enumerate() {
                own.into_iter().for_each(|own| all.entry(own).or_insert((0, [number, place])).0 += 1);
            }
        }
        let mut all: Vec<_> = all
            .into_iter()
            .filter(|own| own.1.0 > 1)
            .map(|(own, (uses, first))| (own, uses, first))
            .collect();
        all.sort_unstable_by_key(|&(_, uses, first)| (std::cmp::Reverse(uses), first));
        all.truncate(MOST_REPEATED);
        all
    }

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

    /// For each step, whether its result has three polynomials.
    pub(crate) fn triples(&self) -> Vec<bool> {
        let mut triples = Vec::with_capacity(self.steps.len());
        for Step { instruction, .. } in &self.steps {
            triples.push(match instruction {
                Instruction::Combine { .. } | Instruction::Offset(..) | Instruction::Weigh(_) => {
                    instruction.operands().into_iter().any(|operand| triples[operand])
                }
                other => matches!(other, Instruction::Multiply(_)),
            });
        }
        triples
    }

    /// Checks that every step comes after its operands, keeps to the lanes and levels, and gets operands that it can take.
    pub(crate) fn verify(&self, lanes: usize, top: usize, inputs: usize) -> Result<(), String> {
        for (number, Step { instruction, level }) in self.steps.iter().enumerate() {
            let (operands, least) = match instruction {
                Instruction::Rescale(only) => (vec![*only], level.saturating_add(1)),
                Instruction::Bootstrap(only) => (vec![*only], 0),
                other => (other.operands(), *level),
            };
            let fits = match instruction {
                Instruction::Input(input) => *input < inputs,
                Instruction::Rotate(_, step) => (1..lanes).contains(step),
                Instruction::Transform(_, transform, _) => transform.fits(lanes),
                other => {
                    !operands.is_empty() && other.plaintexts().into_iter().all(|own| own.weights.fits(lanes))
                }
            };
            if !(fits
                && *level <= top
                && operands.iter().all(|&own| own < number && self.steps[own].level >= least))
            {
                return Err(format!("step {number} does not fit its lanes, levels or operands"));
            }
        }
        let triples = self.triples();
        let takes_triples = |instruction: &Instruction| {
            !matches!(
                instruction,
                Instruction::Multiply(_)
                    | Instruction::Rotate(..)
                    | Instruction::Transform(..)
                    | Instruction::Bootstrap(_)
            )
        };
        let read = self.steps.iter().filter(|step| !takes_triples(&step.instruction));
        let mut pairs = read
            .flat_map(|step| step.instruction.operands())
            .chain(self.results.iter().map(|result| result.0));
        let wrong = pairs.find(|&register| triples.get(register) != Some(&false));
        wrong.map_or(Ok(()), |register| Err(format!("register {register} is missing, or not relinearized")))
    }

    pub(crate) fn multiplies(&self) -> bool {
        self.steps.iter().any(|step| matches!(step.instruction, Instruction::Multiply(_)))
    }

    pub(crate) fn bootstraps(&self) -> usize {
        self.steps.iter().filter(|step| matches!(step.instruction, Instruction::Bootstrap(_))).count()
    }

    /// The steps, in the runs that are done together.
    pub(crate) fn runs(&self) -> impl Iterator<Item = Range<usize>> {
        let from = |first: usize| (first < self.steps.len()).then(|| first..first + self.run_length(first));
        std::iter::successors(from(0), move |run| from(run.end))
    }

    /// How many steps from `first` on are done together: rotations of one register, or a pair of bootstraps.
    fn run_length(&self, first: usize) -> usize {
        let joins = |(step, count): &(&Step, usize)| match (&self.steps[first].instruction, &step.instruction)
        {
            (Instruction::Rotate(own, _), Instruction::Rotate(other, _)) => own == other && *count < 64,
            (Instruction::Bootstrap(_), Instruction::Bootstrap(other)) => *other < first && *count < 2,
            _ => false,
        };
        1 + self.steps[first + 1..].iter().zip(1..).take_while(joins).count()
    }
}

impl fmt::Display for Code {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sum = |terms: Vec<String>| terms.join(" + ");
        for (number, Step { instruction, level }) in self.steps.iter().enumerate() {
            let text = match instruction {
                Instruction::Input(input) => format!("input {input}"),
                Instruction::Combine { terms, constant } => {
                    let terms = terms.iter().map(|&(term, weight)| format!("{}·r{term}", Short(weight)));
                    sum(terms.chain([Short(*constant).to_string()]).collect())
                }
                Instruction::Weigh(terms) => {
                    sum(terms.iter().map(|(term, own)| format!("{}·r{term}", own.weights)).collect())
                }
                Instruction::Offset(operand, own) => format!("r{operand} + {}", own.weights),
                Instruction::Multiply(pairs) => {
                    sum(pairs.iter().map(|(a, b)| format!("r{a} * r{b}")).collect())
                }
                Instruction::Relinearize(operand) => format!("relinearize r{operand}"),
                Instruction::Rescale(operand) => format!("rescale r{operand}"),
                Instruction::Rotate(operand, step) => format!("r{operand} << {step}"),
                Instruction::Bootstrap(operand) => format!("bootstrap r{operand}"),
                Instruction::Transform(operand, transform, _) => format!("{} of r{operand}", **transform),
            };
            writeln!(formatter, "r{number} = {text}; level {level}")?;
        }
        self.results
            .iter()
            .try_for_each(|&(register, scale)| writeln!(formatter, "result r{register} / {}", Short(scale)))
    }
}
