//! The secret key, symmetric encryption and decryption.

use std::fmt;

use vulkhe_host_ref::{Batch, Shape};
use zeroize::Zeroizing;

use crate::rows::{for_each_row, for_each_row_of, prefix};
use crate::sampler::{Sampler, public_seed};
use crate::seed::Seed;
use crate::{Ciphertext, ObjectKind, Parameters, Plaintext, PublicKey, Result, scale};

/// The key that decrypts, and from which all others are made. It never reaches a device, and is
/// zeroed on drop.
pub struct SecretKey {
    pub(crate) parameters: Parameters,
    /// A ternary polynomial, transformed, over the whole chain.
    pub(crate) words: Zeroizing<Vec<u64>>,
}

impl SecretKey {
    /// A new key from the operating system's randomness.
    pub fn generate(parameters: &Parameters) -> Result<Self> {
        Self::with_coefficients(parameters, &Sampler::new()?.ternary(parameters.degree()))
    }

    pub(crate) fn with_coefficients(parameters: &Parameters, coefficients: &[i64]) -> Result<Self> {
        let mut words = Zeroizing::new(vec![0; parameters.primes().len() * parameters.degree()]);
        for_each_row(parameters.ring(), &mut words, |row, prime, _| {
            prime.set_signed(row, coefficients)?;
            prime.forward(row)
        })?;
        Ok(Self { parameters: parameters.clone(), words })
    }

    /// Its parameters.
    pub fn parameters(&self) -> &Parameters {
        &self.parameters
    }

    /// Fills a pair, over the primes at `positions`, with `(−(a·s + e) + message, a)`, and returns the seed
    /// of `a`.
    pub(super) fn encrypt_into(
        &self,
        positions: &[usize],
        pair: &mut [u64],
        message: Option<&[u64]>,
    ) -> Result<Seed> {
        self.encrypt_with((public_seed()?, Sampler::new()?), positions, pair, message)
    }

    fn encrypt_with(
        &self,
        (seed, mut sampler): (Seed, Sampler),
        positions: &[usize],
        pair: &mut [u64],
        message: Option<&[u64]>,
    ) -> Result<Seed> {
        let ring = self.parameters.ring();
        let noise = sampler.noise(ring.degree());
        let (masked, mask) = pair.split_at_mut(pair.len() / 2);
        seed.expand(ring, positions, mask);
        for_each_row_of(ring, positions, masked, |row, prime, words, in_chain| {
            prime.set_signed(row, &noise)?;
            prime.forward(row)?;
            prime.multiply_add(row, &mask[words.clone()], &self.words[in_chain])?;
            prime.negate(row)?;
            message.map_or(Ok(()), |message| prime.add(row, &message[words]))
        })?;
        Ok(seed)
    }

    pub(crate) fn encrypted(&self, primes: usize, scale: f64, message: Option<&[u64]>) -> Result<Ciphertext> {
        let mut batch = Batch::zeros(self.parameters.ring(), Shape::new(1, 2, primes))?;
        let seed = Some(self.encrypt_into(&prefix(primes), batch.words_mut(), message)?);
        Ok(Ciphertext { parameters: self.parameters.clone(), batch, scale, seed })
    }

    /// A key with which others can encrypt.
    pub fn public_key(&self) -> Result<PublicKey> {
        self.encrypted(self.parameters.primes().len(), 1.0, None).map(PublicKey)
    }

    /// The same key for the same seed and sampler.
    pub(crate) fn public_key_with(&self, randomness: (Seed, Sampler)) -> Result<PublicKey> {
        let primes = self.parameters.primes().len();
        let mut batch = Batch::zeros(self.parameters.ring(), Shape::new(1, 2, primes))?;
        let seed = Some(self.encrypt_with(randomness, &prefix(primes), batch.words_mut(), None)?);
        Ok(PublicKey(Ciphertext { parameters: self.parameters.clone(), batch, scale: 1.0, seed }))
    }

    /// Encrypts at the plaintext's level. This adds less noise than the public key does, and the
    /// result can be saved in half the space with [`Format::seeded`](crate::Format::seeded).
    pub fn encrypt(&self, plaintext: &Plaintext) -> Result<Ciphertext> {
        self.parameters.check_same(&plaintext.parameters, ObjectKind::Plaintext)?;
        self.encrypted(plaintext.level() + 1, plaintext.scale, Some(plaintext.residues()))
    }

    /// Encrypts zero at any scale and level.
    pub fn encrypt_zero(&self, scale: f64, level: usize) -> Result<Ciphertext> {
        self.parameters.check_level(level)?;
        scale::check_fits(&self.parameters, scale, level, 0)?;
        self.encrypted(level + 1, scale, None)
    }

    /// Decrypts a ciphertext of any size.
    ///
    /// The result includes the ciphertext's noise, from which someone who has both can work out
    /// the key. Round decoded values well above the noise before you share them. The plaintext is wiped on drop.
    pub fn decrypt(&self, ciphertext: &Ciphertext) -> Result<Plaintext> {
        self.parameters.check_same(&ciphertext.parameters, ObjectKind::Ciphertext)?;
        let mut batch =
            Batch::secret_zeros(self.parameters.ring(), Shape::new(1, 1, ciphertext.level() + 1))?;
        let poly_words = batch.words().len();
        for_each_row(self.parameters.ring(), batch.words_mut(), |row, prime, words| {
            let poly = |number: usize| &ciphertext.residues()[number * poly_words..][words.clone()];
            // Horner's rule. With a pair there are no partial sums, and nothing is allocated.
            let mut partial: Option<Zeroizing<Vec<u64>>> = None;
            for number in (0..ciphertext.size() - 1).rev() {
                row.copy_from_slice(poly(number));
                prime.multiply_add(
                    row,
                    partial.as_ref().map_or(poly(number + 1), |sum| sum),
                    &self.words[words.clone()],
                )?;
                partial = (number > 0).then(|| Zeroizing::new(row.to_vec()));
            }
            Ok(())
        })?;
        Ok(Plaintext { parameters: self.parameters.clone(), batch, scale: ciphertext.scale })
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("SecretKey").field("parameters", &self.parameters).finish_non_exhaustive()
    }
}
