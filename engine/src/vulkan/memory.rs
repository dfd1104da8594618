//! Buffers with memory carved from gpu-allocator's blocks.

use std::ptr::NonNull;
use std::sync::{Arc, Mutex};

use ash::vk;
use gpu_allocator::vulkan::{
    Allocation, AllocationCreateDesc, AllocationScheme, Allocator, AllocatorCreateDesc,
};
use gpu_allocator::{AllocationError, AllocationSizes, MemoryLocation};

use super::logical::Logical;
use super::{Fault, check, lock};
use crate::error::{Error, Result};

/// Small enough to stay close to a tight budget, large enough for the 4096 blocks that a driver
/// may allow to cover any GPU. A buffer of over a quarter of it would leave much of its block unused,
/// and gets memory of its own.
const BLOCK_BYTES: u64 = 32 << 20;

/// Who can reach a buffer's memory.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Location {
    Device,
    /// Mapped and coherent. Cached system memory is preferred, since mapped video memory can be slow.
    Host,
}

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

pub(super) struct Memory {
    // Declared first, so that its blocks are freed while the device lives.
    allocator: Mutex<Allocator>,
    pub(super) device: Arc<Logical>,
}

impl Memory {
    pub(super) fn new(device: &Arc<Logical>) -> Result<Arc<Self>> {
        let allocator = Allocator::new(&AllocatorCreateDesc {
            instance: device.instance.raw.clone(),
            device: device.raw.clone(),
            physical_device: device.physical,
            debug_settings: Default::default(),
            buffer_device_address: false,
            allocation_sizes: AllocationSizes::new(BLOCK_BYTES, BLOCK_BYTES),
        });
        Ok(Arc::new(Self {
            allocator: Mutex::new(allocator.map_err(allocation_error)?),
            device: Arc::clone(device),
        }))
    }

    pub(super) fn reserved_bytes(&self) -> u64 {
        lock(&self.allocator).capacity()
    }
}

/// A buffer and its memory. Its owner drops it only when no submitted work uses it.
pub(super) struct RawBuffer {
    pub(super) handle: vk::Buffer,
    pub(super) bytes: u64,
    pub(super) location: Location,
    allocation: Option<Allocation>,
    memory: Arc<Memory>,
}

impl RawBuffer {
    pub(super) fn new(memory: &Arc<Memory>, bytes: u64, location: Location) -> Result<Self> {
        let device = &memory.device;
        let usage = vk::BufferUsageFlags::STORAGE_BUFFER
            | vk::BufferUsageFlags::TRANSFER_SRC
            | vk::BufferUsageFlags::TRANSFER_DST;
        let info = vk::BufferCreateInfo::default().size(bytes).usage(usage);
        // SAFETY: a complete description of a non-empty buffer.
        let handle = device.create("vkCreateBuffer", |raw| unsafe { raw.create_buffer(&info, None) })?;
        let mut buffer = Self { handle, bytes, location, allocation: None, memory: Arc::clone(memory) };

        if device.faults.strikes(Fault::Allocation) {
            return Err(allocation_error(AllocationError::OutOfMemory));
        }
        let description = AllocationCreateDesc {
            name: "buffer",
            // SAFETY: the buffer was just created.
            requirements: unsafe { device.raw.get_buffer_memory_requirements(handle) },
            location: if location == Location::Host {
                MemoryLocation::GpuToCpu
            } else {
                MemoryLocation::GpuOnly
            },
            linear: true,
            allocation_scheme: if bytes > BLOCK_BYTES / 4 {
                AllocationScheme::DedicatedBuffer(handle)
            } else {
                AllocationScheme::GpuAllocatorManaged
            },
        };
        let allocation = buffer
            .allocation
            .insert(lock(&memory.allocator).allocate(&description).map_err(allocation_error)?);
        // SAFETY: the allocation meets the buffer's requirements, and is freed only after it.
        check("vkBindBufferMemory", unsafe {
            device.raw.bind_buffer_memory(handle, allocation.memory(), allocation.offset())
        })?;
        Ok(buffer)
    }

    /// The first byte of a [`Location::Host`] buffer.
    pub(super) fn mapping(&self) -> Result<NonNull<u8>> {
        let pointer = self.allocation.as_ref().and_then(Allocation::mapped_ptr);
        pointer
            .map(NonNull::cast)
            .ok_or_else(|| Error::Driver { call: "vkMapMemory", code: "no mapping".into() })
    }
}

impl Drop for RawBuffer {
    fn drop(&mut self) {
        // SAFETY: the owner has seen the timelines pass the buffer's last use.
        unsafe { self.memory.device.raw.destroy_buffer(self.handle, None) };
        if let Some(Err(error)) =
            self.allocation.take().map(|allocation| lock(&self.memory.allocator).free(allocation))
        {
            log::warn!("freeing device memory failed: {error}");
        }
    }
}
