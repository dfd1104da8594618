//! Primes with a negacyclic NTT, chosen as Microsoft SEAL chooses them.

use crate::modulus::{MAX_PRIME_BITS, is_prime};
use crate::ring::{check_degree, check_prime_count};
use crate::{Error, Modulus};

/// Distinct primes of the given bit sizes, each 1 modulo `2 · degree`.
///
/// Like SEAL's `CoeffModulus::Create`, this takes the largest primes of each size and places
/// those of one size in ascending order.
pub fn generate_primes(degree: usize, bit_sizes: &[u32]) -> Result<Vec<u64>, Error> {
    check_degree(degree)?;
    check_prime_count(bit_sizes.len())?;
    let mut primes = vec![0; bit_sizes.len()];
    for (first, &bits) in bit_sizes.iter().enumerate() {
        if !(2..=MAX_PRIME_BITS).contains(&bits) {
            return Err(Error::PrimeBits { bits });
        }
        if primes[first] != 0 {
            continue;
        }
        let positions: Vec<usize> = (first..primes.len()).filter(|&i| bit_sizes[i] == bits).collect();
        let step = 2 * degree as u64;
        let mut descending = (1..(1 << bits) / step)
            .rev()
            .map(|multiple| multiple * step + 1)
            .take_while(|&candidate| candidate > 1 << (bits - 1))
            .filter(|&candidate| is_prime(candidate));
        for (found, &position) in positions.iter().rev().enumerate() {
            let wanted = positions.len();
            primes[position] =
                descending.next().ok_or(Error::TooFewPrimes { bits, degree, wanted, found })?;
        }
    }
    Ok(primes)
}

/// The numerically smallest root of order `2 · degree`, for a prime that has one.
pub(crate) fn smallest_root(modulus: &Modulus, degree: usize) -> u64 {
    let (prime, degree) = (modulus.value(), degree as u64);
    // Any quadratic non-residue gives a root, and its odd powers are all the others.
    let root = (2..prime)
        .map(|base| modulus.pow(base, (prime - 1) / (2 * degree)))
        .find(|&root| modulus.pow(root, degree) == prime - 1)
        .expect("half of all residues modulo a prime are non-squares");
    let square = modulus.shoup(modulus.mul(root, root));
    std::iter::successors(Some(root), |&power| Some(modulus.mul_shoup(power, square)))
        .take(degree as usize)
        .fold(root, u64::min)
}
