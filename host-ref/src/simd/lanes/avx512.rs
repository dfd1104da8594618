//! Eight lanes: AVX-512, with and without its 52-bit multiply-adds (IFMA).

use std::arch::x86_64::__m512i;

pub(in crate::simd) use pulp::x86::V4 as Avx512;

use super::{Lanes, Lanes52, cast, unrolled};

type Vector = super::Vector<8>;

pulp::simd_type!({
    pub(in crate::simd) struct Ifma {
        avx512f: f!("avx512f"),
        avx512dq: f!("avx512dq"),
        avx512vl: f!("avx512vl"),
        avx512ifma: f!("avx512ifma"),
        bmi2: f!("bmi2"),
    }
});

/// In assembly for the same reason as AVX2's.
#[inline]
#[target_feature(enable = "avx512f")]
#[allow(unsafe_code)]
fn vpmuludq(a: __m512i, b: __m512i) -> __m512i {
    let product;
    // SAFETY: one AVX-512F instruction, on registers alone.
    unsafe {
        std::arch::asm!("vpmuludq {}, {}, {}", lateout(zmm_reg) product, in(zmm_reg) a, in(zmm_reg) b, options(pure, nomem, nostack, preserves_flags));
    }
    product
}

/// The methods of [`Lanes`] that the two sets share.
macro_rules! shared_methods {
    () => {
        const REGISTERS: usize = 32;

        #[inline(always)]
        fn enter<T>(self, body: impl FnOnce() -> T) -> T {
            self.vectorize(body)
        }

        #[inline(always)]
        fn prefetch(self, address: *const u64) {
            super::avx2::prefetch(address);
        }

        /// Three times over, rows `2k` and `2k + 1` part into their even and odd pieces: of one word, then of two.
        #[inline(always)]
        fn transpose(self, rows: [Vector; 8]) -> [Vector; 8] {
            let (set, mut from): (_, [__m512i; 8]) = (self.avx512f, cast(rows));
            let mut to = from;
            unrolled!(k < 4 => {
                to[k] = set._mm512_unpacklo_epi64(from[2 * k], from[2 * k + 1]);
                to[k + 4] = set._mm512_unpackhi_epi64(from[2 * k], from[2 * k + 1]);
            });
            unrolled!(_round < 2 => {
                from = to;
                unrolled!(k < 4 => {
                    to[k] = set._mm512_shuffle_i64x2::<0b10_00_10_00>(from[2 * k], from[2 * k + 1]);
                    to[k + 4] = set._mm512_shuffle_i64x2::<0b11_01_11_01>(from[2 * k], from[2 * k + 1]);
                });
            });
            cast(to)
        }

        #[inline(always)]
        fn splat(self, word: u64) -> Vector {
            cast(self.avx512f._mm512_set1_epi64(word as i64))
        }

        fn lane_index(source: usize) -> u64 {
            source as u64
        }

        #[inline(always)]
        fn permute(self, a: Vector, indices: Vector) -> Vector {
            cast(self.avx512f._mm512_permutexvar_epi64(cast(indices), cast(a)))
        }

        #[inline(always)]
        fn shift_left<const BITS: i32>(self, a: Vector) -> Vector {
            cast(self.avx512f._mm512_sllv_epi64(cast(a), cast(self.splat(BITS as u64))))
        }

        #[inline(always)]
        fn shift_right<const BITS: i32>(self, a: Vector) -> Vector {
            cast(self.avx512f._mm512_srlv_epi64(cast(a), cast(self.splat(BITS as u64))))
        }

        #[inline(always)]
        fn swap_halves(self, a: Vector) -> Vector {
            cast(self.avx512f._mm512_shuffle_epi32::<0b10_11_00_01>(cast(a)))
        }

        #[inline(always)]
        fn select(self, test: Vector, negative: Vector, other: Vector) -> Vector {
            let signs = self.avx512dq._mm512_movepi64_mask(cast(test));
            cast(self.avx512f._mm512_mask_blend_epi64(signs, cast(other), cast(negative)))
        }

        #[inline(always)]
        #[allow(unsafe_code)]
        fn mul_low_halves(self, a: Vector, b: Vector) -> Vector {
            // SAFETY: `self` exists only on a processor with AVX-512F.
            cast(unsafe { vpmuludq(cast(a), cast(b)) })
        }

        #[inline(always)]
        fn low_products(self, [a, b]: [Vector; 2], [c, d]: [Vector; 2]) -> Vector {
            let set = self.avx512dq;
            self.add(
                cast(set._mm512_mullo_epi64(cast(a), cast(b))),
                cast(set._mm512_mullo_epi64(cast(c), cast(d))),
            )
        }

        /// Of the two, the one that wrapped around is the larger.
        #[inline(always)]
        fn fold(self, x: Vector, bound: u64) -> Vector {
            cast(self.avx512f._mm512_min_epu64(cast(x), cast(self.sub(x, self.splat(bound)))))
        }

        #[inline(always)]
        fn raise(self, x: Vector, bound: u64) -> Vector {
            self.fold(x, bound.wrapping_neg())
        }

        instructions! {
            add(a, b) = avx512f._mm512_add_epi64;
            sub(a, b) = avx512f._mm512_sub_epi64;
            and(a, b) = avx512f._mm512_and_si512;
            xor(a, b) = avx512f._mm512_xor_si512;
            to_float(a) = avx512dq._mm512_cvtepu64_pd;
            float_add(a, b) = avx512f._mm512_add_pd;
            float_sub(a, b) = avx512f._mm512_sub_pd;
            float_mul(a, b) = avx512f._mm512_mul_pd;
            float_mul_add(a, b, c) = avx512f._mm512_fmadd_pd;
            float_mul_sub(a, b, c) = avx512f._mm512_fmsub_pd;
            float_sub_product(a, b, c) = avx512f._mm512_fnmadd_pd;
        }
    };
}

impl Lanes<8> for Avx512 {
    shared_methods!();
}

impl Lanes<8> for Ifma {
    shared_methods!();

    #[inline(always)]
    fn high_product_estimate(self, a: Vector, b: Vector) -> Vector {
        self.high_product_from_52(a, b)
    }
}

impl Lanes52<8> for Ifma {
    #[inline(always)]
    fn sub_where_set(self, x: Vector, bits: Vector, amount: Vector) -> Vector {
        let chosen = self.avx512f._mm512_test_epi64_mask(cast(x), cast(bits));
        cast(self.avx512f._mm512_mask_sub_epi64(cast(x), chosen, cast(x), cast(amount)))
    }

    instructions! {
        madd_low(sum, a, b) = avx512ifma._mm512_madd52lo_epu64;
        madd_high(sum, a, b) = avx512ifma._mm512_madd52hi_epu64;
        mul_words(a, b) = avx512dq._mm512_mullo_epi64;
    }
}
