//! Linear maps between arrays. Each keeps its structure, so that it takes the memory of its weights and not of its
//! multiply-adds.

mod convolution;
mod filters;
mod map;
mod sparse;
#[cfg(test)]
pub(crate) mod tests;

pub(crate) use convolution::{Convolution, Slide};
pub(crate) use filters::Part;
pub(crate) use map::Linear;
pub(crate) use sparse::{MOST_ENTRIES, Sparse};
