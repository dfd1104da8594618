//! Reports from long work.

use std::ops::ControlFlow;

use vulkhe::Progress;

use crate::Result;

/// Counts work, and tells a callback, which can stop it.
pub(crate) struct Meter<F> {
    done: u64,
    total: u64,
    callback: F,
}

impl<F: FnMut(Progress) -> ControlFlow<()>> Meter<F> {
    pub(crate) fn new(total: usize, callback: F) -> Self {
        Self { done: 0, total: total as u64, callback }
    }

    pub(crate) fn advance(&mut self, work: usize) -> Result<()> {
        self.done += work as u64;
        Ok((self.callback)(Progress::new(self.done, self.total))
            .continue_value()
            .ok_or(vulkhe::Error::Cancelled)?)
    }

    /// A callback for a part that counts as this much work.
    pub(crate) fn part(&mut self, work: usize) -> impl FnMut(Progress) -> ControlFlow<()> {
        let first = self.done;
        move |part| {
            self.done = first + work as u64 * part.done / part.total.max(1);
            (self.callback)(Progress::new(self.done, self.total))
        }
    }
}

pub(crate) fn unwatched(_: Progress) -> ControlFlow<()> {
    ControlFlow::Continue(())
}
