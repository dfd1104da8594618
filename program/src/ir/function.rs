//! The functions of one value that a program applies, as they are before approximation.

use std::collections::HashMap;
use std::f64::consts::FRAC_1_SQRT_2;
use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};

use crate::ir::graph::Unary;
use crate::ir::interval::Interval;

/// By the bits of their domains.
type Images = HashMap<[u64; 2], Option<Interval>>;

#[derive(Clone)]
pub(crate) struct Custom {
    function: Arc<dyn Fn(f64) -> f64 + Send + Sync>,
    /// Each takes thousands of calls, perhaps into Python.
    images: Arc<Mutex<Images>>,
}

impl Custom {
    pub(crate) fn new(function: impl Fn(f64) -> f64 + Send + Sync + 'static) -> Self {
        Self { function: Arc::new(function), images: Arc::default() }
    }
}

impl PartialEq for Custom {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.function, &other.function)
    }
}

impl fmt::Debug for Custom {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Custom")
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Function {
    Exp,
    Log,
    Sin,
    Cos,
    Tanh,
    Sigmoid,
    Gelu,
    Reciprocal,
    /// To an exponent that is not a whole number.
    Power(f64),
    Custom(Custom),
    Abs,
    Relu,
    /// With the gap that the user stated for it.
    Sign(Option<f64>),
}

impl fmt::Display for Function {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, formatter)
    }
}

impl Unary for Function {
    fn value(&self, x: f64) -> f64 {
        match self {
            Self::Exp => x.exp(),
            Self::Log => x.ln(),
            Self::Sin => x.sin(),
            Self::Cos => x.cos(),
            Self::Tanh => x.tanh(),
            Self::Sigmoid => 1.0 / (1.0 + (-x).exp()),
            Self::Gelu => x * libm::erfc(-x * FRAC_1_SQRT_2) / 2.0,
            Self::Reciprocal => x.recip(),
            Self::Power(exponent) => x.powf(*exponent),
            Self::Custom(custom) => (custom.function)(x),
            Self::Abs => x.abs(),
            Self::Relu => x.max(0.0),
            Self::Sign(_) => f64::from(i8::from(x > 0.0) - i8::from(x < 0.0)),
        }
    }
}

impl Function {
    /// Whether it is unbounded near zero.
    pub(crate) fn has_pole(&self) -> bool {
        matches!(self, Self::Log | Self::Reciprocal)
            || matches!(self, Self::Power(exponent) if *exponent < 0.0)
    }

    /// Whether it is defined from zero up, and no further down.
    pub(crate) fn is_root(&self) -> bool {
        matches!(self, Self::Power(exponent) if *exponent > 0.0)
    }

    /// Errors may take a root's operand a little below zero.
    pub(crate) fn defined_part(&self, interval: Interval) -> Interval {
        if self.is_root() { interval.within(Interval::new(0.0, f64::INFINITY)) } else { interval }
    }

    /// Whether its image on an interval follows from the ends and zero, and holds for its approximation too. A step's
    /// does not, within its gap.
    pub(crate) fn is_plain(&self) -> bool {
        !matches!(self, Self::Sin | Self::Cos | Self::Gelu | Self::Custom(_) | Self::Sign(_))
    }

    /// Whether it may be steep only in a narrow place. The others are about as steep as they get at an end of their
    /// interval, where a search for extreme values goes anyway.
    pub(crate) fn may_be_gate(&self) -> bool {
        !matches!(self, Self::Exp | Self::Gelu | Self::Log | Self::Reciprocal | Self::Power(_))
    }

    /// Whether it is built from an approximate sign.
    pub(crate) fn has_edge(&self) -> bool {
        matches!(self, Self::Abs | Self::Relu | Self::Sign(_))
    }

    /// Its values on `domain`, if they are all finite.
    pub(crate) fn image(&self, domain: Interval) -> Option<Interval> {
        let Self::Custom(custom) = self else { return self.measured_image(domain) };
        let images = || custom.images.lock().unwrap_or_else(PoisonError::into_inner);
        let key = [domain.low, domain.high].map(f64::to_bits);
        let known = images().get(&key).copied();
        let image = known.unwrap_or_else(|| self.measured_image(domain));
        images().insert(key, image);
        image
    }

    fn measured_image(&self, domain: Interval) -> Option<Interval> {
        if !domain.is_finite() || self.has_pole() && domain.contains(0.0) {
            return None;
        }
        let (steps, zero) = match self {
            Self::Sin | Self::Cos if domain.width() > 7.0 => return Some(Interval::UNIT),
            Self::Sin | Self::Cos | Self::Gelu | Self::Custom(_) => (8192, None),
            _ => (1, domain.contains(0.0).then_some(0.0)),
        };
        let values: Vec<f64> = domain.grid(steps).chain(zero).map(|x| self.value(x)).collect();
        let image = Interval::of(values.iter().copied());
        // A grid can miss a peak by a little.
        let missed = if steps > 1 { 1e-5 * image.width() } else { 0.0 };
        (values.iter().all(|value| value.is_finite()) && image.is_finite()).then(|| image.widened(missed))
    }

    /// Its slope at `x`, from the two sides within `domain`.
    pub(crate) fn slope(&self, x: f64, domain: Interval) -> f64 {
        let step = 1e-6 * if self.has_pole() { x.abs() } else { domain.width() };
        let near = Interval::point(x).widened(step).within(domain);
        match (self.value(near.high) - self.value(near.low)) / near.width() {
            slope if slope.is_finite() && !matches!(self, Self::Sign(_)) => slope,
            _ => 0.0,
        }
    }
}
