//! One timeline, and the submission that is open on it. Submission `n` signals value `n`.

use std::sync::Arc;

use super::commands::Role;
use super::hazards::Hazards;
use super::memory::Memory;
use super::queue::Queue;
use crate::error::Result;
use crate::options::{Limits, Options};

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

pub(super) struct Tile {
    /// A pretended device has none.
    pub(super) queue: Option<Queue>,
    /// How many submissions it can have at once, the open one included.
    pub(super) frames: u64,
    pub(super) submitted: u64,
    /// Commands and their work in the open submission, which exists if there are any.
    pub(super) open_commands: u32,
    pub(super) open_work: Work,
    /// What the copier has been given for the open submission to use.
    pub(super) open_upload_bytes: u64,
    /// For each tile, the value that this tile's submissions wait for from the open one on.
    pub(super) awaited: Vec<u64>,
    pub(super) hazards: Hazards,
}

impl Tile {
    /// One of `tiles`. Any beyond those that `options` ask for is the copier.
    pub(super) fn new(memory: &Arc<Memory>, number: usize, tiles: usize, options: &Options) -> Result<Self> {
        let role = if number < options.tiles { Role::Compute } else { Role::Copy };
        let is_real = !memory.device.info.is_pretended;
        Ok(Self {
            queue: is_real.then(|| Queue::new(memory, number, role, options)).transpose()?,
            frames: 1,
            submitted: 0,
            open_commands: 0,
            open_work: Work::default(),
            open_upload_bytes: 0,
            awaited: vec![0; tiles],
            hazards: Hazards::default(),
        })
    }

    /// The value that the open, or else the next, submission signals.
    pub(super) fn open_value(&self) -> u64 {
        self.submitted + 1
    }

    /// The last value that it has recorded work for.
    pub(super) fn recorded(&self) -> u64 {
        self.submitted + u64::from(self.open_commands > 0)
    }

    /// Tells whether the driver had room for another.
    pub(super) fn add_frame(&mut self) -> bool {
        let added = self.queue.as_mut().map_or(Ok(()), Queue::add_frame);
        self.frames += u64::from(added.is_ok());
        added.inspect_err(|error| log::debug!("staying at {} frames: {error}", self.frames)).is_ok()
    }

    /// Notes that the open submission was sent. It ended with a barrier.
    pub(super) fn close(&mut self) {
        (self.submitted, self.open_commands, self.open_work) = (self.open_value(), 0, Work::default());
        self.open_upload_bytes = 0;
        self.hazards.clear();
    }
}
