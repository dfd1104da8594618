//! Which blocks of keys and diagonals stay on a device.
//!
//! A circuit uses its keys in a cycle. Once they do not all fit, dropping the least recently used would
//! drop each just before its turn. So this drops the block whose next use looks furthest off, judging
//! by the gap between its last two uses.

use std::collections::HashMap;
use std::ops::Range;

/// The part of a key, or of some diagonals, that one buffer holds.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Block {
    pub(super) id: u64,
    /// Digits, or diagonals.
    pub(super) items: Range<usize>,
    /// The coefficients of compact diagonals have none.
    pub(super) rows: Range<usize>,
}

/// It outlives the block's buffer.
struct History<T> {
    held: Option<(T, u64)>,
    last_use: u64,
    gap: Option<u64>,
}

impl<T> History<T> {
    /// Greater for a block that is better to drop.
    fn remoteness(&self, now: u64) -> (u8, u64) {
        let age = now - self.last_use;
        match self.gap {
            // It has missed its turn, so its circuit has probably ended.
            Some(gap) if age > 2 * gap => (2, age),
            // In a first cycle, the latest block comes round last.
            None => (1, self.last_use),
            Some(gap) => (0, gap.saturating_sub(age)),
        }
    }
}

pub(super) struct KeyCache<T> {
    blocks: HashMap<Block, History<T>>,
    clock: u64,
    pub(super) bytes: u64,
    pub(super) evictions: u64,
}

impl<T: Clone> KeyCache<T> {
    pub(super) fn new() -> Self {
        Self { blocks: HashMap::new(), clock: 0, bytes: 0, evictions: 0 }
    }

    /// Notes a use of a block, and returns its buffer if it is held.
    pub(super) fn touch(&mut self, block: &Block) -> Option<T> {
        self.clock += 1;
        let history = self.blocks.entry(block.clone()).or_insert(History {
            held: None,
            last_use: self.clock,
            gap: None,
        });
        // A burst of uses says little about the wait that follows it, so a long gap fades slowly.
        let faded = history.gap.map_or(0, |gap| gap - gap / 8);
        history.gap = Some(self.clock - history.last_use).filter(|&gap| gap > 0).map(|gap| gap.max(faded));
        history.last_use = self.clock;
        self.held(block)
    }

    pub(super) fn now(&self) -> u64 {
        self.clock
    }

    /// In the order of their last uses.
    pub(super) fn used_since(&self, start: u64) -> Vec<Block> {
        let mut used: Vec<_> = self.blocks.iter().filter(|(_, history)| history.last_use > start).collect();
        used.sort_by_key(|(_, history)| history.last_use);
        used.into_iter().map(|(block, _)| block.clone()).collect()
    }

    /// Notes a use of those that are held.
    pub(super) fn touch_held(&mut self, blocks: &[Block]) {
        for block in blocks {
            self.held(block).map(|_| self.touch(block));
        }
    }

    pub(super) fn held(&self, block: &Block) -> Option<T> {
        Some(self.blocks.get(block)?.held.as_ref()?.0.clone())
    }

    /// Keeps the buffer of a block that was touched and not held.
    pub(super) fn hold(&mut self, block: &Block, buffer: T, bytes: u64) {
        if let Some(history) = self.blocks.get_mut(block) {
            history.held = Some((buffer, bytes));
            self.bytes += bytes;
        }
    }

    /// Drops one block, if any is held. The pool keeps its buffer for the work that still reads it.
    pub(super) fn evict(&mut self) -> bool {
        let held = self.blocks.values_mut().filter(|history| history.held.is_some());
        let dropped = held
            .max_by_key(|history| (history.remoteness(self.clock), history.last_use))
            .and_then(|history| history.held.take());
        self.bytes -= dropped.as_ref().map_or(0, |(_, bytes)| *bytes);
        self.evictions += u64::from(dropped.is_some());
        dropped.is_some()
    }

    pub(super) fn forget(&mut self, is_unwanted: impl Fn(&Block) -> bool) {
        let forgotten = self.blocks.extract_if(|block, _| is_unwanted(block));
        self.bytes -= forgotten.filter_map(|(_, history)| Some(history.held?.1)).sum::<u64>();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Uses these blocks with room for ten, and counts the misses.
    fn misses(cache: &mut KeyCache<()>, ids: impl Iterator<Item = u64>) -> usize {
        let miss = |id: &u64| {
            let block = Block { id: *id, items: 0..1, rows: 0..1 };
            let missed = cache.touch(&block).is_none();
            if missed {
                while cache.bytes >= 10 && cache.evict() {}
                cache.hold(&block, (), 1);
            }
            missed
        };
        ids.filter(miss).count()
    }

    #[test]
    fn a_cycle_that_does_not_fit_misses_little_more_than_its_excess_and_a_new_one_takes_over() {
        let cache = &mut KeyCache::new();
        assert_eq!(misses(cache, 0..15), 15);
        for round in 0..30 {
            assert!(misses(cache, 0..15) <= 6, "round {round}");
        }
        misses(cache, (100..108).cycle().take(80));
        assert_eq!(misses(cache, 100..108), 0);
        cache.forget(|block| block.id == 100);
        assert_eq!((cache.bytes, misses(cache, 100..108)), (9, 1));
    }
}
