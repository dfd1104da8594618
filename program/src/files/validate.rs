//! Checks an interface or a program from a stranger, so that nothing later indexes out of bounds.

use std::sync::Arc;

use vulkhe::{Parameters, ParametersBuilder, Security};

use super::Kind;
use crate::code::{Instruction, Step};
use crate::graph::{Graph, Node, Op};
use crate::interface::{Description, Input, Output, View};
use crate::program::{Body, MOST_PROGRAM_VALUES};
use crate::stage::Stage;
use crate::{Interface, Result, shape};

/// Enough for the longest secure chain.
const TABLE_BYTES: u64 = 512 << 20;

/// The parameters, and whether they meet the Security Guidelines' bound, as compiled ones do.
fn parameters(file: &[u8]) -> Result<(Parameters, bool)> {
    let builder = ParametersBuilder::read_from(file)?.table_limit(TABLE_BYTES);
    let Ok(parameters) = builder.build() else {
        return Ok((builder.security(Security::None).build()?, false));
    };
    let bits: f64 = parameters.primes().iter().map(|&prime| (prime as f64).log2()).sum();
    let is_secure = bits <= Security::Bits128.guideline_modulus_bits(parameters.degree()).into();
    Ok((parameters, is_secure))
}

pub(super) fn interface(
    kind: Kind,
    description: Description,
    version1: Option<Arc<Vec<u8>>>,
) -> Result<Interface> {
    let (parameters, is_trusted) = parameters(&description.parameters)?;
    let Description { lanes, inputs, views, outputs, rotations, .. } = &description;
    kind.require(
        lanes.is_power_of_two() && *lanes <= parameters.slots(),
        "its lanes do not divide the slots",
    )?;
    let is_input = |input: &Input| {
        shape::checked_count(&input.shape) == Ok(input.ranges.len())
            && input.ranges.iter().all(|range| range.is_finite())
            && [0, input.ranges.len()].contains(&input.columns.len())
    };
    kind.require(
        !inputs.is_empty() && inputs.iter().all(is_input),
        "an input's ranges or columns do not fit it",
    )?;
    let is_view = |view: &View| {
        let Some(input) = inputs.get(view.input) else { return false };
        view.level <= parameters.top_level()
            && view.scale.is_normal()
            && view
                .cells
                .iter()
                .all(|&(lane, index)| (lane as usize) < *lanes && (index as usize) < input.ranges.len())
    };
    kind.require(views.iter().all(is_view), "an input's layout is out of bounds")?;
    let is_output = |output: &Output| {
        shape::checked_count(&output.shape) == Ok(output.cells.len())
            && output.range.is_finite()
            && output.blocks <= 2 * output.cells.len()
            // So decrypted results are no larger than their ciphertexts.
            && output.cells.len() <= output.blocks * lanes
            && output
                .cells
                .iter()
                .all(|&(lane, block)| (lane as usize) < *lanes && (block as usize) < output.blocks)
    };
    kind.require(
        outputs.iter().all(is_output) && description.reply_level <= parameters.top_level(),
        "an output's layout is out of bounds",
    )?;
    kind.require(
        rotations.is_sorted_by(|a, b| a < b) && rotations.iter().all(|step| (1..*lanes).contains(step)),
        "its rotations are wrong",
    )?;
    let values: usize = inputs.iter().map(|input| input.ranges.len()).sum();
    let (scales, results) = (&description.scales, if version1.is_some() { 0 } else { description.results() });
    kind.require(
        values <= MOST_PROGRAM_VALUES
            && scales.len() == results
            && scales.iter().all(|scale| scale.is_normal()),
        "its inputs are too large, or its scales wrong",
    )?;
    Ok(Interface { description: Arc::new(description), parameters, is_trusted, is_foreign: true, version1 })
}

fn is_graph(graph: &Graph<Stage>, description: &Description) -> bool {
    let mut counts: Vec<usize> = Vec::new();
    let mut is_node = |node: &Node<Stage>| {
        let Ok(count) = shape::checked_count(&node.shape) else { return false };
        let fits = match &node.op {
            Op::Input(input) => {
                description.inputs.get(*input).is_some_and(|input| input.ranges.len() == count)
            }
            Op::Affine(affine) => {
                let is_term = |source: usize, matrix: &crate::sparse::Sparse| {
                    counts.get(source).is_some_and(|&columns| matrix.has_size(count, columns))
                };
                affine.constant.len() == count
                    && affine.terms.iter().all(|(source, matrix)| is_term(*source, matrix))
            }
            other => other.operands().into_iter().all(|operand| counts.get(operand) == Some(&count)),
        };
        counts.push(count);
        fits
    };
    graph.nodes.iter().all(&mut is_node)
        && counts.iter().sum::<usize>() <= MOST_PROGRAM_VALUES
        && graph
            .outputs
            .iter()
            .map(|&node| counts.get(node).copied())
            .eq(description.outputs.iter().map(|output| Some(output.cells.len())))
}

pub(super) fn body(interface: &Interface, Body { graph, code, guarded, .. }: &Body) -> Result<()> {
    let (kind, description) = (Kind::Program, &interface.description);
    kind.require(
        is_graph(graph, description) && guarded.iter().all(|&(node, _)| node < graph.nodes.len()),
        "its graph is out of bounds",
    )?;
    // The evaluator checks levels, sizes and keys.
    let is_step = |(number, Step { instruction, level }): (usize, &Step)| {
        let operands = instruction.operands();
        let is_whole = match instruction {
            Instruction::Input(view) => *view < description.views.len(),
            Instruction::Rotate(_, lanes) => description.rotations.binary_search(lanes).is_ok(),
            _ => !operands.is_empty(),
        };
        is_whole
            && *level <= interface.parameters.top_level()
            && operands.into_iter().all(|operand| operand < number)
            && instruction
                .plaintexts()
                .into_iter()
                .all(|factors| factors.values().all(|(lane, _)| lane < description.lanes))
    };
    kind.require(code.steps.iter().enumerate().all(is_step), "a step is out of bounds")?;
    let has_results = code.results.len() == interface.description.results()
        && code.results.iter().all(|&(register, _)| register < code.steps.len());
    kind.require(has_results, "its results do not fit its outputs")
}
