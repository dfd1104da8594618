//! How a matrix takes values from one placement to another: as diagonals, whose products are then summed and
//! copied by doubling. Costs are in rotations.

use std::collections::{HashMap, HashSet};

use super::Weights;
use super::placement::{Block, Placement, bits};
use crate::sparse::Sparse;

const HOISTED: f64 = 0.6;
const KEY: f64 = 0.3;
pub(super) const BY_LANES: f64 = 0.12;
const BY_NUMBER: f64 = 0.02;
/// Encrypting a ciphertext, and sending it.
pub(super) const VIEW: f64 = 0.5;
/// For each block of the result.
pub(super) const LEVEL: f64 = 3.0;

/// What follows the diagonals, in this order.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Folds {
    /// Lanes that are equal modulo this are summed, and all get the sum.
    pub(super) period: usize,
    /// Lanes that differ only in these bits are summed into the first of them. The others get partial sums.
    pub(super) sums: usize,
    /// Whether the partial sums are cleared before the copying.
    pub(super) clears: bool,
    /// Each lane is copied to those that also have any of these bits.
    pub(super) copies: usize,
    /// Whether the lanes beyond the target's are cleared.
    pub(super) masks: bool,
}

pub(super) enum Operand {
    /// A block of the source, rotated by this many lanes.
    Rotated { block: u32, offset: u32 },
    /// Values of an input, which the client encrypts just so.
    View(Block),
}

pub(super) struct Piece {
    /// Of the target.
    pub(super) block: usize,
    pub(super) operand: Operand,
    pub(super) weights: Weights,
}

pub(super) struct Route {
    pub(super) pieces: Vec<Piece>,
    pub(super) folds: Folds,
    /// Baby steps are offsets modulo this.
    pub(super) stride: usize,
    pub(super) cost: f64,
    pub(super) levels: usize,
}

/// An offset's baby step, which is centred on zero, and its giant step.
pub(super) fn steps(offset: u32, stride: usize, lanes: usize) -> (usize, usize) {
    let giant = (offset as usize + (stride - 1) / 2) / stride * stride % lanes;
    ((offset as usize + lanes - giant) % lanes, giant)
}

/// The cells whose lanes have none of these bits.
pub(super) fn without_bits(block: &Block, mask: usize) -> impl Iterator<Item = (u32, u32)> {
    block.iter().copied().filter(move |&(lane, _)| lane as usize & mask == 0)
}

pub(super) struct Router<'a> {
    pub(super) matrix: &'a Sparse,
    /// Equal rows have equal classes.
    pub(super) classes: &'a [Option<u32>],
    pub(super) target: &'a Placement,
    /// Whether the lanes beyond the target's may hold anything.
    pub(super) tolerant: bool,
    /// A route with more diagonals than this in a block is given up.
    pub(super) patience: usize,
}

impl Router<'_> {
    /// Whether each cell has the row of the one without the bits of `mask`. If so, whether all such copies are cells.
    fn repeats_over(&self, mask: usize) -> Option<bool> {
        let class = |row: u32| self.classes[row as usize];
        let in_block = |block: &Block| {
            let is_copy = |&(lane, row): &(u32, u32)| {
                block
                    .binary_search_by_key(&(lane & !(mask as u32)), |&(lane, _)| lane)
                    .is_ok_and(|first| class(block[first].1) == class(row))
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

    fn direct(&self) -> Folds {
        Folds { period: self.target.lanes, sums: 0, clears: false, copies: 0, masks: false }
    }

    /// The shortest period from `least` up, and the shortest that needs no mask.
    fn cyclic(&self, least: usize) -> Vec<Folds> {
        let lanes = self.target.lanes;
        let periods = (0..lanes.ilog2()).rev().map(|log| 1 << log).take_while(|&period| period >= least);
        let folds = |period| {
            Some(Folds {
                period,
                masks: !self.repeats_over(lanes - period)? && !self.tolerant,
                ..self.direct()
            })
        };
        let all: Vec<Folds> = periods.map_while(folds).collect();
        let mut chosen: Vec<Folds> =
            all.iter().rfind(|folds| !folds.masks).into_iter().chain(all.last()).cloned().collect();
        chosen.dedup();
        chosen
    }

    /// The best route from a placed source.
    pub(super) fn for_blocks(&self, source: &Placement) -> Option<Route> {
        let direct = self.diagonals(source, self.direct());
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
            let folds = Folds { sums, clears: sums != 0 && copies != 0, copies, masks, ..self.direct() };
            if folds != self.direct() && !options.contains(&folds) {
                options.push(folds);
            }
        }
        let folded = options.into_iter().filter_map(|folds| self.diagonals(source, folds));
        direct.into_iter().chain(folded).reduce(|best, route| self.cheaper(best, route))
    }

    /// The best route from an input, with each term where it is needed. At most `known` views exist already.
    pub(super) fn for_views(&self, known: usize, is_known: impl Fn(&Block) -> bool) -> Route {
        let (lanes, longest) = (self.target.lanes, self.matrix.longest_row());
        let mut options = self.cyclic(lanes / longest.next_power_of_two());
        options.insert(0, self.direct());
        // A route that folds less spells out each row for every copy, so it is built only if it could be cheaper.
        let most_folded = self.views(options.pop().unwrap_or_else(|| self.direct()), &is_known);
        options.into_iter().rev().fold(most_folded, |best, folds| {
            let pieces = longest.div_ceil(lanes / folds.period);
            let least = BY_NUMBER * pieces as f64 + VIEW * pieces.saturating_sub(known) as f64;
            if least > self.total(&best) { best } else { self.cheaper(self.views(folds, &is_known), best) }
        })
    }

    pub(super) fn total(&self, route: &Route) -> f64 {
        route.cost + LEVEL * (route.levels * self.target.blocks.len()) as f64
    }

    fn cheaper(&self, first: Route, second: Route) -> Route {
        if self.total(&second) < self.total(&first) { second } else { first }
    }

    fn diagonals(&self, source: &Placement, folds: Folds) -> Option<Route> {
        let (lanes, mut pieces) = (self.target.lanes as u32, Vec::new());
        let mut numbers = vec![u32::MAX; source.blocks.len() * lanes as usize];
        for (block, cells) in self.target.blocks.iter().enumerate() {
            let mut found: Vec<(usize, Vec<(u32, f64)>)> = Vec::new();
            for (lane, row) in without_bits(cells, folds.copies | (lanes as usize - folds.period)) {
                for (column, weight) in self.matrix.row(row as usize) {
                    let (from, source_block) = source.nearest(column, lane);
                    let offset =
                        from.wrapping_sub(lane | (from & folds.sums as u32)) & (folds.period as u32 - 1);
                    let key = source_block as usize * lanes as usize + offset as usize;
                    if numbers[key] == u32::MAX {
                        (found.len() < self.patience).then_some(())?;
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
                let spare = (self.tolerant && folds == self.direct()).then_some(cells.len());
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
        let (cost, stride) = self.best_stride(&pieces);
        Some(self.finished(pieces, folds, stride, cost))
    }

    fn best_stride(&self, pieces: &[Piece]) -> (f64, usize) {
        let lanes = self.target.lanes;
        let moved = |piece: &Piece| match piece.operand {
            Operand::Rotated { block, offset: offset @ 1.. } => Some((block as usize, offset, piece.block)),
            _ => None,
        };
        let moved: Vec<_> = pieces.iter().filter_map(moved).collect();
        let cost = |stride: usize| {
            let [mut babies, mut giants, mut keys] = [const { Vec::new() }; 3];
            for &(source, offset, target) in &moved {
                let (baby, giant) = steps(offset, stride, lanes);
                babies.extend((baby != 0).then_some(source * lanes + baby));
                giants.extend((giant != 0).then_some(target * lanes + giant));
                keys.extend([baby, giant].into_iter().filter(|&step| step != 0));
            }
            let distinct = |mut all: Vec<usize>| {
                all.sort_unstable();
                all.chunk_by(|a, b| a == b).count() as f64
            };
            (HOISTED * distinct(babies) + distinct(giants) + KEY * distinct(keys), stride)
        };
        (0..=lanes.ilog2())
            .map(|log| cost(1 << log))
            .fold((f64::INFINITY, 1), |best, own| if own.0 < best.0 { own } else { best })
    }

    fn views(&self, folds: Folds, is_known: impl Fn(&Block) -> bool) -> Route {
        let (width, mut pieces) = (self.target.lanes / folds.period, Vec::new());
        for (block, cells) in self.target.blocks.iter().enumerate() {
            let mut views: Vec<(Block, Vec<(u32, f64)>)> = Vec::new();
            for (lane, row) in without_bits(cells, self.target.lanes - folds.period) {
                let mut entries: Vec<(usize, f64)> = self.matrix.row(row as usize).collect();
                entries.sort_by_key(|&(column, _)| column);
                views.resize_with(views.len().max(entries.len().div_ceil(width)), Default::default);
                for (number, (column, weight)) in entries.into_iter().enumerate() {
                    let (lane, (view, weights)) =
                        (lane + (number % width * folds.period) as u32, &mut views[number / width]);
                    view.push((lane, column as u32));
                    weights.push((lane, weight));
                }
            }
            for (mut view, weights) in views {
                view.sort_unstable();
                pieces.push(Piece {
                    block,
                    operand: Operand::View(view),
                    weights: Weights::new(weights, |_| true),
                });
            }
        }
        let views = pieces
            .iter()
            .filter_map(|piece| if let Operand::View(view) = &piece.operand { Some(view) } else { None });
        let new_views = views.collect::<HashSet<_>>().into_iter().filter(|view| !is_known(view)).count();
        self.finished(pieces, folds, 1, VIEW * new_views as f64)
    }

    fn finished(&self, pieces: Vec<Piece>, folds: Folds, stride: usize, cost: f64) -> Route {
        let doublings =
            (self.target.lanes / folds.period).ilog2() + folds.sums.count_ones() + folds.copies.count_ones();
        let by_lanes = pieces.iter().filter(|piece| matches!(piece.weights, Weights::Lanes(_))).count();
        let products = BY_LANES * by_lanes as f64 + BY_NUMBER * pieces.len() as f64;
        // Unequal numbers in one sum take a level too.
        let mut firsts = HashMap::new();
        let is_uneven = |piece: &Piece| match piece.weights {
            Weights::Uniform(weight) => *firsts.entry(piece.block).or_insert(weight.abs()) != weight.abs(),
            Weights::Lanes(_) => true,
        };
        let levels = [pieces.iter().any(is_uneven), folds.clears, folds.masks]
            .into_iter()
            .filter(|&spends| spends)
            .count();
        let cost = cost + products + f64::from(doublings) * (self.target.blocks.len() as f64 + KEY);
        Route { pieces, folds, stride, cost, levels }
    }
}
