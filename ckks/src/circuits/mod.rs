//! The layer over the strict evaluator: managed arithmetic, and circuits that know their own cost.

mod held;
mod ladder;
mod managed;
mod matrix;
mod operators;
mod polynomial;
mod polynomial_evaluation;
mod slot_sum;
mod transform;

pub use managed::Managed;
pub use matrix::{Matrix, PreparedMatrix};
pub use polynomial::Polynomial;
pub use slot_sum::SlotSum;
pub use transform::Group;
pub(crate) use transform::{EncodedTransform, Terms};

use crate::{DeviceCiphertext, Evaluator, Result};

/// A computation on one encrypted vector, or on every item of a batch, that knows what it needs.
pub trait Circuit {
    /// The levels that it spends.
    fn depth(&self) -> usize;

    /// The steps to pass to [`SecretKey::galois_keys`](crate::SecretKey::galois_keys). With those
    /// keys, each rotation is one key switch.
    fn rotation_steps(&self) -> Vec<isize>;

    /// Records the computation. Like every operation, it does not wait for the device.
    fn apply(&self, evaluator: &Evaluator, input: &DeviceCiphertext) -> Result<DeviceCiphertext>;

    /// Whether it only moves and adds slots, and so works at any scale. [`Managed`] runs such a circuit
    /// before a product's rescale, so that it does not sum the rescale's noise.
    fn only_adds(&self) -> bool {
        false
    }
}
