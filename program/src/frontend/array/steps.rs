//! Signs, comparisons and selection.

use std::sync::Arc;

use super::masks::HUGE;
use super::proportion::proportions;
use super::{Array, Operation, operation};
use crate::ir::function::Function;
use crate::ir::interval::Interval;
use crate::ir::shape;

impl Array {
    /// −1 for negative values and 1 for positive ones.
    ///
    /// A step cannot be exact at its edge. Unless [`ProgramBuilder::gap`](crate::ProgramBuilder::gap) states how near
    /// that does not matter, the plan chooses a narrow gap, and a record that falls into it is refused at decryption.
    #[track_caller]
    pub fn sign(&self) -> Self {
        operation("sign", || self.applied(Function::Sign(None)))
    }

    /// [`Self::sign`], where values nearer to zero than `gap` may give anything between −1 and 1.
    #[track_caller]
    pub fn sign_with_gap(&self, gap: f64) -> Self {
        operation("sign", || {
            if !(gap.is_normal() && gap > 0.0) {
                return Err(format!("the gap is {gap}; use a positive, finite size").into());
            }
            self.applied(Function::Sign(Some(gap)))
        })
    }

    /// 1 where it is greater than `other`, and otherwise 0. See [`Self::sign`] for near ties; between
    /// [whole numbers](Self::whole_input) there are none.
    #[track_caller]
    pub fn greater(&self, other: impl Into<Self>) -> Self {
        operation("the comparison", || (self - other).step(false))
    }

    /// The same, with 1 for equal whole numbers.
    #[track_caller]
    pub fn greater_equal(&self, other: impl Into<Self>) -> Self {
        operation("the comparison", || (self - other).step(true))
    }

    /// 1 where it is less than `other`, and 0 where it is greater.
    #[track_caller]
    pub fn less(&self, other: impl Into<Self>) -> Self {
        other.into().greater(self)
    }

    /// What is positive where this comparison holds, if it is one.
    fn compared(&self) -> Option<Self> {
        let known = self.0.as_ref().ok().filter(|known| matches!(known.operation, Operation::Known(_)))?;
        // `greater` halves a sum, of the sign and 1.
        let sign = known.operands[0].operands.first()?.operands.first()?;
        let edge = match sign.operation {
            Operation::Function(Function::Sign(None)) => &sign.operands[0],
            // A whole number's is moved by a half.
            Operation::Function(Function::Sign(Some(_))) => {
                let whole = sign.operands[0].operands.first()?;
                whole.operands.first().filter(|_| matches!(whole.operation, Operation::Whole(_)))?
            }
            _ => return None,
        };
        (known.origin == sign.origin).then(|| Self(Ok(Arc::clone(edge))))
    }

    /// `if_one` where it is 1 and `if_zero` where it is 0, like NumPy's `where`. When it is a comparison and the two
    /// meet at its edge, as in a leaky ReLU, there is no gap.
    #[track_caller]
    pub fn select(&self, if_one: impl Into<Self>, if_zero: impl Into<Self>) -> Self {
        let (if_one, if_zero) = (if_one.into(), if_zero.into());
        operation("select", || {
            // A difference would lose the smaller of two values that are far apart, such as one and a mask.
            let apart = || self * &if_one + (1.0 - self) * &if_zero;
            if self.clear_values().is_some() {
                return Ok(apart());
            }
            let jump = &if_one - &if_zero;
            let shape = shape::common(self.shape()?, jump.shape()?)?;
            if let Some(edge) = self.compared() {
                let (jump, spread) = (jump.broadcast_to(&shape), edge.broadcast_to(&shape));
                if let Some(factors) = proportions(jump.expression()?, spread.expression()?) {
                    return Ok(&if_zero + edge.relu() * Self::of_values(shape, factors)?);
                }
            }
            let hides =
                |side: &Self| side.clear_values().is_some_and(|all| all.iter().any(|&own| own <= -HUGE[0]));
            Ok(if hides(&if_one) || hides(&if_zero) { apart() } else { &if_zero + self * jump })
        })
    }

    /// The larger of each pair of values.
    #[track_caller]
    pub fn maximum(&self, other: impl Into<Self>) -> Self {
        let other = other.into();
        operation("maximum", || match (self.clear_values(), other.clear_values()) {
            (Some(own), Some(others)) => {
                let (shape, [left, right]) = self.paired(&other)?;
                Self::of_values(
                    shape,
                    left.into_iter().zip(right).map(|(a, b)| own[a].max(others[b])).collect(),
                )
            }
            (Some(_), None) => Ok(self + (other - self).relu()),
            (None, _) => Ok(&other + (self - &other).relu()),
        })
    }

    /// The smaller of each pair of values.
    #[track_caller]
    pub fn minimum(&self, other: impl Into<Self>) -> Self {
        operation("minimum", || Ok(-(-self).maximum(-other.into())))
    }

    /// Each value, or the nearer end if it is outside. An infinite end does not clip.
    #[track_caller]
    pub fn clip(&self, low: f64, high: f64) -> Self {
        operation("clip", || {
            let clipped = match (low == f64::NEG_INFINITY, high == f64::INFINITY) {
                _ if low > high => {
                    return Err(format!("the ends are {low} and {high}; give the lower first").into());
                }
                (true, true) => self.clone(),
                (true, false) => self.minimum(high),
                (false, true) => self.maximum(low),
                _ if self.clear_values().is_some() => self.maximum(low).minimum(high),
                // The two corners lie side by side, so they take the depth of one.
                (false, false) => (self - low).relu() - (self - high).relu() + low,
            };
            clipped.known_in(Interval::new(low, high))
        })
    }
}
