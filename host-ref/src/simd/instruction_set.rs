//! What the rest of the code knows of an instruction set.

use super::kernels::RowKernels;
use crate::{Modulus, ShoupFactor};

/// Makes the kernels for a prime and its twiddles, if the processor has the instructions.
pub(super) type Build = fn(&Modulus, &[ShoupFactor]) -> Option<Box<dyn RowKernels>>;

pub(crate) struct InstructionSet {
    pub(crate) name: &'static str,
    /// The words in a vector. A ring must have at least its square of entries.
    pub(super) width: usize,
    pub(super) is_present: fn() -> bool,
    pub(crate) build: Build,
}
