//! Buffers with memory carved from gpu-allocator's blocks.

use std::ops::{Range, RangeInclusive};
use std::ptr::NonNull;
use std::sync::{Arc, Mutex};

use ash::vk;
use gpu_allocator::vulkan::{
    Allocation, AllocationCreateDesc, AllocationScheme, Allocator, AllocatorCreateDesc,
};
use gpu_allocator::{AllocationError, AllocationSizes, MemoryLocation};

use super::heaps::Location;
use super::logical::Logical;
use super::{Fault, check, lock};
use crate::error::{Error, Result};
use crate::options::{Limits, Options};

/// The largest blocks let the 4096 allocations that a driver may allow cover any GPU. The smallest are
/// gpu-allocator's.
const BLOCK_BYTES: RangeInclusive<u64> = 4 << 20..=32 << 20;
const BLOCKS_IN_BUDGET: u64 = 32;

const EXHAUSTED: [vk::Result; 2] = [vk::Result::ERROR_OUT_OF_HOST_MEMORY, vk::Result::ERROR_TOO_MANY_OBJECTS];

fn allocation_error(error: AllocationError) -> Error {
    match error {
        AllocationError::OutOfMemory | AllocationError::FailedToMap(_) => {
            Error::DriverOutOfMemory { call: "vkAllocateMemory" }
        }
        // gpu-allocator passes the other ways of running out on only as text.
        AllocationError::Internal(text)
            if EXHAUSTED
                .iter()
                .any(|code| text.contains(&format!("{code:?}")) || text.contains(&code.to_string())) =>
        {
            Error::DriverOutOfMemory { call: "vkAllocateMemory" }
        }
        other => Error::Driver { call: "gpu-allocator", code: other.to_string() },
    }
}

/// The blocks for a budget. One too small for a few of them gets none: every buffer has its own memory.
fn block_bytes(budget: u64) -> Option<u64> {
    let wanted = 1 << (budget / BLOCKS_IN_BUDGET).checked_ilog2()?;
    (2 * wanted >= *BLOCK_BYTES.start()).then(|| wanted.clamp(*BLOCK_BYTES.start(), *BLOCK_BYTES.end()))
}

struct Ledger {
    allocator: Allocator,
    /// The buffers with memory of their own, and their bytes.
    own_count: u64,
    own_bytes: u64,
    /// All that a pretended device holds.
    pretended_bytes: u64,
}

pub(super) struct Memory {
    // Declared first, so that its blocks are freed while the device lives.
    ledger: Mutex<Ledger>,
    pub(super) budget: u64,
    pub(super) block_bytes: Option<u64>,
    /// Whether to leave other programs their memory. A budget that the user set is taken at its word.
    shares_heaps: bool,
    limits: Limits,
    pub(super) device: Arc<Logical>,
}

impl Memory {
    pub(super) fn new(device: &Arc<Logical>, options: &Options) -> Result<Arc<Self>> {
        let limits = options.limits.lowered_to(&device.info);
        let heap = device.heaps.best(Location::Device, u32::MAX).map_or(0, |kind| kind.heap);
        let free = device.free_bytes(heap).filter(|_| !device.info.is_pretended);
        let free = free.unwrap_or(u64::MAX).min(limits.free_bytes);
        let budget = options.memory_budget.unwrap_or(device.info.memory.min(free) / 8 * 7);
        let block_bytes = block_bytes(budget);
        let block = block_bytes.unwrap_or(*BLOCK_BYTES.start());
        let allocator = Allocator::new(&AllocatorCreateDesc {
            instance: device.instance.raw.clone(),
            device: device.raw.clone(),
            physical_device: device.physical,
            debug_settings: Default::default(),
            buffer_device_address: false,
            allocation_sizes: AllocationSizes::new(block, block),
        });
        Ok(Arc::new(Self {
            ledger: Mutex::new(Ledger {
                allocator: allocator.map_err(allocation_error)?,
                own_count: 0,
                own_bytes: 0,
                pretended_bytes: 0,
            }),
            budget,
            block_bytes,
            shares_heaps: options.memory_budget.is_none(),
            limits,
            device: Arc::clone(device),
        }))
    }

    pub(super) fn reserved_bytes(&self) -> u64 {
        let ledger = lock(&self.ledger);
        ledger.allocator.capacity() + ledger.pretended_bytes
    }

    /// Like [`Self::allocate`], but it only counts.
    fn pretend(&self, bytes: u64, ceiling: u64) -> Result<()> {
        let mut ledger = lock(&self.ledger);
        if ledger.pretended_bytes + bytes > ceiling {
            return Err(allocation_error(AllocationError::OutOfMemory));
        }
        ledger.pretended_bytes += bytes;
        Ok(())
    }

    /// Memory for a buffer, with which at most `ceiling` bytes are reserved in all.
    fn allocate(
        &self,
        mut description: AllocationCreateDesc<'_>,
        buffer: vk::Buffer,
        heap: usize,
        ceiling: u64,
    ) -> Result<Allocation> {
        let (mut ledger, bytes) = (lock(&self.ledger), description.requirements.size);
        let reserved = ledger.allocator.capacity();
        let blocks = self.block_bytes.map_or(0, |block| (reserved - ledger.own_bytes) / block);
        if ledger.own_count + blocks >= self.limits.allocation_count.into() {
            return Err(Error::DriverOutOfMemory { call: "vkAllocateMemory" });
        }
        let free = self.device.free_bytes(heap).filter(|_| self.shares_heaps).unwrap_or(u64::MAX);
        let room = ceiling.saturating_sub(reserved).min(free);

        // A larger buffer would leave much of its block unused.
        if self.block_bytes.is_some_and(|block| bytes <= block / 4) {
            match ledger.allocator.allocate(&description) {
                Ok(carved) if ledger.allocator.capacity() - reserved <= room => return Ok(carved),
                // There may still be room for the buffer where there is none for a block.
                Ok(carved) => ledger.allocator.free(carved).map_err(allocation_error)?,
                Err(AllocationError::OutOfMemory) => {}
                Err(error) => return Err(allocation_error(error)),
            }
        }
        if bytes > room {
            return Err(Error::DriverOutOfMemory { call: "vkAllocateMemory" });
        }
        description.allocation_scheme = AllocationScheme::DedicatedBuffer(buffer);
        let own = ledger.allocator.allocate(&description).map_err(allocation_error)?;
        ledger.own_count += 1;
        ledger.own_bytes += bytes;
        Ok(own)
    }

    fn free(&self, allocation: Allocation) {
        let mut ledger = lock(&self.ledger);
        if allocation.is_dedicated() {
            ledger.own_count -= 1;
            ledger.own_bytes -= allocation.size();
        }
        if let Err(error) = ledger.allocator.free(allocation) {
            log::warn!("freeing device memory failed: {error}");
        }
    }
}

/// A buffer and its memory. Its owner drops it only when no submitted work uses it.
pub(super) struct RawBuffer {
    /// Null on a pretended device.
    pub(super) handle: vk::Buffer,
    pub(super) bytes: u64,
    pub(super) location: Location,
    is_coherent: bool,
    allocation: Option<Allocation>,
    memory: Arc<Memory>,
}

impl RawBuffer {
    /// Runs out of memory rather than take the reserved bytes above `ceiling`.
    pub(super) fn new(memory: &Arc<Memory>, bytes: u64, location: Location, ceiling: u64) -> Result<Self> {
        let (device, atom) = (&memory.device, memory.device.info.atom_bytes);
        let unbound = |handle| Self {
            handle,
            bytes,
            location,
            is_coherent: true,
            allocation: None,
            memory: Arc::clone(memory),
        };
        if device.info.is_pretended {
            return memory.pretend(bytes, ceiling).map(|()| unbound(vk::Buffer::null()));
        }
        let usage = vk::BufferUsageFlags::STORAGE_BUFFER
            | vk::BufferUsageFlags::TRANSFER_SRC
            | vk::BufferUsageFlags::TRANSFER_DST;
        // Whole atoms, so that flushing or invalidating one buffer never touches another.
        let mut info = vk::BufferCreateInfo::default().size(bytes.next_multiple_of(atom)).usage(usage);
        let families = device.transfer.map(|(family, _)| [device.info.queue_family, family]);
        if let Some(families) = &families {
            info = info.sharing_mode(vk::SharingMode::CONCURRENT).queue_family_indices(families);
        }
        // SAFETY: a complete description of a non-empty buffer, and any two families differ.
        let handle = device.create("vkCreateBuffer", |raw| unsafe { raw.create_buffer(&info, None) })?;
        let mut buffer = unbound(handle);

        if device.faults.strikes(Fault::Allocation) {
            return Err(allocation_error(AllocationError::OutOfMemory));
        }
        // SAFETY: the buffer was just created.
        let needs = unsafe { device.raw.get_buffer_memory_requirements(handle) };
        let kind = device.heaps.best(location, needs.memory_type_bits);
        let kind = kind.ok_or_else(|| allocation_error(AllocationError::NoCompatibleMemoryTypeFound))?;
        buffer.is_coherent = kind.is_coherent() && !memory.limits.force_incoherent;
        let description = AllocationCreateDesc {
            name: "buffer",
            requirements: needs.memory_type_bits(1 << kind.index).alignment(needs.alignment.max(atom)),
            location: MemoryLocation::Unknown,
            linear: true,
            allocation_scheme: AllocationScheme::GpuAllocatorManaged,
        };
        let allocation =
            buffer.allocation.insert(memory.allocate(description, handle, kind.heap, ceiling)?);
        // SAFETY: the allocation meets the buffer's requirements, and is freed only after it.
        check("vkBindBufferMemory", unsafe {
            device.raw.bind_buffer_memory(handle, allocation.memory(), allocation.offset())
        })?;
        Ok(buffer)
    }

    /// Its bytes if it is mapped, and else none.
    pub(super) fn host_bytes(&self) -> u64 {
        if self.location == Location::Host { self.bytes } else { 0 }
    }

    /// The first byte of a [`Location::Host`] buffer.
    pub(super) fn mapping(&self) -> Result<NonNull<u8>> {
        let pointer = self.allocation.as_ref().and_then(Allocation::mapped_ptr);
        pointer
            .map(NonNull::cast)
            .ok_or_else(|| Error::Driver { call: "vkMapMemory", code: "no mapping".into() })
    }

    /// The atoms around some bytes of a mapped buffer, unless its memory is coherent.
    fn incoherent_range(&self, bytes: Range<u64>) -> Option<[vk::MappedMemoryRange<'static>; 1]> {
        let (allocation, atom) =
            (self.allocation.as_ref().filter(|_| !self.is_coherent)?, self.memory.device.info.atom_bytes);
        let (start, end) = (bytes.start / atom * atom, bytes.end.min(self.bytes).next_multiple_of(atom));
        // SAFETY: the handle is only named in calls that leave the memory as it is.
        let memory = unsafe { allocation.memory() };
        Some([vk::MappedMemoryRange::default()
            .memory(memory)
            .offset(allocation.offset() + start)
            .size(end - start)])
    }

    /// Shows the device what the host has written to a [`Location::Host`] buffer.
    pub(super) fn flush(&self, bytes: Range<u64>) -> Result<()> {
        let Some(range) = self.incoherent_range(bytes) else { return Ok(()) };
        // SAFETY: whole atoms of this buffer's mapped memory.
        let flush = || unsafe { self.memory.device.raw.flush_mapped_memory_ranges(&range) };
        check("vkFlushMappedMemoryRanges", self.memory.device.faults.unless(Fault::HostCache, flush))
    }

    /// Shows the host what the device has written to a [`Location::Host`] buffer.
    pub(super) fn invalidate(&self, bytes: Range<u64>) -> Result<()> {
        let Some(range) = self.incoherent_range(bytes) else { return Ok(()) };
        // SAFETY: as in `flush`, which follows every write by the host, so none is lost.
        let invalidate = || unsafe { self.memory.device.raw.invalidate_mapped_memory_ranges(&range) };
        check(
            "vkInvalidateMappedMemoryRanges",
            self.memory.device.faults.unless(Fault::HostCache, invalidate),
        )
    }
}

impl Drop for RawBuffer {
    fn drop(&mut self) {
        if self.memory.device.info.is_pretended {
            lock(&self.memory.ledger).pretended_bytes -= self.bytes;
            return;
        }
        // SAFETY: the owner has seen the timelines pass the buffer's last use.
        unsafe { self.memory.device.raw.destroy_buffer(self.handle, None) };
        if let Some(allocation) = self.allocation.take() {
            self.memory.free(allocation);
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn blocks_are_a_small_part_of_any_budget() {
        let mebibytes =
            [0, 63, 64, 300, 1024, 20_000].map(|budget| super::block_bytes(budget << 20).map(|b| b >> 20));
        assert_eq!(mebibytes, [None, None, Some(4), Some(8), Some(32), Some(32)]);
    }
}
