//! Runs the passes, with the choices that cost least.

mod choose;
mod cost;
mod drafts;
mod gpu_cost;
mod keys;
mod pipeline;
mod primes;
mod requirements;
mod tally;
mod target;
#[cfg(test)]
mod tests;

pub(crate) use choose::Choice;
pub(crate) use cost::{KEPT_BYTES, SIZE_CLASS};
pub(crate) use pipeline::{Compiler, Planned, Settings};
pub(crate) use target::Machine;
pub use target::Target;
