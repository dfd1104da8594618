//! A step's weights, encoded.

use rayon::prelude::*;
use vulkhe::backend::{self, Cut, Group};
use vulkhe::{Evaluator, Plaintext};

use super::interface::Interface;
use crate::ir::code::{Factors, Instruction, LABEL, Step};
use crate::ir::weights::{Transform, Weights};

fn add(interface: &Interface, slots: &mut [f64], weights: &Weights, factor: impl Fn(f64) -> f64) {
    match interface.records_per_pack() {
        1 => weights.for_each(slots.len(), |lane, weight| slots[lane] += factor(weight)),
        records => weights.for_each(slots.len() / records, |lane, weight| {
            interface.lane(slots, lane).iter_mut().for_each(|slot| *slot += factor(weight));
        }),
    }
}

pub(super) fn plaintexts(
    interface: &Interface,
    step: &Step,
    factors: &[&Factors],
) -> vulkhe::Result<Vec<Plaintext>> {
    let scale = if let Instruction::Offset(..) = step.instruction { LABEL } else { 1.0 };
    let one = |factors: &&Factors| {
        let slots = interface
            .slots(|slots| add(interface, slots, &factors.weights, |weight| weight * factors.scale / scale));
        Plaintext::encode_at(&interface.parameters, &slots, scale, step.level)
    };
    factors.par_iter().map(one).collect()
}

/// The slots after which its diagonals repeat.
fn period(interface: &Interface, transform: &Transform) -> usize {
    transform.period(interface.description.lanes) * interface.records_per_pack()
}

pub(super) fn transform(
    interface: &Interface,
    evaluator: &Evaluator,
    own: &Transform,
    scale: f64,
    cut: Cut,
) -> vulkhe::Result<backend::Transform> {
    let group = |(number, giant): (usize, &crate::ir::weights::Giant)| Group {
        babies: giant.terms.iter().map(|&(baby, _)| interface.step(baby)).collect(),
        link: (giant.step != 0).then(|| (interface.step(giant.step), number + 1)),
    };
    let groups: Vec<Group> = own.0.iter().enumerate().map(group).collect();
    backend::Transform::new(evaluator, &groups, cut, period(interface, own), |group, term, slots| {
        add(interface, slots, &own.0[group].terms[term].1, |weight| weight * scale);
    })
}

/// What a step's weights take once they are encoded, with so many special primes for a transform's.
pub(super) fn bytes(interface: &Interface, step: &Step, special_primes: usize) -> usize {
    match &step.instruction {
        Instruction::Transform(_, own, _) => {
            own.diagonals().count() * 16 * period(interface, own) * (step.level + 1 + special_primes)
        }
        other => other.plaintexts().len() * 8 * (step.level + 1) * interface.parameters.degree(),
    }
}
