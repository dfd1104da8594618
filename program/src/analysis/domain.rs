//! The interval on which a function is approximated, and the guards that keep records within such intervals.

use crate::ir::function::Function;
use crate::ir::interval::Interval;
use crate::ir::stage::{ALARM, reach, reach_of};

/// A guard of this many doublings goes off 7% beyond its range. Nearer to a pole, it takes more.
const DOUBLINGS: std::ops::RangeInclusive<u32> = 5..=20;
/// One of this many goes off 28% beyond, and grows so slowly that a record can go much further without overflowing it.
const GENTLE: u32 = 4;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct RangeGuard {
    pub(crate) doublings: u32,
    /// Outside this it has surely gone off.
    pub(crate) watched: Interval,
}

impl RangeGuard {
    fn around(quiet: Interval, doublings: u32) -> Self {
        Self { doublings, watched: quiet.widened(quiet.radius() * (reach(doublings) - 1.0)) }
    }

    pub(crate) fn gentle(quiet: Interval) -> Self {
        Self::around(quiet, GENTLE)
    }

    /// Where its polynomial is at most this large.
    pub(crate) fn below(self, size: f64) -> Interval {
        let stretch = reach_of(size, self.doublings) / reach(self.doublings);
        self.watched.widened(self.watched.radius() * (stretch - 1.0))
    }

    /// Where it surely stays off, with noise. That is nearly as far as it goes off.
    pub(crate) fn accepted(self) -> Interval {
        self.below(ALARM / 8.0)
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Domain {
    /// Where the operand is proved or calibrated to lie.
    pub(crate) interval: Interval,
    /// Where the approximation holds: wherever the operand of a record that is not refused can be.
    pub(crate) covered: Interval,
    pub(crate) guard: Option<RangeGuard>,
}

/// A sign is approximated on both sides alike.
fn needed(function: &Function, interval: Interval) -> Interval {
    if function.has_edge() { Interval::around_zero(interval.size()) } else { interval }
}

impl Domain {
    pub(crate) fn proved(function: &Function, interval: Interval) -> Self {
        Self { interval, covered: needed(function, interval), guard: None }
    }

    /// With a guard, unless `interval` is too near to where the function fails for one to go off in time. The samples
    /// have `seen`.
    pub(crate) fn calibrated(
        function: &Function,
        interval: Interval,
        seen: Interval,
        proved: Interval,
    ) -> Option<Self> {
        let (inner, is_singular) = (needed(function, interval), function.has_pole() || function.is_root());
        let keeps_clear = |&RangeGuard { watched, .. }: &RangeGuard| {
            function.image(watched).is_some()
                && !(is_singular && 2.0 * watched.distance_from_zero() < inner.distance_from_zero())
        };
        if let Some(sharp) = DOUBLINGS.map(|doublings| RangeGuard::around(inner, doublings)).find(keeps_clear)
        {
            // A gentle guard for the same interval will do if it is quiet on the samples.
            let gentle = RangeGuard { doublings: GENTLE, ..sharp };
            let is_enough = sharp.doublings == *DOUBLINGS.start() && seen.within(gentle.below(1.0)) == seen;
            return Some(Self {
                interval,
                covered: sharp.watched,
                guard: Some(if is_enough { gentle } else { sharp }),
            });
        }
        // A root's operand that may be zero can only be guarded above.
        let guard = RangeGuard::around(Interval::around_zero(inner.high), *DOUBLINGS.start());
        (function.is_root() && proved.low >= -1e-3 * guard.watched.high).then_some(Self {
            interval,
            covered: Interval::new(proved.low.min(0.0), guard.watched.high),
            guard: Some(guard),
        })
    }

    pub(crate) fn is_guarded(&self) -> bool {
        self.guard.is_some()
    }
}
