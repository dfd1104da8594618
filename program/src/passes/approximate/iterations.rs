//! Goldschmidt's iterations for reciprocals and square roots on wide ranges, with each step scaled to the range
//! that is left. They take about the depth of a series, and far fewer products.

use super::rewriter::{Method, Rewriter};
use crate::ir::interval::Interval;
use crate::ir::stage::Stage;

const MOST_STEPS: usize = 24;

impl Rewriter<'_> {
    /// `1 / x` on an interval without zero.
    pub(super) fn reciprocal(
        &mut self,
        x: usize,
        interval: Interval,
        allowed: f64,
    ) -> Option<(usize, Method)> {
        let (largest, sign) = (interval.size(), interval.high.signum());
        // Each step multiplies `z` and the quotient by one factor, which takes `z` from `[low, 1]` towards 1.
        let mut low = interval.distance_from_zero() / largest;
        let mut z = self.linear(&[(x, sign / largest)], 0.0, Interval::new(low, 1.0));
        let (mut quotient, least) = (None, low);
        for steps in 1..=MOST_STEPS {
            // The ends get room for noise.
            let slack = (low / 16.0).min((1.0 - low) / 16.0);
            let (sum, next) = (low + 1.0, 4.0 * (low - slack) * (1.0 + slack) / (low + 1.0).powi(2));
            z = self.stage(
                Stage::Steady(slack.max(allowed * least * largest / 4.0)),
                z,
                Interval::new(low, 1.0),
            );
            let factor = self.linear(&[(z, -1.0)], sum, Interval::new(low, 1.0));
            let grown = 4.0 / (sum * sum);
            let values = Interval::new(0.0, next.min(1.0).max(4.0 * low / (sum * sum)) / least / grown)
                .join(Interval::point(1.0 / grown));
            let product = quotient.map_or(factor, |quotient| self.product(quotient, factor, values));
            let scaled = Interval::new(0.0, values.high * grown);
            let error = (1.0 - next) / (1.0 + next) / (least * largest);
            if error <= allowed {
                let result = Interval::of([0.0, sign * 1.1 / (least * largest)]);
                let node =
                    self.linear(&[(product, sign * grown * 2.0 / (1.0 + next) / largest)], 0.0, result);
                return Some((node, Method::new(format!("{steps} steps of an iteration"), error)));
            }
            quotient = Some(self.linear(&[(product, grown)], 0.0, scaled));
            let raw = self.product(z, factor, Interval::new(0.0, 1.0 / grown));
            (z, low) = (self.linear(&[(raw, grown)], 0.0, Interval::new(next, 1.0)), next);
        }
        None
    }

    /// `√x`, or with `inverse`, `1 / √x`, on an interval that is not negative but for errors.
    pub(super) fn root(
        &mut self,
        x: usize,
        interval: Interval,
        allowed: f64,
        inverse: bool,
    ) -> Option<(usize, Method)> {
        // A root's iteration cannot start from zero, so values there are lifted, at half the error.
        let lift = if inverse { 0.0 } else { ((allowed / 2.0).powi(2) - interval.low).max(0.0) };
        let largest = interval.high + lift;
        let least = (interval.low + lift) / largest;
        let mut z = self.linear(&[(x, largest.recip())], lift / largest, Interval::new(least, 1.0));
        let (unit, peak) =
            if inverse { (largest.sqrt().recip(), least.sqrt().recip()) } else { (largest.sqrt(), 1.0) };
        let (mut low, mut result) = (least, (!inverse).then_some(z));
        for steps in 1..=MOST_STEPS {
            let slack = (low / 16.0).min((1.0 - low) / 64.0);
            z = self.stage(
                Stage::Steady(slack.max(allowed / (unit * peak) / 4.0 * low)),
                z,
                Interval::new(low, 1.0),
            );
            // `z·h²` is equal at the two ends, and 1 at its peak.
            let (bottom, top) = (low - slack, 1.0 + slack);
            let k = (3.0 / (bottom + (bottom * top).sqrt() + top)).sqrt();
            let h = |z: f64| k * (3.0 - k * k * z) / 2.0;
            let (next, factors) = (bottom * h(bottom).powi(2), Interval::new(0.0, h(0.0)));
            let factor = self.linear(&[(z, h(1.0) - h(0.0))], h(0.0), factors);
            let values = Interval::new(
                0.0,
                if inverse { (low * h(low).powi(2) / least).sqrt().max(1.0) } else { 1.0 },
            );
            let product = result.map_or(factor, |result| self.product(result, factor, values));
            let error = (1.0 - next.sqrt()) / (1.0 + next.sqrt()) * unit * peak + lift.sqrt();
            if error <= allowed.max(1.5 * lift.sqrt()) {
                let node = self.linear(
                    &[(product, unit * 2.0 / (1.0 + next.sqrt()))],
                    0.0,
                    Interval::new(0.0, 1.1 * unit * peak),
                );
                return Some((node, Method::new(format!("{steps} steps of an iteration"), error)));
            }
            let half = self.product(z, factor, Interval::new(0.0, 1.0));
            (z, low, result) = (self.product(half, factor, Interval::new(next, 1.0)), next, Some(product));
        }
        None
    }
}
