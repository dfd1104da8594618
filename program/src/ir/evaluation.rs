//! A graph's values in the clear.

use super::graph::{Graph, Op, Unary};

/// For each node, its values, or none once they are dropped.
pub(crate) type Values = Vec<Vec<f64>>;

impl<F: Unary> Op<F> {
    /// Its values, from a record and the earlier nodes' `values`.
    pub(crate) fn evaluate(&self, record: &[Vec<f64>], values: &[Vec<f64>]) -> Vec<f64> {
        match self {
            Self::Input(input) => record[*input].clone(),
            Self::Affine(affine) => {
                let mut sums = affine.constant.to_vec();
                affine.terms.iter().for_each(|(source, map)| map.add_product(&values[*source], &mut sums));
                sums
            }
            Self::Product(left, right) => {
                values[*left].iter().zip(&values[*right]).map(|(a, b)| a * b).collect()
            }
            Self::MatrixProduct(left, right, sizes) => sizes.product(&values[*left], &values[*right]),
            Self::Unary(function, operand) => function.values(&values[*operand]),
        }
    }
}

impl<F: Unary> Graph<F> {
    /// Every node's values.
    pub(crate) fn evaluate(&self, record: &[Vec<f64>]) -> Values {
        let mut values = Values::with_capacity(self.nodes.len());
        self.nodes.iter().for_each(|node| values.push(node.op.evaluate(record, &values)));
        values
    }

    /// The outputs' values. Each node's are shown to `visit`, which may change them, with its number and with those of
    /// its operands. They are dropped after their last reader, so few are in memory at once.
    pub(crate) fn walk(&self, record: &[Vec<f64>], visit: impl FnMut(usize, &mut [f64], &Values)) -> Values {
        self.walk_over(0..self.nodes.len(), &self.outputs, record, visit)
    }

    /// One node's values, from only the nodes that it needs.
    pub(crate) fn values_of(&self, node: usize, record: &[Vec<f64>]) -> Vec<f64> {
        let mut is_needed = vec![false; node + 1];
        is_needed[node] = true;
        for number in (0..=node).rev() {
            if is_needed[number] {
                self.nodes[number].op.operands().into_iter().for_each(|operand| is_needed[operand] = true);
            }
        }
        self.walk_over((0..=node).filter(|&own| is_needed[own]), &[node], record, |_, _, _| {}).swap_remove(0)
    }

    fn walk_over(
        &self,
        numbers: impl Iterator<Item = usize> + Clone,
        wanted: &[usize],
        record: &[Vec<f64>],
        mut visit: impl FnMut(usize, &mut [f64], &Values),
    ) -> Values {
        let touched = |number: usize| self.nodes[number].op.operands().into_iter().chain([number]);
        let (mut last, mut values) = (vec![0; self.nodes.len()], vec![Vec::new(); self.nodes.len()]);
        numbers.clone().for_each(|number| touched(number).for_each(|own| last[own] = number));
        wanted.iter().for_each(|&node| last[node] = usize::MAX);
        for number in numbers {
            let mut own = self.nodes[number].op.evaluate(record, &values);
            visit(number, &mut own, &values);
            values[number] = own;
            touched(number).filter(|&own| last[own] == number).for_each(|own| values[own] = Vec::new());
        }
        wanted.iter().map(|&node| values[node].clone()).collect()
    }
}
