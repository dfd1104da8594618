//! The steps of a refresh: slots to coefficients, the raise under a sparse secret, coefficients to slots,
//! and the modular reduction.
//!
//! Between the first step and the last, a ciphertext's scale is the size that `report::Span` describes.

use std::f64::consts::TAU;
use std::ops::ControlFlow;
use std::sync::Arc;

use vulkhe_engine::{Batch, DeviceBatch, Op, Shape};

use super::dft::{Factor, element, factors};
use super::keys::{BootstrapKeys, Part, Words};
use super::outline::Outline;
use super::reduction::{Reduction, variable_scale};
use super::report::{Model, STRETCH, Span, spans};
use crate::circuits::EncodedTransform;
use crate::progress::Meter;
use crate::rows::for_each_row;
use crate::{DeviceCiphertext, Error, Evaluator, Parameters, Progress, Result};

/// How far above the parameters' scale an input's may be. The sine's error grows with its cube.
const SCALE_SLACK: f64 = 1.05;
/// A batch goes through in parts of about this many bytes, when raised. The reduction holds ten times that.
const PART_BYTES: usize = 64 << 20;

struct Dft {
    span: Span,
    factors: Vec<(Factor, EncodedTransform)>,
}

/// All that depends only on the parameters.
pub(super) struct Prepared {
    parameters: Parameters,
    to_coefficients: Dft,
    to_slots: Dft,
    reduction: Reduction,
    variable_scale: f64,
    gain_bits: f64,
    /// `X^(N/2)`, which is `i` in every slot.
    imaginary_unit: DeviceBatch,
}

impl Prepared {
    pub(super) fn new(
        evaluator: &Evaluator,
        progress: &mut dyn FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Self> {
        let (parameters, refresh) = (evaluator.parameters(), evaluator.parameters().refresh()?);
        // Parameters from a file have not been through the builder.
        parameters.check_bootstrap_precision()?;
        let outline = Outline::of(parameters)?;
        let ([down, up], [down_span, up_span]) = (factors(refresh, parameters.degree()), spans(outline));
        let work = |factor: &Factor, diagonals: usize| (diagonals * (factor.level + 16)) as u64;
        let mut meter = Meter::start(
            down.iter().chain(&up).map(|factor| work(factor, factor.terms().count())).sum(),
            progress,
        )?;
        let mut encode = |factors: Vec<Factor>, span: Span| -> Result<Dft> {
            let share = span.share(factors.len());
            let encoded = |factor: Factor| {
                let transform =
                    factor.encode(evaluator, share, |diagonals| meter.advance(work(&factor, diagonals)))?;
                Ok((factor, transform))
            };
            Ok(Dft { span, factors: factors.into_iter().map(encoded).collect::<Result<_>>()? })
        };

        let mut unit = Batch::zeros(parameters.ring(), Shape::new(1, 1, refresh.reduction_level() + 2))?;
        for_each_row(parameters.ring(), unit.words_mut(), |row, prime, _| {
            row[row.len() / 2] = 1;
            prime.forward(row)
        })?;
        let model = Model::new(outline);
        Ok(Self {
            parameters: parameters.clone(),
            to_coefficients: encode(down, down_span)?,
            to_slots: encode(up, up_span)?,
            reduction: Reduction::new(model.even)?,
            variable_scale: variable_scale(outline),
            gain_bits: model.gain_bits,
            imaginary_unit: evaluator.engine().upload(&unit)?,
        })
    }
}

/// One client's bootstrapping.
pub(super) struct Pipeline {
    prepared: Arc<Prepared>,
    /// With the keys for the levels from the user's up.
    pub(super) high: Evaluator,
    /// With those for the levels below. The key to the sparse secret is that of element 1.
    low: Evaluator,
    from_sparse: DeviceBatch,
}

impl Pipeline {
    pub(super) fn new(evaluator: &Evaluator, prepared: Arc<Prepared>, keys: &BootstrapKeys) -> Result<Self> {
        let (mut relin, mut high, mut low, mut from_sparse) = (None, Vec::new(), Vec::new(), None);
        for (part, words, _) in &keys.parts {
            match (*part, words) {
                (_, Words::Pair(pair)) => from_sparse = Some(evaluator.engine().upload(pair)?),
                (Part::High(element, _), Words::Key(key)) => high.push((element, key)),
                (Part::Low(element, _), Words::Key(key)) => low.push((element, key)),
                (Part::ToSparse(_), Words::Key(key)) => low.push((1, key)),
                (_, Words::Key(key)) => relin = Some(key),
            }
        }
        let bare = evaluator.on_whole_chain();
        let from_sparse = from_sparse.ok_or(Error::MissingBootstrapKeys)?;
        Ok(Self { prepared, high: bare.with_keys(relin, high), low: bare.with_keys(None, low), from_sparse })
    }

    pub(super) fn refresh(&self, value: &DeviceCiphertext, real: bool) -> Result<DeviceCiphertext> {
        let (e, parameters) = (&self.high, &self.prepared.parameters);
        let input = self.admitted(value)?;
        let raised_bytes = 16 * parameters.primes().len() * parameters.degree();
        let most = (PART_BYTES / raised_bytes).max(1) * if real { 2 } else { 1 };
        if input.items() <= most {
            return self.all_passes(&input, real);
        }
        let part =
            |first: usize| self.all_passes(&e.select(&input, first..input.items().min(first + most))?, real);
        e.concat(&(0..input.items()).step_by(most).map(part).collect::<Result<Vec<_>>>()?)
    }

    /// The value at the lowest level, and at a scale near the parameters'.
    fn admitted(&self, value: &DeviceCiphertext) -> Result<DeviceCiphertext> {
        let (e, parameters) = (&self.high, &self.prepared.parameters);
        e.check_pair("bootstrapping", value)?;
        let (level, needed, scale) = (value.level(), parameters.lowest_level(), parameters.scale());
        if level < needed {
            return Err(Error::LevelTooLow { level, needed });
        }
        let factor = (SCALE_SLACK * scale / value.scale).floor();
        if factor == 1.0 && value.scale * SCALE_SLACK > scale {
            e.mod_switch_to(value, needed)
        } else if level > needed && value.scale < 4096.0 * scale {
            e.lowered(value, scale, needed)
        } else if factor >= 1.0 {
            e.linear(&[(value, 1.0)], 0.0, factor * value.scale, needed)
        } else {
            let remedy = format!(
                "rescale it to about {scale:e}, which is `Parameters::scale`, or refresh it a level earlier"
            );
            Err(Error::argument("the scale of a value to bootstrap", value.scale, remedy))
        }
    }

    fn all_passes(&self, input: &DeviceCiphertext, real: bool) -> Result<DeviceCiphertext> {
        let (e, parameters) = (&self.high, &self.prepared.parameters);
        let refresh = parameters.refresh()?;
        if refresh.passes == 1 {
            return self.pass(input, real, 1.0, &[]);
        }
        // The second pass sees only the mean of the repeats, so the first one's error must repeat too.
        let steps: Vec<_> = refresh.repeat_steps(parameters.degree()).filter(|_| refresh.repeating).collect();
        let first = if real {
            // A second real pass would leave the noise in the imaginary parts, so they are cancelled.
            let half = self.pass(input, true, 0.5, &steps)?;
            e.add(&half, &e.conjugate(&half)?)?
        } else {
            self.pass(input, false, 1.0, &steps)?
        };
        let error = e.sub(&e.lowered(&first, input.scale, input.level())?, input)?;
        // At a larger scale, the error is as large as a value. It lands at the usual one.
        let magnified =
            e.linear(&[(&error, 1.0)], 0.0, error.scale * self.prepared.gain_bits.exp2(), error.level())?;
        e.sub(&first, &self.pass(&magnified, real, 1.0, &[])?)
    }

    fn times_i(&self, value: &DeviceCiphertext) -> Result<DeviceCiphertext> {
        self.high.run(
            &Op::Multiply { left: &value.batch, right: &self.prepared.imaginary_unit, addend: None },
            value.scale,
        )
    }

    /// One refresh, which also multiplies by `factor`, and takes the mean of the repeats that `steps` sum.
    fn pass(
        &self,
        input: &DeviceCiphertext,
        real: bool,
        factor: f64,
        steps: &[isize],
    ) -> Result<DeviceCiphertext> {
        let (e, parameters, items) = (&self.high, &self.prepared.parameters, input.items());
        let packed = if real && items > 1 {
            // Two real items travel as one complex one. An odd one out goes with a stand-in.
            let (doubled, half) = (e.add(input, &e.conjugate(input)?)?, items.div_ceil(2));
            let second = e.select(&e.concat(&[doubled.clone(), doubled.clone()])?, half..2 * half)?;
            e.add(&e.select(&doubled, 0..half)?, &self.times_i(&second)?)?
        } else {
            e.add(input, input)?
        };
        let parts =
            self.to_slots(self.raise(&self.to_coefficients(packed)?)?, if real { items / 2 } else { items })?;

        let ratio = f64::from(parameters.refresh()?.ratio_bits).exp2();
        let message = 2.0 * input.scale / self.prepared.to_coefficients.span.from;
        let landing =
            factor * parameters.scale() * ratio / (TAU * message) * (1.0 + STRETCH / (ratio * ratio));
        let reduced =
            |part| self.prepared.reduction.apply(e, &part, landing, steps)?.with_scale(parameters.scale());
        match &parts.into_iter().map(reduced).collect::<Result<Vec<_>>>()?[..] {
            [only] => Ok(only.clone()),
            [real_parts, imaginary] if !real => e.add(real_parts, &self.times_i(imaginary)?),
            halves => e.concat(halves),
        }
    }

    /// One factor of a DFT, whose keys `evaluator` has.
    fn multiply(
        evaluator: &Evaluator,
        dft: &Dft,
        number: usize,
        input: &DeviceCiphertext,
        rescale: bool,
    ) -> Result<DeviceCiphertext> {
        let (parameters, (factor, transform)) = (evaluator.parameters(), &dft.factors[number]);
        let spent = if rescale { 1.0 } else { parameters.primes()[factor.level] as f64 };
        let scale = dft.span.from * dft.span.share(dft.factors.len()).powi(number as i32 + 1) * spent;
        let product = transform.apply(
            evaluator,
            input,
            |step| Some(element(parameters.degree(), step)),
            rescale,
            scale,
        );
        product.unwrap_or(Err(Error::MissingBootstrapKeys))
    }

    /// Adds to each slot all those a multiple of the period away.
    fn sum_repeats(&self, evaluator: &Evaluator, value: DeviceCiphertext) -> Result<DeviceCiphertext> {
        let parameters = &self.prepared.parameters;
        let mut steps = parameters.refresh()?.repeat_steps(parameters.degree());
        steps.try_fold(value, |sum, step| evaluator.rotate_add(&sum, step, Some(&sum)))
    }

    fn to_coefficients(&self, mut value: DeviceCiphertext) -> Result<DeviceCiphertext> {
        let (e, dft) = (&self.low, &self.prepared.to_coefficients);
        for (number, (factor, _)) in dft.factors.iter().enumerate() {
            value = Self::multiply(e, dft, number, &value, !factor.masked)?;
            if factor.masked {
                // The rest of the DFT needs the vector repeated. The rescale divides the rotations' noise away.
                let repeated = self.sum_repeats(e, value)?;
                value = e.run(
                    &Op::DivideRound(&repeated.batch),
                    repeated.scale / e.parameters().primes()[factor.level] as f64,
                )?;
            }
        }
        Ok(value)
    }

    /// From the first prime to all, which adds a small multiple of that prime to each coefficient.
    fn raise(&self, value: &DeviceCiphertext) -> Result<DeviceCiphertext> {
        let (engine, primes) = (self.high.engine(), self.prepared.parameters.refresh()?.raised_level() + 1);
        let input = &self.low.apply_galois(value, 1)?.batch;
        let second = engine.run(&Op::Raise { input, poly: 1, primes: primes + 1 })?;
        let switched = engine.run(&Op::DivideRound(&engine.run(&Op::Multiply {
            left: &second,
            right: &self.from_sparse,
            addend: None,
        })?))?;
        let dense = self.high.run(
            &Op::Add(&switched, &engine.run(&Op::Raise { input, poly: 0, primes })?),
            self.prepared.to_slots.span.from,
        )?;
        // This cancels the coefficients that a short vector does not use, and with them all that does not repeat.
        self.sum_repeats(&self.high, dense)
    }

    /// The items' real parts, and unless `count` is 0, the imaginary parts of that many, as the reduction
    /// takes them.
    fn to_slots(&self, mut value: DeviceCiphertext, count: usize) -> Result<Vec<DeviceCiphertext>> {
        let (e, dft) = (&self.high, &self.prepared.to_slots);
        // The last rescale waits, to divide the conjugation's noise away.
        for number in 0..dft.factors.len() {
            value = Self::multiply(e, dft, number, &value, number + 1 < dft.factors.len())?;
        }
        let conjugate = e.conjugate(&value)?;
        let rescaled =
            |part: DeviceCiphertext| e.run(&Op::DivideRound(&part.batch), self.prepared.variable_scale);
        let mut parts = vec![rescaled(e.add(&value, &conjugate)?)?];
        if count > 0 {
            let imaginary = self.times_i(&e.sub(&conjugate, &value)?)?;
            parts.push(rescaled(if count < value.items() {
                e.select(&imaginary, 0..count)?
            } else {
                imaginary
            })?);
        }
        Ok(parts)
    }
}
