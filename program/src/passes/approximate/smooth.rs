//! Chebyshev series for smooth functions.

use vulkhe::Polynomial;

use crate::ir::interval::Interval;
use crate::ir::stage::series;

/// Twelve levels, and about 128 products.
pub(super) const MOST_DEGREE: usize = 4095;

pub(super) struct Fit {
    pub(super) coefficients: Vec<f64>,
    pub(super) error: f64,
}

/// The series of least degree, up to `most_degree`, that is within `allowed` of `function` on `interval`. Failing
/// that, the least error that was seen.
pub(super) fn fit(
    function: impl Fn(f64) -> f64,
    interval: Interval,
    allowed: f64,
    most_degree: usize,
) -> Result<Fit, f64> {
    let on_unit =
        |u: f64| function((interval.centre() + interval.radius() * u).clamp(interval.low, interval.high));
    let (mut least, mut converges) = (f64::INFINITY, true);
    for highest in [15, 63, 255, 1023, MOST_DEGREE].into_iter().filter(|&highest| highest <= most_degree) {
        // The longest is slow to fit, so it must have a chance.
        if highest == MOST_DEGREE && !converges {
            break;
        }
        // Cutting a longer series comes nearer to the best polynomial than interpolating does.
        let long = Polynomial::fit(on_unit, -1.0..=1.0, 2 * highest + 1).map_err(|_| least)?;
        let long = long.coefficients();
        let tail = |degree: usize| long.iter().skip(degree + 1).map(|c| c.abs()).sum::<f64>();
        let degree = (0..highest).find(|&degree| tail(degree) <= allowed).unwrap_or(highest);
        let error_at = |degree: usize| {
            // The grid also finds a spike that the nodes stepped over.
            let (coefficients, points) =
                (&long[..long.len().min(degree + 1)], Interval::UNIT.grid(4099 + 4 * highest));
            let misses = points.map(|u| (series(coefficients, u) - on_unit(u)).abs());
            (
                coefficients,
                misses
                    .fold(0.0, |largest, miss| if miss.is_nan() { f64::INFINITY } else { miss.max(largest) }),
            )
        };
        // The tail's sum overstates the error, which matters where a few terms cost a level.
        let shorter =
            Some((1 << degree.max(1).ilog2()) - 1).filter(|&own| own > 2 && tail(own) <= 2.0 * allowed);
        let (coefficients, error) =
            shorter.map(error_at).filter(|own| own.1 <= allowed).unwrap_or_else(|| error_at(degree));
        if error <= allowed {
            return Ok(Fit { coefficients: coefficients.to_vec(), error });
        }
        (least, converges) = (least.min(error), 8.0 * error < least);
    }
    Err(least)
}

/// The series' largest slope within ±1.
pub(super) fn steepest(coefficients: &[f64]) -> f64 {
    let grid = Interval::UNIT.grid(2 * coefficients.len());
    let points: Vec<(f64, f64)> = grid.map(|u| (u, series(coefficients, u))).collect();
    points
        .windows(2)
        .map(|pair| ((pair[1].1 - pair[0].1) / (pair[1].0 - pair[0].0)).abs())
        .fold(0.0, f64::max)
}
