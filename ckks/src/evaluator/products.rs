//! Relinearization, and the routines that fuse it with the steps around it. Each routine gives the
//! same bytes as its steps would.

use vulkhe_engine::{Op, SwitchInput};

use super::{DeviceCiphertext, Evaluator};
use crate::parameters::check_level;
use crate::{Error, Result, scale};

impl Evaluator {
    /// Brings a product of two pairs back to a pair. A pair is returned as it is.
    pub fn relinearize(&self, value: &DeviceCiphertext) -> Result<DeviceCiphertext> {
        self.own_level(value)?;
        match value.size() {
            2 => Ok(value.clone()),
            3 => self.switch(SwitchInput::Triple(&value.batch), false, None, value.scale),
            size => Err(Error::argument(
                "the size in `relinearize`",
                size,
                "the key covers size 3, so relinearize after each product",
            )),
        }
    }

    /// Relinearizes and rescales, which finishes a sum of products.
    pub fn lin_rs(&self, value: &DeviceCiphertext) -> Result<DeviceCiphertext> {
        if value.size() != 3 {
            return self.rescale(&self.relinearize(value)?);
        }
        let scale = self.rescaled(value.scale, self.own_level(value)?)?;
        self.switch(SwitchInput::Triple(&value.batch), true, None, scale)
    }

    /// Switches with the relinearization key; see [`Op::KeySwitch`].
    pub(crate) fn switch(
        &self,
        input: SwitchInput<'_, vulkhe_engine::DeviceBatch>,
        rescale: bool,
        addend: Option<&DeviceCiphertext>,
        scale: f64,
    ) -> Result<DeviceCiphertext> {
        let op = Op::KeySwitch {
            input,
            key: self.relin_key()?,
            rescale,
            addend: addend.map(|addend| &addend.batch),
        };
        let level = op.output_shape(self.parameters.ring())?.primes - usize::from(!rescale);
        let divisor = if rescale { self.parameters.primes()[level] as f64 } else { 1.0 };
        self.check_switch_noise(level, scale * divisor, false)?;
        self.run(&op, scale)
    }

    /// A pair's square, or with `doubles` twice that, relinearized and rescaled to `scale`, plus `constant`.
    pub(crate) fn square_plus(
        &self,
        value: &DeviceCiphertext,
        doubles: bool,
        constant: f64,
        scale: f64,
    ) -> Result<DeviceCiphertext> {
        let (key, level) = (self.relin_key()?, self.own_level(value)?);
        self.parameters.check_depth(level, 1)?;
        self.check_switch_noise(level, scale * self.parameters.primes()[level] as f64, false)?;
        let constant = &scale::scalar_residues(&self.parameters, constant, scale, level - 1)?;
        self.run(&Op::Square { input: &value.batch, key, doubles, constant }, scale)
    }

    fn scale_of_pairs(
        &self,
        operation: &'static str,
        left: &DeviceCiphertext,
        right: &DeviceCiphertext,
    ) -> Result<f64> {
        self.check_pair(operation, left)?;
        self.check_pair(operation, right)?;
        self.product_scale(left, right)
    }

    /// Multiplies and relinearizes.
    pub fn mul_lin(&self, left: &DeviceCiphertext, right: &DeviceCiphertext) -> Result<DeviceCiphertext> {
        let scale = self.scale_of_pairs("`mul_lin`", left, right)?;
        self.switch(SwitchInput::Product(&left.batch, &right.batch), false, None, scale)
    }

    /// Multiplies, relinearizes and rescales.
    pub fn mul_lin_rs(&self, left: &DeviceCiphertext, right: &DeviceCiphertext) -> Result<DeviceCiphertext> {
        let scale = self.rescaled(self.scale_of_pairs("`mul_lin_rs`", left, right)?, left.level())?;
        self.switch(SwitchInput::Product(&left.batch, &right.batch), true, None, scale)
    }

    /// Squares, relinearizes and rescales.
    pub fn sqr_lin_rs(&self, value: &DeviceCiphertext) -> Result<DeviceCiphertext> {
        self.check_pair("`sqr_lin_rs`", value)?;
        self.mul_lin_rs(value, value)
    }

    /// Multiplies, relinearizes and rescales, then switches `addend` down to the result's level and
    /// adds it. The addend has the rescaled product's scale.
    pub fn mul_lin_rs_mod_sw_add(
        &self,
        left: &DeviceCiphertext,
        right: &DeviceCiphertext,
        addend: &DeviceCiphertext,
    ) -> Result<DeviceCiphertext> {
        const NAME: &str = "`mul_lin_rs_mod_sw_add`";
        let scale = self.rescaled(self.scale_of_pairs(NAME, left, right)?, left.level())?;
        self.check_pair(NAME, addend)?;
        check_level(left.level() - 1, addend.level())?;
        scale::check_close(scale, addend.scale)?;
        self.switch(SwitchInput::Product(&left.batch, &right.batch), true, Some(addend), scale)
    }
}
