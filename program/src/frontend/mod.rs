//! From the user's arrays to a graph.

pub(crate) mod array;
pub(crate) mod demands;
mod norms;
pub(crate) mod table;
pub(crate) mod trace;
