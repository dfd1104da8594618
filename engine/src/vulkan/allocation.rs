//! Finds memory for a buffer within the budget, and makes the host wait for it only as a last resort.

use super::heaps::Location;
use super::memory::RawBuffer;
use super::pool::{Age, Entry, Moment, size_class};
use super::state::State;
use crate::error::{Error, Result};

/// A result or scratch space takes a cached buffer of up to this many times its size. A circuit has a
/// size for each level, and would otherwise keep a set of buffers for each.
const MOST_OVERSIZE: u64 = 4;
/// What live buffers hold beyond their sizes stays within this part of the budget.
const SLACK_IN_BUDGET: u64 = 16;
/// The host waits once its uploads are this far ahead of the device, or a quarter of the budget.
const MOST_BYTES_AHEAD: u64 = 512 << 20;

/// Who writes a new buffer first.
#[derive(Clone, Copy)]
pub(super) enum Writer {
    /// At once.
    Host,
    /// With a copy from or to the host.
    Transfer(usize),
    /// With a result or scratch space.
    Tile(usize),
}

impl State {
    /// The size of the pieces in which large transfers are staged.
    pub(super) fn staging_bytes(&self) -> u64 {
        (self.memory_budget / 16).clamp(256, 16 << 20) & !7
    }

    /// Notes that uploaded bytes were recorded on `tile`, and waits if it lags too far behind them. They hold
    /// memory that nothing else can reuse until then.
    pub(super) fn pace_upload(&mut self, tile: usize, bytes: u64) -> Result<()> {
        self.counters.bytes_uploaded += bytes;
        let most = MOST_BYTES_AHEAD.min(self.memory_budget / 4);
        while let Some(&(moment, earlier)) = self.uploads.front()
            && (moment.value <= self.completed[moment.tile] || self.upload_bytes + bytes > most)
        {
            if moment.value > self.completed[moment.tile] {
                self.poll()?;
                self.wait_until(moment)?;
            }
            self.uploads.pop_front();
            self.upload_bytes -= earlier;
        }
        self.uploads.push_back((Moment { tile, value: self.tiles[tile].recorded() }, bytes));
        self.upload_bytes += bytes;
        Ok(())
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

    /// A cached buffer of `bytes` to `most` bytes that `writer` can have with no wait by the host. Unless memory
    /// `is_short`, it also holds up no tile, is not far too large, and is no recording's scratch unless this work is like theirs.
    fn cached(
        &mut self,
        location: Location,
        bytes: u64,
        most: u64,
        writer: Writer,
        is_short: bool,
    ) -> Option<usize> {
        let (completed, tiles) = (&self.completed, &self.tiles);
        let repeating = self.captures.tile().filter(|_| matches!(writer, Writer::Tile(_)));
        // A tile's own barriers order its work, and semaphores that of others.
        let suits = |entry: &Entry| match writer {
            _ if !is_short && entry.is_reserved_from(repeating) => false,
            Writer::Host => entry.is_idle(completed, None),
            _ if is_short => true,
            // The copier may wait for a tile that then has another submission to get on with.
            Writer::Transfer(copier) if self.copier == Some(copier) => (0..copier).all(|tile| {
                entry.last_use[tile] <= completed[tile] || entry.last_use[tile] < tiles[tile].submitted
            }),
            Writer::Transfer(tile) | Writer::Tile(tile) => entry.is_idle(completed, Some(tile)),
        };
        let (age, most) = match writer {
            // Keys and tables stay for good, and so would their slack.
            Writer::Host | Writer::Transfer(_) => (Age::Oldest, bytes),
            Writer::Tile(_) if is_short => (Age::Newest, most),
            Writer::Tile(_) => (Age::Newest, most.min(bytes * MOST_OVERSIZE)),
        };
        self.pool.reuse(location, bytes..=most, age, suits)
    }

    /// Finds a buffer in the cache, or else makes one.
    pub(super) fn allocate(&mut self, requested: u64, location: Location, writer: Writer) -> Result<usize> {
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

        let slack = (self.memory_budget / SLACK_IN_BUDGET).saturating_sub(self.pool.slack_bytes);
        let most = bytes + slack.min(room - self.pool.live_bytes - reserve);
        let mut cached = self.cached(location, bytes, most, writer, false);
        if cached.is_none() {
            self.poll()?;
            cached = self.cached(location, bytes, most, writer, false);
        }
        if cached.is_none() && self.memory.reserved_bytes() + reserve > room {
            cached = self.cached(location, bytes, most, writer, true);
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
