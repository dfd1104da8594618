//! Small graphs, and packed programs run in the clear, for the tests of the passes.

use std::sync::Arc;

use super::graph::{Affine, Extent, Graph, Node, Op, Record};
use super::interval::Interval;
use super::linear::{Convolution, Linear, Slide};
use super::packed::{Packed, Wire};
use super::stage::{Stage, series};
use super::weights::Weights;

impl Graph<Stage> {
    pub(crate) fn empty() -> Self {
        Self { nodes: Vec::new(), outputs: Vec::new() }
    }

    /// Adds a node whose values are within ±1, and makes it the output.
    pub(crate) fn add(&mut self, op: Op<Stage>, shape: &[usize]) -> usize {
        let origin = Arc::from(format!("node {}", self.nodes.len()));
        self.nodes.push(Node { op, shape: shape.to_vec(), extent: Extent::proved(Interval::UNIT), origin });
        self.outputs = vec![self.nodes.len() - 1];
        self.outputs[0]
    }

    pub(crate) fn add_sum(&mut self, terms: Vec<(usize, Linear)>, shape: &[usize]) -> usize {
        let constant = (0..shape.iter().product()).map(|index: usize| 0.01 * (index % 7) as f64).collect();
        self.add(Op::Affine(Affine { terms, constant }), shape)
    }

    /// A series that takes so many levels.
    pub(crate) fn add_series(&mut self, operand: usize, levels: u32) -> usize {
        let coefficients = (1..=1 << levels).map(|degree| 0.5 / f64::from(degree * degree)).collect();
        let shape = self.nodes[operand].shape.clone();
        self.add(Op::Unary(Stage::Series { coefficients, filler: 0.0, slack: 0.01 }, operand), &shape)
    }
}

/// With square filters and images, and padding that keeps the size but for the stride.
pub(crate) fn padded_convolution(
    [inputs, outputs]: [usize; 2],
    side: usize,
    taps: usize,
    stride: usize,
) -> Convolution {
    let slide =
        Slide { inputs: side, outputs: side.div_ceil(stride), taps, stride, dilation: 1, before: taps / 2 };
    let length = inputs * taps * taps;
    let weights: Vec<f64> =
        (0..outputs * length).map(|index| ((index * index) as f64 + 0.5).sin() / length as f64).collect();
    Convolution {
        images: 1,
        inputs,
        outputs,
        groups: 1,
        slides: [slide; 2],
        averages: false,
        weights: weights.into(),
    }
}

fn add_weighed(sums: &mut [f64], weights: &Weights, vector: &[f64], rotation: usize) {
    let lanes = sums.len();
    weights.for_each(lanes, |lane, weight| sums[lane] += weight * vector[(lane + rotation) % lanes]);
}

impl Packed {
    /// Each output's values, and the largest in a lane of theirs that holds none.
    pub(crate) fn run(&self, record: &Record) -> (Record, f64) {
        let mut vectors: Vec<Vec<f64>> = Vec::new();
        for vector in &self.vectors {
            let mut own = vec![0.0; self.lanes];
            let each = |operand: &usize, function: &dyn Fn(usize, f64) -> f64| {
                (0..).zip(&vectors[*operand]).map(|(lane, &x)| function(lane, x)).collect()
            };
            match &vector.wire {
                Wire::Input(number) => {
                    let input = &self.inputs[*number];
                    input
                        .cells
                        .iter()
                        .for_each(|&(lane, value)| own[lane as usize] = record[input.input][value as usize]);
                }
                Wire::Sum { terms, constant } => {
                    add_weighed(&mut own, constant, &vec![1.0; self.lanes], 0);
                    terms
                        .iter()
                        .for_each(|(term, weights)| add_weighed(&mut own, weights, &vectors[*term], 0));
                }
                Wire::Rotate { operand, step, .. } => {
                    add_weighed(&mut own, &Weights::ONE, &vectors[*operand], *step)
                }
                Wire::Transform(operand, transform) => {
                    for giant in &transform.0 {
                        giant.terms.iter().for_each(|(baby, weights)| {
                            add_weighed(&mut own, weights, &vectors[*operand], *baby)
                        });
                        own.rotate_left(giant.step);
                    }
                }
                Wire::Product(left, right) => own = each(left, &|lane, x| x * vectors[*right][lane]),
                Wire::Series(operand, polynomial) => {
                    own = each(operand, &|_, x| series(&polynomial.coefficients, x))
                }
                Wire::Double(operand) => own = each(operand, &|_, x| 2.0 * x * x - 1.0),
                Wire::Steady { operand, .. } | Wire::Score { operand, .. } | Wire::Witness(operand, _) => {
                    own = each(operand, &|_, x| x)
                }
            }
            vectors.push(own);
        }
        let (mut outputs, mut stray) = (Record::new(), 0.0f64);
        for output in &self.outputs {
            let values: Vec<f64> = output
                .cells
                .iter()
                .map(|&(lane, block)| vectors[output.vectors[block as usize]][lane as usize])
                .collect();
            let mut sorted = values.clone();
            sorted.sort_by(f64::total_cmp);
            let is_copy = |x: f64| {
                sorted.get(sorted.partition_point(|own| *own < x - 1e-9)).is_some_and(|own| *own < x + 1e-9)
            };
            let all = output.vectors.iter().flat_map(|&vector| &vectors[vector]);
            stray = all.filter(|&&x| !is_copy(x)).fold(stray, |stray, x| x.abs().max(stray));
            outputs.push(values);
        }
        (outputs, stray)
    }
}

/// Blocks of two convolutions and a shortcut, each convolution followed by a series that takes so many levels.
pub(crate) fn residual_network(blocks: usize, channels: usize, side: usize, levels: u32) -> Graph<Stage> {
    let (mut graph, shape) = (Graph::empty(), [channels, side, side]);
    let convolution = Linear::from(padded_convolution([channels; 2], side, 3, 1));
    let input = graph.add(Op::Input(0), &shape);
    let first = graph.add_sum(vec![(input, convolution.clone())], &shape);
    (0..blocks).fold(graph.add_series(first, levels), |x, _| {
        let inner = graph.add_sum(vec![(x, convolution.clone())], &shape);
        let (active, shortcut) = (
            graph.add_series(inner, levels),
            Linear::Identity { count: channels * side * side, factor: 0.3 },
        );
        let sum = graph.add_sum(vec![(x, shortcut), (active, convolution.clone())], &shape);
        graph.add_series(sum, levels)
    });
    graph
}
