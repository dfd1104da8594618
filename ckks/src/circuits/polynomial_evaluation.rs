//! Polynomials on ciphertexts, by baby and giant steps at the least depth (Bossuat, Mouchet,
//! Troncoso-Pastoriza and Hubaux, Eurocrypt 2021).
//!
//! The recursion passes down the level and scale that each part must arrive at, so every sum is of
//! equal scales, and the coefficients absorb all the differences between primes. The products of one sum
//! share its relinearization and its rescale.

use std::collections::HashMap;

use vulkhe_engine::{Op, SwitchInput};

use super::Circuit;
use super::polynomial::{Basis, Polynomial, trimmed};
use crate::{DeviceCiphertext, Error, Evaluator, Result};

fn ceil_log2(n: usize) -> usize {
    n.next_power_of_two().ilog2() as usize
}

struct Evaluation<'a> {
    evaluator: &'a Evaluator,
    basis: Basis,
    /// Below this, every basis polynomial may be computed; above it, only powers of two.
    baby_steps: usize,
    /// Basis polynomial `k` lies `⌈log2 k⌉` levels below the first.
    powers: HashMap<usize, DeviceCiphertext>,
}

impl Evaluation<'_> {
    fn power(&mut self, k: usize) -> Result<DeviceCiphertext> {
        if let Some(known) = self.powers.get(&k) {
            return Ok(known.clone());
        }
        let (evaluator, high) = (self.evaluator, k.next_power_of_two() / 2);
        let (a, b) = (self.power(high)?, self.power(k - high)?);
        let (level, scale) = (a.level(), a.scale * b.scale);
        let rescaled = evaluator.bearable_rescaled(scale, level)?;
        let power = if self.basis == Basis::Power {
            evaluator.switch(SwitchInput::Product(&a.batch, &b.batch), true, None, rescaled)?
        } else if k == 2 * high {
            // T_k = 2·T_high² − 1.
            let doubled = evaluator.add(&a, &a)?;
            evaluator.add_constant(
                &evaluator.switch(SwitchInput::Product(&doubled.batch, &a.batch), true, None, rescaled)?,
                -1.0,
            )?
        } else {
            // T_k = 2·T_high·T_low − T_(high − low), summed before the rescale so that it is free.
            let product =
                evaluator.run(&Op::Multiply { left: &a.batch, right: &b.batch, addend: None }, scale)?;
            let sum = evaluator.linear(
                &[(&product, 2.0), (&self.power(2 * high - k)?, -1.0)],
                0.0,
                scale,
                level,
            )?;
            evaluator.switch(SwitchInput::Triple(&sum.batch), true, None, rescaled)?
        };
        self.powers.insert(k, power.clone());
        Ok(power)
    }

    /// The polynomial at exactly `scale` and `level`, which is `depth` levels below the first power.
    /// Its degree is below `2^depth`.
    fn evaluate(
        &mut self,
        coefficients: &[f64],
        depth: usize,
        scale: f64,
        level: usize,
    ) -> Result<DeviceCiphertext> {
        let evaluator = self.evaluator;
        let raised = scale * evaluator.parameters().primes()[level + 1] as f64;
        let (mut rest, mut products, mut terms) = (trimmed(coefficients).to_vec(), Vec::new(), Vec::new());
        let baby_steps = self.baby_steps;
        let is_at_hand = |k: usize| (k < baby_steps || k.is_power_of_two()) && ceil_log2(k) < depth;
        while (1..rest.len()).any(|k| rest[k] != 0.0 && !is_at_hand(k)) {
            let n = 1 << (rest.len() - 1).ilog2();
            let ((quotient, remainder), giant) = (self.basis.divide(&rest, n), self.power(n)?);
            if let [leading] = quotient[..] {
                terms.push((giant, leading));
            } else {
                let scale = evaluator.check_audible(raised / giant.scale, level + 1)?;
                products.push((self.evaluate(&quotient, depth - 1, scale, level + 1)?, giant));
            }
            rest = trimmed(&remainder).to_vec();
        }
        // A constant still needs a ciphertext to give it its shape.
        let shape = (rest.len() == 1 && products.is_empty() && terms.is_empty()).then_some((1, 0.0));
        for (k, c) in rest.iter().copied().enumerate().skip(1).filter(|&(_, c)| c != 0.0).chain(shape) {
            terms.push((self.power(k)?, c));
        }
        let mut terms: Vec<_> = terms.iter().map(|(power, c)| (power, *c)).collect();
        if products.is_empty() {
            return evaluator.weighted_sum(&terms, rest[0], scale, level);
        }
        terms
            .iter()
            .try_for_each(|(term, _)| evaluator.check_audible(raised / term.scale, level + 1).map(drop))?;
        let products =
            evaluator.run(&Op::Dot(products.iter().map(|(a, b)| (&a.batch, &b.batch)).collect()), raised)?;
        terms.push((&products, 1.0));
        let sum = evaluator.linear(&terms, rest[0], raised, level + 1)?;
        evaluator.switch(SwitchInput::Triple(&sum.batch), true, None, scale)
    }
}

impl Polynomial {
    fn depth_on_interval(&self) -> usize {
        ceil_log2(self.coefficients.len())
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
        let depth = self.depth_on_interval();
        let level = variable.level() - depth;
        let powers = [(1, variable)].into();
        let mut evaluation =
            Evaluation { evaluator, basis: self.basis, baby_steps: 1 << (depth / 2).max(1), powers };
        evaluation.evaluate(&self.coefficients, depth, scale, level)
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
