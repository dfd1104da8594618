//! Writes down the commands of one thread's work, so that a [`Recording`](super::Recording) can be made of them.
//!
//! Work can be repeated if the host has no part in it, and it writes only to *scratch* buffers, which it took from
//! the pool itself. Whatever else it reads is *kept*: keys, weights and tables.

use std::collections::HashMap;
use std::ffi::CStr;
use std::sync::Arc;
use std::thread::{self, ThreadId};

use super::allocation::Writer;
use super::hazards::Access;
use super::pipeline::Pipeline;
use super::pool::{Entry, Pool};
use super::tile::Work;

pub(super) enum Action {
    /// From the first access to the second.
    Copy,
    Dispatch {
        label: &'static CStr,
        pipeline: Arc<Pipeline>,
        push: Vec<u8>,
        groups: [u32; 3],
    },
}

pub(super) struct Command {
    pub(super) action: Action,
    pub(super) accesses: Vec<Access>,
    pub(super) work: Work,
}

#[derive(Default)]
pub(super) struct Log {
    pub(super) commands: Vec<Command>,
    /// By id, with each one's birth and its latest lease here.
    pub(super) scratch: HashMap<usize, [u64; 2]>,
    /// By id, with each one's lease.
    pub(super) kept: HashMap<usize, u64>,
}

impl Log {
    pub(super) fn has_leased(&self, id: usize, entry: &Entry) -> bool {
        self.scratch.get(&id) == Some(&[entry.birth, entry.lease])
    }

    /// Tells whether the work can still be repeated.
    fn admits(&mut self, access: &Access, entry: &Entry) -> bool {
        self.has_leased(access.buffer, entry)
            || !access.writes && *self.kept.entry(access.buffer).or_insert(entry.lease) == entry.lease
    }
}

struct Scope {
    thread: ThreadId,
    tile: usize,
    /// Gone once the work has done something that cannot be repeated.
    log: Option<Log>,
}

/// The repeatable work that threads are in. A rayon thread may take up more while it is in some.
#[derive(Default)]
pub(super) struct Captures(Vec<Scope>);

impl Captures {
    fn own(&self) -> Option<usize> {
        let thread = (!self.0.is_empty()).then(|| thread::current().id())?;
        self.0.iter().rposition(|scope| scope.thread == thread)
    }

    pub(super) fn enter(&mut self, tile: usize, logs: bool) {
        self.spoil();
        self.0.push(Scope { thread: thread::current().id(), tile, log: logs.then(Log::default) });
    }

    pub(super) fn leave(&mut self) {
        self.own().map(|own| self.0.remove(own));
    }

    /// The tile of this thread's work.
    pub(super) fn tile(&self) -> Option<usize> {
        self.own().map(|own| self.0[own].tile)
    }

    pub(super) fn log(&mut self) -> Option<&mut Log> {
        self.own().and_then(|own| self.0[own].log.as_mut())
    }

    /// Ends this thread's log.
    pub(super) fn take(&mut self) -> Option<Log> {
        self.own().and_then(|own| self.0[own].log.take())
    }

    pub(super) fn spoil(&mut self) {
        self.take();
    }

    pub(super) fn note_lease(&mut self, id: usize, entry: &Entry, writer: Writer) {
        let Some(log) = self.log() else { return };
        let earlier = log.scratch.insert(id, [entry.birth, entry.lease]);
        if !matches!(writer, Writer::Tile(_)) || earlier.is_some_and(|[birth, _]| birth != entry.birth) {
            self.spoil();
        }
    }

    pub(super) fn note_command(
        &mut self,
        pool: &mut Pool,
        tile: usize,
        (accesses, work): (&[Access], Work),
        action: impl FnOnce() -> Action,
    ) {
        let is_own_tile = self.tile() == Some(tile);
        let Some(log) = self.log() else { return };
        if is_own_tile && accesses.iter().all(|access| log.admits(access, pool.entry(access.buffer))) {
            log.commands.push(Command { action: action(), accesses: accesses.to_vec(), work });
        } else {
            self.spoil();
        }
    }
}
