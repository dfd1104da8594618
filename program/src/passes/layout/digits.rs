//! Exact comparisons of a table's values with the server's thresholds.
//!
//! The client sends each digit of a value's sorting key as a slot for each of the digit's values. "This digit is below
//! mine" and "equals mine" are then sums of slots that the server picks, and a comparison combines those from the
//! highest digit down. What the client sends depends only on the columns and a [`Geometry`].

use std::collections::BTreeMap;

use super::emit::Emitter;
use crate::ir::forest::Forest;
use crate::ir::packed::{Arrangement, Wire};
use crate::ir::table::{DIGITS, Digit, digit_of};
use crate::ir::weights::Weights;

/// Whether a value is present, and is below a sorting key or else is not.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Test {
    /// Its place among the forest's columns.
    pub(super) column: usize,
    pub(super) key: u64,
    pub(super) is_below: bool,
}

/// The lanes are divided into `groups` of `width`, each with a share of the digits of the same tests. A *bank* is as
/// many columns as that width, repeated if they are fewer, and has a ciphertext for each of a group's digits' values.
#[derive(Debug, Clone, Copy)]
pub(super) struct Geometry {
    pub(super) bits: usize,
    pub(super) groups: usize,
    pub(super) width: usize,
    /// The digits of a group.
    pub(super) places: usize,
    pub(super) banks: usize,
}

/// For each lane of a group, a test's number and its column's bank.
pub(super) type TestBlock = Vec<Option<(usize, usize)>>;

impl Geometry {
    pub(super) fn all(forest: &Forest, lanes: usize) -> impl Iterator<Item = Self> {
        let (key_bits, columns) = (if forest.is_single { 32 } else { 64 }, forest.columns.len());
        let of_bits = move |bits: usize| {
            (0..=(key_bits / bits).min(lanes).ilog2()).map(move |log| {
                let (groups, width) = (1 << log, lanes >> log);
                Self { bits, groups, width, places: key_bits / bits / groups, banks: columns.div_ceil(width) }
            })
        };
        [2, 4].into_iter().flat_map(of_bits)
    }

    pub(super) fn ciphertexts(self) -> usize {
        (self.banks * self.places) << self.bits
    }

    /// Of the client's ciphertext with this number.
    pub(super) fn arrangement(self, forest: &Forest, number: usize) -> Arrangement {
        let Self { bits, groups, width, places, .. } = self;
        let (bank, place, value) =
            ((number >> bits) / places, (number >> bits) % places, number % (1 << bits));
        let cell = |lane: usize| {
            let column = forest.columns[(bank * width + lane % width) % forest.columns.len()];
            let place = lane / width * places + place;
            (lane as u32, Digit { column, is_single: forest.is_single, bits, place, value }.index())
        };
        Arrangement { input: DIGITS, cells: (0..groups * width).map(cell).collect() }
    }

    /// Gives each test the least busy lane that has its column.
    pub(super) fn blocks(self, tests: &[Test], columns: usize) -> Vec<TestBlock> {
        let (mut blocks, mut loads) = (Vec::<TestBlock>::new(), vec![0; self.width]);
        for (number, test) in tests.iter().enumerate() {
            let copies = (test.column..self.banks * self.width).step_by(columns);
            let copy = copies.min_by_key(|copy| loads[copy % self.width]).unwrap_or(test.column);
            let lane = copy % self.width;
            blocks.resize(blocks.len().max(loads[lane] + 1), vec![None; self.width]);
            blocks[loads[lane]][lane] = Some((number, copy / self.width));
            loads[lane] += 1;
        }
        blocks
    }
}

/// Writes vectors for one node, with sizes of their own. `None` is a vector of zeros.
pub(super) struct Writer<'a, 'b> {
    pub(super) emitter: &'a mut Emitter<'b>,
    pub(super) node: usize,
}

/// Weights for some lanes of some vectors.
pub(super) type Terms = BTreeMap<usize, Vec<(u32, f64)>>;

impl Writer<'_, '_> {
    pub(super) fn push(&mut self, wire: Wire, size: f64) -> usize {
        self.emitter.push_sized(self.node, wire, [size; 2])
    }

    pub(super) fn by_lane(&self, weights: Vec<(u32, f64)>) -> Weights {
        Weights::new(weights, |_| self.emitter.packed.lanes == 1)
    }

    pub(super) fn weighed(&mut self, terms: Terms, size: f64) -> Option<usize> {
        let terms = terms.into_iter().map(|(vector, weights)| (vector, self.by_lane(weights)));
        let terms: Vec<_> = terms.filter(|(_, weights)| *weights != Weights::ZERO).collect();
        (!terms.is_empty()).then(|| self.push(Wire::Sum { terms, constant: Weights::ZERO }, size))
    }

    pub(super) fn plus(&mut self, left: Option<usize>, right: Option<usize>, size: f64) -> Option<usize> {
        let Some(both) = left.zip(right) else { return left.or(right) };
        let terms = vec![(both.0, Weights::ONE), (both.1, Weights::ONE)];
        Some(self.push(Wire::Sum { terms, constant: Weights::ZERO }, size))
    }

    pub(super) fn rotated(&mut self, vector: Option<usize>, step: usize, size: f64) -> Option<usize> {
        Some(self.push(Wire::Rotate { operand: vector?, step, is_baby: false }, size))
    }

    fn both(&mut self, left: Option<usize>, right: Option<usize>) -> Option<usize> {
        Some(self.push(Wire::Product(left?, right?), 1.0))
    }

    /// The client's ciphertexts, by bank, place and value.
    pub(super) fn digits(&mut self, forest: &Forest, geometry: Geometry) -> Vec<usize> {
        let ciphertext =
            |number| self.emitter.arranged(self.node, geometry.arrangement(forest, number), [1.0; 2]);
        (0..geometry.ciphertexts()).map(ciphertext).collect()
    }

    /// Whether the digit at one place of each group decides a test for it, and whether that is left to later digits.
    fn at_place(&mut self, place: usize, block: &TestBlock, all: Tests<'_>) -> [Option<usize>; 2] {
        let (Geometry { bits, groups, width, places, .. }, mut terms) =
            (all.geometry, [Terms::new(), Terms::new()]);
        for lane in 0..groups * width {
            let Some((test, bank)) = block[lane % width] else { continue };
            let (Test { key, is_below, .. }, among_all) = (all.tests[test], lane / width * places + place);
            let (own, is_last) = (digit_of(key, bits, among_all), among_all + 1 == groups * places);
            for value in 0..1 << bits {
                let passes = if is_below { value < own } else { value > own || is_last && value == own };
                if passes || value == own && !is_last {
                    let source = all.digits[((bank * places + place) << bits) + value];
                    terms[usize::from(!passes)].entry(source).or_default().push((lane as u32, 1.0));
                }
            }
        }
        terms.map(|terms| self.weighed(terms, 1.0))
    }

    /// From the same for some digits, and for those that follow them.
    fn joined(&mut self, high: [Option<usize>; 2], low: [Option<usize>; 2]) -> [Option<usize>; 2] {
        let later = self.both(high[1], low[0]);
        [self.plus(high[0], later, 1.0), self.both(high[1], low[1])]
    }

    fn over_places(
        &mut self,
        first: usize,
        count: usize,
        block: &TestBlock,
        all: Tests<'_>,
    ) -> [Option<usize>; 2] {
        if count == 1 {
            return self.at_place(first, block, all);
        }
        let [high, low] =
            [first, first + count / 2].map(|first| self.over_places(first, count / 2, block, all));
        self.joined(high, low)
    }

    /// The outcomes of a block's tests, in the first group's lanes. The others hold ones and zeros too.
    pub(super) fn outcomes(&mut self, block: &TestBlock, all: Tests<'_>) -> Option<usize> {
        let Geometry { groups, width, places, .. } = all.geometry;
        let mut own = self.over_places(0, places, block, all);
        for distance in (0..groups.ilog2()).map(|log| 1 << log) {
            let is_last = 2 * distance == groups;
            let low = [own[0], own[1].filter(|_| !is_last)]
                .map(|vector| self.rotated(vector, distance * width, 1.0));
            own = self.joined(own, low);
        }
        own[0]
    }
}

#[derive(Clone, Copy)]
pub(super) struct Tests<'a> {
    pub(super) geometry: Geometry,
    pub(super) tests: &'a [Test],
    /// From [`Writer::digits`].
    pub(super) digits: &'a [usize],
}
