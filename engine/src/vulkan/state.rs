//! What a device's lock guards: its tiles, its pool, and the rules that order work among them.

use std::collections::{BTreeMap, VecDeque};
use std::ffi::CStr;
use std::sync::Arc;

use super::capture::{Action, Captures};
use super::hazards::Access;
use super::heaps::Location;
use super::logical::Logical;
use super::memory::Memory;
use super::pool::{Moment, Pool};
use super::queue::FRAME_COMMANDS;
use super::tile::{Tile, Work};
use super::timelines::Timelines;
use super::{Fault, lock};
use crate::error::{Error, Result};
use crate::options::Limits;
use crate::{Counters, Options};

pub(super) struct State {
    pub(super) tiles: Vec<Tile>,
    /// The last tile's number, if it only uploads.
    pub(super) copier: Option<usize>,
    pub(super) pool: Pool,
    pub(super) captures: Captures,
    pub(super) timelines: Timelines,
    /// For each tile, the last submission known to be complete.
    pub(super) completed: Vec<u64>,
    pub(super) counters: Counters,
    /// Dispatches and nanoseconds for each label, when timestamps are on.
    pub(super) times: BTreeMap<&'static CStr, (u64, f64)>,
    pub(super) memory: Arc<Memory>,
    /// Where working buffers live. Where that is mapped, nothing is staged.
    pub(super) storage: Location,
    pub(super) memory_budget: u64,
    pub(super) cache_budget: u64,
    /// The uploads that the device may not have reached, oldest first, and their bytes in all.
    pub(super) uploads: VecDeque<(Moment, u64)>,
    pub(super) upload_bytes: u64,
    limits: Limits,
    lost: Option<Error>,
}

impl State {
    pub(super) fn new(device: &Arc<Logical>, options: &Options) -> Result<Self> {
        let memory = Memory::new(device, options)?;
        let (info, limits) = (&device.info, options.limits.lowered_to(&device.info));
        let is_staged = !info.unified_memory || limits.force_staging;
        let has_copier =
            is_staged && (info.transfer_family.is_some() || info.is_pretended || limits.force_transfer_queue);
        let count = options.tiles + usize::from(has_copier);
        let tiles = (0..count)
            .map(|number| Tile::new(&memory, number, count, options))
            .collect::<Result<Vec<_>>>()?;
        let memory_budget = memory.budget;
        Ok(Self {
            timelines: Timelines::new(device, &tiles, options.timeout),
            tiles,
            copier: has_copier.then_some(options.tiles),
            pool: Pool::default(),
            captures: Captures::default(),
            completed: vec![0; count],
            counters: Counters::default(),
            times: BTreeMap::new(),
            memory,
            storage: if is_staged { Location::Device } else { Location::Host },
            memory_budget,
            cache_budget: options.cache_budget.or(options.memory_budget).unwrap_or(memory_budget / 2),
            uploads: VecDeque::new(),
            upload_bytes: 0,
            limits,
            lost: None,
        })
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
        let (value, Tile { queue, awaited, .. }) = (self.tiles[tile].open_value(), &mut self.tiles[tile]);
        if let Some(pretence) = &self.timelines.pretence {
            lock(pretence).submit(tile, awaited);
        }
        if let Some(queue) = queue {
            // SAFETY: a submission is open, and the device's lock covers all its queues.
            let sent = unsafe { queue.submit(value, &self.timelines.semaphores, awaited) };
            self.note_fatal(sent)?;
        }
        self.tiles[tile].close();
        Ok(())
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
                if let Some(queue) = &mut self.tiles[tile].queue {
                    // SAFETY: the timeline is there, and submissions retire once each, in order.
                    let retired = unsafe { queue.retire(value, report) };
                    self.note_fatal(retired)?;
                }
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
    pub(super) fn wait(&mut self, values: &[u64]) -> Result<()> {
        if self.start_wait(values)? {
            let waited = self.timelines.wait_with_faults(values);
            self.note(waited)?;
        }
        self.poll()
    }

    pub(super) fn wait_until(&mut self, Moment { tile, value }: Moment) -> Result<()> {
        let mut values = vec![0; self.tiles.len()];
        values[tile] = value;
        self.wait(&values)
    }

    /// The copier, if it should upload these bytes for `tile`.
    pub(super) fn copier_for(&mut self, tile: usize, bytes: u64) -> Result<Option<usize>> {
        let Some(copier) = self.copier.filter(|_| bytes >= self.limits.transfer_bytes) else {
            return Ok(None);
        };
        // A submission starts only when all its uploads have arrived, so what it has so far goes ahead.
        if self.tiles[tile].open_upload_bytes + bytes > self.staging_bytes() {
            self.flush(tile)?;
        }
        self.tiles[tile].open_upload_bytes += bytes;
        Ok(Some(copier))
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

    /// Opens a submission in an idle frame, or a new one. Failing both, it waits for the oldest.
    fn open(&mut self, tile: usize) -> Result<()> {
        let is_full =
            |state: &Self| state.tiles[tile].submitted - state.completed[tile] == state.tiles[tile].frames;
        if is_full(self) {
            self.poll()?;
        }
        if is_full(self)
            && (self.tiles[tile].frames >= self.limits.submissions_in_flight || !self.tiles[tile].add_frame())
        {
            self.wait_until(Moment { tile, value: self.completed[tile] + 1 })?;
        }
        let Some(queue) = &self.tiles[tile].queue else { return Ok(()) };
        // SAFETY: nothing is open, and a frame is idle.
        let begun = unsafe { queue.begin() };
        self.note_fatal(begun)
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

        if self.tiles[tile].open_commands == 0 {
            self.open(tile)?;
        }
        let value = self.tiles[tile].open_value();
        let open = &mut self.tiles[tile];
        open.open_commands += 1;
        open.open_work = open.open_work.plus(work);
        self.counters.bytes_moved += work.bytes;
        if open.hazards.needs_barrier(accesses) && !self.memory.device.faults.strikes(Fault::MissingBarrier) {
            self.counters.barriers += 1;
            if let Some(queue) = &open.queue {
                // SAFETY: a submission is open.
                unsafe { queue.commands().barrier(false) };
            }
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

    /// Copies between checked ranges of equal length, in as many commands as the bound on a submission needs.
    pub(super) fn copy(&mut self, tile: usize, from: &Access, to: &Access) -> Result<()> {
        let most = (self.limits.submission_bytes / 2).max(8) & !7;
        (0..from.bytes.end - from.bytes.start).step_by(most as usize).try_for_each(|offset| {
            let parts = [from, to].map(|whole| {
                let start = whole.bytes.start + offset;
                Access { bytes: start..whole.bytes.end.min(start + most), ..*whole }
            });
            self.copy_at_once(tile, &parts, (parts[0].bytes.end - parts[0].bytes.start) / 8)
        })
    }

    /// From the first of two checked ranges of equal length to the second, in one command that weighs so many steps.
    pub(super) fn copy_at_once(&mut self, tile: usize, accesses: &[Access; 2], steps: u64) -> Result<()> {
        let [from, to] = accesses.each_ref().map(|access| self.pool.range(access));
        let work = Work { steps, bytes: 2 * from.range };
        self.prepare(tile, accesses, work)?;
        self.captures.note_command(&mut self.pool, tile, (accesses, work), || Action::Copy);
        let [source, target] = accesses.each_ref().map(|access| self.pool.entry(access.buffer).raw.location);
        self.counters.bytes_staged += if source == target { 0 } else { from.range };
        if let Some(queue) = &self.tiles[tile].queue {
            // SAFETY: `prepare` opened a submission that holds both buffers, and the ranges were checked.
            unsafe { queue.commands().copy(from, to) };
        }
        Ok(())
    }
}
