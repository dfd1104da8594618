//! The constants of `convert.comp`, which takes digits of several primes to all the others.

use vulkhe_host_ref::{Modulus, Ring};

use super::factor::factor;
use super::grid::{Basis, Grid, Groups};
use super::schedule::MOST_SOURCES;

const LIMB_BITS: u32 = 30;
const LIMB: u64 = (1 << LIMB_BITS) - 1;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Conversion {
    basis: Basis,
    groups: Groups,
    /// Those with primes of their own.
    lanes: usize,
    centred: bool,
}

fn limbs(value: u64) -> [u64; 2] {
    [value & LIMB, value >> LIMB_BITS]
}

/// `−1/q` modulo 2^64, by Newton's iteration.
fn minus_inverse(q: u64) -> u64 {
    (0..5)
        .fold(q, |inverse, _| inverse.wrapping_mul(2u64.wrapping_sub(q.wrapping_mul(inverse))))
        .wrapping_neg()
}

impl Conversion {
    /// That of a grid's lanes, unless they are too large for the kernel.
    pub(super) fn new(ring: &Ring, grid: &Grid, centred: bool) -> Option<Self> {
        let lanes = if grid.groups.step == 0 { 1 } else { grid.lanes };
        let conversion = Self { basis: grid.basis, groups: grid.groups, lanes, centred };
        let largest_limbs = |source: &Modulus| source.value().min(LIMB) + (source.value() >> LIMB_BITS);
        let fits = |lane| conversion.sources(ring, lane).map(largest_limbs).sum::<u64>() < 15 * LIMB;
        ((2..=MOST_SOURCES).contains(&grid.groups.rows) && (0..lanes).all(fits)).then_some(conversion)
    }

    fn sources(self, ring: &Ring, lane: usize) -> impl Iterator<Item = &Modulus> {
        self.groups.of(lane).map(move |row| ring.primes()[self.basis.prime(row)].modulus())
    }

    /// From one lane's part of the table to the next, in pairs of words.
    pub(super) fn lane_stride(self, ring: &Ring) -> usize {
        let most = self.groups.rows;
        if self.lanes == 1 { 0 } else { most * most + 2 * ring.primes().len() * (most + 2) }
    }

    fn target_words(self, sources: &[&Modulus], target: &Modulus, twiddle: u64) -> Vec<u64> {
        let (q, limb_radix) = (target.value(), target.reduce(1 << LIMB_BITS));
        let (mut weight, mut centre, mut own_products, mut weights) =
            (target.mul(limb_radix, twiddle), 0, [0u64; 2], Vec::new());
        for source in sources {
            let [low, high] = [weight, target.mul(weight, limb_radix)].map(limbs);
            for column in 0..2 {
                weights.push(low[column] | high[column] << 32);
                own_products[column] += low[column] * high[column];
            }
            centre = target.add(centre, target.mul(weight, target.reduce(source.value() / 2)));
            weight = target.mul(weight, target.reduce(source.value()));
        }
        weights.resize(2 * self.groups.rows, 0);
        let offset = limbs(if self.centred { target.negate(centre) } else { 0 });
        let starts = [0, 1].map(|column| offset[column].wrapping_sub(own_products[column]));
        [&starts[..], &[q & LIMB | q >> LIMB_BITS << 32, minus_inverse(q)], &weights].concat()
    }

    pub(super) fn table(self, ring: &Ring) -> Vec<u64> {
        let (most, mut words) = (self.groups.rows, Vec::new());
        for lane in 0..self.lanes {
            let sources: Vec<_> = self.sources(ring, lane).collect();
            words.extend((0..most * most).flat_map(|at| {
                match (sources.get(at / most), sources.get(at % most)) {
                    (Some(later), Some(earlier)) => factor(later, later.inverse(earlier.value())),
                    _ => [0; 2],
                }
            }));
            for target in ring.primes() {
                let halves = [1, target.twiddles()[1].value()];
                words.extend(
                    halves
                        .into_iter()
                        .flat_map(|twiddle| self.target_words(&sources, target.modulus(), twiddle)),
                );
            }
        }
        words
    }
}
