//! The constants of `convert.comp`, which takes digits of several primes to all the others.

use num_bigint::BigUint;
use vulkhe_host_ref::{Modulus, Ring};

use super::factor::factor;
use super::grid::{Basis, Grid, Groups};
use super::schedule::LIMB_COUNTS;

const WEIGHT_BITS: u32 = 30;
const MOST_SOURCES: usize = 63;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Conversion {
    basis: Basis,
    groups: Groups,
    /// Those with primes of their own.
    lanes: usize,
    centred: bool,
    pub(super) limbs: usize,
}

fn limb_bits(limbs: usize) -> usize {
    if limbs > 15 { 29 } else { 30 }
}

fn weight_limbs(value: u64) -> [u64; 2] {
    [value & ((1 << WEIGHT_BITS) - 1), value >> WEIGHT_BITS]
}

/// `−1/q` modulo 2^64, by Newton's iteration.
fn minus_inverse(q: u64) -> u64 {
    (0..5)
        .fold(q, |inverse, _| inverse.wrapping_mul(2u64.wrapping_sub(q.wrapping_mul(inverse))))
        .wrapping_neg()
}

fn residue(value: &BigUint, modulus: &Modulus) -> u64 {
    (value % modulus.value()).iter_u64_digits().next().unwrap_or(0)
}

impl Conversion {
    /// That of a grid's lanes, unless they are too large for the kernel.
    pub(super) fn new(ring: &Ring, grid: &Grid, centred: bool) -> Option<Self> {
        let lanes = if grid.groups.step == 0 { 1 } else { grid.lanes };
        let own = Self { basis: grid.basis, groups: grid.groups, lanes, centred, limbs: 0 };
        let bits = (0..lanes).map(|lane| own.bits(ring, lane)).max()?;
        let limbs = LIMB_COUNTS.into_iter().find(|&limbs| bits <= limbs * limb_bits(limbs))?;
        (2..=MOST_SOURCES).contains(&grid.groups.rows).then_some(Self { limbs, ..own })
    }

    fn sources(self, ring: &Ring, lane: usize) -> impl Iterator<Item = &Modulus> {
        self.groups.of(lane).map(move |row| ring.primes()[self.basis.prime(row)].modulus())
    }

    /// At least those of the product of a lane's primes.
    fn bits(self, ring: &Ring, lane: usize) -> usize {
        self.sources(ring, lane).map(|source| source.bits() as usize).sum()
    }

    fn words(self) -> usize {
        (self.limbs * limb_bits(self.limbs) + 8).div_ceil(32)
    }

    /// The vectors of four words, and the pairs of limbs.
    fn sizes(self) -> [usize; 2] {
        [self.words().div_ceil(4), self.limbs.div_ceil(2)]
    }

    /// Those of [`Self::sizes`] that a lane needs.
    fn used(self, ring: &Ring, lane: usize) -> [usize; 2] {
        let bits = self.bits(ring, lane);
        [self.sizes()[0] - (32 * self.words() - 8 - bits) / 128, bits.div_ceil(2 * limb_bits(self.limbs))]
    }

    /// The larger of the shares of those sizes that a lane needs.
    #[cfg(feature = "tools")]
    pub(super) fn used_share(self, ring: &Ring, lane: usize) -> f64 {
        let shares = self.used(ring, lane).into_iter().zip(self.sizes());
        shares.map(|(used, all)| used as f64 / all as f64).fold(0.0, f64::max)
    }

    /// From one lane's part of the table to the next, in pairs of words.
    pub(super) fn lane_stride(self, ring: &Ring) -> usize {
        let [vectors, pairs] = self.sizes();
        let length = 1 + 2 * vectors + self.groups.rows * (1 + vectors) + ring.primes().len() * (2 + pairs);
        if self.lanes == 1 { 0 } else { length }
    }

    /// For the integers below `product`, which are shifted up by `shift` bits and have so many `pairs` of limbs.
    fn target_words(self, product: &BigUint, [shift, pairs]: [usize; 2], target: &Modulus) -> Vec<u64> {
        let (q, power) = (target.value(), |exponent: usize| target.pow(2, exponent as u64));
        let unit = target.mul(power(WEIGHT_BITS as usize), target.inverse(power(shift)));
        let weight = |limb: usize| {
            let place =
                (limb < self.limbs).then(|| 32 * self.words() - 8 - limb_bits(self.limbs) * (limb + 1));
            weight_limbs(place.map_or(0, |place| target.mul(unit, power(place))))
        };
        let (mut own_products, mut weights) = ([0u64; 2], Vec::new());
        for pair in 0..pairs {
            let [first, second] = [2 * pair, 2 * pair + 1].map(weight);
            for column in 0..2 {
                weights.push(first[column] | second[column] << 32);
                own_products[column] += first[column] * second[column];
            }
        }
        weights.resize(2 * self.sizes()[1], 0);
        let centre = target.mul(residue(&(product >> 1u8), target), power(WEIGHT_BITS as usize));
        let offset = weight_limbs(if self.centred { target.negate(centre) } else { 0 });
        let starts = [0, 1].map(|column| offset[column].wrapping_sub(own_products[column]));
        let [low, high] = weight_limbs(q);
        [&starts[..], &[low | high << 32, minus_inverse(q)], &weights].concat()
    }

    pub(super) fn table(self, ring: &Ring) -> Vec<u64> {
        let ([vectors, _], mut table) = (self.sizes(), Vec::new());
        let number =
            |value: BigUint| value.to_u64_digits().into_iter().chain(std::iter::repeat(0)).take(2 * vectors);
        for lane in 0..self.lanes {
            let product: BigUint = self.sources(ring, lane).map(Modulus::value).product();
            let shift = 32 * self.words() - 8 - product.bits() as usize;
            let (shifted, [used_vectors, pairs]) = (&product << shift, self.used(ring, lane));
            let last_word = shifted.iter_u32_digits().next_back().map_or(0, u64::from);
            table.extend([
                ((1 << 55) / (last_word + 1)) | ((vectors - used_vectors) as u64) << 32,
                pairs as u64,
            ]);
            table.extend(number((BigUint::from(1u8) << (32 * self.words())) - &shifted));
            table.extend(number(shifted.clone()));
            let end = table.len() + 2 * self.groups.rows * (1 + vectors);
            for source in self.sources(ring, lane) {
                table.extend(factor(source, source.inverse(residue(&(&product / source.value()), source))));
                table.extend(number(&shifted / source.value()));
            }
            table.resize(end, 0);
            for target in ring.primes() {
                table.extend(self.target_words(&product, [shift, pairs], target.modulus()));
            }
        }
        table
    }
}
