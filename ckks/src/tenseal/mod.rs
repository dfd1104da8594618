//! TenSEAL's serialized contexts, CKKS vectors and CKKS tensors.
//!
//! Each is a protobuf message around SEAL objects, and has no length of its own, so these types work
//! on whole byte strings: what `serialize()` returns, and what `context_from`, `ckks_vector_from` and
//! `ckks_tensor_from` take.

mod array;
mod context;
mod tensor;
mod vector;
mod wire;

pub use context::Context;
pub use tensor::Tensor;
pub use vector::Vector;
