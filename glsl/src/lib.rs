//! The compute kernels of vulkhe as SPIR-V for Vulkan 1.2, and their reflected layouts.
//!
//! The SPIR-V is committed, so building needs no shader compiler. This crate serves
//! `vulkhe-engine`; the kernels and their bindings change between releases.

#[doc(hidden)]
pub mod catalogue;
#[doc(hidden)]
pub mod reflect;
