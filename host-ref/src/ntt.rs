//! The plain radix-2 negacyclic transform, with Harvey's lazy butterflies.
//!
//! Coefficients are in natural order. Entry `i` of a transform is the polynomial's value at
//! `ψ^(2·rev(i) + 1)`, where `ψ` is the smallest root of order `2N`.

use crate::galois::reverse_bits;
use crate::modulus::fold;
use crate::primes::smallest_root;
use crate::{Modulus, ShoupFactor};

/// Entry `i` is `ψ^rev(i)`. Stage `m` of the forward transform uses entries `m..2m`.
pub(crate) fn twiddles(modulus: &Modulus, degree: usize) -> Vec<ShoupFactor> {
    let root = modulus.shoup(smallest_root(modulus, degree));
    let mut table = vec![ShoupFactor::default(); degree];
    let mut power = 1;
    for exponent in 0..degree {
        table[reverse_bits(exponent, degree)] = modulus.shoup(power);
        power = modulus.mul_shoup(power, root);
    }
    table
}

/// Residues in, residues out. Values stay below `4q` between stages.
pub(crate) fn forward(modulus: &Modulus, twiddles: &[ShoupFactor], row: &mut [u64]) {
    let twice = 2 * modulus.value();
    for blocks in (0..row.len().ilog2()).map(|stage| 1 << stage) {
        let half = row.len() / blocks / 2;
        for (block, &twiddle) in row.chunks_exact_mut(2 * half).zip(&twiddles[blocks..]) {
            let (upper, lower) = block.split_at_mut(half);
            for (x, y) in upper.iter_mut().zip(lower) {
                let (kept, product) = (fold(*x, twice), modulus.mul_shoup_lazy(*y, twiddle));
                *x = kept.wrapping_add(product);
                *y = kept.wrapping_add(twice).wrapping_sub(product);
            }
        }
    }
    row.iter_mut().for_each(|x| *x = fold(fold(*x, twice), modulus.value()));
}

/// Undoes [`forward`], the factor `1/N` included. Values stay below `2q` between stages.
///
/// The inverse of twiddle `m + i` is minus twiddle `2m − 1 − i`, so one table serves both ways.
pub(crate) fn inverse(
    modulus: &Modulus,
    twiddles: &[ShoupFactor],
    degree_inverse: ShoupFactor,
    row: &mut [u64],
) {
    let twice = 2 * modulus.value();
    for blocks in (0..row.len().ilog2()).rev().map(|stage| 1 << stage) {
        let half = row.len() / blocks / 2;
        let mirrored = twiddles[blocks..2 * blocks].iter().rev();
        for (block, &twiddle) in row.chunks_exact_mut(2 * half).zip(mirrored) {
            let (upper, lower) = block.split_at_mut(half);
            for (x, y) in upper.iter_mut().zip(lower) {
                let difference = y.wrapping_add(twice).wrapping_sub(*x);
                *x = fold(x.wrapping_add(*y), twice);
                *y = modulus.mul_shoup_lazy(difference, twiddle);
            }
        }
    }
    row.iter_mut().for_each(|x| *x = modulus.mul_shoup(*x, degree_inverse));
}
