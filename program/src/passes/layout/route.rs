//! How a linear map takes values from one placement to another: as diagonals, whose products are then summed and
//! copied by doubling. Costs are in rotations.

use std::collections::HashMap;

use crate::ir::placement::Block;
use crate::ir::weights::Weights;

const HOISTED: f64 = 0.6;
/// In a transform: a baby step, a giant step, what it takes once, and a diagonal's rows for the special primes.
const BABY: f64 = 0.25;
const GIANT: f64 = 0.9;
const TRANSFORM: f64 = 0.9;
const SPECIAL_ROWS: f64 = 0.05;
pub(super) const BY_LANES: f64 = 0.12;
pub(super) const BY_NUMBER: f64 = 0.02;
/// For each block of the result.
pub(super) const LEVEL: f64 = 3.0;

/// What it costs to send something, in rotations.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Prices {
    /// A ciphertext of a request, with its encryption.
    pub(super) input: f64,
    pub(super) key: f64,
}

impl Prices {
    /// For the least time.
    pub(crate) const FAST: Self = Self { input: 0.5, key: 0.3 };
    /// For few bytes.
    pub(crate) const FRUGAL: Self = Self { input: 4.0, key: 1.5 };
}

/// What follows the diagonals, in this order.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Folds {
    /// Lanes that differ only in these bits, which are the highest that matter, are summed, and all get the sum.
    pub(super) cycles: usize,
    /// Lanes that differ only in these bits are summed into the first of them. The others get partial sums.
    pub(super) sums: usize,
    /// Whether the partial sums are cleared before the copying.
    pub(super) clears: bool,
    /// Each lane is copied to those that also have any of these bits.
    pub(super) copies: usize,
    /// Whether the lanes beyond the target's are cleared.
    pub(super) masks: bool,
}

impl Folds {
    pub(super) const NONE: Self = Self { cycles: 0, sums: 0, clears: false, copies: 0, masks: false };
}

pub(super) enum Operand {
    /// A block of the source, rotated by this many lanes.
    Rotated { block: u32, offset: u32 },
    /// Values of an input, which the client encrypts just so.
    Arranged(Block),
}

pub(super) struct Piece {
    /// Of the target.
    pub(super) block: usize,
    pub(super) operand: Operand,
    pub(super) weights: Weights,
}

/// How offsets are divided into baby steps and giant steps.
#[derive(Debug, Clone, Copy)]
pub(super) struct Split {
    lanes: usize,
    /// Offsets are modulo this.
    modulus: usize,
    /// Giant steps are its multiples.
    stride: usize,
    /// Whether each pair of blocks takes a transform. Otherwise blocks share their rotations.
    pub(super) transforms: bool,
}

impl Split {
    /// An offset's baby step, which is centred on zero, and its giant step.
    pub(super) fn steps(self, offset: u32) -> (usize, usize) {
        let giant = (offset as usize + (self.stride - 1) / 2) / self.stride * self.stride;
        ((offset as usize + self.lanes - giant) % self.lanes, giant % self.modulus)
    }
}

pub(super) struct Route {
    pub(super) pieces: Vec<Piece>,
    pub(super) folds: Folds,
    pub(super) split: Split,
    pub(super) cost: f64,
    pub(super) levels: usize,
    /// Whether every piece takes a level, so that sums of them can be chained for nothing.
    pub(super) is_weighed: bool,
}

/// The cells whose lanes have none of these bits.
pub(super) fn without_bits(block: &Block, mask: usize) -> impl Iterator<Item = (u32, u32)> {
    block.iter().copied().filter(move |&(lane, _)| lane as usize & mask == 0)
}

fn distinct<T: Ord>(all: impl Iterator<Item = T>) -> Vec<T> {
    let mut all: Vec<T> = all.collect();
    all.sort_unstable();
    all.dedup();
    all
}

/// The keys for giant steps by Horner's rule, from each chain's steps in order.
fn chain_keys<T: Copy + PartialEq>(giants: &[(T, usize)]) -> impl Iterator<Item = usize> {
    giants.chunk_by(|a, b| a.0 == b.0).flat_map(|chain| {
        let steps = || chain.iter().map(|&(_, giant)| giant);
        steps().zip([0].into_iter().chain(steps())).map(|(own, before)| own - before)
    })
}

/// Where a route leads.
#[derive(Clone, Copy)]
pub(super) struct Destination {
    pub(super) lanes: usize,
    pub(super) blocks: usize,
    pub(super) prices: Prices,
}

impl Destination {
    /// The cheapest, with its cost.
    fn split(self, pieces: &[Piece], modulus: usize, [is_weighed, takes_level]: [bool; 2]) -> (f64, Split) {
        let moved = |piece: &Piece| match piece.operand {
            Operand::Rotated { block, offset: offset @ 1.. } => Some((block as usize, piece.block, offset)),
            _ => None,
        };
        let moved: Vec<_> = pieces.iter().filter_map(moved).collect();
        let pairs = distinct(moved.iter().map(|&(source, target, _)| (source, target))).len();
        // Only a transform encodes a convolution's diagonals at their period.
        let unshortened = |piece: &Piece| match &piece.weights {
            Weights::Diagonal { of, .. } => BY_LANES * (2.5 - 2.0 * of.period() as f64 / self.lanes as f64),
            _ => 0.0,
        };
        let unshortened: f64 = pieces.iter().map(unshortened).sum();
        let options = |log: u32| {
            let split = Split { lanes: self.lanes, modulus, stride: 1 << log, transforms: false };
            let steps =
                || moved.iter().map(|&(source, target, offset)| (source, target, split.steps(offset)));
            let babies = distinct(
                steps().map(|(source, target, own)| ((source, target), own.0)).filter(|own| own.1 != 0),
            );
            let giants = distinct(
                steps().map(|(source, target, own)| ((source, target), own.1)).filter(|own| own.1 != 0),
            );
            let shared_babies = distinct(babies.iter().map(|&((source, _), baby)| (source, baby)));
            let shared_giants = distinct(giants.iter().map(|&((_, target), giant)| (target, giant)));
            let keys = |giants: &mut dyn Iterator<Item = usize>| {
                self.prices.key * distinct(shared_babies.iter().map(|own| own.1).chain(giants)).len() as f64
            };
            let shared = unshortened
                + HOISTED * shared_babies.len() as f64
                + shared_giants.len() as f64
                + if is_weighed {
                    keys(&mut chain_keys(&shared_giants))
                } else {
                    keys(&mut giants.iter().map(|own| own.1))
                };
            let whole = TRANSFORM * pairs as f64
                + BABY * babies.len() as f64
                + GIANT * giants.len() as f64
                + SPECIAL_ROWS * moved.len() as f64
                + keys(&mut chain_keys(&giants));
            [
                (shared, split),
                (if takes_level { whole } else { f64::INFINITY }, Split { transforms: true, ..split }),
            ]
        };
        let all = (0..=if moved.is_empty() { 0 } else { modulus.ilog2() }).flat_map(options);
        all.reduce(|best, own| if own.0 < best.0 { own } else { best }).expect("there is a first stride")
    }

    /// Offsets are modulo `modulus`.
    pub(super) fn route(self, pieces: Vec<Piece>, folds: Folds, modulus: usize) -> Route {
        let product = |piece: &Piece| match &piece.weights {
            Weights::Uniform(_) => BY_NUMBER,
            Weights::Lanes(_) => BY_NUMBER + BY_LANES,
            // A small one's stay encoded. Others are made for each request, in a time that goes with their period.
            Weights::Diagonal { of, .. } => {
                let encoding = if of.is_small() { 0.7 } else { 2.0 };
                BY_NUMBER + BY_LANES * (0.25 + encoding * of.period() as f64 / self.lanes as f64)
            }
        };
        // Unequal numbers in one sum take a level too.
        let mut firsts = HashMap::new();
        let is_uneven = |piece: &Piece| {
            piece
                .weights
                .as_number()
                .is_none_or(|own| *firsts.entry(piece.block).or_insert(own.abs()) != own.abs())
        };
        let takes_level = pieces.iter().any(is_uneven);
        let is_weighed = pieces.iter().all(|piece| piece.weights.as_number().is_none());
        let (rotations, split) = self.split(&pieces, modulus, [is_weighed, takes_level]);
        let doublings = [folds.cycles, folds.sums, folds.copies].map(usize::count_ones).iter().sum::<u32>();
        let cost = rotations
            + pieces.iter().map(product).sum::<f64>()
            + f64::from(doublings) * (self.blocks as f64 + self.prices.key);
        let levels = [takes_level, folds.clears, folds.masks].into_iter().filter(|&spends| spends).count();
        Route { pieces, folds, split, cost, levels, is_weighed }
    }

    /// A route's cost with that of its levels.
    pub(super) fn total(self, route: &Route) -> f64 {
        route.cost + LEVEL * (route.levels * self.blocks) as f64
    }

    pub(super) fn cheaper(self, first: Route, second: Route) -> Route {
        if self.total(&second) < self.total(&first) { second } else { first }
    }
}
