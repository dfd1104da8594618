//! What a GPU does for some work: the counts of `vulkhe-bench cost`, as formulas that a search can afford.

use std::iter::Sum;
use std::ops::{Add, Mul};

use super::primes::Primes;
use super::tally::Counts;

/// An RTX 3090's published peaks, in a second: instructions of single lanes, and bytes.
const INSTRUCTIONS: f64 = 82.0 * 64.0 * 1.695e9;
const BYTES: f64 = 936e9;
/// What a dispatch is taken to cost beyond its work, in seconds.
const DISPATCH: f64 = 3e-6;
/// Instructions on NVIDIA's GPUs, for each entry: of a transform's stage, of a product in a sum, and of a sum's
/// reduction. A conversion has the last two for each limb of 30 bits: for a source, and for a target.
const STAGE: f64 = 15.0;
const PRODUCT: f64 = 25.0;
const REDUCTION: f64 = 55.0;
const SOURCE_LIMB: f64 = 11.0;
const TARGET_LIMB: f64 = 7.0;
/// The groups of a transform that one kernel sums, and the most digits with which it repeats baby steps for more.
const FUSED_GROUPS: f64 = 4.0;
const REPEATED_DIGITS: usize = 2;

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Load {
    /// For each entry of a row.
    instructions: f64,
    /// Read or written.
    pub(super) rows: f64,
    dispatches: f64,
}

fn load(instructions: f64, rows: f64, dispatches: f64) -> Load {
    Load { instructions, rows, dispatches }
}

impl Add for Load {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        load(
            self.instructions + other.instructions,
            self.rows + other.rows,
            self.dispatches + other.dispatches,
        )
    }
}

impl Mul<f64> for Load {
    type Output = Self;

    fn mul(self, times: f64) -> Self {
        load(self.instructions * times, self.rows * times, self.dispatches * times)
    }
}

impl Sum for Load {
    fn sum<I: Iterator<Item = Self>>(loads: I) -> Self {
        loads.fold(Self::default(), Add::add)
    }
}

impl Load {
    /// Kernels that wait for memory take turns with those that wait for arithmetic, so some of the lesser time shows too.
    pub(super) fn seconds(self, degree: usize) -> f64 {
        let [arithmetic, memory] =
            [self.instructions / INSTRUCTIONS, 8.0 * self.rows / BYTES].map(|each| each * degree as f64);
        arithmetic.max(memory) + 0.25 * arithmetic.min(memory) + DISPATCH * self.dispatches
    }
}

/// The share of a word that a device stores of a key's entry, over these primes.
pub(super) fn key_share<'a>(sizes: impl Iterator<Item = &'a u32> + Clone) -> f64 {
    let bits = |&size: &u32| if size <= 48 { 48 } else { 48 + (size - 48).next_power_of_two().max(2) };
    f64::from(sizes.clone().map(bits).sum::<u32>()) / 64.0 / sizes.count() as f64
}

/// One level of a chain, with some of its special primes.
pub(super) struct Level<'a> {
    data: &'a [u32],
    special: &'a [u32],
    digit: usize,
    /// The instructions of one transform, for each entry.
    ntt: f64,
}

impl<'a> Level<'a> {
    pub(super) fn new(primes: &'a Primes, level: usize, special: usize) -> Self {
        Self {
            data: &primes.data[..=level],
            special: &primes.special[primes.special.len() - special..],
            digit: primes.digit,
            ntt: STAGE * f64::from(primes.degree.ilog2()),
        }
    }

    fn all(&self) -> f64 {
        (self.data.len() + self.special.len()) as f64
    }

    /// From transformed rows of these sizes to so many others, which are written once and read once.
    fn conversion(&self, sources: &[u32], targets: f64) -> Load {
        let (count, limbs) = (sources.len() as f64, f64::from(sources.iter().sum::<u32>()) / 30.0);
        let converting =
            if count > 1.0 { limbs * (SOURCE_LIMB * count + TARGET_LIMB * targets) } else { 0.0 };
        let reads = if count > 1.0 { count } else { 2.0 + targets };
        load((count + targets) * (self.ntt + PRODUCT) + converting, 2.0 * count + reads + 2.0 * targets, 0.0)
    }

    /// Each pass over neighbouring entries also reads twiddles that fill two rows.
    fn lift(&self) -> Load {
        let digits =
            self.data.chunks(self.digit).map(|own| self.conversion(own, self.all() - own.len() as f64));
        digits.sum::<Load>() + load(0.0, 2.0 * (self.data.len() as f64 + self.all()), 3.0)
    }

    fn key_product(&self) -> Load {
        let products = 2.0 * self.data.len().div_ceil(self.digit) as f64 * self.all();
        let share = key_share(self.data.iter().chain(self.special));
        load(PRODUCT * products + 2.0 * REDUCTION * self.all(), share * products + 2.0 * self.all(), 0.0)
    }

    /// Of a pair, by primes of these sizes.
    fn division(&self, divisor: &[u32]) -> Load {
        let rows = self.data.len() as f64;
        (self.conversion(divisor, rows) + load(REDUCTION * rows, 3.0 * rows + divisor.len() as f64, 1.5))
            * 2.0
    }

    /// Lifts, key products, divisions and diagonals.
    pub(super) fn rotating(&self, counts: &Counts) -> Load {
        let &Counts { lifts, key_products, divisions, diagonals, periods, .. } = counts;
        // A transform has a lift for each group, and half a division for each and one more.
        let turns = (lifts / (2.0 * divisions - lifts).max(1.0) / FUSED_GROUPS).max(1.0);
        let is_fused = turns == 1.0 || self.data.len().div_ceil(self.digit) <= REPEATED_DIGITS;
        let key_products =
            key_products + if is_fused { (turns - 1.0) * (key_products - lifts).max(0.0) } else { 0.0 };
        let terms =
            load(2.0 * PRODUCT * diagonals, periods + if is_fused { 0.0 } else { 2.0 * diagonals }, 0.0);
        self.lift() * lifts
            + self.key_product() * key_products
            + self.division(self.special) * divisions
            + terms * self.all()
    }

    /// With a rescale, which lets the key product divide too.
    pub(super) fn relinearization(&self) -> Load {
        let divided = load(0.0, -4.0 * self.data.len() as f64, 0.0);
        self.lift() + self.key_product() + self.division(self.special) + divided + self.entrywise(3.0)
    }

    pub(super) fn rescale(&self) -> Load {
        self.division(&self.data[self.data.len() - 1..])
    }

    /// Sums and products that read or write so many polynomials.
    pub(super) fn entrywise(&self, polynomials: f64) -> Load {
        load(1.3 * PRODUCT, 1.0, 0.0) * (polynomials * self.data.len() as f64)
            + load(0.0, 0.0, polynomials / 8.0)
    }

    /// Making the rows of compact weights.
    pub(super) fn expansion(&self, counts: &Counts) -> Load {
        load(self.ntt / 2.0 + PRODUCT, 2.0, 0.0) * (counts.periods * self.all())
            + load(self.ntt, 5.0, 0.0) * (counts.plaintexts * self.data.len() as f64)
    }
}
