//! What functions become: Chebyshev series, and guards that notice a record for which those do not hold.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::ir::graph::Unary;
use crate::ir::interval::Interval;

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

/// The recurrences that go side by side, so that none waits for its last step.
const ABREAST: usize = 16;

/// The last two terms of Clenshaw's recurrence, for twice each argument.
#[inline(always)]
fn recurrences(coefficients: &[f64], twice: &[f64; ABREAST]) -> [[f64; ABREAST]; 2] {
    let (mut first, mut second) = ([0.0; ABREAST], [0.0; ABREAST]);
    for c in coefficients.iter().rev() {
        for lane in 0..ABREAST {
            (first[lane], second[lane]) = (twice[lane] * first[lane] + (c - second[lane]), first[lane]);
        }
    }
    [first, second]
}

/// [`series`] for many values. With `y = 2x² − 1`, `T_2k(x) = T_k(y)` and `T_(2k+1)(x) = x·V_k(y)`, where `V` has the same
/// recurrence. So corners and signs, which lack one of those halves, take half the steps.
fn series_of_each(coefficients: &[f64], all: &[f64]) -> Vec<f64> {
    let [even, odd] = [0, 1].map(|first| {
        let mut own: Vec<f64> = coefficients.iter().copied().skip(first).step_by(2).collect();
        own.truncate(own.iter().rposition(|&c| c != 0.0).map_or(0, |last| last + 1));
        own
    });
    let mut values = all.to_vec();
    values.resize(all.len().next_multiple_of(ABREAST), 0.0);
    // Nothing is fused, so every instruction set gives the same values.
    pulp::Arch::new().dispatch(
        #[inline(always)]
        || {
            for xs in values.as_chunks_mut::<ABREAST>().0 {
                let twice = xs.map(|x| 4.0 * x * x - 2.0);
                let (even, odd) = (recurrences(&even, &twice), recurrences(&odd, &twice));
                for (lane, x) in xs.iter_mut().enumerate() {
                    *x = even[0][lane] - twice[lane] / 2.0 * even[1][lane]
                        + *x * (odd[0][lane] - odd[1][lane]);
                }
            }
        },
    );
    values.truncate(all.len());
    values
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
    /// The size of an operand from which it might go off: where it is half as loud as it must be.
    pub(crate) fn doubtful(self) -> f64 {
        match self {
            Self::Range { doublings } => reach_of(ALARM / 2.0, doublings) / reach(doublings),
            Self::Gap { limit } => limit / 2.0,
        }
    }

    pub(crate) fn objects_to(self, values: &[f64]) -> bool {
        Interval::of(values.iter().copied()).size() > self.doubtful()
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
        series_of_each(coefficients, all)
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

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::rngs::SmallRng;

    use super::{series, series_of_each};
    use crate::ir::linear::tests::{assert_near, numbers};

    #[test]
    fn a_series_in_halves_is_the_same() {
        let random = &mut SmallRng::seed_from_u64(1);
        for length in (0..20).chain([255, 1023]) {
            let (mut coefficients, xs) =
                (numbers(length, random), [numbers(length % 37, random), vec![0.0, 1.0, -1.0]].concat());
            coefficients
                .iter_mut()
                .skip(length % 2)
                .step_by(2)
                .take(length % 3 * length)
                .for_each(|c| *c = 0.0);
            let expected: Vec<f64> = xs.iter().map(|&x| series(&coefficients, x)).collect();
            assert_near(&series_of_each(&coefficients, &xs), &expected, 1e-9, length);
        }
    }
}
