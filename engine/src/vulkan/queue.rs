//! What Vulkan needs for one tile: a queue, a semaphore and a ring of frames.
//!
//! A *frame* is the command buffer and the pools of one submission. The ring starts with one, and grows
//! while the host runs ahead of the device.

use std::collections::VecDeque;
use std::ffi::{CStr, CString};
use std::sync::Arc;

use ash::vk;

use super::commands::{Call, Commands, Reusable, Role};
use super::heaps::Location;
use super::logical::Logical;
use super::memory::{Memory, RawBuffer};
use super::pipeline::MAX_BINDINGS;
use super::{Fault, check};
use crate::Options;
use crate::error::{Error, Result};

/// Commands in one submission, which sizes its descriptor and query pools.
pub(super) const FRAME_COMMANDS: u32 = 128;

struct Frame {
    /// Freed with the queue's pool.
    commands: vk::CommandBuffer,
    /// Null on a queue that only copies.
    descriptors: vk::DescriptorPool,
    /// Null unless dispatches are timed.
    queries: vk::QueryPool,
    timed: Vec<&'static CStr>,
    /// What runs before its own commands.
    replayed: Option<(Arc<Reusable>, vk::CommandBuffer)>,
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
    pub(super) is_timed: bool,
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
            replayed: None,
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

    /// Those of the open submission, which are recording if there is one.
    pub(super) fn commands(&self) -> Commands<'_> {
        let Frame { commands, descriptors, .. } = *self.frame();
        Commands { device: &self.device, role: self.role, raw: commands, descriptors }
    }

    /// Records a dispatch, and times it if asked to.
    ///
    /// # Safety
    /// As for [`Commands::dispatch`], and the open submission has room.
    pub(super) unsafe fn dispatch(
        &mut self,
        call: Call<'_>,
        buffers: &[vk::DescriptorBufferInfo],
    ) -> Result<()> {
        let timed = self.is_timed.then(|| (self.frame().queries, 2 * self.frame().timed.len() as u32));
        // SAFETY: as the caller vouches; a frame has two queries for each of its commands.
        unsafe { self.commands().dispatch(call, buffers, timed)? };
        self.frames[self.in_flight].timed.extend(timed.map(|_| call.label));
        Ok(())
    }

    /// Has the open submission run one of `owner`'s command buffers first.
    ///
    /// # Safety
    /// It is empty so far. Every buffer that the commands name exists, and outlives it.
    pub(super) unsafe fn start_with(&mut self, owner: &Arc<Reusable>, commands: vk::CommandBuffer) {
        self.frames[self.in_flight].replayed = Some((Arc::clone(owner), commands));
    }

    /// Overwrites four bytes, for [`Fault::CorruptResult`].
    ///
    /// # Safety
    /// A submission is open, and the bytes lie within a buffer that outlives it.
    pub(super) unsafe fn corrupt(&self, buffer: vk::Buffer, offset: u64) {
        // SAFETY: as the caller vouches.
        unsafe {
            self.commands().barrier(false);
            self.device.raw.cmd_fill_buffer(self.frame().commands, buffer, offset, 4, 0x0bad);
            self.commands().barrier(false);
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
        let (raw, Frame { commands: own, replayed, .. }) = (&self.device.raw, self.frame());
        let commands: Vec<_> = replayed.iter().map(|(_, first)| first).chain([own]).copied().collect();
        // SAFETY: the command buffer is recording, and the receipt's place is idle.
        unsafe {
            self.commands().barrier(false);
            raw.cmd_fill_buffer(*own, self.receipts.handle, self.receipt(value), 4, value as u32);
            self.commands().barrier(true);
            check("vkEndCommandBuffer", raw.end_command_buffer(*own))?;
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
        frame.replayed = None;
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
