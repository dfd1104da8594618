//! The vector instructions that the fast code needs, for any width. A vector is `W` words, which the
//! `float_` operations read as the bits of `f64`s.

pub(super) type Vector<const W: usize> = [u64; W];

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
    const NAME: &'static str;

    /// Runs `body` compiled for the instruction set. Whatever it calls must be `#[inline(always)]`.
    fn enter<T>(self, body: impl FnOnce() -> T) -> T;
    /// Asks for the cache line of `word`, which is needed soon but not at once.
    fn prefetch(self, word: &u64);
    fn transpose(self, rows: [Vector<W>; W]) -> [Vector<W>; W];

    fn add(self, a: Vector<W>, b: Vector<W>) -> Vector<W>;
    fn sub(self, a: Vector<W>, b: Vector<W>) -> Vector<W>;
    fn and(self, a: Vector<W>, b: Vector<W>) -> Vector<W>;
    fn xor(self, a: Vector<W>, b: Vector<W>) -> Vector<W>;
    fn shift_left<const BITS: i32>(self, a: Vector<W>) -> Vector<W>;
    fn shift_right<const BITS: i32>(self, a: Vector<W>) -> Vector<W>;
    fn swap_halves(self, a: Vector<W>) -> Vector<W>;
    /// The full product of the low halves.
    fn mul_low_halves(self, a: Vector<W>, b: Vector<W>) -> Vector<W>;
    /// Half by half, modulo 2^32.
    fn mul_each_half(self, a: Vector<W>, b: Vector<W>) -> Vector<W>;
    fn add_each_half(self, a: Vector<W>, b: Vector<W>) -> Vector<W>;
    /// `negative` where the top bit of `test` is set, else `other`.
    fn select(self, test: Vector<W>, negative: Vector<W>, other: Vector<W>) -> Vector<W>;

    fn float_add(self, a: Vector<W>, b: Vector<W>) -> Vector<W>;
    fn float_sub(self, a: Vector<W>, b: Vector<W>) -> Vector<W>;
    fn float_mul(self, a: Vector<W>, b: Vector<W>) -> Vector<W>;
    /// `a·b + c`, `a·b − c` and `c − a·b`, each rounded once.
    fn float_mul_add(self, a: Vector<W>, b: Vector<W>, c: Vector<W>) -> Vector<W>;
    fn float_mul_sub(self, a: Vector<W>, b: Vector<W>, c: Vector<W>) -> Vector<W>;
    fn float_sub_product(self, a: Vector<W>, b: Vector<W>, c: Vector<W>) -> Vector<W>;

    /// Maps `[0, 2·bound)` to `[0, bound)`, for a bound of at most 2^63.
    #[inline(always)]
    fn fold(self, x: Vector<W>, bound: u64) -> Vector<W> {
        let difference = self.sub(x, [bound; W]);
        self.select(difference, x, difference)
    }

    /// Maps `[−bound, bound)` to `[0, bound)`.
    #[inline(always)]
    fn raise(self, x: Vector<W>, bound: u64) -> Vector<W> {
        self.select(x, self.add(x, [bound; W]), x)
    }
}

#[cfg(target_arch = "x86_64")]
mod avx2 {
    use std::arch::x86_64::{__m256i, _MM_HINT_T1};

    use bytemuck::cast;
    use pulp::x86::V3;

    use super::Lanes;

    type Vector = super::Vector<4>;

    macro_rules! instructions {
        ($($name:ident($($operand:ident),+) = $set:ident.$instruction:ident;)+) => {$(
            #[inline(always)]
            fn $name(self, $($operand: Vector),+) -> Vector {
                cast(self.$set.$instruction($(cast($operand)),+))
            }
        )+};
    }

    /// LLVM takes the intrinsic for a mask and a 64-bit multiply. Once it has hoisted a twiddle's
    /// mask out of a loop, it no longer sees the pattern and spends four instructions on it.
    #[inline]
    #[target_feature(enable = "avx2")]
    #[allow(unsafe_code)]
    fn vpmuludq(a: __m256i, b: __m256i) -> __m256i {
        let product;
        // SAFETY: one AVX2 instruction, on registers alone.
        unsafe {
            std::arch::asm!("vpmuludq {}, {}, {}", lateout(ymm_reg) product, in(ymm_reg) a, in(ymm_reg) b, options(pure, nomem, nostack, preserves_flags));
        }
        product
    }

    impl Lanes<4> for V3 {
        const NAME: &'static str = "AVX2";

        #[inline(always)]
        fn enter<T>(self, body: impl FnOnce() -> T) -> T {
            self.vectorize(body)
        }

        #[inline(always)]
        #[allow(unsafe_code)]
        fn prefetch(self, word: &u64) {
            // SAFETY: SSE is part of x86-64, and a prefetch neither reads nor faults.
            unsafe { std::arch::x86_64::_mm_prefetch::<_MM_HINT_T1>(std::ptr::from_ref(word).cast()) };
        }

        #[inline(always)]
        fn transpose(self, [a, b, c, d]: [Vector; 4]) -> [Vector; 4] {
            let avx = self.avx;
            let (ab_even, ab_odd) =
                (avx._mm256_unpacklo_pd(cast(a), cast(b)), avx._mm256_unpackhi_pd(cast(a), cast(b)));
            let (cd_even, cd_odd) =
                (avx._mm256_unpacklo_pd(cast(c), cast(d)), avx._mm256_unpackhi_pd(cast(c), cast(d)));
            [
                cast(avx._mm256_permute2f128_pd::<0x20>(ab_even, cd_even)),
                cast(avx._mm256_permute2f128_pd::<0x20>(ab_odd, cd_odd)),
                cast(avx._mm256_permute2f128_pd::<0x31>(ab_even, cd_even)),
                cast(avx._mm256_permute2f128_pd::<0x31>(ab_odd, cd_odd)),
            ]
        }

        #[inline(always)]
        fn shift_left<const BITS: i32>(self, a: Vector) -> Vector {
            cast(self.avx2._mm256_slli_epi64::<BITS>(cast(a)))
        }

        #[inline(always)]
        fn shift_right<const BITS: i32>(self, a: Vector) -> Vector {
            cast(self.avx2._mm256_srli_epi64::<BITS>(cast(a)))
        }

        #[inline(always)]
        fn swap_halves(self, a: Vector) -> Vector {
            cast(self.avx2._mm256_shuffle_epi32::<0b10_11_00_01>(cast(a)))
        }

        #[inline(always)]
        fn select(self, test: Vector, negative: Vector, other: Vector) -> Vector {
            cast(self.avx._mm256_blendv_pd(cast(other), cast(negative), cast(test)))
        }

        #[inline(always)]
        #[allow(unsafe_code)]
        fn mul_low_halves(self, a: Vector, b: Vector) -> Vector {
            // SAFETY: `self` exists only on a processor with AVX2.
            cast(unsafe { vpmuludq(cast(a), cast(b)) })
        }

        instructions! {
            add(a, b) = avx2._mm256_add_epi64;
            sub(a, b) = avx2._mm256_sub_epi64;
            and(a, b) = avx2._mm256_and_si256;
            xor(a, b) = avx2._mm256_xor_si256;
            mul_each_half(a, b) = avx2._mm256_mullo_epi32;
            add_each_half(a, b) = avx2._mm256_add_epi32;
            float_add(a, b) = avx._mm256_add_pd;
            float_sub(a, b) = avx._mm256_sub_pd;
            float_mul(a, b) = avx._mm256_mul_pd;
            float_mul_add(a, b, c) = fma._mm256_fmadd_pd;
            float_mul_sub(a, b, c) = fma._mm256_fmsub_pd;
            float_sub_product(a, b, c) = fma._mm256_fnmadd_pd;
        }
    }
}
