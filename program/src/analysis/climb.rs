//! Searches along gradients for the accepted records that go furthest, and that magnify errors most. Random records
//! never line up with the weights, and so never come near those.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::analysis::derivatives::{Field, Pass, Ranged};
use crate::analysis::sensitivity::Sink;
use crate::ir::graph::Record;
use crate::ir::interval::Interval;

/// Steps are shares of the inputs' ranges, from all of them down to this. Where inputs move together, the accepted
/// records are a thin sliver of those.
const LEAST_STEP: f64 = 1.0 / 65536.0;
/// A step counts if it gains this much, relative to the score.
const LEAST_GAIN: f64 = 1.0 / 128.0;
/// Newton's steps towards the accepted records, and how far inside each limit they aim, relative to its radius.
const REPAIRS: usize = 10;
const INSET: f64 = 1.0 / 64.0;
/// The error, relative to a node's size, that second derivatives are taken with.
const NUDGE: f64 = 1e-4;

/// A record is accepted if these nodes' values lie in these intervals.
pub(crate) type Limits = [(usize, Interval)];

#[derive(Debug, Clone, Copy)]
pub(crate) enum Goal {
    /// A value of this node that is as high as can be, times the sign.
    Value(usize, f64),
    /// The most harm from an error in this node, or from noise in all of them.
    Gain(Option<usize>),
}

pub(crate) struct Climber<'a> {
    pub(crate) ranged: Ranged<'a>,
    pub(crate) sinks: &'a [Sink],
    pub(crate) limits: &'a Limits,
}

/// One value, as its node and index, and a weight on it.
type Pick = (usize, usize, f64);

fn direction(x: f64) -> f64 {
    f64::from(i8::from(x > 0.0) - i8::from(x < 0.0))
}

/// The one with the highest score but `rank`, if there are so many.
fn ranked(scores: impl Iterator<Item = (f64, Pick)>, rank: usize) -> Option<Pick> {
    let mut all: Vec<(f64, Pick)> = scores.collect();
    (rank < all.len()).then(|| all.select_nth_unstable_by(rank, |a, b| b.0.total_cmp(&a.0)).1.1)
}

impl Climber<'_> {
    /// Each input's value, moved by `shift` of its derivative and its range, and kept in that range.
    fn moved(&self, record: &Record, derivatives: &Field, shift: impl Fn(f64, Interval) -> f64) -> Record {
        let input = |((values, ranges), derivatives): ((&Vec<f64>, &Vec<Interval>), &Vec<f64>)| {
            let value = |((value, &range), &derivative): ((&f64, &Interval), &f64)| {
                Interval::point(value + shift(derivative, range)).within(range).low
            };
            values.iter().zip(ranges).zip(derivatives).map(value).collect()
        };
        record.iter().zip(&self.ranged.ranges.inputs).zip(derivatives).map(input).collect()
    }

    /// An accepted record near this one, if Newton's method finds it within the passes that are left.
    fn repaired(&self, mut record: Record, passes: &mut usize) -> Option<(Record, Pass<'_>)> {
        let mut before = f64::INFINITY;
        for _ in 0..=REPAIRS {
            *passes = passes.checked_sub(1)?;
            let pass = self.ranged.pass(&record, &[]);
            pass.values.iter().flatten().all(|value| value.is_finite()).then_some(())?;
            let is_met =
                |&(node, limit): &(usize, Interval)| pass.values[node].iter().all(|&x| limit.contains(x));
            if self.limits.iter().all(is_met) {
                return Some((record, pass));
            }
            let (mut weights, mut squares) = (pass.zeros(), 0.0);
            for &(node, limit) in self.limits.iter().filter(|limit| !is_met(limit)) {
                for (weight, &value) in weights[node].iter_mut().zip(&pass.values[node]) {
                    let unit = limit.to_unit(value);
                    let excess = (unit.abs() - (1.0 - INSET)).max(0.0).copysign(unit);
                    (*weight, squares) = (*weight + excess / limit.radius(), squares + excess * excess);
                }
            }
            (squares < std::mem::replace(&mut before, squares)).then_some(())?;
            let (mut derivatives, mut steepness) = (pass.backward(weights), 0.0);
            for ((values, ranges), derivatives) in
                record.iter().zip(&self.ranged.ranges.inputs).zip(&mut derivatives)
            {
                for ((&value, range), derivative) in values.iter().zip(ranges).zip(derivatives) {
                    // A value at the end of its range can go no further.
                    if value == if *derivative > 0.0 { range.low } else { range.high } {
                        *derivative = 0.0;
                    }
                    steepness += (*derivative * range.radius()).powi(2);
                }
            }
            let rate = Some(squares / steepness).filter(|rate: &f64| rate.is_finite())?;
            record = self.moved(&record, &derivatives, |own, range| -rate * own * range.radius().powi(2));
        }
        None
    }

    /// The size of the error that a goal puts on a node.
    fn weight(&self, only: Option<usize>, node: usize) -> f64 {
        if only.is_none_or(|only| only == node) {
            self.ranged.ranges.extents[node].likely.size()
        } else {
            0.0
        }
    }

    /// Errors on the goal's nodes, with the signs of `signs`.
    fn pushes(&self, only: Option<usize>, mut signs: Field) -> Field {
        for (node, own) in signs.iter_mut().enumerate() {
            own.iter_mut().for_each(|push| *push = NUDGE * self.weight(only, node) * direction(*push));
        }
        signs
    }

    /// A value to raise, by its height, or a sink's value, by how far random errors move it.
    fn pick(&self, goal: Goal, rank: usize, record: &Record, pass: &Pass<'_>) -> Option<Pick> {
        match goal {
            Goal::Value(node, sign) => {
                let values = pass.values[node].iter().enumerate();
                ranked(values.map(|(index, value)| (sign * value, (node, index, sign))), rank)
            }
            Goal::Gain(only) => {
                let (mut signs, mut random) = (pass.zeros(), SmallRng::seed_from_u64(3));
                signs.iter_mut().flatten().for_each(|sign| *sign = random.random_range(-1.0..1.0));
                let pushed = self.ranged.pass(record, &self.pushes(only, signs));
                let moves = self.sinks.iter().flat_map(|&Sink { node, limit }| {
                    let pairs = pass.values[node].iter().zip(&pushed.values[node]).enumerate();
                    pairs.map(move |(index, (a, b))| ((a - b).abs() / limit, (node, index, limit.recip())))
                });
                ranked(moves, rank)
            }
        }
    }

    /// How good a record is, and the picked value's derivatives.
    fn score(&self, goal: Goal, (node, index, weight): Pick, pass: &Pass<'_>) -> (f64, Field) {
        let derivatives = pass.of_value(node, index, weight);
        let score = match goal {
            Goal::Value(..) => weight * pass.values[node][index],
            Goal::Gain(only) => (derivatives.iter().enumerate())
                .map(|(node, own)| self.weight(only, node) * own.iter().map(|x| x.abs()).sum::<f64>())
                .sum(),
        };
        (score, derivatives)
    }

    /// Which way each input raises the score. A gain is a derivative along its worst errors, so its own gradient is how
    /// those errors change the derivatives by the inputs.
    fn gradient(
        &self,
        goal: Goal,
        (node, index, weight): Pick,
        record: &Record,
        derivatives: Field,
    ) -> Field {
        let Goal::Gain(only) = goal else { return derivatives };
        let before = derivatives[..record.len()].to_vec();
        let mut after =
            self.ranged.pass(record, &self.pushes(only, derivatives)).of_value(node, index, weight);
        after.iter_mut().flatten().zip(before.iter().flatten()).for_each(|(after, before)| *after -= before);
        after
    }

    /// The best accepted record that so many passes find from an accepted `start`, if it is better than that. It follows
    /// one value, the most promising but `rank`.
    pub(crate) fn climb(&self, goal: Goal, rank: usize, start: &Record, mut passes: usize) -> Option<Record> {
        let pass = self.ranged.pass(start, &[]);
        let pick = self.pick(goal, rank, start, &pass)?;
        let (mut best, derivatives) = self.score(goal, pick, &pass);
        let (mut gradient, mut found, mut step) = (self.gradient(goal, pick, start, derivatives), None, 1.0);
        while passes > 0 && step >= LEAST_STEP {
            let from = found.as_ref().unwrap_or(start);
            let further = self.moved(from, &gradient, |own, range| step * range.width() * direction(own));
            if further == *from {
                break;
            }
            let scored = self
                .repaired(further, &mut passes)
                .map(|(record, pass)| (record, self.score(goal, pick, &pass)));
            match scored {
                Some((record, (score, derivatives))) if score > best + LEAST_GAIN * best.abs() => {
                    (best, gradient) = (score, self.gradient(goal, pick, &record, derivatives));
                    (found, step) = (Some(record), (2.0 * step).min(1.0));
                }
                _ => step /= 4.0,
            }
        }
        found
    }
}
