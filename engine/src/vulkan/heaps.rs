//! Chooses memory types from a device's description of them.

use std::cmp::Reverse;

use ash::vk;

use super::DeviceKind;

type Flags = vk::MemoryPropertyFlags;

/// Who can reach a buffer's memory.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Location {
    Device,
    /// Mapped.
    Host,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct MemoryType {
    pub(super) index: u32,
    pub(super) heap: usize,
    heap_bytes: u64,
    flags: Flags,
}

impl MemoryType {
    /// Whether the host sees it without flushes and invalidations.
    pub(super) fn is_coherent(self) -> bool {
        self.flags.contains(Flags::HOST_COHERENT)
    }
}

/// The types for each location, best first.
#[derive(Debug, Clone)]
pub(super) struct Heaps {
    device: Vec<MemoryType>,
    host: Vec<MemoryType>,
    kind: DeviceKind,
}

impl Heaps {
    pub(super) fn new(kind: DeviceKind, memory: &vk::PhysicalDeviceMemoryProperties) -> Self {
        // Other flags mark protected, lazily allocated and debugging memory.
        let ordinary = Flags::DEVICE_LOCAL | Flags::HOST_VISIBLE | Flags::HOST_COHERENT | Flags::HOST_CACHED;
        let describe = |(index, raw): (u32, &vk::MemoryType)| {
            let heap = raw.heap_index as usize;
            MemoryType { index, heap, heap_bytes: memory.memory_heaps[heap].size, flags: raw.property_flags }
        };
        let mut device: Vec<_> = (0..).zip(memory.memory_types_as_slice()).map(describe).collect();
        device.retain(|kind| ordinary.contains(kind.flags));
        let mut host = device.clone();
        let lacks = |kind: &MemoryType, flag| !kind.flags.contains(flag);

        // All of an integrated GPU's heaps are the same memory, and its local one may be a sliver. Among
        // equals the driver's order stands, which puts types with fewer flags first.
        let shares_memory = kind == DeviceKind::Integrated;
        device.sort_by_key(|kind| {
            let remote = lacks(kind, Flags::DEVICE_LOCAL);
            (remote && !shares_memory, Reverse(kind.heap_bytes), remote)
        });
        // Reading uncached memory can be a hundred times slower, which outweighs invalidating.
        host.retain(|kind| !lacks(kind, Flags::HOST_VISIBLE));
        host.sort_by_key(|kind| {
            (lacks(kind, Flags::HOST_CACHED), !kind.is_coherent(), Reverse(kind.heap_bytes))
        });
        Self { device, host, kind }
    }

    /// The best type among those whose bits are set in `allowed`.
    pub(super) fn best(&self, location: Location, allowed: u32) -> Option<MemoryType> {
        let ranked = if location == Location::Host { &self.host } else { &self.device };
        ranked.iter().copied().find(|kind| allowed >> kind.index & 1 == 1)
    }

    /// Whether working buffers can be mapped at no cost to the host or the device.
    pub(super) fn is_unified(&self) -> bool {
        let wanted = Flags::DEVICE_LOCAL | Flags::HOST_COHERENT | Flags::HOST_CACHED;
        self.kind != DeviceKind::Discrete
            && self
                .host
                .first()
                .is_some_and(|kind| kind.flags.contains(wanted) && kind.heap_bytes == self.bytes())
    }

    /// The size of the heap that working buffers come from.
    pub(super) fn bytes(&self) -> u64 {
        self.device.first().map_or(0, |kind| kind.heap_bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    /// Each type is its heap and letters for its flags: local, visible, coherent, `$` for cached, and
    /// protected, or AMD's device-coherent.
    fn described(kind: DeviceKind, heaps: &[u64], types: &[(u32, &str)]) -> Heaps {
        let flag = |letter| match letter {
            'l' => Flags::DEVICE_LOCAL,
            'v' => Flags::HOST_VISIBLE,
            'c' => Flags::HOST_COHERENT,
            '$' => Flags::HOST_CACHED,
            'p' => Flags::PROTECTED,
            _ => Flags::DEVICE_COHERENT_AMD,
        };
        let heaps: Vec<_> = heaps.iter().map(|&size| vk::MemoryHeap::default().size(size * MIB)).collect();
        let flags = |letters: &str| letters.chars().map(flag).fold(Flags::empty(), |all, one| all | one);
        let types: Vec<_> = types
            .iter()
            .map(|&(heap_index, letters)| vk::MemoryType { heap_index, property_flags: flags(letters) })
            .collect();
        Heaps::new(
            kind,
            &vk::PhysicalDeviceMemoryProperties::default().memory_heaps(&heaps).memory_types(&types),
        )
    }

    /// The device's type, the host's, whether they are unified, and the mebibytes.
    fn choice(heaps: &Heaps) -> (u32, u32, bool, u64) {
        let best = |location| heaps.best(location, u32::MAX).unwrap().index;
        (best(Location::Device), best(Location::Host), heaps.is_unified(), heaps.bytes() / MIB)
    }

    #[test]
    fn a_discrete_gpu_keeps_to_its_own_memory_and_reads_back_through_the_hosts() {
        let types = [(1, ""), (0, "lp"), (0, "l"), (1, "vc"), (1, "vc$"), (2, "lvc")];
        let heaps = described(DeviceKind::Discrete, &[8192, 48000, 256], &types);
        assert_eq!(choice(&heaps), (2, 4, false, 8192));
        assert_eq!(heaps.best(Location::Host, 0b101111).unwrap().index, 3);
        assert_eq!(heaps.best(Location::Host, 0b000111), None);
    }

    #[test]
    fn cached_memory_is_read_back_even_where_it_is_not_coherent() {
        for types in [[(0, "l"), (0, "lvc"), (0, "lv$")], [(0, "lvc"), (0, "lp"), (0, "lv$")]] {
            let heaps = described(DeviceKind::Integrated, &[4096], &types);
            assert_eq!(choice(&heaps), (0, 2, false, 4096));
            assert!(!heaps.best(Location::Host, u32::MAX).unwrap().is_coherent());
        }
    }

    #[test]
    fn an_apu_with_a_sliver_of_local_memory_uses_the_hosts_heap() {
        let types = [(0, "l"), (1, "vcd"), (1, "vc"), (2, "lvc"), (1, "vc$")];
        assert_eq!(
            choice(&described(DeviceKind::Integrated, &[256, 7936, 256], &types)),
            (2, 4, false, 7936)
        );
    }

    #[test]
    fn unified_memory_needs_no_staging() {
        let types = [(0, "l"), (0, "lvc"), (0, "lv$"), (0, "lvc$")];
        assert_eq!(choice(&described(DeviceKind::Integrated, &[12000], &types)), (0, 3, true, 12000));
        assert!(!described(DeviceKind::Discrete, &[12000], &types).is_unified());
    }
}
