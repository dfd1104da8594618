//! Public-key encryption.

use rayon::prelude::*;
use vulkhe_host_ref::{Batch, PrimeRing, Shape};
use zeroize::Zeroizing;

use crate::rows::runs_in_task;
use crate::sampler::Sampler;
use crate::{Ciphertext, ObjectKind, Parameters, Plaintext, Result, RingError, scale};

/// A key that encrypts and cannot decrypt. Clones share their data.
///
/// It must be authentic: whoever can swap it for one of their own can read what is encrypted with it.
#[derive(Debug, Clone, PartialEq)]
pub struct PublicKey(
    /// An encryption of zero over the whole chain.
    pub(crate) Ciphertext,
);

impl PublicKey {
    /// Its parameters.
    pub fn parameters(&self) -> &Parameters {
        &self.0.parameters
    }

    /// Encrypts at the plaintext's level.
    pub fn encrypt(&self, plaintext: &Plaintext) -> Result<Ciphertext> {
        self.parameters().check_same(&plaintext.parameters, ObjectKind::Plaintext)?;
        self.encrypted(Sampler::new()?, plaintext.level() + 1, plaintext.scale, Some(plaintext.residues()))
    }

    /// Encrypts zero at any scale and level.
    pub fn encrypt_zero(&self, scale: f64, level: usize) -> Result<Ciphertext> {
        self.zero(Sampler::new()?, scale, level)
    }

    pub(crate) fn zero(&self, sampler: Sampler, scale: f64, level: usize) -> Result<Ciphertext> {
        self.parameters().check_level(level)?;
        scale::check_fits(self.parameters(), scale, level, 0)?;
        self.encrypted(sampler, level + 1, scale, None)
    }

    /// The whole chain's, unless it is cut.
    fn primes(&self) -> usize {
        self.0.residues().len() / (2 * self.parameters().degree())
    }

    fn row(&self, poly: usize, prime: usize) -> &[u64] {
        let (degree, chain) = (self.parameters().degree(), self.primes());
        &self.0.residues()[(poly * chain + prime) * degree..][..degree]
    }

    /// As in SEAL, `key·u + e` is formed with one more prime `p` and then divided by it, which leaves
    /// only a rounding error. Taking the remainder off `e` first costs one transform a row.
    fn encrypted(
        &self,
        mut sampler: Sampler,
        primes: usize,
        scale: f64,
        message: Option<&[u64]>,
    ) -> Result<Ciphertext> {
        let ring = self.parameters().ring();
        let degree = ring.degree();
        let (u, mut noises) = (sampler.ternary(degree), [sampler.noise(degree), sampler.noise(degree)]);
        let transformed = |prime: &PrimeRing| {
            let mut row = Zeroizing::new(vec![0; degree]);
            prime.set_signed(&mut row, &u)?;
            prime.forward(&mut row).map(|()| row)
        };

        let extra = ring.primes()[..self.primes()].get(primes);
        if let Some(prime) = extra {
            let (u, modulus) = (transformed(prime)?, prime.modulus());
            let half = modulus.value() / 2;
            noises.par_iter_mut().enumerate().with_min_len(runs_in_task(3 * degree)).try_for_each(
                |(poly, noise)| {
                    let mut product = Zeroizing::new(vec![0; degree]);
                    prime.multiply_add(&mut product, self.row(poly, primes), &u)?;
                    prime.inverse(&mut product)?;
                    for (e, &x) in noise.iter_mut().zip(product.iter()) {
                        // The sum is positive: |e| ≤ 21, and no prime is below 97.
                        let raised = modulus.add(x, half.wrapping_add_signed(*e));
                        *e -= raised as i64 - half as i64;
                    }
                    Ok::<(), RingError>(())
                },
            )?;
        }

        let mut batch = Batch::zeros(ring, Shape::new(1, 2, primes))?;
        let (first, second) = batch.words_mut().split_at_mut(primes * degree);
        let rows =
            first.par_chunks_exact_mut(degree).zip(second.par_chunks_exact_mut(degree)).zip(ring.primes());
        rows.enumerate().with_min_len(runs_in_task(3 * degree)).try_for_each(
            |(position, ((first, second), prime))| {
                let u = transformed(prime)?;
                let inverse = extra.map_or(1, |extra| prime.modulus().inverse(extra.modulus().value()));
                for (poly, row) in [&mut *first, second].into_iter().enumerate() {
                    prime.set_signed(row, &noises[poly])?;
                    prime.forward(row)?;
                    prime.multiply_add(row, self.row(poly, position), &u)?;
                    prime.scale(row, inverse)?;
                }
                message.map_or(Ok(()), |message| prime.add(first, &message[position * degree..][..degree]))
            },
        )?;
        Ok(Ciphertext { parameters: self.parameters().clone(), batch, scale, seed: None })
    }
}
