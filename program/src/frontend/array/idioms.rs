//! Formulas whose parts are far harder than the whole: one over a root, and sigmoids, softplus and softmax written with `exp`.

use std::sync::Arc;

use super::proportion::{agree, proportions};
use super::{Array, Operation};
use crate::ir::function::Function;
use crate::ir::linear::Linear;
use crate::ir::shape;

impl Array {
    /// What it is `e` to the power of.
    fn exponent(&self) -> Option<Self> {
        let own =
            self.0.as_ref().ok().filter(|own| matches!(own.operation, Operation::Function(Function::Exp)))?;
        Some(Self(Ok(Arc::clone(&own.operands[0]))))
    }

    /// `u`, `c` and `k`, if it is `c + k·e^u` with both positive.
    fn shifted_exponential(&self) -> Option<(Self, f64, f64)> {
        let own = self.0.as_ref().ok()?;
        let (Operation::Affine { matrices, constant }, [operand]) = (&own.operation, &own.operands[..])
        else {
            return None;
        };
        let (c, k) = (constant[0], matrices[0].largest_weight());
        let is_uniform = constant.iter().all(|&other| other == c)
            && matrices[0] == Linear::Identity { count: constant.len(), factor: k };
        (is_uniform && operand.shape == own.shape && c > 0.0 && k > 0.0).then_some(())?;
        Some((Self(Ok(Arc::clone(operand))).exponent()?, c, k))
    }

    /// The function of it, if that is one over a root, a sigmoid or a softplus.
    pub(super) fn known_function(&self, function: &Function) -> Option<Self> {
        let own = self.0.as_ref().ok()?;
        if let (Function::Reciprocal, Operation::Function(Function::Power(0.5))) = (function, &own.operation)
        {
            return Self(Ok(Arc::clone(&own.operands[0]))).applied(Function::Power(-0.5)).ok();
        }
        let (u, c, k) = self
            .shifted_exponential()
            .filter(|_| matches!(function, Function::Reciprocal | Function::Log))?;
        let v = u + (k / c).ln();
        Some(match function {
            Function::Log => v.map("softplus", |v| v.max(0.0) + (-v.abs()).exp().ln_1p()) + c.ln(),
            _ => (-v).sigmoid() / c,
        })
    }

    /// Its quotient, if that is a sigmoid or a softmax.
    pub(super) fn known_quotient(&self, divisor: &Self) -> Option<Self> {
        let (u, shape) = (self.exponent()?, self.shape().ok()?);
        let factor = |left: &Self, right: &Self| {
            let common = shape::common(left.shape().ok()?, right.shape().ok()?).ok()?;
            (shape::common(&common, shape).ok()? == shape).then_some(())?;
            let [left, right] = [left, right].map(|side| side.broadcast_to(&common));
            let factors = proportions(left.expression().ok()?, right.expression().ok()?)?;
            factors.iter().all(|&factor| agree(factor, 1.0)).then_some(())
        };
        if let Some((other, c, k)) = divisor.shifted_exponential() {
            return factor(&u, &other).map(|()| (u + (k / c).ln()).sigmoid() / k);
        }
        let is_sum_along =
            |axes: &[isize]| factor(&self.with_axes_back(&self.sum_along(axes), axes).ok()?, divisor);
        let all: Vec<isize> = (0..shape.len() as isize).collect();
        let along = all.iter().find_map(|&axis| is_sum_along(&[axis]).map(|()| u.softmax(axis)));
        along.or_else(|| is_sum_along(&all).map(|()| u.flatten().softmax(0).reshape(shape)))
    }
}
