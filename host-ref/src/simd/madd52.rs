//! Arithmetic for primes of 14 to 50 bits, with multiply-adds of 52-bit words.
//!
//! A value is the low 52 bits of a word, and the bits above them mean nothing. Small is below `2q`, and any value is
//! lazy and loose. A Shoup quotient is at most one short, so a product is below `2q`.
//!
//! **Forward stages** raise the bound by `2q`. A fold takes `M`, the largest multiple of `q` up to 2^51, from the values
//! that reach 2^51. That leaves room for `M/2q` stages: one at 50 bits, and all of them at 45.
//!
//! **Inverse stages** double the bound, so from small values `51 − bits` of them can run.
//!
//! **Sums** keep the low and the high halves of their products apart, in whole words. A step of Montgomery's
//! reduction joins them, and divides by 2^52.

use std::ops::RangeInclusive;

use super::field::{Field, Run, Weight};
use super::lanes::{Lanes52, Vector, unrolled};
use super::sums::MOST_TERMS;
use crate::{Modulus, ShoupFactor};

/// Below these, `2^64/q` does not fit a value.
pub(super) const BITS: RangeInclusive<u32> = 14..=50;

#[derive(Clone, Copy)]
pub(super) struct Madd52<L> {
    lanes: L,
    q: u64,
    /// `2^64 − q`, and `−1/q` modulo 2^64.
    minus_q: u64,
    minus_inverse: u64,
    /// `⌊2^64/q⌋`.
    ratio: u64,
    /// `M`, and the bound on an inverse stage's inputs.
    fold_by: u64,
    inverse_bound: u64,
    /// The factor 2^52.
    radix: [u64; 2],
}

fn words(factor: ShoupFactor) -> [u64; 2] {
    [factor.quotient() >> 12, factor.value()]
}

impl<L> Madd52<L> {
    pub(super) fn new(lanes: L, modulus: &Modulus) -> Self {
        let q = modulus.value();
        // Each of Newton's steps doubles the bits that are right.
        let inverse = (0..6).fold(1, |x: u64, _| x.wrapping_mul(2u64.wrapping_sub(q.wrapping_mul(x))));
        Self {
            lanes,
            q,
            minus_q: q.wrapping_neg(),
            minus_inverse: inverse.wrapping_neg(),
            ratio: u64::MAX / q,
            fold_by: (1 << 51) / q * q,
            inverse_bound: q << (51 - modulus.bits()),
            radix: words(modulus.shoup(1 << 52)),
        }
    }

    /// `x − ⌊top · ratio / 2^52⌋ · q`.
    #[inline(always)]
    fn less_multiple<const W: usize>(self, x: Vector<W>, top: Vector<W>, ratio: Vector<W>) -> Vector<W>
    where
        L: Lanes52<W>,
    {
        let lanes = self.lanes;
        lanes.madd_low(x, lanes.madd_high(lanes.splat(0), top, ratio), lanes.splat(self.minus_q))
    }

    /// A sum of `terms` over 2^52, as a value below 2^51. A term adds at most `q` to the quotient, and so does
    /// the reduction.
    #[inline(always)]
    fn joined<const W: usize>(self, [low, high]: [Vector<W>; 2], terms: usize) -> Vector<W>
    where
        L: Lanes52<W>,
    {
        let (lanes, q) = (self.lanes, self.lanes.splat(self.q));
        let multiple = lanes.madd_low(lanes.splat(0), low, lanes.splat(self.minus_inverse));
        let carry = lanes.shift_right::<52>(lanes.madd_low(low, multiple, q));
        let words = lanes.add(lanes.madd_high(high, multiple, q), carry);
        if self.is_wide((terms as u64 + 1) * self.q) { self.import_word::<true>(words) } else { words }
    }
}

impl<const W: usize, L: Lanes52<W>> Field<W> for Madd52<L> {
    type Lanes = L;
    /// A Shoup quotient of 52 bits, and its factor.
    type Factor = [Vector<W>; 2];
    type Operand = Vector<W>;
    type Sum = [Vector<W>; 2];
    const TILE_WORDS: usize = 1;
    const FEWEST_LAZY_STAGES: u32 = 1;
    const OUTRUNS_MEMORY: bool = true;

    #[inline(always)]
    fn lanes(self) -> L {
        self.lanes
    }

    fn stages_between_folds(self) -> u32 {
        (self.fold_by / (2 * self.q)).min(17) as u32
    }

    fn stages_between_settling(self) -> u32 {
        50 - self.q.ilog2()
    }

    fn factor_words(_: &Modulus, factor: ShoupFactor) -> [u64; 2] {
        words(factor)
    }

    #[inline(always)]
    fn factor(self, words: [Vector<W>; 2]) -> Self::Factor {
        words
    }

    /// The quotient times `q/2^52` is just below the twiddle. That product costs less than a second table's traffic.
    #[inline(always)]
    fn tile_factor(self, [ratio, _]: [Vector<W>; 2]) -> Self::Factor {
        [ratio, self.lanes.madd_high(self.lanes.splat(1), ratio, self.lanes.splat(self.q))]
    }

    #[inline(always)]
    fn import(self, residues: Vector<W>) -> Vector<W> {
        residues
    }

    #[cfg_attr(optimised, inline(always))]
    fn export(self, lazy: Vector<W>) -> Vector<W> {
        self.export_small(self.settle(lazy))
    }

    #[inline(always)]
    fn export_small(self, small: Vector<W>) -> Vector<W> {
        self.lanes.fold(self.lanes.and(small, self.lanes.splat((1 << 52) - 1)), self.q)
    }

    fn is_wide(self, bound: u64) -> bool {
        bound > 1 << 51
    }

    /// Below 2^51. A wide word's quotient comes from its top 51 bits, which leaves under `1.5q + 2^12`.
    #[cfg_attr(optimised, inline(always))]
    fn import_word<const WIDE: bool>(self, words: Vector<W>) -> Vector<W> {
        let lanes = self.lanes;
        if WIDE {
            self.less_multiple(words, lanes.shift_right::<12>(words), lanes.splat(self.ratio))
        } else {
            words
        }
    }

    #[inline(always)]
    fn add(self, a: Vector<W>, b: Vector<W>) -> Vector<W> {
        self.lanes.add(a, b)
    }

    #[inline(always)]
    fn sub_small(self, a: Vector<W>, small: Vector<W>) -> Vector<W> {
        self.lanes.sub(self.lanes.add(a, self.lanes.splat(2 * self.q)), small)
    }

    #[inline(always)]
    fn sub_sums(self, a: Vector<W>, b: Vector<W>) -> Vector<W> {
        self.lanes.sub(self.lanes.add(a, self.lanes.splat(self.inverse_bound)), b)
    }

    #[cfg_attr(optimised, inline(always))]
    fn mul(self, x: Vector<W>, [ratio, w]: Self::Factor) -> Vector<W> {
        self.less_multiple(self.lanes.madd_low(self.lanes.splat(0), x, w), x, ratio)
    }

    #[cfg_attr(optimised, inline(always))]
    fn fold(self, lazy: Vector<W>) -> Vector<W> {
        self.lanes.sub_where_set(lazy, self.lanes.splat(1 << 51), self.lanes.splat(self.fold_by))
    }

    #[cfg_attr(optimised, inline(always))]
    fn settle(self, lazy: Vector<W>) -> Vector<W> {
        self.less_multiple(lazy, lazy, self.lanes.splat(self.ratio >> 12))
    }

    #[inline(always)]
    fn make_ready(self, lazy: Vector<W>) -> Vector<W> {
        lazy
    }

    #[inline(always)]
    fn ready_value(self, ready: Vector<W>) -> Vector<W> {
        self.fold(ready)
    }

    #[inline(always)]
    fn ready_operand(self, ready: Vector<W>) -> Vector<W> {
        ready
    }

    #[inline(always)]
    fn residue_operand(self, residues: Vector<W>) -> Vector<W> {
        residues
    }

    #[inline(always)]
    fn empty_sum(self) -> Self::Sum {
        [self.lanes.splat(0); 2]
    }

    #[cfg_attr(optimised, inline(always))]
    fn accumulate(self, [low, high]: Self::Sum, a: Vector<W>, b: Vector<W>) -> Self::Sum {
        [self.lanes.madd_low(low, a, b), self.lanes.madd_high(high, a, b)]
    }

    #[cfg_attr(optimised, inline(always))]
    fn relax(self, sum: Self::Sum) -> Self::Sum {
        sum
    }

    #[cfg_attr(optimised, inline(always))]
    fn finish(self, sum: Self::Sum) -> Vector<W> {
        self.export_small(self.mul(self.joined(sum, MOST_TERMS), self.broadcast(self.radix)))
    }

    /// Each digit's whole weight, times the 2^52 that the reduction takes out.
    fn digit_factors(modulus: &Modulus, radices: &[u64]) -> impl Iterator<Item = [u64; 2]> {
        radices.iter().scan(modulus.reduce(1 << 52), |weight, &radix| {
            Some([std::mem::replace(weight, modulus.mul(*weight, radix)), 0])
        })
    }

    /// As one sum, which is below 2^51 once it is joined.
    #[inline(always)]
    fn evaluate(self, digits: &[Run<W>], weights: &[Weight]) -> Run<W> {
        let mut sums = [self.empty_sum(); 4];
        for (&digit, &[weight, _, wide]) in digits.iter().zip(weights) {
            let (digit, weight) = (self.import_run(digit, wide), self.lanes.splat(weight));
            unrolled!(k < 4 => sums[k] = self.accumulate(sums[k], digit[k], weight));
        }
        let mut values = [self.lanes.splat(0); 4];
        unrolled!(k < 4 => values[k] = self.joined(sums[k], weights.len()));
        values
    }
}
