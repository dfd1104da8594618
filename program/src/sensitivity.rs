//! How much an error in each node moves the results, by differentiating backwards on records.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rayon::prelude::*;

use crate::function::Function;
use crate::graph::{Graph, Op, Record};
use crate::ranges::Ranges;

/// The products that this may spend.
const BUDGET: usize = 1 << 27;

/// A node whose error must stay below a limit: an output, or what a step compares.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Sink {
    pub(crate) node: usize,
    pub(crate) limit: f64,
}

pub(crate) struct Sensitivity {
    /// For each node: if each of its values is off by 1, a sink is off by up to this many times its limit.
    pub(crate) gains: Vec<f64>,
    /// The records, those that magnify errors most first.
    pub(crate) order: Vec<usize>,
}

struct Pass<'a> {
    graph: &'a Graph<Function>,
    values: Vec<Vec<f64>>,
    /// Of each function's values.
    slopes: Vec<Vec<f64>>,
}

impl<'a> Pass<'a> {
    fn new(graph: &'a Graph<Function>, ranges: &Ranges, record: &Record, tolerance: f64) -> Self {
        let values = graph.evaluate(record);
        let slopes = graph.nodes.iter().zip(&ranges.domains).map(|pair| match pair {
            (node, Some(domain)) => {
                let Op::Unary(function, operand) = &node.op else { return Vec::new() };
                // A root is steepest at zero, where no record need be.
                let steep = match function {
                    Function::Power(exponent) if function.is_root() && domain.interval.low <= 0.0 => {
                        (tolerance / 4.0).powf(1.0 - exponent.recip().max(1.0))
                    }
                    _ => 0.0,
                };
                let slope = |&x: &f64| {
                    Some(function.slope(x, domain.interval)).filter(|_| steep <= 1.0).unwrap_or(steep)
                };
                values[*operand].iter().map(slope).collect()
            }
            _ => Vec::new(),
        });
        Self { graph, slopes: slopes.collect(), values }
    }

    /// Turns weights on some nodes' values into the derivatives of their sum by every node's.
    fn backward(&self, derivatives: &mut [Vec<f64>]) {
        for (number, node) in self.graph.nodes.iter().enumerate().rev() {
            let (earlier, own) = derivatives.split_at_mut(number);
            let mut pass_on = |operand: usize, factors: &[f64]| {
                earlier[operand]
                    .iter_mut()
                    .zip(&own[0])
                    .zip(factors)
                    .for_each(|((sum, own), factor)| *sum += own * factor);
            };
            match &node.op {
                Op::Input(_) => {}
                Op::Affine(affine) => {
                    affine.terms.iter().for_each(|(source, matrix)| {
                        matrix.add_transposed_product(&own[0], &mut earlier[*source])
                    });
                }
                Op::Product(left, right) => {
                    pass_on(*left, &self.values[*right]);
                    pass_on(*right, &self.values[*left]);
                }
                Op::Unary(_, operand) => pass_on(*operand, &self.slopes[number]),
            }
        }
    }

    /// The gains from up to `singles` values of the sinks, one at a time, and from all at once with random signs,
    /// which finds the steepest value of an operation that works on each alone.
    fn gains(&self, sinks: &[Sink], singles: usize, random: &mut SmallRng) -> Vec<f64> {
        let zeros = || self.values.iter().map(|own| vec![0.0; own.len()]).collect::<Vec<_>>();
        let mut derivatives = zeros();
        for sink in sinks {
            derivatives[sink.node]
                .iter_mut()
                .for_each(|weight| *weight += if random.random() { 1.0 } else { -1.1 } / sink.limit);
        }
        self.backward(&mut derivatives);
        let mut gains: Vec<f64> =
            derivatives.iter().map(|own| own.iter().fold(0.0, |largest, x| x.abs().max(largest))).collect();
        for sink in sinks {
            let count = self.values[sink.node].len();
            for index in rand::seq::index::sample(random, count, count.min(singles.div_ceil(sinks.len()))) {
                let mut derivatives = zeros();
                derivatives[sink.node][index] = sink.limit.recip();
                self.backward(&mut derivatives);
                gains
                    .iter_mut()
                    .zip(&derivatives)
                    .for_each(|(gain, own)| *gain = gain.max(own.iter().map(|x| x.abs()).sum()));
            }
        }
        gains
    }
}

pub(crate) fn sensitivity(
    graph: &Graph<Function>,
    ranges: &Ranges,
    records: &[Record],
    sinks: &[Sink],
    tolerance: f64,
) -> Sensitivity {
    let passes = (BUDGET / graph.work()).max(8);
    let chosen: Vec<usize> = (0..records.len()).step_by(records.len().div_ceil(passes / 4)).collect();
    let singles = (passes / chosen.len()).clamp(1, 32);
    let of_record = |&record: &usize| {
        Pass::new(graph, ranges, &records[record], tolerance).gains(
            sinks,
            singles,
            &mut SmallRng::seed_from_u64(record as u64),
        )
    };
    let all: Vec<Vec<f64>> = chosen.par_iter().map(of_record).collect();
    let gains = (0..graph.nodes.len())
        .map(|node| all.iter().fold(0.0, |largest, own| own[node].max(largest)))
        .collect();
    let hardness = |own: &Vec<f64>| {
        own.iter().zip(&ranges.extents).map(|(gain, extent)| gain * extent.likely.size()).sum::<f64>()
    };
    let mut order: Vec<(f64, usize)> = all.iter().map(hardness).zip(chosen).collect();
    order.sort_by(|a, b| b.0.total_cmp(&a.0));
    Sensitivity { gains, order: order.into_iter().map(|(_, record)| record).collect() }
}
