//! Sums, products, quotients and powers, value by value.

use std::sync::Arc;

use super::{Array, Built, Operation, operation};
use crate::ir::function::Function;
use crate::ir::shape;

impl Array {
    /// The shape that both broadcast to, and each one's value for every place in it.
    pub(super) fn paired(&self, other: &Self) -> Result<(Vec<usize>, [Vec<usize>; 2]), super::Refusal> {
        let shape = shape::common(self.shape()?, other.shape()?)?;
        let indices = [shape::broadcast(self.shape()?, &shape)?, shape::broadcast(other.shape()?, &shape)?];
        Ok((shape, indices))
    }

    pub(super) fn plus(&self, other: &Self, sign: f64) -> Built {
        let (shape, [left, right]) = self.paired(other)?;
        Self::linear(&[self, other], shape, |index, term| {
            term(0, left[index], 1.0);
            term(1, right[index], sign);
        })
    }

    pub(super) fn times(&self, other: &Self) -> Built {
        let (shape, [left, right]) = self.paired(other)?;
        match (self.clear_values(), other.clear_values()) {
            (_, Some(factors)) => {
                Self::linear(&[self], shape, |index, term| term(0, left[index], factors[right[index]]))
            }
            (Some(_), None) => other.times(self),
            (None, None) => {
                let (left, right) =
                    (self.gathered(&left, shape.clone())?, other.gathered(&right, shape.clone())?);
                Ok(Self::new(
                    shape,
                    Operation::Product,
                    vec![Arc::clone(left.expression()?), Arc::clone(right.expression()?)],
                ))
            }
        }
    }

    pub(super) fn over(&self, divisor: &Self) -> Built {
        if let Some(index) = divisor.clear_values().and_then(|values| values.iter().position(|&x| x == 0.0)) {
            let position = shape::position(divisor.shape()?, index);
            return Err(format!(
                "the divisor is zero at {position:?}; leave that value out, or add a small constant"
            )
            .into());
        }
        self.known_quotient(divisor).map_or_else(|| self.times(&divisor.applied(Function::Reciprocal)?), Ok)
    }

    /// Each value times itself.
    #[track_caller]
    pub fn square(&self) -> Self {
        operation("square", || self.times(self))
    }

    /// Each value to a power. A whole, clear exponent takes any base; others need a positive one, or for a
    /// positive, clear exponent, one that is not negative.
    #[track_caller]
    pub fn pow(&self, exponent: impl Into<Self>) -> Self {
        let exponent = exponent.into();
        operation("pow", || {
            let (shape, [bases, exponents]) = self.paired(&exponent)?;
            let Some(values) = exponent.clear_values() else { return Ok((self.ln() * exponent).exp()) };
            let mut distinct = values.to_vec();
            distinct.sort_by(f64::total_cmp);
            distinct.dedup();
            let number = |index: usize| distinct.partition_point(|&other| other < values[exponents[index]]);
            // Each exponent gets its own bases, since another's may be outside its domain.
            let (mut groups, mut ranks) = (vec![Vec::new(); distinct.len()], Vec::new());
            for (index, &base) in bases.iter().enumerate() {
                ranks.push(groups[number(index)].len());
                groups[number(index)].push(base);
            }
            if let [only] = distinct[..] {
                return self.gathered(&bases, shape)?.to_power(only);
            }
            let power = |(group, &exponent): (&Vec<usize>, &f64)| {
                self.gathered(group, vec![group.len()])?.to_power(exponent)
            };
            let powers = groups.iter().zip(&distinct).map(power).collect::<Result<Vec<_>, _>>()?;
            Self::linear(&powers.iter().collect::<Vec<_>>(), shape, |index, term| {
                term(number(index), ranks[index], 1.0)
            })
        })
    }

    fn to_power(&self, exponent: f64) -> Built {
        if exponent.fract() != 0.0 {
            return self.applied(Function::Power(exponent));
        }
        if exponent.abs() > f64::from(u32::MAX) {
            return Err(format!("the exponent {exponent} is beyond {}; use a smaller one", u32::MAX).into());
        }
        let mut power = if exponent < 0.0 { self.applied(Function::Reciprocal)? } else { self.clone() };
        let (mut rest, mut product) = (exponent.abs() as u32, None::<Self>);
        while rest > 0 {
            if rest % 2 == 1 {
                product = Some(product.map_or_else(|| power.clone(), |product| product * &power));
            }
            rest /= 2;
            power = if rest > 0 { power.square() } else { power };
        }
        Ok(product.unwrap_or_else(|| self * 0.0 + 1.0))
    }
}
