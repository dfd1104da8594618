//! Brings a layout into line with what earlier clients send, expect and have keys for.

use std::collections::{BTreeMap, HashMap, VecDeque};

use super::keys::composed;
use crate::ir::contract::Contract;
use crate::ir::graph::{Graph, Op};
use crate::ir::linear::Sparse;
use crate::ir::packed::{Packed, Wire};
use crate::ir::stage::Stage;
use crate::ir::table::DIGITS;
use crate::ir::weights::Weights;

/// The most weights of a map whose zeros are filled.
const MOST_FILLED: usize = 1 << 20;
/// What stands for a zero, as a share of the largest weight. It rounds to nothing at any scale.
const SPECK: f64 = 1e-30;

/// The graph with specks for the zeros of the maps that read its inputs, if there are any. A model that has dropped some
/// features then gets the layout of one that has not.
pub(crate) fn without_zeros(graph: &Graph<Stage>) -> Option<Graph<Stage>> {
    let (mut filled, mut has_changed) = (graph.clone(), false);
    for node in &mut filled.nodes {
        let Op::Affine(affine) = &mut node.op else { continue };
        for (source, map) in &mut affine.terms {
            let (rows, columns) = (affine.constant.len(), graph.nodes[*source].count());
            if !matches!(graph.nodes[*source].op, Op::Input(_))
                || rows * columns > MOST_FILLED
                || !map.is_small()
            {
                continue;
            }
            let (sparse, mut dense, speck) =
                (map.expanded(), Sparse::default(), SPECK * map.largest_weight().max(1e-100));
            for row in 0..rows {
                let mut weights = vec![speck; columns];
                sparse.row(row).for_each(|(column, weight)| weights[column] += weight);
                weights.into_iter().enumerate().for_each(|(column, weight)| dense.push(column, weight));
                dense.end_row();
            }
            has_changed |= dense.entries() > sparse.entries();
            *map = dense.into();
        }
    }
    has_changed.then_some(filled)
}

/// With the earlier inputs in place of its own, or else what differs.
pub(crate) fn with_earlier_ends(mut packed: Packed, contract: &Contract) -> Result<Packed, String> {
    let numbers: HashMap<_, _> = contract.inputs.iter().zip(0..).collect();
    for vector in &mut packed.vectors {
        let Wire::Input(input) = &mut vector.wire else { continue };
        let wanted = &packed.inputs[*input];
        let is_sent = |index: u32| {
            let sent = contract.inputs.iter().filter(|own| own.input == wanted.input);
            sent.flat_map(|own| &own.cells).any(|cell| cell.1 == index)
        };
        *input = *numbers.get(wanted).ok_or_else(|| match wanted.cells.iter().find(|cell| !is_sent(cell.1)) {
            Some(_) if wanted.input == DIGITS => {
                "its trees test other columns than clients send, or test them in another precision".into()
            }
            Some((_, index)) => {
                format!("it uses value {index} of input {}, which the earlier model did not, so clients do not send it", wanted.input)
            }
            None => "its first layer has another shape, and needs the inputs laid out otherwise".to_owned(),
        })?;
    }
    packed.inputs.clone_from(&contract.inputs);
    let mut outputs = packed.outputs.iter().zip(&contract.output_cells);
    match outputs.position(|(own, (blocks, cells))| own.vectors.len() != *blocks || own.cells != *cells) {
        Some(output) => {
            Err(format!("its last layer has another shape, and lays out output {output} otherwise"))
        }
        None => Ok(packed),
    }
}

/// With each of these rotations composed from the fewest that have keys at its level, if all can be.
pub(crate) fn without_rotations(
    packed: Packed,
    lacking: &BTreeMap<usize, usize>,
    contract: &Contract,
) -> Option<Packed> {
    let path = |(&wanted, &level): (&usize, &usize)| {
        let steps =
            || contract.keys.iter().filter(|key| key.step > 0 && key.level >= level).map(|key| key.step);
        // For each rotation that has been reached, the last step to it.
        let (mut last, mut open) = (HashMap::from([(0, 0)]), VecDeque::from([0]));
        while !last.contains_key(&wanted) {
            let from = open.pop_front()?;
            for step in steps() {
                let to = (from + step) % packed.lanes;
                last.entry(to).or_insert_with(|| {
                    open.push_back(to);
                    step
                });
            }
        }
        let before =
            |own: &usize| Some((own + packed.lanes - last[own]) % packed.lanes).filter(|&own| own != 0);
        let path: Vec<usize> = std::iter::successors(Some(wanted), before).map(|own| last[&own]).collect();
        (path.len() <= 4).then_some((wanted, path))
    };
    let paths = lacking.iter().map(path).collect::<Option<_>>()?;
    Some(composed(packed, &paths))
}

/// With the outputs taken to be twice as large, which halves their scales.
pub(crate) fn with_larger_outputs(mut packed: Packed) -> Packed {
    let mut is_last = vec![false; packed.vectors.len()];
    packed.outputs.iter().flat_map(|output| &output.vectors).for_each(|&vector| is_last[vector] = true);
    for (number, vector) in packed.vectors.iter_mut().enumerate().rev() {
        if !is_last[number] || matches!(vector.wire, Wire::Input(_)) {
            continue;
        }
        vector.size *= 2.0;
        // These may hand on their operands' scales.
        match &vector.wire {
            Wire::Sum { terms, .. } => terms
                .iter()
                .for_each(|(term, weights)| is_last[*term] |= matches!(weights, Weights::Uniform(_))),
            Wire::Rotate { operand, is_baby: false, .. }
            | Wire::Score { operand, .. }
            | Wire::Steady { operand, .. } => is_last[*operand] = true,
            _ => {}
        }
    }
    packed
}
