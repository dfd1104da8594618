//! The keys that an evaluator needs: for relinearization, rotations and conjugation.

use std::collections::{BTreeMap, BTreeSet};

use rayon::prelude::*;
use vulkhe_host_ref::{Batch, DigitLayout, SwitchKey, automorphism_source};
use zeroize::Zeroizing;

use crate::rows::for_each_row;
use crate::seed::Seed;
use crate::{Error, Parameters, Result, SecretKey};

/// A switching key, with the seed of each digit's second polynomial where that is known.
#[derive(Debug, Clone)]
pub(crate) struct SeededKey {
    pub(crate) key: SwitchKey,
    pub(crate) seeds: Vec<Option<Seed>>,
}

impl PartialEq for SeededKey {
    fn eq(&self, other: &Self) -> bool {
        self.key == other.key
    }
}

/// The key that brings a product back to two polynomials. Clones share their data.
#[derive(Debug, Clone, PartialEq)]
pub struct RelinKey {
    pub(crate) parameters: Parameters,
    pub(crate) key: SeededKey,
}

impl RelinKey {
    /// Its parameters.
    pub fn parameters(&self) -> &Parameters {
        &self.parameters
    }
}

/// Keys for rotations, conjugation and other automorphisms. Clones share their data.
#[derive(Debug, Clone, PartialEq)]
pub struct GaloisKeys {
    pub(crate) parameters: Parameters,
    /// By Galois element.
    pub(crate) keys: BTreeMap<usize, SeededKey>,
}

impl GaloisKeys {
    /// Their parameters.
    pub fn parameters(&self) -> &Parameters {
        &self.parameters
    }

    /// The Galois elements that have keys, in ascending order.
    pub fn elements(&self) -> Vec<usize> {
        self.keys.keys().copied().collect()
    }

    /// The rotations that have keys, each as its step nearest zero.
    pub fn steps(&self) -> Vec<isize> {
        self.parameters.steps_of(|element| self.keys.contains_key(&element))
    }
}

impl SecretKey {
    /// The key from `other`, a transformed secret over the data primes, to this one: for each digit,
    /// an encryption of zero with `P · other` added in that digit's rows.
    pub(crate) fn switching_key(&self, other: &[u64], layout: DigitLayout) -> Result<SeededKey> {
        let (ring, positions) = (self.parameters.ring(), layout.positions().collect::<Vec<_>>());
        let (degree, special) = (ring.degree(), &self.parameters.primes()[layout.special()]);
        let mut batch = Batch::zeros(ring, layout.key_shape())?;
        let pairs = batch.words_mut().par_chunks_exact_mut(2 * positions.len() * degree).enumerate();
        let seeds = pairs.map(|(digit, pair)| {
            let seed = self.encrypt_into(&positions, pair, None)?;
            for position in layout.digit(digit, layout.kept_primes()) {
                let (prime, words) = (&ring.primes()[position], position * degree..(position + 1) * degree);
                prime.scale_add(
                    &mut pair[words.clone()],
                    &other[words],
                    prime.modulus().product(special.iter().copied()),
                )?;
            }
            Ok(Some(seed))
        });
        let seeds = seeds.collect::<Result<_>>()?;
        Ok(SeededKey { key: SwitchKey::new(ring, layout, batch)?, seeds })
    }

    pub(crate) fn key_from_square(&self, layout: DigitLayout) -> Result<SeededKey> {
        let mut square = Zeroizing::new(vec![0; layout.kept_primes() * self.parameters.degree()]);
        for_each_row(self.parameters.ring(), &mut square, |row, prime, words| {
            prime.multiply_add(row, &self.words[words.clone()], &self.words[words])
        })?;
        self.switching_key(&square, layout)
    }

    pub(crate) fn key_from_image(&self, element: usize, layout: DigitLayout) -> Result<SeededKey> {
        let degree = self.parameters.degree();
        // The places read depend only on the public element.
        let places: Vec<u32> =
            (0..degree).map(|index| automorphism_source(degree, element, index) as u32).collect();
        let mut image = Zeroizing::new(vec![0; layout.kept_primes() * degree]);
        for_each_row(self.parameters.ring(), &mut image, |row, _, words| {
            let source = &self.words[words];
            row.iter_mut().zip(&places).for_each(|(word, &place)| *word = source[place as usize]);
            Ok(())
        })?;
        self.switching_key(&image, layout)
    }

    /// The key that products of ciphertexts need.
    pub fn relin_key(&self) -> Result<RelinKey> {
        Ok(RelinKey {
            parameters: self.parameters.clone(),
            key: self.key_from_square(self.parameters.layout()?)?,
        })
    }

    /// Keys for rotating left by each step, or right by a negative one. Step 0 needs none.
    pub fn galois_keys(&self, steps: &[isize]) -> Result<GaloisKeys> {
        let elements =
            steps.iter().filter(|&&step| step != 0).map(|&step| self.parameters.rotation_element(step));
        self.galois_keys_for_elements(&elements.collect::<Result<Vec<_>>>()?)
    }

    /// The key for conjugation.
    pub fn conjugation_key(&self) -> Result<GaloisKeys> {
        self.galois_keys_for_elements(&[self.parameters.conjugation_element()])
    }

    /// SEAL's default set: conjugation, and every power of two in both directions. Any rotation can
    /// be composed from these.
    pub fn default_galois_keys(&self) -> Result<GaloisKeys> {
        let steps = (0..self.parameters.slots().ilog2()).flat_map(|log| [1 << log, -1 << log]);
        let elements = steps
            .map(|step| self.parameters.rotation_element(step))
            .chain([Ok(self.parameters.conjugation_element())]);
        self.galois_keys_for_elements(&elements.collect::<Result<Vec<_>>>()?)
    }

    /// Keys for `X → X^g`, for odd elements `g` below twice the degree.
    pub fn galois_keys_for_elements(&self, elements: &[usize]) -> Result<GaloisKeys> {
        let (layout, degree) = (self.parameters.layout()?, self.parameters.degree());
        if let Some(element) = elements.iter().find(|&&element| element % 2 == 0 || element >= 2 * degree) {
            return Err(Error::argument(
                "a Galois element",
                element,
                format!("use an odd number below {}", 2 * degree),
            ));
        }
        let key = |&element: &usize| Ok((element, self.key_from_image(element, layout)?));
        let keys = elements.iter().collect::<BTreeSet<_>>().into_iter().map(key).collect::<Result<_>>()?;
        Ok(GaloisKeys { parameters: self.parameters.clone(), keys })
    }
}
