//! Scratch memory that outlives an operation, so that a warm one allocates only its result.
//! Only public data passes through it.

use std::ops::{Deref, DerefMut};
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::Error;
use crate::aligned::AlignedWords;

#[derive(Default)]
pub(crate) struct ScratchPool(Mutex<Vec<AlignedWords>>);

impl ScratchPool {
    fn free(&self) -> MutexGuard<'_, Vec<AlignedWords>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Words of unspecified contents. A miss replaces a buffer that is too small, so the pool never
    /// has more buffers than have been in use at once.
    pub(super) fn take(&self, length: usize) -> Result<Scratch<'_>, Error> {
        let mut free = self.free();
        let best =
            (0..free.len()).min_by_key(|&at| (free[at].len() < length, free[at].len().abs_diff(length)));
        let found = best.map(|at| free.swap_remove(at)).filter(|words| words.len() >= length);
        drop(free);
        Ok(Scratch {
            words: found.map_or_else(|| AlignedWords::zeros(length as u128), Ok)?,
            length,
            pool: self,
        })
    }

    pub(crate) fn clear(&self) {
        self.free().clear();
    }
}

pub(super) struct Scratch<'a> {
    words: AlignedWords,
    length: usize,
    pool: &'a ScratchPool,
}

impl Deref for Scratch<'_> {
    type Target = [u64];

    fn deref(&self) -> &[u64] {
        &self.words[..self.length]
    }
}

impl DerefMut for Scratch<'_> {
    fn deref_mut(&mut self) -> &mut [u64] {
        &mut self.words[..self.length]
    }
}

impl Drop for Scratch<'_> {
    fn drop(&mut self) {
        self.pool.free().push(std::mem::take(&mut self.words));
    }
}
