//! The sign as a composition of odd minimax polynomials (Lee, Lee, No and Kim, IEEE TDSC 2022). Each takes
//! `[gap, 1]` into a shorter interval below 1, which is the next one's.

use crate::ir::interval::Interval;
use crate::ir::stage::series;

/// The terms of each degree, and the widest gap at which its fit is well conditioned.
const DEGREES: [(usize, f64); 3] = [(2, 0.999), (4, 0.8), (8, 0.5)];
/// The series of degree 7 that is flattest at 1, over 1024. It finishes where a fit would be ill conditioned.
const FLAT: [f64; 8] = [0.0, 1225.0, 0.0, -245.0, 0.0, 49.0, 0.0, -5.0];
const MOST_LEVELS: usize = 48;

#[derive(Debug, Clone)]
pub(super) struct OddSeries {
    pub(super) coefficients: Vec<f64>,
    /// How far noise may move its operand.
    pub(super) slack: f64,
}

#[derive(Debug, Clone)]
pub(super) struct Composition {
    pub(super) steps: Vec<OddSeries>,
    /// Beyond the gap.
    pub(super) error: f64,
}

impl Composition {
    pub(super) fn value(&self, x: f64) -> f64 {
        self.steps.iter().fold(x, |x, step| series(&step.coefficients, x))
    }

    pub(super) fn depth(&self) -> u32 {
        self.steps.iter().map(|step| step.coefficients.len().ilog2()).sum()
    }
}

/// Solves equations whose last column is the right side, by Gauss and Jordan's elimination.
fn solve(mut rows: Vec<Vec<f64>>) -> Vec<f64> {
    let count = rows.len();
    for column in 0..count {
        let best = (column..count)
            .max_by(|&a, &b| rows[a][column].abs().total_cmp(&rows[b][column].abs()))
            .unwrap_or(column);
        rows.swap(column, best);
        let pivot = rows[column].clone();
        for (_, row) in rows.iter_mut().enumerate().filter(|&(number, _)| number != column) {
            let factor = row[column] / pivot[column];
            row.iter_mut().zip(&pivot).for_each(|(own, above)| *own -= factor * above);
        }
    }
    rows.iter().enumerate().map(|(number, row)| row[count] / row[number]).collect()
}

/// The ends of `[gap, 1]`, and where the series turns between them.
fn extremes(coefficients: &[f64], gap: f64) -> Vec<f64> {
    let (value, grid) = (
        |x| series(coefficients, x),
        Interval::new(gap, 1.0).grid(16 * coefficients.len()).collect::<Vec<_>>(),
    );
    let turns = grid
        .windows(3)
        .filter(|x| (value(x[1]) - value(x[0])) * (value(x[2]) - value(x[1])) < 0.0)
        .map(|x| {
            let (direction, mut low, mut high) = ((value(x[1]) - value(x[0])).signum(), x[0], x[2]);
            for _ in 0..40 {
                let (left, right) = (low + (high - low) / 3.0, high - (high - low) / 3.0);
                if direction * value(left) < direction * value(right) { low = left } else { high = right }
            }
            low
        });
    [gap].into_iter().chain(turns).chain([1.0]).collect()
}

/// The odd series of `terms` terms that is nearest 1 on `[gap, 1]`, by Remez's exchange, and its values there.
fn minimax(terms: usize, gap: f64) -> (Vec<f64>, Interval) {
    let mut points: Vec<f64> = Interval::new(gap * gap, 1.0).grid(terms).map(f64::sqrt).collect();
    let mut coefficients = Vec::new();
    for _ in 0..12 {
        let equation = |(number, x): (usize, &f64)| {
            let basis = (0..terms).map(|term| ((2 * term + 1) as f64 * x.acos()).cos());
            basis.chain([if number % 2 == 0 { 1.0 } else { -1.0 }, 1.0]).collect()
        };
        coefficients = solve(points.iter().enumerate().map(equation).collect())[..terms]
            .iter()
            .flat_map(|&c| [0.0, c])
            .collect();
        points = extremes(&coefficients, gap);
        if points.len() != terms + 1 {
            break;
        }
    }
    let values = Interval::of(points.iter().map(|&x| series(&coefficients, x)));
    (coefficients, values)
}

/// The composition of least depth that is within `allowed` of the sign for `gap ≤ |x| ≤ 1`.
pub(super) fn compose(gap: f64, allowed: f64) -> Option<Composition> {
    // For each depth, the steps that leave the widest gap, that gap, and the room for noise around it.
    let mut best: Vec<Option<(Vec<OddSeries>, f64, f64)>> = vec![None; MOST_LEVELS + 5];
    let mut finished: Vec<Option<Composition>> = vec![None; MOST_LEVELS + 5];
    let slack = (gap / 8.0).min(1.0 / 512.0);
    best[0] = Some((Vec::new(), gap - slack, slack));
    for depth in 0..=MOST_LEVELS {
        if let Some(done) = finished[depth].take() {
            return Some(done);
        }
        let Some((steps, gap, slack)) = best[depth].take() else { continue };
        let flat = OddSeries { coefficients: FLAT.map(|c| c / 1024.0).into(), slack };
        let error = (1.0 - series(&flat.coefficients, gap)).max(1e-15);
        if error <= allowed {
            finished[depth + 3] = Some(Composition { steps: [&steps[..], &[flat]].concat(), error });
        }
        for (terms, widest) in DEGREES {
            // The first operand is not scaled down to leave room for noise, so its fit reaches past 1.
            let (coefficients, mut values) = minimax(terms, gap.min(widest));
            values = values.join(Interval::point(series(
                &coefficients,
                1.0 + if steps.is_empty() { slack } else { 0.0 },
            )));
            let then = |divisor: f64| {
                [
                    &steps[..],
                    &[OddSeries { coefficients: coefficients.iter().map(|c| c / divisor).collect(), slack }],
                ]
                .concat()
            };
            let (next, error) = (depth + terms.ilog2() as usize + 1, values.radius() / values.centre());
            if error <= allowed {
                finished[next] = Some(Composition { steps: then(values.centre()), error });
            }
            let room = 0.1 * values.low.min(values.radius().max(1e-3));
            let (divisor, wider) = (values.high + room, (values.low - room) / (values.high + room));
            if best[next].as_ref().is_none_or(|&(_, other, _)| wider > other) && wider > 0.0 {
                best[next] = Some((then(divisor), wider, room / divisor));
            }
        }
    }
    None
}

/// The composition `s` of least depth for which `x · s(x)` is within `allowed` of `|x|`, with that error.
pub(super) fn compose_for_abs(allowed: f64) -> Option<Composition> {
    let with_gap = |gap: f64| {
        let composition = compose(gap.min(0.5), allowed)?;
        let inside =
            Interval::new(0.0, gap.min(0.5)).grid(256).map(|x| x * (1.0 - composition.value(x)).abs());
        let error = inside.fold(composition.error, f64::max);
        (error <= allowed).then_some(Composition { error, ..composition })
    };
    // Within the gap the product is small, so the gap can be several times the error.
    [16.0, 11.0, 8.0, 4.0, 1.0]
        .into_iter()
        .filter_map(|factor| with_gap(factor * allowed))
        .take(2)
        .min_by_key(Composition::depth)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn compositions_meet_their_error_everywhere_beyond_the_gap() {
        for (gap, allowed, most_levels) in
            [(0.4, 1e-2, 4), (1e-2, 1e-3, 13), (1e-5, 1e-9, 30), (1e-7, 0.1, 33)]
        {
            let composition = compose(gap, allowed).unwrap();
            let points = (0..20000)
                .map(|step| gap.powf(f64::from(step) / 19999.0))
                .chain(Interval::new(gap, 1.0).grid(20000));
            let worst = points.map(|x| (composition.value(-x) + 1.0).abs()).fold(0.0, f64::max);
            assert!(
                worst <= allowed && composition.depth() <= most_levels,
                "{gap}: {worst} in {}",
                composition.depth()
            );
        }
    }

    #[test]
    fn the_absolute_value_has_no_gap() {
        for allowed in [1e-2, 1e-4, 1e-6] {
            let composition = compose_for_abs(allowed).unwrap();
            let worst = Interval::new(0.0, 1.0)
                .grid(100_000)
                .map(|x| (x * composition.value(x) - x).abs())
                .fold(0.0, f64::max);
            assert!(worst <= 1.001 * allowed, "{allowed}: {worst}");
        }
    }
}
