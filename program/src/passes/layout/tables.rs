//! Routes for a sparse matrix, found entry by entry.

use std::collections::HashSet;

use super::route::{BY_NUMBER, Destination, Folds, Operand, Piece, Route, without_bits};
use crate::ir::linear::Sparse;
use crate::ir::placement::{Block, Placement, bits};
use crate::ir::weights::Weights;

pub(super) struct Router<'a> {
    pub(super) matrix: &'a Sparse,
    /// Equal rows have equal classes.
    pub(super) classes: &'a [Option<u32>],
    pub(super) target: &'a Placement,
    pub(super) destination: Destination,
    /// Whether the lanes beyond the target's may hold anything.
    pub(super) tolerant: bool,
    /// A route with more diagonals than this in a block is given up.
    pub(super) most_diagonals: usize,
}

impl Router<'_> {
    /// Whether each cell has the row of the one without the bits of `mask`. If so, whether all such copies are cells.
    fn repeats_over(&self, mask: usize) -> Option<bool> {
        let class = |row: u32| self.classes[row as usize];
        let in_block = |block: &Block| {
            let is_copy = |&(lane, row): &(u32, u32)| {
                let first = lane & !(mask as u32);
                let searched = || Some(&block[block.binary_search_by_key(&first, |&(lane, _)| lane).ok()?]);
                // A full block has each lane at its own number.
                first == lane
                    || block
                        .get(first as usize)
                        .filter(|own| own.0 == first)
                        .or_else(searched)
                        .is_some_and(|own| class(own.1) == class(row))
            };
            block
                .iter()
                .all(is_copy)
                .then(|| without_bits(block, mask).count() << mask.count_ones() == block.len())
        };
        self.target.blocks.iter().try_fold(true, |whole, block| Some(in_block(block)? && whole))
    }

    fn used_bits(&self, except: usize) -> usize {
        self.target
            .blocks
            .iter()
            .flat_map(|block| without_bits(block, except))
            .fold(0, |used, (lane, _)| used | lane as usize)
    }

    /// The shortest period from `least` up, and the shortest that needs no mask.
    fn cyclic(&self, least: usize) -> Vec<Folds> {
        let lanes = self.target.lanes;
        let periods = (0..lanes.ilog2()).rev().map(|log| 1 << log).take_while(|&period| period >= least);
        let folds = |period| {
            Some(Folds {
                cycles: lanes - period,
                masks: !self.repeats_over(lanes - period)? && !self.tolerant,
                ..Folds::NONE
            })
        };
        let all: Vec<Folds> = periods.map_while(folds).collect();
        let mut chosen: Vec<Folds> =
            all.iter().rfind(|folds| !folds.masks).into_iter().chain(all.last()).cloned().collect();
        chosen.dedup();
        chosen
    }

    /// A cycle that stops at the source's period. It takes every copy, and so needs no mask to pick one.
    fn within_period(&self, source: &Placement, options: &[Folds]) -> Option<Folds> {
        let is_whole = |own: &&Folds| own.cycles != 0 && self.repeats_over(own.cycles) == Some(true);
        let all = options.iter().rfind(is_whole)?.cycles;
        let cycles = all & (source.period() - 1);
        (cycles != 0 && cycles != all).then_some(Folds { cycles, ..Folds::NONE })
    }

    /// The best route from a placed source.
    pub(super) fn for_blocks(&self, source: &Placement) -> Option<Route> {
        let direct = self.diagonals(source, Folds::NONE);
        if direct.as_ref().is_some_and(|direct| direct.pieces.len() <= self.target.blocks.len()) {
            return direct;
        }
        let copies = bits(self.used_bits(0))
            .fold(0, |mask, bit| if self.repeats_over(mask | bit).is_some() { mask | bit } else { mask });
        let mut varying = 0;
        for row in (0..self.matrix.rows()).filter(|&row| self.classes[row] == Some(row as u32)) {
            let mut lanes = self.matrix.row(row).map(|(column, _)| source.nearest(column, 0).0 as usize);
            let first = lanes.next().unwrap_or(0);
            varying = lanes.fold(varying, |varying, lane| varying | (lane ^ first));
        }
        let (mut options, spills) = (self.cyclic(1), self.repeats_over(copies) == Some(false));
        for (copies, sums) in
            [(0, varying & !self.used_bits(0)), (copies, 0), (copies, varying & !self.used_bits(copies))]
        {
            let masks = !self.tolerant && if copies == 0 { sums != 0 } else { spills };
            let folds = Folds { sums, clears: sums != 0 && copies != 0, copies, masks, ..Folds::NONE };
            if folds != Folds::NONE && !options.contains(&folds) {
                options.push(folds);
            }
        }
        options.extend(self.within_period(source, &options));
        let folded = options.into_iter().filter_map(|folds| self.diagonals(source, folds));
        direct.into_iter().chain(folded).reduce(|best, route| self.destination.cheaper(best, route))
    }

    /// The best route from an input, with each term where it is needed. At most `known` arrangements exist already.
    pub(super) fn for_input(&self, known: usize, is_known: impl Fn(&Block) -> bool) -> Route {
        let (lanes, longest) = (self.target.lanes, self.matrix.longest_row());
        let mut options = self.cyclic(lanes / longest.next_power_of_two());
        options.insert(0, Folds::NONE);
        // A route that folds less spells out each row for every copy, so it is built only if it could be cheaper.
        let most_folded = self.arranged(options.pop().unwrap_or(Folds::NONE), &is_known);
        options.into_iter().rev().fold(most_folded, |best, folds| {
            let pieces = longest.div_ceil(lanes / (lanes - folds.cycles));
            let least = BY_NUMBER * pieces as f64
                + self.destination.prices.input * pieces.saturating_sub(known) as f64;
            if least > self.destination.total(&best) {
                best
            } else {
                self.destination.cheaper(self.arranged(folds, &is_known), best)
            }
        })
    }

    fn diagonals(&self, source: &Placement, folds: Folds) -> Option<Route> {
        let (lanes, mut pieces) = (self.target.lanes as u32, Vec::new());
        let mut numbers = vec![u32::MAX; source.blocks.len() * lanes as usize];
        for (block, cells) in self.target.blocks.iter().enumerate() {
            let mut found: Vec<(usize, Vec<(u32, f64)>)> = Vec::new();
            for (lane, row) in without_bits(cells, folds.copies | folds.cycles) {
                for (column, weight) in self.matrix.row(row as usize) {
                    let (from, source_block) = source.nearest(column, lane);
                    let offset = from.wrapping_sub(lane | (from & folds.sums as u32))
                        & (lanes - 1 - folds.cycles as u32);
                    let key = source_block as usize * lanes as usize + offset as usize;
                    if numbers[key] == u32::MAX {
                        (found.len() < self.most_diagonals).then_some(())?;
                        numbers[key] = found.len() as u32;
                        found.push((key, Vec::new()));
                    }
                    found[numbers[key] as usize].1.push((from.wrapping_sub(offset) & (lanes - 1), weight));
                }
            }
            for (key, weights) in found {
                numbers[key] = u32::MAX;
                let (source_block, offset) = (key / lanes as usize, key as u32 % lanes);
                // One number will do if it leaves nothing of the source out, or if the rest does no harm.
                let spare = (self.tolerant && folds == Folds::NONE).then_some(cells.len());
                let weights = Weights::new(weights, |count| {
                    count == source.blocks[source_block].len() || Some(count) == spare
                });
                pieces.push(Piece {
                    block,
                    operand: Operand::Rotated { block: source_block as u32, offset },
                    weights,
                });
            }
        }
        Some(self.destination.route(pieces, folds, lanes as usize))
    }

    fn arranged(&self, folds: Folds, is_known: impl Fn(&Block) -> bool) -> Route {
        let period = self.target.lanes - folds.cycles;
        let (width, mut pieces) = (self.target.lanes / period, Vec::new());
        for (block, cells) in self.target.blocks.iter().enumerate() {
            let mut arrangements: Vec<(Block, Vec<(u32, f64)>)> = Vec::new();
            for (lane, row) in without_bits(cells, folds.cycles) {
                let mut entries: Vec<(usize, f64)> = self.matrix.row(row as usize).collect();
                entries.sort_by_key(|&(column, _)| column);
                arrangements
                    .resize_with(arrangements.len().max(entries.len().div_ceil(width)), Default::default);
                for (number, (column, weight)) in entries.into_iter().enumerate() {
                    let (lane, (arrangement, weights)) =
                        (lane + (number % width * period) as u32, &mut arrangements[number / width]);
                    arrangement.push((lane, column as u32));
                    weights.push((lane, weight));
                }
            }
            for (mut arrangement, weights) in arrangements {
                arrangement.sort_unstable();
                pieces.push(Piece {
                    block,
                    operand: Operand::Arranged(arrangement),
                    weights: Weights::new(weights, |_| true),
                });
            }
        }
        let arrangements = pieces.iter().filter_map(|piece| {
            if let Operand::Arranged(arrangement) = &piece.operand { Some(arrangement) } else { None }
        });
        let new_inputs = arrangements
            .collect::<HashSet<_>>()
            .into_iter()
            .filter(|arrangement| !is_known(arrangement))
            .count();
        let route = self.destination.route(pieces, folds, self.target.lanes);
        Route { cost: route.cost + self.destination.prices.input * new_inputs as f64, ..route }
    }
}
