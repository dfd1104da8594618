//! Finds memory for a buffer within the budget, and makes the host wait for it only as a last resort.

use super::heaps::Location;
use super::memory::RawBuffer;
use super::pool::size_class;
use super::state::State;
use crate::error::{Error, Result};

impl State {
    /// The size of the pieces in which large transfers are staged.
    pub(super) fn staging_bytes(&self) -> u64 {
        (self.memory_budget / 16).clamp(256, 16 << 20) & !7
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
        self.counters.peak_device_bytes =
            self.counters.peak_device_bytes.max(self.pool.bytes_in(self.storage));
        Ok(id)
    }
}
