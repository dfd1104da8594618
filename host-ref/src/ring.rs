//! A degree and a chain of primes, with their tables.

use std::sync::Arc;

use rayon::prelude::*;

use crate::recycler::Recycler;
use crate::{Batch, Error, Group, Modulus, Op, PrimeRing, Rotation, Shaped, hoisted_shape, plain, simd};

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

fn as_secret_as_its_source(op: &Op<'_, Batch>, output: Batch) -> Batch {
    match op {
        Op::Truncate { input, .. } if input.is_secret() => output.into_secret(),
        Op::Gather(parts) if parts.iter().any(|(part, _)| part.is_secret()) => output.into_secret(),
        _ => output,
    }
}

/// `Z_Q[X]/(X^N + 1)` in residue form. A batch with `l` primes uses the first `l` of the chain.
///
/// Clones share the tables. Operations run on the current rayon pool.
#[derive(Clone)]
pub struct Ring {
    degree: usize,
    primes: Arc<[PrimeRing]>,
    simd: Option<&'static str>,
    pub(crate) scratch: Arc<simd::ScratchPool>,
    pub(crate) recycler: Arc<Recycler>,
}

impl Ring {
    fn checked_moduli(degree: usize, primes: &[u64]) -> Result<Vec<Modulus>, Error> {
        check_degree(degree)?;
        check_prime_count(primes.len())?;
        let modulus = |(position, &prime): (usize, &u64)| match Modulus::new(prime)? {
            _ if prime % (2 * degree as u64) != 1 => Err(Error::NoTransform { prime, degree }),
            _ if primes[..position].contains(&prime) => Err(Error::RepeatedPrime { prime }),
            modulus => Ok(modulus),
        };
        primes.iter().enumerate().map(modulus).collect()
    }

    /// Makes the checks of [`Self::new`] without building tables.
    pub fn check(degree: usize, primes: &[u64]) -> Result<(), Error> {
        Self::checked_moduli(degree, primes).map(drop)
    }

    /// Checks the degree and the primes, then builds the tables.
    pub fn new(degree: usize, primes: &[u64]) -> Result<Self, Error> {
        Self::with_instructions(degree, primes, simd::chosen(degree)?)
    }

    pub(crate) fn with_instructions(
        degree: usize,
        primes: &[u64],
        set: Option<&simd::InstructionSet>,
    ) -> Result<Self, Error> {
        let moduli = Self::checked_moduli(degree, primes)?.into_par_iter();
        let primes: Vec<_> = moduli.map(|modulus| PrimeRing::new(modulus, degree, set)).collect();
        let simd = set.map(|set| set.name);
        let recycler = Arc::new(Recycler::new(degree, primes.len()));
        Ok(Self { degree, primes: primes.into(), simd, scratch: Arc::default(), recycler })
    }

    /// The degree `N`.
    pub fn degree(&self) -> usize {
        self.degree
    }

    /// The chain, in order.
    pub fn primes(&self) -> &[PrimeRing] {
        &self.primes
    }

    /// The instruction set that [`Self::run`] uses on this processor, or `None` for the portable code.
    ///
    /// It is the fastest that passes a known-answer test, unless the variable `VULKHE_SIMD` names another.
    /// Degrees below 64 are too small for AVX-512, and take AVX2.
    pub fn simd(&self) -> Option<&'static str> {
        self.simd
    }

    /// Frees the memory that is kept for reuse: scratch space, and up to 512 MiB of dropped batches.
    pub fn trim(&self) {
        self.scratch.clear();
        self.recycler.clear();
    }

    /// Gives `run` the operation with any compact diagonals expanded.
    fn with_rows(
        &self,
        op: &Op<'_, Batch>,
        is_plain: bool,
        run: impl FnOnce(&Op<'_, Batch>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let Op::Transform { input, babies, groups, rescale } = *op else { return run(op) };
        let expanded = groups.iter().map(|group| group.diagonals.expanded(self, is_plain));
        let expanded = expanded.collect::<Result<Vec<_>, _>>()?;
        let groups: Vec<_> =
            groups.iter().zip(&expanded).map(|(&group, diagonals)| Group { diagonals, ..group }).collect();
        run(&Op::Transform { input, babies, groups: &groups, rescale })
    }

    /// Runs one operation with the fastest code that this processor has.
    pub fn run(&self, op: &Op<'_, Batch>) -> Result<Batch, Error> {
        let Some(context) = simd::Context::new(self) else { return self.run_plain(op) };
        let shape = op.output_shape(self)?;
        if let Op::Square { input, key, doubles, constant } = *op {
            return plain::square(input, key, doubles, constant, |op| self.run(op));
        }
        let mut output = Batch::unfilled(self, shape)?;
        self.with_rows(op, false, |op| context.run(op, &mut output))?;
        Ok(as_secret_as_its_source(op, output))
    }

    /// Runs one operation with the portable code, which is the reference for all other code.
    pub fn run_plain(&self, op: &Op<'_, Batch>) -> Result<Batch, Error> {
        let mut output = Batch::zeros(self, op.output_shape(self)?)?;
        self.with_rows(op, true, |op| plain::run(self, op, &mut output))?;
        Ok(as_secret_as_its_source(op, output))
    }

    /// Applies each automorphism to a pair of polynomials and switches its key, decomposing the
    /// input once for all of them.
    ///
    /// The digits are always centred, because only centred digits commute with automorphisms. With
    /// SEAL's layout the words therefore differ from those of [`Op::KeySwitch`].
    pub fn run_hoisted(&self, input: &Batch, rotations: &[Rotation<'_>]) -> Result<Vec<Batch>, Error> {
        let Some(context) = simd::Context::new(self) else { return self.run_hoisted_plain(input, rotations) };
        let shape = hoisted_shape(self, input, rotations)?;
        let mut outputs =
            rotations.iter().map(|_| Batch::unfilled(self, shape)).collect::<Result<Vec<_>, _>>()?;
        context.hoisted(input, rotations, &mut outputs)?;
        Ok(outputs)
    }

    /// [`Self::run_hoisted`] with the portable code.
    pub fn run_hoisted_plain(&self, input: &Batch, rotations: &[Rotation<'_>]) -> Result<Vec<Batch>, Error> {
        hoisted_shape(self, input, rotations)?;
        plain::hoisted(self, input, rotations)
    }

    /// Checks that `batch` belongs to this ring and that every residue is below its prime.
    pub fn check_residues(&self, batch: &Batch) -> Result<(), Error> {
        self.check_rows(batch, &(0..batch.shape().primes).collect::<Vec<_>>())
    }

    /// The same for a batch whose rows belong to the primes at `positions`.
    pub(crate) fn check_rows(&self, batch: &Batch, positions: &[usize]) -> Result<(), Error> {
        let shape = batch.shape();
        shape.check(self, batch.degree(), "batch")?;
        for (row_number, row) in batch.words().chunks_exact(self.degree).enumerate() {
            let (item, poly, prime) = shape.locate_row(row_number);
            let modulus = self.primes[positions[prime]].modulus().value();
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
        match simd::Context::new(self) {
            Some(context) => context.centred_digits(rows),
            None => plain::centred_digits(self, rows),
        }
        plain::digits_to_f64(self, rows, factor, output);
        Ok(())
    }
}

impl std::fmt::Debug for Ring {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Ring").field("degree", &self.degree).field("primes", &self.primes).finish()
    }
}
