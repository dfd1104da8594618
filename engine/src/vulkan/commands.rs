//! Writes barriers, copies and dispatches into a command buffer.

use std::ffi::CStr;
use std::sync::Arc;

use ash::vk;

use super::check;
use super::logical::Logical;
use super::pipeline::{MAX_BINDINGS, Pipeline};
use crate::error::Result;

/// What a queue is given to do. Its barriers and waits may name nothing that its family cannot do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// Dispatches and copies.
    Compute,
    Copy,
}

impl Role {
    /// Its stages, and their reads and writes.
    pub(super) fn scope(self) -> (vk::PipelineStageFlags, vk::AccessFlags, vk::AccessFlags) {
        type Access = vk::AccessFlags;
        let copies = vk::PipelineStageFlags::TRANSFER;
        match self {
            Self::Copy => (copies, Access::TRANSFER_READ, Access::TRANSFER_WRITE),
            Self::Compute => (
                copies | vk::PipelineStageFlags::COMPUTE_SHADER,
                Access::TRANSFER_READ | Access::SHADER_READ,
                Access::TRANSFER_WRITE | Access::SHADER_WRITE,
            ),
        }
    }
}

/// A dispatch, without its buffers.
#[derive(Clone, Copy)]
pub(super) struct Call<'a> {
    pub(super) label: &'static CStr,
    pub(super) pipeline: &'a Pipeline,
    pub(super) push: &'a [u8],
    pub(super) groups: [u32; 3],
}

/// A command buffer, and the pool that its descriptors come from.
#[derive(Clone, Copy)]
pub(super) struct Commands<'a> {
    pub(super) device: &'a Logical,
    pub(super) role: Role,
    pub(super) raw: vk::CommandBuffer,
    pub(super) descriptors: vk::DescriptorPool,
}

impl Commands<'_> {
    /// Orders every earlier command before every later one, and with `for_host` before the host.
    ///
    /// # Safety
    /// It is recording, and no other thread is using its pools.
    pub(super) unsafe fn barrier(self, for_host: bool) {
        let (own, reads, writes) = self.role.scope();
        let (mut stages, mut accesses) = (own, reads | writes);
        if for_host {
            stages |= vk::PipelineStageFlags::HOST;
            accesses |= vk::AccessFlags::HOST_READ | vk::AccessFlags::HOST_WRITE;
        }
        let barrier = [vk::MemoryBarrier::default().src_access_mask(writes).dst_access_mask(accesses)];
        let flags = vk::DependencyFlags::empty();
        // SAFETY: as the caller vouches.
        unsafe { self.device.raw.cmd_pipeline_barrier(self.raw, own, stages, flags, &barrier, &[], &[]) };
    }

    /// # Safety
    /// As for [`Self::barrier`], and the ranges are equally long and lie within two buffers that outlive every run.
    pub(super) unsafe fn copy(self, from: vk::DescriptorBufferInfo, to: vk::DescriptorBufferInfo) {
        let region = vk::BufferCopy { src_offset: from.offset, dst_offset: to.offset, size: from.range };
        // SAFETY: as the caller vouches.
        unsafe { self.device.raw.cmd_copy_buffer(self.raw, from.buffer, to.buffer, &[region]) };
    }

    /// With `timed`, it writes timestamps to that query of that pool and the next.
    ///
    /// # Safety
    /// As for [`Self::barrier`], and its role is to compute. `buffers` has a valid range for each reflected binding,
    /// and the push constants have the reflected size. The pipeline and the buffers outlive every run.
    pub(super) unsafe fn dispatch(
        self,
        Call { label, pipeline, push, groups }: Call<'_>,
        buffers: &[vk::DescriptorBufferInfo],
        timed: Option<(vk::QueryPool, u32)>,
    ) -> Result<()> {
        let (raw, layouts) = (&self.device.raw, [pipeline.set_layout]);
        let info =
            vk::DescriptorSetAllocateInfo::default().descriptor_pool(self.descriptors).set_layouts(&layouts);
        // SAFETY: the caller holds the pool.
        let sets = check("vkAllocateDescriptorSets", unsafe { raw.allocate_descriptor_sets(&info) })?;
        let mut writes = [vk::WriteDescriptorSet::default()
            .dst_set(sets[0])
            .descriptor_type(vk::DescriptorType::STORAGE_BUFFER); MAX_BINDINGS];
        for ((write, binding), buffer) in writes.iter_mut().zip(&pipeline.reflected.bindings).zip(buffers) {
            *write = write
                .dst_binding(binding.number)
                .dst_array_element(binding.element)
                .buffer_info(std::slice::from_ref(buffer));
        }
        let (point, last_stage) = (vk::PipelineBindPoint::COMPUTE, vk::PipelineStageFlags::BOTTOM_OF_PIPE);
        // SAFETY: as the caller vouches.
        unsafe {
            raw.update_descriptor_sets(&writes[..buffers.len()], &[]);
            raw.cmd_bind_pipeline(self.raw, point, pipeline.handle);
            raw.cmd_bind_descriptor_sets(self.raw, point, pipeline.layout, 0, &sets, &[]);
            raw.cmd_push_constants(self.raw, pipeline.layout, vk::ShaderStageFlags::COMPUTE, 0, push);
            if let Some(debug) = &self.device.debug {
                let label = vk::DebugUtilsLabelEXT::default().label_name(label);
                debug.cmd_begin_debug_utils_label(self.raw, &label);
            }
            if let Some((pool, query)) = timed {
                raw.cmd_write_timestamp(self.raw, last_stage, pool, query);
            }
            raw.cmd_dispatch(self.raw, groups[0], groups[1], groups[2]);
            if let Some((pool, query)) = timed {
                raw.cmd_write_timestamp(self.raw, last_stage, pool, query + 1);
            }
            if let Some(debug) = &self.device.debug {
                debug.cmd_end_debug_utils_label(self.raw);
            }
        }
        Ok(())
    }
}

/// Command buffers that may be submitted many times. A frame that submits one holds this until it retires.
pub(super) struct Reusable {
    command_pool: vk::CommandPool,
    descriptors: vk::DescriptorPool,
    pub(super) device: Arc<Logical>,
}

impl Reusable {
    /// With room for so many dispatches, and their bindings in all.
    pub(super) fn new(device: &Arc<Logical>, dispatches: usize, bindings: usize) -> Result<Self> {
        let mut own = Self {
            command_pool: vk::CommandPool::null(),
            descriptors: vk::DescriptorPool::null(),
            device: Arc::clone(device),
        };
        let sizes = [vk::DescriptorPoolSize {
            ty: vk::DescriptorType::STORAGE_BUFFER,
            descriptor_count: bindings.max(1) as u32,
        }];
        let descriptors =
            vk::DescriptorPoolCreateInfo::default().max_sets(dispatches.max(1) as u32).pool_sizes(&sizes);
        let commands = vk::CommandPoolCreateInfo::default().queue_family_index(device.info.queue_family);
        // SAFETY: complete descriptions.
        unsafe {
            own.descriptors = device
                .create("vkCreateDescriptorPool", |raw| raw.create_descriptor_pool(&descriptors, None))?;
            own.command_pool =
                device.create("vkCreateCommandPool", |raw| raw.create_command_pool(&commands, None))?;
        }
        Ok(own)
    }

    /// One more, which `record` fills while it is recording.
    pub(super) fn add(
        &mut self,
        record: impl FnOnce(Commands<'_>) -> Result<()>,
    ) -> Result<vk::CommandBuffer> {
        let device = &*self.device;
        let info =
            vk::CommandBufferAllocateInfo::default().command_pool(self.command_pool).command_buffer_count(1);
        // The next request may be submitted while the last still runs.
        let usage =
            vk::CommandBufferBeginInfo::default().flags(vk::CommandBufferUsageFlags::SIMULTANEOUS_USE);
        // SAFETY: `&mut self` keeps other threads from the pools, and the buffer is new.
        unsafe {
            let raw =
                device.create("vkAllocateCommandBuffers", |raw| raw.allocate_command_buffers(&info))?[0];
            device.name(raw, c"replay");
            check("vkBeginCommandBuffer", device.raw.begin_command_buffer(raw, &usage))?;
            record(Commands { device, role: Role::Compute, raw, descriptors: self.descriptors })?;
            check("vkEndCommandBuffer", device.raw.end_command_buffer(raw)).map(|()| raw)
        }
    }
}

impl Drop for Reusable {
    fn drop(&mut self) {
        // SAFETY: no frame holds it, so none of its buffers is pending. Null handles are ignored.
        unsafe {
            self.device.raw.destroy_command_pool(self.command_pool, None);
            self.device.raw.destroy_descriptor_pool(self.descriptors, None);
        }
    }
}
