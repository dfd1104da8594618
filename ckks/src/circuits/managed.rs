//! Arithmetic that does its own relinearizing, rescaling and aligning.

use num_complex::Complex64;

use super::held::Held;
use super::{Circuit, SlotSum};
use crate::{Ciphertext, DeviceCiphertext, Error, Evaluator, Result, scale};

/// An encrypted vector, or a batch of them, that can be used in formulas.
///
/// `+`, `-` and `*` work between managed values at any levels and scales, and with constants and
/// vectors of real or complex numbers, which `/` takes too. Iterators of managed values have `sum` and
/// `product`. A product spends one level, unless it is by an integer. A sum
/// spends none, unless its operands are at the same level with different scales, which values that
/// were encrypted at one scale and level never are.
///
/// On an evaluator with [bootstrapping](crate::Bootstrapping) keys, a value that has too few levels for a
/// step is refreshed first, and must then be within the declared largest value.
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
    state: Result<(Evaluator, Held)>,
}

impl Evaluator {
    /// Wraps a value for use in formulas. A raw product is relinearized and rescaled first.
    pub fn manage(&self, value: &DeviceCiphertext) -> Managed {
        let evaluator = self.guarded();
        let state = evaluator.relinearize(value).and_then(|value| {
            let prime = self.parameters().primes()[value.level()] as f64;
            if value.level() > 0 && value.scale > prime.powf(1.75) { self.rescale(&value) } else { Ok(value) }
        });
        Managed { state: state.map(|value| (evaluator, Held::settled(value))) }
    }

    /// Brings the higher of two values to the level and scale of the lower.
    fn align(&self, left: &DeviceCiphertext, right: &DeviceCiphertext) -> Result<[DeviceCiphertext; 2]> {
        let lower = if self.own_level(left)? < self.own_level(right)? { left } else { right };
        Ok([
            self.lowered(left, lower.scale, lower.level())?,
            self.lowered(right, lower.scale, lower.level())?,
        ])
    }

    /// The product of values at any levels, neither relinearized nor rescaled.
    fn aligned_product(&self, left: &DeviceCiphertext, right: &DeviceCiphertext) -> Result<DeviceCiphertext> {
        let (lower, higher) =
            if self.own_level(left)? < self.own_level(right)? { (left, right) } else { (right, left) };
        let level = lower.level();
        let scale = match higher.level() > level {
            true => self.factor_scale(lower.scale, level, Some(higher.scale))?,
            false => higher.scale,
        };
        self.bearable_rescaled(lower.scale * scale, level)?;
        self.relin_key()?;
        self.multiply(lower, &self.lowered(higher, scale, level)?)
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
            false if level <= self.parameters().lowest_level() => {
                self.parameters().check_depth(level, 1).map(|()| value)
            }
            false => self.weighted_sum(&[(&value, 1.0)], 0.0, larger, level - 1),
        });
        Ok([left?, right?])
    }
}

impl Managed {
    pub(super) fn failed(error: Error) -> Self {
        Self { state: Err(error) }
    }

    /// The levels spent since the top, or needed if that is more than there are; and those that there are.
    pub(super) fn depth(&self) -> Result<(usize, usize)> {
        match &self.state {
            Ok((evaluator, held)) => {
                let parameters = evaluator.parameters();
                Ok((parameters.top_level().saturating_sub(held.level()), parameters.depth()))
            }
            Err(Error::DepthExhausted { needed, available }) => Ok((*needed, *available)),
            Err(other) => Err(other.clone()),
        }
    }

    /// One step that spends `cost` levels, or else the error that it inherits.
    fn join(
        &self,
        other: &Self,
        cost: usize,
        step: impl FnOnce(&Evaluator, &Held, &Held) -> Result<Held>,
    ) -> Self {
        let state = match (&self.state, &other.state) {
            (Ok((evaluator, left)), Ok((_, right))) => [left, right]
                .into_iter()
                .try_for_each(|held| held.make_room(evaluator, cost))
                .and_then(|()| Ok((evaluator.clone(), step(evaluator, left, right)?))),
            _ => self.depth().and_then(|(depth, available)| {
                Err(Error::DepthExhausted { needed: depth.max(other.depth()?.0) + cost, available })
            }),
        };
        Self { state }
    }

    fn then(
        &self,
        cost: usize,
        step: impl FnOnce(&Evaluator, &DeviceCiphertext) -> Result<DeviceCiphertext>,
    ) -> Self {
        self.join(self, cost, |evaluator, held, _| {
            step(evaluator, &held.settle(evaluator)?).map(Held::settled)
        })
    }

    /// A step that works at any scale, and so before a product is rescaled.
    fn at_any_scale(
        &self,
        step: impl FnOnce(&Evaluator, &DeviceCiphertext) -> Result<DeviceCiphertext>,
    ) -> Self {
        self.join(self, 0, |evaluator, held, _| match held.unsettled() {
            Some(product) => step(evaluator, &product).map(Held::product),
            None => step(evaluator, &held.settle(evaluator)?).map(Held::settled),
        })
    }

    /// A product by something clear, which `step` encodes at the given scale.
    fn times_clear(
        &self,
        step: impl FnOnce(&Evaluator, &DeviceCiphertext, f64) -> Result<DeviceCiphertext>,
    ) -> Self {
        self.join(self, 1, |evaluator, held, _| {
            let value = held.settle(evaluator)?;
            step(evaluator, &value, evaluator.clear_factor_scale(&value)?).map(Held::product)
        })
    }

    /// A value for every slot. After an error there are no slots to fill.
    fn everywhere(&self, value: Complex64) -> Vec<Complex64> {
        vec![value; self.state.as_ref().map_or(0, |(evaluator, _)| evaluator.parameters().slots())]
    }

    pub(super) fn plus(&self, other: &Self, subtract: bool) -> Self {
        let combine = if subtract { Evaluator::sub } else { Evaluator::add };
        self.join(other, 0, |evaluator, left, right| match (left.unsettled(), right.unsettled()) {
            (Some(a), Some(b)) if a.level() == b.level() && scale::are_close(a.scale, b.scale) => {
                combine(evaluator, &a, &b).map(Held::product)
            }
            _ => {
                let [a, b] = evaluator.match_scales(&left.settle(evaluator)?, &other.value()?)?;
                combine(evaluator, &a, &b).map(Held::settled)
            }
        })
    }

    pub(super) fn times(&self, other: &Self) -> Self {
        self.join(other, 1, |evaluator, left, _| {
            evaluator.aligned_product(&left.settle(evaluator)?, &other.value()?).map(Held::product)
        })
    }

    pub(super) fn negated(&self) -> Self {
        self.at_any_scale(Evaluator::negate)
    }

    pub(super) fn plus_constant(&self, constant: Complex64) -> Self {
        if constant.im != 0.0 {
            return self.plus_vector(&self.everywhere(constant), false);
        }
        self.then(0, |evaluator, value| evaluator.add_constant(value, constant.re))
    }

    pub(super) fn times_constant(&self, constant: Complex64) -> Self {
        if constant.im != 0.0 {
            return self.times_vector(&self.everywhere(constant));
        }
        if constant.re.fract() == 0.0 {
            return self
                .at_any_scale(|evaluator, value| evaluator.multiply_constant(value, constant.re, 1.0));
        }
        self.times_clear(|evaluator, value, scale| evaluator.multiply_constant(value, constant.re, scale))
    }

    pub(super) fn plus_vector<T: Copy + Into<Complex64>>(&self, values: &[T], subtract: bool) -> Self {
        self.then(0, |evaluator, value| {
            let plain = evaluator.encode_for(value, values, value.scale)?;
            if subtract { evaluator.sub(value, &plain) } else { evaluator.add(value, &plain) }
        })
    }

    pub(super) fn times_vector<T: Copy + Into<Complex64>>(&self, values: &[T]) -> Self {
        self.times_clear(|evaluator, value, scale| {
            evaluator.multiply(value, &evaluator.encode_for(value, values, scale)?)
        })
    }

    /// `product` with the reciprocals of `divisors`, if they all have one.
    pub(super) fn over<T: Copy + Into<Complex64>>(
        &self,
        divisors: &[T],
        product: impl FnOnce(&[Complex64]) -> Self,
    ) -> Self {
        let reciprocal = |(position, &divisor): (usize, &T)| {
            let divisor: Complex64 = divisor.into();
            // The complex formula would square a real number out of range, or round 1/0.1 off 10.
            let reciprocal = if divisor.im == 0.0 { divisor.re.recip().into() } else { divisor.finv() };
            if reciprocal.is_finite() && divisor.is_finite() {
                return Ok(reciprocal);
            }
            let value = if divisor.im == 0.0 { divisor.re.to_string() } else { divisor.to_string() };
            let remedy = format!("make the one at position {position} finite and not zero");
            Err(Error::Argument { name: "a divisor", value, remedy })
        };
        match divisors.iter().enumerate().map(reciprocal).collect::<Result<Vec<_>>>() {
            Ok(reciprocals) => product(&reciprocals),
            Err(error) => self.join(self, 0, |_, _, _| Err(error)),
        }
    }

    /// Its level, or the first error on the way to it.
    pub fn level(&self) -> Result<usize> {
        self.state.as_ref().map(|(_, held)| held.level()).map_err(Clone::clone)
    }

    /// Every slot's square, for one level.
    pub fn square(&self) -> Self {
        self.times(self)
    }

    /// Every slot to this power, for `⌈log2 exponent⌉` levels, which is the least possible. The power 0
    /// is 1 everywhere, and hides nothing.
    pub fn pow(&self, exponent: u32) -> Self {
        let (mut power, mut product) = (self.clone(), None::<Self>);
        for bit in 0..u32::BITS - exponent.leading_zeros() {
            if bit > 0 {
                power = power.square();
            }
            if exponent >> bit & 1 == 1 {
                product = Some(product.map_or_else(|| power.clone(), |product| product.times(&power)));
            }
        }
        product.unwrap_or_else(|| self * 0.0 + 1.0)
    }

    /// The sum of a batch's items, as a batch of one. It spends no level.
    pub fn sum_items(&self) -> Self {
        self.at_any_scale(Evaluator::sum_items)
    }

    /// Rotates the slots left by `step`, or right if that is negative. Whole turns drop out.
    pub fn rotate(&self, step: isize) -> Self {
        self.then(0, |evaluator, value| {
            evaluator.rotate(value, step % evaluator.parameters().slots() as isize)
        })
    }

    /// Conjugates every slot.
    pub fn conjugate(&self) -> Self {
        self.then(0, Evaluator::conjugate)
    }

    /// Refreshes it now; see [`Evaluator::bootstrap`]. Parameters for real data take the real path.
    pub fn bootstrap(&self) -> Self {
        self.then(0, Evaluator::bootstrap_as_declared)
    }

    /// Runs a polynomial, a matrix or another circuit.
    pub fn apply(&self, circuit: &(impl Circuit + ?Sized)) -> Self {
        if circuit.only_adds() {
            return self
                .at_any_scale(|evaluator, value| circuit.apply(evaluator, &evaluator.relinearize(value)?));
        }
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

    fn finish<T>(&self, finish: impl FnOnce(&Evaluator, &DeviceCiphertext) -> Result<T>) -> Result<T> {
        let (evaluator, held) = self.state.as_ref().map_err(Clone::clone)?;
        finish(evaluator, &held.settle(evaluator)?)
    }

    /// The value for the strict evaluator, or the first error on the way to it.
    pub fn value(&self) -> Result<DeviceCiphertext> {
        self.finish(|_, value| Ok(value.clone()))
    }

    /// Waits for a batch of one and fetches it.
    pub fn download(&self) -> Result<Ciphertext> {
        self.finish(Evaluator::download)
    }

    /// Waits for a batch and fetches its items.
    pub fn download_batch(&self) -> Result<Vec<Ciphertext>> {
        self.finish(Evaluator::download_batch)
    }
}
