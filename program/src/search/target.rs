//! What a program is planned for.

use serde::{Deserialize, Serialize};

/// The device that a plan is made fastest for. A program runs on either, with the same results.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Target {
    /// A processor.
    #[default]
    Cpu,
    /// A GPU, whose memory holds all the keys and weights.
    Gpu,
}

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Machine {
    pub(crate) target: Target,
    pub(crate) gpu_memory: Option<u64>,
}

const USUAL_GPU_MEMORY: u64 = 8 << 30;

impl Machine {
    /// The bytes that an engine takes of the target's memory, if it is a GPU.
    pub(super) fn gpu_budget(self) -> Option<f64> {
        (self.target == Target::Gpu).then(|| 7.0 / 8.0 * self.gpu_memory.unwrap_or(USUAL_GPU_MEMORY) as f64)
    }
}
