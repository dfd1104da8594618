//! Polynomials on ciphertexts: the steps that [`Series`] asks for, and the way to and from an interval.

use vulkhe_engine::{Op, SwitchInput};

use super::Circuit;
use super::polynomial::{Basis, Polynomial};
use crate::backend::{self, Series, SeriesArithmetic, Strides, series_depth};
use crate::{DeviceCiphertext, Error, Evaluator, Result};

struct Ciphertexts<'a> {
    evaluator: &'a Evaluator,
    basis: backend::Basis,
}

/// Of a sum after its rescale.
struct Target {
    scale: f64,
    level: usize,
}

impl Ciphertexts<'_> {
    /// The scale of a sum before its rescale.
    fn raised(&self, target: &Target) -> f64 {
        target.scale * self.evaluator.parameters().primes()[target.level + 1] as f64
    }
}

impl SeriesArithmetic for Ciphertexts<'_> {
    type Value = DeviceCiphertext;
    type Target = Target;
    type Error = Error;

    fn recurrence(
        &mut self,
        a: &DeviceCiphertext,
        b: &DeviceCiphertext,
        difference: Option<&DeviceCiphertext>,
    ) -> Result<DeviceCiphertext> {
        let (evaluator, level, scale) = (self.evaluator, a.level(), a.scale * b.scale);
        let rescaled = evaluator.bearable_rescaled(scale, level)?;
        let switch = |input: SwitchInput<'_, _>| evaluator.switch(input, true, None, rescaled);
        match (self.basis, difference) {
            (backend::Basis::Power, _) => switch(SwitchInput::Product(&a.batch, &b.batch)),
            (backend::Basis::Chebyshev, None) => evaluator.square_plus(a, true, -1.0, rescaled),
            // Summed before the rescale, the difference is free.
            (backend::Basis::Chebyshev, Some(difference)) => {
                let product =
                    evaluator.run(&Op::Multiply { left: &a.batch, right: &b.batch, addend: None }, scale)?;
                let sum = evaluator.linear(&[(&product, 2.0), (difference, -1.0)], 0.0, scale, level)?;
                switch(SwitchInput::Triple(&sum.batch))
            }
        }
    }

    fn quotient_target(&mut self, target: &Target, giant: &DeviceCiphertext) -> Result<Target> {
        let level = target.level + 1;
        Ok(Target { scale: self.evaluator.check_audible(self.raised(target) / giant.scale, level)?, level })
    }

    fn sum(
        &mut self,
        products: &[(DeviceCiphertext, DeviceCiphertext)],
        terms: &[(DeviceCiphertext, f64)],
        constant: f64,
        target: &Target,
    ) -> Result<DeviceCiphertext> {
        let (evaluator, raised, &Target { scale, level }) = (self.evaluator, self.raised(target), target);
        let mut terms: Vec<_> = terms.iter().map(|(power, c)| (power, *c)).collect();
        if products.is_empty() {
            return evaluator.weighted_sum(&terms, constant, scale, level);
        }
        terms
            .iter()
            .try_for_each(|(term, _)| evaluator.check_audible(raised / term.scale, level + 1).map(drop))?;
        let products =
            evaluator.run(&Op::Dot(products.iter().map(|(a, b)| (&a.batch, &b.batch)).collect()), raised)?;
        terms.push((&products, 1.0));
        let sum = evaluator.linear(&terms, constant, raised, level + 1)?;
        evaluator.switch(SwitchInput::Triple(&sum.batch), true, None, scale)
    }
}

impl Polynomial {
    fn depth_on_interval(&self) -> usize {
        series_depth(self.coefficients.len())
    }

    /// The variable of the basis: the input, moved from its interval to [−1, 1].
    fn variable(&self, evaluator: &Evaluator, input: &DeviceCiphertext) -> Result<DeviceCiphertext> {
        let (slope, offset) = match self.basis {
            Basis::Power => (1.0, 0.0),
            Basis::Chebyshev { slope, offset } => (slope, offset),
        };
        match self.slots {
            Some(count) => {
                let slopes =
                    evaluator.encode_for(input, &vec![slope; count], evaluator.clear_factor_scale(input)?)?;
                let product = evaluator.multiply(input, &slopes)?;
                evaluator.rescale(
                    &evaluator.add(
                        &product,
                        &evaluator.encode_for(&product, &vec![offset; count], product.scale)?,
                    )?,
                )
            }
            None if (slope, offset) == (1.0, 0.0) => Ok(input.clone()),
            None if slope.fract() == 0.0 => {
                evaluator.linear(&[(input, slope)], offset, input.scale, input.level())
            }
            None => evaluator.weighted_sum(
                &[(input, slope)],
                offset,
                evaluator.next_scale(input.scale, input.level())?,
                input.level() - 1,
            ),
        }
    }

    /// Its value at the basis's `variable`, at exactly this scale, and `depth_on_interval` levels lower.
    pub(crate) fn at(
        &self,
        evaluator: &Evaluator,
        variable: DeviceCiphertext,
        scale: f64,
    ) -> Result<DeviceCiphertext> {
        let basis =
            if self.basis == Basis::Power { backend::Basis::Power } else { backend::Basis::Chebyshev };
        let series = Series { basis, coefficients: &self.coefficients };
        // Other strides would change the bytes of results.
        let strides = Strides { babies: 1 << (series.depth() / 2).max(1), giants: 1 };
        let target = Target { scale, level: variable.level() - series.depth() };
        series.evaluate(&mut Ciphertexts { evaluator, basis }, strides, variable, &target)
    }

    /// A power series with so small a last term is meant for large values, which would magnify its noise.
    fn warn_if_drowned(&self, evaluator: &Evaluator, scale: f64) {
        let last = self.coefficients[self.degree()];
        if self.basis == Basis::Power && self.degree() > 1 && last.abs() * scale < evaluator.audible_scale() {
            log::warn!(
                "a power series' last coefficient, {last:e}, is lost in the noise at a scale of 2^{:.1}, so it is right only \
                 for values up to about 1; state its interval with `Polynomial::on_interval`",
                scale.log2()
            );
        }
    }
}

impl Circuit for Polynomial {
    fn depth(&self) -> usize {
        let stretches = matches!(self.basis, Basis::Chebyshev { slope, .. } if slope.fract() != 0.0);
        self.depth_on_interval() + usize::from((stretches || self.slots.is_some()) && self.degree() > 0)
    }

    fn rotation_steps(&self) -> Vec<isize> {
        Vec::new()
    }

    fn apply(&self, evaluator: &Evaluator, input: &DeviceCiphertext) -> Result<DeviceCiphertext> {
        let (evaluator, slots) = (&evaluator.guarded(), evaluator.parameters().slots());
        evaluator.check_pair("a polynomial", input)?;
        evaluator.parameters().check_depth(input.level(), self.depth())?;
        if let Some(count) = self.slots.filter(|&count| count > slots) {
            return Err(Error::TooManyValues { count, slots });
        }
        self.warn_if_drowned(evaluator, input.scale);
        let result = if let [constant] = self.coefficients[..] {
            evaluator.linear(&[(input, 0.0)], constant, input.scale, input.level())?
        } else {
            let variable = self.variable(evaluator, input)?;
            let scale = (variable.level() - self.depth_on_interval() + 1..=variable.level())
                .rev()
                .try_fold(variable.scale, |scale, level| evaluator.next_scale(scale, level))?;
            self.at(evaluator, variable, scale)?
        };
        let Some(count) = self.slots else { return Ok(result) };
        let unused = [vec![0.0; count], vec![self.at_centre(); slots - count]].concat();
        evaluator.sub(&result, &evaluator.encode_for(&result, &unused, result.scale)?)
    }
}
