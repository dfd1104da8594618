//! Which lane of which ciphertext holds each value of an array. Every other lane holds zero.

use std::collections::{HashMap, HashSet};

use crate::ir::linear::Sparse;
use crate::ir::shape;

/// The lanes in use in one ciphertext, in order, each with the number of its value.
pub(crate) type Block = Vec<(u32, u32)>;

/// A value may be in several lanes.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Placement {
    pub(crate) lanes: usize,
    pub(crate) blocks: Vec<Block>,
    /// The lane and block of each copy, by value and then lane, and where each value's copies start.
    copies: Vec<(u32, u32)>,
    starts: Vec<u32>,
}

/// Spreads the low bits of `number` over the set bits of `mask`. Gives those, and the rest of the number.
pub(crate) fn deposit(number: usize, mask: usize) -> (usize, usize) {
    bits(mask).fold((0, number), |(placed, rest), bit| (placed | (rest % 2 * bit), rest / 2))
}

/// The powers of two that add up to `mask`.
pub(crate) fn bits(mask: usize) -> impl Iterator<Item = usize> + Clone {
    (0..usize::BITS - mask.leading_zeros()).map(|bit| 1 << bit).filter(move |bit| mask & bit != 0)
}

impl Placement {
    /// From cells, each as `block · lanes + lane` and its value. Empty blocks are left out.
    pub(crate) fn new(lanes: usize, mut cells: Vec<(usize, u32)>) -> Self {
        cells.sort_unstable();
        let block = |cells: &[(usize, u32)]| {
            cells.iter().map(|&(cell, value)| ((cell % lanes) as u32, value)).collect()
        };
        let blocks: Vec<Block> = cells.chunk_by(|a, b| a.0 / lanes == b.0 / lanes).map(block).collect();
        let mut all: Vec<(u32, u32, u32)> = Vec::with_capacity(cells.len());
        for (number, block) in (0..).zip(&blocks) {
            all.extend(block.iter().map(|&(lane, value)| (value, lane, number)));
        }
        all.sort_unstable();
        let ends = all.chunk_by(|a, b| a.0 == b.0).scan(0, |end, copies| {
            *end += copies.len() as u32;
            Some(*end)
        });
        let starts = [0].into_iter().chain(ends).collect();
        Self {
            lanes,
            blocks,
            copies: all.into_iter().map(|(_, lane, block)| (lane, block)).collect(),
            starts,
        }
    }

    pub(crate) fn flat(lanes: usize, count: usize) -> Self {
        Self::new(lanes, (0..count).zip(0..).collect())
    }

    /// In row-major order, with each axis on bits of its own. With `last_first`, the last axis takes the highest,
    /// where sums along it are cheapest.
    pub(crate) fn padded(lanes: usize, shape: &[usize], last_first: bool) -> Self {
        let mut padded: Vec<usize> = shape.iter().map(|length| length.next_power_of_two()).collect();
        let turn = usize::from(last_first).min(shape.len());
        padded.rotate_right(turn);
        let mut strides = shape::strides(&padded);
        strides.rotate_left(turn);
        Self::new(lanes, shape::offsets(shape, &strides).into_iter().zip(0..).collect())
    }

    /// Each row of the terms where its anchor is. Rows with one anchor spread over the bits that no anchor uses,
    /// and if `packs`, so do the blocks.
    pub(crate) fn inherited(lanes: usize, rows: usize, terms: &[(&Self, &Sparse)], packs: bool) -> Self {
        let anchor = |row: usize| {
            terms.iter().find_map(|(source, matrix)| Some(source.nearest(matrix.anchor(row)?, 0)))
        };
        let (mut seen, mut used, mut ranks, mut blocks) = (HashMap::<(u32, u32), usize>::new(), 0, 1, 1);
        let ranked = |row: usize| {
            let (lane, block) = anchor(row)?;
            let rank = *seen.entry((lane, block)).and_modify(|rank| *rank += 1).or_default();
            (used, ranks, blocks) =
                (used | lane as usize, ranks.max(rank + 1), blocks.max(block as usize + 1));
            Some((lane as usize, block as usize, rank))
        };
        let anchors: Vec<_> = (0..rows).map(ranked).collect();
        let cell = |&(lane, block, rank): &(usize, usize, usize)| {
            let (moved, beyond) = deposit(
                if packs { block * ranks.next_power_of_two() + rank } else { rank },
                (lanes - 1) & !used,
            );
            (if packs { beyond } else { beyond * blocks + block }) * lanes + lane + moved
        };
        let taken: HashSet<usize> = if anchors.contains(&None) {
            anchors.iter().flatten().map(cell).collect()
        } else {
            HashSet::new()
        };
        let mut vacant = (0..).filter(|cell| !taken.contains(cell));
        Self::new(
            lanes,
            anchors
                .iter()
                .filter_map(|anchor| anchor.as_ref().map(cell).or_else(|| vacant.next()))
                .zip(0..)
                .collect(),
        )
    }

    /// Each row of a matrix with an entry in each, in a block of its own, at every copy of the value that it reads. Few
    /// rows can so be scaled and shifted with no level.
    pub(crate) fn apart(&self, matrix: &Sparse) -> Option<Self> {
        let mut cells = Vec::new();
        for row in 0..matrix.rows() {
            let value = matrix.anchor(row)?;
            let copies = &self.copies[self.starts[value] as usize..self.starts[value + 1] as usize];
            let block = copies[0].1;
            cells.extend(
                copies
                    .iter()
                    .filter(|own| own.1 == block)
                    .map(|own| (row * self.lanes + own.0 as usize, row as u32)),
            );
        }
        Some(Self::new(self.lanes, cells))
    }

    /// The same cells, for an array of these of its values, unless it has one twice. Others are left out.
    pub(crate) fn relabelled(&self, values: &[usize]) -> Option<Self> {
        let (mut cells, mut is_taken) = (Vec::new(), vec![false; self.count()]);
        for (number, &value) in (0..).zip(values) {
            (!std::mem::replace(&mut is_taken[value], true)).then_some(())?;
            let copies = &self.copies[self.starts[value] as usize..self.starts[value + 1] as usize];
            cells.extend(
                copies.iter().map(|&(lane, block)| (block as usize * self.lanes + lane as usize, number)),
            );
        }
        Some(Self::new(self.lanes, cells))
    }

    /// The least power of two that its lanes lie below.
    pub(crate) fn span(&self) -> usize {
        self.copies.iter().fold(1, |span, &(lane, _)| span.max(lane as usize + 1)).next_power_of_two()
    }

    /// Repeated every `period` lanes, which is at least its span.
    pub(crate) fn repeated(&self, period: usize) -> Self {
        let mut cells = Vec::new();
        for (number, block) in self.blocks.iter().enumerate() {
            for start in (0..self.lanes).step_by(period) {
                cells.extend(
                    block.iter().map(|&(lane, value)| (number * self.lanes + start + lane as usize, value)),
                );
            }
        }
        Self::new(self.lanes, cells)
    }

    /// The fewest lanes after which every block repeats.
    pub(crate) fn period(&self) -> usize {
        let repeats = |period: &usize| {
            self.blocks.iter().all(|block| {
                let each = block.len() / (self.lanes / period);
                let mut pairs = block.iter().zip(&block[each..]);
                each * (self.lanes / period) == block.len()
                    && pairs.all(|(own, next)| *next == (own.0 + *period as u32, own.1))
            })
        };
        (0..self.lanes.ilog2()).rev().map(|log| 1 << log).take_while(repeats).last().unwrap_or(self.lanes)
    }

    /// Repeated as often as it fits.
    pub(crate) fn closed(&self) -> Self {
        self.repeated(self.span())
    }

    /// Whether a value's only copies are those of its period.
    pub(crate) fn has_only_periodic_copies(&self) -> bool {
        self.copies.len() == self.count() * (self.lanes / self.period())
    }

    pub(crate) fn count(&self) -> usize {
        self.starts.len() - 1
    }

    /// The lane and block of the value's first copy from `lane` on, going round.
    pub(crate) fn nearest(&self, value: usize, lane: u32) -> (u32, u32) {
        let copies = &self.copies[self.starts[value] as usize..self.starts[value + 1] as usize];
        *copies.get(copies.partition_point(|&(own, _)| own < lane)).unwrap_or(&copies[0])
    }

    pub(crate) fn vacant(&self, block: usize) -> impl Iterator<Item = u32> {
        let mut used = self.blocks[block].iter().map(|&(lane, _)| lane).peekable();
        (0..self.lanes as u32).filter(move |lane| used.next_if_eq(lane).is_none())
    }
}
