//! Arithmetic for primes of 51 to 60 bits, with Shoup's products.
//!
//! A value is an unsigned word. Small is below `4q`, lazy below `16q ≤ 2^64`, and any word is loose.
//! The estimate of the Shoup quotient is at most two short, so a product is
//! below `4q`. A forward stage raises the bound by that much, and a fold to `8q` pays for two. Two
//! inverse stages take small values to sums below `16q`.

use super::field::Field;
use super::lanes::{Lanes, Vector};
use crate::{Modulus, ShoupFactor};

const LIMB_BITS: i32 = 30;
const LIMB_MASK: u64 = (1 << LIMB_BITS) - 1;

#[derive(Clone, Copy)]
pub(super) struct Integer<L> {
    lanes: L,
    q: u64,
    /// `2^64 − q`. Computed where it is used, it would be folded back into a subtraction.
    minus_q: u64,
    /// The largest multiple of `q` that is at most 2^63, which is above `7·2^60`.
    ceiling: u64,
    /// The factors 1 and 2^60.
    limb_weights: [[u64; 2]; 2],
}

impl<L> Integer<L> {
    pub(super) fn new(lanes: L, modulus: &Modulus) -> Self {
        let q = modulus.value();
        let limb_weights = [0, 2]
            .map(|limb| modulus.shoup(1 << (limb * LIMB_BITS)))
            .map(|factor| [factor.value(), factor.quotient()]);
        Self { lanes, q, minus_q: q.wrapping_neg(), ceiling: (1 << 63) / q * q, limb_weights }
    }
}

impl<const W: usize, L: Lanes<W>> Field<W> for Integer<L> {
    type Lanes = L;
    /// The factor and its Shoup quotient.
    type Factor = [Vector<W>; 2];
    /// Two limbs of 30 bits.
    type Operand = [Vector<W>; 2];
    /// The sums of weight 1, 2^30 and 2^60. A term adds under 2^61 to the middle one and under 2^60 to
    /// the others, so six fit above what `relax` leaves.
    type Sum = [Vector<W>; 3];
    const TILE_WORDS: usize = 2;

    #[inline(always)]
    fn lanes(self) -> L {
        self.lanes
    }

    fn stages_between_folds(self) -> u32 {
        2
    }

    fn stages_between_settling(self) -> u32 {
        2
    }

    fn factor_words(_: &Modulus, factor: ShoupFactor) -> [u64; 2] {
        [factor.value(), factor.quotient()]
    }

    #[inline(always)]
    fn factor(self, words: [Vector<W>; 2]) -> Self::Factor {
        words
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
        self.lanes.fold(self.lanes.fold(small, 2 * self.q), self.q)
    }

    fn is_wide(self, bound: u64) -> bool {
        bound > 8 * self.q
    }

    /// Below `8q`, so that two small values more stay below `16q`.
    #[cfg_attr(optimised, inline(always))]
    fn import_word<const WIDE: bool>(self, words: Vector<W>) -> Vector<W> {
        if WIDE { self.mul(words, self.broadcast(self.limb_weights[0])) } else { words }
    }

    #[inline(always)]
    fn add(self, a: Vector<W>, b: Vector<W>) -> Vector<W> {
        self.lanes.add(a, b)
    }

    #[inline(always)]
    fn sub_small(self, a: Vector<W>, small: Vector<W>) -> Vector<W> {
        self.lanes.sub(self.lanes.add(a, self.lanes.splat(4 * self.q)), small)
    }

    #[inline(always)]
    fn sub_sums(self, a: Vector<W>, b: Vector<W>) -> Vector<W> {
        self.lanes.sub(self.lanes.add(a, self.lanes.splat(8 * self.q)), b)
    }

    #[cfg_attr(optimised, inline(always))]
    fn mul(self, x: Vector<W>, [w, ratio]: Self::Factor) -> Vector<W> {
        self.lanes.low_products(
            [x, w],
            [self.lanes.high_product_estimate(x, ratio), self.lanes.splat(self.minus_q)],
        )
    }

    #[cfg_attr(optimised, inline(always))]
    fn fold(self, lazy: Vector<W>) -> Vector<W> {
        self.lanes.fold(lazy, 8 * self.q)
    }

    #[cfg_attr(optimised, inline(always))]
    fn settle(self, lazy: Vector<W>) -> Vector<W> {
        self.lanes.fold(self.fold(lazy), 4 * self.q)
    }

    #[inline(always)]
    fn make_ready(self, lazy: Vector<W>) -> Vector<W> {
        self.export(lazy)
    }

    #[inline(always)]
    fn ready_operand(self, ready: Vector<W>) -> Self::Operand {
        self.residue_operand(ready)
    }

    #[inline(always)]
    fn residue_operand(self, residues: Vector<W>) -> Self::Operand {
        [self.lanes.and(residues, self.lanes.splat(LIMB_MASK)), self.lanes.shift_right::<LIMB_BITS>(residues)]
    }

    #[inline(always)]
    fn empty_sum(self) -> Self::Sum {
        [self.lanes.splat(0); 3]
    }

    #[cfg_attr(optimised, inline(always))]
    fn accumulate(self, [low, middle, high]: Self::Sum, a: Self::Operand, b: Self::Operand) -> Self::Sum {
        let lanes = self.lanes;
        let cross = lanes.add(lanes.mul_low_halves(a[0], b[1]), lanes.mul_low_halves(a[1], b[0]));
        [
            lanes.add(low, lanes.mul_low_halves(a[0], b[0])),
            lanes.add(middle, cross),
            lanes.add(high, lanes.mul_low_halves(a[1], b[1])),
        ]
    }

    /// Carries upwards. The top was below `ceiling` and has gained under `7·2^60`, so one fold restores that.
    #[cfg_attr(optimised, inline(always))]
    fn relax(self, [low, middle, high]: Self::Sum) -> Self::Sum {
        let (lanes, mask) = (self.lanes, self.lanes.splat(LIMB_MASK));
        let middle = lanes.add(middle, lanes.shift_right::<LIMB_BITS>(low));
        let high = lanes.add(high, lanes.shift_right::<LIMB_BITS>(middle));
        [lanes.and(low, mask), lanes.and(middle, mask), lanes.fold(high, self.ceiling)]
    }

    #[cfg_attr(optimised, inline(always))]
    fn finish(self, [low, middle, high]: Self::Sum) -> Vector<W> {
        let lanes = self.lanes;
        // The middle sum's low limb joins the low sum, which stays below 2^63, and the rest the high one.
        let low =
            lanes.add(low, lanes.shift_left::<LIMB_BITS>(lanes.and(middle, self.lanes.splat(LIMB_MASK))));
        let high = lanes.add(high, lanes.shift_right::<LIMB_BITS>(middle));
        // With 60 bits, 2^63 is below 16q, so a fold will do in place of a product.
        let low = if self.q >> 59 == 1 { self.fold(low) } else { self.import_word::<true>(low) };
        self.export(lanes.add(low, self.mul(high, self.broadcast(self.limb_weights[1]))))
    }
}
