//! What Vulkan needs for one tile: a queue, a semaphore and a ring of frames.
//!
//! A *frame* is the command buffer and the pools of one submission. The ring starts with one, and grows
//! while the host runs ahead of the device.

use std::collections::VecDeque;
use std::ffi::{CStr, CString};
use std::sync::Arc;

use ash::vk;

use super::heaps::Location;
use super::logical::Logical;
use super::memory::{Memory, RawBuffer};
use super::pipeline::{MAX_BINDINGS, Pipeline};
use super::{Fault, check};
use crate::Options;
use crate::error::{Error, Result};

/// Commands in one submission, which sizes its descriptor and query pools.
pub(super) const FRAME_COMMANDS: u32 = 128;

/// What a queue is given to do. Its barriers and waits may name nothing that its family cannot do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// Dispatches and copies.
    Compute,
    Copy,
}

impl Role {
    /// Its stages, and their reads and writes.
    fn scope(self) -> (vk::PipelineStageFlags, vk::AccessFlags, vk::AccessFlags) {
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

struct Frame {
    /// Freed with the queue's pool.
    commands: vk::CommandBuffer,
    /// Null on a queue that only copies.
    descriptors: vk::DescriptorPool,
    /// Null unless dispatches are timed.
    queries: vk::QueryPool,
    timed: Vec<&'static CStr>,
    device: Arc<Logical>,
}

impl Drop for Frame {
    fn drop(&mut self) {
        // SAFETY: it was never used, or its queue is going. Null handles are ignored.
        unsafe {
            self.device.raw.destroy_descriptor_pool(self.descriptors, None);
            self.device.raw.destroy_query_pool(self.queries, None);
        }
    }
}

pub(super) struct Queue {
    raw: vk::Queue,
    role: Role,
    pub(super) timeline: vk::Semaphore,
    command_pool: vk::CommandPool,
    /// Those in flight, oldest first, then the open one, then the idle ones.
    frames: VecDeque<Frame>,
    in_flight: usize,
    /// Each submission ends by writing its number here. Some drivers cancel work and still signal
    /// its semaphore; a missing receipt gives that away.
    receipts: RawBuffer,
    is_timed: bool,
    name: CString,
    device: Arc<Logical>,
}

impl Queue {
    /// With one frame.
    pub(super) fn new(memory: &Arc<Memory>, number: usize, role: Role, options: &Options) -> Result<Self> {
        let (device, receipt_bytes) = (&memory.device, 4 * options.limits.submissions_in_flight.max(1));
        let computing = (device.info.queue_family, device.queues[number % device.queues.len()]);
        let (family, raw) = device.transfer.filter(|_| role == Role::Copy).unwrap_or(computing);
        let mut queue = Self {
            raw,
            role,
            timeline: vk::Semaphore::null(),
            command_pool: vk::CommandPool::null(),
            frames: VecDeque::new(),
            in_flight: 0,
            receipts: RawBuffer::new(memory, receipt_bytes, Location::Host, u64::MAX)?,
            is_timed: role == Role::Compute && options.timestamps && device.info.timestamps.is_some(),
            name: CString::new(format!("tile {number}")).unwrap_or_default(),
            device: Arc::clone(device),
        };
        // SAFETY: the mapping is this long, and the device has not seen the buffer.
        unsafe { queue.receipts.mapping()?.write_bytes(0, receipt_bytes as usize) };
        queue.receipts.flush(0..receipt_bytes)?;

        let mut timeline = vk::SemaphoreTypeCreateInfo::default().semaphore_type(vk::SemaphoreType::TIMELINE);
        let info = vk::SemaphoreCreateInfo::default().push_next(&mut timeline);
        // SAFETY: timeline semaphores were enabled with the device.
        queue.timeline =
            device.create("vkCreateSemaphore", |raw| unsafe { raw.create_semaphore(&info, None) })?;
        // SAFETY: only this thread knows the semaphore.
        unsafe { device.name(queue.timeline, &queue.name) };
        let info = vk::CommandPoolCreateInfo::default()
            .queue_family_index(family)
            .flags(vk::CommandPoolCreateFlags::RESET_COMMAND_BUFFER);
        // SAFETY: the family is the queue's.
        queue.command_pool =
            device.create("vkCreateCommandPool", |raw| unsafe { raw.create_command_pool(&info, None) })?;
        queue.add_frame().map(|()| queue)
    }

    pub(super) fn add_frame(&mut self) -> Result<()> {
        let device = &self.device;
        let mut frame = Frame {
            commands: vk::CommandBuffer::null(),
            descriptors: vk::DescriptorPool::null(),
            queries: vk::QueryPool::null(),
            timed: Vec::new(),
            device: Arc::clone(device),
        };
        let sizes = [vk::DescriptorPoolSize {
            ty: vk::DescriptorType::STORAGE_BUFFER,
            descriptor_count: FRAME_COMMANDS * MAX_BINDINGS as u32,
        }];
        let descriptors = vk::DescriptorPoolCreateInfo::default().max_sets(FRAME_COMMANDS).pool_sizes(&sizes);
        let queries = vk::QueryPoolCreateInfo::default()
            .query_type(vk::QueryType::TIMESTAMP)
            .query_count(2 * FRAME_COMMANDS);
        let commands =
            vk::CommandBufferAllocateInfo::default().command_pool(self.command_pool).command_buffer_count(1);
        // SAFETY: complete descriptions, and `&mut self` keeps other threads from the pool.
        unsafe {
            if self.role == Role::Compute {
                frame.descriptors = device
                    .create("vkCreateDescriptorPool", |raw| raw.create_descriptor_pool(&descriptors, None))?;
            }
            if self.is_timed {
                frame.queries =
                    device.create("vkCreateQueryPool", |raw| raw.create_query_pool(&queries, None))?;
            }
            frame.commands =
                device.create("vkAllocateCommandBuffers", |raw| raw.allocate_command_buffers(&commands))?[0];
            device.name(frame.commands, &self.name);
        }
        self.frames.push_back(frame);
        Ok(())
    }

    fn frame(&self) -> &Frame {
        &self.frames[self.in_flight]
    }

    /// Where a submission's receipt starts. There is a place for each that can be in flight.
    fn receipt(&self, value: u64) -> u64 {
        4 * (value % (self.receipts.bytes / 4))
    }

    /// Opens a submission.
    ///
    /// # Safety
    /// None is open, and a frame is idle.
    pub(super) unsafe fn begin(&self) -> Result<()> {
        let (raw, frame) = (&self.device.raw, self.frame());
        let info = vk::CommandBufferBeginInfo::default().flags(vk::CommandBufferUsageFlags::ONE_TIME_SUBMIT);
        // SAFETY: the caller vouches that the frame is idle.
        unsafe {
            if self.role == Role::Compute {
                let reset =
                    raw.reset_descriptor_pool(frame.descriptors, vk::DescriptorPoolResetFlags::empty());
                check("vkResetDescriptorPool", reset)?;
            }
            check("vkBeginCommandBuffer", raw.begin_command_buffer(frame.commands, &info))?;
            if frame.queries != vk::QueryPool::null() {
                raw.cmd_reset_query_pool(frame.commands, frame.queries, 0, 2 * FRAME_COMMANDS);
            }
        }
        Ok(())
    }

    /// Orders every earlier command before every later one, and with `for_host` before the host.
    ///
    /// # Safety
    /// A submission is open.
    pub(super) unsafe fn barrier(&self, for_host: bool) {
        let (own, reads, writes) = self.role.scope();
        let (mut stages, mut accesses) = (own, reads | writes);
        if for_host {
            stages |= vk::PipelineStageFlags::HOST;
            accesses |= vk::AccessFlags::HOST_READ | vk::AccessFlags::HOST_WRITE;
        }
        let barrier = [vk::MemoryBarrier::default().src_access_mask(writes).dst_access_mask(accesses)];
        // SAFETY: the caller vouches that the command buffer is recording.
        unsafe {
            self.device.raw.cmd_pipeline_barrier(
                self.frame().commands,
                own,
                stages,
                vk::DependencyFlags::empty(),
                &barrier,
                &[],
                &[],
            )
        };
    }

    /// Records a copy.
    ///
    /// # Safety
    /// A submission is open, and the region lies within two buffers that outlive it.
    pub(super) unsafe fn copy(&self, from: vk::Buffer, to: vk::Buffer, region: vk::BufferCopy) {
        // SAFETY: as the caller vouches.
        unsafe { self.device.raw.cmd_copy_buffer(self.frame().commands, from, to, &[region]) };
    }

    /// Records a dispatch.
    ///
    /// # Safety
    /// Its role is to compute, and a submission with room is open. `buffers` has a valid range for each reflected binding and
    /// `push` the reflected size. The pipeline and the buffers outlive the submission.
    pub(super) unsafe fn dispatch(
        &mut self,
        label: &'static CStr,
        pipeline: &Pipeline,
        buffers: &[vk::DescriptorBufferInfo],
        push: &[u8],
        groups: [u32; 3],
    ) -> Result<()> {
        let (raw, frame) = (&self.device.raw, &mut self.frames[self.in_flight]);
        let (commands, layouts) = (frame.commands, [pipeline.set_layout]);
        let info =
            vk::DescriptorSetAllocateInfo::default().descriptor_pool(frame.descriptors).set_layouts(&layouts);
        // SAFETY: the pool is this frame's, under the device's lock.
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
        let (timed, query) = (frame.queries != vk::QueryPool::null(), 2 * frame.timed.len() as u32);
        // SAFETY: as the caller vouches; a frame has two queries for each of its commands.
        unsafe {
            raw.update_descriptor_sets(&writes[..buffers.len()], &[]);
            raw.cmd_bind_pipeline(commands, vk::PipelineBindPoint::COMPUTE, pipeline.handle);
            raw.cmd_bind_descriptor_sets(
                commands,
                vk::PipelineBindPoint::COMPUTE,
                pipeline.layout,
                0,
                &sets,
                &[],
            );
            raw.cmd_push_constants(commands, pipeline.layout, vk::ShaderStageFlags::COMPUTE, 0, push);
            if let Some(debug) = &self.device.debug {
                debug.cmd_begin_debug_utils_label(
                    commands,
                    &vk::DebugUtilsLabelEXT::default().label_name(label),
                );
            }
            if timed {
                raw.cmd_write_timestamp(
                    commands,
                    vk::PipelineStageFlags::BOTTOM_OF_PIPE,
                    frame.queries,
                    query,
                );
            }
            raw.cmd_dispatch(commands, groups[0], groups[1], groups[2]);
            if timed {
                raw.cmd_write_timestamp(
                    commands,
                    vk::PipelineStageFlags::BOTTOM_OF_PIPE,
                    frame.queries,
                    query + 1,
                );
                frame.timed.push(label);
            }
            if let Some(debug) = &self.device.debug {
                debug.cmd_end_debug_utils_label(commands);
            }
        }
        Ok(())
    }

    /// Overwrites four bytes, for [`Fault::CorruptResult`].
    ///
    /// # Safety
    /// As for [`Self::copy`].
    pub(super) unsafe fn corrupt(&self, buffer: vk::Buffer, offset: u64) {
        // SAFETY: as the caller vouches.
        unsafe {
            self.barrier(false);
            self.device.raw.cmd_fill_buffer(self.frame().commands, buffer, offset, 4, 0x0bad);
            self.barrier(false);
        }
    }

    /// Sends the open submission, which signals `value` and starts after the `awaited` values of `timelines`.
    ///
    /// # Safety
    /// A submission is open, the awaited ones have been sent, and no other thread is using the queue.
    pub(super) unsafe fn submit(
        &mut self,
        value: u64,
        timelines: &[vk::Semaphore],
        awaited: &[u64],
    ) -> Result<()> {
        let (raw, commands) = (&self.device.raw, [self.frame().commands]);
        // SAFETY: the command buffer is recording, and the receipt's place is idle.
        unsafe {
            self.barrier(false);
            raw.cmd_fill_buffer(commands[0], self.receipts.handle, self.receipt(value), 4, value as u32);
            self.barrier(true);
            check("vkEndCommandBuffer", raw.end_command_buffer(commands[0]))?;
        }
        let (waits, wait_values): (Vec<_>, Vec<_>) =
            timelines.iter().zip(awaited).filter(|(_, value)| **value > 0).unzip();
        let (stages, signals, signal_values) =
            (vec![self.role.scope().0; waits.len()], [self.timeline], [value]);
        let mut values = vk::TimelineSemaphoreSubmitInfo::default()
            .wait_semaphore_values(&wait_values)
            .signal_semaphore_values(&signal_values);
        let info = vk::SubmitInfo::default()
            .wait_semaphores(&waits)
            .wait_dst_stage_mask(&stages)
            .command_buffers(if self.device.faults.strikes(Fault::CancelledWork) { &[] } else { &commands })
            .signal_semaphores(&signals)
            .push_next(&mut values);
        // SAFETY: every awaited value has been submitted, and the caller holds the queue.
        let sent = self.device.faults.unless(Fault::LostAtSubmit, || unsafe {
            raw.queue_submit(self.raw, &[info], vk::Fence::null())
        });
        check("vkQueueSubmit", sent)?;
        self.in_flight += 1;
        Ok(())
    }

    /// Checks the receipt of submission `value`, and reports its dispatches' times in nanoseconds.
    ///
    /// # Safety
    /// It is the oldest in flight, and the timeline has reached it.
    pub(super) unsafe fn retire(
        &mut self,
        value: u64,
        mut report: impl FnMut(&'static CStr, f64),
    ) -> Result<()> {
        let place = self.receipt(value);
        self.receipts.invalidate(place..place + 4)?;
        // SAFETY: the place is inside the mapping, and the device has finished with it.
        if unsafe { self.receipts.mapping()?.add(place as usize).cast::<u32>().read_volatile() }
            != value as u32
        {
            return Err(Error::DeviceLost {
                cause: format!("the driver reported submission {value} done without running it"),
            });
        }
        self.frames.rotate_left(1);
        self.in_flight -= 1;
        let last = self.frames.len() - 1;
        let frame = &mut self.frames[last];
        let (false, Some((period, bits))) = (frame.timed.is_empty(), self.device.info.timestamps) else {
            return Ok(());
        };
        let mut ticks = vec![0u64; 2 * frame.timed.len()];
        // SAFETY: the finished submission wrote all of these queries.
        let read = unsafe {
            self.device.raw.get_query_pool_results(
                frame.queries,
                0,
                &mut ticks,
                vk::QueryResultFlags::TYPE_64 | vk::QueryResultFlags::WAIT,
            )
        };
        check("vkGetQueryPoolResults", read)?;
        for (label, pair) in frame.timed.drain(..).zip(ticks.chunks_exact(2)) {
            report(
                label,
                (pair[1].wrapping_sub(pair[0]) & u64::MAX >> (64 - bits)) as f64 * f64::from(period),
            );
        }
        Ok(())
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        let raw = &self.device.raw;
        // SAFETY: the runtime has waited for everything submitted. Null handles are ignored.
        unsafe {
            raw.destroy_command_pool(self.command_pool, None);
            raw.destroy_semaphore(self.timeline, None);
        }
    }
}
