//! Closed intervals, whose ends may be infinite.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::base::text::Short;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Interval {
    pub(crate) low: f64,
    pub(crate) high: f64,
}

impl Interval {
    pub(crate) const ALL: Self = Self::new(f64::NEG_INFINITY, f64::INFINITY);
    pub(crate) const EMPTY: Self = Self::new(f64::INFINITY, f64::NEG_INFINITY);
    pub(crate) const UNIT: Self = Self::new(-1.0, 1.0);

    pub(crate) const fn new(low: f64, high: f64) -> Self {
        Self { low, high }
    }

    pub(crate) fn point(value: f64) -> Self {
        Self::new(value, value)
    }

    pub(crate) fn around_zero(size: f64) -> Self {
        Self::new(-size, size)
    }

    pub(crate) fn of(values: impl IntoIterator<Item = f64>) -> Self {
        // These branches are seldom taken, so no step waits for the one before. NaN takes neither.
        let mut hull = Self::EMPTY;
        for value in values {
            if value < hull.low || value > hull.high {
                hull = hull.join(Self::point(value));
            }
        }
        hull
    }

    pub(crate) fn hull(parts: impl IntoIterator<Item = Self>) -> Self {
        parts.into_iter().fold(Self::EMPTY, Self::join)
    }

    pub(crate) fn join(self, other: Self) -> Self {
        Self::new(self.low.min(other.low), self.high.max(other.high))
    }

    /// The part within `other`, or its nearest end.
    pub(crate) fn within(self, other: Self) -> Self {
        let clamp = |end: f64| end.max(other.low).min(other.high);
        Self::new(clamp(self.low), clamp(self.high))
    }

    pub(crate) fn width(self) -> f64 {
        self.high - self.low
    }

    pub(crate) fn radius(self) -> f64 {
        self.width() / 2.0
    }

    pub(crate) fn centre(self) -> f64 {
        self.low.midpoint(self.high)
    }

    /// Where a value is, with the ends at ±1.
    pub(crate) fn to_unit(self, value: f64) -> f64 {
        if self.radius() > 0.0 { (value - self.centre()) / self.radius() } else { 0.0 }
    }

    /// The largest absolute value.
    pub(crate) fn size(self) -> f64 {
        self.low.abs().max(self.high.abs())
    }

    /// The smallest.
    pub(crate) fn distance_from_zero(self) -> f64 {
        self.low.max(-self.high).max(0.0)
    }

    pub(crate) fn contains(self, value: f64) -> bool {
        self.low <= value && value <= self.high
    }

    pub(crate) fn is_finite(self) -> bool {
        self.width().is_finite() && self.low <= self.high
    }

    pub(crate) fn widened(self, by: f64) -> Self {
        Self::new(self.low - by, self.high + by)
    }

    /// Outwards, to multiples of the largest power of two up to `unit`.
    pub(crate) fn rounded(self, unit: f64) -> Self {
        let unit = unit.log2().floor().exp2();
        let rounded = Self::new((self.low / unit).floor() * unit, (self.high / unit).ceil() * unit);
        if rounded.is_finite() { rounded } else { self }
    }

    pub(crate) fn plus(self, other: Self) -> Self {
        Self::new(self.low + other.low, self.high + other.high)
    }

    pub(crate) fn times(self, other: Self) -> Self {
        // An infinite end stands for a finite value, which zero cancels.
        let product = |a: f64, b: f64| if a == 0.0 || b == 0.0 { 0.0 } else { a * b };
        Self::of(
            [self.low, self.high].into_iter().flat_map(|a| [product(a, other.low), product(a, other.high)]),
        )
    }

    pub(crate) fn squared(self) -> Self {
        Self::new(self.distance_from_zero().powi(2), self.size().powi(2))
    }

    /// `steps + 1` points from end to end, denser near the ends, as a polynomial's ripples are.
    pub(crate) fn grid(self, steps: usize) -> impl Iterator<Item = f64> + Clone {
        (0..=steps).map(move |step| {
            let along = (step as f64 / steps as f64 * std::f64::consts::FRAC_PI_2).sin().powi(2);
            (self.low + self.width() * along).min(self.high)
        })
    }
}

impl fmt::Display for Interval {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "[{}, {}]", Short(self.low), Short(self.high))
    }
}
