//! What the stages pass to one another: a graph of arrays, vectors of lanes, and steps on ciphertexts. Each of the
//! three prints as text and verifies itself.

pub(crate) mod code;
pub(crate) mod contract;
pub(crate) mod diagonals;
pub(crate) mod evaluation;
pub(crate) mod flooding;
pub(crate) mod forest;
pub(crate) mod function;
pub(crate) mod graph;
pub(crate) mod grid;
pub(crate) mod interval;
pub(crate) mod keys;
pub(crate) mod linear;
pub(crate) mod matrices;
pub(crate) mod packed;
pub(crate) mod placement;
pub(crate) mod shape;
pub(crate) mod stage;
pub(crate) mod table;
pub(crate) mod tensor;
#[cfg(test)]
pub(crate) mod testing;
pub(crate) mod weights;
