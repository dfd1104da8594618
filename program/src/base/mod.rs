//! What every stage uses: errors, names, progress and text.

pub(crate) mod allowance;
pub(crate) mod error;
pub(crate) mod id;
pub(crate) mod progress;
pub(crate) mod shared;
pub(crate) mod text;
