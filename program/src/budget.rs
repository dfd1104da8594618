//! Shares the tolerance out among the functions, and confirms their approximations on records.

use rayon::prelude::*;

use crate::acceptance::{Survey, thinned};
use crate::approximate::{Approximation, Gap, approximate};
use crate::derivatives::Ranged;
use crate::domain::Domain;
use crate::function::Function;
use crate::graph::{Graph, Node, Op, Record};
use crate::inputs::normalize;
use crate::interval::{Interval, Short};
use crate::ranges::{Analysis, Ranges};
use crate::sensitivity::Sink;
use crate::stage::{Guard, Stage};
use crate::{Error, Result};

/// The share of the tolerance that approximations aim at, and may take. The rest is for noise.
const AIM: f64 = 0.5;
pub(crate) const APPROXIMATION_SHARE: f64 = 0.6;
/// Derivatives tell the effect of an error only while it is this small beside the values.
const SMALL: f64 = 1.0 / 256.0;
/// A gap that the user did not state, relative to the operand's range.
const DEFAULT_GAP: f64 = 1.0 / 65536.0;
/// The products that confirming may spend.
const BUDGET: usize = 1 << 27;

/// A graph of polynomials that meets the tolerance.
pub(crate) struct Approximated {
    pub(crate) approximation: Approximation,
    pub(crate) ranges: Ranges,
    pub(crate) gaps: Vec<Option<Gap>>,
    /// What decryption accepts of each output.
    pub(crate) output_ranges: Vec<Interval>,
    /// The largest that was seen, and on how many records.
    pub(crate) error: f64,
    pub(crate) checked: usize,
    /// As the new graph takes them, those that magnify errors most first.
    pub(crate) records: Vec<Record>,
    /// A few of the samples, in the same form.
    pub(crate) samples: Vec<Record>,
    /// For each old node, the tolerances by which an error of its own size would move the results.
    pub(crate) leverage: Vec<f64>,
}

pub(crate) struct Budget<'a> {
    pub(crate) analysis: Analysis<'a>,
    pub(crate) samples: &'a [Record],
    /// The one that the user stated for all comparisons.
    pub(crate) gap: Option<f64>,
}

impl Budget<'_> {
    fn gap(&self, number: usize, ranges: &Ranges) -> Result<Option<Gap>> {
        let node = &self.analysis.graph.nodes[number];
        let (Op::Unary(Function::Sign(own), operand), Some(domain)) = (&node.op, ranges.domains[number])
        else {
            return Ok(None);
        };
        if let Some(size) = own.or(self.gap) {
            return Ok(Some(Gap { size, stated: true }));
        }
        let is_real = self.analysis.sources.iter().all(|source| source.samples.is_some());
        let nearest = if is_real { self.analysis.observed[*operand].nearest_zero } else { f64::INFINITY };
        // A loose proof must not widen it.
        let size = domain.interval.size().min(4.0 * self.analysis.calibrated(*operand).size());
        if nearest <= 1e-9 * size {
            let reason = "a sample is a tie, at which a step has no exact value; state a gap, within which any answer between the two \
                          will do, or move the threshold off the data";
            return Err(Error::impossible(&node.origin, reason));
        }
        Ok(Some(Gap { size: (DEFAULT_GAP * size).min(nearest / 2.0), stated: false }))
    }

    /// The largest error on a record, or the first guard that refuses it.
    fn error(
        &self,
        approximation: &Approximation,
        gaps: &[Option<Gap>],
        record: &Record,
        normalized: &Record,
    ) -> Result<f64, Guard> {
        let (graph, values) = (self.analysis.graph, approximation.graph.evaluate(normalized));
        for node in &approximation.graph.nodes {
            if let Op::Unary(Stage::Guard(guard), operand) = node.op
                && values[operand].iter().any(|&x| guard.objects_to(x))
            {
                return Err(guard);
            }
        }
        let exact = graph.evaluate_with(record, |node, index, x, value| match gaps[node] {
            Some(Gap { size, stated: true }) if x.abs() < size => values[approximation.places[node]][index],
            _ => value,
        });
        let pairs = graph
            .outputs
            .iter()
            .flat_map(|&node| exact[node].iter().zip(&values[approximation.places[node]]));
        Ok(pairs.fold(
            0.0,
            |largest, (a, b)| if b.is_finite() { (a - b).abs().max(largest) } else { f64::INFINITY },
        ))
    }

    /// The error that each function may have.
    fn shares(&self, ranges: &Ranges, gains: &[f64]) -> Vec<f64> {
        let functions = ranges.domains.iter().flatten().count() as f64;
        let share = |((node, domain), gain): ((&Node<Function>, &Option<Domain>), &f64)| {
            let (Op::Unary(function, _), Some(Domain { interval, .. })) = (&node.op, *domain) else {
                return 0.0;
            };
            let image = function.image(interval).unwrap_or(interval);
            let most = match function {
                Function::Reciprocal => (SMALL * image.size()).min(0.02 * image.distance_from_zero()),
                Function::Abs | Function::Relu => SMALL * interval.size(),
                _ => SMALL * image.size(),
            };
            (AIM / (functions * gain)).min(most).max(1e-300)
        };
        self.analysis.graph.nodes.iter().zip(&ranges.domains).zip(gains).map(share).collect()
    }

    pub(crate) fn spend(&self, exact: &Ranges) -> Result<Approximated> {
        let Analysis { graph, tolerance, caution, .. } = self.analysis;
        let gaps =
            (0..graph.nodes.len()).map(|number| self.gap(number, exact)).collect::<Result<Vec<_>>>()?;
        let compared =
            graph.nodes.iter().zip(&gaps).filter_map(|(node, gap)| {
                Some(Sink { limit: (*gap)?.size / 4.0, node: node.op.operands()[0] })
            });
        let sinks: Vec<Sink> =
            graph.outputs.iter().map(|&node| Sink { node, limit: tolerance }).chain(compared).collect();
        let survey = Survey { ranged: Ranged { graph, ranges: exact, tolerance }, sinks: &sinks };
        let accepted = survey.run(self.samples, caution.trusts_proofs);
        let samples = thinned(self.samples, (BUDGET / graph.work()).max(4));
        let (gains, checked) = (accepted.largest(|trial| &trial.gains), accepted.trials.len());
        let records: Vec<&Record> =
            accepted.trials.iter().map(|trial| &trial.record).chain(samples).collect();

        // An operand that is exactly zero has only the errors before it for a size.
        let mut allowed = self.shares(exact, &gains);
        for _ in 0..2 {
            allowed = self.shares(&self.analysis.with_errors(exact, &allowed)?, &gains);
        }
        let leverage: Vec<f64> =
            gains.iter().zip(&exact.extents).map(|(gain, extent)| gain * extent.likely.size()).collect();
        let noises: Vec<f64> = accepted
            .largest(|trial| &trial.peaks)
            .iter()
            .map(|peak| (1.0 - APPROXIMATION_SHARE) / peak)
            .collect();
        let mut error = f64::INFINITY;
        for _ in 0..6 {
            let ranges = self.analysis.with_errors(exact, &allowed)?;
            let approximation = approximate(graph, &ranges, &allowed, &noises, &gaps)?;
            let normalized = |record: &Record| -> Record {
                let inputs = record.iter().zip(&ranges.inputs).zip(&approximation.normalized);
                inputs
                    .map(|((values, ranges), &is_normalized)| normalize(values, ranges, is_normalized))
                    .collect()
            };
            let errors: Vec<Option<f64>> = (records.par_iter().enumerate())
                .map(|(number, record)| {
                    match self.error(&approximation, &gaps, record, &normalized(record)) {
                        // The ranges were calibrated on the samples, so only errors can take one outside.
                        Err(Guard::Range { .. }) if number >= checked => Some(f64::INFINITY),
                        outcome => outcome.ok(),
                    }
                })
                .collect();
            error = errors.iter().flatten().copied().reduce(f64::max).unwrap_or(f64::INFINITY);
            if error <= APPROXIMATION_SHARE * tolerance {
                let passed = records.iter().zip(&errors).filter(|(_, error)| error.is_some());
                let records = passed.take(256).map(|(record, _)| normalized(record)).collect();
                let samples = thinned(self.samples, 32).map(normalized).collect();
                return Ok(Approximated {
                    samples,
                    approximation,
                    ranges,
                    gaps,
                    output_ranges: accepted.output_ranges,
                    error,
                    checked,
                    records,
                    leverage,
                });
            }
            allowed.iter_mut().for_each(|allowed| *allowed /= 4.0);
        }
        let harm = if error.is_finite() {
            format!("a result is still off by {}", Short(error))
        } else {
            "the samples themselves leave their ranges".into()
        };
        let reason = format!(
            "it magnifies errors so much that {harm}; raise the tolerance, or narrow the ranges, with any mask or bound"
        );
        Err(Error::impossible(&graph.nodes[most_sensitive(graph, &leverage)].origin, reason))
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
