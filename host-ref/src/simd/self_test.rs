//! A known-answer test, which an instruction set must pass before it is used. Emulators and compilers have got
//! vector instructions wrong, and nothing else would notice.
//!
//! It stays on the calling thread, and takes a fraction of a millisecond.

use super::digits::Digits;
use super::instruction_set::InstructionSet;
use super::kernels::{RowKernels, Values};
use super::shuffle::Shuffle;
use super::sums::{Multiplier, Sums};
use crate::{Modulus, ShoupFactor, automorphism_source, ntt};

/// Enough for every kind of pass.
const DEGREE: usize = 512;
/// The largest that suit it, of 40, 50 and 60 bits.
const PRIMES: [u64; 3] = [(1 << 40) - 34815, (1 << 50) - 16383, (1 << 60) - 16383];

/// Residues that start with the largest.
fn spread(prime: u64, seed: u64) -> Vec<u64> {
    (0..DEGREE as u64).map(|at| prime - 1 - (at * seed).wrapping_mul(0x9e37_79b9_7f4a_7c15) % prime).collect()
}

fn check(
    kernels: &dyn RowKernels,
    width: usize,
    modulus: &Modulus,
    twiddles: &[ShoupFactor],
) -> Result<(), &'static str> {
    let require = |holds: bool, step| holds.then_some(()).ok_or(step);
    let (q, [wide, narrow]) = (modulus.value(), [2, 1].map(|at| spread(PRIMES[at], at as u64)));
    let coefficients: Vec<_> =
        wide.iter().zip(&narrow).map(|(&low, &high)| modulus.mad(high, PRIMES[2], low)).collect();
    let (mut values, mut row) = (coefficients.clone(), vec![0; DEGREE]);
    ntt::forward(modulus, twiddles, &mut values);

    kernels.forward(&mut row, Some(&coefficients));
    require(row == values, "forward transform")?;
    kernels.inverse(&mut row, Values::InPlace, false);
    require(row == coefficients, "inverse transform")?;

    let runs = wide.chunks(4 * width).zip(narrow.chunks(4 * width));
    let words: Vec<_> = runs.flat_map(|(low, high)| low.iter().chain(high).copied()).collect();
    Digits { words: &words, radices: &[PRIMES[2], PRIMES[1]], centred: false }
        .lift([(kernels, &mut row[..])].into_iter());
    kernels.finish_lifted(&mut row, 0, &mut [].iter());
    let (key, mut found) = (spread(q, 3), vec![0; DEGREE]);
    let mut sums = Sums::new(kernels, [&mut found, &mut []]);
    sums.shuffle = Shuffle::new(DEGREE, 27, 0);
    sums.add(Multiplier::ShuffledReady(&row), [&key, &[]]);
    sums.finish();
    drop(sums);
    let expected = |at| modulus.mul(values[automorphism_source(DEGREE, 27, at)], key[at]);
    require((0..DEGREE).map(expected).eq(found), "key product")
}

/// The first step that gives a wrong answer.
pub(super) fn first_failure(set: &InstructionSet) -> Option<&'static str> {
    PRIMES.iter().find_map(|&prime| {
        let modulus = Modulus::of_odd(prime);
        let twiddles = ntt::twiddles(&modulus, DEGREE);
        (set.build)(&modulus, &twiddles)
            .map_or(Err("set-up"), |kernels| check(&*kernels, set.width, &modulus, &twiddles))
            .err()
    })
}
