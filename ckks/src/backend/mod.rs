//! Lower-level services for the compiler. They serve this workspace, and may change in any release.

mod cut;
mod cut_key;
mod transform;

pub use cut::Cut;
pub use cut_key::{CutKey, with_cut_keys};
pub use transform::Transform;

pub use crate::circuits::Group;
