//! The interval on which a function is approximated, and the guard that keeps records within it.

use crate::function::Function;
use crate::interval::Interval;
use crate::stage::reach;

/// A guard of this many doublings goes off 7% beyond its range. Nearer to a pole, it takes more.
const DOUBLINGS: std::ops::RangeInclusive<u32> = 5..=20;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Domain {
    /// Where the operand is proved or calibrated to lie.
    pub(crate) interval: Interval,
    /// Where the approximation holds: wherever the operand of a record that is not refused can be.
    pub(crate) covered: Interval,
    /// A guard's doublings, and the interval outside which it has surely gone off.
    pub(crate) guard: Option<(u32, Interval)>,
}

/// A sign is approximated on both sides alike.
fn needed(function: &Function, interval: Interval) -> Interval {
    if function.has_edge() { Interval::around_zero(interval.size()) } else { interval }
}

impl Domain {
    pub(crate) fn proved(function: &Function, interval: Interval) -> Self {
        Self { interval, covered: needed(function, interval), guard: None }
    }

    /// With a guard, unless `interval` is too near to where the function fails for one to go off in time.
    pub(crate) fn calibrated(function: &Function, interval: Interval, proved: Interval) -> Option<Self> {
        let (inner, is_singular) = (needed(function, interval), function.has_pole() || function.is_root());
        let guard = |doublings: u32| (doublings, inner.widened(inner.radius() * (reach(doublings) - 1.0)));
        let keeps_clear = |&(_, outer): &(u32, Interval)| {
            function.image(outer).is_some()
                && !(is_singular && 2.0 * outer.distance_from_zero() < inner.distance_from_zero())
        };
        if let Some(guard) = DOUBLINGS.map(guard).find(keeps_clear) {
            return Some(Self { interval, covered: guard.1, guard: Some(guard) });
        }
        // A root's operand that may be zero can only be guarded above.
        let high = inner.high * reach(*DOUBLINGS.start());
        let guard = Some((*DOUBLINGS.start(), Interval::around_zero(high)));
        (function.is_root() && proved.low >= -1e-3 * high).then_some(Self {
            interval,
            covered: Interval::new(proved.low.min(0.0), high),
            guard,
        })
    }

    pub(crate) fn is_guarded(&self) -> bool {
        self.guard.is_some()
    }
}
