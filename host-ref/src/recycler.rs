//! Keeps the memory of dropped batches for the next ones of the same size. The system's allocator
//! hands large blocks back at once, and faulting them in again can cost more than filling them.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::aligned::AlignedWords;

const MOST_BUFFERS: usize = 64;
/// 512 MiB.
const MOST_WORDS: usize = 1 << 26;

/// Oldest first.
#[derive(Default)]
pub(crate) struct Recycler(Mutex<VecDeque<AlignedWords>>);

impl Recycler {
    fn kept(&self) -> MutexGuard<'_, VecDeque<AlignedWords>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A buffer of exactly `length` words, with its old contents. On a miss, as much memory is
    /// freed as the caller will allocate, so keeping buffers never raises the peak.
    pub(crate) fn take(&self, length: usize) -> Option<AlignedWords> {
        let mut kept = self.kept();
        if let Some(newest) = kept.iter().rposition(|words| words.len() == length) {
            return kept.remove(newest);
        }
        let mut freed = 0;
        while freed < length {
            freed += kept.pop_front()?.len();
        }
        None
    }

    pub(crate) fn keep(&self, words: AlignedWords) {
        let mut kept = self.kept();
        kept.push_back(words);
        while kept.len() > MOST_BUFFERS || kept.iter().map(|words| words.len()).sum::<usize>() > MOST_WORDS {
            kept.pop_front();
        }
    }

    pub(crate) fn clear(&self) {
        self.kept().clear();
    }
}
