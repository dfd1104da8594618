//! The Vulkan runtime. It knows nothing about rings, and holds all of the crate's `unsafe`.
//!
//! Ownership runs one way, so any drop order is sound: a [`Buffer`] keeps its [`Runtime`] alive, a
//! runtime its logical device, and that its [`Instance`]. Dropping a buffer only returns it to the
//! pool, which destroys it once the timelines show that no work uses it.
//!
//! One lock for each device guards its tiles and pool. Pipelines are built, and downloads awaited
//! and copied, outside it.
//!
//! A device with a copy engine has one more tile, the *copier*, which only uploads. Semaphores order it
//! like any other, and its queue's family shares every buffer, so no ownership is ever transferred.
//!
//! A *pretended* device goes through the same pool, budgets, hazards, submissions and waits, but has no
//! memory, pipelines or queues, and runs nothing.

#![allow(unsafe_code)]

mod adapter;
mod allocation;
mod buffer;
mod capture;
mod commands;
mod families;
mod faults;
mod hazards;
mod heaps;
mod instance;
mod loader;
mod logical;
mod memory;
mod pipeline;
mod pool;
mod pretence;
mod queue;
mod recording;
mod runtime;
mod state;
#[cfg(feature = "tools")]
mod statistics;
mod tile;
mod timelines;
mod transfers;

use std::sync::{Mutex, MutexGuard, PoisonError};

use ash::vk;

pub(crate) use adapter::Adapter;
pub use adapter::{DeviceInfo, DeviceKind};
pub(crate) use buffer::{Buffer, Window};
pub use faults::{Fault, Faults};
pub(crate) use instance::Instance;
pub use instance::ValidationLog;
pub use pipeline::Program;
pub(crate) use pipeline::{LEAST_BINDINGS, MAX_BINDINGS};
pub(crate) use recording::Recording;
pub(crate) use runtime::{Dispatch, Runtime};
#[cfg(feature = "tools")]
pub(crate) use statistics::Compiler;
#[cfg(feature = "tools")]
pub use statistics::CompilerReport;
pub(crate) use tile::Work;

use crate::error::{Error, Result};

/// The one place where Vulkan's results become errors.
fn check<T>(call: &'static str, result: ash::prelude::VkResult<T>) -> Result<T> {
    result.map_err(|code| match code {
        vk::Result::ERROR_DEVICE_LOST => Error::DeviceLost { cause: format!("reported by {call}") },
        vk::Result::ERROR_OUT_OF_HOST_MEMORY
        | vk::Result::ERROR_OUT_OF_DEVICE_MEMORY
        | vk::Result::ERROR_TOO_MANY_OBJECTS => Error::DriverOutOfMemory { call },
        _ => Error::Driver { call, code: format!("{code:?}") },
    })
}

/// Locks without spreading another thread's panic, such as one in a user's logger.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
