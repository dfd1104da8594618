//! Eight lanes in portable code, so that any processor tests what AVX-512 runs.

use std::array::from_fn;

use super::{Lanes, Lanes52};

type Vector = super::Vector<8>;

#[derive(Clone, Copy)]
pub(in crate::simd) struct Emulated<const IFMA: bool>;

fn product_of_52_bits(a: u64, b: u64) -> u128 {
    u128::from(a % (1 << 52)) * u128::from(b % (1 << 52))
}

/// Defines operations by what they do to one lane. They stay calls, to keep the code small.
macro_rules! lane_by_lane {
    ($from:path, $to:path: $($name:ident($($operand:ident),+) = $result:expr;)+) => {$(
        #[inline(never)]
        fn $name(self, $($operand: Vector),+) -> Vector {
            from_fn(|lane| {
                $(let $operand = $from($operand[lane]);)+
                $to($result)
            })
        }
    )+};
}

impl<const IFMA: bool> Lanes<8> for Emulated<IFMA> {
    const REGISTERS: usize = 32;

    fn enter<T>(self, body: impl FnOnce() -> T) -> T {
        body()
    }

    fn prefetch(self, _: *const u64) {}

    #[inline(never)]
    fn transpose(self, rows: [Vector; 8]) -> [Vector; 8] {
        from_fn(|column| rows.map(|row| row[column]))
    }

    #[inline(never)]
    fn splat(self, word: u64) -> Vector {
        [word; 8]
    }

    fn lane_index(source: usize) -> u64 {
        source as u64
    }

    #[inline(never)]
    fn permute(self, a: Vector, indices: Vector) -> Vector {
        indices.map(|source| a[source as usize])
    }

    #[inline(never)]
    fn high_product_estimate(self, a: Vector, b: Vector) -> Vector {
        if IFMA { Emulated::<true>.high_product_from_52(a, b) } else { self.high_product_from_32(a, b) }
    }

    #[inline(never)]
    fn shift_left<const BITS: i32>(self, a: Vector) -> Vector {
        a.map(|word| word << BITS)
    }

    #[inline(never)]
    fn shift_right<const BITS: i32>(self, a: Vector) -> Vector {
        a.map(|word| word >> BITS)
    }

    #[inline(never)]
    fn low_products(self, [a, b]: [Vector; 2], [c, d]: [Vector; 2]) -> Vector {
        from_fn(|lane| a[lane].wrapping_mul(b[lane]).wrapping_add(c[lane].wrapping_mul(d[lane])))
    }

    lane_by_lane! { u64::from, u64::from:
        add(a, b) = a.wrapping_add(b);
        sub(a, b) = a.wrapping_sub(b);
        and(a, b) = a & b;
        xor(a, b) = a ^ b;
        swap_halves(a) = a.rotate_left(32);
        mul_low_halves(a, b) = u64::from(a as u32) * u64::from(b as u32);
        select(test, negative, other) = if test >> 63 == 1 { negative } else { other };
    }

    lane_by_lane! { f64::from_bits, f64::to_bits:
        float_add(a, b) = a + b;
        float_sub(a, b) = a - b;
        float_mul(a, b) = a * b;
        float_mul_add(a, b, c) = a.mul_add(b, c);
        float_mul_sub(a, b, c) = a.mul_add(b, -c);
        float_sub_product(a, b, c) = (-a).mul_add(b, c);
    }
}

impl Lanes52<8> for Emulated<true> {
    lane_by_lane! { u64::from, u64::from:
        madd_low(sum, a, b) = sum.wrapping_add(product_of_52_bits(a, b) as u64 % (1 << 52));
        madd_high(sum, a, b) = sum.wrapping_add((product_of_52_bits(a, b) >> 52) as u64);
        mul_words(a, b) = a.wrapping_mul(b);
        sub_where_set(x, bits, amount) = if x & bits == 0 { x } else { x.wrapping_sub(amount) };
    }
}
