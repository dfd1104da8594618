//! Real polynomials in the clear: their forms and their fitting.

use std::f64::consts::PI;
use std::ops::RangeInclusive;

use crate::backend::trimmed;
use crate::{Error, Result};

/// Keeps fitting, which is quadratic, under a second.
const MOST_DEGREE: usize = (1 << 13) - 1;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Basis {
    Power,
    /// The basis polynomials are `T_k(slope · x + offset)`.
    Chebyshev {
        slope: f64,
        offset: f64,
    },
}

/// A real polynomial to apply to every slot.
///
/// Degree `d` spends `⌈log2(d + 1)⌉` levels, which is the least possible, and about `2√d` products
/// of ciphertexts. A Chebyshev interval spends one more level to reach [−1, 1], unless 2 over its
/// length is a whole number. Outside its interval a Chebyshev polynomial grows so fast that one stray
/// slot can overflow and spoil all the others, so unless every slot is in use, say how many are with
/// [`Self::on_first`].
#[derive(Debug, Clone, PartialEq)]
pub struct Polynomial {
    pub(super) basis: Basis,
    /// From degree 0 up; the last is not zero unless it is the only one.
    pub(super) coefficients: Vec<f64>,
    /// The slots in use, where that is known.
    pub(super) slots: Option<usize>,
}

fn check_degree(count: usize) -> Result<()> {
    let remedy = || format!("give 1 to {} of them", MOST_DEGREE + 1);
    if (1..=MOST_DEGREE + 1).contains(&count) {
        Ok(())
    } else {
        Err(Error::argument("the number of coefficients", count, remedy()))
    }
}

impl Basis {
    fn chebyshev(interval: &RangeInclusive<f64>) -> Result<Self> {
        let (start, end) = (*interval.start(), *interval.end());
        let (slope, offset) = (2.0 / (end - start), (start + end) / (start - end));
        if slope > 0.0 && slope.is_finite() && offset.is_finite() {
            Ok(Self::Chebyshev { slope, offset })
        } else {
            Err(Error::argument("an interval", interval, "use finite ends, the smaller first"))
        }
    }
}

impl Polynomial {
    fn new(basis: Basis, coefficients: &[f64]) -> Result<Self> {
        check_degree(coefficients.len())?;
        if let Some((degree, value)) = coefficients.iter().enumerate().find(|(_, value)| !value.is_finite()) {
            return Err(Error::argument(
                "a coefficient",
                value,
                format!("make that of degree {degree} finite"),
            ));
        }
        Ok(Self { basis, coefficients: trimmed(coefficients).to_vec(), slots: None })
    }

    /// `c[0] + c[1]·x + c[2]·x² + …`, for values up to about 1 in size. Larger ones magnify noise by
    /// their powers; give those an interval with [`Self::on_interval`].
    pub fn power(coefficients: &[f64]) -> Result<Self> {
        Self::new(Basis::Power, coefficients)
    }

    /// `c[0] + c[1]·T1(u) + c[2]·T2(u) + …`, where `u` runs from −1 to 1 as `x` crosses `interval`.
    pub fn chebyshev(coefficients: &[f64], interval: RangeInclusive<f64>) -> Result<Self> {
        Self::new(Basis::chebyshev(&interval)?, coefficients)
    }

    /// The polynomial of this degree that agrees with `function` at the Chebyshev nodes of
    /// `interval`. For a smooth function it is close to the best there is.
    pub fn fit(function: impl Fn(f64) -> f64, interval: RangeInclusive<f64>, degree: usize) -> Result<Self> {
        let (basis, count) = (Basis::chebyshev(&interval)?, degree.saturating_add(1));
        check_degree(count)?;
        let cosines: Vec<f64> =
            (0..4 * count).map(|step| (PI * step as f64 / (2 * count) as f64).cos()).collect();
        let (middle, radius) =
            (interval.start().midpoint(*interval.end()), (interval.end() - interval.start()) / 2.0);
        let sample = |node: usize| {
            let x = middle + radius * cosines[2 * node + 1];
            let y = function(x);
            if y.is_finite() {
                Ok(y)
            } else {
                Err(Error::argument("the function's value", y, format!("choose an interval without {x}")))
            }
        };
        let values = (0..count).map(sample).collect::<Result<Vec<f64>>>()?;
        let noise = 4.0 * f64::EPSILON * values.iter().fold(0.0, |largest, y| y.abs().max(largest));
        let coefficient = |k: usize| {
            let sum: f64 = values
                .iter()
                .enumerate()
                .map(|(node, y)| y * cosines[k * (2 * node + 1) % (4 * count)])
                .sum();
            // Rounding residue would otherwise cost products for the terms that a symmetry cancels.
            Some(sum * if k == 0 { 1.0 } else { 2.0 } / count as f64)
                .filter(|c| c.abs() > noise)
                .unwrap_or(0.0)
        };
        Self::new(basis, &(0..count).map(coefficient).collect::<Vec<_>>())
    }

    /// The same polynomial in Chebyshev's basis on `interval`, where no term is larger than the values
    /// that it takes. Like any interval, this may spend a level.
    pub fn on_interval(&self, interval: RangeInclusive<f64>) -> Result<Self> {
        Ok(Self { slots: self.slots, ..Self::fit(|x| self.evaluate(x), interval, self.degree())? })
    }

    /// The same polynomial on the first `count` slots alone. The others may hold anything, and come
    /// out as zero. This spends the level that an interval spends, or one more where it spends none.
    #[must_use]
    pub fn on_first(&self, count: usize) -> Self {
        Self { slots: Some(count), ..self.clone() }
    }

    /// Its value where the basis's own variable is zero.
    pub(super) fn at_centre(&self) -> f64 {
        let basis = if self.basis == Basis::Power {
            Basis::Power
        } else {
            Basis::Chebyshev { slope: 1.0, offset: 0.0 }
        };
        Self { basis, ..self.clone() }.evaluate(0.0)
    }

    /// Its degree, not counting leading zeros.
    pub fn degree(&self) -> usize {
        self.coefficients.len() - 1
    }

    /// Its coefficients in its own basis, from degree 0 up.
    pub fn coefficients(&self) -> &[f64] {
        &self.coefficients
    }

    /// Its value at a number in the clear.
    pub fn evaluate(&self, x: f64) -> f64 {
        let Basis::Chebyshev { slope, offset } = self.basis else {
            return self.coefficients.iter().rev().fold(0.0, |sum, c| sum * x + c);
        };
        // Clenshaw's recurrence.
        let u = slope * x + offset;
        let (next, after) = self.coefficients[1..]
            .iter()
            .rev()
            .fold((0.0, 0.0), |(next, after), c| (c + 2.0 * u * next - after, next));
        self.coefficients[0] + u * next - after
    }
}
