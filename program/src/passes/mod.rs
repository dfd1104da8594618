//! From a graph of exact functions to polynomials, to vectors of lanes, to steps on ciphertexts.

pub(crate) mod approximate;
pub(crate) mod bound;
pub(crate) mod budget;
pub(crate) mod cancellation;
pub(crate) mod check;
pub(crate) mod fuse;
pub(crate) mod layout;
pub(crate) mod schedule;
pub(crate) mod sizes;
mod slots;
pub(crate) mod spill;
