//! Shoup factors, as the words that kernels read.

use vulkhe_host_ref::{Modulus, ShoupFactor};

pub(super) fn factor_words(factor: ShoupFactor) -> [u64; 2] {
    [factor.value(), factor.quotient()]
}

/// A `Factor` of `modular.glsl`.
pub(super) fn factor(modulus: &Modulus, value: u64) -> [u64; 2] {
    factor_words(modulus.shoup(value))
}
