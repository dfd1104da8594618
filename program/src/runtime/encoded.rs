//! A step's weights, encoded.

use rayon::prelude::*;
use vulkhe::backend::{self, Cut, Expansion, Group};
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
    (own, scale): (&Transform, f64),
    cut: Cut,
    expansion: Option<Expansion>,
) -> vulkhe::Result<backend::Transform> {
    let group = |(number, giant): (usize, &crate::ir::weights::Giant)| Group {
        babies: giant.terms.iter().map(|&(baby, _)| interface.step(baby)).collect(),
        link: (giant.step != 0).then(|| (interface.step(giant.step), number + 1)),
    };
    let groups: Vec<Group> = own.0.iter().enumerate().map(group).collect();
    backend::Transform::new(
        evaluator,
        &groups,
        cut,
        period(interface, own),
        expansion,
        |group, term, slots| {
            add(interface, slots, &own.0[group].terms[term].1, |weight| weight * scale);
        },
    )
}

/// The bytes that a step's weights take once they are encoded.
pub(super) struct Sizes {
    pub(super) on_host: usize,
    /// A device has half of each diagonal's row, which the other half mirrors.
    pub(super) on_device: usize,
    pub(super) compact: usize,
}

impl Sizes {
    pub(super) fn of_transform(interface: &Interface, own: &Transform, cut: Cut) -> Self {
        let (half, rows) =
            (8 * own.diagonals().count() * period(interface, own), cut.level + 1 + cut.special_primes);
        Self { on_host: 2 * half * rows, on_device: half * rows, compact: half }
    }

    pub(super) fn of_plaintexts(interface: &Interface, step: &Step, count: usize) -> Self {
        let row = 8 * count * interface.parameters.degree();
        Self { on_host: row * (step.level + 1), on_device: row * (step.level + 1), compact: row }
    }
}
