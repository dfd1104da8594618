//! Gives every node a range: proved by interval arithmetic where that is tight enough, else calibrated on the
//! samples. A function on a calibrated range is *guarded*, so later proofs may rely on that range.

use crate::domain::Domain;
use crate::function::Function;
use crate::graph::{Affine, Extent, Graph, Op};
use crate::inputs::{Approach, Source, held_back, with_margin};
use crate::interval::Interval;
use crate::observe::Observed;
use crate::{Error, Result};

/// A proved range may be this many times as wide as the calibrated one, which has a guard to pay for.
const TIGHT_ENOUGH: f64 = 2.0;
/// Interval arithmetic loses little on a value that depends on so few inputs.
const FEW_INPUTS: usize = 4;
/// A margin of a quarter covers five deviations.
const DEVIATIONS_IN_MARGIN: f64 = 20.0;

/// How much to allow beyond the samples.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Caution {
    pub(crate) margin: f64,
    /// Whether to take even a loose proof where it is nearly exact, or where there are no real samples.
    pub(crate) trusts_proofs: bool,
}

pub(crate) struct Ranges {
    /// For each value of each input.
    pub(crate) inputs: Vec<Vec<Interval>>,
    pub(crate) extents: Vec<Extent>,
    /// For the nodes that are functions.
    pub(crate) domains: Vec<Option<Domain>>,
}

pub(crate) struct Analysis<'a> {
    pub(crate) graph: &'a Graph<Function>,
    pub(crate) sources: &'a [Source],
    pub(crate) observed: &'a [Observed],
    pub(crate) caution: Caution,
}

fn affine_image(affine: &Affine, known: &[Vec<Interval>]) -> Vec<Interval> {
    let row = |(row, &constant): (usize, &f64)| {
        let terms = affine.terms.iter().flat_map(|(node, matrix)| {
            matrix.row(row).map(|(column, weight)| (known[*node][column], weight))
        });
        terms.fold(Interval::point(constant), |sum, (term, weight)| {
            sum.plus(term.times(Interval::point(weight)))
        })
    };
    affine.constant.iter().enumerate().map(row).collect()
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

    fn calibrated(&self, node: usize) -> Interval {
        let (Observed { seen, deviation, means, .. }, margin) = (self.observed[node], self.caution.margin);
        with_margin(seen, margin).join(means.widened(DEVIATIONS_IN_MARGIN * margin * deviation))
    }

    fn domain(
        &self,
        number: usize,
        function: &Function,
        operand: usize,
        proved: Interval,
        trusted: bool,
    ) -> Result<Domain> {
        let (seen, margin) = (self.observed[operand].seen, self.caution.margin);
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
        calibrated.and_then(|interval| Domain::calibrated(function, interval, proved)).ok_or_else(|| {
            let reason = format!("its operand spans {seen} on the samples, and it is not finite on all of {}; keep the operand away from where it fails, such as zero", choices[2]);
            Error::impossible(&self.graph.nodes[number].origin, reason)
        })
    }

    /// One walk through the graph. `domain` chooses each function's, from its operand's proved range, and each
    /// function may be off by its entry of `errors`.
    fn walk(
        &self,
        inputs: Vec<Vec<Interval>>,
        errors: &[f64],
        mut domain: impl FnMut(usize, &Function, usize, Interval) -> Result<Domain>,
    ) -> Result<Ranges> {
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
                Op::Unary(function, operand) => {
                    let chosen = *domains[number].insert(domain(
                        number,
                        function,
                        *operand,
                        extents[*operand].proved,
                    )?);
                    let floor = Interval::new(
                        if function.is_root() { 0.0 } else { f64::NEG_INFINITY },
                        f64::INFINITY,
                    );
                    let image = function
                        .image(chosen.covered.within(extents[*operand].proved).within(floor))
                        .unwrap_or(Interval::ALL);
                    vec![image.widened(errors[number]); node.count()]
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
            known.push(own);
        }
        Ok(Ranges { inputs, extents, domains })
    }

    /// The ranges with exact functions.
    pub(crate) fn exact(&self) -> Result<Ranges> {
        let (behind, errors) = (self.few_inputs(), vec![0.0; self.graph.nodes.len()]);
        let made_up = self.sources.iter().all(|source| source.samples.is_none());
        let mut approaches = vec![Approach::Across; self.sources.len()];
        loop {
            let inputs = self
                .sources
                .iter()
                .zip(&approaches)
                .map(|(source, &approach)| source.ranges(self.caution.margin, approach));
            let mut blamed: Vec<usize> = Vec::new();
            let mut ranges = self.walk(inputs.collect(), &errors, |number, function, operand, proved| {
                if function.image(proved).is_none() {
                    blamed.extend(behind[operand].iter().flatten());
                }
                self.domain(
                    number,
                    function,
                    operand,
                    proved,
                    self.caution.trusts_proofs && (made_up || behind[operand].is_some()),
                )
            });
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
        for (extent, behind) in ranges.extents.iter_mut().zip(behind) {
            let is_near = behind.is_some() || made_up && extent.proved.size() <= 256.0 * extent.likely.size();
            if self.caution.trusts_proofs && is_near && extent.proved.is_finite() {
                extent.likely = extent.proved;
            }
        }
    }

    /// The same choices, with room for the approximations' `errors`.
    pub(crate) fn with_errors(&self, exact: &Ranges, errors: &[f64]) -> Result<Ranges> {
        let mut ranges = self.walk(exact.inputs.clone(), errors, |number, function, operand, proved| {
            match exact.domains[number] {
                Some(constant) if constant.covered.width() == 0.0 => Ok(constant),
                Some(old) if old.is_guarded() => {
                    Ok(Domain::calibrated(function, old.interval, proved).unwrap_or(old))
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
            }
        })?;
        for (extent, exact) in ranges.extents.iter_mut().zip(&exact.extents) {
            extent.likely = extent.likely.join(exact.likely);
        }
        Ok(ranges)
    }
}
