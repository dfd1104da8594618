//! The modular reduction: from `x = I + m/ρ`, with `I` an integer, to `sin 2πx ≈ 2πm/ρ`.
//!
//! A polynomial gives `cos(2π(x − ¼)/8)`, and its angle is doubled three times.

use std::f64::consts::TAU;

use vulkhe_engine::Op;

use super::outline::Outline;
use crate::parameters::{LARGEST_OVERFLOW, REDUCTION_LEVELS, steady_scale};
use crate::{DeviceCiphertext, Evaluator, Polynomial, Result};

const DOUBLINGS: usize = 3;
const DEGREE: usize = 2 * LARGEST_OVERFLOW;
/// The polynomial's variable is `(x − ¼) / HALF_WIDTH`.
pub(super) const HALF_WIDTH: f64 = LARGEST_OVERFLOW as f64 + 0.26;
/// The deviation of the even polynomial's error, as an error in `x`.
pub(super) const EVEN_ERROR: f64 = 6e-11;

fn cosine(variable: f64) -> f64 {
    (TAU * HALF_WIDTH * variable / f64::from(1 << DOUBLINGS)).cos()
}

/// The interpolant at the integers (Han and Ki, ePrint 2019/688), which is far closer near the likely ones.
fn through_integers() -> Result<Polynomial> {
    let nodes: Vec<f64> =
        (0..=DEGREE).map(|node| (node as f64 - LARGEST_OVERFLOW as f64 - 0.25) / HALF_WIDTH).collect();
    let mut coefficients = vec![0.0; DEGREE + 1];
    // Evenly spaced nodes magnify rounding by 2^24, which interpolating the residuals again undoes.
    for _ in 0..3 {
        let so_far = Polynomial::chebyshev(&coefficients, -1.0..=1.0)?;
        let lagrange = |u: f64| {
            let basis = |node: f64| {
                nodes
                    .iter()
                    .filter(|&&other| other != node)
                    .map(|other| (u - other) / (node - other))
                    .product::<f64>()
            };
            nodes.iter().map(|&node| (cosine(node) - so_far.evaluate(node)) * basis(node)).sum()
        };
        let correction = Polynomial::fit(lagrange, -1.0..=1.0, DEGREE)?;
        coefficients.iter_mut().zip(correction.coefficients()).for_each(|(c, correction)| *c += correction);
    }
    Polynomial::chebyshev(&coefficients, -1.0..=1.0)
}

/// The scale of the variable, which the polynomial's products keep steady.
pub(super) fn variable_scale(outline: Outline<'_>) -> f64 {
    let top = outline.refresh.top_level();
    steady_scale(&outline.primes[top + DOUBLINGS..=top + REDUCTION_LEVELS])
}

/// The relinearizations in one reduction: four squares, a cube unless the polynomial is `even`, four sums of
/// products, and the doublings.
pub(super) fn relinearizations(even: bool) -> usize {
    8 + usize::from(!even) + DOUBLINGS
}

pub(super) struct Reduction(Polynomial);

impl Reduction {
    /// An `even` polynomial takes a third fewer products, and has [`EVEN_ERROR`].
    pub(super) fn new(even: bool) -> Result<Self> {
        if !even {
            return through_integers().map(Self);
        }
        let fitted = Polynomial::fit(cosine, -1.0..=1.0, DEGREE + 1)?;
        let even_terms: Vec<f64> =
            fitted.coefficients().iter().zip([1.0, 0.0].iter().cycle()).map(|(c, kept)| c * kept).collect();
        Polynomial::chebyshev(&even_terms, -1.0..=1.0).map(Self)
    }

    /// From `x / HALF_WIDTH` to the sine, at exactly `scale`. With `steps`, it is the mean over the repeats
    /// that they sum.
    pub(super) fn apply(
        &self,
        evaluator: &Evaluator,
        input: &DeviceCiphertext,
        scale: f64,
        steps: &[isize],
    ) -> Result<DeviceCiphertext> {
        // Backwards from the result. Declaring a square to have half its scale doubles it for nothing.
        let (last, mut scales) =
            (input.level() - REDUCTION_LEVELS, vec![scale / f64::from(1 << steps.len())]);
        for &prime in &evaluator.parameters().primes()[last + 1..][..DOUBLINGS] {
            scales.insert(0, (2.0 * scales[0] * prime as f64).sqrt());
        }
        let first = self.0.at(evaluator, evaluator.add_constant(input, -0.25 / HALF_WIDTH)?, scales[0])?;
        let doubled =
            |cosine: DeviceCiphertext, &scale: &f64| evaluator.square_plus(&cosine, false, -1.0, scale);
        let cosine = scales[1..DOUBLINGS].iter().try_fold(first, doubled)?;
        if steps.is_empty() {
            return doubled(cosine, &scale);
        }
        // The last rescale waits, to divide the rotations' noise away.
        let square = evaluator.mul_lin(&cosine, &cosine)?;
        let sum = steps.iter().try_fold(square, |sum, &step| evaluator.rotate_add(&sum, step, Some(&sum)))?;
        evaluator.add_constant(&evaluator.run(&Op::DivideRound(&sum.batch), scale)?, -1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_overflow_is_removed() {
        let ratio = 2f64.powi(13);
        for (even, likely_bits, unlikely_bits) in [(true, 18, 18), (false, 30, 16)] {
            let polynomial = Reduction::new(even).unwrap().0;
            for (overflow, message) in
                (-15..=15i32).flat_map(|overflow| [-1.0, 0.0, 1.0].map(|m| (overflow, m)))
            {
                let cosine = polynomial.evaluate((f64::from(overflow) + message / ratio - 0.25) / HALF_WIDTH);
                let sine = (0..DOUBLINGS).fold(cosine, |v, _| 2.0 * v * v - 1.0);
                let bits = -((sine - (TAU * message / ratio).sin()) * ratio / TAU).abs().log2();
                assert!(
                    bits > f64::from(if overflow.abs() <= 10 { likely_bits } else { unlikely_bits }),
                    "{even} {overflow}: {bits}"
                );
            }
        }
    }
}
