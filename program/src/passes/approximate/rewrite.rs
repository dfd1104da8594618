//! The graph of polynomials for a graph of functions.

use std::collections::HashMap;
use std::sync::Arc;

use super::edges::Sharpness;
use super::rewriter::{Gap, Method, Rewriter};
use super::smooth;
use crate::Result;
use crate::analysis::domain::Domain;
use crate::analysis::ranges::Ranges;
use crate::base::text::Short;
use crate::ir::function::Function;
use crate::ir::graph::{Assembler, Extent, Graph, Op, Unary};
use crate::ir::stage::{ALARM, Stage};

/// Beyond this degree, an iteration is cheaper.
const ITERATION_DEGREE: usize = 63;
/// The same for one over a root, whose series converges fast, and whose iteration takes two levels a step.
const INVERSE_ROOT_DEGREE: usize = 255;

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

impl Rewriter<'_> {
    fn smooth(
        &mut self,
        function: &Function,
        operand: usize,
        domain: Domain,
        allowed: f64,
        noise: f64,
        extent: Extent,
    ) -> Result<(usize, Method)> {
        let (interval, variable) = (domain.covered, self.variable(operand, domain));
        // Errors before it may take a root's operand a little below zero.
        let shift = if function.is_root() { (-interval.low).max(0.0) } else { 0.0 };
        let shift_error = if shift > 0.0 { function.value(shift) } else { 0.0 };
        let iterates = matches!(function, Function::Reciprocal)
            || matches!(function, Function::Power(exponent) if exponent.abs() == 0.5);
        let most_degree = match function {
            Function::Power(-0.5) => INVERSE_ROOT_DEGREE,
            _ if iterates => ITERATION_DEGREE,
            _ => smooth::MOST_DEGREE,
        };
        let least = match smooth::fit(|x| function.value(x + shift), interval, allowed, most_degree) {
            Ok(smooth::Fit { coefficients, error }) => {
                let (degree, values) = (coefficients.len() - 1, extent.proved);
                let coefficients: Arc<[f64]> = coefficients.into();
                let node = match coefficients[..] {
                    [constant] => self.linear(&[], constant, values),
                    [constant, slope] => self.linear(&[(variable, slope)], constant, values),
                    _ => {
                        // Within 1/degree² of its interval a series hardly grows, and a guard goes off short of the ends.
                        let guard = domain.guard.filter(|guard| guard.watched == interval);
                        let room =
                            guard.map_or(0.0, |guard| 1.0 - interval.to_unit(guard.below(0.75 * ALARM).high));
                        let mut slack = 0.5 / (degree * degree) as f64 + room;
                        // A search may find a large factor and a steep gate only apart, so they are taken together.
                        if !function.steepens() {
                            slack = slack.min(noise / smooth::steepest(&coefficients));
                        }
                        let stage =
                            Stage::Series { coefficients: Arc::clone(&coefficients), filler: 0.0, slack };
                        self.push(
                            Op::Unary(stage, variable),
                            Extent { likely: function.image(interval).unwrap_or(values), ..extent },
                        )
                    }
                };
                let method = Method::new(format!("a polynomial of degree {degree}"), error + shift_error);
                return Ok((node, Method { series: Some(coefficients), ..method }));
            }
            Err(least) => least,
        };
        let iterated = match function {
            Function::Reciprocal => self.reciprocal(operand, interval, allowed),
            Function::Power(exponent) if iterates => self.root(operand, interval, allowed, *exponent < 0.0),
            _ => None,
        };
        iterated.ok_or_else(|| {
            let remedy = match function {
                Function::Custom(_) => "it must be smooth there, so write corners and steps with `abs`, `relu` or `select`; or narrow the range, or raise the tolerance",
                _ => "narrow the range of its operand, or raise the tolerance",
            };
            self.refusal(format!("on {interval} it must be within {}, and no approximation came nearer than {}; {remedy}", Short(allowed), Short(least)))
        })
    }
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
