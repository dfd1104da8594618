//! What both kinds of budget start from, and how they try a set of allowed errors.

use super::judge::{Judge, Results};
use super::outcome::{Approximated, Promise};
use crate::analysis::acceptance::{Accepted, Survey, thinned};
use crate::analysis::derivatives::Ranged;
use crate::analysis::domain::Domain;
use crate::analysis::inputs::normalize;
use crate::analysis::ranges::{Analysis, Ranges};
use crate::analysis::sensitivity::Sink;
use crate::base::progress::Pulse;
use crate::ir::function::Function;
use crate::ir::graph::{Graph, Op, Record};
use crate::ir::interval::Interval;
use crate::ir::stage::Guard;
use crate::passes::approximate::{Allowances, Approximation, Gap, approximate};
use crate::{Error, Result};

/// The share of the tolerance that approximations aim at, and may take. The rest is for noise.
pub(super) const AIM: f64 = 0.55;
pub(super) const APPROXIMATION_SHARE: f64 = 0.6;
/// Derivatives tell the effect of an error only while it is this small beside the values.
const SMALL: f64 = 1.0 / 256.0;
/// A gap that the user did not state, relative to the operand's range.
const DEFAULT_GAP: f64 = 1.0 / 65536.0;
/// The most records that the check of noise gets.
pub(super) const NOISE_RECORDS: usize = 256;

pub(crate) struct Budget<'a> {
    pub(super) analysis: Analysis<'a>,
    pub(super) exact: &'a Ranges,
    pub(super) samples: &'a [Record],
    pub(super) pulse: Pulse<'a>,
    pub(super) accepted: Accepted,
    /// For each node: its gap, the error that it may have at worst, the largest gain of one of its values, and the noise
    /// that one of those may pass on.
    gaps: Vec<Option<Gap>>,
    pub(super) safe_errors: Vec<f64>,
    pub(super) peaks: Vec<f64>,
    noises: Vec<f64>,
    results: Results,
}

/// Polynomials for some allowed errors.
pub(super) struct Attempt {
    ranges: Ranges,
    pub(super) approximation: Approximation,
}

/// `stated` is the one that the user gave for all comparisons.
fn gap(analysis: Analysis<'_>, stated: Option<f64>, number: usize, ranges: &Ranges) -> Result<Option<Gap>> {
    let node = &analysis.graph.nodes[number];
    let (Op::Unary(Function::Sign(own), operand), Some(domain)) = (&node.op, ranges.domains[number]) else {
        return Ok(None);
    };
    if let Some(size) = own.or(stated) {
        return Ok(Some(Gap { size, stated: true }));
    }
    let is_real = analysis.sources.iter().all(|source| source.samples.is_some());
    let nearest = if is_real { analysis.observed[*operand].nearest_zero } else { f64::INFINITY };
    // A loose proof must not widen it.
    let size = domain.interval.size().min(4.0 * analysis.calibrated(*operand).size());
    if nearest <= 1e-9 * size {
        let reason = "a sample is a tie, at which a step has no exact value; state a gap, within which any answer between the two \
                          will do, or move the threshold off the data";
        return Err(Error::impossible(&node.origin, reason));
    }
    Ok(Some(Gap { size: (DEFAULT_GAP * size).min(nearest / 2.0), stated: false }))
}

impl Attempt {
    pub(super) fn normalized(&self, record: &Record) -> Record {
        let inputs = record.iter().zip(&self.ranges.inputs).zip(&self.approximation.normalized);
        inputs.map(|((values, ranges), &is_normalized)| normalize(values, ranges, is_normalized)).collect()
    }
}

impl<'a> Budget<'a> {
    pub(crate) fn new(
        analysis: Analysis<'a>,
        exact: &'a Ranges,
        samples: &'a [Record],
        stated: Option<f64>,
        output_ranges: Option<&[Interval]>,
        pulse: Pulse<'a>,
    ) -> Result<Self> {
        let Analysis { graph, tolerance, policy, .. } = analysis;
        let gaps = (0..graph.nodes.len())
            .map(|number| gap(analysis, stated, number, exact))
            .collect::<Result<Vec<_>>>()?;
        let compared =
            graph.nodes.iter().zip(&gaps).filter_map(|(node, gap)| {
                Some(Sink { limit: (*gap)?.size / 4.0, node: node.op.operands()[0] })
            });
        let sinks: Vec<Sink> =
            graph.outputs.iter().map(|&node| Sink { node, limit: tolerance }).chain(compared).collect();
        let survey = Survey { ranged: Ranged { graph, ranges: exact, tolerance }, sinks: &sinks, pulse };
        let accepted = survey.run(samples, policy.trusts_proofs, output_ranges)?;
        let (gains, peaks) = (accepted.largest(|trial| &trial.gains), accepted.largest(|trial| &trial.peaks));
        let noises = peaks.iter().map(|peak| (1.0 - APPROXIMATION_SHARE) / peak).collect();
        let mut budget = Self {
            analysis,
            exact,
            samples,
            pulse,
            accepted,
            gaps,
            safe_errors: Vec::new(),
            peaks,
            noises,
            results: Results::default(),
        };

        // An operand that is exactly zero has only the errors before it for a size.
        let functions = exact.domains.iter().flatten().count() as f64;
        let shares: Vec<f64> = gains.iter().map(|gain| AIM / (functions * gain)).collect();
        budget.safe_errors = budget.kept_small(exact, &shares);
        for _ in 0..2 {
            budget.safe_errors =
                budget.kept_small(&analysis.with_errors(exact, &budget.safe_errors)?, &shares);
        }
        Ok(budget)
    }

    /// The functions' errors, each at most a small share of its values.
    pub(super) fn kept_small(&self, ranges: &Ranges, errors: &[f64]) -> Vec<f64> {
        let small = |(number, error): (usize, &f64)| {
            let (Op::Unary(function, _), Some(Domain { interval, .. })) =
                (&self.analysis.graph.nodes[number].op, ranges.domains[number])
            else {
                return 0.0;
            };
            let image = function.image(interval).unwrap_or(interval);
            let most = match function {
                Function::Reciprocal | Function::Power(..0.0) => {
                    (SMALL * image.size()).min(0.02 * image.distance_from_zero())
                }
                Function::Abs | Function::Relu => SMALL * interval.size(),
                _ => SMALL * image.size(),
            };
            error.min(most).max(1e-300)
        };
        errors.iter().enumerate().map(small).collect()
    }

    pub(super) fn attempt(&self, errors: &[f64], promise: Promise) -> Result<Attempt> {
        self.pulse.beat()?;
        let ranges = self.analysis.with_errors(self.exact, errors)?;
        let allowances = Allowances {
            errors,
            noises: &self.noises,
            gaps: &self.gaps,
            is_measured: promise == Promise::Measured,
        };
        Ok(Attempt { approximation: approximate(self.analysis.graph, &ranges, allowances)?, ranges })
    }

    /// The error on each record, or `None` if it is refused, up to the first above `limit` tolerances.
    pub(super) fn errors(
        &self,
        attempt: &Attempt,
        records: &[&Record],
        are_samples: bool,
        limit: f64,
    ) -> Result<Vec<Option<f64>>> {
        let limit = limit * self.analysis.tolerance;
        let judge = Judge { graph: self.analysis.graph, gaps: &self.gaps, results: &self.results };
        let error =
            |record: &&Record| match judge.error(&attempt.approximation, record, &attempt.normalized(record))
            {
                // The ranges were calibrated on the samples, so only errors can take one outside.
                Err(Guard::Range { .. }) if are_samples => Some(f64::INFINITY),
                outcome => outcome.ok(),
            };
        self.pulse.map_until(records, error, |error| error.is_some_and(|error| error > limit))
    }

    /// For each node, the tolerances by which an error of its own size would move the results, at these gains.
    pub(super) fn leverage(&self, gains: &[f64]) -> Vec<f64> {
        gains.iter().zip(&self.exact.extents).map(|(gain, extent)| gain * extent.likely.size()).collect()
    }

    /// The outcome at worst, from records with their errors, the hardest first.
    pub(super) fn outcome<'r>(
        &self,
        attempt: Attempt,
        checked: impl Iterator<Item = (&'r Record, Option<f64>)>,
        sample_error: f64,
    ) -> Approximated {
        let (records, errors): (Vec<&Record>, Vec<f64>) =
            checked.filter_map(|(record, error)| Some((record, error?))).unzip();
        Approximated {
            promise: Promise::WorstCase,
            samples: thinned(self.samples, 32).map(|record| attempt.normalized(record)).collect(),
            records: records.iter().take(NOISE_RECORDS).map(|record| attempt.normalized(record)).collect(),
            approximation: attempt.approximation,
            ranges: attempt.ranges,
            gaps: self.gaps.clone(),
            output_ranges: self.accepted.output_ranges.clone(),
            error: errors.iter().copied().reduce(f64::max).unwrap_or(f64::INFINITY),
            checked: errors.len(),
            held_out: 0,
            sample_error,
            noise: (1.0 - APPROXIMATION_SHARE) * self.analysis.tolerance,
            leverage: self.leverage(&self.accepted.largest(|trial| &trial.gains)),
        }
    }
}

/// The operation whose operands' errors matter most.
pub(crate) fn most_sensitive(graph: &Graph<Function>, leverage: &[f64]) -> usize {
    let weight = |&number: &usize| {
        let operands = graph.nodes[number]
            .op
            .operands()
            .into_iter()
            .map(|operand| leverage[operand])
            .fold(0.0, f64::max);
        // Magnifying is what stands out, and failing that, being large.
        (operands / leverage[number].max(1.0)).max(1.0) * leverage[number].max(operands).sqrt()
    };
    (0..graph.nodes.len()).max_by(|a, b| weight(a).total_cmp(&weight(b))).unwrap_or(0)
}
