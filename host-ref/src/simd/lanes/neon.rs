//! Two lanes: ARM's NEON.

pub(in crate::simd) use pulp::aarch64::Neon;

use super::{Lanes, cast};

type Vector = super::Vector<2>;

impl Lanes<2> for Neon {
    const REGISTERS: usize = 32;

    #[inline(always)]
    fn enter<T>(self, body: impl FnOnce() -> T) -> T {
        self.vectorize(body)
    }

    #[inline(always)]
    #[allow(unsafe_code)]
    fn prefetch(self, address: *const u64) {
        // SAFETY: the instruction is part of AArch64, and a prefetch neither reads nor faults.
        unsafe {
            std::arch::asm!("prfm pldl2keep, [{}]", in(reg) address, options(readonly, nostack, preserves_flags))
        };
    }

    #[inline(always)]
    fn transpose(self, [a, b]: [Vector; 2]) -> [Vector; 2] {
        [cast(self.neon.vzip1q_u64(cast(a), cast(b))), cast(self.neon.vzip2q_u64(cast(a), cast(b)))]
    }

    #[inline(always)]
    fn splat(self, word: u64) -> Vector {
        cast(self.neon.vdupq_n_u64(word))
    }

    /// The places of its bytes.
    fn lane_index(source: usize) -> u64 {
        source as u64 * 0x0808_0808_0808_0808 + 0x0706_0504_0302_0100
    }

    #[inline(always)]
    fn shift_left<const BITS: i32>(self, a: Vector) -> Vector {
        cast(self.neon.vshlq_n_u64::<BITS>(cast(a)))
    }

    #[inline(always)]
    fn shift_right<const BITS: i32>(self, a: Vector) -> Vector {
        cast(self.neon.vshrq_n_u64::<BITS>(cast(a)))
    }

    #[inline(always)]
    fn select(self, test: Vector, negative: Vector, other: Vector) -> Vector {
        cast(self.neon.vbslq_u64(self.neon.vcltzq_s64(cast(test)), cast(negative), cast(other)))
    }

    #[inline(always)]
    fn mul_low_halves(self, a: Vector, b: Vector) -> Vector {
        cast(self.neon.vmull_u32(self.neon.vmovn_u64(cast(a)), self.neon.vmovn_u64(cast(b))))
    }

    /// The four cross products matter only modulo 2^32.
    #[inline(always)]
    fn low_products(self, [a, b]: [Vector; 2], [c, d]: [Vector; 2]) -> Vector {
        let cross = self.neon.vmulq_u32(cast(a), cast(self.swap_halves(b)));
        let cross = self.neon.vpaddlq_u32(self.neon.vmlaq_u32(cross, cast(c), cast(self.swap_halves(d))));
        self.add(
            self.add(self.shift_left::<32>(cast(cross)), self.mul_low_halves(a, b)),
            self.mul_low_halves(c, d),
        )
    }

    #[inline(always)]
    fn float_mul_add(self, a: Vector, b: Vector, c: Vector) -> Vector {
        cast(self.neon.vfmaq_f64(cast(c), cast(a), cast(b)))
    }

    #[inline(always)]
    fn float_mul_sub(self, a: Vector, b: Vector, c: Vector) -> Vector {
        self.float_mul_add(a, b, cast(self.neon.vnegq_f64(cast(c))))
    }

    #[inline(always)]
    fn float_sub_product(self, a: Vector, b: Vector, c: Vector) -> Vector {
        cast(self.neon.vfmsq_f64(cast(c), cast(a), cast(b)))
    }

    instructions! {
        permute(a, indices) = neon.vqtbl1q_u8;
        add(a, b) = neon.vaddq_u64;
        sub(a, b) = neon.vsubq_u64;
        and(a, b) = neon.vandq_u64;
        xor(a, b) = neon.veorq_u64;
        swap_halves(a) = neon.vrev64q_u32;
        to_float(a) = neon.vcvtq_f64_u64;
        float_add(a, b) = neon.vaddq_f64;
        float_sub(a, b) = neon.vsubq_f64;
        float_mul(a, b) = neon.vmulq_f64;
    }
}
