//! What functions become: Chebyshev series, and guards that notice a record for which those do not hold.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::ir::graph::Unary;

/// A range guard's Chebyshev polynomial, which is within ±1 on the calibrated range, is this large where the
/// approximation stops being right.
pub(crate) const ALARM: f64 = 65536.0;

/// `Σ c_k · T_k(x)`, by Clenshaw's recurrence.
pub(crate) fn series(coefficients: &[f64], x: f64) -> f64 {
    let (first, second) = coefficients
        .iter()
        .rev()
        .fold((0.0, 0.0), |(first, second), c| (c + 2.0 * x * first - second, first));
    first - x * second
}

/// Where `T_(2^doublings)` reaches this size.
pub(crate) fn reach_of(size: f64, doublings: u32) -> f64 {
    (size.acosh() / f64::from(doublings).exp2()).cosh()
}

/// Where it reaches the alarm.
pub(crate) fn reach(doublings: u32) -> f64 {
    reach_of(ALARM, doublings)
}

/// Guards add to a witness that the reply carries. For a good record their terms are below its noise.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Guard {
    /// Its operand is calibrated within ±1 over the `reach` of this many doublings, and is valid within ±1.
    Range { doublings: u32 },
    /// Its operand stays far below this unless a comparison is within its gap.
    Gap { limit: f64 },
}

impl Guard {
    /// Whether it might go off, at half the size at which it must.
    pub(crate) fn objects_to(self, x: f64) -> bool {
        match self {
            Self::Range { doublings } => {
                (x * reach(doublings)).abs().max(1.0).acosh() * f64::from(doublings).exp2()
                    > (ALARM / 2.0).acosh()
            }
            Self::Gap { limit } => x.abs() > limit / 2.0,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Stage {
    Series {
        /// For an operand within ±1.
        coefficients: Arc<[f64]>,
        /// What the unused slots should hold meanwhile: a place where the series is not steep.
        filler: f64,
        /// How far noise may move its operand.
        slack: f64,
    },
    /// Has no value of its own.
    Guard(Guard),
    /// The operand itself, in which noise must stay below this, as an iteration needs to converge.
    Steady(f64),
}

impl Unary for Stage {
    fn value(&self, x: f64) -> f64 {
        match self {
            Self::Series { coefficients, .. } => series(coefficients, x),
            Self::Guard(_) => 0.0,
            Self::Steady(_) => x,
        }
    }

    fn values(&self, all: &[f64]) -> Vec<f64> {
        let Self::Series { coefficients, .. } = self else {
            return all.iter().map(|&x| self.value(x)).collect();
        };
        // Many recurrences side by side, so that none waits for its last step.
        let (mut values, (chunks, rest)) = (Vec::with_capacity(all.len()), all.as_chunks::<32>());
        for xs in chunks {
            let (mut first, mut second, twice) = ([0.0; 32], [0.0; 32], xs.map(|x| 2.0 * x));
            for c in coefficients.iter().rev() {
                for ((first, second), twice) in first.iter_mut().zip(&mut second).zip(&twice) {
                    (*first, *second) = (c + twice * *first - *second, *first);
                }
            }
            values.extend(first.iter().zip(second).zip(xs).map(|((first, second), x)| first - x * second));
        }
        values.extend(rest.iter().map(|&x| series(coefficients, x)));
        values
    }

    fn work(&self) -> usize {
        if let Self::Series { coefficients, .. } = self { 16.max(coefficients.len() / 4) } else { 1 }
    }
}

impl fmt::Display for Stage {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Series { coefficients, .. } => {
                write!(formatter, "series({})", coefficients.len().saturating_sub(1))
            }
            other => fmt::Debug::fmt(other, formatter),
        }
    }
}
