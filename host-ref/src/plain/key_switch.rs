//! Key switching for any digit layout, step by step as [`Op::KeySwitch`] defines it.

use rayon::prelude::*;

use super::combine;
use super::conversion::{Lifted, divide_round};
use crate::rows::{Place, for_each_row};
use crate::{
    Batch, DigitLayout, Error, Op, PrimeRing, Ring, Rotation, Shape, Shaped, SwitchInput, SwitchKey,
    automorphism_source,
};

/// An operand's primes and then the special ones.
pub(super) struct Extended<'a> {
    pub(super) layout: DigitLayout,
    pub(super) primes: usize,
    pub(super) positions: Vec<usize>,
    pub(super) basis: Vec<&'a PrimeRing>,
}

impl<'a> Extended<'a> {
    pub(super) fn new(ring: &'a Ring, layout: DigitLayout, primes: usize) -> Self {
        let positions: Vec<usize> = (0..primes).chain(layout.special()).collect();
        Self {
            layout,
            primes,
            basis: positions.iter().map(|&position| &ring.primes()[position]).collect(),
            positions,
        }
    }

    /// For each rotation, both halves of `Σ σ(d_j) · key_j`, where `d_j` are the digits of `poly`.
    pub(super) fn key_sums(
        &self,
        poly: &[u64],
        centred: bool,
        rotations: &[Rotation<'_>],
    ) -> Vec<[Vec<u64>; 2]> {
        let degree = poly.len() / self.primes;
        let digits: Vec<_> = (0..self.layout.digit_count(self.primes))
            .into_par_iter()
            .map(|digit| self.layout.digit(digit, self.primes))
            .map(|rows| {
                Lifted::new(&self.basis[rows.clone()], centred, &poly[rows.start * degree..rows.end * degree])
            })
            .collect();

        // For each prime: a row for each rotation and key half.
        let sums: Vec<Vec<u64>> = (self.positions.par_iter().zip(&self.basis))
            .map(|(&position, prime)| {
                let (mut sums, mut row) = (vec![0; rotations.len() * 2 * degree], vec![0; degree]);
                for (number, digit) in digits.iter().enumerate() {
                    digit.transform(prime, &mut row);
                    for (slot, sum) in sums.chunks_exact_mut(degree).enumerate() {
                        let (element, key) = rotations[slot / 2];
                        for (index, (x, &k)) in
                            sum.iter_mut().zip(key.row(number, slot % 2, position)).enumerate()
                        {
                            *x = prime.modulus().mad(row[automorphism_source(degree, element, index)], k, *x);
                        }
                    }
                }
                sums
            })
            .collect();
        let half =
            |slot: usize| sums.iter().flat_map(|rows| &rows[slot * degree..][..degree]).copied().collect();
        (0..rotations.len()).map(|number| [half(2 * number), half(2 * number + 1)]).collect()
    }
}

/// For each rotation, its key sums for the last polynomial of each item of `source`, divided by `P`.
fn key_products(
    ring: &Ring,
    source: &Batch,
    centred: bool,
    rotations: &[Rotation<'_>],
) -> Result<Vec<Batch>, Error> {
    let Some(layout) = rotations.first().map(|(_, key)| key.layout()) else { return Ok(Vec::new()) };
    let Shape { items, polys, primes } = source.shape();
    let (extended, poly_words) = (Extended::new(ring, layout, primes), primes * ring.degree());
    let zeros = |_| Batch::zeros(ring, Shape::new(items, 2, primes));
    let mut outputs = rotations.iter().map(zeros).collect::<Result<Vec<_>, _>>()?;
    for (item, words) in source.words().chunks_exact(polys * poly_words).enumerate() {
        let sums = extended.key_sums(&words[(polys - 1) * poly_words..], centred, rotations);
        for (output, halves) in outputs.iter_mut().zip(sums) {
            let quotients = output.words_mut().chunks_exact_mut(poly_words).skip(2 * item);
            halves
                .iter()
                .zip(quotients)
                .for_each(|(sum, quotient)| divide_round(&extended.basis, sum, quotient));
        }
    }
    Ok(outputs)
}

/// Adds all but the last polynomial of `source` to `output`.
fn add_leading(ring: &Ring, source: &Batch, output: &mut Batch) {
    for_each_row(output, |at: Place, row| {
        if at.poly + 1 < source.shape().polys {
            combine(row, Some(source), at, |x, y| ring.primes()[at.prime].modulus().add(x, y));
        }
    });
}

pub(super) fn switch(ring: &Ring, input: SwitchInput<'_, Batch>, key: &SwitchKey) -> Result<Batch, Error> {
    let source = match input {
        SwitchInput::Triple(triple) => triple.clone(),
        SwitchInput::Product(left, right) => ring.run_plain(&Op::Multiply { left, right, addend: None })?,
        SwitchInput::Automorphism(input, element) => ring.run_plain(&Op::Automorphism { input, element })?,
    };
    let mut output = key_products(ring, &source, key.layout().centres_digits(), &[(1, key)])?.remove(0);
    add_leading(ring, &source, &mut output);
    Ok(output)
}

pub(crate) fn hoisted(ring: &Ring, input: &Batch, rotations: &[Rotation<'_>]) -> Result<Vec<Batch>, Error> {
    let mut outputs = key_products(ring, input, true, rotations)?;
    for (output, &(element, _)) in outputs.iter_mut().zip(rotations) {
        add_leading(ring, &ring.run_plain(&Op::Automorphism { input, element })?, output);
    }
    Ok(outputs)
}
