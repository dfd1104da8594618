//! A degree and a chain of primes, with their tables.

use std::sync::Arc;

use rayon::prelude::*;

use crate::{Batch, Error, Modulus, Op, PrimeRing, Rotation, Shaped, hoisted_shape, plain};

/// The smallest ring degree.
pub const MIN_DEGREE: usize = 16;
/// The largest ring degree.
pub const MAX_DEGREE: usize = 131_072;
/// The longest chain of primes.
pub const MAX_PRIMES: usize = 256;

pub(crate) fn check_degree(degree: usize) -> Result<(), Error> {
    let supported = degree.is_power_of_two() && (MIN_DEGREE..=MAX_DEGREE).contains(&degree);
    if supported { Ok(()) } else { Err(Error::Degree { degree }) }
}

pub(crate) fn check_prime_count(count: usize) -> Result<(), Error> {
    if (1..=MAX_PRIMES).contains(&count) { Ok(()) } else { Err(Error::PrimeCount { count }) }
}

/// `Z_Q[X]/(X^N + 1)` in residue form. A batch with `l` primes uses the first `l` of the chain.
///
/// Clones share the tables. Operations run on the current rayon pool.
#[derive(Debug, Clone)]
pub struct Ring {
    degree: usize,
    primes: Arc<[PrimeRing]>,
}

impl Ring {
    /// Checks the degree and the primes, then builds the tables.
    pub fn new(degree: usize, primes: &[u64]) -> Result<Self, Error> {
        check_degree(degree)?;
        check_prime_count(primes.len())?;
        let mut moduli = Vec::with_capacity(primes.len());
        for (position, &prime) in primes.iter().enumerate() {
            moduli.push(Modulus::new(prime)?);
            if prime % (2 * degree as u64) != 1 {
                return Err(Error::NoTransform { prime, degree });
            }
            if primes[..position].contains(&prime) {
                return Err(Error::RepeatedPrime { prime });
            }
        }
        let primes: Vec<_> = moduli.into_par_iter().map(|modulus| PrimeRing::new(modulus, degree)).collect();
        Ok(Self { degree, primes: primes.into() })
    }

    /// The degree `N`.
    pub fn degree(&self) -> usize {
        self.degree
    }

    /// The chain, in order.
    pub fn primes(&self) -> &[PrimeRing] {
        &self.primes
    }

    /// Runs one operation with the fastest code that this processor has.
    pub fn run(&self, op: &Op<'_, Batch>) -> Result<Batch, Error> {
        self.run_plain(op)
    }

    /// Runs one operation with the portable code, which is the reference for all other code.
    pub fn run_plain(&self, op: &Op<'_, Batch>) -> Result<Batch, Error> {
        let mut output = Batch::zeros(self, op.output_shape(self)?)?;
        plain::run(self, op, &mut output)?;
        Ok(output)
    }

    /// Applies each automorphism to a pair of polynomials and switches its key, decomposing the
    /// input once for all of them.
    ///
    /// The digits are always centred, because only centred digits commute with automorphisms. With
    /// SEAL's layout the words therefore differ from those of [`Op::KeySwitch`].
    pub fn run_hoisted(&self, input: &Batch, rotations: &[Rotation<'_>]) -> Result<Vec<Batch>, Error> {
        self.run_hoisted_plain(input, rotations)
    }

    /// [`Self::run_hoisted`] with the portable code.
    pub fn run_hoisted_plain(&self, input: &Batch, rotations: &[Rotation<'_>]) -> Result<Vec<Batch>, Error> {
        hoisted_shape(self, input, rotations)?;
        plain::hoisted(self, input, rotations)
    }

    /// Checks that `batch` belongs to this ring and that every residue is below its prime.
    pub fn check_residues(&self, batch: &Batch) -> Result<(), Error> {
        let shape = batch.shape();
        shape.check(self, batch.degree(), "batch")?;
        for (row_number, row) in batch.words().chunks_exact(self.degree).enumerate() {
            let (item, poly, prime) = shape.locate_row(row_number);
            let modulus = self.primes[prime].modulus().value();
            // Top bit set for a word that is huge or not below the modulus; this form vectorises.
            let flags = row.iter().fold(0, |flags, &word| flags | word | (modulus - 1).wrapping_sub(word));
            if flags >> 63 == 0 {
                continue;
            }
            if let Some(index) = row.iter().position(|&word| word >= modulus) {
                return Err(Error::Residue { item, poly, prime, index, value: row[index], modulus });
            }
        }
        Ok(())
    }

    /// Converts one polynomial, given as `N` coefficients for each of the first primes, to the
    /// integers nearest zero with those residues, times `factor`. `rows` is overwritten.
    pub fn centred_to_f64(&self, rows: &mut [u64], factor: f64, output: &mut [f64]) -> Result<(), Error> {
        let primes = (rows.len() / self.degree).clamp(1, self.primes.len());
        for (expected, found) in [(primes * self.degree, rows.len()), (self.degree, output.len())] {
            if expected != found {
                return Err(Error::Length { expected, found });
            }
        }
        plain::centred_to_f64(self, rows, factor, output);
        Ok(())
    }
}
