//! Four lanes: AVX2 with FMA.

use std::arch::x86_64::{__m256i, _MM_HINT_T1};

pub(in crate::simd) use pulp::x86::V3 as Avx2;

use super::{Lanes, cast};

type Vector = super::Vector<4>;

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

#[inline(always)]
#[allow(unsafe_code)]
pub(super) fn prefetch(address: *const u64) {
    // SAFETY: SSE is part of x86-64, and a prefetch neither reads nor faults.
    unsafe { std::arch::x86_64::_mm_prefetch::<_MM_HINT_T1>(address.cast()) };
}

impl Lanes<4> for Avx2 {
    const REGISTERS: usize = 16;

    #[inline(always)]
    fn enter<T>(self, body: impl FnOnce() -> T) -> T {
        self.vectorize(body)
    }

    #[inline(always)]
    fn prefetch(self, address: *const u64) {
        prefetch(address);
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
    fn splat(self, word: u64) -> Vector {
        cast(self.avx._mm256_set1_epi64x(word as i64))
    }

    /// The places of its two halves.
    fn lane_index(source: usize) -> u64 {
        source as u64 * 0x2_0000_0002 + (1 << 32)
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

    /// The four cross products matter only modulo 2^32.
    #[inline(always)]
    fn low_products(self, [a, b]: [Vector; 2], [c, d]: [Vector; 2]) -> Vector {
        let low = self.add(self.mul_low_halves(a, b), self.mul_low_halves(c, d));
        let cross = cast(self.avx2._mm256_add_epi32(
            self.avx2._mm256_mullo_epi32(cast(a), cast(self.swap_halves(b))),
            self.avx2._mm256_mullo_epi32(cast(c), cast(self.swap_halves(d))),
        ));
        self.add(self.add(low, self.shift_left::<32>(cross)), self.and(cross, self.splat(u64::MAX << 32)))
    }

    instructions! {
        permute(a, indices) = avx2._mm256_permutevar8x32_epi32;
        add(a, b) = avx2._mm256_add_epi64;
        sub(a, b) = avx2._mm256_sub_epi64;
        and(a, b) = avx2._mm256_and_si256;
        xor(a, b) = avx2._mm256_xor_si256;
        float_add(a, b) = avx._mm256_add_pd;
        float_sub(a, b) = avx._mm256_sub_pd;
        float_mul(a, b) = avx._mm256_mul_pd;
        float_mul_add(a, b, c) = fma._mm256_fmadd_pd;
        float_mul_sub(a, b, c) = fma._mm256_fmsub_pd;
        float_sub_product(a, b, c) = fma._mm256_fnmadd_pd;
    }
}
