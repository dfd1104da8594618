//! What an array remembers: its operation and operands.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::ir::forest::{Forest, Link};
use crate::ir::function::Function;
use crate::ir::interval::Interval;
use crate::ir::linear::Linear;
use crate::ir::matrices::Dimensions;
use crate::ir::table::Reading;

pub(crate) enum Operation {
    Clear(Vec<f64>),
    Input {
        name: String,
        is_whole: bool,
    },
    /// From the table's record.
    Read(Vec<Reading>),
    /// Its scores, which are centred and have no link.
    Forest(Arc<Forest>),
    /// Its first operand. As an output it is sent as the second, which is scores times the link's steepest slope.
    Linked {
        link: Link,
        slope: f64,
    },
    /// Its operand, which must be whole and in this range for the result to be right.
    Whole(Interval),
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
    /// Its operands are the centred logits; for the depth of each mask that they may have, the centred scores, their
    /// counts and their weights; and the marks on those masks' inputs.
    Softmax {
        axis: usize,
        depths: Vec<f64>,
    },
}

pub(crate) struct Expression {
    /// Rises with time, so operands have lower ones.
    pub(crate) id: u64,
    pub(crate) shape: Vec<usize>,
    pub(crate) operation: Operation,
    pub(crate) operands: Vec<Arc<Self>>,
    /// The user's operation and line.
    pub(crate) origin: Arc<str>,
    /// Whether its values are whole numbers, if those of the whole inputs are.
    pub(super) is_whole: bool,
}

impl Operation {
    fn keeps_whole(&self) -> bool {
        let are_whole = |values: &[f64]| values.iter().all(|value| value.fract() == 0.0);
        match self {
            Self::Clear(values) => are_whole(values),
            Self::Input { is_whole, .. } => *is_whole,
            Self::Read(readings) => !readings.iter().any(|own| matches!(own, Reading::Number { .. })),
            Self::Forest(forest) => forest.is_whole(),
            Self::Affine { matrices, constant } => {
                are_whole(constant) && matrices.iter().all(|map| map.has_only(|weight| weight.fract() == 0.0))
            }
            Self::Function(function) => matches!(function, Function::Abs | Function::Relu),
            Self::Product | Self::MatrixProduct(_) | Self::Known(_) | Self::Whole(_) => true,
            Self::Linked { .. } | Self::Softmax { .. } => false,
        }
    }
}

impl Expression {
    pub(super) fn new(shape: Vec<usize>, operation: Operation, operands: Vec<Arc<Self>>) -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self {
            id: NEXT.fetch_add(1, Ordering::Relaxed),
            is_whole: matches!(operation, Operation::Whole(_))
                || operands.iter().all(|operand| operand.is_whole) && operation.keeps_whole(),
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
