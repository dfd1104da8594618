//! Words that start on a cache line, so that no vector access straddles two. Many words come straight
//! from the system, in huge pages where it has them: faulting in small ones costs more than filling them.

use std::ops::{Deref, DerefMut, Range};

use memmap2::MmapMut;

use crate::Error;

pub(crate) const LINE_WORDS: usize = 8;
const HUGE_PAGE_BYTES: usize = 2 << 20;

enum Storage {
    Heap(Vec<u64>),
    Mapped(MmapMut),
}

pub(crate) struct AlignedWords {
    storage: Storage,
    /// The words in use, and how many there is room for.
    used: Range<usize>,
    capacity: usize,
}

fn words_to_boundary<T>(start: *const T, bytes: usize) -> usize {
    start.addr().wrapping_neg() % bytes / size_of::<u64>()
}

impl AlignedWords {
    fn on_heap(mut storage: Vec<u64>, count: usize) -> Self {
        let start = words_to_boundary(storage.as_ptr(), 8 * LINE_WORDS);
        storage.resize(start + count, 0);
        Self { storage: Storage::Heap(storage), used: start..start + count, capacity: count }
    }

    fn mapped(count: usize) -> Option<Self> {
        let bytes = count.checked_mul(8).filter(|&bytes| bytes >= 2 * HUGE_PAGE_BYTES)?;
        let map = MmapMut::map_anon(bytes.checked_add(HUGE_PAGE_BYTES)?).ok()?;
        let start = words_to_boundary(map.as_ptr(), HUGE_PAGE_BYTES);
        // Only advice, and only for pages that will be full.
        #[cfg(target_os = "linux")]
        let _ =
            map.advise_range(memmap2::Advice::HugePage, 8 * start, bytes / HUGE_PAGE_BYTES * HUGE_PAGE_BYTES);
        Some(Self { storage: Storage::Mapped(map), used: start..start + count, capacity: count })
    }

    pub(crate) fn zeros(count: u128) -> Result<Self, Error> {
        let (words, mut storage) = (usize::try_from(count).unwrap_or(usize::MAX), Vec::new());
        if let Some(mapped) = Self::mapped(words) {
            return Ok(mapped);
        }
        storage
            .try_reserve_exact(words.saturating_add(LINE_WORDS))
            .map_err(|_| Error::OutOfMemory { bytes: count * 8 })?;
        Ok(Self::on_heap(storage, words))
    }

    pub(crate) fn copy_of(words: &[u64]) -> Self {
        let on_heap = || Self::on_heap(Vec::with_capacity(words.len() + LINE_WORDS), words.len());
        let mut copy = Self::mapped(words.len()).unwrap_or_else(on_heap);
        copy.copy_from_slice(words);
        copy
    }

    pub(crate) fn capacity(&self) -> usize {
        self.capacity
    }

    /// Whether it can stand in for `length` words. A mapping is dear enough to waste half of.
    pub(crate) fn suits(&self, length: usize) -> bool {
        let least =
            if matches!(self.storage, Storage::Mapped(_)) { self.capacity / 2 } else { self.capacity };
        (least..=self.capacity).contains(&length)
    }

    /// With a length that it [suits](Self::suits).
    pub(crate) fn resized(self, length: usize) -> Self {
        Self { used: self.used.start..self.used.start + length, ..self }
    }
}

impl Default for AlignedWords {
    fn default() -> Self {
        Self { storage: Storage::Heap(Vec::new()), used: 0..0, capacity: 0 }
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
        let all: &[u64] = match &self.storage {
            Storage::Heap(words) => words,
            Storage::Mapped(bytes) => bytemuck::cast_slice(bytes),
        };
        &all[self.used.clone()]
    }
}

impl DerefMut for AlignedWords {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u64] {
        let all: &mut [u64] = match &mut self.storage {
            Storage::Heap(words) => words,
            Storage::Mapped(bytes) => bytemuck::cast_slice_mut(bytes),
        };
        &mut all[self.used.clone()]
    }
}
