//! What each node does on the samples.

use rayon::prelude::*;

use crate::base::progress::Pulse;
use crate::ir::function::Function;
use crate::ir::graph::{Graph, Op, Record};
use crate::ir::interval::Interval;
use crate::ir::shape;
use crate::{Error, Result};

/// The most records that a tail is measured on.
const EXTREMES: usize = 10;
/// The products of the records that are evaluated at once.
const BATCH_WORK: usize = 1 << 23;
/// Below this share of its terms, a sum shows nothing but rounding.
pub(crate) const ROUNDING: f64 = 1e-14;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Observed {
    pub(crate) seen: Interval,
    /// The least absolute value.
    pub(crate) nearest_zero: f64,
    /// The largest deviation of one value from record to record.
    pub(crate) deviation: f64,
    /// Where the means of the values with that much deviation lie.
    pub(crate) means: Interval,
    /// Below and above, the mean by which the most extreme records exceed the next one. It is a tail's length.
    pub(crate) tails: [f64; 2],
    /// The size of its values, or of a value's terms where they cancel down to rounding.
    pub(crate) terms: f64,
}

/// Sums for one node, of distances from the first record's values, which keeps the variance exact.
#[derive(Clone)]
struct Tally {
    /// For each record.
    spans: Vec<Interval>,
    nearest_zero: f64,
    moments: Vec<[f64; 2]>,
}

impl Tally {
    fn add(&mut self, values: &[f64], first: &[f64]) {
        for (([sum, squares], &value), first) in self.moments.iter_mut().zip(values).zip(first) {
            (*sum, *squares) = (*sum + (value - first), *squares + (value - first).powi(2));
            self.nearest_zero = self.nearest_zero.min(value.abs());
        }
        self.spans.push(Interval::of(values.iter().copied()));
    }
}

fn tail(mut values: Vec<f64>) -> f64 {
    let count = (values.len() / 8).min(EXTREMES);
    let (highest, next, _) = values.select_nth_unstable_by(count, |a, b| b.total_cmp(a));
    highest.iter().map(|value| (value - *next) / count as f64).sum()
}

fn check_finite(graph: &Graph<Function>, values: &[Vec<f64>], sample: usize) -> Result<()> {
    for (node, own) in graph.nodes.iter().zip(values) {
        let Some(index) = own.iter().position(|value| !value.is_finite()) else { continue };
        let operand = match node.op {
            Op::Unary(_, operand) => format!(", where its operand is {}", values[operand][index]),
            _ => String::new(),
        };
        let (value, position) = (own[index], shape::position(&node.shape, index));
        let reason = format!(
            "sample {sample} makes it {value} at {position:?}{operand}; keep the operand where the result is finite"
        );
        return Err(Error::impossible(&node.origin, reason));
    }
    Ok(())
}

pub(crate) fn observe(
    graph: &Graph<Function>,
    samples: &[Record],
    pulse: Pulse<'_>,
) -> Result<Vec<Observed>> {
    let first = graph.evaluate(&samples[0]);
    let empty = |own: &Vec<f64>| Tally {
        spans: Vec::new(),
        nearest_zero: f64::INFINITY,
        moments: vec![[0.0; 2]; own.len()],
    };
    // Records join the sums in order, so that those, and with them the plan, do not depend on the threads.
    let mut tallies: Vec<Tally> = first.iter().map(empty).collect();
    let count = (BATCH_WORK / graph.work()).max(rayon::current_num_threads());
    for (number, records) in samples.chunks(count).enumerate() {
        pulse.beat()?;
        let evaluate = |(offset, record): (usize, &Record)| {
            let values = graph.evaluate(record);
            check_finite(graph, &values, number * count + offset).map(|()| values)
        };
        let all: Vec<Result<_>> = records.par_iter().enumerate().map(evaluate).collect();
        let all = all.into_iter().collect::<Result<Vec<_>>>()?;
        tallies.par_iter_mut().zip(&first).enumerate().for_each(|(node, (tally, first))| {
            all.iter().for_each(|values| tally.add(&values[node], first));
        });
    }
    let mut sizes: Vec<Vec<f64>> = Vec::new();
    let summary = |(node, first): (usize, &Vec<f64>)| {
        let statistics = |(index, first): (usize, &f64)| {
            let moment = |order: usize| tallies[node].moments[index][order] / samples.len() as f64;
            (first + moment(0), (moment(1) - moment(0).powi(2)).max(0.0).sqrt())
        };
        let all: Vec<(f64, f64)> = first.iter().enumerate().map(statistics).collect();
        let deviation = all.iter().fold(0.0, |largest, &(_, own)| own.max(largest));
        let mut own: Vec<f64> = all.iter().map(|(mean, deviation)| mean.abs() + deviation).collect();
        if let Op::Affine(affine) = &graph.nodes[node].op {
            let cancelled = own.iter_mut().zip(affine.sizes_of_terms(&sizes));
            cancelled.filter(|(own, terms)| **own < ROUNDING * terms).for_each(|(own, terms)| *own = terms);
        }
        sizes.push(own);
        let terms = sizes[node].iter().copied().fold(0.0, f64::max);
        let spans = || tallies[node].spans.iter().copied();
        Observed {
            seen: Interval::hull(spans()),
            tails: [
                tail(spans().map(|span| -span.low).collect()),
                tail(spans().map(|span| span.high).collect()),
            ],
            nearest_zero: tallies[node].nearest_zero,
            deviation,
            terms,
            means: Interval::of(
                all.iter().filter(|&&(_, own)| own >= deviation / 2.0).map(|&(mean, _)| mean),
            ),
        }
    };
    Ok(first.iter().enumerate().map(summary).collect())
}
