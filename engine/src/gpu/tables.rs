//! The constant tables that kernels read, as words in the layouts of the GLSL structs.

use vulkhe_host_ref::{Modulus, PrimeRing, Ring};

use super::conversion::Conversion;
use super::factor::{factor, factor_words};
use super::schedule::Schedule;

fn moduli(ring: &Ring) -> impl Iterator<Item = &Modulus> {
    ring.primes().iter().map(PrimeRing::modulus)
}

/// A `Prime` of `modular.glsl` for each prime.
pub(super) fn primes(ring: &Ring) -> Vec<u64> {
    let mut words = Vec::new();
    for modulus in moduli(ring) {
        let q = modulus.value();
        words.extend([
            q,
            q.wrapping_neg(),
            (1u64 << 60).next_multiple_of(q),
            ((1u128 << (modulus.bits() + 62)) / u128::from(q)) as u64,
        ]);
        for value in [1, modulus.reduce_wide(1 << 64), modulus.inverse(ring.degree() as u64)] {
            words.extend(factor(modulus, value));
        }
        words.push(u64::from(modulus.bits()) | (ring.primes().len() as u64) << 32);
    }
    words
}

/// Each prime's twiddles in the order that `transform.glsl` describes, which depends on where the
/// schedule's rounds begin.
pub(super) fn twiddles(ring: &Ring, schedule: &Schedule) -> Vec<u64> {
    let mut order = Vec::with_capacity(ring.degree());
    let mut stage = 0;
    for log_radix in schedule.rounds().0.map(u32::ilog2) {
        for node in 1..1usize << log_radix {
            let layer = node.ilog2();
            order.extend((1usize << stage..2 << stage).map(|group| (group << layer) + node - (1 << layer)));
        }
        stage += log_radix;
    }
    let mut words = Vec::with_capacity(2 * ring.degree() * ring.primes().len());
    for prime in ring.primes() {
        let (modulus, twiddles) = (prime.modulus(), prime.twiddles());
        words
            .extend(factor(modulus, modulus.mul(twiddles[1].value(), modulus.inverse(ring.degree() as u64))));
        words.extend(order.iter().flat_map(|&index| factor_words(twiddles[index])));
    }
    words
}

/// A small table that is built when first needed and then kept.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Table {
    /// The `Radix` of `radices.glsl`, for every pair of primes.
    Radices,
    /// The `Weights` of `key_product.comp`, for the divisor of `MinusInverse`.
    Weights { special: usize, dropped: Option<usize> },
    /// That of `convert.comp`.
    Conversion(Conversion),
    /// Minus the inverse of a divisor, modulo each prime. The divisor is the product of the primes
    /// from `special` on and the data prime `dropped`.
    MinusInverse { special: usize, dropped: Option<usize> },
}

impl Table {
    pub(super) fn words(self, ring: &Ring) -> Vec<u64> {
        let values: Vec<u64> = moduli(ring).map(Modulus::value).collect();
        let product = |modulus: &Modulus, special: usize, dropped: Option<usize>| {
            modulus.product(values[special..].iter().copied().chain(dropped.map(|position| values[position])))
        };
        let factors = |row: &dyn Fn(&Modulus) -> Vec<u64>| {
            moduli(ring)
                .flat_map(|modulus| row(modulus).into_iter().flat_map(|value| factor(modulus, value)))
                .collect()
        };
        match self {
            Self::Radices => {
                factors(&|modulus| values.iter().flat_map(|&radix| [radix, modulus.inverse(radix)]).collect())
            }
            Self::Weights { special, dropped } => factors(&|modulus| {
                let (inverse, radix) =
                    (modulus.inverse(product(modulus, special, dropped)), modulus.reduce_wide(1 << 64));
                let complement = modulus.sub(modulus.inverse(radix), 1);
                vec![product(modulus, special, None), inverse, modulus.mul(inverse, radix), complement]
            }),
            Self::Conversion(conversion) => conversion.table(ring),
            Self::MinusInverse { special, dropped } => {
                factors(&|modulus| vec![modulus.negate(modulus.inverse(product(modulus, special, dropped)))])
            }
        }
    }
}
