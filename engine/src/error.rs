//! What can go wrong between a caller and a device.

use std::time::Duration;

/// A refused request or a device fault. Unless it is [`Error::DeviceLost`], the engine and every
/// existing batch remain usable.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)] // Each message documents its variant and fields.
pub enum Error {
    #[error(transparent)]
    Ring(#[from] vulkhe_host_ref::Error),
    #[error(
        "no Vulkan 1.2 device is available ({reason}); install your GPU's Vulkan driver, or a software \
         one (Debian and Ubuntu: `apt install libvulkan1 mesa-vulkan-drivers`)"
    )]
    NoDevice { reason: String },
    #[error(
        "there is no Vulkan device {index}: {count} were found, numbered from 0; `vulkhe-bench devices` lists them"
    )]
    NoSuchDevice { index: usize, count: usize },
    #[error(
        "validation was asked for, but the Khronos layer is not installed; install it (Debian and Ubuntu: \
         `apt install vulkan-validationlayers`) or switch validation off"
    )]
    NoValidationLayer,
    #[error("{device} cannot do this: {reason}")]
    Unsupported { device: String, reason: String },
    #[error("{name} cannot be {value:?}; use {expected}")]
    Setting { name: &'static str, value: String, expected: &'static str },
    #[error("this batch belongs to another engine or evaluator; download it there and upload it here")]
    ForeignBatch,
    #[error(
        "out of device memory: {requested} bytes were needed, with {in_use} in use and a budget of {budget}; \
         drop some values, use smaller batches or raise the budget"
    )]
    OutOfMemory { requested: u64, in_use: u64, budget: u64 },
    #[error("the driver ran out of memory in {call}; free some memory and try again")]
    DriverOutOfMemory { call: &'static str },
    #[error("the device was lost ({cause}), and its values with it; open a new engine or evaluator")]
    DeviceLost { cause: String },
    #[error(
        "the device finished nothing for {limit:?}; wait again, or raise the time-out if it is only slow"
    )]
    TimedOut { limit: Duration },
    #[error("{call} failed with {code}; switch validation on for details, or try another driver")]
    Driver { call: &'static str, code: String },
    #[error(
        "{device} computed a known answer wrongly with plan `{plan}` ({detail}); update its driver, or \
         choose another plan or device"
    )]
    SelfTest { device: String, plan: String, detail: String },
    #[error(
        "cross-check failed in {operation} at item {item}, polynomial {poly}, prime {prime}, index {index}: \
         the device gave {found}, the reference {expected}; run again with validation on, and report it"
    )]
    Mismatch {
        operation: &'static str,
        item: usize,
        poly: usize,
        prime: usize,
        index: usize,
        expected: u64,
        found: u64,
    },
}

impl Error {
    /// Whether another device, or the CPU, might do better. A mistaken setting stays an error.
    pub(crate) fn is_device_fault(&self) -> bool {
        !matches!(
            self,
            Self::Ring(_) | Self::Setting { .. } | Self::NoValidationLayer | Self::NoSuchDevice { .. }
        )
    }
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;
