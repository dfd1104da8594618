//! Bootstrapping: refreshing a ciphertext that has run out of levels. docs/bootstrapping.md has the pipeline.
//!
//! SEAL's slot `j` is the value at `ζ^(3^j)`, under which the DFT does not factor in the usual way. In here
//! the generator is −3 instead, which only conjugates the odd slots, and `X^(N/2)` is `i` in every slot.

mod builder;
mod dft;
mod keys;
mod outline;
mod pipeline;
mod planning;
mod reduction;
mod report;

use std::ops::ControlFlow;
use std::sync::{Arc, OnceLock};

pub use builder::Bootstrapping;
pub use keys::BootstrapKeys;
pub(crate) use keys::{Part, parts};
use pipeline::{Pipeline, Prepared};
pub use planning::{FactorWork, RefreshingChain, refreshing_chain};
pub use report::BootstrapReport;

use crate::progress::unwatched;
use crate::{DeviceCiphertext, Error, Evaluator, ObjectKind, Progress, Result};

/// An evaluator's means of bootstrapping.
#[derive(Clone, Default)]
pub(crate) struct Refresher {
    /// What depends on the parameters alone, which evaluators with other keys share.
    prepared: Arc<OnceLock<Arc<Prepared>>>,
    pipeline: Option<Arc<Pipeline>>,
}

impl Evaluator {
    /// A clone that can bootstrap. It also gets the keys' relinearization, conjugation and rotations.
    ///
    /// The first call on an evaluator or its clones encodes the DFT's diagonals, which takes seconds.
    pub fn with_bootstrap_keys(&self, keys: &BootstrapKeys) -> Result<Self> {
        self.with_bootstrap_keys_and_progress(keys, unwatched)
    }

    /// [`Self::with_bootstrap_keys`], with reports to a callback.
    pub fn with_bootstrap_keys_and_progress(
        &self,
        keys: &BootstrapKeys,
        mut progress: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Self> {
        self.parameters().check_same(keys.parameters(), ObjectKind::BootstrapKeys)?;
        // Not under the cell's lock: a rayon thread that waits for it could be the one that must fill it.
        let prepared = match self.refresher.prepared.get() {
            Some(prepared) => prepared,
            None => {
                let prepared = Arc::new(Prepared::new(self, &mut progress)?);
                self.refresher.prepared.get_or_init(|| prepared)
            }
        };
        let pipeline = Pipeline::new(self, Arc::clone(prepared), keys)?;
        let mut evaluator = self.with_keys_of(&pipeline.high);
        evaluator.refresher.pipeline = Some(Arc::new(pipeline));
        Ok(evaluator)
    }

    pub(crate) fn can_bootstrap(&self) -> bool {
        self.refresher.pipeline.is_some()
    }

    fn refreshed(&self, value: &DeviceCiphertext, real: bool) -> Result<DeviceCiphertext> {
        self.parameters().refresh()?;
        self.refresher.pipeline.as_ref().ok_or(Error::MissingBootstrapKeys)?.refresh(value, real)
    }

    /// The same values at the top level and at [`Parameters::scale`](crate::Parameters::scale), from any
    /// level down to the [lowest](crate::Parameters::lowest_level).
    ///
    /// Real and imaginary parts must be within the declared largest value; a larger one comes back wrong,
    /// and nothing can tell that under encryption. Slots beyond the declared count come back as zero, unless
    /// vectors are declared to [repeat](Bootstrapping::repeating).
    pub fn bootstrap(&self, value: &DeviceCiphertext) -> Result<DeviceCiphertext> {
        self.refreshed(value, false)
    }

    /// [`Self::bootstrap`] for the real parts alone, which is cheaper. In a batch, two items cost as much
    /// as one complex one.
    pub fn bootstrap_real(&self, value: &DeviceCiphertext) -> Result<DeviceCiphertext> {
        self.refreshed(value, true)
    }

    pub(crate) fn bootstrap_as_declared(&self, value: &DeviceCiphertext) -> Result<DeviceCiphertext> {
        self.refreshed(value, self.parameters().refresh()?.real)
    }
}
