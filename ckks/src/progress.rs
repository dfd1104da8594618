//! Reports from long work.

use std::ops::ControlFlow;

use crate::{Error, Result};

/// How far some long work has got. A callback that gets one can return `ControlFlow::Break`, which
/// ends the work with [`Error::Cancelled`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// The work done, in units of about equal time.
    pub done: u64,
    /// All the work, in those units.
    pub total: u64,
}

impl Progress {
    /// A report, for code that passes on or adds up others.
    pub fn new(done: u64, total: u64) -> Self {
        Self { done, total }
    }
}

/// Counts work, and tells a callback.
pub(crate) struct Meter<'a> {
    progress: Progress,
    callback: &'a mut dyn FnMut(Progress) -> ControlFlow<()>,
}

impl<'a> Meter<'a> {
    pub(crate) fn start(
        total: u64,
        callback: &'a mut dyn FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Self> {
        let mut meter = Self { progress: Progress { done: 0, total }, callback };
        meter.advance(0).map(|()| meter)
    }

    pub(crate) fn advance(&mut self, work: u64) -> Result<()> {
        self.progress.done += work;
        (self.callback)(self.progress).continue_value().ok_or(Error::Cancelled)
    }
}

pub(crate) fn unwatched(_: Progress) -> ControlFlow<()> {
    ControlFlow::Continue(())
}
