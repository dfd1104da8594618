//! How much an error in each node moves the results, by differentiating backwards on records.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::analysis::derivatives::Ranged;
use crate::ir::graph::Record;
use crate::ir::interval::Interval;

/// A value this many times as large as is likely makes the rounding of its weights as harmful as its noise.
const LARGE: f64 = 16.0;

/// A node whose error must stay below a limit: an output, or what a step compares.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Sink {
    pub(crate) node: usize,
    pub(crate) limit: f64,
}

/// A record, and what it does to each node.
#[derive(Clone)]
pub(crate) struct Trial {
    pub(crate) record: Record,
    pub(crate) is_sample: bool,
    pub(crate) spans: Vec<Interval>,
    /// If each of the node's values is off by 1, a sink is off by up to this many times its limit.
    pub(crate) gains: Vec<f64>,
    /// The same if they are off at random, as a deviation.
    pub(crate) spreads: Vec<f64>,
    /// The same if only one value is.
    pub(crate) peaks: Vec<f64>,
    /// How much it magnifies noise, over all the nodes.
    pub(crate) hardness: f64,
}

impl Trial {
    /// Takes up to `singles` values of the sinks one at a time. If that is not all of them, it also takes all at once
    /// with random signs, which finds the steepest value of an operation that works on each alone.
    pub(crate) fn new(
        ranged: Ranged<'_>,
        sinks: &[Sink],
        record: Record,
        singles: usize,
        seed: usize,
    ) -> Self {
        let (pass, mut random) = (ranged.pass(&record, &[]), SmallRng::seed_from_u64(seed as u64));
        let largest = |own: &Vec<f64>| own.iter().fold(0.0, |largest, x| x.abs().max(largest));
        let (each, mut peaks) = (singles.div_ceil(sinks.len()), vec![0.0; pass.values.len()]);
        if sinks.iter().any(|sink| pass.values[sink.node].len() > each) {
            let mut weights = pass.zeros();
            for sink in sinks {
                let own = weights[sink.node].iter_mut();
                own.for_each(|weight| *weight += if random.random() { 1.0 } else { -1.1 } / sink.limit);
            }
            peaks = pass.backward(weights).iter().map(largest).collect();
        }
        let (mut gains, mut spreads) = (peaks.clone(), peaks.clone());
        for sink in sinks {
            let count = pass.values[sink.node].len();
            for index in rand::seq::index::sample(&mut random, count, count.min(each)) {
                let derivatives = pass.of_value(sink.node, index, sink.limit.recip());
                for (((gain, spread), peak), own) in
                    gains.iter_mut().zip(&mut spreads).zip(&mut peaks).zip(derivatives)
                {
                    *peak = peak.max(largest(&own));
                    *gain = gain.max(own.iter().map(|x| x.abs()).sum());
                    *spread = spread.max(own.iter().map(|x| x * x).sum::<f64>().sqrt());
                }
            }
        }
        let spans: Vec<Interval> = pass.values.iter().map(|own| Interval::of(own.iter().copied())).collect();
        let sizes = spans
            .iter()
            .zip(&ranged.ranges.extents)
            .map(|(span, own)| own.likely.size().max(span.size() / LARGE));
        Self {
            hardness: gains.iter().zip(sizes).map(|(gain, size)| gain * size).sum(),
            record,
            spans,
            gains,
            spreads,
            is_sample: false,
            peaks,
        }
    }
}
