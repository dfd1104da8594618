//! What decryption accepts of each output, and the worst records among those that nothing refuses.

use crate::Result;
use crate::analysis::climb::{Climber, Goal, Limits};
use crate::analysis::derivatives::Ranged;
use crate::analysis::inputs::probe_records;
use crate::analysis::ranges::DECODABLE;
use crate::analysis::sensitivity::{Sink, Trial};
use crate::base::progress::Pulse;
use crate::ir::contract::Contract;
use crate::ir::graph::{Op, Record};
use crate::ir::interval::Interval;

/// The products that measuring records may spend, and each search.
const BUDGET: usize = 1 << 27;
const SEARCH_BUDGET: usize = 1 << 29;
/// However large a program is, it gets this many passes, an eighth of them for samples.
const LEAST_PASSES: usize = 64;
/// The most climbs of a search, and for one goal; and the passes for each.
const MOST_CLIMBS: usize = 96;
const MOST_RANKS: usize = 16;
const PASSES: std::ops::RangeInclusive<usize> = 12..=96;
/// Results far from the samples' are accepted too, if their records are at most this much harder.
const AFFORDABLE: f64 = 128.0;
/// The least precision serves records up to this hard.
const EASY: f64 = 1024.0;
/// How many times as far as a search has taken a result, earlier clients may accept it.
const MOST_UNSEARCHED: f64 = 4.0;

pub(crate) struct Accepted {
    pub(crate) output_ranges: Vec<Interval>,
    /// The hardest first.
    pub(crate) trials: Vec<Trial>,
}

impl Accepted {
    /// For each node, the largest of these gains on any record.
    pub(crate) fn largest(&self, gains: impl Fn(&Trial) -> &[f64]) -> Vec<f64> {
        let of_node =
            |node: usize| self.trials.iter().fold(0.0, |largest, trial| gains(trial)[node].max(largest));
        (0..self.trials[0].gains.len()).map(of_node).collect()
    }
}

pub(crate) struct Survey<'a> {
    pub(crate) ranged: Ranged<'a>,
    pub(crate) sinks: &'a [Sink],
    pub(crate) pulse: Pulse<'a>,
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
        (BUDGET / self.ranged.work()).max(LEAST_PASSES)
    }

    fn measured(&self, records: Vec<Record>) -> Result<Vec<Trial>> {
        let singles = (BUDGET / self.ranged.work() / records.len().max(1)).clamp(2, 32);
        let Self { ranged, sinks, pulse } = *self;
        let trial = |(seed, record)| Trial::new(ranged, sinks, record, singles, seed);
        pulse.map(records.into_iter().enumerate(), trial)
    }

    /// For as many of the goals as are affordable, what climbing finds from the trial that is best for it.
    fn search(&self, goals: &[Goal], trials: &[Trial], limits: &Limits) -> Result<Vec<Trial>> {
        let affordable = SEARCH_BUDGET / self.ranged.work();
        let count = (affordable / PASSES.end()).clamp(2, MOST_CLIMBS);
        let passes = (affordable / count).clamp(*PASSES.start(), *PASSES.end());
        let climber = Climber { ranged: self.ranged, sinks: self.sinks, limits };
        let climb = |(&goal, rank): (&Goal, usize)| {
            let merit = |trial: &Trial| match goal {
                Goal::Value(node, sign) => (sign * trial.spans[node].low).max(sign * trial.spans[node].high),
                Goal::Gain(Some(node)) => trial.gains[node],
                Goal::Gain(None) => trial.hardness,
            };
            climber.climb(
                goal,
                rank,
                &trials.iter().max_by(|a, b| merit(a).total_cmp(&merit(b)))?.record,
                passes,
            )
        };
        // The first two are always tried.
        let (first, rest) = goals.split_at(goals.len().min(2));
        let chosen: Vec<&Goal> = first.iter().chain(thinned(rest, count - 2).take(count - 2)).collect();
        // What is left goes to each goal's other values.
        let ranks = 0..(count / chosen.len()).min(MOST_RANKS);
        let climbs: Vec<_> = ranks.flat_map(|rank| chosen.iter().map(move |&goal| (goal, rank))).collect();
        let mut found = self.measured(self.pulse.map(climbs, climb)?.into_iter().flatten().collect())?;
        found.retain(|trial| meets(trial, limits));
        Ok(found)
    }

    /// Both ends of each output, factor and function's operand.
    fn far_goals(&self) -> Vec<Goal> {
        let (graph, mut wanted) = (self.ranged.graph, self.ranged.graph.factors());
        for node in &graph.nodes {
            if let Op::Unary(_, operand) = node.op {
                wanted[operand] = true;
            }
        }
        let others = (0..wanted.len()).filter(|node| wanted[*node] && !graph.outputs.contains(node));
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

    /// With room for errors, or all that is proved if that is little more. It is rounded, to tell little about the weights.
    fn output_range(&self, node: usize, range: Interval) -> Interval {
        let proved = self.ranged.ranges.bound(node);
        let range = if proved.size() <= 2.0 * range.size() { proved } else { range.within(proved) };
        let range = range.widened(2.0 * self.ranged.tolerance);
        range.rounded(range.size() / 8.0)
    }

    /// Twice as far as records like the samples go.
    fn generous(&self) -> Vec<Interval> {
        let range = |&node: &usize| {
            let likely = self.ranged.ranges.extents[node].likely;
            self.output_range(node, likely.widened(likely.size()))
        };
        self.ranged.graph.outputs.iter().map(range).collect()
    }

    /// A little beyond both those records and these. Nothing is known of any that go further.
    fn reached(&self, trials: &[Trial]) -> Vec<Interval> {
        let range = |&node: &usize| {
            let spans = trials.iter().map(|trial| trial.spans[node]);
            let all = spans.fold(self.ranged.ranges.extents[node].likely, Interval::join);
            self.output_range(node, all.widened(all.size() / 4.0))
        };
        self.ranged.graph.outputs.iter().map(range).collect()
    }

    fn limits(&self, output_ranges: &[Interval]) -> Vec<(usize, Interval)> {
        let guards =
            self.ranged.ranges.guards(self.ranged.graph).map(|(node, guard)| (node, guard.accepted()));
        guards.chain(self.ranged.graph.outputs.iter().copied().zip(output_ranges.iter().copied())).collect()
    }

    /// A large program's noise is modelled on few records, and each node's is worst on a different one. So those come
    /// first, by what is at stake, and then the others by their hardness.
    fn sorted(&self, mut trials: Vec<Trial>) -> Vec<Trial> {
        trials.sort_by(|a, b| b.hardness.total_cmp(&a.hardness));
        let mut stakes = vec![0.0f64; trials.len()];
        stakes[0] = f64::INFINITY;
        for (node, extent) in self.ranged.ranges.extents.iter().enumerate() {
            let gains = trials.iter().map(|trial| trial.gains[node]).enumerate().rev();
            let (worst, gain) = gains.max_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or_default();
            stakes[worst] = stakes[worst].max(gain * extent.likely.size());
        }
        let mut staked: Vec<(f64, Trial)> = stakes.into_iter().zip(trials).collect();
        staked.sort_by(|a, b| b.0.total_cmp(&a.0));
        staked.into_iter().map(|(_, trial)| trial).collect()
    }

    /// If it `reaches_out`, results are accepted as far as any record takes them, where that is affordable. Clients may
    /// have `settled` that already.
    pub(crate) fn run(
        &self,
        samples: &[Record],
        reaches_out: bool,
        settled: Option<&[Interval]>,
    ) -> Result<Accepted> {
        let (each, far_goals) = (self.affordable_passes().min(1 << 15) / 8, self.far_goals());
        let (guards, narrow) = (self.limits(&[]), self.limits(&self.generous()));
        let mut trials = self.measured(thinned(samples, each).cloned().collect())?;
        trials.iter_mut().for_each(|trial| trial.is_sample = true);
        let mut others = probe_records(&self.ranged.ranges.inputs, samples);
        others.truncate(each.max(4));
        let mut others = self.measured(others)?;
        others.retain(|trial| meets(trial, &guards));
        others.extend(self.search(&far_goals, &[&trials[..], &others].concat(), &guards)?);

        let usual = hardest(trials.iter().chain(others.iter().filter(|trial| meets(trial, &narrow))));
        let is_decodable = |range: &Interval| range.size() <= DECODABLE * self.ranged.tolerance;
        let is_affordable = hardest(&others) <= AFFORDABLE * usual.max(EASY)
            && self.reached(&others).iter().all(is_decodable);
        let mut output_ranges = match settled {
            Some(ranges) => ranges.to_vec(),
            None if reaches_out && is_affordable => self.reached(&others),
            None => self.generous(),
        };
        let (limits, count) = (self.limits(&output_ranges), trials.len() + others.len());
        trials.extend(others.into_iter().filter(|trial| meets(trial, &limits)));
        if trials.len() < count {
            trials.extend(self.search(&far_goals, &trials, &limits)?);
        }
        for ((range, reached), &node) in
            output_ranges.iter_mut().zip(self.reached(&trials)).zip(&self.ranged.graph.outputs)
        {
            if settled.is_none() {
                *range = range.within(reached);
            } else if range.within(self.ranged.ranges.bound(node)).size() > MOST_UNSEARCHED * reached.size() {
                let reason =
                    format!("clients accept results in {range}, and its errors are known only in {reached}");
                return Err(Contract::broken(reason));
            }
        }
        let limits = self.limits(&output_ranges);
        trials.extend(self.search(&self.gain_goals(), &trials, &limits)?);
        Ok(Accepted { output_ranges, trials: self.sorted(trials) })
    }
}
