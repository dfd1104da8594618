//! The handles through which callers name device memory.

use std::ops::Range;
use std::sync::Arc;

use super::heaps::Location;
use super::state::State;
use super::{Runtime, lock};

/// Device memory from the pool, to which it returns on drop.
pub(crate) struct Buffer {
    pub(super) runtime: Arc<Runtime>,
    pub(super) id: usize,
    pub(super) bytes: u64,
    pub(super) location: Location,
}

impl Buffer {
    pub(crate) fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(crate) fn window(&self, bytes: Range<u64>) -> Window<'_> {
        Window { buffer: self, start: bytes.start, end: bytes.end }
    }

    pub(crate) fn whole(&self) -> Window<'_> {
        self.window(0..self.bytes)
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let mut state = lock(&self.runtime.state);
        let State { pool, cache_budget, completed, .. } = &mut *state;
        pool.release(self.id, *cache_budget);
        pool.reap(completed);
    }
}

/// A range of bytes in a buffer.
#[derive(Clone, Copy)]
pub(crate) struct Window<'a> {
    pub(super) buffer: &'a Buffer,
    pub(super) start: u64,
    pub(super) end: u64,
}

impl Window<'_> {
    pub(crate) fn bytes(self) -> u64 {
        self.end - self.start
    }
}
