//! The work on one row or block, behind an interface that hides the field and the width.

mod conversions;
mod entries;
mod prime;
mod transforms;

pub(super) use conversions::Quotient;
pub(super) use prime::Kernels;
pub(crate) use transforms::Values;

use super::field::Field;
use super::sums::SumKernel;

/// Slices hold residues and have equal lengths, a multiple of four vectors, unless a method says otherwise.
/// Where an operand is optional, `None` means the row itself; an addend may just be missing.
pub(crate) trait RowKernels:
    transforms::Transforms + entries::Entries + conversions::Conversions + SumKernel + Send + Sync
{
}

impl<F: Field<W>, const W: usize> RowKernels for Kernels<F, W> {}
