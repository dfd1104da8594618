//! A corner as one Chebyshev series. Its error is largest at the corner, and falls with the distance from there, so
//! most values get far less of it than a composed sign gives them.

use std::f64::consts::FRAC_2_PI;

use crate::ir::function::Function;

/// A longer series takes more products than a composed sign, and more precision.
pub(crate) const CORNER_LEVELS: std::ops::RangeInclusive<u32> = 3..=10;

/// How much of an absolute value a function with a corner has.
pub(super) fn share(function: &Function) -> f64 {
    if *function == Function::Relu { 0.5 } else { 1.0 }
}

/// The largest error of the series that takes so many levels, within ±1.
pub(crate) fn corner_error(function: &Function, levels: u32) -> f64 {
    share(function) * FRAC_2_PI / f64::from((1 << levels) - 1)
}

/// That series, times `size`. It is cut from the infinite one.
pub(super) fn coefficients(function: &Function, levels: u32, size: f64) -> Vec<f64> {
    let of_abs = |degree: u32| match degree {
        0 => FRAC_2_PI,
        _ if degree % 2 == 1 => 0.0,
        _ => FRAC_2_PI * if degree % 4 == 2 { 2.0 } else { -2.0 } / f64::from(degree * degree - 1),
    };
    let mut all: Vec<f64> =
        (0..(1 << levels) - 1).map(|degree| size * share(function) * of_abs(degree)).collect();
    all[1] = size * (1.0 - share(function));
    all
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ir::graph::Unary;
    use crate::ir::interval::Interval;
    use crate::ir::stage::series;

    #[test]
    fn the_stated_error_is_the_largest() {
        for (function, levels) in [Function::Relu, Function::Abs]
            .iter()
            .flat_map(|own| CORNER_LEVELS.map(move |levels| (own, levels)))
        {
            let own = coefficients(function, levels, 1.0);
            let worst = Interval::UNIT
                .grid(8192)
                .map(|x| (series(&own, x) - function.value(x)).abs())
                .fold(0.0, f64::max);
            assert!(
                (worst / corner_error(function, levels) - 1.0).abs() < 1e-6,
                "{function:?} {levels}: {worst}"
            );
        }
    }
}
