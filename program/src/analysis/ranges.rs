//! Gives every node a range: proved by interval arithmetic where that is tight enough, else calibrated on the
//! samples. A function on a calibrated range is *guarded*, so later proofs may rely on that range. So is a
//! factor or an output whose proof has grown too loose to plan for.

use crate::analysis::domain::{Domain, RangeGuard};
use crate::analysis::inputs::{Approach, Source, held_back, with_margin};
use crate::analysis::observe::{Observed, ROUNDING};
use crate::ir::function::Function;
use crate::ir::graph::{Affine, Extent, Graph, Op};
use crate::ir::interval::Interval;
use crate::{Error, Result};

/// A proved range may be this many times as wide as the calibrated one, which has a guard to pay for.
const TIGHT_ENOUGH: f64 = 2.0;
/// Interval arithmetic loses little on a value that depends on so few inputs.
const FEW_INPUTS: usize = 4;
/// A margin of a quarter covers five deviations, and five lengths of a tail.
const DEVIATIONS_IN_MARGIN: f64 = 20.0;
/// Decoding in `f64` keeps the tolerance while no slot is this many times as large.
pub(crate) const DECODABLE: f64 = (1u64 << 44) as f64;
/// The range of a sum that cancels, as a share of its terms. Noise would trip a guard on a narrower one.
const LEAST_SHARE: f64 = 1.0 / 65536.0;

/// How much to allow beyond the samples.
#[derive(Debug, Clone, Copy)]
pub(crate) struct RangePolicy {
    pub(crate) margin: f64,
    /// Whether to take even a loose proof where it is nearly exact, or where there are no real samples.
    pub(crate) trusts_proofs: bool,
    /// A factor is guarded if its proved size is this many times the calibrated one. With `None` there are no guards at
    /// all, and every range must be proved.
    pub(crate) loosest: Option<f64>,
    pub(crate) tightens_inputs: bool,
}

#[derive(Clone, PartialEq)]
pub(crate) struct Ranges {
    /// For each value of each input.
    pub(crate) inputs: Vec<Vec<Interval>>,
    pub(crate) extents: Vec<Extent>,
    /// For the nodes that are functions.
    pub(crate) domains: Vec<Option<Domain>>,
    /// On a node's own values.
    pub(crate) value_guards: Vec<Option<RangeGuard>>,
}

fn guarded(proved: Interval, guard: Option<RangeGuard>) -> Interval {
    guard.map_or(proved, |guard| proved.within(guard.watched))
}

impl Ranges {
    /// Where a node's values lie for every record that is not refused.
    pub(crate) fn bound(&self, node: usize) -> Interval {
        guarded(self.extents[node].proved, self.value_guards[node])
    }

    /// Each with the node that it watches.
    pub(crate) fn guards<'a>(
        &'a self,
        graph: &'a Graph<Function>,
    ) -> impl Iterator<Item = (usize, RangeGuard)> + 'a {
        let on_operands = graph.nodes.iter().zip(&self.domains);
        let on_operands =
            on_operands.filter_map(|(node, domain)| Some((*node.op.operands().first()?, (*domain)?.guard?)));
        on_operands.chain((0..).zip(&self.value_guards).filter_map(|(node, guard)| Some((node, (*guard)?))))
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Analysis<'a> {
    pub(crate) graph: &'a Graph<Function>,
    pub(crate) sources: &'a [Source],
    pub(crate) observed: &'a [Observed],
    pub(crate) policy: RangePolicy,
    pub(crate) tolerance: f64,
}

fn affine_image(affine: &Affine, known: &[Vec<Interval>]) -> Vec<Interval> {
    let mut sums: Vec<Interval> = affine.constant.iter().copied().map(Interval::point).collect();
    affine.terms.iter().for_each(|(node, map)| map.add_bounds(&known[*node], &mut sums));
    sums
}

impl Analysis<'_> {
    /// For each node, the inputs behind one of its values, with repeats, if those are few.
    fn few_inputs(&self) -> Vec<Option<Vec<usize>>> {
        let mut behind: Vec<Option<Vec<usize>>> = Vec::new();
        for node in &self.graph.nodes {
            let counted: Vec<(usize, usize)> = match &node.op {
                Op::Affine(affine) => {
                    affine.terms.iter().map(|(source, matrix)| (*source, matrix.longest_row())).collect()
                }
                Op::Product(left, right) if left == right => vec![(*left, 1)],
                Op::MatrixProduct(left, right, sizes) => vec![(*left, sizes.inner), (*right, sizes.inner)],
                other => other.operands().into_iter().map(|operand| (operand, 1)).collect(),
            };
            let lists = counted
                .iter()
                .map(|&(operand, times)| Some(behind[operand].as_ref()?.repeat(times.min(FEW_INPUTS + 1))));
            behind.push(match node.op {
                Op::Input(number) => Some(vec![number]),
                _ => lists
                    .collect::<Option<Vec<_>>>()
                    .map(|lists| lists.concat())
                    .filter(|all| all.len() <= FEW_INPUTS),
            });
        }
        behind
    }

    pub(crate) fn calibrated(&self, node: usize) -> Interval {
        let (Observed { seen, deviation, means, tails, terms, .. }, margin) =
            (self.observed[node], self.policy.margin);
        let reach = DEVIATIONS_IN_MARGIN * margin;
        let with_tails = Interval::new(seen.low - reach * tails[0], seen.high + reach * tails[1]);
        let range = with_margin(seen, margin).join(means.widened(reach * deviation)).join(with_tails);
        if range.size() < ROUNDING * terms { range.widened(LEAST_SHARE * terms) } else { range }
    }

    /// For a node whose proof is too loose: as a factor it would magnify errors, and as an output drown its neighbours.
    fn value_guard(&self, number: usize, proved: Interval, is_factor: bool) -> Result<Option<RangeGuard>> {
        let (calibrated, size) = (self.calibrated(number).within(proved), proved.size());
        let is_huge = size > DECODABLE * self.tolerance && self.graph.outputs.contains(&number);
        let loosest = if is_huge { Some(4.0) } else { self.policy.loosest.filter(|_| is_factor) };
        match loosest.filter(|loosest| size > loosest * calibrated.size()) {
            None => Ok(None),
            Some(_) if self.policy.loosest.is_none() => Err(self.unproved(number)),
            Some(_) => Ok(Some(RangeGuard::gentle(calibrated))),
        }
    }

    fn unproved(&self, number: usize) -> Error {
        Error::impossible(&self.graph.nodes[number].origin, "its range cannot be proved")
    }

    fn domain(
        &self,
        number: usize,
        function: &Function,
        operand: usize,
        proved: Interval,
        trusted: bool,
    ) -> Result<Domain> {
        if self.policy.loosest.is_none() {
            let domain = function.image(proved).map(|_| Domain::proved(function, proved));
            return domain.ok_or_else(|| self.unproved(number));
        }
        let (seen, margin) = (self.observed[operand].seen, self.policy.margin);
        let near = |approach| held_back(self.calibrated(operand), seen, approach, margin).within(proved);
        let singular = function.has_pole() || function.is_root();
        let choices = [Approach::Across, Approach::UpToZero, Approach::ShortOfZero].map(near);
        let calibrated = choices[if singular { 2 } else { 0 }..]
            .iter()
            .copied()
            .find(|&choice| function.image(choice).is_some());
        let is_tight = |calibrated: Interval| {
            proved.width() <= TIGHT_ENOUGH * calibrated.width()
                && (!singular || 4.0 * proved.distance_from_zero() >= calibrated.distance_from_zero())
        };
        if function.image(proved).is_some() && (trusted || calibrated.is_none_or(is_tight)) {
            return Ok(Domain::proved(function, proved));
        }
        calibrated.and_then(|interval| Domain::calibrated(function, interval, seen, proved)).ok_or_else(|| {
            let reason = format!("its operand spans {seen} on the samples, and it is not finite on all of {}; keep the operand away from where it fails, such as zero", choices[2]);
            Error::impossible(&self.graph.nodes[number].origin, reason)
        })
    }

    /// One walk through the graph. `domain` chooses each function's, from its operand's proved range, and each
    /// function may be off by its entry of `errors`. `value_guard` chooses a node's, from its proved range.
    fn walk(
        &self,
        inputs: Vec<Vec<Interval>>,
        errors: &[f64],
        mut domain: impl FnMut(usize, &Function, usize, Interval) -> Result<Domain>,
        value_guard: impl Fn(usize, Interval) -> Result<Option<RangeGuard>>,
    ) -> Result<Ranges> {
        let mut value_guards = Vec::new();
        let count = self.graph.nodes.len();
        let (mut known, mut extents, mut domains) =
            (Vec::<Vec<Interval>>::new(), Vec::<Extent>::new(), vec![None; count]);
        let exact = errors.iter().all(|&error| error == 0.0);
        for (number, node) in self.graph.nodes.iter().enumerate() {
            let mut own = match &node.op {
                Op::Input(input) => inputs[*input].clone(),
                Op::Affine(affine) => affine_image(affine, &known),
                Op::Product(left, right) if left == right => {
                    known[*left].iter().map(|range| range.squared()).collect()
                }
                Op::Product(left, right) => {
                    known[*left].iter().zip(&known[*right]).map(|(a, b)| a.times(*b)).collect()
                }
                Op::MatrixProduct(left, right, sizes) => sizes.bounds(&known[*left], &known[*right]),
                Op::Unary(function, operand) => {
                    let proved = guarded(extents[*operand].proved, value_guards[*operand]);
                    let covered = domains[number].insert(domain(number, function, *operand, proved)?).covered;
                    let image = |range: &Interval| {
                        let image = function.image(function.defined_part(range.within(covered)));
                        image.unwrap_or(Interval::ALL).widened(errors[number])
                    };
                    if function.is_plain() {
                        known[*operand].iter().map(image).collect()
                    } else {
                        vec![image(&proved); node.count()]
                    }
                }
            };
            // What is known of the exact values holds nearly for approximate ones.
            let Interval { low, high } = node.extent.proved;
            let play = if exact { 0.0 } else { 0.1 };
            let facts = if node.extent.proved.contains(0.0) && (high - low).is_finite() {
                node.extent.proved.widened(play * (high - low))
            } else {
                Interval::new(low - play * low.abs().min(f64::MAX), high + play * high.abs().min(f64::MAX))
            };
            own.iter_mut().for_each(|range| *range = range.within(facts));
            let (proved, calibrated) = (Interval::hull(own.iter().copied()), self.calibrated(number));
            let is_tight =
                matches!(node.op, Op::Input(_)) || proved.size() <= TIGHT_ENOUGH * calibrated.size();
            extents
                .push(Extent { proved, likely: if is_tight { proved } else { calibrated.within(proved) } });
            let guard = if let Op::Input(_) = node.op { None } else { value_guard(number, proved)? };
            own.iter_mut().for_each(|range| *range = guarded(*range, guard));
            value_guards.push(guard);
            known.push(own);
        }
        Ok(Ranges { inputs, extents, domains, value_guards })
    }

    /// The ranges with exact functions.
    pub(crate) fn exact(&self) -> Result<Ranges> {
        let (behind, errors) = (self.few_inputs(), vec![0.0; self.graph.nodes.len()]);
        let made_up = self.sources.iter().all(|source| source.samples.is_none());
        let factors = self.graph.factors();
        let value_guard = |number: usize, proved: Interval| {
            let is_trusted = self.policy.trusts_proofs && behind[number].is_some() && proved.is_finite();
            if is_trusted { Ok(None) } else { self.value_guard(number, proved, factors[number]) }
        };
        let mut approaches = vec![Approach::Across; self.sources.len()];
        loop {
            let inputs = self.sources.iter().zip(&approaches).map(|(source, &approach)| {
                source.ranges(self.policy.margin, approach, self.policy.tightens_inputs)
            });
            let mut blamed: Vec<usize> = Vec::new();
            let domain = |number, function: &Function, operand: usize, proved| {
                if function.image(proved).is_none() {
                    blamed.extend(behind[operand].iter().flatten());
                }
                self.domain(
                    number,
                    function,
                    operand,
                    proved,
                    self.policy.trusts_proofs && (made_up || behind[operand].is_some()),
                )
            };
            let mut ranges = self.walk(inputs.collect(), &errors, domain, value_guard);
            // A margin that crosses into a function's pole is better refused at encryption than by a guard.
            blamed.retain(|&input| {
                approaches[input] < Approach::ShortOfZero && self.sources[input].declared.is_none()
            });
            if blamed.is_empty() {
                ranges.iter_mut().for_each(|ranges| self.trust(ranges, &behind, made_up));
                return ranges;
            }
            let next = |old| if old == Approach::Across { Approach::UpToZero } else { Approach::ShortOfZero };
            approaches = (0..)
                .zip(approaches)
                .map(|(input, old)| if blamed.contains(&input) { next(old) } else { old })
                .collect();
        }
    }

    /// Plans for the whole of each trusted proof.
    fn trust(&self, ranges: &mut Ranges, behind: &[Option<Vec<usize>>], made_up: bool) {
        for ((extent, behind), guard) in ranges.extents.iter_mut().zip(behind).zip(&ranges.value_guards) {
            let is_near = behind.is_some() || made_up && extent.proved.size() <= 256.0 * extent.likely.size();
            if self.policy.trusts_proofs && is_near && extent.proved.is_finite() && guard.is_none() {
                extent.likely = extent.proved;
            }
        }
    }

    /// The same choices, with room for the approximations' `errors`.
    pub(crate) fn with_errors(&self, exact: &Ranges, errors: &[f64]) -> Result<Ranges> {
        let domain = |number: usize, function: &Function, operand: usize, proved: Interval| match exact
            .domains[number]
        {
            Some(constant) if constant.covered.width() == 0.0 => Ok(constant),
            Some(old) if old.is_guarded() => {
                Ok(Domain::calibrated(function, old.interval, self.observed[operand].seen, proved)
                    .unwrap_or(old))
            }
            Some(Domain { interval, .. })
                if function.is_root() && proved.low < 0.0 && proved.width() < 2.0 * interval.width() =>
            {
                Ok(Domain::proved(function, proved))
            }
            Some(Domain { interval, .. }) => {
                let is_close = proved.width() <= TIGHT_ENOUGH * interval.width();
                self.domain(number, function, operand, proved, is_close)
            }
            None => self.domain(number, function, operand, proved, false),
        };
        let mut ranges =
            self.walk(exact.inputs.clone(), errors, domain, |number, _| Ok(exact.value_guards[number]))?;
        for (extent, exact) in ranges.extents.iter_mut().zip(&exact.extents) {
            extent.likely = extent.likely.join(exact.likely);
        }
        Ok(ranges)
    }
}
