//! Every buffer of a device, the timeline values that it waits on, and the cache of freed ones.

use std::collections::{HashMap, VecDeque};

use super::heaps::Location;
use super::memory::RawBuffer;

/// A point on one tile's timeline.
#[derive(Debug, Clone, Copy)]
pub(super) struct Moment {
    pub(super) tile: usize,
    pub(super) value: u64,
}

pub(super) struct Entry {
    pub(super) raw: RawBuffer,
    pub(super) last_write: Option<Moment>,
    /// For each tile, the last submission that uses the buffer.
    pub(super) last_use: Vec<u64>,
    /// Threads copying out of its mapping. The device may not write meanwhile.
    pub(super) host_readers: usize,
}

impl Entry {
    /// Whether every tile has finished with it, except perhaps `apart_from`.
    fn is_idle(&self, completed: &[u64], apart_from: Option<usize>) -> bool {
        self.last_use
            .iter()
            .zip(completed)
            .enumerate()
            .all(|(tile, (used, done))| used <= done || Some(tile) == apart_from)
    }
}

/// Rounds up to one of eight sizes in each octave, so that near sizes share buffers.
pub(super) fn size_class(bytes: u64) -> u64 {
    bytes.next_multiple_of((1 << bytes.max(1).ilog2() >> 3).max(256)).max(256)
}

#[derive(Default)]
pub(super) struct Pool {
    entries: HashMap<usize, Entry>,
    next_id: usize,
    /// Freed buffers, oldest first.
    cached: VecDeque<usize>,
    /// Freed buffers that the cache has no room for, and that may still be in use on the device.
    retiring: Vec<usize>,
    cache_bytes: u64,
    pub(super) total_bytes: u64,
    /// Of those, the mapped ones.
    host_bytes: u64,
    pub(super) live_bytes: u64,
}

impl Pool {
    pub(super) fn entry(&mut self, id: usize) -> &mut Entry {
        self.entries.get_mut(&id).expect("a buffer's entry stays until the buffer is dropped")
    }

    /// Of live and freed buffers together.
    pub(super) fn bytes_in(&self, location: Location) -> u64 {
        if location == Location::Host { self.host_bytes } else { self.total_bytes - self.host_bytes }
    }

    pub(super) fn insert(&mut self, raw: RawBuffer, tiles: usize) -> usize {
        self.host_bytes += raw.host_bytes();
        self.total_bytes += raw.bytes;
        self.live_bytes += raw.bytes;
        self.next_id += 1;
        self.entries
            .insert(self.next_id, Entry { raw, last_write: None, last_use: vec![0; tiles], host_readers: 0 });
        self.next_id
    }

    /// Takes a cached buffer that needs no wait. Work still queued on `next_tile` is no obstacle,
    /// since that tile's own barriers order it; the host, `None`, needs an idle buffer.
    pub(super) fn reuse(
        &mut self,
        bytes: u64,
        location: Location,
        completed: &[u64],
        next_tile: Option<usize>,
    ) -> Option<usize> {
        let position = self.cached.iter().rposition(|id| {
            let entry = &self.entries[id];
            entry.raw.bytes == bytes && entry.raw.location == location && entry.is_idle(completed, next_tile)
        })?;
        self.cache_bytes -= bytes;
        self.live_bytes += bytes;
        self.cached.remove(position)
    }

    pub(super) fn release(&mut self, id: usize, cache_budget: u64) {
        let bytes = self.entry(id).raw.bytes;
        self.live_bytes -= bytes;
        if bytes > cache_budget {
            return self.retiring.push(id);
        }
        self.cache_bytes += bytes;
        self.cached.push_back(id);
        self.shrink_cache(cache_budget);
    }

    /// Retires the oldest cached buffers until at most `bytes` remain.
    pub(super) fn shrink_cache(&mut self, bytes: u64) {
        while self.cache_bytes > bytes
            && let Some(oldest) = self.cached.pop_front()
        {
            self.cache_bytes -= self.entry(oldest).raw.bytes;
            self.retiring.push(oldest);
        }
    }

    /// Destroys the retired buffers that no tile uses any more.
    pub(super) fn reap(&mut self, completed: &[u64]) {
        for id in
            self.retiring.extract_if(.., |id| self.entries[id].is_idle(completed, None)).collect::<Vec<_>>()
        {
            let Some(Entry { raw, .. }) = self.entries.remove(&id) else { continue };
            self.total_bytes -= raw.bytes;
            self.host_bytes -= raw.host_bytes();
        }
    }

    /// What each tile must reach before the oldest retired buffer can be destroyed.
    pub(super) fn next_to_reap(&self) -> Option<Vec<u64>> {
        self.retiring.first().map(|id| self.entries[id].last_use.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::size_class;

    #[test]
    fn a_size_class_wastes_at_most_an_eighth() {
        assert_eq!([1, 256, 257, 1 << 27].map(size_class), [256, 256, 512, 1 << 27]);
        for bytes in (2048..1 << 22).step_by(1237) {
            assert!((bytes..=bytes + bytes / 8).contains(&size_class(bytes)), "{bytes}");
        }
    }
}
