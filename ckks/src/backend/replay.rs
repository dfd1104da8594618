//! Work on ciphertexts that a GPU records once, and then only submits.

pub use vulkhe_engine::Replays;

use crate::{DeviceCiphertext, Error, Evaluator};

/// `Engine::repeat` for ciphertexts. A replay knows nothing of scales, so the inputs and the result are declared to
/// have this one.
pub fn repeat<E: From<Error>>(
    evaluator: &Evaluator,
    replays: &Replays,
    (inputs, scale): (Vec<DeviceCiphertext>, f64),
    work: impl FnOnce(Vec<DeviceCiphertext>) -> Result<DeviceCiphertext, E>,
) -> Result<DeviceCiphertext, E> {
    let scaled = |batch| DeviceCiphertext { batch, scale };
    let inputs = inputs.into_iter().map(|input| input.batch).collect();
    let work = |inputs: Vec<_>| work(inputs.into_iter().map(scaled).collect()).map(|result| result.batch);
    evaluator.engine().repeat(replays, inputs, work).map_err(Error::from)?.map(scaled)
}
