//! What each node does on the samples.

use rayon::prelude::*;

use crate::function::Function;
use crate::graph::{Graph, Op, Record};
use crate::interval::Interval;
use crate::{Error, Result, shape};

/// The most records that a tail is measured on.
const EXTREMES: usize = 10;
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

pub(crate) fn observe(graph: &Graph<Function>, samples: &[Record]) -> Result<Vec<Observed>> {
    let first = graph.evaluate(&samples[0]);
    let empty = |own: &Vec<f64>| Tally {
        spans: Vec::new(),
        nearest_zero: f64::INFINITY,
        moments: vec![[0.0; 2]; own.len()],
    };
    // Fixed shares, so that the sums, and with them the plan, do not depend on the threads.
    let share = samples.len().div_ceil(4);
    let tally_share = |(number, records): (usize, &[Record])| {
        let mut tallies: Vec<Tally> = first.iter().map(empty).collect();
        for (offset, record) in records.iter().enumerate() {
            let values = graph.evaluate(record);
            check_finite(graph, &values, number * share + offset)?;
            for ((tally, own), first) in tallies.iter_mut().zip(&values).zip(&first) {
                for (([sum, squares], &value), first) in tally.moments.iter_mut().zip(own).zip(first) {
                    (*sum, *squares) = (*sum + (value - first), *squares + (value - first).powi(2));
                    tally.nearest_zero = tally.nearest_zero.min(value.abs());
                }
                tally.spans.push(Interval::of(own.iter().copied()));
            }
        }
        Ok(tallies)
    };
    let shares: Vec<Result<Vec<Tally>>> = samples.par_chunks(share).enumerate().map(tally_share).collect();
    let shares = shares.into_iter().collect::<Result<Vec<_>>>()?;
    let mut sizes: Vec<Vec<f64>> = Vec::new();
    let summary = |(node, first): (usize, &Vec<f64>)| {
        let statistics = |(index, first): (usize, &f64)| {
            let moment = |order: usize| {
                shares.iter().map(|share| share[node].moments[index][order]).sum::<f64>()
                    / samples.len() as f64
            };
            (first + moment(0), (moment(1) - moment(0).powi(2)).max(0.0).sqrt())
        };
        let all: Vec<(f64, f64)> = first.iter().enumerate().map(statistics).collect();
        let deviation = all.iter().fold(0.0, |largest, &(_, own)| own.max(largest));
        let size = |(row, (mean, deviation)): (usize, &(f64, f64))| match (
            &graph.nodes[node].op,
            mean.abs() + deviation,
        ) {
            (Op::Affine(affine), own) => {
                Some(affine.size_of_terms(row, &sizes)).filter(|terms| own < ROUNDING * terms).unwrap_or(own)
            }
            (_, own) => own,
        };
        sizes.push(all.iter().enumerate().map(size).collect());
        let terms = sizes[node].iter().copied().fold(0.0, f64::max);
        let spans = || shares.iter().flat_map(|share| share[node].spans.iter().copied());
        Observed {
            seen: Interval::hull(spans()),
            tails: [
                tail(spans().map(|span| -span.low).collect()),
                tail(spans().map(|span| span.high).collect()),
            ],
            nearest_zero: shares
                .iter()
                .fold(f64::INFINITY, |least, share| share[node].nearest_zero.min(least)),
            deviation,
            terms,
            means: Interval::of(
                all.iter().filter(|&&(_, own)| own >= deviation / 2.0).map(|&(mean, _)| mean),
            ),
        }
    };
    Ok(first.iter().enumerate().map(summary).collect())
}
