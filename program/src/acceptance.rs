//! What decryption accepts of each output, and the worst records among those that nothing refuses.

use rayon::prelude::*;

use crate::climb::{Climber, Goal, Limits};
use crate::derivatives::Ranged;
use crate::graph::{Op, Record};
use crate::inputs::probe_records;
use crate::interval::Interval;
use crate::ranges::DECODABLE;
use crate::sensitivity::{Sink, Trial};

/// The products that measuring records may spend, and each search.
const BUDGET: usize = 1 << 27;
/// The most goals of a search, and the passes for each.
const MOST_GOALS: usize = 24;
const PASSES: std::ops::RangeInclusive<usize> = 12..=64;
/// Results far from the samples' are accepted too, if their records are at most this much harder.
const AFFORDABLE: f64 = 128.0;

pub(crate) struct Accepted {
    pub(crate) output_ranges: Vec<Interval>,
    /// The hardest first.
    pub(crate) trials: Vec<Trial>,
}

impl Accepted {
    /// For each node, its largest on any record.
    pub(crate) fn gains(&self) -> Vec<f64> {
        let of_node =
            |node: usize| self.trials.iter().fold(0.0, |largest, trial| trial.gains[node].max(largest));
        (0..self.trials[0].gains.len()).map(of_node).collect()
    }
}

pub(crate) struct Survey<'a> {
    pub(crate) ranged: Ranged<'a>,
    pub(crate) sinks: &'a [Sink],
}

fn meets(trial: &Trial, limits: &Limits) -> bool {
    trial.hardness.is_finite()
        && limits.iter().all(|&(node, limit)| trial.spans[node].within(limit) == trial.spans[node])
}

fn hardest<'a>(trials: impl IntoIterator<Item = &'a Trial>) -> f64 {
    trials.into_iter().fold(0.0, |hardest, trial| trial.hardness.max(hardest))
}

/// At most `count`, from all along the list.
pub(crate) fn thinned<T>(all: &[T], count: usize) -> impl ExactSizeIterator<Item = &T> {
    all.iter().step_by(all.len().div_ceil(count.max(1)).max(1))
}

impl Survey<'_> {
    fn affordable_passes(&self) -> usize {
        (BUDGET / self.ranged.work()).max(8)
    }

    fn measured(&self, records: Vec<Record>) -> Vec<Trial> {
        let singles = (self.affordable_passes() / records.len().max(1)).clamp(1, 32);
        let trial = |(seed, record)| Trial::new(self.ranged, self.sinks, record, singles, seed);
        records.into_par_iter().enumerate().map(trial).collect()
    }

    /// For as many of the goals as are affordable, what climbing finds from the trial that is best for it.
    fn search(&self, goals: &[Goal], trials: &[Trial], limits: &Limits) -> Vec<Trial> {
        let count = (self.affordable_passes() / PASSES.end()).clamp(2, MOST_GOALS);
        let passes = (self.affordable_passes() / count).clamp(*PASSES.start(), *PASSES.end());
        let climber = Climber { ranged: self.ranged, sinks: self.sinks, limits };
        let climb = |&goal: &Goal| {
            let merit = |trial: &Trial| match goal {
                Goal::Value(node, sign) => (sign * trial.spans[node].low).max(sign * trial.spans[node].high),
                Goal::Gain(Some(node)) => trial.gains[node],
                Goal::Gain(None) => trial.hardness,
            };
            climber.climb(goal, &trials.iter().max_by(|a, b| merit(a).total_cmp(&merit(b)))?.record, passes)
        };
        // The first two are always tried.
        let (first, rest) = goals.split_at(goals.len().min(2));
        let chosen: Vec<&Goal> = first.iter().chain(thinned(rest, count - 2).take(count - 2)).collect();
        let mut found = self.measured(chosen.into_par_iter().filter_map(climb).collect());
        found.retain(|trial| meets(trial, limits));
        found
    }

    /// Both ends of each output, and of each factor of a product.
    fn far_goals(&self) -> Vec<Goal> {
        let (graph, factors) = (self.ranged.graph, self.ranged.graph.factors());
        let others = (0..factors.len()).filter(|node| factors[*node] && !graph.outputs.contains(node));
        graph
            .outputs
            .iter()
            .copied()
            .chain(others)
            .flat_map(|node| [1.0, -1.0].map(|sign| Goal::Value(node, sign)))
            .collect()
    }

    /// Noise, and then each function's error, from the last.
    fn gain_goals(&self) -> Vec<Goal> {
        let nodes = self.ranged.graph.nodes.iter().enumerate().rev();
        let functions =
            nodes.filter(|(_, node)| matches!(node.op, Op::Unary(..))).map(|(number, _)| Some(number));
        [None].into_iter().chain(functions).map(Goal::Gain).collect()
    }

    /// Generous to the samples, and covering what `reached` holds. It is rounded, to tell little about the weights.
    fn output_range(&self, node: usize, reached: &[Trial]) -> Interval {
        let (likely, proved) = (self.ranged.ranges.extents[node].likely, self.ranged.ranges.bound(node));
        let generous = likely.widened(likely.size()).within(proved);
        let generous = if proved.size() <= 2.0 * generous.size() { proved } else { generous };
        let spans = reached.iter().map(|trial| trial.spans[node]);
        let range =
            spans.fold(generous, |range, span| range.join(span.widened(span.size() / 4.0).within(proved)));
        let range = range.widened(2.0 * self.ranged.tolerance);
        range.rounded(range.size() / 8.0)
    }

    fn limits(&self, output_ranges: &[Interval]) -> Vec<(usize, Interval)> {
        let guards =
            self.ranged.ranges.guards(self.ranged.graph).map(|(node, guard)| (node, guard.accepted()));
        guards.chain(self.ranged.graph.outputs.iter().copied().zip(output_ranges.iter().copied())).collect()
    }

    /// If it `reaches_out`, results are accepted as far as any record takes them, where that is affordable.
    pub(crate) fn run(&self, samples: &[Record], reaches_out: bool) -> Accepted {
        let (outputs, each) = (&self.ranged.graph.outputs, self.affordable_passes().min(1 << 15) / 8);
        let ranges = |reached: &[Trial]| {
            outputs.iter().map(|&node| self.output_range(node, reached)).collect::<Vec<_>>()
        };
        let (guards, narrow, far_goals) = (self.limits(&[]), self.limits(&ranges(&[])), self.far_goals());
        let mut trials = self.measured(thinned(samples, each).cloned().collect());
        let mut others = probe_records(&self.ranged.ranges.inputs, samples);
        others.truncate(each.max(4));
        let mut others = self.measured(others);
        others.retain(|trial| meets(trial, &guards));
        others.extend(self.search(&far_goals, &[&trials[..], &others].concat(), &guards));

        let usual = hardest(trials.iter().chain(others.iter().filter(|trial| meets(trial, &narrow))));
        let is_decodable = |range: &Interval| range.size() <= DECODABLE * self.ranged.tolerance;
        let reaches_out =
            reaches_out && hardest(&others) <= AFFORDABLE * usual && ranges(&others).iter().all(is_decodable);
        let output_ranges = ranges(if reaches_out { &others } else { &[] });
        let (limits, count) = (self.limits(&output_ranges), trials.len() + others.len());
        trials.extend(others.into_iter().filter(|trial| meets(trial, &limits)));
        if trials.len() < count {
            trials.extend(self.search(&far_goals, &trials, &limits));
        }
        trials.extend(self.search(&self.gain_goals(), &trials, &limits));
        trials.sort_by(|a, b| b.hardness.total_cmp(&a.hardness));
        Accepted { output_ranges, trials }
    }
}
