//! Keeps the memory of dropped batches for the next ones of about their size. The system's allocator
//! hands large blocks back at once, and faulting them in again can cost more than filling them.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::aligned::AlignedWords;

const MOST_BUFFERS: usize = 64;
/// 512 MiB, and up to 1.5 GiB for a ring with room for this many of its largest pairs.
const MOST_WORDS: std::ops::RangeInclusive<usize> = 1 << 26..=3 << 26;
const PAIRS: usize = 48;
/// 4 MiB.
const HUGE_WORDS: usize = 1 << 19;

pub(crate) struct Recycler {
    /// Oldest first.
    kept: Mutex<VecDeque<AlignedWords>>,
    most_words: usize,
}

fn is_huge(words: &AlignedWords) -> bool {
    words.capacity() >= HUGE_WORDS
}

impl Recycler {
    pub(crate) fn new(degree: usize, primes: usize) -> Self {
        let most_words = (PAIRS * 2 * primes * degree).clamp(*MOST_WORDS.start(), *MOST_WORDS.end());
        Self { kept: Mutex::default(), most_words }
    }

    fn kept(&self) -> MutexGuard<'_, VecDeque<AlignedWords>> {
        self.kept.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A buffer of exactly `length` words, with its old contents. On a miss, as much memory is freed as
    /// the caller will allocate, so keeping buffers does not raise the peak. But a deep circuit's sizes
    /// change at every level and come round again, so a huge one frees nothing, and on a large ring stays.
    pub(crate) fn take(&self, length: usize) -> Option<AlignedWords> {
        let mut kept = self.kept();
        let suitable = (0..kept.len()).rev().filter(|&at| kept[at].suits(length));
        if let Some(smallest) = suitable.min_by_key(|&at| kept[at].capacity()) {
            return kept.remove(smallest).map(|words| words.resized(length));
        }
        let mut freed = 0;
        while freed < length && length < HUGE_WORDS {
            let oldest =
                kept.iter().position(|words| !is_huge(words) || self.most_words == *MOST_WORDS.start())?;
            freed += kept.remove(oldest)?.capacity();
        }
        None
    }

    pub(crate) fn keep(&self, words: AlignedWords) {
        let mut kept = self.kept();
        kept.push_back(words);
        let mut small = (0..kept.len()).filter(|&at| !is_huge(&kept[at]));
        if let (Some(oldest), MOST_BUFFERS..) = (small.next(), small.count()) {
            kept.remove(oldest);
        }
        while kept.iter().map(AlignedWords::capacity).sum::<usize>() > self.most_words {
            kept.pop_front();
        }
    }

    pub(crate) fn clear(&self) {
        self.kept().clear();
    }
}
