//! Smooth functions, which the plan replaces by polynomials or iterations on their ranges.

use std::sync::Arc;

use super::{Array, Expression, Operation, operation, origin};
use crate::Result;
use crate::ir::function::{Custom, Function};
use crate::ir::interval::Interval;
use crate::ir::shape;

/// The largest logit that a softmax takes in one step. Its reciprocal gets harder with `e` to this power.
const LARGEST_LOGIT: f64 = 3.0;

macro_rules! functions {
    ($($(#[$doc:meta])+ $name:ident = $function:expr;)+) => {$(
        $(#[$doc])+
        #[track_caller]
        pub fn $name(&self) -> Self {
            operation(stringify!($name), || self.applied($function))
        }
    )+};
}

impl Array {
    functions! {
        /// `e` to each value.
        exp = Function::Exp;
        /// The natural logarithm of positive values.
        ln = Function::Log;
        /// The square root of values that are not negative.
        sqrt = Function::Power(0.5);
        /// One over values that all have the same sign.
        reciprocal = Function::Reciprocal;
        /// The sine.
        sin = Function::Sin;
        /// The cosine.
        cos = Function::Cos;
        /// The hyperbolic tangent.
        tanh = Function::Tanh;
        /// `1 / (1 + e^-x)`.
        sigmoid = Function::Sigmoid;
        /// `x` times the normal distribution's probability below `x`.
        gelu = Function::Gelu;
        /// The absolute value.
        abs = Function::Abs;
        /// `max(x, 0)`.
        relu = Function::Relu;
    }

    /// Any smooth function of each value. It is called only while compiling, and plans call it by this name.
    #[track_caller]
    pub fn map(&self, name: &str, function: impl Fn(f64) -> f64 + Send + Sync + 'static) -> Self {
        operation(name, || self.applied(Function::Custom(Custom::new(function))))
    }

    /// `e^x`, over its sum along an axis.
    #[track_caller]
    pub fn softmax(&self, axis: isize) -> Self {
        operation("softmax", || {
            if self.clear_values().is_some() {
                let powers = (self - self.with_axes_back(&self.max_along(&[axis]), &[axis])?).exp();
                return Ok(&powers / self.with_axes_back(&powers.sum_along(&[axis]), &[axis])?);
            }
            let (shape, centred) = (self.shape()?.to_vec(), self.centred(&[axis])?);
            let softmax = Operation::Softmax(shape::place("axis", axis, shape.len())?);
            Ok(Self::new(shape, softmax, vec![Arc::clone(centred.expression()?)]))
        })
    }
}

impl Expression {
    /// The steps of a softmax whose centred logits reach `size`. Large ones are halved first, and each halving is
    /// undone by squaring and normalizing, which keeps every divisor in a short range (Cho, Hanrot, Kim, Park and
    /// Stehlé, CCS 2024).
    pub(crate) fn softmax_steps(&self, axis: usize, size: f64) -> Result<Arc<Self>> {
        let (logits, axes, count) =
            (Array(Ok(Arc::clone(&self.operands[0]))), [axis as isize], self.shape[axis] as f64);
        let halvings = (size / LARGEST_LOGIT).log2().ceil().clamp(0.0, 64.0) as i32;
        let normalized = |parts: Array, sums: Interval| -> super::Built {
            let sums = logits.with_axes_back(&parts.sum_along(&axes).known_in(sums)?, &axes)?;
            (parts * sums.reciprocal()).known_in(Interval::new(0.0, 1.0))
        };
        let steps = || {
            // With a mean of zero, Jensen's inequality bounds the first sum, and Cauchy's the others.
            let first =
                normalized((&logits * 0.5f64.powi(halvings)).exp(), Interval::new(count, f64::INFINITY))?;
            (0..halvings)
                .try_fold(first, |shares, _| normalized(shares.square(), Interval::new(count.recip(), 1.0)))
        };
        origin::resumed(Arc::clone(&self.origin), || operation("softmax", steps)).0
    }
}
