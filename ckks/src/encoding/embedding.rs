//! The canonical embedding: slot `j` is the polynomial's value at `ζ^(3^j)`, with `ζ = exp(iπ/N)`.
//!
//! SEAL transforms `N` points, slots and conjugates. The second half of that transform is, to the
//! last bit, the conjugate of the first, so this does the first half alone, in SEAL's order of
//! operations and with no fused multiply-add.

use std::f64::consts::TAU;

use num_complex::Complex64;
use zeroize::Zeroize;

pub(crate) struct Embedding {
    /// The stage with `h` blocks uses entries `h..2h`.
    twiddles: Vec<Complex64>,
    /// Where each slot lies among the points. An odd slot lies there conjugated.
    places: Vec<u32>,
}

/// `ζ^t` for `t < N`, from the first octant, so that the symmetries are exact.
fn root(t: usize, degree: usize) -> Complex64 {
    if t > degree / 2 {
        -root(degree - t, degree).conj()
    } else if t > degree / 4 {
        let mirrored = root(degree / 2 - t, degree);
        Complex64::new(mirrored.im, mirrored.re)
    } else {
        Complex64::cis(TAU * t as f64 / (2 * degree) as f64)
    }
}

fn conjugate_if_odd(slot: usize, value: Complex64) -> Complex64 {
    Complex64::new(value.re, if slot % 2 == 1 { -value.im } else { value.im })
}

impl Embedding {
    pub(crate) fn new(degree: usize) -> Self {
        let reverse = |index: usize| index.reverse_bits() >> (usize::BITS - degree.ilog2());
        let twiddle =
            |entry: usize| root(reverse(entry + entry.checked_ilog2().map_or(0, |log| 1 << log)), degree);
        let exponents = std::iter::successors(Some(1), |exponent| Some(exponent * 3 % (2 * degree)));
        let places = exponents
            .take(degree / 2)
            .map(|exponent| reverse(exponent / 2))
            .map(|place| place.min(degree - 1 - place) as u32);
        Self { twiddles: (0..degree / 2).map(twiddle).collect(), places: places.collect() }
    }

    fn stage(
        &self,
        points: &mut [Complex64],
        blocks: usize,
        butterfly: impl Fn(Complex64, Complex64, Complex64) -> (Complex64, Complex64),
    ) {
        let half = points.len() / blocks / 2;
        for (block, &twiddle) in points.chunks_exact_mut(2 * half).zip(&self.twiddles[blocks..]) {
            let (upper, lower) = block.split_at_mut(half);
            upper.iter_mut().zip(lower).for_each(|(u, v)| (*u, *v) = butterfly(*u, *v, twiddle));
        }
    }

    /// The unrounded coefficients of the polynomial with these slots, times `scale`.
    ///
    /// With fewer `points` than slots, the slots repeat that often, and these are the coefficients of the powers of
    /// `X^(slots/points)`. They equal the whole transform's, whose first stages would only double some points and
    /// clear the others.
    pub(crate) fn interpolate(
        &self,
        slots: impl Iterator<Item = Complex64>,
        scale: f64,
        points: &mut [Complex64],
        coefficients: &mut [f64],
    ) {
        let shift = (self.places.len() / points.len()).ilog2();
        points.fill(Complex64::ZERO);
        for (slot, (value, &place)) in slots.zip(&self.places).enumerate() {
            points[place as usize >> shift] = conjugate_if_odd(slot, value);
        }
        for stage in (0..points.len().ilog2()).rev() {
            self.stage(points, 1 << stage, |u, v, twiddle| (u + v, (u - v) * twiddle.conj()));
        }
        let factor = scale / (2 * points.len()) as f64;
        let (low, high) = coefficients.split_at_mut(points.len());
        for (point, (low, high)) in points.iter().zip(low.iter_mut().zip(high)) {
            (*low, *high) = (2.0 * point.re * factor, 2.0 * point.im * factor);
        }
    }

    /// The slots of the polynomial with these `N` coefficients.
    pub(crate) fn evaluate<T>(&self, coefficients: &[f64], keep: impl Fn(Complex64) -> T) -> Vec<T> {
        let (low, high) = coefficients.split_at(self.places.len());
        let mut points: Vec<_> = low.iter().zip(high).map(|(&re, &im)| Complex64::new(re, im)).collect();
        for stage in 0..points.len().ilog2() {
            self.stage(&mut points, 1 << stage, |u, v, twiddle| (u + v * twiddle, u - v * twiddle));
        }
        let slots = self
            .places
            .iter()
            .enumerate()
            .map(|(slot, &place)| keep(conjugate_if_odd(slot, points[place as usize])))
            .collect();
        points.iter_mut().flat_map(|point| [&mut point.re, &mut point.im]).for_each(Zeroize::zeroize);
        slots
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_are_values_at_powers_of_three() {
        let slots: Vec<_> = (0..16).map(|j| Complex64::new(f64::from(j), 1.0 / f64::from(j + 1))).collect();
        let embedding = Embedding::new(32);
        let mut coefficients = [0.0; 32];
        embedding.interpolate(slots.iter().copied(), 1.0, &mut [Complex64::ZERO; 16], &mut coefficients);
        for ((j, slot), evaluated) in (0..).zip(&slots).zip(embedding.evaluate(&coefficients, |slot| slot)) {
            let point = Complex64::cis(TAU * f64::from(3u32.pow(j) % 64) / 64.0);
            let value = coefficients.iter().rev().fold(Complex64::ZERO, |sum, c| sum * point + c);
            assert!((value - slot).norm() < 1e-12 && (evaluated - slot).norm() < 1e-12, "slot {j}");
        }
    }
}
