//! What a device's lock guards: its tiles, its pool, and the rules that order work among them.

use std::collections::BTreeMap;
use std::ffi::CStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use ash::vk;

use super::hazards::Access;
use super::heaps::Location;
use super::logical::Logical;
use super::memory::{Memory, RawBuffer};
use super::pool::{Moment, Pool, size_class};
use super::tile::{FRAME_COMMANDS, FRAMES, Tile, Work};
use super::{Fault, check};
use crate::error::{Error, Result};
use crate::options::{DEFAULT_TIMEOUT, Limits};
use crate::{Counters, Options};

/// The tiles' semaphores, which can be read and awaited without the device's lock.
#[derive(Clone)]
pub(super) struct Timelines {
    semaphores: Vec<vk::Semaphore>,
    timeout: Duration,
    /// Whether the last wait saw no progress for as long as a closing device is given.
    hung: Arc<AtomicBool>,
    device: Arc<Logical>,
}

impl Timelines {
    fn read(&self, tile: usize) -> Result<u64> {
        // SAFETY: only a `Runtime` holds these, and it keeps the tiles alive.
        check("vkGetSemaphoreCounterValue", unsafe {
            self.device.raw.get_semaphore_counter_value(self.semaphores[tile])
        })
    }

    /// Waits for a submitted value on each tile. It gives up when a whole time-out passes with no
    /// progress on any tile, so a long queue of short submissions never trips it.
    pub(super) fn wait(&self, values: &[u64]) -> Result<()> {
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

pub(super) struct State {
    pub(super) tiles: Vec<Tile>,
    pub(super) pool: Pool,
    pub(super) timelines: Timelines,
    /// For each tile, the last submission known to be complete.
    pub(super) completed: Vec<u64>,
    pub(super) counters: Counters,
    /// Dispatches and nanoseconds for each label, when timestamps are on.
    pub(super) times: BTreeMap<&'static CStr, (u64, f64)>,
    pub(super) memory: Arc<Memory>,
    pub(super) memory_budget: u64,
    pub(super) cache_budget: u64,
    limits: Limits,
    lost: Option<Error>,
}

impl State {
    pub(super) fn new(device: &Arc<Logical>, options: &Options) -> Result<Self> {
        let memory = Memory::new(device, options)?;
        let count = options.tiles;
        let tiles = (0..count)
            .map(|number| Tile::new(&memory, number, count, options.timestamps))
            .collect::<Result<Vec<_>>>()?;
        let memory_budget = memory.budget;
        Ok(Self {
            timelines: Timelines {
                semaphores: tiles.iter().map(|tile| tile.timeline).collect(),
                timeout: options.timeout,
                hung: Arc::default(),
                device: Arc::clone(device),
            },
            tiles,
            pool: Pool::default(),
            completed: vec![0; count],
            counters: Counters::default(),
            times: BTreeMap::new(),
            memory,
            memory_budget,
            cache_budget: options.cache_budget.or(options.memory_budget).unwrap_or(memory_budget / 2),
            limits: options.limits.lowered_to(&device.info),
            lost: None,
        })
    }

    /// The size of the pieces in which large transfers are staged.
    pub(super) fn staging_bytes(&self) -> u64 {
        (self.memory_budget / 16).clamp(256, 16 << 20) & !7
    }

    pub(super) fn check_alive(&self) -> Result<()> {
        self.lost.clone().map_or(Ok(()), Err)
    }

    /// Passes a result on, remembering a lost device for good.
    pub(super) fn note<T>(&mut self, result: Result<T>) -> Result<T> {
        if let (Err(error @ Error::DeviceLost { .. }), None) = (&result, &self.lost) {
            log::error!("{}: {error}", self.memory.device.info.name);
            self.lost = Some(error.clone());
        }
        result
    }

    /// Like [`Self::note`] for a step whose failure loses recorded work. Values that are already
    /// with the caller would then be wrong, so any failure counts as loss.
    pub(super) fn note_fatal<T>(&mut self, result: Result<T>) -> Result<T> {
        self.note(result.map_err(|error| match error {
            Error::DeviceLost { .. } => error,
            other => Error::DeviceLost { cause: other.to_string() },
        }))
    }

    /// Sends the tile's open submission, if it has one.
    pub(super) fn flush(&mut self, tile: usize) -> Result<()> {
        self.check_alive()?;
        if self.tiles[tile].open_commands == 0 {
            return Ok(());
        }
        self.counters.submissions += 1;
        // SAFETY: a submission is open, and the device's lock covers all its queues.
        let sent = unsafe { self.tiles[tile].submit(&self.timelines.semaphores) };
        self.note_fatal(sent)
    }

    /// Learns, without waiting, what has finished, and destroys the retired buffers that it frees.
    pub(super) fn poll(&mut self) -> Result<()> {
        self.check_alive()?;
        for tile in 0..self.tiles.len() {
            if self.completed[tile] == self.tiles[tile].submitted {
                continue;
            }
            let reached = self.timelines.read(tile);
            // A lost device may report any value.
            for value in self.completed[tile] + 1..=self.note(reached)?.min(self.tiles[tile].submitted) {
                let report = |label, nanoseconds| {
                    let total = self.times.entry(label).or_default();
                    *total = (total.0 + 1, total.1 + nanoseconds);
                };
                // SAFETY: the timeline is there, and `prepare` reopens only retired frames.
                let retired = unsafe { self.tiles[tile].retire(value, report) };
                self.note_fatal(retired)?;
                self.completed[tile] = value;
            }
        }
        self.pool.reap(&self.completed);
        Ok(())
    }

    /// Submits whatever `values` need, and tells whether the host must wait for them.
    pub(super) fn start_wait(&mut self, values: &[u64]) -> Result<bool> {
        self.check_alive()?;
        for (tile, &value) in values.iter().enumerate() {
            if value > self.tiles[tile].submitted {
                self.flush(tile)?;
            }
        }
        let pending = values.iter().zip(&self.completed).any(|(value, completed)| value > completed);
        self.counters.host_waits += u64::from(pending);
        Ok(pending)
    }

    /// Waits with the lock held, which is meant to hold other threads back too.
    fn wait(&mut self, values: &[u64]) -> Result<()> {
        if self.start_wait(values)? {
            let waited = self.timelines.wait_with_faults(values);
            self.note(waited)?;
        }
        self.poll()
    }

    /// The last value that each tile has recorded work for.
    pub(super) fn recorded(&self) -> Vec<u64> {
        self.tiles.iter().map(|tile| tile.submitted + u64::from(tile.open_commands > 0)).collect()
    }

    /// Destroys freed buffers, oldest first and waiting where it must, until at most `bytes` are
    /// held in all or none is left.
    pub(super) fn shrink_to(&mut self, bytes: u64) -> Result<()> {
        self.pool.shrink_cache(bytes.saturating_sub(self.pool.live_bytes));
        self.poll()?;
        while self.pool.total_bytes > bytes
            && let Some(values) = self.pool.next_to_reap()
        {
            self.wait(&values)?;
        }
        Ok(())
    }

    /// Finds a buffer for `next_tile`, or for the host to write at once if that is `None`.
    pub(super) fn allocate(
        &mut self,
        requested: u64,
        location: Location,
        next_tile: Option<usize>,
    ) -> Result<usize> {
        self.check_alive()?;
        let largest = self.memory.device.info.largest_allocation;
        if requested > largest {
            let reason = format!(
                "one item needs {requested} bytes, and its largest allocation is {largest}; use fewer primes or polynomials"
            );
            return Err(Error::Unsupported { device: self.memory.device.info.name.clone(), reason });
        }
        let bytes = size_class(requested).min(largest);
        // Room for one staging buffer stays free, so that a full device can still be emptied.
        let reserve = if location == Location::Device { size_class(self.staging_bytes()) } else { 0 };
        let exhausted =
            Error::OutOfMemory { requested, in_use: self.pool.live_bytes, budget: self.memory_budget };
        let room = self
            .memory_budget
            .checked_sub(bytes)
            .filter(|&room| room >= self.pool.live_bytes + reserve)
            .ok_or_else(|| exhausted.clone())?;

        let mut cached = self.pool.reuse(bytes, location, &self.completed, next_tile);
        if cached.is_none() {
            self.poll()?;
            cached = self.pool.reuse(bytes, location, &self.completed, next_tile);
        }
        if let Some(id) = cached {
            self.counters.cache_hits += 1;
            return Ok(id);
        }
        if self.pool.total_bytes > room {
            self.shrink_to(room)?;
        }
        // Blocks are never quite full, so what is reserved can reach the budget before the buffers do.
        let ceiling = self.memory_budget - reserve;
        let mut created = RawBuffer::new(&self.memory, bytes, location, ceiling);
        while let Err(Error::DriverOutOfMemory { call }) = created {
            log::debug!("{call} had no room for {bytes} bytes; shrinking the cache to try again");
            self.shrink_to(self.pool.total_bytes.saturating_sub(bytes.max(self.memory_budget / 16)))?;
            created = RawBuffer::new(&self.memory, bytes, location, ceiling);
            if self.pool.total_bytes == self.pool.live_bytes {
                break;
            }
        }
        let raw =
            created.map_err(
                |error| if matches!(error, Error::DriverOutOfMemory { .. }) { exhausted } else { error },
            );
        let raw = self.note(raw)?;
        let id = self.pool.insert(raw, self.tiles.len());
        self.counters.driver_allocations += 1;
        self.counters.peak_bytes = self.counters.peak_bytes.max(self.pool.total_bytes);
        Ok(id)
    }

    /// Makes `tile` wait on the device for what other tiles have recorded on a buffer.
    fn await_others(&mut self, tile: usize, access: &Access) -> Result<()> {
        for other in (0..self.tiles.len()).filter(|&other| other != tile) {
            let entry = self.pool.entry(access.buffer);
            let written =
                entry.last_write.filter(|moment| moment.tile == other).map_or(0, |moment| moment.value);
            let value = if access.writes { entry.last_use[other] } else { written };
            if value > self.tiles[tile].awaited[other] {
                // Signals are always submitted before their waits, so tiles can share a queue.
                if value > self.tiles[other].submitted {
                    self.flush(other)?;
                }
                self.tiles[tile].awaited[other] = value;
                self.counters.semaphore_waits += 1;
            }
        }
        Ok(())
    }

    /// Readies `tile` for one command: an open submission with room, the waits and the barrier that
    /// its accesses need, and their buffers held until it completes.
    pub(super) fn prepare(&mut self, tile: usize, accesses: &[Access], work: Work) -> Result<()> {
        self.check_alive()?;
        if accesses.iter().any(|access| access.writes && self.pool.entry(access.buffer).host_readers > 0) {
            return Err(Error::Driver {
                call: "recording",
                code: "a write to a buffer that the host is reading".into(),
            });
        }
        if self.tiles[tile].open_commands == FRAME_COMMANDS
            || self.tiles[tile].open_work.plus(work).fitting(&self.limits) == 0
        {
            self.flush(tile)?;
        }
        accesses.iter().try_for_each(|access| self.await_others(tile, access))?;

        let value = self.tiles[tile].open_value();
        if self.tiles[tile].open_commands == 0 {
            if value > self.completed[tile] + FRAMES {
                self.poll()?;
                let mut values = vec![0; self.tiles.len()];
                values[tile] = value - FRAMES;
                self.wait(&values)?;
            }
            // SAFETY: nothing is open, and the frame's last submission has been retired.
            let begun = unsafe { self.tiles[tile].begin() };
            self.note_fatal(begun)?;
        }
        let open = &mut self.tiles[tile];
        open.open_commands += 1;
        open.open_work = open.open_work.plus(work);
        self.counters.bytes_moved += work.bytes;
        if open.hazards.needs_barrier(accesses) && !self.memory.device.faults.strikes(Fault::MissingBarrier) {
            self.counters.barriers += 1;
            // SAFETY: a submission is open.
            unsafe { open.barrier(false) };
        }
        for access in accesses {
            let entry = self.pool.entry(access.buffer);
            entry.last_use[tile] = value;
            if access.writes {
                entry.last_write = Some(Moment { tile, value });
            }
        }
        Ok(())
    }
}
