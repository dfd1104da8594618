//! Hooks for the project's own tests and benchmarks. Not a stable interface.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use vulkhe_host_ref::{MAX_DEGREE, MIN_DEGREE, Shaped};

use crate::error::{Error, Result};
pub use crate::gpu::ledger::{Entry, Ledger, Loop, Path};
use crate::gpu::{NARROW_BITS, Schedule};
pub use crate::options::Limits;
use crate::vulkan::{Adapter, Compiler, Instance};
pub use crate::vulkan::{CompilerReport, Fault, Faults, Program, ValidationLog};
use crate::{Batch, DeviceBatch, DeviceInfo, Engine, Options, Plan};

/// Lowers the limits that work is split to fit.
pub fn with_limits(mut options: Options, limits: Limits) -> Options {
    options.limits = limits;
    options
}

/// Lets `faults` interfere with the engine.
pub fn with_faults(mut options: Options, faults: &Arc<Faults>) -> Options {
    options.faults = Arc::clone(faults);
    options
}

/// Lets [`Device::Auto`](crate::Device::Auto) take software drivers, as if they were GPUs.
pub fn with_software_as_real(mut options: Options) -> Options {
    options.software_is_real = true;
    options
}

/// Leaves all but products and transforms out of the opening test, for callers that would not otherwise compile the rest.
pub fn with_short_self_test(mut options: Options) -> Options {
    options.tests_key_switch = false;
    options
}

/// Writes the work down as a discrete GPU of 24 GiB would get it, and runs none. Any Vulkan device serves.
///
/// Budgets and counters hold as if the GPU finished work only when the host waits for it. Every word of a
/// download is 1.
pub fn with_ledger(mut options: Options, ledger: &Arc<Ledger>) -> Options {
    options.ledger = Some(Arc::clone(ledger));
    options.device(crate::Device::Vulkan).cross_check(false)
}

/// The default plan of most GPUs.
pub fn usual_plan() -> Plan {
    Plan::usual()
}

/// The default plan of a vendor whose compiler has not been measured.
pub fn frugal_plan() -> Plan {
    Plan::frugal()
}

/// Brackets every dispatch with GPU timestamps, for [`take_times`].
pub fn with_timestamps(mut options: Options) -> Options {
    options.timestamps = true;
    options
}

/// Sends validation's messages to `log`, which is then there even if opening fails.
pub fn with_validation_log(mut options: Options, log: &Arc<ValidationLog>) -> Options {
    options.validation_log = Some(Arc::clone(log));
    options
}

/// Submissions that the devices are not known to have finished.
pub fn submissions_in_flight(engine: &Engine) -> u64 {
    engine.gpu.iter().flat_map(|gpu| &gpu.units).map(|unit| unit.runtime.in_flight()).sum()
}

/// The engine's validation messages, if it validates.
pub fn validation(engine: &Engine) -> Option<Arc<ValidationLog>> {
    engine.gpu.as_ref()?.validation.clone()
}

/// Each kernel's label, dispatches and nanoseconds, over the work that finished since the last call.
pub fn take_times(engine: &Engine) -> Vec<(String, u64, f64)> {
    let times = engine.gpu.iter().flat_map(|gpu| &gpu.units).flat_map(|unit| unit.runtime.take_times());
    times
        .map(|(label, (count, nanoseconds))| (label.to_string_lossy().into_owned(), count, nanoseconds))
        .collect()
}

/// Multiply-adds in one step of [`peak_multiply`].
pub const PEAK_MULTIPLIES_IN_STEP: usize = 64;

/// Runs eight chains on every word `x`. Chain `i` starts at `x + i` and, eight times a step, becomes
/// the product of its halves plus `x`. The result is the sum of the chains.
pub fn peak_multiply(engine: &Engine, input: &DeviceBatch, steps: usize) -> Result<DeviceBatch> {
    let (Some(gpu), Some(batch), true) = (&engine.gpu, &input.gpu, engine.owns(input)) else {
        return Err(Error::ForeignBatch);
    };
    engine.adopt("peak_multiply", input.shape(), None, Some(gpu.peak_multiply(batch, steps)?))
}

/// Runs one pass of the NTT or its inverse on words that need not be residues, to test the lazy
/// ranges. Passes are numbered in forward order; past the last, or on the CPU, there is `None`.
pub fn single_pass(engine: &Engine, words: &Batch, pass: usize, forward: bool) -> Result<Option<Batch>> {
    crate::Op::Forward(words).output_shape(engine.ring())?;
    engine
        .gpu
        .as_ref()
        .filter(|gpu| gpu.units.len() == 1)
        .map_or(Ok(None), |gpu| gpu.single_pass(words, pass, forward))
}

/// Whether the plan's forward passes leave the values of this prime unfolded.
pub fn is_narrow(plan: Plan, prime: u64) -> bool {
    plan.has_narrow_code() && prime >> NARROW_BITS == 0
}

/// Saves the plan that engines opened with `options` will use on this device and driver.
pub fn save_plan(options: &Options, device: &DeviceInfo, plan: Plan) -> io::Result<PathBuf> {
    let folder = options
        .chosen_cache_dir()
        .ok_or_else(|| io::Error::other("there is no cache folder; set VULKHE_CACHE_DIR"))?;
    plan.save(&folder, device)
}

/// The plan that engines opened with `options` use on this device.
pub fn chosen_plan(options: &Options, device: &DeviceInfo) -> Plan {
    options.chosen_plan(device)
}

/// The radix of each round of a transform, and its number of passes over global memory.
pub fn rounds(plan: Plan, degree: usize, device: &DeviceInfo) -> (Vec<u32>, usize) {
    let schedule = Schedule::new(plan, degree.clamp(MIN_DEGREE, MAX_DEGREE), device);
    let (radices, passes) = schedule.rounds();
    (radices.collect(), passes)
}

/// The names that [`kernels`] gives to the pipelines that an engine has built, with `None` for one
/// that it does not cover.
pub fn built_kernels(engine: &Engine) -> Vec<Option<String>> {
    let mut names = Vec::new();
    for unit in engine.gpu.iter().flat_map(|gpu| &gpu.units) {
        let known = Schedule::new(unit.plan, engine.ring().degree(), unit.runtime.info()).named_programs();
        names.extend(
            unit.runtime
                .programs()
                .iter()
                .map(|built| Some(known.iter().find(|(_, program)| program == built)?.0.clone())),
        );
    }
    names
}

/// The kernels that `plan` uses at any of `degrees`, by name. Where degrees share a name, the first
/// degree's kernel has it.
pub fn kernels(plan: Plan, degrees: &[usize], device: &DeviceInfo) -> Vec<(String, Program)> {
    let mut found: Vec<(String, Program)> = Vec::new();
    for &degree in degrees {
        for (name, program) in Schedule::new(plan, degree, device).named_programs() {
            if found.iter().all(|&(_, other)| other != program) {
                let taken = found.iter().any(|(other, _)| *other == name);
                found.push((if taken { format!("{name}@{degree}") } else { name }, program));
            }
        }
    }
    found
}

/// The plan's kernel that [`Program::to_numbers`] named, if it has one.
pub fn program(plan: Plan, device: &DeviceInfo, numbers: &[u32]) -> Option<Program> {
    let degree =
        1usize.checked_shl(*numbers.get(2)?).filter(|degree| (MIN_DEGREE..=MAX_DEGREE).contains(degree))?;
    Schedule::new(plan, degree, device).all_programs().find(|program| program.to_numbers() == numbers)
}

/// Compiles kernels of a plan that suits the device, without running them.
pub fn compile(device: usize, programs: &[Program], with_listings: bool) -> Result<Vec<CompilerReport>> {
    let adapters = Adapter::all(&Instance::new(None)?)?;
    let adapter = adapters.get(device).ok_or(Error::NoSuchDevice { index: device, count: adapters.len() })?;
    let compiler = Compiler::open(adapter)?;
    programs.iter().map(|program| compiler.compile(program, with_listings)).collect()
}
