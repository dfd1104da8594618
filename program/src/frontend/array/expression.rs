//! What an array remembers: its operation and operands.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::ir::function::Function;
use crate::ir::interval::Interval;
use crate::ir::linear::Linear;
use crate::ir::matrices::Dimensions;

pub(crate) enum Operation {
    Clear(Vec<f64>),
    Input(String),
    /// A matrix for each operand.
    Affine {
        matrices: Vec<Linear>,
        constant: Arc<[f64]>,
    },
    Product,
    MatrixProduct(Dimensions),
    Function(Function),
    /// Its operand, which lies in this range.
    Known(Interval),
    /// Along this axis, of an operand with a mean of zero. Its steps depend on that operand's range.
    Softmax(usize),
}

pub(crate) struct Expression {
    /// Rises with time, so operands have lower ones.
    pub(crate) id: u64,
    pub(crate) shape: Vec<usize>,
    pub(crate) operation: Operation,
    pub(crate) operands: Vec<Arc<Self>>,
    /// The user's operation and line.
    pub(crate) origin: Arc<str>,
}

impl Expression {
    pub(super) fn new(shape: Vec<usize>, operation: Operation, operands: Vec<Arc<Self>>) -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self {
            id: NEXT.fetch_add(1, Ordering::Relaxed),
            shape,
            operation,
            operands,
            origin: super::origin::current(),
        }
    }
}

/// A long chain would overflow the stack if each link dropped the next.
impl Drop for Expression {
    fn drop(&mut self) {
        let mut pending = std::mem::take(&mut self.operands);
        while let Some(operand) = pending.pop() {
            if let Some(mut last_owner) = Arc::into_inner(operand) {
                pending.append(&mut last_owner.operands);
            }
        }
    }
}

/// `roots`, and the operands of whatever `opens`, in the order in which they were made.
pub(crate) fn in_order<'a>(
    roots: impl IntoIterator<Item = &'a Arc<Expression>>,
    opens: impl Fn(&Expression) -> bool,
) -> Vec<&'a Arc<Expression>> {
    let (mut found, mut pending): (_, Vec<_>) = (BTreeMap::new(), roots.into_iter().collect());
    while let Some(expression) = pending.pop() {
        if found.insert(expression.id, expression).is_none() && opens(expression) {
            pending.extend(&expression.operands);
        }
    }
    found.into_values().collect()
}
