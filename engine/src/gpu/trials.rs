//! Which pipelines still need their known-answer test, of the kernels that have none when a device opens.

use std::collections::HashSet;
use std::thread::{self, ThreadId};

use vulkhe_glsl::catalogue::Kernel;

use crate::vulkan::Program;

/// Only some circuits use them, and a small ring would not launch the same pipelines.
const TESTED_AT_FIRST_USE: [Kernel; 3] = [Kernel::BabySteps, Kernel::ExpandForward, Kernel::MixedRadix];

#[derive(Default)]
pub(super) struct Trials {
    passed: HashSet<Program>,
    /// With the thread whose operation launched each.
    due: HashSet<(ThreadId, Program)>,
}

impl Trials {
    pub(super) fn concerns(program: &Program) -> bool {
        TESTED_AT_FIRST_USE.contains(&program.module.kernel())
    }

    pub(super) fn note_launch(&mut self, program: Program) {
        if !self.passed.contains(&program) {
            self.due.insert((thread::current().id(), program));
        }
    }

    /// Those that this thread has launched untested since the last call.
    pub(super) fn take_due(&mut self) -> Vec<Program> {
        let own = thread::current().id();
        self.due.extract_if(|(thread, _)| *thread == own).map(|(_, program)| program).collect()
    }

    pub(super) fn pass(&mut self, programs: Vec<Program>) {
        self.passed.extend(programs);
    }
}

#[cfg(all(test, feature = "tools"))]
mod tests {
    use vulkhe_host_ref::{Ring, generate_primes};

    use super::*;
    use crate::{Device, Engine, Options};

    #[test]
    fn opening_tests_every_other_kernel_that_computes() {
        let ring = Ring::new(64, &generate_primes(64, &[50; 3]).unwrap()).unwrap();
        let engine = Engine::open(&ring, &Options::new().device(Device::Vulkan).cache_dir(None)).unwrap();
        let built = engine.gpu.unwrap().units[0].runtime.programs();
        let is_left = |kernel: &&Kernel| built.iter().all(|program| program.module.kernel() != **kernel);
        let left: HashSet<_> = Kernel::ALL.iter().filter(is_left).copied().collect();
        assert_eq!(left, TESTED_AT_FIRST_USE.into_iter().chain([Kernel::PeakMultiply]).collect());
    }
}
