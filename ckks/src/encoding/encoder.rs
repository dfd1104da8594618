//! From slots to transformed rows, at a cost that follows the slots' period.

use num_complex::Complex64;
use rayon::prelude::*;
use vulkhe_host_ref::PrimeRing;

use crate::rows::runs_in_task;
use crate::{Error, Parameters, Result, RingError, scale};

/// A coefficient beyond a word is split into a multiple of this and the rest.
const SPLIT: u64 = 1 << 62;

/// Encodes vectors of one period, and keeps its buffers between them.
///
/// A vector of period `p` is a polynomial in `X^(N/2p)`, so its rows have only `2p` words: one for each run of equal
/// entries in the whole transform.
pub(super) struct Encoder<'a> {
    parameters: &'a Parameters,
    points: Vec<Complex64>,
    coefficients: Vec<f64>,
    /// The rounded coefficients, as `low + SPLIT · high`. Without `high`, they are `low`; without either, too large.
    low: Vec<i64>,
    high: Vec<i64>,
    /// Real slots give coefficients whose upper half mirrors the lower, but for rounding. This makes that exact.
    pub(super) is_real: bool,
}

impl<'a> Encoder<'a> {
    /// The period is a power of two, from 8 to the slots.
    pub(super) fn new(parameters: &'a Parameters, period: usize) -> Self {
        let (points, coefficients) = (vec![Complex64::ZERO; period], vec![0.0; 2 * period]);
        Self { parameters, points, coefficients, low: Vec::new(), high: Vec::new(), is_real: false }
    }

    /// Encodes one period of values that fit `level` into rows for the primes at `positions`.
    pub(super) fn encode<T: Copy + Into<Complex64>>(
        &mut self,
        values: &[T],
        scale: f64,
        level: usize,
        positions: &[usize],
        rows: &mut [u64],
    ) -> Result<()> {
        self.interpolate(values, scale, level)?;
        let (parameters, length) = (self.parameters, self.coefficients.len());
        let rows = rows.par_chunks_exact_mut(length).zip(positions).with_min_len(runs_in_task(length));
        Ok(rows.try_for_each_init(Vec::new, |scratch, (row, &position)| {
            let prime = parameters.ring().primes()[position].subring(length)?;
            self.reduce(prime, row, scratch)?;
            prime.forward(row)
        })?)
    }

    /// Finds the rounded coefficients of one period of values that fit `level`.
    pub(super) fn interpolate<T: Copy + Into<Complex64>>(
        &mut self,
        values: &[T],
        scale: f64,
        level: usize,
    ) -> Result<()> {
        if values.len() > self.points.len() {
            return Err(Error::TooManyValues { count: values.len(), slots: self.points.len() });
        }
        scale::check_fits(self.parameters, scale, level, 1)?;
        let slots = values.iter().map(|&value| value.into());
        self.parameters.embedding().interpolate(slots, scale, &mut self.points, &mut self.coefficients);
        if self.is_real {
            let (lower, upper) = self.coefficients.split_at_mut(self.points.len());
            upper[0] = 0.0;
            upper[1..].iter_mut().rev().zip(&lower[1..]).for_each(|(image, own)| *image = -own);
        }
        self.round(self.largest_coefficient(values, scale, level)?);
        Ok(())
    }

    /// The first half of those coefficients, if they are all below 2^62 in size.
    pub(super) fn lower_half(&self) -> Option<&[i64]> {
        let is_small = self.high.is_empty() && self.low.iter().all(|own| own.unsigned_abs() < SPLIT);
        self.low.get(..self.points.len()).filter(|_| is_small)
    }

    /// Refuses one that does not fit `level`, and blames the largest of `values`.
    fn largest_coefficient<T: Copy + Into<Complex64>>(
        &self,
        values: &[T],
        scale: f64,
        level: usize,
    ) -> Result<f64> {
        // As integers, the bits of sizes sort like the sizes, with NaN above infinity.
        let size_bits = |x: f64| x.abs().to_bits();
        let largest = f64::from_bits(
            self.coefficients.iter().fold(size_bits(1.0), |largest, &x| largest.max(size_bits(x))),
        );
        let room = f64::from(self.parameters.modulus_bits(level)) - 2.0;
        if largest.is_finite() && largest.log2().ceil() <= room {
            return Ok(largest);
        }
        let parts = values
            .iter()
            .enumerate()
            .flat_map(|(position, &value)| [value.into().re, value.into().im].map(|part| (position, part)));
        let (position, value) = parts.rev().max_by_key(|&(_, part)| size_bits(part)).unwrap_or_default();
        let limit = (room.exp2().min(f64::MAX) / scale).min(f64::MAX / self.parameters.degree() as f64);
        Err(Error::Unencodable { position, value, limit })
    }

    fn round(&mut self, largest: f64) {
        let (coefficients, split) = (self.coefficients.iter(), SPLIT as f64);
        self.low.clear();
        self.high.clear();
        if largest < scale::WORD_LIMIT {
            self.low.extend(coefficients.map(|&x| scale::round_to_word(x)));
        } else if largest < scale::WORD_LIMIT * split {
            // Each part takes some of the mantissa's bits, so both are exact.
            self.high.extend(coefficients.clone().map(|&x| (x / split) as i64));
            let rest = |(&x, &high): (&f64, &i64)| scale::round_to_word(x - high as f64 * split);
            self.low.extend(coefficients.zip(&self.high).map(rest));
        }
    }

    /// Fills `row` with the residues of the rounded coefficients.
    fn reduce(&self, prime: &PrimeRing, row: &mut [u64], scratch: &mut Vec<u64>) -> Result<(), RingError> {
        if self.low.is_empty() {
            row.iter_mut()
                .zip(&self.coefficients)
                .for_each(|(word, &x)| *word = scale::residue(prime.modulus(), x));
            return Ok(());
        }
        prime.set_signed(row, &self.low)?;
        if !self.high.is_empty() {
            scratch.resize(row.len(), 0);
            prime.set_signed(scratch, &self.high)?;
            prime.scale(scratch, SPLIT)?;
            prime.add(row, scratch)?;
        }
        Ok(())
    }
}
