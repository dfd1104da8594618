//! The budget by measurement. The errors of many values point every way, so they add up like a random walk. How much
//! of that the results can bear is tried on half of the samples, and confirmed on the other half.

use super::groundwork::{AIM, Attempt, Budget, NOISE_RECORDS, most_sensitive};
use super::outcome::{Approximated, Promise, effort};
use crate::analysis::acceptance::thinned;
use crate::analysis::inputs::{blended_records, moved_records};
use crate::ir::function::Function;
use crate::ir::graph::{Op, Record};
use crate::passes::approximate::{CORNER_LEVELS, corner_error};
use crate::{Error, Result};

pub(crate) const LEAST_SAMPLES: usize = 32;
/// In tolerances: the largest error on the samples that choose, and on those that confirm. With the noise that is
/// likely, that stays within a half.
const CHOSEN: f64 = 0.42;
const CONFIRMED: f64 = 0.45;
/// For twelve deviations of noise.
const NOISE: f64 = 0.15;
/// The products that one try may spend on each kind of record, and the fewest and most of each kind.
const BUDGET: usize = 1 << 27;
const RECORDS: std::ops::RangeInclusive<usize> = 32..=2048;
/// The rounds of the search for records with larger errors, how many of the worst each starts from, and the largest
/// error that it may find. Noise has the rest.
const ROUNDS: u64 = 4;
const WORST: usize = 8;
const SEARCHED: f64 = 0.7;
/// The most that one value's error may move a result. An error that is large only in a narrow place is seldom measured.
const ALONE: f64 = 0.45;
/// A corner's series is given this much more than its error, since ranges move a little with the errors.
const LEEWAY: f64 = 1.25;
/// The logs of how many times its share a corner's largest error may be. Its usual one is far smaller.
const LOOSENESS: std::ops::RangeInclusive<i32> = -8..=7;

struct Checked {
    /// Each with its error unless it is refused.
    records: Vec<(Record, Option<f64>)>,
    sample_error: f64,
}

#[derive(Debug, Clone, Copy)]
struct Setting {
    looseness: i32,
    /// The most levels of a corner's series. With none, a corner may be a composed sign.
    levels: Option<u32>,
}

struct Measurer<'a> {
    budget: &'a Budget<'a>,
    /// For each node, its share if errors add up at random. It is `None` where a step follows, since an error there
    /// changes few results, and those by a lot.
    shares: Vec<Option<f64>>,
    choosing: Vec<&'a Record>,
    confirming: Vec<&'a Record>,
    /// The hardest that derivatives found, and blends of the samples.
    others: Vec<Record>,
}

/// The last of the candidates that `passes`, if those before it do too.
fn last_passing<T: Copy>(candidates: &[T], mut passes: impl FnMut(T) -> Result<bool>) -> Result<Option<T>> {
    let (mut low, mut high) = (0, candidates.len());
    while low < high {
        let middle = low.midpoint(high);
        if passes(candidates[middle])? { low = middle + 1 } else { high = middle }
    }
    Ok(low.checked_sub(1).map(|last| candidates[last]))
}

impl<'a> Measurer<'a> {
    fn new(budget: &'a Budget<'a>) -> Self {
        let (graph, count) = (budget.analysis.graph, budget.record_count());
        let mut precedes_step = vec![false; graph.nodes.len()];
        for (number, node) in graph.nodes.iter().enumerate().rev() {
            precedes_step[number] |= matches!(node.op, Op::Unary(Function::Sign(_), _));
            node.op
                .operands()
                .into_iter()
                .for_each(|operand| precedes_step[operand] |= precedes_step[number]);
        }
        let functions = (budget.exact.domains.iter().flatten().count() as f64).sqrt();
        let spreads = budget.accepted.largest(|trial| &trial.spreads);
        let shares = spreads
            .iter()
            .zip(precedes_step)
            .map(|(spread, precedes)| (!precedes).then(|| AIM / (functions * spread)));
        let half = |first: usize| {
            thinned(&budget.samples.iter().skip(first).step_by(2).collect::<Vec<_>>(), count)
                .copied()
                .collect()
        };
        let found =
            budget.accepted.trials.iter().filter(|trial| !trial.is_sample).map(|trial| trial.record.clone());
        let others =
            found.take(count).chain(blended_records(&budget.exact.inputs, budget.samples, count)).collect();
        Self { budget, shares: shares.collect(), choosing: half(0), confirming: half(1), others }
    }

    fn errors(&self, Setting { looseness, levels }: Setting) -> Vec<f64> {
        let (budget, factor) = (self.budget, f64::from(looseness).exp2());
        // A smooth function's error falls so fast with its degree that there is little to gain from it.
        let smooth = |(share, safe): (&Option<f64>, &f64)| {
            share.map_or(*safe, |share| (factor * share).max(4.0 * safe).min(share) / 4.0)
        };
        let smooth: Vec<f64> = self.shares.iter().zip(&budget.safe_errors).map(smooth).collect();
        let error = |(number, smooth): (usize, f64)| {
            let (op, safe) = (&budget.analysis.graph.nodes[number].op, budget.safe_errors[number]);
            match (op, self.shares[number], budget.exact.domains[number]) {
                (Op::Unary(function @ (Function::Abs | Function::Relu), _), Some(share), Some(domain)) => {
                    let at = |levels: u32| LEEWAY * domain.covered.high * corner_error(function, levels);
                    let wanted = (factor * share).min(at(*CORNER_LEVELS.start())).max(levels.map_or(0.0, at));
                    wanted.min(ALONE / budget.peaks[number]).max(safe)
                }
                (_, None, _) => safe,
                _ => smooth,
            }
        };
        budget.kept_small(budget.exact, &smooth).into_iter().enumerate().map(error).collect()
    }

    fn attempt(&self, setting: Setting) -> Result<Option<Attempt>> {
        match self.budget.attempt(&self.errors(setting), Promise::Measured) {
            Err(Error::Impossible { .. }) => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// The errors on these records, if they are all within so many tolerances.
    fn within(
        &self,
        attempt: &Attempt,
        records: &[&Record],
        are_samples: bool,
        limit: f64,
    ) -> Result<Option<Vec<Option<f64>>>> {
        let errors = self.budget.errors(attempt, records, are_samples, limit)?;
        let largest = errors.iter().flatten().fold(0.0, |largest, error| error.max(largest))
            / self.budget.analysis.tolerance;
        log::debug!(
            "{largest:.2} tolerances on {} of {} records, for a limit of {limit}",
            errors.len(),
            records.len()
        );
        Ok((largest <= limit).then_some(errors))
    }

    /// The errors on the samples of one half, on the other records, and on those that a search from the worst of them
    /// finds, if all are within their limits.
    fn tried(&self, attempt: &Attempt, samples: &[&Record], limit: f64) -> Result<Option<Checked>> {
        let (budget, mut all) = (self.budget, Vec::new());
        let add = |all: &mut Vec<_>, records: &[&Record], are_samples: bool, limit: f64| {
            let errors = self.within(attempt, records, are_samples, limit)?;
            Ok::<_, Error>(
                errors.map(|errors| all.extend(records.iter().copied().cloned().zip(errors))).is_some(),
            )
        };
        if !add(&mut all, samples, true, limit)?
            || !add(&mut all, &self.others.iter().collect::<Vec<_>>(), false, SEARCHED)?
        {
            return Ok(None);
        }
        let sample_error = all[..samples.len()].iter().filter_map(|own| own.1).fold(0.0, f64::max);
        for round in 0..ROUNDS {
            all.sort_by(|a, b| b.1.unwrap_or(0.0).total_cmp(&a.1.unwrap_or(0.0)));
            let starts: Vec<&Record> = all.iter().take(WORST).map(|(record, _)| record).collect();
            let moved = moved_records(
                &budget.exact.inputs,
                budget.samples,
                &starts,
                budget.record_count() / ROUNDS as usize,
                round,
            );
            if !add(&mut all, &moved.iter().collect::<Vec<_>>(), false, SEARCHED)? {
                return Ok(None);
            }
        }
        Ok(Some(Checked { records: all, sample_error }))
    }

    fn passes(&self, setting: Setting) -> Result<bool> {
        let Some(attempt) = self.attempt(setting)? else { return Ok(false) };
        log::debug!("trying {setting:?}");
        Ok(self.tried(&attempt, &self.choosing, CHOSEN)?.is_some())
    }

    /// Settings from the loosest that passes on, ever tighter. The longest series sets the length of the chain, so that
    /// is made as short as can be first.
    fn settings(&self) -> Result<impl Iterator<Item = Setting> + use<>> {
        let (tightest, candidates): (_, Vec<u32>) = (*LOOSENESS.start(), CORNER_LEVELS.rev().collect());
        let levels =
            last_passing(&candidates, |own| self.passes(Setting { looseness: tightest, levels: Some(own) }))?;
        let candidates: Vec<i32> = LOOSENESS.skip(1).collect();
        let looseness = last_passing(&candidates, |looseness| self.passes(Setting { looseness, levels }))?;
        let longer =
            levels.into_iter().flat_map(|own| (own + 1..=*CORNER_LEVELS.end()).map(Some).chain([None]));
        let first = (tightest..=looseness.unwrap_or(tightest))
            .rev()
            .take(2)
            .map(move |looseness| Setting { looseness, levels });
        Ok(first.chain(
            [levels].into_iter().chain(longer).map(move |levels| Setting { looseness: tightest, levels }),
        ))
    }
}

impl Budget<'_> {
    fn record_count(&self) -> usize {
        (BUDGET / self.analysis.graph.work()).clamp(*RECORDS.start(), *RECORDS.end())
    }

    /// The least [`effort`] that measuring is likely to come to.
    pub(crate) fn measured_effort(&self) -> Result<f64> {
        let attempt = Measurer::new(self).attempt(Setting { looseness: 3, levels: None })?;
        Ok(attempt.map_or(f64::INFINITY, |attempt| effort(&attempt.approximation.graph)))
    }

    pub(crate) fn measured(&self) -> Result<Approximated> {
        let (measurer, graph) = (Measurer::new(self), self.analysis.graph);
        let leverage = self.leverage(&self.accepted.largest(|trial| &trial.spreads));
        for setting in measurer.settings()? {
            let Some(attempt) = measurer.attempt(setting)? else { continue };
            let samples = [&measurer.confirming[..], &measurer.choosing].concat();
            let Some(Checked { records: checked, sample_error }) =
                measurer.tried(&attempt, &samples, CONFIRMED)?
            else {
                continue;
            };
            // Noise is worst where derivatives are largest, and where a corner's error is.
            let hardest = self.accepted.trials.iter().map(|trial| attempt.normalized(&trial.record));
            let worst = checked.iter().filter(|own| own.1.is_some()).map(|own| attempt.normalized(&own.0));
            let records = hardest.zip(worst).flat_map(<[Record; 2]>::from).take(NOISE_RECORDS).collect();
            let (held_out, noise) = (measurer.confirming.len(), NOISE * self.analysis.tolerance);
            let outcome =
                self.outcome(attempt, checked.iter().map(|(record, error)| (record, *error)), sample_error);
            return Ok(Approximated {
                promise: Promise::Measured,
                held_out,
                noise,
                leverage,
                records,
                ..outcome
            });
        }
        let reason = "it magnifies errors so much that no approximation keeps the samples within the tolerance; raise that, or narrow the ranges";
        Err(Error::impossible(&graph.nodes[most_sensitive(graph, &leverage)].origin, reason))
    }
}
