//! Shares the tolerance out among the functions, and confirms their approximations on records.

mod groundwork;
mod judge;
mod measured;
mod outcome;
mod worst_case;

pub(crate) use groundwork::{Budget, most_sensitive};
pub(crate) use measured::LEAST_SAMPLES;
pub use outcome::Promise;
pub(crate) use outcome::{Approximated, effort};
