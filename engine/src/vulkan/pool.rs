//! Every buffer of a device, the timeline values that it waits on, and the cache of freed ones.

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;
use std::sync::Weak;

use ash::vk;

use super::commands::Reusable;
use super::hazards::Access;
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
    /// While it is live, the bytes beyond those that it was taken for.
    slack: u64,
    /// The number of its first lease, and of its current one, which is 0 while it is freed. No two leases share one.
    pub(super) birth: u64,
    pub(super) lease: u64,
    /// The tile whose recordings use it as scratch, and the latest of those.
    pub(super) reserved: Option<(usize, Weak<Reusable>)>,
}

impl Entry {
    /// Whether it is kept for the recordings of a tile other than this one.
    pub(super) fn is_reserved_from(&self, tile: Option<usize>) -> bool {
        self.reserved
            .as_ref()
            .is_some_and(|(own, recording)| Some(*own) != tile && recording.strong_count() > 0)
    }

    /// Whether every tile has finished with it, except perhaps `apart_from`.
    pub(super) fn is_idle(&self, completed: &[u64], apart_from: Option<usize>) -> bool {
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

/// Which of several cached buffers of one size to take.
#[derive(Clone, Copy)]
pub(super) enum Age {
    Oldest,
    Newest,
}

#[derive(Default)]
pub(super) struct Pool {
    /// By id.
    entries: Vec<Option<Entry>>,
    spare_ids: Vec<usize>,
    /// Freed buffers by size, oldest first, each with the count of those freed before it.
    cached: BTreeMap<(Location, u64), VecDeque<(u64, usize)>>,
    releases: u64,
    leases: u64,
    /// Freed buffers that the cache has no room for, and that may still be in use on the device.
    retiring: Vec<usize>,
    cache_bytes: u64,
    pub(super) total_bytes: u64,
    /// Of those, the mapped ones.
    host_bytes: u64,
    pub(super) live_bytes: u64,
    /// Of those, the ones beyond what was asked for.
    pub(super) slack_bytes: u64,
}

impl Pool {
    pub(super) fn entry(&mut self, id: usize) -> &mut Entry {
        self.entries[id].as_mut().expect("a buffer's entry stays until the buffer is dropped")
    }

    pub(super) fn range(&mut self, Access { buffer, bytes, .. }: &Access) -> vk::DescriptorBufferInfo {
        let buffer = self.entry(*buffer).raw.handle;
        vk::DescriptorBufferInfo { buffer, offset: bytes.start, range: bytes.end - bytes.start }
    }

    /// Whether the buffer of this birth has not been destroyed.
    pub(super) fn still_has(&self, id: usize, birth: u64) -> bool {
        self.entries[id].as_ref().is_some_and(|entry| entry.birth == birth)
    }

    pub(super) fn still_lends(&self, id: usize, lease: u64) -> bool {
        self.entries[id].as_ref().is_some_and(|entry| entry.lease == lease)
    }

    /// Makes a buffer the newest in the cache, and tells whether it was there.
    pub(super) fn renew(&mut self, id: usize) -> bool {
        let RawBuffer { location, bytes, .. } = self.entry(id).raw;
        let class = self.cached.entry((location, bytes)).or_default();
        let Some(position) = class.iter().position(|&(_, own)| own == id) else { return false };
        self.releases += 1;
        class.remove(position);
        class.push_back((self.releases, id));
        true
    }

    /// Of live and freed buffers together.
    pub(super) fn bytes_in(&self, location: Location) -> u64 {
        if location == Location::Host { self.host_bytes } else { self.total_bytes - self.host_bytes }
    }

    pub(super) fn insert(&mut self, raw: RawBuffer, tiles: usize) -> usize {
        self.host_bytes += raw.host_bytes();
        self.total_bytes += raw.bytes;
        self.live_bytes += raw.bytes;
        let id = self.spare_ids.pop().unwrap_or_else(|| {
            self.entries.push(None);
            self.entries.len() - 1
        });
        self.leases += 1;
        self.entries[id] = Some(Entry {
            raw,
            last_write: None,
            last_use: vec![0; tiles],
            host_readers: 0,
            slack: 0,
            birth: self.leases,
            lease: self.leases,
            reserved: None,
        });
        id
    }

    /// Takes the smallest cached buffer that has one of these sizes and `suits`.
    pub(super) fn reuse(
        &mut self,
        location: Location,
        sizes: RangeInclusive<u64>,
        age: Age,
        suits: impl Fn(&Entry) -> bool,
    ) -> Option<usize> {
        let (least, most) = sizes.into_inner();
        let suits = |&(_, id): &(u64, usize)| self.entries[id].as_ref().is_some_and(&suits);
        let classes = self.cached.range_mut((location, least)..);
        let (bytes, id) =
            classes.take_while(|(key, _)| **key <= (location, most)).find_map(|(key, ids)| {
                let position = match age {
                    Age::Oldest => ids.iter().position(suits),
                    Age::Newest => ids.iter().rposition(suits),
                };
                Some((key.1, ids.remove(position?)?.1))
            })?;
        self.leases += 1;
        (self.entry(id).slack, self.entry(id).lease) = (bytes - least, self.leases);
        self.slack_bytes += bytes - least;
        self.cache_bytes -= bytes;
        self.live_bytes += bytes;
        Some(id)
    }

    pub(super) fn release(&mut self, id: usize, cache_budget: u64) {
        let Entry { raw: RawBuffer { bytes, location, .. }, slack, .. } = *self.entry(id);
        self.entry(id).lease = 0;
        self.live_bytes -= bytes;
        self.slack_bytes -= slack;
        if bytes > cache_budget {
            return self.retiring.push(id);
        }
        self.cache_bytes += bytes;
        self.releases += 1;
        self.cached.entry((location, bytes)).or_default().push_back((self.releases, id));
        self.shrink_cache(cache_budget);
    }

    /// Retires the oldest cached buffers until at most `bytes` remain.
    pub(super) fn shrink_cache(&mut self, bytes: u64) {
        while self.cache_bytes > bytes
            && let Some(class) =
                self.cached.values_mut().filter(|ids| !ids.is_empty()).min_by_key(|ids| ids[0])
            && let Some((_, oldest)) = class.pop_front()
        {
            self.cache_bytes -= self.entry(oldest).raw.bytes;
            self.retiring.push(oldest);
        }
    }

    /// Destroys the retired buffers that no tile uses any more.
    pub(super) fn reap(&mut self, completed: &[u64]) {
        self.retiring.retain(|&id| {
            let Some(Entry { raw, .. }) = self.entries[id].take_if(|entry| entry.is_idle(completed, None))
            else {
                return true;
            };
            self.total_bytes -= raw.bytes;
            self.host_bytes -= raw.host_bytes();
            self.spare_ids.push(id);
            false
        });
    }

    /// What each tile must reach before the oldest retired buffer can be destroyed.
    pub(super) fn next_to_reap(&self) -> Option<Vec<u64>> {
        Some(self.entries[*self.retiring.first()?].as_ref()?.last_use.clone())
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
