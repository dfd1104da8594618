//! Refuses keys that are plainly not random, such as zeroed ones. A forger can pass these checks, so
//! they do not replace an authentic channel. A real key fails them with a chance below 2^-100, except
//! a secret key of a toy degree that happens to be zero.

use zeroize::Zeroizing;

use crate::{FileError, ObjectKind, Parameters, Result};

/// Fails if `is_weak` holds for the coefficients of any row, given with its prime.
fn check_rows(
    parameters: &Parameters,
    words: &[u64],
    object: ObjectKind,
    is_weak: impl Fn(&[u64], u64) -> bool,
) -> Result<()> {
    let (mut coefficients, mut weak) = (Zeroizing::new(vec![0; parameters.degree()]), false);
    for (row, prime) in words.chunks_exact(parameters.degree()).zip(parameters.ring().primes().iter().cycle())
    {
        coefficients.copy_from_slice(row);
        prime.inverse(&mut coefficients)?;
        weak |= is_weak(&coefficients, prime.modulus().value());
    }
    if weak { Err(FileError::WeakKey { object }.into()) } else { Ok(()) }
}

/// With a small half, in even one row, an encryption is its message plus something small.
pub(super) fn check_public(parameters: &Parameters, words: &[u64]) -> Result<()> {
    check_rows(parameters, words, ObjectKind::PublicKey, |coefficients, prime| {
        let largest = coefficients.iter().map(|&x| x.min(prime - x)).max().unwrap_or(0);
        coefficients.len() as f64 * ((2 * largest + 1) as f64 / prime as f64).log2() < -100.0
    })
}

/// A secret of a few terms can be guessed. The count takes no branch on a coefficient.
pub(super) fn check_secret(parameters: &Parameters, words: &[u64]) -> Result<()> {
    let least = if parameters.degree() >= 128 { 16 } else { 1 };
    check_rows(parameters, words, ObjectKind::SecretKey, |coefficients, _| {
        coefficients.iter().map(|&x| (x | x.wrapping_neg()) >> 63).sum::<u64>() < least
    })
}

/// Switching keys hide no message and are large, so only rows of zeros are looked for.
pub(super) fn check_switching(parameters: &Parameters, words: &[u64], object: ObjectKind) -> Result<()> {
    if words.chunks_exact(parameters.degree()).any(|row| row.iter().all(|&word| word == 0)) {
        Err(FileError::WeakKey { object }.into())
    } else {
        Ok(())
    }
}
