//! Bounds a value that is divided by a norm which it is part of, as in a LayerNorm, an RMSNorm or a unit vector.
//!
//! `|x| / √(w·x² + …) ≤ 1 / √w`, however the formula was written. Interval arithmetic would pair the largest `x` with the
//! least norm.

use crate::ir::function::Function;
use crate::ir::graph::{Extent, Graph, Op};
use crate::ir::interval::Interval;
use crate::ir::linear::{Linear, Sparse};

/// A larger sum is not followed.
const MOST_TERMS: usize = 1 << 24;

/// A node as `matrix · source + constant`.
struct Followed {
    source: usize,
    matrix: Sparse,
    constant: Vec<f64>,
}

impl Followed {
    /// Back through the linear nodes that have one operand and a map that `passes`.
    fn new(graph: &Graph<Function>, node: usize, passes: impl Fn(&Linear) -> bool) -> Option<Self> {
        let count = graph.nodes[node].count();
        let matrix = Sparse::diagonal(std::iter::repeat_n(1.0, count));
        let mut own = Self { source: node, matrix, constant: vec![0.0; count] };
        while let Op::Affine(affine) = &graph.nodes[own.source].op
            && let [(source, map)] = &affine.terms[..]
            && map.entries() <= MOST_TERMS
            && passes(map)
        {
            own.matrix.add_product(&affine.constant, &mut own.constant);
            let columns = graph.nodes[*source].count();
            own.matrix =
                Sparse::sum_of_products(&[(&own.matrix, Some(&map.expanded()))], columns, MOST_TERMS)?;
            own.source = *source;
        }
        Some(own)
    }

    /// The source's value that a row is a multiple of, and that factor.
    fn term(&self, row: usize) -> Option<(usize, f64)> {
        self.matrix.row(row).next().filter(|_| self.constant[row] == 0.0)
    }
}

/// The size of `values · factors`, if those are one over the norms of groups of the values.
fn normalized_size(graph: &Graph<Function>, values: usize, factors: usize) -> Option<f64> {
    let is_power = |op: &Op<Function>| matches!(op, Op::Unary(Function::Power(-0.5), _));
    graph.nodes[..=factors].iter().any(|node| is_power(&node.op)).then_some(())?;
    let factors = Followed::new(graph, factors, Linear::is_thin)?;
    let Op::Unary(Function::Power(-0.5), sums) = graph.nodes[factors.source].op else { return None };
    let sums = Followed::new(graph, sums, |_| true)?;
    let Op::Product(squared, again) = graph.nodes[sums.source].op else { return None };
    let is_positive = sums.matrix.weights().iter().chain(&sums.constant).all(|&own| own >= 0.0);
    (squared == again && is_positive).then_some(())?;
    let (squared, values) =
        (Followed::new(graph, squared, Linear::is_thin)?, Followed::new(graph, values, Linear::is_thin)?);
    (squared.source == values.source).then_some(())?;

    // For each of the source's values, a sum that has its square, and with what weight.
    let mut homes = vec![None; graph.nodes[values.source].count()];
    for sum in 0..sums.matrix.rows() {
        for (square, weight) in sums.matrix.row(sum) {
            let (value, factor) = squared.term(square)?;
            homes[value] = Some((sum, weight * factor * factor));
        }
    }
    (0..values.matrix.rows()).try_fold(0.0, |largest: f64, row| {
        let ((value, left), (sum, right)) = (values.term(row)?, factors.term(row)?);
        let (_, weight) = homes[value].filter(|home| home.0 == sum)?;
        Some(largest.max((left * right).abs() / weight.sqrt()))
    })
}

pub(super) fn bound_normalized(graph: &mut Graph<Function>) {
    for number in 0..graph.nodes.len() {
        let Op::Product(left, right) = graph.nodes[number].op else { continue };
        if let Some(size) =
            normalized_size(graph, left, right).or_else(|| normalized_size(graph, right, left))
        {
            let extent = &mut graph.nodes[number].extent;
            *extent = Extent::proved(extent.proved.within(Interval::around_zero(size)));
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::frontend::array::Array;
    use crate::frontend::trace::trace;

    fn bound(formula: impl Fn(&Array) -> Array) -> f64 {
        let x = Array::input("x", &[4, 9]);
        let [input, output] = [&x, &formula(&x)].map(|own| [own.0.clone().unwrap()]);
        let graph = trace(&input, &output, &[]).unwrap();
        graph.nodes[graph.outputs[0]].extent.proved.size()
    }

    #[test]
    fn only_a_value_within_its_own_norm_is_bounded() {
        let by_row = |sums: Array| sums.reshape(&[4, 1]);
        let squares = |x: &Array| by_row(x.square().sum_along(&[1]));
        let standard =
            |x: &Array| (x - by_row(x.mean_along(&[1]))) / (by_row(x.variance_along(&[1])) + 1e-5).sqrt();
        assert!((bound(standard) - 3.0).abs() < 1e-12);
        assert_eq!(bound(|x| x * 2.0 * squares(x).pow(-0.5)), 2.0);

        let unbounded: [&dyn Fn(&Array) -> Array; 5] = [
            &|x| x / (squares(x) - 1.0).sqrt(),
            &|x| (x + 1.0) / squares(x).sqrt(),
            &|x| x / squares(&x.slice(1, 1..)).sqrt(),
            &|x| x / squares(x).take(0, &[1, 0, 2, 3]).sqrt(),
            &|x| x / by_row(x.variance_along(&[1])).sqrt(),
        ];
        assert_eq!(unbounded.map(bound), [f64::INFINITY; 5]);
    }
}
