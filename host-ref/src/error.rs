//! Why a ring could not be built or an operation could not run.

use crate::{MAX_DEGREE, MAX_PRIMES, MIN_DEGREE};

/// A refused ring, batch or operation.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)] // Each message documents its variant and fields.
pub enum Error {
    #[error("degree {degree} is not supported; use a power of two from {MIN_DEGREE} to {MAX_DEGREE}")]
    Degree { degree: usize },
    #[error("the chain has {count} primes; use 1 to {MAX_PRIMES}")]
    PrimeCount { count: usize },
    #[error("a prime of {bits} bits is not supported; use 2 to 60 bits")]
    PrimeBits { bits: u32 },
    #[error("modulus {value} is not an odd prime; use `generate_primes`")]
    NotPrime { value: u64 },
    #[error(
        "prime {prime} is not 1 modulo 2 × {degree}, so it has no NTT of that degree; use `generate_primes`"
    )]
    NoTransform { prime: u64, degree: usize },
    #[error("prime {prime} is in the chain twice; the primes must be distinct")]
    RepeatedPrime { prime: u64 },
    #[error(
        "{wanted} primes of {bits} bits were asked for, but only {found} suit degree {degree}; \
         use larger primes or vary their sizes"
    )]
    TooFewPrimes { bits: u32, degree: usize, wanted: usize, found: usize },
    #[error("{found} words were given where {expected} belong; pass one word for each residue")]
    Length { expected: usize, found: usize },
    #[error(
        "residue {value} at item {item}, polynomial {poly}, prime {prime}, index {index} is not \
         below its modulus {modulus}; reduce it first"
    )]
    Residue { item: usize, poly: usize, prime: usize, index: usize, value: u64, modulus: u64 },
    #[error("{bytes} bytes of host memory could not be allocated; use a smaller batch")]
    OutOfMemory { bytes: u128 },
    #[error("{operation}: {reason}")]
    Operands { operation: &'static str, reason: String },
    #[error("VULKHE_SIMD is {value:?}, which names no instruction set that works here; use {choices}")]
    InstructionSet { value: String, choices: String },
}

/// Refuses the operands of `$operation` with a formatted reason unless `$condition` holds.
macro_rules! require {
    ($operation:expr, $condition:expr, $($reason:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::Error::Operands { operation: $operation, reason: format!($($reason)+) });
        }
    };
}
pub(crate) use require;
