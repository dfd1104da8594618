//! Does without the keys of rare rotations, by composing those from two others.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use crate::ir::packed::{Packed, Vector, Wire};

/// For each step that is not worth a key of this price, in rotations, the two that make it up.
fn compositions(packed: &Packed, price: f64) -> HashMap<usize, Vec<usize>> {
    // Hoisted steps need keys of their own.
    let (mut uses, mut needed) = (BTreeMap::<usize, usize>::new(), BTreeSet::new());
    for vector in &packed.vectors {
        match &vector.wire {
            Wire::Rotate { step, is_baby: false, .. } => *uses.entry(*step).or_default() += 1,
            Wire::Rotate { step, .. } => needed.extend([*step]),
            Wire::Transform(_, transform) => needed.extend(transform.steps()),
            _ => {}
        }
    }
    let mut kept: BTreeSet<usize> = uses.keys().chain(&needed).copied().collect();
    let mut rare: Vec<usize> = uses.keys().copied().filter(|step| (uses[step] as f64) < price).collect();
    rare.sort_by_key(|step| (uses[step], *step.min(&(packed.lanes - step))));
    let mut compositions = HashMap::new();
    for step in rare {
        let pairs = kept.iter().map(|&first| [first, (step + packed.lanes - first) % packed.lanes]);
        let pairs = pairs.filter(|pair| {
            !needed.contains(&step) && pair.iter().all(|own| *own != step && kept.contains(own))
        });
        if let Some(pair) = pairs.min_by_key(|pair| pair.iter().filter(|own| !needed.contains(own)).count()) {
            kept.remove(&step);
            needed.extend(pair);
            compositions.insert(step, pair.to_vec());
        }
    }
    compositions
}

pub(super) fn with_fewer_keys(packed: Packed, price: f64) -> Packed {
    let compositions = compositions(&packed, price);
    composed(packed, &compositions)
}

/// With these rotations made up of others.
pub(super) fn composed(mut packed: Packed, compositions: &HashMap<usize, Vec<usize>>) -> Packed {
    let mut places = Vec::<usize>::new();
    for mut vector in std::mem::take(&mut packed.vectors) {
        vector.wire.move_operands(|operand| places[operand]);
        if let Wire::Rotate { mut operand, step, .. } = vector.wire
            && let Some((&last, others)) = compositions.get(&step).and_then(|steps| steps.split_last())
        {
            for &step in others {
                packed
                    .vectors
                    .push(Vector { wire: Wire::Rotate { operand, step, is_baby: false }, ..vector });
                operand = packed.vectors.len() - 1;
            }
            vector.wire = Wire::Rotate { operand, step: last, is_baby: false };
        }
        places.push(packed.vectors.len());
        packed.vectors.push(vector);
    }
    packed.ends.iter_mut().for_each(|end| *end = places[*end - 1] + 1);
    packed
        .outputs
        .iter_mut()
        .flat_map(|output| &mut output.vectors)
        .for_each(|vector| *vector = places[*vector]);
    packed
}
