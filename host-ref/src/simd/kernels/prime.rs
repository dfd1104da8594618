//! One prime's tables and constants, which every kernel reads.

use crate::simd::field::Field;
use crate::simd::shuffle::Permutations;
use crate::simd::transform::Transform;
use crate::{Modulus, ShoupFactor};

/// Runs a body compiled for the field's instruction set. The field is copied inside, where no store
/// can alias it, so that its constants stay in registers.
macro_rules! vectorized {
    ($kernels:ident, |$field:ident| $body:expr) => {
        $kernels.transform.field.lanes().enter(
            #[inline(always)]
            move || {
                let $field = $kernels.transform.field;
                $body
            },
        )
    };
}
pub(super) use vectorized;

pub(in crate::simd) struct Kernels<F, const W: usize> {
    pub(super) transform: Transform<F, W>,
    pub(super) permutations: Permutations<W>,
    pub(super) modulus: Modulus,
    pub(super) degree_inverse: u64,
}

impl<F: Field<W>, const W: usize> Kernels<F, W> {
    pub(in crate::simd) fn new(field: F, modulus: &Modulus, twiddles: &[ShoupFactor]) -> Self {
        Self {
            transform: Transform::new(field, modulus, twiddles),
            permutations: Permutations::new::<F::Lanes>(),
            modulus: *modulus,
            degree_inverse: modulus.inverse(twiddles.len() as u64),
        }
    }

    pub(super) fn factor_words(&self, value: u64) -> [u64; 2] {
        F::factor_words(&self.modulus, self.modulus.shoup(value))
    }
}
