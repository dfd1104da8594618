//! How far each tile has got, and waits for it to get further.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ash::vk;

use super::logical::Logical;
use super::pretence::Pretence;
use super::tile::Tile;
use super::{Fault, check, lock};
use crate::error::{Error, Result};
use crate::options::DEFAULT_TIMEOUT;

/// The tiles' semaphores, which can be read and awaited without the device's lock.
#[derive(Clone)]
pub(super) struct Timelines {
    pub(super) semaphores: Vec<vk::Semaphore>,
    /// In their place, on a pretended device.
    pub(super) pretence: Option<Arc<Mutex<Pretence>>>,
    timeout: Duration,
    /// Whether the last wait saw no progress for as long as a closing device is given.
    hung: Arc<AtomicBool>,
    device: Arc<Logical>,
}

impl Timelines {
    pub(super) fn new(device: &Arc<Logical>, tiles: &[Tile], timeout: Duration) -> Self {
        Self {
            semaphores: tiles.iter().flat_map(|tile| &tile.queue).map(|queue| queue.timeline).collect(),
            pretence: device.info.is_pretended.then(|| Arc::new(Mutex::new(Pretence::new(tiles.len())))),
            timeout,
            hung: Arc::default(),
            device: Arc::clone(device),
        }
    }

    pub(super) fn read(&self, tile: usize) -> Result<u64> {
        if let Some(pretence) = &self.pretence {
            return Ok(lock(pretence).reached[tile]);
        }
        // SAFETY: only a `Runtime` holds these, and it keeps the tiles alive.
        check("vkGetSemaphoreCounterValue", unsafe {
            self.device.raw.get_semaphore_counter_value(self.semaphores[tile])
        })
    }

    /// Waits for a submitted value on each tile. It gives up when a whole time-out passes with no
    /// progress on any tile, so a long queue of short submissions never trips it.
    fn wait(&self, values: &[u64]) -> Result<()> {
        if let Some(pretence) = &self.pretence {
            lock(pretence).finish(values);
            return Ok(());
        }
        let progress =
            || (0..self.semaphores.len()).map(|tile| self.read(tile).map(u128::from)).sum::<Result<u128>>();
        let info = vk::SemaphoreWaitInfo::default().semaphores(&self.semaphores).values(values);
        // Some drivers add this to the clock without checking for overflow.
        let nanoseconds = self.timeout.as_nanos().min(1 << 60) as u64;
        loop {
            let before = progress()?;
            // SAFETY: as in `read`.
            match unsafe { self.device.raw.wait_semaphores(&info, nanoseconds) } {
                Err(vk::Result::TIMEOUT) if progress()? > before => {}
                outcome => {
                    let timed_out = outcome == Err(vk::Result::TIMEOUT);
                    self.hung.store(timed_out && self.timeout >= DEFAULT_TIMEOUT, Ordering::Relaxed);
                    return if timed_out {
                        Err(Error::TimedOut { limit: self.timeout })
                    } else {
                        check("vkWaitSemaphores", outcome)
                    };
                }
            }
        }
    }

    /// The wait before a device closes. Giving up leaks it, so a short time-out does not apply, but a
    /// device that has already hung for that long is not waited for again.
    pub(super) fn wait_to_close(&mut self, values: &[u64]) -> Result<()> {
        self.timeout = if self.hung.load(Ordering::Relaxed) {
            Duration::ZERO
        } else {
            self.timeout.max(DEFAULT_TIMEOUT)
        };
        self.wait(values)
    }

    pub(super) fn wait_with_faults(&self, values: &[u64]) -> Result<()> {
        if self.device.faults.strikes(Fault::TimeOut) {
            return Err(Error::TimedOut { limit: self.timeout });
        }
        check("vkWaitSemaphores", self.device.faults.unless(Fault::LostAtWait, || Ok(())))?;
        self.wait(values)
    }
}
