//! The step at the threshold: a rough sign, and a polynomial that is flat at both of its values.

use std::f64::consts::PI;

use vulkhe::Polynomial;

use crate::Result;

/// The longest series has `2^this` terms.
const MOST_LEVELS: u32 = 10;
/// Points to a term, where it is checked.
const DENSITY: usize = 16;
/// A sum of `s·(1 − s)` above this is reported. With any less, all the steps together are within a quarter of whole.
pub(super) const MOST_SOFTNESS: f64 = 0.15;
/// What noise, and the steps' own errors, may add to that sum.
pub(super) const NOISE_SHARE: f64 = 0.05;
pub(super) const ERROR_SHARE: f64 = 0.02;

/// Takes −1 to 0 and 1 to 1, with an error of the fourth power of its operand's, and always inwards.
pub(super) fn sharpener() -> Result<Polynomial> {
    Ok(Polynomial::power(&[16.0, 35.0, 0.0, -35.0, 0.0, 21.0, 0.0, -5.0].map(|own| own / 32.0))?)
}

pub(super) fn rough(sign: &[f64]) -> Result<Polynomial> {
    Ok(Polynomial::chebyshev(sign, -1.0..=1.0)?)
}

fn bessel(x: f64) -> f64 {
    (1..40).scan(1.0, |term, k| Some(std::mem::replace(term, *term * (x / f64::from(2 * k)).powi(2)))).sum()
}

/// The sign's own series, under Kaiser's window.
fn windowed(threshold: f64, terms: usize, shape: f64) -> Vec<f64> {
    let angle = threshold.acos();
    let term = |k: f64| {
        let window = bessel(shape * (1.0 - (k / terms as f64).powi(2)).sqrt()) / bessel(shape);
        4.0 * (k * angle).sin() / (PI * k) * window
    };
    [2.0 * angle / PI - 1.0].into_iter().chain((1..terms).map(|k| term(k as f64))).collect()
}

/// In a score over the largest.
#[derive(Clone, Copy)]
pub(super) struct Edge {
    pub(super) threshold: f64,
    pub(super) gap: f64,
    /// The most that noise moves a score.
    pub(super) noise: f64,
}

impl Edge {
    /// Whether the step is within `error` beyond the gap, is reported where noise could decide, and is on the right side of
    /// a half everywhere else.
    fn is_kept(self, sign: &[f64], error: f64) -> Result<bool> {
        let (rough, sharp, points) = (rough(sign)?, sharpener()?, DENSITY * sign.len());
        let near = [self.noise, self.gap - self.noise].into_iter().flat_map(|own| [-own, own]);
        let grid = (0..=points).map(|own| (PI * own as f64 / points as f64).cos() - self.threshold);
        Ok(near.chain(grid).filter(|own| (own + self.threshold).abs() <= 1.0).all(|offset| {
            let step = sharp.evaluate(rough.evaluate(self.threshold + offset));
            let off = (step - f64::from(offset > 0.0)).abs();
            match offset.abs() {
                distance if distance <= self.noise => step * (1.0 - step) > MOST_SOFTNESS + NOISE_SHARE,
                distance if distance >= self.gap - self.noise => off <= error,
                _ => off < 0.5,
            }
        }))
    }

    /// The shortest series that keeps it.
    pub(super) fn sign(self, error: f64) -> Result<Option<Vec<f64>>> {
        for levels in 2..=MOST_LEVELS {
            // The least shape that passes has the steepest edge, so that the fewest rows are reported.
            for shape in (4..=32).map(|own| f64::from(own) / 4.0) {
                let mut sign = windowed(self.threshold, 1 << levels, shape);
                // The levels that it takes follow from its last term.
                sign[(1 << levels) - 1] += f64::EPSILON;
                if self.is_kept(&sign, error)? {
                    return Ok(Some(sign));
                }
            }
        }
        Ok(None)
    }
}
