//! Replaces each function by polynomials or an iteration on its range, within its share of the tolerance.

mod corner;
mod curves;
mod edges;
mod iterations;
mod rewrite;
mod rewriter;
mod sign;
mod smooth;

pub(crate) use corner::{CORNER_LEVELS, corner_error};
pub(crate) use rewrite::{Allowances, Approximation, approximate};
pub(crate) use rewriter::{Gap, Method};
