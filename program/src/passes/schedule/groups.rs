//! A packed program in outline: for each group of vectors, what it reads, the levels that it spends, and its time.

use std::collections::{BTreeMap, BTreeSet};

use crate::ir::packed::{Packed, Wire};
use crate::ir::stage::Guard;

/// Stands for the group that inputs come from. They are always fresh.
pub(super) const INPUTS: usize = usize::MAX;

#[derive(Debug, Clone, Default)]
pub(super) struct Group {
    /// The groups that it reads, each with the most levels that it spends after that.
    pub(super) reads: Vec<(usize, usize)>,
    /// Its vectors that later groups read, and the last of those groups.
    pub(super) exports: Vec<usize>,
    pub(super) last_reader: usize,
    /// Whether nothing but a witness comes of it.
    pub(super) is_guard: bool,
    /// In key switches.
    pub(super) work: f64,
}

pub(crate) struct Groups(pub(super) Vec<Group>);

fn work(wire: &Wire) -> f64 {
    match wire {
        Wire::Sum { terms, .. } => {
            terms.iter().map(|(_, own)| if own.as_number().is_some() { 0.02 } else { 0.15 }).sum()
        }
        Wire::Rotate { is_baby: true, .. } => 0.6,
        Wire::Rotate { .. } | Wire::Product(..) | Wire::Double(_) => 1.0,
        Wire::Transform(_, own) => {
            1.0 + 0.25 * own.babies().len() as f64
                + own.giants().count() as f64
                + 0.15 * own.diagonals().count() as f64
        }
        Wire::Series(_, polynomial) => polynomial.work,
        Wire::Input(_) | Wire::Steady { .. } | Wire::Score { .. } | Wire::Witness(..) => 0.0,
    }
}

/// For each vector that a guard of its range reads, the last such group.
pub(super) fn range_guards(packed: &Packed) -> BTreeMap<usize, usize> {
    let is_guard = |&group: &usize| {
        matches!(packed.vectors[packed.ends[group] - 1].wire, Wire::Witness(_, Guard::Range { .. }))
    };
    let read = |group: usize| {
        let operands = packed.group(group).flat_map(|vector| packed.vectors[vector].wire.operands());
        // Those that it only stretches. It may also hold the sum that it watches.
        let is_watched = move |&operand: &usize| {
            operand < packed.group(group).start
                && packed.vectors[packed.group(group)]
                    .iter()
                    .all(|own| own.node == packed.vectors[packed.ends[group] - 1].node)
        };
        operands.filter(is_watched).map(move |operand| (operand, group))
    };
    (0..packed.ends.len()).filter(is_guard).flat_map(read).collect()
}

impl Groups {
    /// Each vector takes its entry of `spent`, in levels.
    pub(crate) fn new(packed: &Packed, spent: &[usize]) -> Self {
        let group_of = |vector: usize| match packed.vectors[vector].wire {
            Wire::Input(_) => INPUTS,
            _ => packed.ends.partition_point(|&end| end <= vector),
        };
        let (mut groups, mut exports) = (vec![Group::default(); packed.ends.len()], BTreeSet::new());
        for number in 0..groups.len() {
            let (vectors, mut reads) = (packed.group(number), BTreeMap::<usize, usize>::new());
            // The levels from each vector's operands to the group's end.
            let mut heights = spent[vectors.clone()].to_vec();
            for vector in vectors.clone().rev() {
                let height = heights[vector - vectors.start];
                for operand in packed.vectors[vector].wire.operands() {
                    let source = group_of(operand);
                    if source == number {
                        let own = &mut heights[operand - vectors.start];
                        *own = (height + spent[operand]).max(*own);
                        continue;
                    }
                    reads.entry(source).and_modify(|own| *own = height.max(*own)).or_insert(height);
                    if source != INPUTS {
                        groups[source].last_reader = number;
                        groups[source].exports.extend(exports.insert(operand).then_some(operand));
                    }
                }
            }
            groups[number].reads = reads.into_iter().collect();
            groups[number].work = packed.vectors[vectors.clone()].iter().map(|own| work(&own.wire)).sum();
            groups[number].is_guard = matches!(packed.vectors[vectors.end - 1].wire, Wire::Witness(..));
        }
        Self(groups)
    }
}
