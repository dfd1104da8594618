//! Smooth functions, which the plan replaces by polynomials or iterations on their ranges.

use super::{Array, operation};
use crate::ir::function::{Custom, Function};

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
}
