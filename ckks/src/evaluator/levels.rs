//! Moving down the chain.

use vulkhe_engine::Op;

use super::{DeviceCiphertext, Evaluator, Operand};
use crate::parameters::check_level;
use crate::{Result, scale};

impl Evaluator {
    /// What a rescale from `level` makes of `scale`, if one is possible.
    pub(crate) fn rescaled(&self, scale: f64, level: usize) -> Result<f64> {
        self.parameters.check_depth(level, 1)?;
        scale::check_fits(&self.parameters, scale, level, 0)?;
        let divided = scale / self.parameters.primes()[level] as f64;
        scale::check_fits(&self.parameters, divided, level - 1, 0).map(|()| divided)
    }

    /// Goes down one level, dividing the scale by that level's prime.
    pub fn rescale(&self, value: &DeviceCiphertext) -> Result<DeviceCiphertext> {
        let scale = self.rescaled(value.scale, self.own_level(value)?)?;
        self.run(&Op::DivideRound(&value.batch), scale)
    }

    /// Rescales until `level` is reached.
    pub fn rescale_to(&self, value: &DeviceCiphertext, level: usize) -> Result<DeviceCiphertext> {
        check_level(level, self.own_level(value)?)?;
        (level..value.level()).try_fold(value.clone(), |value, _| self.rescale(&value))
    }

    /// Takes a ciphertext or plaintext down one level, keeping its scale.
    pub fn mod_switch<T: Operand>(&self, value: &T) -> Result<T> {
        let level = self.own_level(value)?;
        self.parameters.check_depth(level, 1)?;
        self.mod_switch_to(value, level - 1)
    }

    /// Takes a ciphertext or plaintext down to `level`, keeping its scale.
    pub fn mod_switch_to<T: Operand>(&self, value: &T, level: usize) -> Result<T> {
        let ((input, scale), current) = (value.parts(), self.own_level(value)?);
        check_level(level, current)?;
        if level == current {
            return Ok(value.clone());
        }
        scale::check_fits(&self.parameters, scale, level, 0)?;
        self.run(&Op::Truncate { input, primes: level + 1 }, scale)
    }
}
