//! Words that start on a cache line, so that no vector access straddles two.

use std::ops::{Deref, DerefMut};

use crate::Error;

pub(crate) const LINE_WORDS: usize = 8;

#[derive(Default)]
pub(crate) struct AlignedWords {
    storage: Vec<u64>,
    start: usize,
}

impl AlignedWords {
    /// Pads empty `storage` to a line boundary, for the caller to append to within its capacity.
    fn within(mut storage: Vec<u64>) -> Self {
        let start = (storage.as_ptr().addr() / size_of::<u64>()).wrapping_neg() % LINE_WORDS;
        storage.resize(start, 0);
        Self { storage, start }
    }

    pub(crate) fn zeros(count: u128) -> Result<Self, Error> {
        let mut storage = Vec::new();
        let capacity = usize::try_from(count + LINE_WORDS as u128).unwrap_or(usize::MAX);
        storage.try_reserve_exact(capacity).map_err(|_| Error::OutOfMemory { bytes: count * 8 })?;
        let mut words = Self::within(storage);
        words.storage.resize(words.start + count as usize, 0);
        Ok(words)
    }

    pub(crate) fn copy_of(words: &[u64]) -> Self {
        let mut copy = Self::within(Vec::with_capacity(words.len() + LINE_WORDS));
        copy.storage.extend_from_slice(words);
        copy
    }
}

impl Clone for AlignedWords {
    fn clone(&self) -> Self {
        Self::copy_of(self)
    }
}

impl Deref for AlignedWords {
    type Target = [u64];

    #[inline]
    fn deref(&self) -> &[u64] {
        &self.storage[self.start..]
    }
}

impl DerefMut for AlignedWords {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u64] {
        &mut self.storage[self.start..]
    }
}
