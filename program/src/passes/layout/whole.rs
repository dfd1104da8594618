//! The layout of a whole graph.

use super::digits::Writer;
use super::keys::with_fewer_keys;
use super::matrices::matrix_product;
use super::placer::Placer;
use super::route::Prices;
use super::wanted::Held;
use crate::ir::contract::Contract;
use crate::ir::forest::{Forest, Forests};
use crate::ir::graph::{Graph, Node, Op};
use crate::ir::packed::{Output, Packed};
use crate::ir::stage::Stage;

/// The most vectors, and terms of their sums, in one program.
const MOST_TERMS: usize = 1 << 22;

fn place(
    placer: &mut Placer<'_>,
    node: usize,
    op: &Op<Stage>,
    forests: &Forests,
    contract: Option<&Contract>,
) -> Option<()> {
    let held = match op {
        Op::Input(input) => {
            let Some(forest) = forests.of_input(*input) else { return Some(()) };
            Writer { emitter: &mut placer.emitter, node }.scores(*input, forest, placer.prices, contract)
        }
        Op::Affine(affine) if placer.waits(node, affine) => return Some(()),
        Op::Affine(_) => placer.anywhere(node)?,
        Op::Product(left, right) => placer.product(node, [*left, *right])?,
        Op::MatrixProduct(left, right, sizes) => matrix_product(placer, node, [*left, *right], *sizes)?,
        Op::Unary(stage, operand) => {
            let Held { placement, vectors } = placer.anywhere(*operand)?;
            Held { vectors: placer.emitter.stage(node, stage, *operand, &vectors, &placement), placement }
        }
    };
    placer.wishes.note(node, &held.placement);
    placer.held.insert(node, held);
    placer.emitter.end_group();
    (placer.emitter.packed.vectors.len() <= MOST_TERMS).then_some(())
}

/// The most lanes that a graph has a use for.
pub(crate) fn useful_lanes(graph: &Graph<Stage>, forests: &Forests) -> usize {
    let own = |node: &Node<Stage>| {
        let padded =
            node.shape.iter().fold(1usize, |count, length| count.saturating_mul(length.next_power_of_two()));
        let terms = match &node.op {
            Op::Affine(affine) => {
                let on_inputs =
                    affine.terms.iter().filter(|(source, _)| matches!(graph.nodes[*source].op, Op::Input(_)));
                on_inputs.map(|(_, map)| map.longest_row()).max().unwrap_or(0)
            }
            Op::MatrixProduct(_, _, sizes) => sizes.inner.max(4),
            _ => 1,
        };
        padded.saturating_mul(terms.next_power_of_two())
    };
    // Each split, or each column, may have a lane for each digit.
    let of_forest = |forest: &Forest| 32 * forest.nodes().count().max(forest.columns.len());
    graph.nodes.iter().map(own).chain(forests.all.iter().map(of_forest)).max().unwrap_or(1)
}

/// The graph on vectors of this many lanes, unless that takes too many of them. `pulse` comes before each node, and its
/// error stops the work. Trees take the digits of a `contract` if they can.
pub(crate) fn lay_out<E>(
    graph: &Graph<Stage>,
    forests: &Forests,
    (lanes, prices): (usize, Prices),
    contract: Option<&Contract>,
    pulse: impl Fn() -> Result<(), E>,
) -> Result<Option<Packed>, E> {
    if (graph.multiply_adds() + forests.multiply_adds()) / lanes > MOST_TERMS {
        return Ok(None);
    }
    let mut placer = Placer::new(graph, lanes, prices);
    for (number, node) in graph.nodes.iter().enumerate() {
        pulse()?;
        if place(&mut placer, number, &node.op, forests, contract).is_none() {
            log::debug!("{lanes} lanes have no route to {}", node.origin);
            return Ok(None);
        }
    }
    for &node in &graph.outputs {
        let Some(Held { placement, vectors }) = placer.anywhere(node) else { return Ok(None) };
        let cells = (0..placement.count()).map(|value| placement.nearest(value, 0)).collect();
        placer.emitter.packed.outputs.push(Output { vectors, cells });
        placer.emitter.end_group();
    }
    let packed = with_fewer_keys(placer.emitter.packed, prices.key);
    debug_assert_eq!(packed.verify(), Ok(()), "{packed}");
    Ok(Some(packed))
}
