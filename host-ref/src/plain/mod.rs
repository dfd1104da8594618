//! Every operation in its plainest form, parallel over rows. This is the portable path and the
//! reference for the SIMD code and the GPU kernels, so clarity wins over speed.

mod conversion;
mod key_switch;
mod linear_transform;

use rayon::prelude::*;

pub(crate) use conversion::{centred_digits, digits_to_f64};
pub(crate) use key_switch::hoisted;

use crate::rows::{Place, for_each_row};
use crate::{Batch, Error, Modulus, Op, Ring, Shaped, SwitchInput, SwitchKey, automorphism_source};

/// Folds the matching row of `operand`, if it has that polynomial, into `row`.
fn combine(row: &mut [u64], operand: Option<&Batch>, at: Place, rule: impl Fn(u64, u64) -> u64) {
    if let Some(other) = operand.and_then(|operand| operand.row_if_present(at.item, at.poly, at.prime)) {
        row.iter_mut().zip(other).for_each(|(x, &y)| *x = rule(*x, y));
    }
}

/// Adds polynomial `at.poly` of the product of two items to `row`.
fn add_product(row: &mut [u64], modulus: &Modulus, at: Place, left: (&Batch, usize), right: (&Batch, usize)) {
    for poly in 0..=at.poly {
        let a = left.0.row_if_present(left.1, poly, at.prime);
        let b = right.0.row_if_present(right.1, at.poly - poly, at.prime);
        if let (Some(a), Some(b)) = (a, b) {
            row.iter_mut().zip(a).zip(b).for_each(|((x, &a), &b)| *x = modulus.mad(a, b, *x));
        }
    }
}

/// A checked [`Op::Square`], from the operations that define it.
pub(crate) fn square(
    input: &Batch,
    key: &SwitchKey,
    doubles: bool,
    constant: &[u64],
    run: impl Fn(&Op<'_, Batch>) -> Result<Batch, Error>,
) -> Result<Batch, Error> {
    let other = if doubles { run(&Op::Add(input, input))? } else { input.clone() };
    let product = SwitchInput::Product(&other, input);
    let square = run(&Op::KeySwitch { input: product, key, rescale: true, addend: None })?;
    if constant.iter().all(|&residue| residue == 0) {
        return Ok(square);
    }
    run(&Op::Linear { terms: vec![(&square, &vec![1; constant.len()])], constant: Some(constant) })
}

/// Runs a checked operation into `output`, which starts as zeros.
pub(crate) fn run(ring: &Ring, op: &Op<'_, Batch>, output: &mut Batch) -> Result<(), Error> {
    let modulus = |at: Place| ring.primes()[at.prime].modulus();
    let copy = |row: &mut [u64], operand: Option<&Batch>, at: Place| combine(row, operand, at, |_, y| y);
    match *op {
        Op::Forward(input) => for_each_row(output, |at, row| {
            copy(row, Some(input), at);
            ring.primes()[at.prime].forward_plain(row);
        }),
        Op::Inverse(input) => for_each_row(output, |at, row| {
            copy(row, Some(input), at);
            ring.primes()[at.prime].inverse_plain(row);
        }),
        Op::Add(left, right) => for_each_row(output, |at, row| {
            copy(row, Some(left), at);
            combine(row, Some(right), at, |x, y| modulus(at).add(x, y));
        }),
        Op::Sub(left, right) => for_each_row(output, |at, row| {
            copy(row, Some(left), at);
            combine(row, Some(right), at, |x, y| modulus(at).sub(x, y));
        }),
        Op::Negate(input) => {
            for_each_row(output, |at, row| combine(row, Some(input), at, |_, y| modulus(at).negate(y)))
        }
        Op::Truncate { input, .. } => for_each_row(output, |at, row| copy(row, Some(input), at)),
        Op::Gather(ref parts) => {
            let items: Vec<_> =
                parts.iter().flat_map(|(part, items)| items.clone().map(move |item| (*part, item))).collect();
            for_each_row(output, |at, row| {
                let (part, item) = items[at.item];
                copy(row, Some(part), Place { item, ..at });
            });
        }
        Op::Multiply { left, right, addend } => for_each_row(output, |at, row| {
            copy(row, addend, at);
            add_product(row, modulus(at), at, (left, at.item), (right, at.item));
        }),
        Op::Dot(ref pairs) => for_each_row(output, |at, row| {
            for &(left, right) in pairs {
                add_product(row, modulus(at), at, (left, at.item), (right, at.item));
            }
        }),
        Op::Linear { ref terms, constant } => for_each_row(output, |at, row| {
            if let (0, Some(constant)) = (at.poly, constant) {
                row.fill(constant[at.prime]);
            }
            for &(term, factor) in terms {
                combine(row, Some(term), at, |x, y| modulus(at).mad(y, factor[at.prime], x));
            }
        }),
        Op::MatMul { left, right, addend, inner } => for_each_row(output, |at, row| {
            let columns = right.shape().items / inner;
            let (i, j) = (at.item / columns, at.item % columns);
            copy(row, addend, at);
            for k in 0..inner {
                add_product(row, modulus(at), at, (left, i * inner + k), (right, k * columns + j));
            }
        }),
        Op::Automorphism { input, element } => for_each_row(output, |at, row| {
            let source = input.row(at.item, at.poly, at.prime);
            for (index, x) in row.iter_mut().enumerate() {
                *x = source[automorphism_source(source.len(), element, index)];
            }
        }),
        Op::DivideRound(input) => {
            let primes = input.shape().primes;
            let basis: Vec<_> = ring.primes()[..primes].iter().collect();
            let polys = input.words().par_chunks_exact(primes * ring.degree());
            let quotients = output.words_mut().par_chunks_exact_mut((primes - 1) * ring.degree());
            polys
                .zip(quotients)
                .for_each(|(poly, quotient)| conversion::divide_round(&basis, poly, quotient));
        }
        Op::Raise { input, poly, .. } => {
            let first = [&ring.primes()[0]];
            let lift = |item| conversion::Lifted::new(&first, true, input.row(item, poly, 0));
            let lifted: Vec<_> = (0..input.shape().items).map(lift).collect();
            for_each_row(output, |at, row| lifted[at.item].transform(&ring.primes()[at.prime], row));
        }
        Op::Square { input, key, doubles, constant } => {
            *output = square(input, key, doubles, constant, |op| ring.run_plain(op))?
        }
        Op::Transform { input, babies, groups, .. } => {
            linear_transform::transform(ring, input, babies, groups, output)
        }
        Op::KeySwitch { input, key, rescale, addend } => {
            let mut switched = key_switch::switch(ring, input, key)?;
            if rescale {
                switched = ring.run_plain(&Op::DivideRound(&switched))?;
            }
            for_each_row(output, |at, row| {
                copy(row, Some(&switched), at);
                combine(row, addend, at, |x, y| modulus(at).add(x, y));
            });
        }
    }
    Ok(())
}
