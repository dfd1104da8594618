//! Sums and products that need no key.

use std::borrow::Borrow;

use vulkhe_engine::Op;

use super::transfer::no_items;
use super::{DeviceCiphertext, Evaluator, Operand};
use crate::parameters::check_level;
use crate::{Error, Result, scale};

impl Evaluator {
    fn check_summable(&self, left: &DeviceCiphertext, right: &impl Operand) -> Result<()> {
        self.shared_level(left, right)?;
        scale::check_close(left.scale, right.parts().1)
    }

    /// The scale of a product at `level`, if it fits.
    pub(crate) fn scale_of_product(&self, left: f64, right: f64, level: usize) -> Result<f64> {
        match scale::check_fits(&self.parameters, left * right, level, 0) {
            // With no rescale left, advice to rescale would not help.
            Err(Error::ScaleTooLarge { .. }) if level == 0 => self.parameters.check_depth(level, 1),
            checked => checked,
        }
        .map(|()| left * right)
    }

    pub(super) fn product_scale(&self, left: &DeviceCiphertext, right: &impl Operand) -> Result<f64> {
        self.scale_of_product(left.scale, right.parts().1, self.shared_level(left, right)?)
    }

    /// Adds a ciphertext or plaintext of the same level and scale.
    pub fn add(&self, left: &DeviceCiphertext, right: &impl Operand) -> Result<DeviceCiphertext> {
        self.check_summable(left, right)?;
        self.run(&Op::Add(&left.batch, right.parts().0), left.scale)
    }

    /// Subtracts a ciphertext or plaintext of the same level and scale.
    pub fn sub(&self, left: &DeviceCiphertext, right: &impl Operand) -> Result<DeviceCiphertext> {
        self.check_summable(left, right)?;
        self.run(&Op::Sub(&left.batch, right.parts().0), left.scale)
    }

    /// Changes every slot's sign.
    pub fn negate(&self, value: &DeviceCiphertext) -> Result<DeviceCiphertext> {
        self.run(&Op::Negate(&value.batch), value.scale)
    }

    /// The sum of one or more ciphertexts of one level and scale.
    pub fn add_many(&self, terms: &[impl Borrow<DeviceCiphertext>]) -> Result<DeviceCiphertext> {
        let (first, rest) = terms.split_first().ok_or_else(no_items)?;
        terms.iter().try_for_each(|term| self.check_summable(first.borrow(), term.borrow()))?;
        rest.iter().try_fold(first.borrow().clone(), |sum, term| self.add(&sum, term.borrow()))
    }

    /// The sum of a batch's items, as a batch of one.
    pub fn sum_items(&self, batch: &DeviceCiphertext) -> Result<DeviceCiphertext> {
        self.own_level(batch)?;
        let (mut rest, mut odd_ones) = (batch.clone(), Vec::new());
        while let half @ 1.. = rest.items() / 2 {
            if rest.items() % 2 == 1 {
                odd_ones.push(self.select(&rest, 2 * half..2 * half + 1)?);
            }
            rest = self.add(&self.select(&rest, 0..half)?, &self.select(&rest, half..2 * half)?)?;
        }
        odd_ones.iter().try_fold(rest, |sum, item| self.add(&sum, item))
    }

    /// Multiplies by a ciphertext or plaintext of the same level. The scales multiply, and a product
    /// of two pairs has three polynomials.
    pub fn multiply(&self, left: &DeviceCiphertext, right: &impl Operand) -> Result<DeviceCiphertext> {
        let scale = self.product_scale(left, right)?;
        self.run(&Op::Multiply { left: &left.batch, right: right.parts().0, addend: None }, scale)
    }

    /// Multiplies a ciphertext by itself.
    pub fn square(&self, value: &DeviceCiphertext) -> Result<DeviceCiphertext> {
        self.multiply(value, value)
    }

    /// `left · right + addend` with one reduction. The addend has the product's level and scale.
    pub fn multiply_add(
        &self,
        left: &DeviceCiphertext,
        right: &impl Operand,
        addend: &impl Operand,
    ) -> Result<DeviceCiphertext> {
        let scale = self.product_scale(left, right)?;
        self.shared_level(left, addend)?;
        scale::check_close(scale, addend.parts().1)?;
        self.run(
            &Op::Multiply { left: &left.batch, right: right.parts().0, addend: Some(addend.parts().0) },
            scale,
        )
    }

    /// Adds `constant` to every slot.
    pub fn add_constant(&self, value: &DeviceCiphertext, constant: f64) -> Result<DeviceCiphertext> {
        self.linear(&[(value, 1.0)], constant, value.scale, self.own_level(value)?)
    }

    /// Multiplies every slot by `constant`, encoded at `constant_scale`. The scales multiply, so an
    /// integer at scale 1 needs no rescale.
    pub fn multiply_constant(
        &self,
        value: &DeviceCiphertext,
        constant: f64,
        constant_scale: f64,
    ) -> Result<DeviceCiphertext> {
        let level = self.own_level(value)?;
        let factor = scale::scalar_residues(&self.parameters, constant, constant_scale, level)?;
        let scale = self.scale_of_product(value.scale, constant_scale, level)?;
        self.run(&Op::Linear { terms: vec![(&value.batch, &factor)], constant: None }, scale)
    }

    /// `Σ left · right` with one reduction, at the lowest of their levels. The products share a scale.
    pub fn dot(&self, pairs: &[(&DeviceCiphertext, &impl Operand)]) -> Result<DeviceCiphertext> {
        let mut level = usize::MAX;
        for &(left, right) in pairs {
            level = level.min(self.own_level(left)?).min(self.own_level(right)?);
        }
        let (left, right) = pairs.first().ok_or_else(no_items)?;
        let scale = self.scale_of_product(left.scale, right.parts().1, level)?;
        pairs.iter().try_for_each(|(left, right)| scale::check_close(scale, left.scale * right.parts().1))?;
        self.run(&Op::Dot(pairs.iter().map(|(left, right)| (&left.batch, right.parts().0)).collect()), scale)
    }

    /// `Σ weight · term + constant` in one pass, at exactly this scale and level, from terms at that level or above.
    ///
    /// Each weight is rounded at the scale that takes its term to the result's. So a term has the result's scale
    /// and a whole weight, or a scale at least 2^16 times lower; anything else is an error.
    pub fn linear_combination(
        &self,
        terms: &[(&DeviceCiphertext, f64)],
        constant: f64,
        scale: f64,
        level: usize,
    ) -> Result<DeviceCiphertext> {
        terms.first().ok_or_else(no_items)?;
        for &(term, weight) in terms {
            check_level(level, self.own_level(term)?)?;
            let ratio = scale / term.scale;
            if ratio < 65536.0 && (weight * ratio).fract().abs() > 0.0 {
                let remedy = format!(
                    "it would be rounded at a scale of {ratio}; use a whole weight, or a larger scale for the result"
                );
                return Err(Error::argument("a weight", weight, remedy));
            }
        }
        self.linear(terms, constant, scale, level)
    }

    /// [`Self::linear_combination`] without its checks.
    pub(crate) fn linear(
        &self,
        terms: &[(&DeviceCiphertext, f64)],
        constant: f64,
        scale: f64,
        level: usize,
    ) -> Result<DeviceCiphertext> {
        let encode = |&(term, weight): &(&DeviceCiphertext, f64)| {
            scale::scalar_residues(&self.parameters, weight, scale / term.scale, level)
        };
        let constant = scale::scalar_residues(&self.parameters, constant, scale, level)?;
        let factors = terms.iter().map(encode).collect::<Result<Vec<_>>>()?;
        let terms =
            terms.iter().zip(&factors).map(|((term, _), factor)| (&term.batch, &factor[..])).collect();
        self.run(&Op::Linear { terms, constant: Some(&constant) }, scale)
    }
}
