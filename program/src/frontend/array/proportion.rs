//! Whether one array is a clear multiple of another.
//!
//! The two are compared term by term. Their values at some point would not do: a term that is negligible there may
//! lead on the real data.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use super::{Expression, Operation, in_order};
use crate::ir::function::Function;
use crate::ir::linear::Sparse;

/// Larger forms are not compared.
const MOST_TERMS: usize = 1 << 24;
/// How far rounding may part two weights that are meant to be equal.
const ROUNDING: f64 = 1e-13;

/// Names a variable. Powers of one operand are equal, however often they are written.
type Name = (u64, bool);

/// `Σ matrix · variable + constant`.
pub(super) struct Form {
    terms: BTreeMap<Name, Sparse>,
    pub(super) constant: Vec<f64>,
}

fn name(expression: &Expression) -> Name {
    match expression.operation {
        Operation::Function(Function::Exp) => (expression.operands[0].id, true),
        _ => (expression.id, false),
    }
}

pub(super) fn is_linear(expression: &Expression) -> bool {
    matches!(expression.operation, Operation::Affine { .. })
}

impl Form {
    /// `root` in terms of the `shared` arrays, and of those that are not linear.
    pub(super) fn of(root: &Arc<Expression>, shared: &HashSet<u64>) -> Option<Self> {
        let count = root.shape.iter().product();
        if let Operation::Clear(values) = &root.operation {
            return Some(Self { terms: BTreeMap::new(), constant: values.clone() });
        }
        let terms = BTreeMap::from([(name(root), Sparse::diagonal(std::iter::repeat_n(1.0, count)))]);
        let mut form = Self { terms, constant: vec![0.0; count] };
        let opens = |expression: &Expression| is_linear(expression) && !shared.contains(&expression.id);
        for expression in in_order([root], opens).into_iter().rev().filter(|expression| opens(expression)) {
            let Operation::Affine { matrices, constant } = &expression.operation else { continue };
            let outer = form.terms.remove(&name(expression))?;
            outer.add_product(constant, &mut form.constant);
            for (operand, inner) in expression.operands.iter().zip(matrices) {
                let inner = (inner.entries() <= MOST_TERMS).then(|| inner.expanded())?;
                (outer.work_after(&inner) <= MOST_TERMS).then_some(())?;
                let earlier = form.terms.get(&name(operand)).map(|earlier| (earlier, None));
                let parts: Vec<_> = [(&outer, Some(&*inner))].into_iter().chain(earlier).collect();
                let sum = Sparse::sum_of_products(&parts, operand.shape.iter().product(), MOST_TERMS)?;
                form.terms.insert(name(operand), sum);
            }
        }
        Some(form)
    }

    /// A row's terms: the id of an array that is no power of `e`, one of its values, and a weight.
    pub(super) fn terms_of(&self, row: usize) -> impl Iterator<Item = (Option<u64>, usize, f64)> {
        self.terms.iter().flat_map(move |(&(id, is_power), matrix)| {
            matrix.row(row).map(move |(column, weight)| ((!is_power).then_some(id), column, weight))
        })
    }

    /// A row's weights that are not zero, by variable and column, and then its constant.
    fn row(&self, row: usize) -> Vec<((Name, usize), f64)> {
        let terms = (self.terms.iter()).flat_map(|(&name, matrix)| {
            matrix.row(row).map(move |(column, weight)| ((name, column), weight))
        });
        let constant = Some((((u64::MAX, false), 0), self.constant[row])).filter(|&(_, value)| value != 0.0);
        let mut terms: Vec<_> = terms.chain(constant).collect();
        terms.sort_unstable_by_key(|&(place, _)| place);
        terms
    }
}

pub(super) fn agree(a: f64, b: f64) -> bool {
    (a - b).abs() <= ROUNDING * a.abs() && a.is_finite()
}

/// The clear factors that turn `edge` into `jump`, which has its shape, if there are such.
pub(super) fn proportions(jump: &Arc<Expression>, edge: &Arc<Expression>) -> Option<Vec<f64>> {
    let [of_jump, of_edge] =
        [jump, edge].map(|root| in_order([root], is_linear).iter().map(|own| own.id).collect::<HashSet<_>>());
    let shared = &of_jump & &of_edge;
    let (jump, edge) = (Form::of(jump, &shared)?, Form::of(edge, &shared)?);
    let factor = |row| {
        let (jumps, edges) = (jump.row(row), edge.row(row));
        let Some(&(_, first)) = jumps.first() else { return Some(0.0) };
        let factor = first / edges.first()?.1;
        let alike = jumps.iter().zip(&edges).all(|(a, b)| a.0 == b.0 && agree(a.1 / b.1, factor));
        (alike && jumps.len() == edges.len()).then_some(factor)
    };
    let factors = (0..jump.constant.len()).map(factor).collect::<Option<Vec<f64>>>()?;
    let is_uniform = factors.iter().all(|&factor| agree(factor, factors[0]));
    Some(if is_uniform { vec![factors[0]; factors.len()] } else { factors })
}
