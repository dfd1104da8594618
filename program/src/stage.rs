//! What functions become: Chebyshev series, and guards that notice a record for which those do not hold.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::graph::Unary;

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
}
