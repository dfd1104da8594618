//! A graph's values and derivatives at one record.

use crate::analysis::ranges::Ranges;
use crate::ir::function::Function;
use crate::ir::graph::{Graph, Op, Record, Unary};
use crate::ir::interval::Interval;

/// A number for each value of each node.
pub(crate) type Field = Vec<Vec<f64>>;

/// A graph on its ranges.
#[derive(Clone, Copy)]
pub(crate) struct Ranged<'a> {
    pub(crate) graph: &'a Graph<Function>,
    pub(crate) ranges: &'a Ranges,
    pub(crate) tolerance: f64,
}

pub(crate) struct Pass<'a> {
    graph: &'a Graph<Function>,
    pub(crate) values: Field,
    /// Of each function's values.
    slopes: Field,
}

impl<'a> Ranged<'a> {
    /// Roughly the products in a pass. A user's own function may be a call into Python.
    pub(crate) fn work(&self) -> usize {
        let is_custom = |op: &Op<Function>| matches!(op, Op::Unary(Function::Custom(_), _));
        let calls: usize =
            self.graph.nodes.iter().filter(|node| is_custom(&node.op)).map(|node| node.count()).sum();
        self.graph.work() + 1024 * calls
    }

    /// With each node's values moved by its entry of `pushes`, if it has one. An operand outside its function's domain
    /// counts as the nearest end, so that everything stays finite for a record that would be refused.
    pub(crate) fn pass(&self, record: &Record, pushes: &[Vec<f64>]) -> Pass<'a> {
        let (mut values, mut slopes) = (Field::new(), Field::new());
        for (number, (node, domain)) in self.graph.nodes.iter().zip(&self.ranges.domains).enumerate() {
            let (mut own, own_slopes): (Vec<f64>, Vec<f64>) = match (&node.op, domain) {
                (Op::Unary(function, operand), Some(domain)) => {
                    // A root is steepest at zero, where no record need be.
                    let steep = match function {
                        Function::Power(exponent) if function.is_root() && domain.interval.low <= 0.0 => {
                            (self.tolerance / 4.0).powf(1.0 - exponent.recip().max(1.0))
                        }
                        _ => 0.0,
                    };
                    let covered = function.defined_part(domain.covered);
                    let at = |&x: &f64| {
                        let x = Interval::point(x).within(covered).low;
                        (function.value(x), if steep > 1.0 { steep } else { function.slope(x, covered) })
                    };
                    values[*operand].iter().map(at).unzip()
                }
                (op, _) => (op.evaluate(record, &values), Vec::new()),
            };
            own.iter_mut()
                .zip(pushes.get(number).into_iter().flatten())
                .for_each(|(value, push)| *value += push);
            values.push(own);
            slopes.push(own_slopes);
        }
        Pass { graph: self.graph, values, slopes }
    }
}

impl Pass<'_> {
    pub(crate) fn zeros(&self) -> Field {
        self.values.iter().map(|own| vec![0.0; own.len()]).collect()
    }

    /// From weights on some nodes' values to the derivatives of their sum by every node's.
    pub(crate) fn backward(&self, mut derivatives: Field) -> Field {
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
                Op::MatrixProduct(left, right, sizes) => {
                    sizes.add_by_left(&own[0], &self.values[*right], &mut earlier[*left]);
                    sizes.add_by_right(&own[0], &self.values[*left], &mut earlier[*right]);
                }
                Op::Unary(_, operand) => pass_on(*operand, &self.slopes[number]),
            }
        }
        derivatives
    }

    /// The derivatives of one value, times `weight`.
    pub(crate) fn of_value(&self, node: usize, index: usize, weight: f64) -> Field {
        let mut weights = self.zeros();
        weights[node][index] = weight;
        self.backward(weights)
    }
}
