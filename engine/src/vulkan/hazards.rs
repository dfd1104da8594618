//! Decides where one queue needs barriers, from the bytes that each command reads and writes.

use std::ops::Range;

/// One command's use of part of a buffer.
#[derive(Debug, Clone)]
pub(super) struct Access {
    pub(super) buffer: usize,
    pub(super) bytes: Range<u64>,
    pub(super) writes: bool,
}

impl Access {
    fn conflicts_with(&self, other: &Self) -> bool {
        let overlap = self.bytes.start < other.bytes.end && other.bytes.start < self.bytes.end;
        self.buffer == other.buffer && overlap && (self.writes || other.writes)
    }
}

/// Past this many accesses, a barrier is cheaper than the search.
const MOST_PENDING: usize = 256;

/// The accesses since the last barrier.
#[derive(Default)]
pub(super) struct Hazards {
    pending: Vec<Access>,
}

impl Hazards {
    /// Notes a command, and tells whether a full memory barrier must come before it.
    pub(super) fn needs_barrier(&mut self, command: &[Access]) -> bool {
        let conflict = |access: &Access| self.pending.iter().any(|earlier| earlier.conflicts_with(access));
        let needed = self.pending.len() > MOST_PENDING || command.iter().any(conflict);
        if needed {
            self.clear();
        }
        self.pending.extend_from_slice(command);
        needed
    }

    /// Notes a barrier.
    pub(super) fn clear(&mut self) {
        self.pending.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(buffer: usize, bytes: Range<u64>) -> Access {
        Access { buffer, bytes, writes: false }
    }

    fn write(buffer: usize, bytes: Range<u64>) -> Access {
        Access { buffer, bytes, writes: true }
    }

    fn barriers(commands: &[&[Access]]) -> Vec<bool> {
        let mut hazards = Hazards::default();
        commands.iter().map(|command| hazards.needs_barrier(command)).collect()
    }

    #[test]
    fn every_kind_of_conflict_gets_a_barrier() {
        assert_eq!(barriers(&[&[write(0, 0..8)], &[read(0, 7..9)]]), [false, true]);
        assert_eq!(barriers(&[&[read(0, 0..8)], &[write(0, 0..8)]]), [false, true]);
        assert_eq!(barriers(&[&[write(0, 0..8)], &[write(0, 4..5)]]), [false, true]);
    }

    // Synchronization validation is silent about this one.
    #[test]
    fn in_place_kernels_on_one_buffer_are_ordered() {
        let in_place = [write(0, 0..8), read(0, 0..8)];
        assert_eq!(barriers(&[&in_place, &in_place, &in_place]), [false, true, true]);
    }

    #[test]
    fn independent_commands_get_none() {
        let commands: [&[Access]; 3] =
            [&[write(0, 0..8), read(1, 0..8)], &[write(0, 8..16), read(1, 0..8)], &[write(2, 0..8)]];
        assert_eq!(barriers(&commands), [false; 3]);
    }

    #[test]
    fn a_conflict_is_seen_past_other_commands_but_not_past_a_barrier() {
        let commands: [&[Access]; 4] =
            [&[write(0, 0..8)], &[write(1, 0..8)], &[read(0, 0..8)], &[read(1, 0..8)]];
        assert_eq!(barriers(&commands), [false, false, true, false]);
    }

    #[test]
    fn old_accesses_are_never_forgotten_without_a_barrier() {
        let mut hazards = Hazards::default();
        hazards.needs_barrier(&[write(0, 0..8)]);
        let between = (1..1000).filter(|&buffer| hazards.needs_barrier(&[read(buffer, 0..8)])).count();
        assert_eq!(between, 999 / (MOST_PENDING + 1));
    }
}
