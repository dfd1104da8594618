//! Keeps the memory of dropped batches for the next ones of about their size. The system's allocator
//! hands large blocks back at once, and faulting them in again can cost more than filling them.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::aligned::AlignedWords;

const MOST_BUFFERS: usize = 64;
/// 512 MiB.
const MOST_WORDS: usize = 1 << 26;
/// 8 MiB.
const HUGE_WORDS: usize = 1 << 20;

/// Oldest first.
#[derive(Default)]
pub(crate) struct Recycler(Mutex<VecDeque<AlignedWords>>);

impl Recycler {
    fn kept(&self) -> MutexGuard<'_, VecDeque<AlignedWords>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A buffer of exactly `length` words, with its old contents. On a miss, as much memory is freed as
    /// the caller will allocate, so keeping buffers does not raise the peak. But a deep circuit's sizes
    /// change at every level and come round again, so a huge one frees nothing.
    pub(crate) fn take(&self, length: usize) -> Option<AlignedWords> {
        let mut kept = self.kept();
        let suitable = (0..kept.len()).rev().filter(|&at| kept[at].suits(length));
        if let Some(smallest) = suitable.min_by_key(|&at| kept[at].capacity()) {
            return kept.remove(smallest).map(|words| words.resized(length));
        }
        let mut freed = 0;
        while freed < length && length < HUGE_WORDS {
            freed += kept.pop_front()?.capacity();
        }
        None
    }

    pub(crate) fn keep(&self, words: AlignedWords) {
        let mut kept = self.kept();
        kept.push_back(words);
        while kept.len() > MOST_BUFFERS || kept.iter().map(AlignedWords::capacity).sum::<usize>() > MOST_WORDS
        {
            kept.pop_front();
        }
    }

    pub(crate) fn clear(&self) {
        self.kept().clear();
    }
}
