//! One compute queue's timeline and its ring of command buffers.
//!
//! Submission `n` uses frame `n % FRAMES` and signals value `n`. Everything is created up front, so
//! recording creates nothing, and the ring's length bounds the work in flight.

use std::ffi::CStr;
use std::sync::Arc;

use ash::vk;

use super::hazards::Hazards;
use super::heaps::Location;
use super::logical::Logical;
use super::memory::{Memory, RawBuffer};
use super::pipeline::{MAX_BINDINGS, Pipeline};
use super::{Fault, check};
use crate::error::{Error, Result};
use crate::options::Limits;

pub(super) const FRAMES: u64 = 32;
/// Commands in one submission, which sizes its descriptor and query pools.
pub(super) const FRAME_COMMANDS: u32 = 128;

const DEVICE_STAGES: vk::PipelineStageFlags = vk::PipelineStageFlags::from_raw(
    vk::PipelineStageFlags::COMPUTE_SHADER.as_raw() | vk::PipelineStageFlags::TRANSFER.as_raw(),
);

/// What a command weighs against the bounds on a submission; see `Limits`.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Work {
    pub(crate) steps: u64,
    pub(crate) bytes: u64,
}

impl Work {
    pub(crate) fn times(self, count: usize) -> Self {
        Self { steps: self.steps * count as u64, bytes: self.bytes * count as u64 }
    }

    pub(super) fn plus(self, other: Self) -> Self {
        Self { steps: self.steps + other.steps, bytes: self.bytes + other.bytes }
    }

    /// How many times it fits in one submission.
    pub(crate) fn fitting(self, limits: &Limits) -> u64 {
        (limits.submission_work / self.steps.max(1)).min(limits.submission_bytes / self.bytes.max(1))
    }
}

#[derive(Default)]
struct Frame {
    commands: vk::CommandBuffer,
    descriptors: vk::DescriptorPool,
    /// Null unless dispatches are timed.
    queries: vk::QueryPool,
    timed: Vec<&'static CStr>,
}

pub(super) struct Tile {
    queue: vk::Queue,
    pub(super) timeline: vk::Semaphore,
    command_pool: vk::CommandPool,
    frames: Vec<Frame>,
    /// Each submission ends by writing its number here. Some drivers cancel work and still signal
    /// its semaphore; a missing receipt gives that away.
    receipts: RawBuffer,
    pub(super) submitted: u64,
    /// Commands and their work in the open submission, which exists if there are any.
    pub(super) open_commands: u32,
    pub(super) open_work: Work,
    /// For each tile, the value that this tile's submissions wait for from the open one on.
    pub(super) awaited: Vec<u64>,
    pub(super) hazards: Hazards,
    device: Arc<Logical>,
}

impl Tile {
    pub(super) fn new(memory: &Arc<Memory>, number: usize, tiles: usize, timestamps: bool) -> Result<Self> {
        let device = &memory.device;
        let mut tile = Self {
            queue: device.queues[number % device.queues.len()],
            timeline: vk::Semaphore::null(),
            command_pool: vk::CommandPool::null(),
            frames: Vec::new(),
            receipts: RawBuffer::new(memory, 4 * FRAMES, Location::Host, u64::MAX)?,
            submitted: 0,
            open_commands: 0,
            open_work: Work::default(),
            awaited: vec![0; tiles],
            hazards: Hazards::default(),
            device: Arc::clone(device),
        };
        // SAFETY: the mapping is this long, and the device has not seen the buffer.
        unsafe { tile.receipts.mapping()?.write_bytes(0, 4 * FRAMES as usize) };
        tile.receipts.flush(0..4 * FRAMES)?;

        let mut timeline = vk::SemaphoreTypeCreateInfo::default().semaphore_type(vk::SemaphoreType::TIMELINE);
        let info = vk::SemaphoreCreateInfo::default().push_next(&mut timeline);
        // SAFETY: timeline semaphores were enabled with the device.
        tile.timeline =
            device.create("vkCreateSemaphore", |raw| unsafe { raw.create_semaphore(&info, None) })?;
        let info = vk::CommandPoolCreateInfo::default()
            .queue_family_index(device.info.queue_family)
            .flags(vk::CommandPoolCreateFlags::RESET_COMMAND_BUFFER);
        // SAFETY: the family is the queue's.
        tile.command_pool =
            device.create("vkCreateCommandPool", |raw| unsafe { raw.create_command_pool(&info, None) })?;
        let info = vk::CommandBufferAllocateInfo::default()
            .command_pool(tile.command_pool)
            .command_buffer_count(FRAMES as u32);
        // SAFETY: the pool is live and this thread's.
        let buffers = device
            .create("vkAllocateCommandBuffers", |raw| unsafe { raw.allocate_command_buffers(&info) })?;
        tile.frames = buffers.into_iter().map(|commands| Frame { commands, ..Frame::default() }).collect();

        let name = std::ffi::CString::new(format!("tile {number}")).unwrap_or_default();
        let sizes = [vk::DescriptorPoolSize {
            ty: vk::DescriptorType::STORAGE_BUFFER,
            descriptor_count: FRAME_COMMANDS * MAX_BINDINGS as u32,
        }];
        let descriptors = vk::DescriptorPoolCreateInfo::default().max_sets(FRAME_COMMANDS).pool_sizes(&sizes);
        let queries = vk::QueryPoolCreateInfo::default()
            .query_type(vk::QueryType::TIMESTAMP)
            .query_count(2 * FRAME_COMMANDS);
        for frame in &mut tile.frames {
            // SAFETY: complete descriptions, and objects that only this thread knows.
            unsafe {
                frame.descriptors = device
                    .create("vkCreateDescriptorPool", |raw| raw.create_descriptor_pool(&descriptors, None))?;
                if timestamps && device.info.timestamps.is_some() {
                    frame.queries =
                        device.create("vkCreateQueryPool", |raw| raw.create_query_pool(&queries, None))?;
                }
                device.name(frame.commands, &name);
            }
        }
        // SAFETY: only this thread knows the semaphore.
        unsafe { device.name(tile.timeline, &name) };
        Ok(tile)
    }

    /// The value that the open, or else the next, submission signals.
    pub(super) fn open_value(&self) -> u64 {
        self.submitted + 1
    }

    fn frame(&self) -> &Frame {
        &self.frames[(self.open_value() % FRAMES) as usize]
    }

    /// Opens a submission.
    ///
    /// # Safety
    /// None is open, and the one that last used its frame is complete.
    pub(super) unsafe fn begin(&mut self) -> Result<()> {
        let (raw, frame) = (&self.device.raw, self.frame());
        let info = vk::CommandBufferBeginInfo::default().flags(vk::CommandBufferUsageFlags::ONE_TIME_SUBMIT);
        // SAFETY: the caller vouches that the frame is idle.
        unsafe {
            check(
                "vkResetDescriptorPool",
                raw.reset_descriptor_pool(frame.descriptors, vk::DescriptorPoolResetFlags::empty()),
            )?;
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
        type Access = vk::AccessFlags;
        let writes = Access::SHADER_WRITE | Access::TRANSFER_WRITE;
        let (mut stages, mut accesses) =
            (DEVICE_STAGES, writes | Access::SHADER_READ | Access::TRANSFER_READ);
        if for_host {
            stages |= vk::PipelineStageFlags::HOST;
            accesses |= Access::HOST_READ | Access::HOST_WRITE;
        }
        let barrier = [vk::MemoryBarrier::default().src_access_mask(writes).dst_access_mask(accesses)];
        // SAFETY: the caller vouches that the command buffer is recording.
        unsafe {
            self.device.raw.cmd_pipeline_barrier(
                self.frame().commands,
                DEVICE_STAGES,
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
    /// A submission with room is open. `buffers` has a valid range for each reflected binding and
    /// `push` the reflected size. The pipeline and the buffers outlive the submission.
    pub(super) unsafe fn dispatch(
        &mut self,
        label: &'static CStr,
        pipeline: &Pipeline,
        buffers: &[vk::DescriptorBufferInfo],
        push: &[u8],
        groups: [u32; 3],
    ) -> Result<()> {
        let slot = (self.open_value() % FRAMES) as usize;
        let (raw, frame) = (&self.device.raw, &mut self.frames[slot]);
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

    /// Sends the open submission, after the awaited values of `timelines`.
    ///
    /// # Safety
    /// A submission is open, and no other thread is using the queue.
    pub(super) unsafe fn submit(&mut self, timelines: &[vk::Semaphore]) -> Result<()> {
        let (raw, value, commands) = (&self.device.raw, self.open_value(), [self.frame().commands]);
        // SAFETY: the command buffer is recording, and the frame's receipt is idle.
        unsafe {
            self.barrier(false);
            raw.cmd_fill_buffer(commands[0], self.receipts.handle, 4 * (value % FRAMES), 4, value as u32);
            self.barrier(true);
            check("vkEndCommandBuffer", raw.end_command_buffer(commands[0]))?;
        }
        let (waits, wait_values): (Vec<_>, Vec<_>) =
            timelines.iter().zip(&self.awaited).filter(|(_, value)| **value > 0).unzip();
        let (stages, signals, signal_values) = (vec![DEVICE_STAGES; waits.len()], [self.timeline], [value]);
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
            raw.queue_submit(self.queue, &[info], vk::Fence::null())
        });
        check("vkQueueSubmit", sent)?;
        (self.submitted, self.open_commands, self.open_work) = (value, 0, Work::default());
        self.hazards.clear();
        Ok(())
    }

    /// Checks the receipt of submission `value`, and reports its dispatches' times in nanoseconds.
    ///
    /// # Safety
    /// The timeline has reached `value`, and its frame has not been opened again.
    pub(super) unsafe fn retire(
        &mut self,
        value: u64,
        mut report: impl FnMut(&'static CStr, f64),
    ) -> Result<()> {
        let slot = (value % FRAMES) as usize;
        self.receipts.invalidate(0..4 * FRAMES)?;
        // SAFETY: the slot is inside the mapping, and the device has finished with it.
        if unsafe { self.receipts.mapping()?.cast::<u32>().add(slot).read_volatile() } != value as u32 {
            return Err(Error::DeviceLost {
                cause: format!("the driver reported submission {value} done without running it"),
            });
        }
        let frame = &mut self.frames[slot];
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

impl Drop for Tile {
    fn drop(&mut self) {
        let raw = &self.device.raw;
        // SAFETY: the runtime has waited for everything submitted. Null handles are ignored.
        unsafe {
            raw.destroy_command_pool(self.command_pool, None);
            for frame in &self.frames {
                raw.destroy_descriptor_pool(frame.descriptors, None);
                raw.destroy_query_pool(frame.queries, None);
            }
            raw.destroy_semaphore(self.timeline, None);
        }
    }
}
