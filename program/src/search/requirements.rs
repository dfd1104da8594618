//! What a search is given.

use std::cell::Cell;

use vulkhe::Security;

use super::cost::Estimate;
use super::primes::Ring;
use super::target::Machine;
use crate::base::progress::Pulse;
use crate::base::text::Bytes;
use crate::ir::flooding::Flooding;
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
    /// If results may be shared.
    pub(super) flooding: Option<Flooding>,
    /// The first of the graph's inputs that the server keeps, if it keeps any.
    pub(super) first_kept: Option<usize>,
    /// A first guess at the precision, and the operation that asks most of it.
    pub(super) precision: f64,
    pub(super) most_sensitive: &'a str,
    /// In a typical request.
    pub(super) records: usize,
    pub(super) insecure_degree: Option<usize>,
    pub(super) memory_limit: u64,
    /// The graph's, which a server holds beside what an estimate counts.
    pub(super) weight_bytes: f64,
    /// Gets how many times that limit, or the GPU's, a plan would need, if that is why there is none.
    pub(super) shortage: &'a Cell<f64>,
    pub(super) machine: Machine,
    pub(super) pulse: Pulse<'a>,
}

impl Requirements<'_> {
    /// The memory that a plan may have, on the host and on the target's GPU.
    pub(super) fn limits(&self) -> [f64; 2] {
        [self.memory_limit as f64, self.machine.gpu_budget().unwrap_or(f64::INFINITY)]
    }

    /// What one needs of those.
    pub(super) fn memories(&self, estimate: &Estimate) -> [f64; 2] {
        [estimate.memory + self.weight_bytes, estimate.gpu.least_memory]
    }

    pub(super) fn has_room_for(&self, estimate: &Estimate) -> bool {
        self.memories(estimate).iter().zip(self.limits()).all(|(needed, limit)| *needed <= limit)
    }

    /// In words, if these memories are beyond the limits. The figure is a little high, so that it is enough as it is shown.
    pub(super) fn shortage_of(&self, [on_host, on_gpu]: [f64; 2]) -> Option<String> {
        let ([host, gpu], enough) = (self.limits(), |bytes: f64| Bytes((1.01 * bytes) as u64));
        self.shortage.set((on_host / host).max(on_gpu / gpu));
        if on_host > host {
            let (needed, limit) = (enough(on_host), Bytes(self.memory_limit));
            return Some(format!(
                "it needs about {needed} of memory, and the limit is {limit}; raise `memory_limit`, or the tolerance"
            ));
        }
        (on_gpu > gpu).then(|| {
            format!(
                "it needs a GPU with about {}; raise `gpu_memory` or the tolerance, or plan for the CPU, whose programs run \
                 on a smaller GPU too",
                enough(on_gpu * 8.0 / 7.0)
            )
        })
    }

    pub(super) fn rings(&self) -> impl Iterator<Item = Ring> + Clone + use<> {
        let insecure = self.insecure_degree.map(|degree| Ring { degree, security: Security::None });
        let secure = SECURE_DEGREES.map(|log| Ring { degree: 1 << log, security: Security::Bits128 });
        secure.filter(move |_| insecure.is_none()).chain(insecure)
    }
}
