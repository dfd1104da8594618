//! From the user's arrays to a graph.

pub(crate) mod array;
pub(crate) mod trace;
