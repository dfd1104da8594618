//! A transform's diagonals, encoded at their period.

use num_complex::Complex64;
use rayon::prelude::*;
use vulkhe_host_ref::{Diagonals, DigitLayout, Expansion};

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

/// An encoder of vectors that repeat every `period` slots, with room for one.
struct Repeater<'a, T> {
    encoder: Encoder<'a>,
    values: Vec<T>,
    period: usize,
}

/// Diagonals for operands up to the last data prime of `layout`, which repeat every `period` slots: a power of two.
pub(crate) struct DiagonalEncoding<'a> {
    pub(crate) parameters: &'a Parameters,
    pub(crate) layout: DigitLayout,
    pub(crate) scale: f64,
    pub(crate) period: usize,
    /// Whether the values are real, and their words to be those of [`Self::compact`].
    pub(crate) is_real: bool,
}

impl<T: Copy + Default> Repeater<'_, T> {
    /// Lets `fill` put values in a period of zeros, and repeats it.
    fn load(&mut self, fill: impl FnOnce(&mut [T])) {
        let stored = self.values.len();
        self.values.clear();
        self.values.resize(self.period, T::default());
        fill(&mut self.values);
        while self.values.len() < stored {
            self.values.extend_from_within(..);
        }
    }
}

impl<'a> DiagonalEncoding<'a> {
    /// The slots that are encoded. Shorter rows would not fill the widest SIMD tile.
    fn stored(&self) -> usize {
        self.period.max(32).min(self.parameters.slots())
    }

    fn repeater<T: Copy + Default>(&self) -> Repeater<'a, T> {
        let mut encoder = Encoder::new(self.parameters, self.stored());
        encoder.is_real = self.is_real;
        Repeater { encoder, values: vec![T::default(); self.stored()], period: self.period }
    }

    /// Encodes `count` diagonals, if there are any. `fill` gets each one's number and a period of zeros.
    pub(crate) fn rows<T: Copy + Default + Into<Complex64>>(
        &self,
        count: usize,
        fill: impl Fn(usize, &mut [T]) + Sync,
    ) -> Result<Option<Diagonals>> {
        if count == 0 {
            return Ok(None);
        }
        let (&Self { parameters, layout, scale, .. }, stored) = (self, self.stored());
        let (positions, level) = (layout.positions().collect::<Vec<_>>(), layout.kept_primes() - 1);
        let length = positions.len() * 2 * stored;
        let encode = |words: &mut [u64]| {
            let diagonals = words.par_chunks_exact_mut(length).enumerate().with_min_len(runs_in_task(length));
            diagonals.try_for_each_init(
                || self.repeater(),
                |own, (number, rows)| {
                    own.load(|values| fill(number, values));
                    own.encoder.encode(&own.values, scale, level, &positions, rows)
                },
            )
        };
        Diagonals::from_runs(parameters.ring(), layout, count, parameters.slots() / stored, encode).map(Some)
    }

    /// The same as half their coefficients, unless one of those outgrows a word.
    pub(crate) fn compact(
        &self,
        count: usize,
        expansion: Expansion,
        fill: impl Fn(usize, &mut [f64]) + Sync,
    ) -> Result<Option<Diagonals>> {
        let (&Self { parameters, layout, scale, .. }, stored) = (self, self.stored());
        let mut halves = vec![0; count * stored];
        let fitting = halves.par_chunks_exact_mut(stored).enumerate().map_init(
            || self.repeater(),
            |own, (number, half)| {
                own.load(|values| fill(number, values));
                own.encoder.interpolate(&own.values, scale, layout.kept_primes() - 1)?;
                Ok(own.encoder.lower_half().map(|lower| half.copy_from_slice(lower)).is_some())
            },
        );
        if count == 0 || fitting.collect::<Result<Vec<_>>>()?.contains(&false) {
            return self.rows(count, fill);
        }
        let run = parameters.slots() / stored;
        Ok(Some(Diagonals::compact(parameters.ring(), layout, run, &halves, expansion)?))
    }
}
