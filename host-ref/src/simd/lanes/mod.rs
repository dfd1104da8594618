//! The vector instructions that the fast code needs, for any width. A vector is `W` words, which the
//! `float_` operations read as the bits of `f64`s.

/// Implements operations that are one instruction each.
#[allow(unused_macros, reason = "some processors have no instruction set here")]
macro_rules! instructions {
    ($($name:ident($($operand:ident),+) = $set:ident.$instruction:ident;)+) => {$(
        #[inline(always)]
        fn $name(self, $($operand: Vector),+) -> Vector {
            cast(self.$set.$instruction($(cast($operand)),+))
        }
    )+};
}

#[cfg(target_arch = "x86_64")]
pub(super) mod avx2;
#[cfg(target_arch = "x86_64")]
pub(super) mod avx512;
#[cfg(feature = "testing")]
pub(super) mod emulated;
#[cfg(all(target_arch = "aarch64", target_endian = "little"))]
pub(super) mod neon;

// With debug assertions, `bytemuck::cast` checks its pointers. That splits vectors into words, and an optimised
// build then takes LLVM over ten minutes.
use bytemuck::must_cast as cast;

use crate::aligned::LINE_WORDS;

pub(super) type Vector<const W: usize> = [u64; W];

/// How many words ahead of its reading a stream is fetched. Processors follow only a few by themselves.
pub(super) const FETCH_DISTANCE: isize = 256;
const TWO_TO_52: u64 = ((1u64 << 52) as f64).to_bits();

/// A loop to a constant of at most 8, written out. The optimiser would keep the larger bodies as
/// loops, and with them their arrays in memory.
macro_rules! unrolled {
    ($index:ident < $end:expr => $body:expr) => {
        unrolled!(@ $index, $end, $body, 0 1 2 3 4 5 6 7)
    };
    (@ $index:ident, $end:expr, $body:expr, $($value:literal)+) => {{$(
        if const { $value < $end } {
            let $index: usize = std::convert::identity($value);
            $body;
        }
    )+}};
}
pub(super) use unrolled;

/// Proof that the processor has an instruction set, and its operations.
pub(super) trait Lanes<const W: usize>: Copy + Send + Sync + 'static {
    /// Vector registers: 16 or 32.
    const REGISTERS: usize;

    /// Runs `body` compiled for the instruction set. Whatever it calls must be `#[inline(always)]`.
    fn enter<T>(self, body: impl FnOnce() -> T) -> T;
    /// Asks for the cache line at `address`, which is needed soon but not at once. Any address will do.
    fn prefetch(self, address: *const u64);
    fn splat(self, word: u64) -> Vector<W>;
    fn transpose(self, rows: [Vector<W>; W]) -> [Vector<W>; W];
    /// What [`Self::permute`] takes in a lane that is to come from this one.
    fn lane_index(source: usize) -> u64;
    fn permute(self, a: Vector<W>, indices: Vector<W>) -> Vector<W>;

    fn add(self, a: Vector<W>, b: Vector<W>) -> Vector<W>;
    fn sub(self, a: Vector<W>, b: Vector<W>) -> Vector<W>;
    fn and(self, a: Vector<W>, b: Vector<W>) -> Vector<W>;
    fn xor(self, a: Vector<W>, b: Vector<W>) -> Vector<W>;
    fn shift_left<const BITS: i32>(self, a: Vector<W>) -> Vector<W>;
    fn shift_right<const BITS: i32>(self, a: Vector<W>) -> Vector<W>;
    fn swap_halves(self, a: Vector<W>) -> Vector<W>;
    /// The full product of the low halves.
    fn mul_low_halves(self, a: Vector<W>, b: Vector<W>) -> Vector<W>;
    /// `a·b + c·d` modulo 2^64, where `b` and `d` seldom change.
    fn low_products(self, ab: [Vector<W>; 2], cd: [Vector<W>; 2]) -> Vector<W>;
    /// `negative` where the top bit of `test` is set, else `other`.
    fn select(self, test: Vector<W>, negative: Vector<W>, other: Vector<W>) -> Vector<W>;

    fn float_add(self, a: Vector<W>, b: Vector<W>) -> Vector<W>;
    fn float_sub(self, a: Vector<W>, b: Vector<W>) -> Vector<W>;
    fn float_mul(self, a: Vector<W>, b: Vector<W>) -> Vector<W>;
    /// `a·b + c`, `a·b − c` and `c − a·b`, each rounded once.
    fn float_mul_add(self, a: Vector<W>, b: Vector<W>, c: Vector<W>) -> Vector<W>;
    fn float_mul_sub(self, a: Vector<W>, b: Vector<W>, c: Vector<W>) -> Vector<W>;
    fn float_sub_product(self, a: Vector<W>, b: Vector<W>, c: Vector<W>) -> Vector<W>;

    /// Words below 2^52 as `f64`s.
    #[inline(always)]
    fn to_float(self, words: Vector<W>) -> Vector<W> {
        self.float_sub(self.xor(words, self.splat(TWO_TO_52)), self.splat(TWO_TO_52))
    }

    /// Less than three below `a·b / 2^64`, where `b` seldom changes.
    #[inline(always)]
    fn high_product_estimate(self, a: Vector<W>, b: Vector<W>) -> Vector<W> {
        self.high_product_from_32(a, b)
    }

    /// That estimate from three of the four partial products.
    #[inline(always)]
    fn high_product_from_32(self, a: Vector<W>, b: Vector<W>) -> Vector<W> {
        let (a_high, b_high) = (self.swap_halves(a), self.swap_halves(b));
        let middle = self.add(
            self.shift_right::<32>(self.mul_low_halves(a_high, b)),
            self.shift_right::<32>(self.mul_low_halves(a, b_high)),
        );
        self.add(self.mul_low_halves(a_high, b_high), middle)
    }

    /// Maps `[0, 2·bound)` to `[0, bound)`, for a bound of at most 2^63.
    #[inline(always)]
    fn fold(self, x: Vector<W>, bound: u64) -> Vector<W> {
        let difference = self.sub(x, self.splat(bound));
        self.select(difference, x, difference)
    }

    /// Maps `[−bound, bound)` to `[0, bound)`.
    #[inline(always)]
    fn raise(self, x: Vector<W>, bound: u64) -> Vector<W> {
        self.select(x, self.add(x, self.splat(bound)), x)
    }
}

/// Lanes that also multiply the low 52 bits of words.
pub(super) trait Lanes52<const W: usize>: Lanes<W> {
    /// `sum` plus the low 52 bits of the product, or the high 52.
    fn madd_low(self, sum: Vector<W>, a: Vector<W>, b: Vector<W>) -> Vector<W>;
    fn madd_high(self, sum: Vector<W>, a: Vector<W>, b: Vector<W>) -> Vector<W>;
    /// The product modulo 2^64.
    fn mul_words(self, a: Vector<W>, b: Vector<W>) -> Vector<W>;
    /// `x − amount` where `x` has any of `bits`, else `x`.
    fn sub_where_set(self, x: Vector<W>, bits: Vector<W>, amount: Vector<W>) -> Vector<W>;

    /// [`Lanes::high_product_estimate`] in half the instructions. With `a = a1·2^52 + a0` and `b = b1·2^12 + b0`, it
    /// is `a1·b1 + ⌊a1·b0/2^12⌋ + ⌊a0·b1/2^52⌋`.
    #[inline(always)]
    fn high_product_from_52(self, a: Vector<W>, b: Vector<W>) -> Vector<W> {
        let (a1, b1) = (self.shift_right::<52>(a), self.shift_right::<12>(b));
        self.madd_high(self.madd_high(self.mul_words(a1, b1), a1, self.shift_left::<40>(b)), a, b1)
    }
}

/// Fetches the four vectors that lie `distance` words from these.
#[inline(always)]
pub(super) fn fetch_run<const W: usize>(lanes: impl Lanes<W>, run: &[Vector<W>; 4], distance: isize) {
    let start = run.as_ptr().cast::<u64>().wrapping_offset(distance);
    unrolled!(line < 4 * W / LINE_WORDS => lanes.prefetch(start.wrapping_add(line * LINE_WORDS)));
}

#[inline(always)]
pub(super) fn vectors<const W: usize>(words: &[u64]) -> &[Vector<W>] {
    words.as_chunks().0
}

#[inline(always)]
pub(super) fn vectors_mut<const W: usize>(words: &mut [u64]) -> &mut [Vector<W>] {
    words.as_chunks_mut().0
}
