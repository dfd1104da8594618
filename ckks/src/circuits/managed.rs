//! Arithmetic that does its own relinearizing, rescaling and aligning.

use num_complex::Complex64;

use super::{Circuit, SlotSum};
use crate::{Ciphertext, DeviceCiphertext, Error, Evaluator, Plaintext, Result, scale};

/// An encrypted vector, or a batch of them, that can be used in formulas.
///
/// `+`, `-` and `*` work between managed values at any levels and scales, and with constants and
/// slices of real or complex numbers. A product spends one level, unless it is by an integer. A sum
/// spends none, unless its operands are at the same level with different scales, which values that
/// were encrypted at one scale and level never are.
///
/// Operators cannot return errors, so a failed step's error takes the place of its value and of all
/// that follow from it, until [`Self::value`] or a download reports it. A formula that runs out of
/// levels goes on counting, and so reports the whole depth that it needs.
///
/// ```
/// # use vulkhe::{Evaluator, Parameters, Plaintext, SecretKey};
/// # let parameters = Parameters::new(8192, &[60, 40, 40, 60])?;
/// # let secret = SecretKey::generate(&parameters)?;
/// # let evaluator = Evaluator::new(&parameters)?.with_relin_key(&secret.relin_key()?)?;
/// # let encrypted = secret.encrypt(&Plaintext::encode(&parameters, &[2.0], parameters.scale())?)?;
/// let x = evaluator.manage(&evaluator.upload(&encrypted)?);
/// let y = &x * &x * &x - 0.5 * &x + 1.0;
/// assert!((secret.decrypt(&y.download()?)?.decode()?[0] - 8.0).abs() < 1e-5);
/// # Ok::<(), vulkhe::Error>(())
/// ```
#[derive(Debug, Clone)]
#[must_use = "a managed value may hold an error"]
pub struct Managed {
    evaluator: Evaluator,
    state: Result<DeviceCiphertext>,
}

impl Evaluator {
    /// Wraps a value for use in formulas. A raw product is relinearized and rescaled first.
    pub fn manage(&self, value: &DeviceCiphertext) -> Managed {
        let state = self.relinearize(value).and_then(|value| {
            let prime = self.parameters().primes()[value.level()] as f64;
            if value.level() > 0 && value.scale > prime.powf(1.75) { self.rescale(&value) } else { Ok(value) }
        });
        Managed { evaluator: self.clone(), state }
    }

    /// Brings the higher of two values to the level and scale of the lower.
    fn align(&self, left: &DeviceCiphertext, right: &DeviceCiphertext) -> Result<[DeviceCiphertext; 2]> {
        let lower = if self.own_level(left)? < self.own_level(right)? { left } else { right };
        Ok([
            self.lowered(left, lower.scale, lower.level())?,
            self.lowered(right, lower.scale, lower.level())?,
        ])
    }

    /// Gives two values one level and scale.
    fn match_scales(
        &self,
        left: &DeviceCiphertext,
        right: &DeviceCiphertext,
    ) -> Result<[DeviceCiphertext; 2]> {
        let [left, right] = self.align(left, right)?;
        let (level, larger, smaller) =
            (left.level(), left.scale.max(right.scale), left.scale.min(right.scale));
        if scale::are_close(larger, smaller) {
            return Ok([left, right]);
        }
        // A whole ratio needs only a product by that integer.
        let [left, right] = [left, right].map(|value| match (larger / smaller).fract() == 0.0 {
            true => self.linear(&[(&value, 1.0)], 0.0, larger, level),
            false if level == 0 => self.parameters().check_depth(level, 1).map(|()| value),
            false => self.weighted_sum(&[(&value, 1.0)], 0.0, larger, level - 1),
        });
        Ok([left?, right?])
    }
}

impl Managed {
    /// The levels spent since the top, or needed if that is more than there are.
    fn depth(&self) -> Result<usize> {
        match &self.state {
            Ok(value) => Ok(self.evaluator.parameters().top_level().saturating_sub(value.level())),
            Err(Error::DepthExhausted { needed, .. }) => Ok(*needed),
            Err(other) => Err(other.clone()),
        }
    }

    /// One step that spends `cost` levels, or else the error that it inherits.
    fn join(
        &self,
        other: &Self,
        cost: usize,
        step: impl FnOnce(&Evaluator, &DeviceCiphertext, &DeviceCiphertext) -> Result<DeviceCiphertext>,
    ) -> Self {
        let state = match (&self.state, &other.state) {
            (Ok(left), Ok(right)) => step(&self.evaluator, left, right),
            _ => self.depth().and_then(|depth| {
                Err(Error::DepthExhausted {
                    needed: depth.max(other.depth()?) + cost,
                    available: self.evaluator.parameters().top_level(),
                })
            }),
        };
        Self { evaluator: self.evaluator.clone(), state }
    }

    fn then(
        &self,
        cost: usize,
        step: impl FnOnce(&Evaluator, &DeviceCiphertext) -> Result<DeviceCiphertext>,
    ) -> Self {
        self.join(self, cost, |evaluator, value, _| step(evaluator, value))
    }

    pub(super) fn plus(&self, other: &Self, subtract: bool) -> Self {
        self.join(other, 0, |evaluator, left, right| {
            let [left, right] = evaluator.match_scales(left, right)?;
            if subtract { evaluator.sub(&left, &right) } else { evaluator.add(&left, &right) }
        })
    }

    pub(super) fn times(&self, other: &Self) -> Self {
        self.join(other, 1, |evaluator, left, right| {
            let [left, right] = evaluator.align(left, right)?;
            let level = left.level();
            evaluator.parameters().check_depth(level, 1)?;
            evaluator.steady_rescaled(left.scale * right.scale, level)?;
            evaluator.mul_lin_rs(&left, &right)
        })
    }

    pub(super) fn negated(&self) -> Self {
        self.then(0, Evaluator::negate)
    }

    pub(super) fn plus_constant(&self, constant: Complex64) -> Self {
        if constant.im != 0.0 {
            return self.plus_vector(&vec![constant; self.evaluator.parameters().slots()], false);
        }
        self.then(0, |evaluator, value| evaluator.add_constant(value, constant.re))
    }

    pub(super) fn times_constant(&self, constant: Complex64) -> Self {
        if constant.im != 0.0 {
            return self.times_vector(&vec![constant; self.evaluator.parameters().slots()]);
        }
        if constant.re.fract() == 0.0 {
            return self.then(0, |evaluator, value| evaluator.multiply_constant(value, constant.re, 1.0));
        }
        self.then(1, |evaluator, value| {
            evaluator.next_scale(value.scale, value.level())?;
            evaluator.rescale(&evaluator.multiply_constant(value, constant.re, value.scale)?)
        })
    }

    pub(super) fn plus_vector<T: Copy + Into<Complex64>>(&self, values: &[T], subtract: bool) -> Self {
        self.then(0, |evaluator, value| {
            let plain = evaluator.upload(&Plaintext::encode_at(
                evaluator.parameters(),
                values,
                value.scale,
                value.level(),
            )?)?;
            if subtract { evaluator.sub(value, &plain) } else { evaluator.add(value, &plain) }
        })
    }

    pub(super) fn times_vector<T: Copy + Into<Complex64>>(&self, values: &[T]) -> Self {
        self.then(1, |evaluator, value| {
            evaluator.next_scale(value.scale, value.level())?;
            let plain = Plaintext::encode_at(evaluator.parameters(), values, value.scale, value.level())?;
            evaluator.rescale(&evaluator.multiply(value, &evaluator.upload(&plain)?)?)
        })
    }

    /// Rotates the slots left by `step`, or right if that is negative.
    pub fn rotate(&self, step: isize) -> Self {
        self.then(0, |evaluator, value| evaluator.rotate(value, step))
    }

    /// Conjugates every slot.
    pub fn conjugate(&self) -> Self {
        self.then(0, Evaluator::conjugate)
    }

    /// Runs a polynomial, a matrix or another circuit.
    pub fn apply(&self, circuit: &(impl Circuit + ?Sized)) -> Self {
        self.then(circuit.depth(), |evaluator, value| circuit.apply(evaluator, value))
    }

    /// Puts in slot 0 the inner product of the first `length` slots with those of `other`, which is
    /// anything that `*` takes. It spends one level, and needs the keys of `SlotSum::new(length)`.
    pub fn inner_product<T>(&self, other: T, length: usize) -> Self
    where
        for<'a> &'a Self: std::ops::Mul<T, Output = Self>,
    {
        (self * other).apply(&SlotSum::new(length))
    }

    /// The value for the strict evaluator, or the first error on the way to it.
    pub fn value(&self) -> Result<DeviceCiphertext> {
        self.state.clone()
    }

    /// Waits for a batch of one and fetches it.
    pub fn download(&self) -> Result<Ciphertext> {
        self.evaluator.download(&self.value()?)
    }

    /// Waits for a batch and fetches its items.
    pub fn download_batch(&self) -> Result<Vec<Ciphertext>> {
        self.evaluator.download_batch(&self.value()?)
    }
}
