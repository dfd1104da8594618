//! Exact arithmetic in `f64` for primes below 2^50, with fused multiply-add.
//!
//! A value is a signed integer held in an `f64`. Small is `|x| ≤ q`; lazy and loose are `|x| ≤ 2^52`.
//!
//! **Products.** Let `h = fl(y·w)` and `l = y·w − h`, which a fused operation gives exactly. If
//! `|y·w/q| < 2^51`, adding and removing 1.5·2^52 rounds `h · fl(1/q)` to an integer `c`. Two
//! roundings of relative size 2^-53 precede that, so `r = y·w − c·q` has
//!
//! ```text
//! |r| ≤ q/2 + |y·w|·2^-52·(1 + 2^-53).
//! ```
//!
//! `h − c·q = r − l` is an integer below 2^53, so it too is exact, and so is its sum with `l`.
//! Factors are centred, `|w| < q/2`, so any `|y| ≤ 2^52` qualifies, and `|r| ≤ q/2 + |y|·q/2^53 < q`.
//!
//! **Forward stages** raise a bound `B` to `B + q/2 + B/8` at most. A stage that folds what it keeps
//! leaves `1.5q`; the next three leave `2.19q`, `2.97q` and `3.84q < 2^52`, and then it is time to fold
//! again. Below 2^47, seventeen stages reach only `12q < 2^52`, and one fold at the start is enough.
//!
//! **Inverse stages** double the bound, so from small values `52 − bits` of them can run.

use super::field::Field;
use super::lanes::{Lanes, Vector, unrolled};
use crate::{Modulus, ShoupFactor};

pub(super) const MOST_BITS: u32 = 50;
/// Near this number, consecutive `f64`s are consecutive integers with consecutive bits.
const SHIFTER: u64 = ((3u64 << 51) as f64).to_bits();

#[derive(Clone, Copy)]
pub(super) struct Float<L> {
    lanes: L,
    prime: u64,
    /// The bits of `q`, `1/q` and the factor 2^32.
    q: u64,
    inverse: u64,
    half_word: u64,
}

fn centred_bits(modulus: &Modulus, residue: u64) -> u64 {
    let q = modulus.value();
    ((residue as i64 - if residue > q / 2 { q as i64 } else { 0 }) as f64).to_bits()
}

impl<L> Float<L> {
    pub(super) fn new(lanes: L, modulus: &Modulus) -> Self {
        let (prime, half_word) = (modulus.value(), centred_bits(modulus, modulus.reduce(1 << 32)));
        Self {
            lanes,
            prime,
            q: (prime as f64).to_bits(),
            inverse: (prime as f64).recip().to_bits(),
            half_word,
        }
    }

    /// `x` less the multiple of `q` nearest it, give or take the rounding of `1/q`.
    #[inline(always)]
    fn remainder<const W: usize>(self, x: Vector<W>) -> Vector<W>
    where
        L: Lanes<W>,
    {
        let lanes = self.lanes;
        let quotient = lanes.float_sub(
            lanes.float_mul_add(x, lanes.splat(self.inverse), lanes.splat(SHIFTER)),
            lanes.splat(SHIFTER),
        );
        lanes.float_sub_product(quotient, lanes.splat(self.q), x)
    }
}

impl<const W: usize, L: Lanes<W>> Field<W> for Float<L> {
    type Lanes = L;
    type Factor = Vector<W>;
    type Operand = Vector<W>;
    /// A product of operands is at most `q/2 + q/4`, so six and a remainder stay below `2^53`.
    type Sum = Vector<W>;
    const TILE_WORDS: usize = 1;

    #[inline(always)]
    fn lanes(self) -> L {
        self.lanes
    }

    fn stages_between_folds(self) -> u32 {
        if self.prime >> 47 == 0 { 17 } else { 4 }
    }

    fn stages_between_settling(self) -> u32 {
        51 - self.prime.ilog2()
    }

    fn factor_words(modulus: &Modulus, factor: ShoupFactor) -> [u64; 2] {
        [centred_bits(modulus, factor.value()), 0]
    }

    #[inline(always)]
    fn factor(self, [value, _]: [Vector<W>; 2]) -> Vector<W> {
        value
    }

    #[inline(always)]
    fn import(self, residues: Vector<W>) -> Vector<W> {
        self.lanes.to_float(residues)
    }

    #[cfg_attr(optimised, inline(always))]
    fn export(self, lazy: Vector<W>) -> Vector<W> {
        self.export_small(self.remainder(lazy))
    }

    /// Products and remainders are strictly within `q` of zero, and imported residues are below it.
    #[inline(always)]
    fn export_small(self, small: Vector<W>) -> Vector<W> {
        let lanes = self.lanes;
        lanes.raise(lanes.sub(lanes.float_add(small, lanes.splat(SHIFTER)), lanes.splat(SHIFTER)), self.prime)
    }

    fn is_wide(self, bound: u64) -> bool {
        bound > 1 << 51
    }

    /// At most 2^51, so that two small values more stay within 2^52.
    #[cfg_attr(optimised, inline(always))]
    fn import_word<const WIDE: bool>(self, words: Vector<W>) -> Vector<W> {
        if !WIDE {
            return self.import(words);
        }
        let (high, low) =
            (self.lanes.shift_right::<32>(words), self.lanes.and(words, self.lanes.splat(u32::MAX.into())));
        self.add(self.mul(self.import(high), self.lanes.splat(self.half_word)), self.import(low))
    }

    #[inline(always)]
    fn add(self, a: Vector<W>, b: Vector<W>) -> Vector<W> {
        self.lanes.float_add(a, b)
    }

    #[inline(always)]
    fn sub_small(self, a: Vector<W>, small: Vector<W>) -> Vector<W> {
        self.lanes.float_sub(a, small)
    }

    #[inline(always)]
    fn sub_sums(self, a: Vector<W>, b: Vector<W>) -> Vector<W> {
        self.lanes.float_sub(a, b)
    }

    #[cfg_attr(optimised, inline(always))]
    fn mul(self, loose: Vector<W>, factor: Vector<W>) -> Vector<W> {
        let high = self.lanes.float_mul(loose, factor);
        self.lanes.float_add(self.remainder(high), self.lanes.float_mul_sub(loose, factor, high))
    }

    /// Step by step across the values: one product is a long chain, and a processor looks only a
    /// short way past it for other work.
    #[inline(always)]
    fn mul_first_half<const R: usize>(self, values: &mut [Vector<W>; R], factors: &[Vector<W>; R]) {
        let (lanes, mut high, mut quotient) = (self.lanes, *values, *values);
        unrolled!(k < R / 2 => high[k] = lanes.float_mul(values[k], factors[k]));
        unrolled!(k < R / 2 => quotient[k] = lanes.float_mul_add(high[k], lanes.splat(self.inverse), lanes.splat(SHIFTER)));
        unrolled!(k < R / 2 => values[k] = lanes.float_mul_sub(values[k], factors[k], high[k]));
        unrolled!(k < R / 2 => quotient[k] = lanes.float_sub(quotient[k], lanes.splat(SHIFTER)));
        unrolled!(k < R / 2 => high[k] = lanes.float_sub_product(quotient[k], lanes.splat(self.q), high[k]));
        unrolled!(k < R / 2 => values[k] = lanes.float_add(high[k], values[k]));
    }

    #[cfg_attr(optimised, inline(always))]
    fn fold(self, lazy: Vector<W>) -> Vector<W> {
        self.remainder(lazy)
    }

    #[cfg_attr(optimised, inline(always))]
    fn settle(self, lazy: Vector<W>) -> Vector<W> {
        self.remainder(lazy)
    }

    #[inline(always)]
    fn make_ready(self, lazy: Vector<W>) -> Vector<W> {
        self.remainder(lazy)
    }

    #[inline(always)]
    fn ready_operand(self, ready: Vector<W>) -> Vector<W> {
        ready
    }

    #[inline(always)]
    fn residue_operand(self, residues: Vector<W>) -> Vector<W> {
        self.import(residues)
    }

    #[inline(always)]
    fn empty_sum(self) -> Self::Sum {
        self.lanes.splat(0)
    }

    #[cfg_attr(optimised, inline(always))]
    fn accumulate(self, sum: Vector<W>, a: Vector<W>, b: Vector<W>) -> Vector<W> {
        self.add(sum, self.mul(a, b))
    }

    #[cfg_attr(optimised, inline(always))]
    fn relax(self, sum: Vector<W>) -> Vector<W> {
        self.remainder(sum)
    }

    #[cfg_attr(optimised, inline(always))]
    fn finish(self, sum: Vector<W>) -> Vector<W> {
        self.export(sum)
    }
}
