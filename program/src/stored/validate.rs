//! Checks an interface or a program from a stranger, so that nothing later indexes out of bounds.

use std::sync::Arc;

use vulkhe::{Parameters, ParametersBuilder, Security};

use super::section::FileKind;
use crate::Result;
use crate::analysis::inputs::Role;
use crate::ir::flooding::Flooding;
use crate::ir::forest::Link;
use crate::ir::graph::MOST_PROGRAM_VALUES;
use crate::ir::keys::Key;
use crate::ir::shape;
use crate::ir::table::{DIGITS, Digit};
use crate::runtime::description::{Description, Finish, InputCiphertext, Output};
use crate::runtime::input::Input;
use crate::runtime::interface::{Interface, is_secure};
use crate::runtime::program::Body;
use crate::runtime::task::Task;

/// Enough for the longest secure chain.
const TABLE_BYTES: u64 = 512 << 20;

/// The parameters, and whether they are secure.
fn parameters(file: &[u8]) -> Result<(Parameters, bool)> {
    let builder = ParametersBuilder::read_from(file)?.table_limit(TABLE_BYTES);
    let Ok(parameters) = builder.build() else {
        return Ok((builder.security(Security::None).build()?, false));
    };
    let is_trusted = is_secure(&parameters);
    Ok((parameters, is_trusted))
}

/// The values of each of the graph's inputs that a client sends.
fn input_counts(description: &Description) -> Vec<usize> {
    match description.table() {
        Some(_) => description.views.iter().map(|view| view.readings.len()).collect(),
        None => description.inputs.iter().map(|input| input.ranges.len()).collect(),
    }
}

pub(super) fn interface(
    kind: FileKind,
    description: Description,
    version1: Option<Arc<Vec<u8>>>,
) -> Result<Interface> {
    let (parameters, is_trusted) = parameters(&description.parameters)?;
    let Description { lanes, inputs, ciphertexts, outputs, keys, views, .. } = &description;
    let slots = parameters.bootstrap_report().map_or(parameters.slots(), |report| report.slots);
    kind.require(lanes.is_power_of_two() && *lanes <= slots, "its lanes do not divide the slots")?;
    let is_input = |input: &Input| {
        shape::checked_count(&input.shape) == Ok(input.ranges.len())
            && (input.rules.len() == input.ranges.len() && inputs.len() == 1
                || input.rules.is_empty() && input.ranges.iter().all(|range| range.is_finite()))
            && [0, input.ranges.len()].contains(&input.columns.len())
    };
    let is_ordered =
        inputs.first().is_some_and(|own| own.role == Role::Sent) && inputs.is_sorted_by_key(|own| own.role);
    kind.require(is_ordered && inputs.iter().all(is_input), "an input's ranges or columns do not fit it")?;
    let columns = description.table().map_or(0, |table| table.rules.len());
    let mut readings = views.iter().flat_map(|view| &view.readings);
    kind.require(
        readings.all(|(reading, range)| reading.column() < columns && range.is_finite()),
        "a reading does not fit the table",
    )?;
    let counts = input_counts(&description);
    let is_ciphertext = |own: &InputCiphertext| {
        let is_value = |index: u32| match own.input {
            DIGITS => Digit::from_index(index).column < columns,
            input => counts.get(input).is_some_and(|&count| (index as usize) < count),
        };
        own.level <= parameters.top_level()
            && own.scale.is_normal()
            && own.cells.iter().all(|&(lane, index)| (lane as usize) < *lanes && is_value(index))
    };
    kind.require(ciphertexts.iter().all(is_ciphertext), "an input's layout is out of bounds")?;
    let is_finish = |output: &Output| match output.finish {
        Finish::Link(link, slope) => {
            slope.is_normal() && (link != Link::TwoClasses || output.cells.len() == 1)
        }
        Finish::Nothing | Finish::Round => true,
    };
    let is_output = |output: &Output| {
        shape::checked_count(&output.shape) == Ok(output.cells.len())
            && output.range.is_finite()
            && is_finish(output)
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
    let special = 1..=parameters.hybrid().map_or(1, |(special, _)| special);
    let is_key = |key: &Key| {
        let is_cut = key.level <= parameters.top_level() && special.contains(&key.special_primes);
        key.step < *lanes && if version1.is_some() { key.step > 0 } else { is_cut }
    };
    kind.require(
        keys.is_sorted_by(|a, b| (a.special_primes, a.step) < (b.special_primes, b.step))
            && keys.iter().all(is_key),
        "its list of keys is wrong",
    )?;
    let values: usize = inputs.iter().map(|input| input.ranges.len()).sum();
    let (scales, results) = (&description.scales, if version1.is_some() { 0 } else { description.results() });
    kind.require(
        values <= MOST_PROGRAM_VALUES
            && scales.len() == results
            && scales.iter().all(|scale| scale.is_normal()),
        "its inputs are too large, or its scales wrong",
    )?;
    let is_flooding = |own: Flooding| own.decryptions > 0 && own.deviation.is_normal() && own.deviation > 0.0;
    kind.require(description.flooding.is_none_or(is_flooding), "its noise for sharing is wrong")?;
    let is_bare = outputs.is_empty()
        && description.witnesses.is_empty()
        && !description.bootstraps
        && inputs.len() == 1;
    let fits_task = match &description.task {
        Task::Records => true,
        Task::Totals(sums) => {
            let is_share = |own: &InputCiphertext| own.level == parameters.top_level();
            is_bare
                && sums.fits(&inputs[0], &parameters)
                && ciphertexts.len() == sums.ciphertexts(&inputs[0], parameters.degree())
                && ciphertexts.iter().all(is_share)
        }
        Task::Search(layout) => is_bare && layout.fits(&parameters),
    };
    kind.require(fits_task, "its totals or its search do not fit it")?;
    Ok(Interface { is_trusted, is_foreign: true, version1, ..Interface::new(description, parameters) })
}

pub(super) fn body(interface: &Interface, Body { graph, code, guarded, forests, .. }: &Body) -> Result<()> {
    let (kind, description) = (FileKind::Program, &interface.description);
    kind.require(matches!(description.task, Task::Records), "its interface is no program's")?;
    let (mut inputs, columns) =
        (input_counts(description), description.table().map_or(0, |own| own.rules.len()));
    for forest in &forests.all {
        forest.verify().map_err(|reason| kind.damaged(&reason))?;
        kind.require(
            forest.columns.iter().all(|&column| column < columns),
            "a forest does not fit the table",
        )?;
        inputs.push(forest.base.len());
    }
    graph.verify(&inputs).map_err(|reason| kind.damaged(&reason))?;
    let outputs = graph.outputs.iter().map(|&node| graph.nodes[node].count());
    kind.require(
        graph.nodes.iter().map(|node| node.count()).sum::<usize>() <= MOST_PROGRAM_VALUES
            && outputs.eq(description.outputs.iter().map(|output| output.cells.len()))
            && guarded.iter().all(|&(node, _)| node < graph.nodes.len()),
        "its graph is too large, or does not fit its interface",
    )?;
    let top = interface.parameters.top_level();
    code.verify(description.lanes, top, description.ciphertexts.len())
        .map_err(|reason| kind.damaged(&reason))?;
    kind.require(
        code.runs().all(|run| interface.special_primes_for(&code.steps[run]).is_some()),
        "a step has no key",
    )?;
    kind.require(code.results.len() == description.results(), "its results do not fit its outputs")
}
