//! What tests of every back end share. Not a stable interface.

mod cases;
pub mod oracle;

pub use cases::{Fill, Operands, first_difference};

pub use crate::simd::ring_for_each_set;
