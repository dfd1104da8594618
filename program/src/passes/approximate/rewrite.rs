//! The graph of polynomials for a graph of functions.

use std::collections::HashMap;

use super::edges::Sharpness;
use super::rewriter::{Gap, Method, Rewriter};
use crate::Result;
use crate::analysis::ranges::Ranges;
use crate::ir::function::Function;
use crate::ir::graph::{Assembler, Graph, Op, Unary};
use crate::ir::stage::Stage;

/// For each node.
#[derive(Clone, Copy)]
pub(crate) struct Allowances<'a> {
    /// The error that a function may have.
    pub(crate) errors: &'a [f64],
    /// The noise that one of its values may pass on.
    pub(crate) noises: &'a [f64],
    /// Those of the signs.
    pub(crate) gaps: &'a [Option<Gap>],
    pub(crate) is_measured: bool,
}

pub(crate) struct Approximation {
    pub(crate) graph: Graph<Stage>,
    /// For each old node, its new one and, if it is a function, the method.
    pub(crate) places: Vec<usize>,
    pub(crate) methods: Vec<Option<Method>>,
    /// For each input, whether the client brings its ranges to ±1.
    pub(crate) normalized: Vec<bool>,
}

pub(crate) fn approximate(
    graph: &Graph<Function>,
    ranges: &Ranges,
    Allowances { errors, noises, gaps, is_measured }: Allowances<'_>,
) -> Result<Approximation> {
    let mut rewriter =
        Rewriter { assembler: Assembler::new(), old: &graph.nodes[0], compositions: HashMap::new() };
    let (mut places, mut methods, mut normalized) =
        (Vec::<usize>::new(), vec![None; graph.nodes.len()], Vec::new());
    for (number, node) in graph.nodes.iter().enumerate() {
        rewriter.old = node;
        let extent = ranges.extents[number];
        if !extent.likely.is_finite() || extent.likely.size() > 1e150 {
            return Err(rewriter
                .refusal(format!("its values span {}, which is too large; scale them down", extent.likely)));
        }
        let place = match (&node.op, ranges.domains[number]) {
            (Op::Input(input), _) => {
                let (place, is_normalized) = rewriter.input(*input, &ranges.inputs[*input], extent);
                normalized.push(is_normalized);
                place
            }
            (Op::Unary(function, operand), Some(domain)) => {
                let (operand, allowed) = (places[*operand], errors[number]);
                let (place, method) = if domain.interval.width() <= 1e-14 * domain.interval.size()
                    && !domain.is_guarded()
                {
                    let constant = rewriter.linear(&[], function.value(domain.interval.low), extent.proved);
                    (constant, Method::new("a constant", 0.0))
                } else if function.has_edge() {
                    rewriter.with_edge(
                        function,
                        operand,
                        domain,
                        Sharpness { allowed, gap: gaps[number], is_measured },
                        extent,
                    )?
                } else {
                    rewriter.smooth(function, operand, domain, allowed, noises[number], extent)?
                };
                methods[number] = Some(method);
                place
            }
            (other, _) => {
                rewriter.push(other.moved(|operand| places[operand], |_| Stage::Steady(0.0)), extent)
            }
        };
        ranges.value_guards[number].into_iter().for_each(|guard| rewriter.guard(place, guard));
        places.push(place);
    }
    let graph = Graph {
        outputs: graph.outputs.iter().map(|&output| places[output]).collect(),
        ..rewriter.assembler.graph
    };
    debug_assert_eq!(graph.verify(&graph.input_counts()), Ok(()), "{graph}");
    Ok(Approximation { graph, places, methods, normalized })
}
