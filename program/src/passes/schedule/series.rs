//! The steps of Chebyshev series. The recursion is the scheme's own.

use std::collections::HashMap;

use vulkhe::backend::{Basis, Series, SeriesArithmetic, Strides, series_depth};

use super::machine::{Aim, Machine, Spent, Value, power_below};
use crate::base::shared::Shared;
use crate::ir::code::Instruction;
use crate::ir::packed::Polynomial;
use crate::ir::weights::Weights;

/// The load that the highest power may reach.
const POWER_LOAD: f64 = 16.0;
/// The most that any power is given on purpose.
const USUAL_LOAD: f64 = 1.2;
/// A rescale and the product that follows it, in relinearizations.
const RESCALE: f64 = 0.4;

/// The best way to compute each series that has been seen, by which of its coefficients are zero.
#[derive(Default)]
pub(crate) struct Recipes(HashMap<Vec<bool>, (Strides, f64)>);

impl Recipes {
    pub(crate) fn polynomial(&mut self, coefficients: &[f64]) -> Shared<Polynomial> {
        // Rounding leaves specks where an odd or even function has zeros.
        let speck = 1e-15 * coefficients.iter().map(|c| c.abs()).sum::<f64>();
        let coefficients: Vec<f64> =
            coefficients.iter().map(|&c| if c.abs() > speck { c } else { 0.0 }).collect();
        let (strides, work) =
            *self.0.entry(coefficients.iter().map(|&c| c == 0.0).collect()).or_insert_with(|| {
                let series = Series { basis: Basis::Chebyshev, coefficients: &coefficients };
                let strides = series.cheapest::<Steps<'_, '_>>(RESCALE);
                let cost = series.cost::<Steps<'_, '_>>(strides);
                (strides, cost.relinearizations as f64 + RESCALE * cost.rescales as f64)
            });
        Shared::new(Polynomial { coefficients, strides, work })
    }
}

struct Steps<'m, 'a> {
    machine: &'m mut Machine<'a>,
    /// Of the result.
    level: usize,
}

/// The load from which so many squarings reach that of the highest power.
fn bearable_load(squarings: usize) -> f64 {
    POWER_LOAD.powf((-(squarings as f64)).exp2())
}

impl SeriesArithmetic for Steps<'_, '_> {
    type Value = Value;
    /// A value that awaits its rescale.
    type Target = Value;
    type Error = Spent;

    fn recurrence(
        &mut self,
        larger: &Value,
        smaller: &Value,
        difference: Option<&Value>,
    ) -> Result<Value, Spent> {
        let most = bearable_load(larger.level.saturating_sub(self.level + 2)).min(USUAL_LOAD);
        self.machine.recurrence([*larger, *smaller], difference.copied(), most)
    }

    fn quotient_target(&mut self, target: &Value, giant: &Value) -> Result<Value, Spent> {
        Ok(self.machine.raised_for(target.level + 1, target.scale / giant.scale, target.size))
    }

    fn sum(
        &mut self,
        products: &[(Value, Value)],
        terms: &[(Value, f64)],
        constant: f64,
        target: &Value,
    ) -> Result<Value, Spent> {
        let mut terms: Vec<_> =
            terms.iter().map(|&(term, weight)| (term, Weights::Uniform(weight))).collect();
        if !products.is_empty() {
            let pairs =
                products.iter().map(|(quotient, giant)| (quotient.register, giant.register)).collect();
            let register = self.machine.push(Instruction::Multiply(pairs), target.level);
            terms.push((Value { register, triple: true, ..*target }, Weights::ONE));
        }
        Ok(self.machine.combined(&terms, &Weights::Uniform(constant), *target))
    }

    fn settled(&mut self, quotient: Value) -> Result<Value, Spent> {
        Ok(self.machine.rescaled(quotient))
    }
}

impl Machine<'_> {
    /// `2 · left · right − other`, or less 1 if there is no other. All are settled, and within ±1. A power of two brings
    /// its load up to at most `most`.
    fn recurrence(
        &mut self,
        [left, right]: [Value; 2],
        other: Option<Value>,
        most: f64,
    ) -> Result<Value, Spent> {
        let product = self.multiplied(left, right, 1.0)?;
        let mut like = Value { scale: product.scale / 2.0, ..product };
        like.scale *= power_below(most / self.load(like)).max(1.0);
        let terms: Vec<_> = [(product, Weights::Uniform(2.0))]
            .into_iter()
            .chain(other.map(|other| (other, Weights::Uniform(-1.0))))
            .collect();
        let raised = self.combined(&terms, &Weights::Uniform(if other.is_some() { 0.0 } else { -1.0 }), like);
        let power = self.rescaled(raised);
        Ok(self.bounded(power, 1.0))
    }

    /// `2x² − 1`.
    pub(super) fn doubled(&mut self, value: Value) -> Result<Value, Spent> {
        let value = self.lightened(Value { size: 1.0, ..value }, 1.4)?;
        self.recurrence([value; 2], None, USUAL_LOAD)
    }

    pub(super) fn series(
        &mut self,
        operand: Value,
        polynomial: &Polynomial,
        aim: Aim,
    ) -> Result<Value, Spent> {
        let Polynomial { coefficients, strides, .. } = polynomial;
        let most = POWER_LOAD.powf((coefficients.len() as f64).recip());
        let x = self.lightened(Value { size: 1.0, ..operand }, most)?;
        self.bounded(x, 1.0);
        let level = self.below(x.level, series_depth(coefficients.len()).max(1))?;
        let target = self.raised_for(level + 1, self.scale_for(level, aim), aim.size);
        Series { basis: Basis::Chebyshev, coefficients }.evaluate(
            &mut Steps { machine: self, level },
            *strides,
            x,
            &target,
        )
    }
}
