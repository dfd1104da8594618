//! How an engine is opened.

use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use crate::vulkan::{Faults, ValidationLog};
use crate::{DeviceInfo, DeviceKind, Error, Plan};

pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(120);

/// Where operations run.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Device {
    /// The best real GPU that works, or else the CPU.
    Auto,
    /// The CPU. Vulkan is never loaded.
    Cpu,
    /// The best Vulkan device, a software one included.
    Vulkan,
    /// These entries of [`devices`](crate::devices), working together.
    Indices(Vec<usize>),
}

impl FromStr for Device {
    type Err = Error;

    /// Reads `auto`, `cpu`, `vulkan`, or indices such as `1` or `0,1`.
    fn from_str(text: &str) -> Result<Self, Error> {
        match text.trim().to_ascii_lowercase().as_str() {
            "auto" => Ok(Self::Auto),
            "cpu" => Ok(Self::Cpu),
            "vulkan" => Ok(Self::Vulkan),
            list => list
                .split(',')
                .map(|index| index.trim().parse())
                .collect::<Result<_, _>>()
                .map(Self::Indices)
                .map_err(|_| Error::Setting {
                    name: "the device",
                    value: text.into(),
                    expected: "auto, cpu, vulkan, or indices such as 0 or 0,1",
                }),
        }
    }
}

/// Whether there are any, and none comes twice.
pub(crate) fn are_distinct(indices: &[usize]) -> bool {
    !indices.is_empty()
        && (1..indices.len()).all(|position| !indices[..position].contains(&indices[position]))
}

/// Limits that tests lower, so that small work takes the paths of large work.
#[derive(Debug, Clone, Copy)]
pub struct Limits {
    /// Bytes in one binding.
    pub binding_range: u64,
    /// Work groups on the row and item axes.
    pub group_count: u32,
    /// Work in one submission, counting three NTT stages on one entry as one. By instruction counts,
    /// the default is about 0.3 s of a small integrated GPU, against a watchdog's two seconds.
    pub submission_work: u64,
    /// Bytes that one submission reads and writes. The default is about 0.1 s of the slowest memory
    /// that a discrete GPU has.
    pub submission_bytes: u64,
    /// Submissions that a tile may have before the host waits. The default holds several packs of a deep
    /// network.
    pub submissions_in_flight: u64,
    /// Storage buffers that a kernel can bind.
    pub bindings: usize,
    /// Invocations in a work group.
    pub work_group_size: u32,
    /// Bytes of shared memory for a work group.
    pub shared_memory: u32,
    /// Bindings start at multiples of this power of two, or of the device's if that is larger.
    pub binding_alignment: u64,
    /// Allocations of device memory that may exist at once.
    pub allocation_count: u32,
    /// Bytes of the device's heap that other programs leave free when it opens.
    pub free_bytes: u64,
    /// The least bytes of an upload that takes the transfer queue. It costs a submission and a semaphore.
    pub transfer_bytes: u64,
    /// Gives staged uploads a timeline of their own even without a transfer queue, on a compute queue.
    pub force_transfer_queue: bool,
    /// Takes the discrete GPU's path even where memory is unified.
    pub force_staging: bool,
    /// Flushes and invalidates mapped memory even where it is coherent.
    pub force_incoherent: bool,
    /// Records every pack afresh, even where it could be replayed.
    pub force_recording: bool,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            binding_range: 1 << 30,
            group_count: u32::MAX,
            submission_work: 1 << 29,
            submission_bytes: 4 << 30,
            submissions_in_flight: 1024,
            bindings: usize::MAX,
            work_group_size: u32::MAX,
            shared_memory: u32::MAX,
            binding_alignment: 8,
            allocation_count: u32::MAX,
            free_bytes: u64::MAX,
            transfer_bytes: 256 << 10,
            force_transfer_queue: false,
            force_staging: false,
            force_incoherent: false,
            force_recording: false,
        }
    }
}

impl Limits {
    pub(crate) fn lowered_to(self, device: &DeviceInfo) -> Self {
        // A phone's watchdog fires after 0.5 s, and its memory may move under 10 GB in a second.
        let is_small = matches!(device.kind, DeviceKind::Integrated | DeviceKind::Other);
        let (work, bytes) = if is_small { (1 << 27, 1 << 30) } else { (u64::MAX, u64::MAX) };
        Self {
            binding_range: self.binding_range.min(device.binding_range).min(device.largest_allocation),
            group_count: self.group_count.min(device.group_count),
            submission_work: self.submission_work.min(work),
            submission_bytes: self.submission_bytes.min(bytes),
            bindings: self.bindings.min(device.bindings),
            allocation_count: self.allocation_count.min(device.allocation_count),
            ..self
        }
    }
}

/// Settings for opening an engine or evaluator.
///
/// The device, validation and cross-checking follow `VULKHE_DEVICE`, `VULKHE_VALIDATE` and
/// `VULKHE_CROSS_CHECK` unless they are set here.
#[derive(Debug, Clone)]
#[must_use]
pub struct Options {
    device: Option<Device>,
    validate: Option<bool>,
    cross_check: Option<bool>,
    cache_dir: Option<Option<PathBuf>>,
    pub(crate) tiles: usize,
    plan: Option<Plan>,
    pub(crate) memory_budget: Option<u64>,
    pub(crate) cache_budget: Option<u64>,
    pub(crate) key_budget: Option<u64>,
    pub(crate) timeout: Duration,
    pub(crate) limits: Limits,
    pub(crate) faults: Arc<Faults>,
    pub(crate) timestamps: bool,
    /// Whether [`Device::Auto`] takes software drivers for GPUs.
    pub(crate) software_is_real: bool,
    pub(crate) tests_key_switch: bool,
    pub(crate) validation_log: Option<Arc<ValidationLog>>,
    #[cfg(feature = "tools")]
    pub(crate) ledger: Option<Arc<crate::tools::Ledger>>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            device: None,
            validate: None,
            cross_check: None,
            cache_dir: None,
            tiles: 1,
            plan: None,
            memory_budget: None,
            cache_budget: None,
            key_budget: None,
            timeout: DEFAULT_TIMEOUT,
            limits: Limits::default(),
            faults: Arc::default(),
            timestamps: false,
            software_is_real: false,
            tests_key_switch: true,
            validation_log: None,
            #[cfg(feature = "tools")]
            ledger: None,
        }
    }
}

fn variable(name: &str) -> Option<String> {
    std::env::var_os(name)
        .map(|value| value.to_string_lossy().trim().to_owned())
        .filter(|value| !value.is_empty())
}

fn switch(chosen: Option<bool>, name: &'static str) -> Result<bool, Error> {
    let (None, Some(value)) = (chosen, variable(name)) else { return Ok(chosen.unwrap_or(false)) };
    match value.to_ascii_lowercase().as_str() {
        "1" | "true" | "on" | "yes" => Ok(true),
        "0" | "false" | "off" | "no" => Ok(false),
        _ => Err(Error::Setting { name, value, expected: "1 or 0" }),
    }
}

impl Options {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Where operations run. The default is [`Device::Auto`].
    pub fn device(self, device: Device) -> Self {
        Self { device: Some(device), ..self }
    }

    /// Switches on Vulkan's validation, synchronization included. Its messages go to `log`.
    pub fn validate(self, on: bool) -> Self {
        Self { validate: Some(on), ..self }
    }

    /// Repeats every operation on the CPU and returns the first difference as an error. On the CPU
    /// back end, the portable code checks the SIMD code. Every operation then waits for the device.
    pub fn cross_check(self, on: bool) -> Self {
        Self { cross_check: Some(on), ..self }
    }

    /// Tiles on each device, from 1 to 16; the default is 1. A tile has its own queue while the
    /// device has enough of them.
    pub fn tiles(self, tiles: usize) -> Self {
        Self { tiles, ..self }
    }

    /// Overrides the plan, which is otherwise the one that `vulkhe-bench tune` saved for the
    /// device, or its default.
    pub fn plan(self, plan: Plan) -> Self {
        Self { plan: Some(plan), ..self }
    }

    /// The most bytes to take from each device's driver. The default is seven eighths of the memory that
    /// other programs leave free, and it gives way if they take more later.
    pub fn memory_budget(self, bytes: u64) -> Self {
        Self { memory_budget: Some(bytes), ..self }
    }

    /// The most bytes of freed buffers kept for reuse on each device; 0 switches the cache off. The
    /// default is the memory budget if you set one, and else half of it, which leaves room for other programs.
    pub fn cache_budget(self, bytes: u64) -> Self {
        Self { cache_budget: Some(bytes), ..self }
    }

    /// The most bytes of keys kept on each device; those needed last leave first, and return
    /// when needed. Matrices' diagonals count as keys. By default keys leave only when the memory budget is reached.
    pub fn key_budget(self, bytes: u64) -> Self {
        Self { key_budget: Some(bytes), ..self }
    }

    /// How long a wait may see no progress before it fails. The default is two minutes.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Where compiled pipelines and tuned plans are kept; `None` keeps and reads nothing. The
    /// default is `VULKHE_CACHE_DIR`, or else `vulkhe` in the user's cache folder.
    pub fn cache_dir(self, folder: Option<PathBuf>) -> Self {
        Self { cache_dir: Some(folder), ..self }
    }

    /// These options for each of their devices alone. A mistaken choice is left for opening to refuse. This serves
    /// the workspace, and may change in any release.
    #[doc(hidden)]
    pub fn by_device(&self) -> Vec<Self> {
        match self.chosen_device() {
            Ok(Device::Indices(indices)) if are_distinct(&indices) => {
                indices.into_iter().map(|index| self.clone().device(Device::Indices(vec![index]))).collect()
            }
            _ => vec![self.clone()],
        }
    }

    pub(crate) fn chosen_device(&self) -> Result<Device, Error> {
        match (&self.device, variable("VULKHE_DEVICE")) {
            (Some(device), _) => Ok(device.clone()),
            (None, Some(text)) => text.parse().map_err(|error| match error {
                Error::Setting { value, expected, .. } => {
                    Error::Setting { name: "VULKHE_DEVICE", value, expected }
                }
                other => other,
            }),
            (None, None) => Ok(Device::Auto),
        }
    }

    pub(crate) fn chosen_plan(&self, device: &DeviceInfo) -> Plan {
        let tuned = || Plan::load(&self.chosen_cache_dir()?, device);
        self.plan.or_else(tuned).unwrap_or_else(|| Plan::default_for(device))
    }

    pub(crate) fn validates(&self) -> Result<bool, Error> {
        switch(self.validate, "VULKHE_VALIDATE")
    }

    pub(crate) fn cross_checks(&self) -> Result<bool, Error> {
        switch(self.cross_check, "VULKHE_CROSS_CHECK")
    }

    pub(crate) fn chosen_cache_dir(&self) -> Option<PathBuf> {
        let from_variable =
            || std::env::var_os("VULKHE_CACHE_DIR").filter(|path| !path.is_empty()).map(PathBuf::from);
        self.cache_dir
            .clone()
            .unwrap_or_else(|| from_variable().or_else(|| Some(dirs::cache_dir()?.join("vulkhe"))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_integrated_gpu_gets_shorter_submissions_and_every_device_its_own_limits() {
        let [discrete, integrated] = [DeviceKind::Discrete, DeviceKind::Integrated]
            .map(|kind| Limits::default().lowered_to(&DeviceInfo::described(kind, 0)));
        assert_eq!((discrete.submission_bytes, integrated.submission_bytes), (4 << 30, 1 << 30));
        assert!(integrated.submission_work < discrete.submission_work);
        assert_eq!(
            (discrete.allocation_count, discrete.binding_range, discrete.group_count),
            (4096, 1 << 27, 65535)
        );
    }
}
