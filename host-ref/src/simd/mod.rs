//! The fast path: the same operations as `plain`, vectorised, fused and blocked for the caches.
//!
//! It is written once over the vector width (`lanes`) and over the kinds of arithmetic (`field`).

mod context;
mod decomposition;
mod digits;
mod division;
mod entrywise;
mod field;
mod float;
mod hoisting;
mod instruction_set;
mod integer;
mod kernels;
mod key_switch;
mod lanes;
mod lift;
mod linear_transform;
mod madd52;
mod operations;
mod passes;
mod row_lists;
mod scratch;
mod self_test;
mod sets;
mod shuffle;
mod sums;
#[cfg(test)]
mod tests;
mod transform;

pub(crate) use context::Context;
pub(crate) use instruction_set::InstructionSet;
pub(crate) use kernels::{RowKernels, Values};
pub(crate) use scratch::ScratchPool;
pub(crate) use sets::chosen;
#[cfg(feature = "testing")]
pub use sets::ring_for_each_set;
