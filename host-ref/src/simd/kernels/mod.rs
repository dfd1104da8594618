//! The work on one row or block, behind an interface that hides the field and the width.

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

mod conversions;
mod entries;
mod transforms;

pub(super) use conversions::Quotient;
pub(crate) use transforms::Values;

use super::field::Field;
use super::shuffle::Permutations;
use super::transform::Transform;
use crate::{Modulus, ShoupFactor};

/// Slices hold residues and have equal lengths, a multiple of four vectors, unless a method says otherwise.
/// Where an operand is optional, `None` means the row itself; an addend may just be missing.
pub(crate) trait RowKernels:
    transforms::Transforms + entries::Entries + conversions::Conversions + Send + Sync
{
}

pub(super) struct Kernels<F, const W: usize> {
    transform: Transform<F, W>,
    permutations: Permutations<W>,
    modulus: Modulus,
    degree_inverse: u64,
}

impl<F: Field<W>, const W: usize> Kernels<F, W> {
    pub(super) fn new(field: F, modulus: &Modulus, twiddles: &[ShoupFactor]) -> Self {
        Self {
            transform: Transform::new(field, modulus, twiddles),
            permutations: Permutations::new::<F::Lanes>(),
            modulus: *modulus,
            degree_inverse: modulus.inverse(twiddles.len() as u64),
        }
    }

    fn factor_words(&self, value: u64) -> [u64; 2] {
        F::factor_words(&self.modulus, self.modulus.shoup(value))
    }
}

impl<F: Field<W>, const W: usize> RowKernels for Kernels<F, W> {}
