//! The progress of a device that runs nothing.
//!
//! It finishes work only when the host waits for it, which is the worst case for waits and for memory.

use std::collections::VecDeque;

pub(super) struct Pretence {
    pub(super) reached: Vec<u64>,
    /// For each tile, what each of its unfinished submissions awaits of every tile.
    unfinished: Vec<VecDeque<Vec<u64>>>,
}

impl Pretence {
    pub(super) fn new(tiles: usize) -> Self {
        Self { reached: vec![0; tiles], unfinished: vec![VecDeque::new(); tiles] }
    }

    pub(super) fn submit(&mut self, tile: usize, awaited: &[u64]) {
        self.unfinished[tile].push_back(awaited.to_vec());
    }

    /// Takes each tile to its value, and the others as far as that needs.
    pub(super) fn finish(&mut self, values: &[u64]) {
        for (tile, &value) in values.iter().enumerate() {
            while self.reached[tile] < value
                && let Some(awaited) = self.unfinished[tile].pop_front()
            {
                self.reached[tile] += 1;
                self.finish(&awaited);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Pretence;

    #[test]
    fn a_wait_finishes_what_it_needs_and_no_more() {
        let mut pretence = Pretence::new(3);
        for (tile, awaited) in [(2, [0; 3]), (1, [0, 0, 1]), (1, [0, 0, 1]), (0, [0, 1, 0]), (0, [0, 2, 0])] {
            pretence.submit(tile, &awaited);
        }
        pretence.finish(&[1, 0, 0]);
        assert_eq!(pretence.reached, [1, 1, 1]);
    }
}
