//! The double-hoisted transform, step by step as [`Op::Transform`](crate::Op::Transform) defines it.

use rayon::prelude::*;

use super::conversion::divide_round;
use super::key_switch::Extended;
use crate::{Batch, Group, Ring, Rotation, Shaped, automorphism_source};

/// Two polynomials over the data and special primes.
type Pair = [Vec<u64>; 2];

impl Extended<'_> {
    /// `sum += σ(poly) · factor(row, index)`, over the rows that `poly` has.
    fn add_term(
        &self,
        sum: &mut [u64],
        poly: &[u64],
        element: usize,
        factor: impl Fn(usize, usize) -> u64 + Sync,
    ) {
        let degree = sum.len() / self.basis.len();
        let rows = sum.par_chunks_exact_mut(degree).zip(poly.par_chunks_exact(degree));
        rows.zip(&self.basis).enumerate().for_each(|(row, ((sum, source), prime))| {
            for (index, x) in sum.iter_mut().enumerate() {
                *x = prime.modulus().mad(
                    source[automorphism_source(degree, element, index)],
                    factor(row, index),
                    *x,
                );
            }
        });
    }

    fn baby_steps(&self, [first, second]: [&[u64]; 2], babies: &[Option<Rotation<'_>>]) -> Vec<Pair> {
        let special = || self.basis[self.primes..].iter().map(|prime| prime.modulus().value());
        let product: Vec<u64> = self.basis.iter().map(|prime| prime.modulus().product(special())).collect();
        let rotations: Vec<_> = babies.iter().flatten().copied().collect();
        let mut switched = self.key_sums(second, true, &rotations).into_iter();
        let step = |baby: &Option<Rotation<'_>>| {
            let zeros = || [0, 1].map(|_| vec![0; first.len() / self.primes * self.basis.len()]);
            let mut pair = baby.and_then(|_| switched.next()).unwrap_or_else(zeros);
            self.add_term(&mut pair[0], first, baby.map_or(1, |(element, _)| element), |row, _| product[row]);
            if baby.is_none() {
                self.add_term(&mut pair[1], second, 1, |row, _| product[row]);
            }
            pair
        };
        babies.iter().map(step).collect()
    }
}

pub(super) fn transform(
    ring: &Ring,
    input: &Batch,
    babies: &[Option<Rotation<'_>>],
    groups: &[Group<'_>],
    output: &mut Batch,
) {
    let (degree, primes, kept) = (ring.degree(), input.shape().primes, output.shape().primes);
    let extended = Extended::new(ring, groups[0].diagonals.layout(), primes);
    let results = output.words_mut().chunks_exact_mut(2 * kept * degree);
    for (pair, result) in input.words().chunks_exact(2 * primes * degree).zip(results) {
        let babies = extended.baby_steps(pair.split_at(primes * degree).into(), babies);
        let mut sums: Vec<Pair> = vec![[0, 1].map(|_| vec![0; extended.basis.len() * degree]); groups.len()];
        for (number, &Group { diagonals, babies: terms, giant }) in groups.iter().enumerate() {
            let mut sum = std::mem::take(&mut sums[number]);
            for (term, &baby) in terms.iter().enumerate() {
                let rows: Vec<_> =
                    extended.positions.iter().map(|&position| diagonals.row(term, position)).collect();
                for (sum, poly) in sum.iter_mut().zip(&babies[baby]) {
                    extended.add_term(sum, poly, 1, |row, index| rows[row][index >> diagonals.run().ilog2()]);
                }
            }
            let Some((rotation, parent)) = giant else {
                let quotients = result.chunks_exact_mut(kept * degree);
                sum.iter()
                    .zip(quotients)
                    .for_each(|(sum, quotient)| divide_round(&extended.basis, sum, quotient));
                continue;
            };
            let mut second = vec![0; primes * degree];
            divide_round(&extended.basis, &sum[1], &mut second);
            extended.add_term(&mut sums[parent][0], &sum[0], rotation.0, |_, _| 1);
            for (sum, half) in sums[parent].iter_mut().zip(&extended.key_sums(&second, true, &[rotation])[0])
            {
                extended.add_term(sum, half, 1, |_, _| 1);
            }
        }
    }
}
