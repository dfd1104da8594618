//! Arithmetic modulo one prime. Nothing here branches on, or divides, an operand unless its
//! documentation says "public", so secret coefficients may pass through.

use std::hint::select_unpredictable;

use crate::Error;

pub(crate) const MAX_PRIME_BITS: u32 = 60;

/// An odd prime below 2^60 with its Barrett constant.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Modulus {
    value: u64,
    /// ⌊2^128 / value⌋.
    ratio: u128,
}

/// A public factor `w < q` with the quotient that makes products by it cheap.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct ShoupFactor {
    value: u64,
    quotient: u64,
}

impl ShoupFactor {
    /// The factor `w`.
    #[inline]
    pub fn value(self) -> u64 {
        self.value
    }

    /// `⌊w · 2^64 / q⌋`.
    #[inline]
    pub fn quotient(self) -> u64 {
        self.quotient
    }
}

#[inline]
fn high_product(a: u64, b: u64) -> u64 {
    ((u128::from(a) * u128::from(b)) >> 64) as u64
}

/// Maps `[0, 2·bound)` to `[0, bound)` with a conditional move.
#[inline]
pub(crate) fn fold(x: u64, bound: u64) -> u64 {
    select_unpredictable(x >= bound, x.wrapping_sub(bound), x)
}

/// Miller–Rabin with the first twelve primes as bases, which is exact for 64-bit numbers.
pub(crate) fn is_prime(candidate: u64) -> bool {
    const BASES: [u64; 12] = [2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37];
    if candidate < 2 || BASES.iter().any(|&base| candidate.is_multiple_of(base)) {
        return BASES.contains(&candidate);
    }
    let modulus = Modulus::of_odd(candidate);
    let twos = (candidate - 1).trailing_zeros();
    BASES.iter().all(|&base| {
        let start = modulus.pow(base, (candidate - 1) >> twos);
        let squares = std::iter::successors(Some(start), |&x| Some(modulus.mul(x, x)));
        start == 1 || squares.take(twos as usize).any(|x| x == candidate - 1)
    })
}

impl Modulus {
    /// Checks that `value` is an odd prime of at most 60 bits.
    pub fn new(value: u64) -> Result<Self, Error> {
        if value >> MAX_PRIME_BITS != 0 {
            return Err(Error::PrimeBits { bits: value.ilog2() + 1 });
        }
        if value == 2 || !is_prime(value) {
            return Err(Error::NotPrime { value });
        }
        Ok(Self::of_odd(value))
    }

    /// For a known prime, and for the primality test, which needs the arithmetic first.
    pub(crate) fn of_odd(value: u64) -> Self {
        Self { value, ratio: u128::MAX / u128::from(value) }
    }

    /// The prime `q`.
    #[inline]
    pub fn value(&self) -> u64 {
        self.value
    }

    /// The bit length of `q`.
    pub fn bits(&self) -> u32 {
        self.value.ilog2() + 1
    }

    /// `a + b` for residues.
    #[inline]
    pub fn add(&self, a: u64, b: u64) -> u64 {
        fold(a.wrapping_add(b), self.value)
    }

    /// `a − b` for residues.
    #[inline]
    pub fn sub(&self, a: u64, b: u64) -> u64 {
        fold(a.wrapping_add(self.value).wrapping_sub(b), self.value)
    }

    /// `−a` for a residue.
    #[inline]
    pub fn negate(&self, a: u64) -> u64 {
        self.sub(0, a)
    }

    /// `a · b` for any words.
    #[inline]
    pub fn mul(&self, a: u64, b: u64) -> u64 {
        self.mad(a, b, 0)
    }

    /// `a · b + c` for any words, with one reduction.
    #[inline]
    pub fn mad(&self, a: u64, b: u64, c: u64) -> u64 {
        self.reduce_wide(u128::from(a) * u128::from(b) + u128::from(c))
    }

    /// The residue of any word.
    #[inline]
    pub fn reduce(&self, x: u64) -> u64 {
        self.mul_shoup(x, ShoupFactor { value: 1, quotient: (self.ratio >> 64) as u64 })
    }

    /// The residue of any signed word.
    #[inline]
    pub fn reduce_signed(&self, x: i64) -> u64 {
        let magnitude = self.reduce(x.unsigned_abs());
        select_unpredictable(x < 0, self.negate(magnitude), magnitude)
    }

    /// The residue of any 128-bit value (Barrett).
    #[inline]
    pub fn reduce_wide(&self, x: u128) -> u64 {
        let (low, high) = (x as u64, (x >> 64) as u64);
        let (ratio_low, ratio_high) = (self.ratio as u64, (self.ratio >> 64) as u64);
        // The three dropped fractions and the ratio's own each cost under one, so the remainder
        // is below 4q < 2^62, and the quotient is needed only modulo 2^64.
        let quotient = high
            .wrapping_mul(ratio_high)
            .wrapping_add(high_product(high, ratio_low))
            .wrapping_add(high_product(low, ratio_high));
        let remainder = low.wrapping_sub(quotient.wrapping_mul(self.value));
        fold(fold(remainder, 2 * self.value), self.value)
    }

    /// Prepares the residue of the public value `factor` for [`Self::mul_shoup`].
    pub fn shoup(&self, factor: u64) -> ShoupFactor {
        let value = self.reduce(factor);
        let quotient = ((u128::from(value) << 64) / u128::from(self.value)) as u64;
        ShoupFactor { value, quotient }
    }

    /// `x · factor` in `[0, 2q)` for any word `x` (Harvey 2014, algorithm 2).
    #[inline]
    pub(crate) fn mul_shoup_lazy(&self, x: u64, factor: ShoupFactor) -> u64 {
        let quotient = high_product(x, factor.quotient);
        x.wrapping_mul(factor.value).wrapping_sub(quotient.wrapping_mul(self.value))
    }

    /// `x · factor` for any word `x`.
    #[inline]
    pub fn mul_shoup(&self, x: u64, factor: ShoupFactor) -> u64 {
        fold(self.mul_shoup_lazy(x, factor), self.value)
    }

    /// `base` to a public `exponent`.
    pub fn pow(&self, base: u64, exponent: u64) -> u64 {
        (0..u64::BITS - exponent.leading_zeros()).rev().fold(1, |power, bit| {
            let square = self.mul(power, power);
            if exponent >> bit & 1 == 1 { self.mul(square, base) } else { square }
        })
    }

    /// The inverse of `x`, or zero for a multiple of `q`.
    pub fn inverse(&self, x: u64) -> u64 {
        self.pow(x, self.value - 2)
    }

    /// The residue of a product of words.
    pub fn product(&self, factors: impl IntoIterator<Item = u64>) -> u64 {
        factors.into_iter().fold(1, |product, factor| self.mul(product, factor))
    }
}
