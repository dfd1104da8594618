//! A transform's diagonals, encoded straight into their compact form.

use num_complex::Complex64;
use rayon::prelude::*;
use vulkhe_host_ref::{Diagonals, DigitLayout};

use super::Encoder;
use crate::rows::runs_in_task;
use crate::{Parameters, Result};

/// The fewest slots after which `values`, a power of two of them, repeat.
pub(crate) fn period_of(values: &[Complex64]) -> usize {
    let mut period = values.len();
    while period > 1 && values[..period / 2] == values[period / 2..period] {
        period /= 2;
    }
    period
}

/// Encodes `count` diagonals, if there are any, for operands up to the last data prime of `layout`. `fill` gets each
/// one's number and `period` zeros, a power of two up to the slots, to put its values in.
pub(crate) fn encode_diagonals<T: Copy + Default + Into<Complex64>>(
    parameters: &Parameters,
    layout: DigitLayout,
    scale: f64,
    count: usize,
    period: usize,
    fill: impl Fn(usize, &mut [T]) + Sync,
) -> Result<Option<Diagonals>> {
    if count == 0 {
        return Ok(None);
    }
    // Shorter rows would not fill the widest SIMD tile.
    let stored = period.max(32).min(parameters.slots());
    let (positions, level) = (layout.positions().collect::<Vec<_>>(), layout.kept_primes() - 1);
    let length = positions.len() * 2 * stored;
    let encode = |words: &mut [u64]| {
        let diagonals = words.par_chunks_exact_mut(length).enumerate().with_min_len(runs_in_task(length));
        diagonals.try_for_each_init(
            || (Encoder::new(parameters, stored), Vec::with_capacity(stored)),
            |(encoder, values), (number, rows)| {
                values.clear();
                values.resize(period, T::default());
                fill(number, values);
                while values.len() < stored {
                    values.extend_from_within(..);
                }
                encoder.encode(values, scale, level, &positions, rows)
            },
        )
    };
    Diagonals::from_runs(parameters.ring(), layout, count, parameters.slots() / stored, encode).map(Some)
}
