//! Corners and steps: as one series, or from a composed sign.

use super::corner::{self, CORNER_LEVELS, corner_error};
use super::rewriter::{Gap, Method, Rewriter};
use super::sign::{self, Composition, OddSeries};
use crate::Result;
use crate::analysis::domain::Domain;
use crate::base::text::Short;
use crate::ir::function::Function;
use crate::ir::graph::{Affine, Extent, Op, Unary};
use crate::ir::interval::Interval;
use crate::ir::stage::{Guard, Stage};

/// A gap's guard must stay quiet for good records, so the sign is this much better than is asked.
const GAP_GUARD_ROOM: f64 = 128.0;
/// The rest of a gap is for errors in what is compared.
const SHARP_SHARE: f64 = 0.75;
/// How far beyond a proved range a corner's approximation reaches, for noise. A guard sees the noise itself.
const CORNER_ROOM: f64 = 1.0 / 128.0;
/// What a level costs, in products.
const LEVEL: f64 = 4.0;

/// What a function with an edge must keep to.
#[derive(Clone, Copy)]
pub(super) struct Sharpness {
    pub(super) allowed: f64,
    pub(super) gap: Option<Gap>,
    /// Whether its usual error counts, and not only its largest.
    pub(super) is_measured: bool,
}

/// The next lower power of `2^(1/4)`, so that like nodes share a composition.
fn rounded_down(value: f64) -> f64 {
    ((4.0 * value.log2()).floor() / 4.0).exp2()
}

impl Rewriter<'_> {
    fn composition(&mut self, gap: Option<f64>, error: f64) -> Option<Composition> {
        let compose = || gap.map_or_else(|| sign::compose_for_abs(error), |gap| sign::compose(gap, error));
        self.compositions.entry([gap.unwrap_or(0.0), error].map(f64::to_bits)).or_insert_with(compose).clone()
    }

    /// A corner as one series, if that is cheaper than a composed sign.
    fn corner(
        &mut self,
        function: &Function,
        operand: usize,
        domain: Domain,
        sharpness: Sharpness,
        extent: Extent,
    ) -> Option<(usize, Method)> {
        let covered = domain.covered;
        let error = |levels: u32| covered.high * corner_error(function, levels);
        let levels = CORNER_LEVELS
            .into_iter()
            .find(|&levels| sharpness.gap.is_none() && error(levels) <= sharpness.allowed)?;
        if !sharpness.is_measured && levels > 7 {
            let composed = self.composition(
                None,
                rounded_down(sharpness.allowed / (corner::share(function) * covered.high)),
            );
            let cost = LEVEL * f64::from(levels) + 1.5 * (f64::from(levels) / 2.0).exp2();
            composed.is_none_or(|own| cost < (LEVEL + 1.75) * f64::from(own.depth() + 1)).then_some(())?;
        }
        let (variable, coefficients) =
            (self.variable(operand, domain), corner::coefficients(function, levels, covered.high));
        let method = Method::new(format!("a polynomial of degree {}", coefficients.len() - 1), error(levels));
        let stage =
            Stage::Series { coefficients: coefficients[..].into(), filler: 0.0, slack: CORNER_ROOM / 2.0 };
        let likely = function.image(covered).unwrap_or(extent.proved).within(extent.proved);
        Some((
            self.push(Op::Unary(stage, variable), Extent { likely, ..extent }),
            Method { series: Some(coefficients.into()), ..method },
        ))
    }

    /// The corner of `x`, which is within `size`, from `y` and the cubic that makes a sign of that. As `(x·y)·(a + b·y²)`,
    /// the product takes no level of its own.
    fn times_cubic(
        &mut self,
        function: &Function,
        [x, y]: [usize; 2],
        cubic: &OddSeries,
        size: f64,
        extent: Extent,
    ) -> usize {
        let (share, [first, third]) =
            (corner::share(function), [1, 3].map(|degree| cubic.coefficients[degree]));
        let (a, b) = (share * (first - 3.0 * third), share * 4.0 * third);
        let y = self.stage(Stage::Steady(cubic.slack), y, Interval::UNIT);
        let (signed, square) =
            (self.product(x, y, Interval::around_zero(size)), self.product(y, y, Interval::new(0.0, 1.0)));
        let factor = self.linear(&[(square, b)], a, Interval::of([a, a + b]));
        let absolute = self.product(signed, factor, Interval::around_zero(1.1 * share * size));
        let terms = [(absolute, 1.0), (x, 1.0 - share)];
        let terms = &terms[..if share < 1.0 { 2 } else { 1 }];
        self.push(Op::Affine(Affine::uniform(self.old.count(), terms, 0.0)), extent)
    }

    pub(super) fn with_edge(
        &mut self,
        function: &Function,
        operand: usize,
        domain: Domain,
        sharpness @ Sharpness { allowed, gap, .. }: Sharpness,
        extent: Extent,
    ) -> Result<(usize, Method)> {
        if !domain.is_guarded()
            && domain.interval.low * domain.interval.high >= 0.0
            && gap.is_none_or(|_| !domain.interval.contains(0.0))
        {
            let (sign, method) =
                (domain.interval.centre().signum(), Method::new("exact, as its operand has one sign", 0.0));
            let (slope, constant) =
                if gap.is_some() { (0.0, sign) } else { (sign * function.value(sign), 0.0) };
            return Ok((self.linear(&[(operand, slope)], constant, extent.proved), method));
        }
        let room = if domain.is_guarded() || gap.is_some() { 0.0 } else { CORNER_ROOM * domain.covered.high };
        let domain = Domain { covered: domain.covered.widened(room), ..domain };
        if let Some(series) = self.corner(function, operand, domain, sharpness, extent) {
            return Ok(series);
        }
        let (interval, mut value) = (domain.covered, self.variable(operand, domain));
        let (size, share) = (interval.high, corner::share(function));
        let (relative_gap, relative_error) = match gap {
            Some(gap) => (
                Some(rounded_down(SHARP_SHARE * gap.size / size).min(0.5)),
                rounded_down(allowed / if gap.stated { 1.0 } else { GAP_GUARD_ROOM }),
            ),
            None => (None, rounded_down(allowed / (share * size))),
        };
        let composition = self.composition(relative_gap, relative_error).ok_or_else(|| {
            let sharpness = Short(gap.map_or(allowed, |gap| gap.size));
            self.refusal(format!("its corner must be sharp to {sharpness} on {interval}, which is too fine; narrow the range, or raise the tolerance or the gap"))
        })?;
        let degrees: Vec<String> =
            composition.steps.iter().map(|step| (step.coefficients.len() - 1).to_string()).collect();
        let description = format!("polynomials of degree {}", degrees.join(", "));
        for (number, step) in composition.steps.iter().enumerate() {
            if gap.is_none() && number + 1 == composition.steps.len() && step.coefficients.len() == 4 {
                let node = self.times_cubic(function, [operand, value], step, size, extent);
                return Ok((node, Method::new(description, composition.error * share * size)));
            }
            let mut coefficients = step.coefficients.clone();
            if *function == Function::Relu && number + 1 == composition.steps.len() {
                coefficients.iter_mut().for_each(|c| *c /= 2.0);
                coefficients[0] = 0.5;
            }
            // At zero a sign is as steep as it gets. A product with the operand cancels that noise; nothing else does.
            let filler = if gap.is_some() { 0.75 } else { 0.0 };
            // A corner passes on its operand's noise as it is, so that need only stay within the interval.
            let slack = if gap.is_none() && number == 0 { CORNER_ROOM / 2.0 } else { step.slack };
            value = self.stage(
                Stage::Series { coefficients: coefficients.into(), filler, slack },
                value,
                Interval::UNIT,
            );
        }
        let Some(gap) = gap else {
            let node = self.push(Op::Product(operand.min(value), operand.max(value)), extent);
            return Ok((node, Method::new(description, composition.error * share * size)));
        };
        if !gap.stated {
            let square = self.product(value, value, Interval::new(0.0, 1.0));
            let shortfall = self.linear(&[(square, -1.0)], 1.0, Interval::new(0.0, 1.0));
            self.stage(Stage::Guard(Guard::Gap { limit: allowed }), shortfall, Interval::UNIT);
        }
        Ok((value, Method::new(description, if gap.stated { composition.error } else { allowed })))
    }
}
