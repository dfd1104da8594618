//! Smooth functions: as one series, as the powers of one, or by an iteration.

use std::sync::Arc;

use super::rewriter::{Method, Rewriter};
use super::smooth::{self, Fit};
use crate::Result;
use crate::analysis::domain::Domain;
use crate::base::text::Short;
use crate::ir::function::Function;
use crate::ir::graph::{Extent, Op, Unary};
use crate::ir::interval::Interval;
use crate::ir::stage::{ALARM, Stage};

/// Beyond this degree, an iteration is cheaper.
const ITERATION_DEGREE: usize = 63;
/// The same for one over a root, whose series converges fast, and whose iteration takes two levels a step.
const INVERSE_ROOT_DEGREE: usize = 255;
/// A series is as noisy as its largest value. That of `exp` may be this many times its likely ones; beyond that, it is
/// of a root for which the ratio is the second.
const MOST_GROWTH: f64 = 64.0;
const ROOT_GROWTH: f64 = 4.0;

/// How far noise may move the variable of a series of this degree. Within 1/degree² of its interval that hardly grows, and
/// a guard goes off short of the ends.
fn slack(domain: Domain, degree: usize) -> f64 {
    let guard = domain.guard.filter(|guard| guard.watched == domain.covered);
    let room = guard.map_or(0.0, |guard| 1.0 - domain.covered.to_unit(guard.below(0.75 * ALARM).high));
    0.5 / (degree * degree) as f64 + room
}

impl Rewriter<'_> {
    /// `exp` as the square, again and again, of a flatter one, if its margin takes it far above its likely values.
    fn squared_exp(
        &mut self,
        variable: usize,
        domain: Domain,
        allowed: f64,
        extent: Extent,
    ) -> Option<(usize, Method)> {
        let (high, likely) = (domain.covered.high, extent.likely.size().ln());
        (high - likely > MOST_GROWTH.ln()).then_some(())?;
        let squarings = ((high - likely) / ROOT_GROWTH.ln()).log2().ceil().min(8.0) as i32;
        let share = |left: i32| 0.5f64.powi(left);
        // The derivative of the last square by the series, with room for the errors themselves.
        let gain = 1.1 / share(squarings) * (high * (1.0 - share(squarings))).exp();
        let most = (allowed / gain).min(0.05 * share(squarings) * (high * share(squarings)).exp());
        let Fit { coefficients, error } =
            smooth::fit(|x| (x * share(squarings)).exp(), domain.covered, most, smooth::MOST_DEGREE).ok()?;
        let degree = Some(coefficients.len() - 1).filter(|&degree| degree > 1)?;
        let up_to = |log: f64, left: i32| Interval::around_zero(1.1 * (log * share(left)).exp());
        let stage =
            Stage::Series { coefficients: coefficients.into(), filler: 0.0, slack: slack(domain, degree) };
        let mut node = self.stage(stage, variable, up_to(high, squarings));
        for left in (0..squarings).rev() {
            let inner = Extent { proved: up_to(high, left), likely: up_to(likely, left) };
            node = self.push(Op::Product(node, node), if left == 0 { extent } else { inner });
        }
        let description = format!("a polynomial of degree {degree}, and {squarings} squarings");
        Some((node, Method::new(description, error * gain)))
    }

    /// `noise` is what one of its values may pass on.
    fn series(
        &mut self,
        function: &Function,
        (variable, domain): (usize, Domain),
        coefficients: &Arc<[f64]>,
        noise: f64,
        extent: Extent,
    ) -> usize {
        match coefficients[..] {
            [constant] => self.linear(&[], constant, extent.proved),
            [constant, slope] => self.linear(&[(variable, slope)], constant, extent.proved),
            _ => {
                let mut slack = slack(domain, coefficients.len() - 1);
                // A search may find a large factor and a steep gate only apart, so they are taken together.
                if function.may_be_gate() {
                    slack = slack.min(noise / smooth::steepest(coefficients));
                }
                let stage = Stage::Series { coefficients: Arc::clone(coefficients), filler: 0.0, slack };
                let likely = function.image(domain.covered).unwrap_or(extent.proved);
                self.push(Op::Unary(stage, variable), Extent { likely, ..extent })
            }
        }
    }

    pub(super) fn smooth(
        &mut self,
        function: &Function,
        operand: usize,
        domain: Domain,
        allowed: f64,
        noise: f64,
        extent: Extent,
    ) -> Result<(usize, Method)> {
        let (interval, variable) = (domain.covered, self.variable(operand, domain));
        if *function == Function::Exp
            && let Some(squared) = self.squared_exp(variable, domain, allowed, extent)
        {
            return Ok(squared);
        }
        // Errors before it may take a root's operand a little below zero.
        let shift = if function.is_root() { (-interval.low).max(0.0) } else { 0.0 };
        let shift_error = if shift > 0.0 { function.value(shift) } else { 0.0 };
        let iterates = matches!(function, Function::Reciprocal)
            || matches!(function, Function::Power(exponent) if exponent.abs() == 0.5);
        let most_degree = match function {
            Function::Power(-0.5) => INVERSE_ROOT_DEGREE,
            _ if iterates => ITERATION_DEGREE,
            _ => smooth::MOST_DEGREE,
        };
        let least = match smooth::fit(|x| function.value(x + shift), interval, allowed, most_degree) {
            Ok(Fit { coefficients, error }) => {
                let (degree, coefficients) = (coefficients.len() - 1, Arc::from(coefficients));
                let node = self.series(function, (variable, domain), &coefficients, noise, extent);
                let method = Method::new(format!("a polynomial of degree {degree}"), error + shift_error);
                return Ok((node, Method { series: Some(coefficients), ..method }));
            }
            Err(least) => least,
        };
        let iterated = match function {
            Function::Reciprocal => self.reciprocal(operand, interval, allowed),
            Function::Power(exponent) if iterates => self.root(operand, interval, allowed, *exponent < 0.0),
            _ => None,
        };
        iterated.ok_or_else(|| {
            let remedy = match function {
                Function::Custom(_) => "it must be smooth there, so write corners and steps with `abs`, `relu` or `select`; or narrow the range, or raise the tolerance",
                _ => "narrow the range of its operand, or raise the tolerance",
            };
            self.refusal(format!("on {interval} it must be within {}, and no approximation came nearer than {}; {remedy}", Short(allowed), Short(least)))
        })
    }
}
