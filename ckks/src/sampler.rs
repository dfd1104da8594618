//! Secret randomness. Nothing here branches on, or indexes by, a random value.

use chacha20::ChaCha20Rng;
use chacha20::rand_core::{Rng, SeedableRng};
use zeroize::Zeroizing;

use crate::seed::{Generator, Seed};
use crate::{Error, Result};

/// Small secret coefficients.
pub(crate) type Coefficients = Zeroizing<Vec<i64>>;

fn from_system(bytes: &mut [u8]) -> Result<()> {
    getrandom::fill(bytes).map_err(|error| Error::Randomness { reason: error.to_string() })
}

/// A new public seed. It comes straight from the system, so it says nothing about any secret stream.
pub(crate) fn public_seed() -> Result<Seed> {
    let mut bytes = [0; 64];
    from_system(&mut bytes)?;
    Ok(Seed { generator: Generator::Blake2xb, bytes })
}

/// ChaCha20, newly keyed by the system for each key or encryption, so forks never repeat a stream.
pub(crate) struct Sampler(ChaCha20Rng);

impl Sampler {
    pub(crate) fn new() -> Result<Self> {
        let mut key = Zeroizing::new([0; 32]);
        from_system(&mut *key)?;
        Ok(Self::keyed(&key))
    }

    /// The same stream for the same key, which its caller keeps secret and uses for nothing else.
    pub(crate) fn keyed(key: &[u8; 32]) -> Self {
        Self(ChaCha20Rng::from_seed(*key))
    }

    fn sample(&mut self, count: usize, shape: impl Fn(u64) -> i64) -> Coefficients {
        let mut coefficients = Zeroizing::new(vec![0i64; count]);
        self.0.fill_bytes(bytemuck::cast_slice_mut(&mut coefficients));
        coefficients.iter_mut().for_each(|word| *word = shape(*word as u64));
        coefficients
    }

    /// Uniform on −1, 0 and 1, to within 2^-64.
    pub(crate) fn ternary(&mut self, count: usize) -> Coefficients {
        self.sample(count, |word| ((3 * u128::from(word)) >> 64) as i64 - 1)
    }

    /// Exactly `weight` coefficients of ±1, at uniform places to within `weight · count / 2^63` (Sendrier,
    /// ePrint 2021/1631). Every place is compared with every other, by arithmetic.
    pub(crate) fn sparse(&mut self, count: usize, weight: usize) -> Coefficients {
        let equal = |a: i64, b: i64| !std::hint::black_box(((a ^ b) | (a ^ b).wrapping_neg()) >> 63);
        let signs = self.sample(weight, |word| (word & 2) as i64 - 1);
        let mut places = self.sample(weight, |word| (word >> 1) as i64);
        for term in (0..weight).rev() {
            // A place from `term` on, or `term` itself, which no later one can be, if that is taken.
            let drawn = term as i64 + ((places[term] as u128 * (count - term) as u128) >> 63) as i64;
            let taken = places[term + 1..].iter().fold(0, |taken, &later| taken | equal(drawn, later));
            places[term] = drawn ^ (taken & (drawn ^ term as i64));
        }
        let coefficient =
            |index: i64| places.iter().zip(&*signs).map(|(&place, sign)| sign & equal(index, place)).sum();
        Zeroizing::new((0..count as i64).map(coefficient).collect())
    }

    /// SEAL's noise: centred binomial on [−21, 21], with variance 10.5.
    pub(crate) fn noise(&mut self, count: usize) -> Coefficients {
        self.sample(count, |word| i64::from((word >> 22).count_ones()) - 21)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLES: usize = 1 << 20;

    fn seeded() -> Sampler {
        Sampler::keyed(&[7; 32])
    }

    /// Pearson's statistic over the values from `first` on; rarer values share one bin.
    fn chi_squared(samples: &[i64], first: i64, probabilities: &[f64]) -> f64 {
        let mut counts = vec![0.0; probabilities.len()];
        samples.iter().for_each(|&sample| counts[usize::try_from(sample - first).unwrap()] += 1.0);
        let bins = counts.iter().zip(probabilities).map(|(&count, p)| (count, p * samples.len() as f64));
        let (common, rare): (Vec<_>, Vec<_>) = bins.partition(|&(_, expected)| expected >= 10.0);
        let pooled = rare.into_iter().reduce(|a, b| (a.0 + b.0, a.1 + b.1));
        common.into_iter().chain(pooled).map(|(count, expected)| (count - expected).powi(2) / expected).sum()
    }

    #[test]
    fn ternary_values_are_uniform_and_independent_of_their_neighbours() {
        let samples = seeded().ternary(SAMPLES);
        assert!(chi_squared(&samples, -1, &[1.0 / 3.0; 3]) < 13.8); // p = 0.001 at 2 degrees of freedom
        let pairs: Vec<i64> = samples.chunks(2).map(|pair| 3 * pair[0] + pair[1]).collect();
        assert!(chi_squared(&pairs, -4, &[1.0 / 9.0; 9]) < 26.1);
    }

    #[test]
    fn sparse_secrets_have_their_weight_and_uniform_places_and_signs() {
        let (mut sampler, mut terms) = (seeded(), Vec::new());
        for _ in 0..20_000 {
            let secret = sampler.sparse(16, 6);
            assert_eq!(secret.iter().map(|x| x.abs()).sum::<i64>(), 6);
            terms.extend(
                (0..).zip(&*secret).filter(|(_, x)| **x != 0).map(|(place, x)| 2 * place + (x + 1) / 2),
            );
        }
        assert!(chi_squared(&terms, 0, &[1.0 / 32.0; 32]) < 61.1); // p = 0.001 at 31 degrees of freedom
    }

    #[test]
    fn noise_is_the_centred_binomial() {
        let binomial = |n: i32| -> Vec<f64> {
            (0..=n)
                .map(|k| (0..k).fold(0.5f64.powi(n), |p, i| p * f64::from(n - i) / f64::from(i + 1)))
                .collect()
        };
        let samples = seeded().noise(SAMPLES);
        assert!(chi_squared(&samples, -21, &binomial(42)) < 55.5); // p = 0.001 at 27 degrees of freedom
        assert!(
            chi_squared(&samples, -22, &binomial(44)) > 500.0,
            "the test cannot tell a wider distribution"
        );
    }

    #[test]
    fn every_sampler_and_seed_is_new() {
        assert_ne!(Sampler::new().unwrap().ternary(256), Sampler::new().unwrap().ternary(256));
        assert_ne!(public_seed().unwrap(), public_seed().unwrap());
    }
}
