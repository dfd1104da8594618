//! Replaces each function by polynomials or an iteration on its range, within its share of the tolerance.

mod iterations;
mod sign;
mod smooth;

use std::collections::HashMap;
use std::sync::Arc;

use sign::Composition;

use crate::domain::{Domain, RangeGuard};
use crate::function::Function;
use crate::graph::{Affine, Assembler, Extent, Graph, Node, Op, Unary};
use crate::interval::{Interval, Short};
use crate::ranges::Ranges;
use crate::sparse::Sparse;
use crate::stage::{Guard, Stage};
use crate::{Error, Result};

/// A gap's guard must stay quiet for good records, so the sign is this much better than is asked.
const GAP_GUARD_ROOM: f64 = 128.0;
/// The rest of a gap is for errors in what is compared.
const SHARP_SHARE: f64 = 0.75;
/// Inputs whose ranges differ by more than this, in size or in distance from zero, are normalized by the client.
const UNEVEN: f64 = 16.0;
/// Beyond this degree, an iteration is cheaper.
const ITERATION_DEGREE: usize = 63;

/// How a function was approximated.
#[derive(Debug, Clone)]
pub(crate) struct Method {
    pub(crate) description: String,
    pub(crate) error: f64,
    /// Its coefficients on the covered interval, if it is one series.
    pub(crate) series: Option<Arc<[f64]>>,
}

impl Method {
    fn new(description: impl Into<String>, error: f64) -> Self {
        Self { description: description.into(), error, series: None }
    }
}

/// Where a step need not be right.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Gap {
    pub(crate) size: f64,
    /// If the user stated it. Otherwise a record within it is refused.
    pub(crate) stated: bool,
}

pub(crate) struct Approximation {
    pub(crate) graph: Graph<Stage>,
    /// For each old node, its new one and, if it is a function, the method.
    pub(crate) places: Vec<usize>,
    pub(crate) methods: Vec<Option<Method>>,
    /// For each input, whether the client brings its ranges to ±1.
    pub(crate) normalized: Vec<bool>,
}

struct Rewriter<'a> {
    assembler: Assembler<Stage>,
    /// The node being replaced.
    old: &'a Node<Function>,
    /// By the bits of their gaps and errors.
    compositions: HashMap<[u64; 2], Option<Composition>>,
}

/// The next lower power of `2^(1/4)`, so that like nodes share a composition.
fn rounded_down(value: f64) -> f64 {
    ((4.0 * value.log2()).floor() / 4.0).exp2()
}

impl Rewriter<'_> {
    fn push(&mut self, op: Op<Stage>, extent: Extent) -> usize {
        self.assembler.push(Node {
            op,
            shape: self.old.shape.clone(),
            extent,
            origin: Arc::clone(&self.old.origin),
        })
    }

    fn linear(&mut self, terms: &[(usize, f64)], constant: f64, values: Interval) -> usize {
        self.push(Op::Affine(Affine::uniform(self.old.count(), terms, constant)), Extent::proved(values))
    }

    fn product(&mut self, left: usize, right: usize, values: Interval) -> usize {
        self.push(Op::Product(left.min(right), left.max(right)), Extent::proved(values))
    }

    fn stage(&mut self, stage: Stage, operand: usize, values: Interval) -> usize {
        self.push(Op::Unary(stage, operand), Extent::proved(values))
    }

    fn refusal(&self, reason: String) -> Error {
        Error::impossible(&self.old.origin, reason)
    }

    fn input(&mut self, number: usize, ranges: &[Interval], extent: Extent) -> (usize, bool) {
        let size = extent.proved.size();
        if ranges.iter().all(|range| range.radius() * UNEVEN >= size) {
            return (self.push(Op::Input(number), extent), false);
        }
        let unit = self.push(Op::Input(number), Extent::proved(Interval::UNIT));
        let terms = vec![(unit, Arc::new(Sparse::diagonal(ranges.iter().map(|range| range.radius()))))];
        (
            self.push(
                Op::Affine(Affine { terms, constant: ranges.iter().map(|range| range.centre()).collect() }),
                extent,
            ),
            true,
        )
    }

    /// Until the guard has seen it, its operand has only its own proved range.
    fn guard(&mut self, operand: usize, RangeGuard { doublings, watched }: RangeGuard) {
        let (centre, radius) = (watched.centre(), watched.radius());
        let Interval { low, high } = self.assembler.graph.nodes[operand].extent.proved;
        let proved = Interval::new(watched.to_unit(low), watched.to_unit(high)).join(Interval::UNIT);
        let affine = Affine::uniform(self.old.count(), &[(operand, radius.recip())], -centre / radius);
        let unit = self.push(Op::Affine(affine), Extent { proved, likely: Interval::UNIT });
        self.stage(Stage::Guard(Guard::Range { doublings }), unit, Interval::UNIT);
    }

    /// The operand moved from the interval that its approximation covers to ±1, and guarded if it may leave that.
    fn variable(&mut self, operand: usize, domain: Domain) -> usize {
        domain.guard.into_iter().for_each(|guard| self.guard(operand, guard));
        let (centre, radius) = (domain.covered.centre(), domain.covered.radius());
        self.linear(&[(operand, radius.recip())], -centre / radius, Interval::UNIT)
    }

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
        let most_degree = if iterates { ITERATION_DEGREE } else { smooth::MOST_DEGREE };
        let least = match smooth::fit(|x| function.value(x + shift), interval, allowed, most_degree) {
            Ok(smooth::Fit { coefficients, error }) => {
                let (degree, values) = (coefficients.len() - 1, extent.proved);
                let coefficients: Arc<[f64]> = coefficients.into();
                let node = match coefficients[..] {
                    [constant] => self.linear(&[], constant, values),
                    [constant, slope] => self.linear(&[(variable, slope)], constant, values),
                    _ => {
                        // Within 1/degree² of its interval, a series hardly grows.
                        let mut slack = 0.5 / (degree * degree) as f64;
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

    fn with_edge(
        &mut self,
        function: &Function,
        operand: usize,
        domain: Domain,
        allowed: f64,
        gap: Option<Gap>,
        extent: Extent,
    ) -> Result<(usize, Method)> {
        if !domain.is_guarded()
            && domain.interval.low * domain.interval.high >= 0.0
            && gap.is_none_or(|_| !domain.interval.contains(0.0))
        {
            let (sign, method) =
                (domain.interval.centre().signum(), Method::new("exact, as its operand has one sign", 0.0));
            let (slope, constant) =
                if gap.is_some() { (0.0, sign) } else { (sign * function.value(sign), 0.0) };
            return Ok((self.linear(&[(operand, slope)], constant, extent.proved), method));
        }
        let (interval, mut value) = (domain.covered, self.variable(operand, domain));
        let (size, share) = (interval.high, if *function == Function::Relu { 0.5 } else { 1.0 });
        let (relative_gap, relative_error) = match gap {
            Some(gap) => (
                rounded_down(SHARP_SHARE * gap.size / size).min(0.5),
                rounded_down(allowed / if gap.stated { 1.0 } else { GAP_GUARD_ROOM }),
            ),
            None => (0.0, rounded_down(allowed / (share * size))),
        };
        let compose = || {
            if gap.is_some() {
                sign::compose(relative_gap, relative_error)
            } else {
                sign::compose_for_abs(relative_error)
            }
        };
        let known = self
            .compositions
            .entry([relative_gap, relative_error].map(f64::to_bits))
            .or_insert_with(compose)
            .clone();
        let composition = known.ok_or_else(|| {
            let sharpness = Short(gap.map_or(allowed, |gap| gap.size));
            self.refusal(format!("its corner must be sharp to {sharpness} on {interval}, which is too fine; narrow the range, or raise the tolerance or the gap"))
        })?;
        for (number, step) in composition.steps.iter().enumerate() {
            let mut coefficients = step.coefficients.clone();
            if *function == Function::Relu && number + 1 == composition.steps.len() {
                coefficients.iter_mut().for_each(|c| *c /= 2.0);
                coefficients[0] = 0.5;
            }
            // At zero a sign is as steep as it gets. A product with the operand cancels that noise; nothing else does.
            let filler = if gap.is_some() { 0.75 } else { 0.0 };
            value = self.stage(
                Stage::Series { coefficients: coefficients.into(), filler, slack: step.slack },
                value,
                Interval::UNIT,
            );
        }
        let degrees: Vec<String> =
            composition.steps.iter().map(|step| (step.coefficients.len() - 1).to_string()).collect();
        let description = format!("polynomials of degree {}", degrees.join(", "));
        let Some(gap) = gap else {
            let node = self.push(Op::Product(operand.min(value), operand.max(value)), extent);
            return Ok((node, Method::new(description, composition.error * share * size)));
        };
        if !gap.stated {
            let square = self.product(value, value, Interval::new(0.0, 1.0));
            let shortfall = self.linear(&[(square, -1.0)], 1.0, Interval::new(0.0, 1.0));
            self.stage(Stage::Guard(Guard::Gap { limit: allowed }), shortfall, Interval::UNIT);
        }
        Ok((value, Method::new(description, if gap.stated { composition.error } else { allowed })))
    }
}

/// `allowed` has the error that each function may have, `noises` the noise that one of its values may pass on, and
/// `gaps` those of the signs.
pub(crate) fn approximate(
    graph: &Graph<Function>,
    ranges: &Ranges,
    allowed: &[f64],
    noises: &[f64],
    gaps: &[Option<Gap>],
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
                let (operand, allowed) = (places[*operand], allowed[number]);
                let (place, method) = if domain.interval.width() <= 1e-14 * domain.interval.size()
                    && !domain.is_guarded()
                {
                    let constant = rewriter.linear(&[], function.value(domain.interval.low), extent.proved);
                    (constant, Method::new("a constant", 0.0))
                } else if function.has_edge() {
                    rewriter.with_edge(function, operand, domain, allowed, gaps[number], extent)?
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
    Ok(Approximation { graph, places, methods, normalized })
}
