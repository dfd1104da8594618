//! Faults injected where the runtime meets the driver, so that tests can reach its error paths.

use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use ash::prelude::VkResult;
use ash::vk;

use super::lock;

/// Something that can be made to go wrong.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    /// Creating a buffer, its memory, a tile's objects or a pipeline runs out of memory.
    Allocation,
    /// Flushing or invalidating mapped memory runs out of memory.
    HostCache,
    /// A submission reports the device lost.
    LostAtSubmit,
    /// A wait reports the device lost.
    LostAtWait,
    /// The wait for an idle device, as it closes, reports it lost.
    LostAtClose,
    /// A wait runs out of time with no progress.
    TimeOut,
    /// A submission signals its semaphore without running, as after a silent reset.
    CancelledWork,
    /// A dispatch is followed by a stray write to its result.
    CorruptResult,
    /// A barrier is left out.
    MissingBarrier,
}

/// Which occasions fail. A test keeps a handle, and arms it before or after opening an engine.
#[derive(Debug, Default)]
pub struct Faults {
    armed: AtomicBool,
    /// The fault, the occasions on which it strikes, and the occasions so far.
    plan: Mutex<Option<(Fault, Range<u64>, u64)>>,
}

impl Faults {
    /// From now on, counts the occasions for `fault` from zero and fails those in `occasions`.
    #[cfg(feature = "tools")]
    pub fn arm(&self, fault: Fault, occasions: Range<u64>) {
        *lock(&self.plan) = Some((fault, occasions, 0));
        self.armed.store(true, Ordering::SeqCst);
    }

    /// Stops failing, and tells whether the fault struck.
    #[cfg(feature = "tools")]
    pub fn disarm(&self) -> bool {
        lock(&self.plan).take().is_some_and(|(_, occasions, seen)| seen > occasions.start)
    }

    pub(super) fn strikes(&self, occasion: Fault) -> bool {
        if !self.armed.load(Ordering::Relaxed) {
            return false;
        }
        match &mut *lock(&self.plan) {
            Some((fault, occasions, seen)) if *fault == occasion => {
                *seen += 1;
                occasions.contains(&(*seen - 1))
            }
            _ => false,
        }
    }

    /// Makes a driver call, or returns what the driver would on this fault.
    pub(super) fn unless<T>(&self, fault: Fault, call: impl FnOnce() -> VkResult<T>) -> VkResult<T> {
        if !self.strikes(fault) {
            return call();
        }
        Err(match fault {
            Fault::Allocation | Fault::HostCache => vk::Result::ERROR_OUT_OF_DEVICE_MEMORY,
            Fault::TimeOut => vk::Result::TIMEOUT,
            _ => vk::Result::ERROR_DEVICE_LOST,
        })
    }
}
