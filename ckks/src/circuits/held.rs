//! What a managed value holds. A product waits for its relinearization and rescale until something
//! needs them, so that a sum of products pays for one of each, in time and in noise.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use vulkhe_engine::SwitchInput;

use crate::{DeviceCiphertext, Evaluator, Result};

#[derive(Debug, Clone)]
enum Form {
    Product(DeviceCiphertext),
    Settled(DeviceCiphertext),
}

/// Clones share the work of settling.
#[derive(Debug, Clone)]
pub(super) struct Held(Arc<Mutex<Form>>);

impl Held {
    /// A product of two or three polynomials, whose rescale is known to be possible.
    pub(super) fn product(value: DeviceCiphertext) -> Self {
        Self(Arc::new(Mutex::new(Form::Product(value))))
    }

    pub(super) fn settled(value: DeviceCiphertext) -> Self {
        Self(Arc::new(Mutex::new(Form::Settled(value))))
    }

    fn form(&self) -> MutexGuard<'_, Form> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Its level once it is settled.
    pub(super) fn level(&self) -> usize {
        match &*self.form() {
            Form::Product(value) => value.level() - 1,
            Form::Settled(value) => value.level(),
        }
    }

    pub(super) fn unsettled(&self) -> Option<DeviceCiphertext> {
        match &*self.form() {
            Form::Product(value) => Some(value.clone()),
            Form::Settled(_) => None,
        }
    }

    /// Refreshes it, for all its clones, if it has fewer than `cost` levels left and the evaluator can.
    pub(super) fn make_room(&self, evaluator: &Evaluator, cost: usize) -> Result<()> {
        let parameters = evaluator.parameters();
        if cost == 0 || self.level() >= parameters.lowest_level() + cost || !evaluator.can_bootstrap() {
            return Ok(());
        }
        parameters.check_depth(parameters.top_level(), cost)?;
        let refreshed = evaluator.bootstrap_as_declared(&self.settle(evaluator)?)?;
        *self.form() = Form::Settled(refreshed);
        Ok(())
    }

    pub(super) fn settle(&self, evaluator: &Evaluator) -> Result<DeviceCiphertext> {
        // The lock is not held meanwhile: a rayon thread that waits may take up work on a clone.
        let form = self.form().clone();
        let value = match form {
            Form::Settled(value) => return Ok(value),
            Form::Product(pair) if pair.size() == 2 => evaluator.rescale(&pair)?,
            Form::Product(triple) => {
                let scale = evaluator.rescaled(triple.scale, triple.level())?;
                evaluator.switch(SwitchInput::Triple(&triple.batch), true, None, scale)?
            }
        };
        *self.form() = Form::Settled(value.clone());
        Ok(value)
    }
}
