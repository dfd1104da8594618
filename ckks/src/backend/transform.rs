//! Linear transforms whose steps and diagonals the caller lays out.

use rayon::prelude::*;

use super::{Cut, Expansion, Group};
use crate::circuits::EncodedTransform;
use crate::encoding::DiagonalEncoding;
use crate::{DeviceCiphertext, Error, Evaluator, Parameters, Result};

/// Encoded diagonals in a tree of groups. They reach a device when they are first used, and leave when it is dropped.
#[derive(Debug)]
pub struct Transform {
    encoded: EncodedTransform,
    level: usize,
}

fn check_groups(parameters: &Parameters, groups: &[Group]) -> Result<()> {
    if groups.is_empty() {
        return Err(Error::argument("a transform's groups", groups, "give it at least one"));
    }
    for (number, Group { babies, link }) in groups.iter().enumerate() {
        for &step in babies.iter().chain(link.iter().map(|(step, _)| step)) {
            parameters.rotation_element(step)?;
        }
        let later = number + 1..groups.len();
        let remedy = match *link {
            None if later.is_empty() => continue,
            Some(_) if later.is_empty() => "give the last group none".into(),
            Some((0, _)) => format!("move the terms of group {number} to the group that it is added to"),
            Some((_, parent)) if later.contains(&parent) => continue,
            _ => format!("add group {number} to one of groups {later:?}"),
        };
        return Err(Error::argument("a group's link", link, remedy));
    }
    Ok(())
}

impl Transform {
    /// Encodes a diagonal for each term, at a scale of 1.
    ///
    /// `diagonal(group, term, values)` is called in parallel, and sets those of `period` values that are not zero. They
    /// repeat along the slots. The period is a power of two, and time and memory are in proportion to it.
    ///
    /// With an `expansion` they stay compact, and a device makes their rows. The results are the same.
    pub fn new(
        evaluator: &Evaluator,
        groups: &[Group],
        cut: Cut,
        period: usize,
        expansion: Option<Expansion>,
        diagonal: impl Fn(usize, usize, &mut [f64]) + Sync,
    ) -> Result<Self> {
        let parameters = evaluator.parameters();
        let (layout, slots) = (cut.layout(parameters)?, parameters.slots());
        check_groups(parameters, groups)?;
        if !period.is_power_of_two() || period > slots {
            return Err(Error::argument(
                "a period",
                period,
                format!("use a power of two up to the {slots} slots"),
            ));
        }
        let encoding = DiagonalEncoding { parameters, layout, scale: 1.0, period, is_real: true };
        let encode = |(group, Group { babies, .. }): (usize, &Group)| {
            let fill = |term, values: &mut [f64]| diagonal(group, term, values);
            match expansion {
                Some(expansion) => encoding.compact(babies.len(), expansion, fill),
                None => encoding.rows(babies.len(), fill),
            }
        };
        let diagonals = groups.par_iter().enumerate().map(encode).collect::<Result<_>>()?;
        Ok(Self {
            encoded: EncodedTransform::from_diagonals(evaluator, groups, layout, diagonals)?,
            level: cut.level,
        })
    }

    /// The host memory that its diagonals take.
    pub fn bytes(&self) -> u64 {
        self.encoded.bytes()
    }

    /// Transforms a pair at the cut's level, with the keys of `evaluator`, which may be any clone of the one that it
    /// was made with. Every step needs a key of its own. The result is declared to have the input's scale.
    pub fn apply(
        &self,
        evaluator: &Evaluator,
        input: &DeviceCiphertext,
        rescale: bool,
    ) -> Result<DeviceCiphertext> {
        self.encoded.check_owner(evaluator)?;
        evaluator.check_pair("a transform", input)?;
        if input.level() != self.level {
            return Err(Error::LevelMismatch { left: input.level(), right: self.level });
        }
        let element = |step| evaluator.parameters().rotation_element(step).ok();
        self.encoded.apply(evaluator, input, element, rescale, input.scale()).unwrap_or_else(|| {
            let lacks_key =
                |&step: &isize| element(step).and_then(|element| evaluator.rotation(element)).is_none();
            let step = self.encoded.steps().find(lacks_key).unwrap_or_default();
            Err(Error::MissingRotationKey { step, available: evaluator.keyed_steps() })
        })
    }
}
