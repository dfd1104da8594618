//! Exact changes of basis through mixed-radix digits (Garner's algorithm).
//!
//! An integer below `p0·p1·…` is `v0 + p0·(v1 + p1·(…))` with each `v_k < p_k`. With odd primes,
//! taking `(p_k − 1)/2` from every digit gives exactly the integers nearest zero. No step is
//! approximate, so every back end arrives at the same words however it orders the work.

use rayon::prelude::*;

use crate::{PrimeRing, Ring};

fn centre(prime: &PrimeRing, centred: bool) -> u64 {
    if centred { prime.modulus().value() / 2 } else { 0 }
}

/// Replaces rows of coefficients by their digits, each raised by its [`centre`].
fn to_digits(basis: &[&PrimeRing], centred: bool, rows: &mut [u64]) {
    let degree = rows.len() / basis.len();
    for (position, prime) in basis.iter().enumerate() {
        let modulus = prime.modulus();
        let (digits, rest) = rows.split_at_mut(position * degree);
        let row = &mut rest[..degree];
        row.iter_mut().for_each(|x| *x = modulus.add(*x, centre(prime, centred)));
        for (digit, earlier) in digits.chunks_exact(degree).zip(basis) {
            let inverse = modulus.shoup(modulus.inverse(earlier.modulus().value()));
            for (x, &v) in row.iter_mut().zip(digit) {
                *x = modulus.mul_shoup(modulus.sub(*x, modulus.reduce(v)), inverse);
            }
        }
    }
}

/// A polynomial with integer coefficients, recovered from its residues.
pub(super) struct Lifted<'a> {
    basis: &'a [&'a PrimeRing],
    centred: bool,
    digits: Vec<u64>,
}

impl<'a> Lifted<'a> {
    /// Lifts transformed `rows` to the integers nearest zero if `centred`, else to the least
    /// non-negative ones.
    pub(super) fn new(basis: &'a [&'a PrimeRing], centred: bool, rows: &[u64]) -> Self {
        let mut digits = rows.to_vec();
        digits
            .par_chunks_exact_mut(rows.len() / basis.len())
            .zip(basis)
            .for_each(|(row, prime)| prime.inverse_plain(row));
        to_digits(basis, centred, &mut digits);
        Self { basis, centred, digits }
    }

    /// Writes the polynomial's transform modulo `target` to `row`.
    pub(super) fn transform(&self, target: &PrimeRing, row: &mut [u64]) {
        let modulus = target.modulus();
        row.fill(0);
        for (digit, prime) in self.digits.chunks_exact(row.len()).zip(self.basis).rev() {
            let radix = prime.modulus().value();
            let uncentre = modulus.negate(modulus.reduce(centre(prime, self.centred)));
            row.iter_mut()
                .zip(digit)
                .for_each(|(x, &v)| *x = modulus.mad(*x, radix, v.wrapping_add(uncentre)));
        }
        target.forward_plain(row);
    }
}

/// Divides a transformed polynomial over `basis` by the primes that `quotient` has no rows for,
/// rounding to the nearest integer.
pub(super) fn divide_round(basis: &[&PrimeRing], poly: &[u64], quotient: &mut [u64]) {
    let degree = poly.len() / basis.len();
    let (kept, dropped) = basis.split_at(quotient.len() / degree);
    let remainder = Lifted::new(dropped, true, &poly[quotient.len()..]);
    let rows = quotient.par_chunks_exact_mut(degree).zip(poly.par_chunks_exact(degree));
    rows.zip(kept).for_each(|((row, dividend), prime)| {
        let modulus = prime.modulus();
        let divisor = modulus.product(dropped.iter().map(|prime| prime.modulus().value()));
        let inverse = modulus.shoup(modulus.inverse(divisor));
        remainder.transform(prime, row);
        row.iter_mut().zip(dividend).for_each(|(x, &y)| *x = modulus.mul_shoup(modulus.sub(y, *x), inverse));
    });
}

/// Replaces the coefficients for the ring's first primes by their centred digits.
pub(crate) fn centred_digits(ring: &Ring, rows: &mut [u64]) {
    let basis: Vec<_> = ring.primes()[..rows.len() / ring.degree()].iter().collect();
    to_digits(&basis, true, rows);
}

/// The integers with these centred digits, times `factor`.
pub(crate) fn digits_to_f64(ring: &Ring, rows: &[u64], factor: f64, output: &mut [f64]) {
    output.fill(0.0);
    // The high digits of a small integer are exactly zero, so nothing cancels or overflows.
    for (digit, prime) in rows.chunks_exact(ring.degree()).zip(ring.primes()).rev() {
        let (radix, half) = (prime.modulus().value() as f64, centre(prime, true));
        for (x, &v) in output.iter_mut().zip(digit) {
            *x = *x * radix + v.wrapping_sub(half) as i64 as f64 * factor;
        }
    }
}
