//! The constant tables that kernels read, as words in the layouts of the GLSL structs.

use vulkhe_host_ref::{Modulus, PrimeRing, Ring};

use super::conversion::Conversion;
use super::factor::{factor, factor_words};
use super::packed_key::top_bits;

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
        words.push(top_bits(modulus).into());
    }
    words
}

/// The twiddles' numbers in the order that `transform.glsl` describes, for rounds of these radices.
pub(super) fn twiddle_order(rounds: impl Iterator<Item = u32>) -> Vec<usize> {
    let (mut order, mut stage) = (Vec::new(), 0);
    for log_radix in rounds.map(u32::ilog2) {
        for node in 1..1usize << log_radix {
            let layer = node.ilog2();
            order.extend((1usize << stage..2 << stage).map(|group| (group << layer) + node - (1 << layer)));
        }
        stage += log_radix;
    }
    order
}

/// A prime's row of them.
pub(super) fn twiddles(prime: &PrimeRing, order: &[usize]) -> impl Iterator<Item = u64> {
    let (modulus, twiddles) = (prime.modulus(), prime.twiddles());
    let scaled_root = modulus.mul(twiddles[1].value(), modulus.inverse(twiddles.len() as u64));
    factor(modulus, scaled_root)
        .into_iter()
        .chain(order.iter().flat_map(|&index| factor_words(twiddles[index])))
}

/// Half words as words.
pub(super) fn paired(halves: &[u32]) -> Vec<u64> {
    halves
        .chunks(2)
        .map(|pair| pair.iter().rev().fold(0, |word, &half| word << 32 | u64::from(half)))
        .collect()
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
    /// The twiddles of that kernel's passes, which do so many stages in rounds of this radix.
    OuterTwiddles { stages: u32, log_radix: u32 },
    /// That of `expand_forward.comp`.
    MinusRoot,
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
            Self::OuterTwiddles { stages, log_radix } => {
                let rounds =
                    (0..stages).step_by(log_radix as usize).map(|done| 1 << log_radix.min(stages - done));
                let order = twiddle_order(rounds);
                ring.primes().iter().flat_map(|prime| twiddles(prime, &order)).collect()
            }
            Self::MinusRoot => {
                let root =
                    |own: &PrimeRing| factor(own.modulus(), own.modulus().negate(own.twiddles()[1].value()));
                ring.primes().iter().flat_map(root).collect()
            }
            Self::MinusInverse { special, dropped } => {
                factors(&|modulus| vec![modulus.negate(modulus.inverse(product(modulus, special, dropped)))])
            }
        }
    }
}
