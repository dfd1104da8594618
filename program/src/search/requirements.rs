//! What a search is given.

use vulkhe::Security;

use super::cost::Estimate;
use super::primes::Ring;
use super::target::Machine;
use crate::base::progress::Pulse;
use crate::ir::forest::Forests;
use crate::ir::graph::{Graph, Record};
use crate::ir::stage::Stage;
use crate::passes::schedule::OutputSize;

const SECURE_DEGREES: std::ops::RangeInclusive<u32> = 11..=17;

pub(super) struct Requirements<'a> {
    pub(super) graph: &'a Graph<Stage>,
    pub(super) forests: &'a Forests,
    pub(super) output_sizes: &'a [OutputSize],
    /// How many times its size the bound of a value may be when it is bootstrapped. Above 1, that takes a guard.
    pub(super) overshoot: f64,
    /// For the check, the hardest first.
    pub(super) samples: &'a [Record],
    /// The error that noise may add.
    pub(super) allowed: f64,
    /// A first guess at the precision, and the operation that asks most of it.
    pub(super) precision: f64,
    pub(super) most_sensitive: &'a str,
    /// In a typical request.
    pub(super) records: usize,
    pub(super) insecure_degree: Option<usize>,
    pub(super) memory_limit: u64,
    pub(super) machine: Machine,
    pub(super) pulse: Pulse<'a>,
}

impl Requirements<'_> {
    /// The memory that it needs and may have, on the host and on the target's GPU.
    pub(super) fn memories(&self, estimate: &Estimate) -> [(f64, f64); 2] {
        let on_gpu = (estimate.gpu.least_memory, self.machine.gpu_budget().unwrap_or(f64::INFINITY));
        [(estimate.memory, self.memory_limit as f64), on_gpu]
    }

    pub(super) fn has_room_for(&self, estimate: &Estimate) -> bool {
        self.memories(estimate).iter().all(|(needed, limit)| needed <= limit)
    }

    pub(super) fn rings(&self) -> impl Iterator<Item = Ring> + Clone + use<> {
        let insecure = self.insecure_degree.map(|degree| Ring { degree, security: Security::None });
        let secure = SECURE_DEGREES.map(|log| Ring { degree: 1 << log, security: Security::Bits128 });
        secure.filter(move |_| insecure.is_none()).chain(insecure)
    }
}
