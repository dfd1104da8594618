//! Automorphisms `X → X^g` as permutations of the transform.

/// Reverses the low `log2(degree)` bits of `index`.
#[inline]
pub(crate) fn reverse_bits(index: usize, degree: usize) -> usize {
    index.reverse_bits().wrapping_shr(usize::BITS - degree.trailing_zeros())
}

/// The entry of a transform that `X → X^element` moves to `index`, for an odd `element` and a
/// power-of-two `degree`.
#[inline]
pub fn automorphism_source(degree: usize, element: usize, index: usize) -> usize {
    // (element · (2·rev + 1) − 1) / 2; the reversal drops the multiples of the degree.
    let exponent = element.wrapping_mul(reverse_bits(index, degree)).wrapping_add(element / 2);
    reverse_bits(exponent, degree)
}
