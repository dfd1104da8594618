//! Runs the passes, with the choices that cost least.

mod choice;
mod choose;
mod cost;
mod drafts;
mod fit;
mod gpu_cost;
mod keys;
mod pipeline;
mod primes;
mod requirements;
mod room;
mod tally;
mod target;
#[cfg(test)]
mod tests;

pub(crate) use choice::Choice;
pub(crate) use cost::{KEPT_BYTES, SIZE_CLASS};
pub(crate) use pipeline::{Compiler, Planned, Settings};
pub(crate) use target::Machine;
pub use target::Target;
