//! The budget by sums of derivatives, in which all errors point one way.

use super::groundwork::{APPROXIMATION_SHARE, Budget, most_sensitive};
use super::outcome::{Approximated, Promise, effort};
use crate::analysis::acceptance::thinned;
use crate::base::text::Short;
use crate::ir::graph::Record;
use crate::{Error, Result};

/// The products that confirming on samples may spend, and the fewest that it takes.
const BUDGET: usize = 1 << 27;
const FEWEST_SAMPLES: usize = 16;

impl Budget<'_> {
    /// See [`effort`].
    pub(crate) fn worst_case_effort(&self) -> Result<f64> {
        Ok(effort(&self.attempt(&self.safe_errors, Promise::WorstCase)?.approximation.graph))
    }

    pub(crate) fn worst_case(&self) -> Result<Approximated> {
        let graph = self.analysis.graph;
        let others: Vec<&Record> = self.accepted.trials.iter().map(|trial| &trial.record).collect();
        let samples: Vec<&Record> =
            thinned(self.samples, (BUDGET / graph.work()).max(FEWEST_SAMPLES)).collect();
        let (mut allowed, mut error) = (self.safe_errors.clone(), f64::INFINITY);
        for _ in 0..6 {
            let attempt = self.attempt(&allowed, Promise::WorstCase)?;
            let of_others = self.errors(&attempt, &others, false, APPROXIMATION_SHARE)?;
            let of_samples = self.errors(&attempt, &samples, true, APPROXIMATION_SHARE)?;
            let sample_error = of_samples.iter().flatten().copied().fold(0.0, f64::max);
            let checked =
                others.iter().copied().zip(of_others).chain(samples.iter().copied().zip(of_samples));
            let outcome = self.outcome(attempt, checked, sample_error);
            if outcome.error <= APPROXIMATION_SHARE * self.analysis.tolerance {
                // Samples that the search started from are there twice.
                let twice =
                    self.accepted.trials.iter().filter(|trial| trial.is_sample).count().min(samples.len());
                return Ok(Approximated { checked: outcome.checked.saturating_sub(twice).max(1), ..outcome });
            }
            error = outcome.error;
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
        let leverage = self.leverage(&self.accepted.largest(|trial| &trial.gains));
        Err(Error::impossible(&graph.nodes[most_sensitive(graph, &leverage)].origin, reason))
    }
}
