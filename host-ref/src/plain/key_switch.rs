//! Key switching for any digit layout, step by step as [`Op::KeySwitch`] defines it.

use rayon::prelude::*;

use super::combine;
use super::conversion::{Lifted, divide_round};
use crate::rows::{Place, for_each_row};
use crate::{Batch, Error, Op, Ring, Rotation, Shape, Shaped, SwitchInput, SwitchKey, automorphism_source};

/// For each rotation, `round(Σ σ(d_j) · key_j / P)`, where `d_j` are the digits of the last
/// polynomial of each item of `source`.
fn key_products(
    ring: &Ring,
    source: &Batch,
    centred: bool,
    rotations: &[Rotation<'_>],
) -> Result<Vec<Batch>, Error> {
    let Some(layout) = rotations.first().map(|(_, key)| key.layout()) else { return Ok(Vec::new()) };
    let (Shape { items, polys, primes }, degree) = (source.shape(), ring.degree());
    let positions: Vec<usize> = (0..primes).chain(layout.special()).collect();
    let basis: Vec<_> = positions.iter().map(|&position| &ring.primes()[position]).collect();
    let zeros = |_| Batch::zeros(ring, Shape::new(items, 2, primes));
    let mut outputs = rotations.iter().map(zeros).collect::<Result<Vec<_>, _>>()?;

    let poly_words = primes * degree;
    for (item, words) in source.words().chunks_exact(polys * poly_words).enumerate() {
        let last = &words[(polys - 1) * poly_words..];
        let digits: Vec<_> = (0..layout.digit_count(primes))
            .into_par_iter()
            .map(|digit| layout.digit(digit, primes))
            .map(|rows| {
                Lifted::new(&basis[rows.clone()], centred, &last[rows.start * degree..rows.end * degree])
            })
            .collect();

        // For each prime: a row for each rotation and key half.
        let sums: Vec<Vec<u64>> = (positions.par_iter())
            .map(|&position| {
                let prime = &ring.primes()[position];
                let (mut sums, mut row) = (vec![0; rotations.len() * 2 * degree], vec![0; degree]);
                for (number, digit) in digits.iter().enumerate() {
                    digit.transform(prime, &mut row);
                    for (slot, sum) in sums.chunks_exact_mut(degree).enumerate() {
                        let (element, key) = rotations[slot / 2];
                        let key_row = key.batch().row(number, slot % 2, position);
                        for (index, (x, &k)) in sum.iter_mut().zip(key_row).enumerate() {
                            *x = prime.modulus().mad(row[automorphism_source(degree, element, index)], k, *x);
                        }
                    }
                }
                sums
            })
            .collect();

        for slot in 0..2 * rotations.len() {
            let sum: Vec<u64> =
                sums.iter().flat_map(|rows| &rows[slot * degree..][..degree]).copied().collect();
            let quotient =
                &mut outputs[slot / 2].words_mut()[(2 * item + slot % 2) * poly_words..][..poly_words];
            divide_round(&basis, &sum, quotient);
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
