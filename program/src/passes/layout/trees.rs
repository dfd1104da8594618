//! A forest's scores, from the outcomes of its tests.
//!
//! Each leaf has a lane, which counts the wrong turns on the way to it. A polynomial with a root at every count but 0
//! tells whether the record got there. Only rotations by powers of two are used, so the keys say nothing of the trees.

use std::collections::HashMap;
use std::rc::Rc;

use super::digits::{Geometry, Terms, Test, TestBlock, Tests, Writer};
use super::route::Prices;
use super::wanted::Held;
use crate::ir::contract::Contract;
use crate::ir::forest::{Forest, Path, TreeNode};
use crate::ir::packed::Wire;
use crate::ir::placement::{Placement, bits};
use crate::ir::table::sorting_key;
use crate::ir::weights::Weights;

/// The turns of one count. Beyond that, its polynomial would lose more bits than a product of two counts' does.
const MOST_TURNS: usize = 16;
/// Outcomes are kept in several rotations only while that takes at most so many ciphertexts.
const MOST_KEPT: usize = 1024;
/// The blocks of leaves that are weighed together.
const BLOCKS_IN_SUM: usize = 8;

/// A constant, and weights for tests by their numbers.
#[derive(Default)]
struct Count(f64, Vec<(usize, f64)>);

/// A forest's different tests.
struct Catalogue<'a> {
    forest: &'a Forest,
    tests: Vec<Test>,
    numbers: HashMap<Test, usize>,
}

impl Catalogue<'_> {
    /// Adds 1 to `count` where a split does not take the child on this side.
    fn add_wrong_turn(&mut self, count: &mut Count, (split, side): (&TreeNode, usize)) {
        let TreeNode::Split { column, edges, missing_takes_first, .. } = split else { return };
        let (is_single, column) =
            (self.forest.is_single, self.forest.columns.partition_point(|own| own < column));
        let key = |edge: f64| {
            let rounded = if f64::from(edge as f32) < edge { (edge as f32).next_up() } else { edge as f32 };
            sorting_key(if is_single { rounded.into() } else { edge }, is_single)
        };
        // Whether it is wrong above so many edges. No test passes for a missing value, so the sum starts from that.
        let is_wrong = |reached: usize| f64::from(reached % 2 != side);
        let if_missing = is_wrong(usize::from(!missing_takes_first));
        let is_below = if_missing == is_wrong(edges.len());
        let jumps = (1..).zip(edges).map(|(reached, &edge)| {
            let rise = is_wrong(reached) - is_wrong(reached - 1);
            (Test { column, key: key(edge), is_below }, if is_below { -rise } else { rise })
        });
        let present = (Test { column, key: 0, is_below: false }, is_wrong(0) - if_missing);
        count.0 += if_missing;
        for (test, weight) in jumps.chain((!is_below && present.1 != 0.0).then_some(present)) {
            let number = *self.numbers.entry(test).or_insert(self.tests.len());
            self.tests.extend((number == self.tests.len()).then_some(test));
            count.1.push((number, weight));
        }
    }
}

/// How tests get to their leaves' lanes: by baby steps of one lane, and giant steps of `stride` by Horner's rule.
struct Scheme {
    geometry: Geometry,
    blocks: Vec<TestBlock>,
    stride: usize,
    cost: f64,
}

impl Scheme {
    /// Its cost is in key switches, for so many leaves with so many terms in all.
    fn new(
        geometry: Geometry,
        catalogue: &Catalogue<'_>,
        [leaves, terms]: [usize; 2],
        prices: Prices,
        contract: Option<&Contract>,
    ) -> Self {
        let Geometry { bits, groups, width, places, banks } = geometry;
        let blocks = geometry.blocks(&catalogue.tests, catalogue.forest.columns.len());
        let (sources, targets, span) = (blocks.len(), leaves.div_ceil(width), width * groups.min(2));
        // With few lanes the masks repeat, and stay encoded.
        let mask = if groups * width <= 16 { 0.06 } else { 0.2 };
        let picking =
            places as f64 * (0.8 + mask * ((banks << bits) + (groups * width).min(banks << bits)) as f64);
        let comparing = picking + 1.7 * (places - 1) as f64 + 3.6 * f64::from(groups.ilog2());
        let rotating = |stride: usize| {
            0.9 * (sources * (stride - 1)) as f64 + 0.6 * (targets * (span / stride - 1)) as f64
        };
        let strides = (0..=span.ilog2())
            .map(|log| 1 << log)
            .filter(|&stride| stride == 1 || sources * stride <= MOST_KEPT);
        // Giant steps come one level below baby steps. The keys of the last sum are lower still.
        let has_key =
            |own: &Contract, stride| own.key_level(stride).map(|level| level + 1) >= own.key_level(1);
        let strides =
            strides.filter(|&stride| stride == span || contract.is_none_or(|own| has_key(own, stride)));
        let stride = strides.min_by(|&a, &b| rotating(a).total_cmp(&rotating(b))).unwrap_or(1);
        let cost = 5.0 * prices.input * geometry.ciphertexts() as f64
            + comparing * sources as f64
            + rotating(stride)
            + 0.6 * mask * terms.min(sources * targets * span) as f64
            + 2.0 * targets as f64;
        Self { geometry, blocks, stride, cost }
    }
}

/// The tests' outcomes.
struct Outcomes {
    /// For each test, its block and lane.
    places: Vec<(usize, usize)>,
    /// For each block, its baby steps.
    babies: Vec<Vec<usize>>,
    stride: usize,
    /// Of a block's first leaf. The tests' lanes follow its last, so that the rotations are short.
    first_lane: usize,
}

impl Writer<'_, '_> {
    /// Rescaled and relinearized once, for all that read it.
    fn settled(&mut self, operand: usize, size: f64) -> usize {
        self.push(Wire::Steady { operand, slack: f64::INFINITY, absorbs: false }, size)
    }

    fn line(&mut self, operand: usize, factor: f64, constant: Weights, size: f64) -> usize {
        self.push(Wire::Sum { terms: vec![(operand, Weights::Uniform(factor))], constant }, size)
    }

    fn all_outcomes(&mut self, forest: &Forest, tests: &[Test], scheme: &Scheme) -> Outcomes {
        let (&Scheme { geometry, stride, .. }, digits) = (scheme, self.digits(forest, scheme.geometry));
        let (mut places, mut babies) = (vec![(0, 0); tests.len()], Vec::new());
        for (number, block) in scheme.blocks.iter().enumerate() {
            for (lane, own) in block.iter().enumerate() {
                own.iter().for_each(|&(test, _)| places[test] = (number, lane));
            }
            let (mut next, mut own) =
                (self.outcomes(block, Tests { geometry, tests, digits: &digits }), Vec::new());
            while let Some(vector) = next {
                next = self.rotated(next.filter(|_| own.len() + 1 < stride), 1, 1.0);
                own.push(self.settled(vector, 1.0));
            }
            babies.push(own);
        }
        Outcomes { places, babies, stride, first_lane: (geometry.groups - 1) * geometry.width }
    }

    /// For a block of leaves, each count in its lane.
    fn counted(&mut self, counts: &[&Count], outcomes: &Outcomes, size: f64) -> usize {
        let (lanes, mut giants) = (self.emitter.packed.lanes, Vec::<Terms>::new());
        for (target, count) in (outcomes.first_lane..).zip(counts) {
            for &(test, weight) in &count.1 {
                let (block, lane) = outcomes.places[test];
                let offset = (lane + lanes - target) % lanes;
                let (giant, baby) = (offset / outcomes.stride, offset % outcomes.stride);
                let Some(&source) = outcomes.babies[block].get(baby) else { continue };
                giants.resize(giants.len().max(giant + 1), Terms::new());
                giants[giant]
                    .entry(source)
                    .or_default()
                    .push((((target + offset - baby) % lanes) as u32, weight));
            }
        }
        let sum = giants.into_iter().rev().fold(None, |sum, terms| {
            let (earlier, own) = (self.rotated(sum, outcomes.stride, size), self.weighed(terms, size));
            self.plus(earlier, own, size)
        });
        let constants = (outcomes.first_lane as u32..).zip(counts).map(|(lane, count)| (lane, count.0));
        let constant = self.by_lane(constants.filter(|own| own.1 != 0.0).collect());
        self.with_constant(sum, constant, size)
    }

    fn with_constant(&mut self, vector: Option<usize>, constant: Weights, size: f64) -> usize {
        match vector {
            Some(vector) => self.line(vector, 1.0, constant, size),
            None => {
                let zero = self.emitter.input(self.node, &Vec::new());
                self.line(zero, 0.0, constant, size)
            }
        }
    }

    /// Of vectors with the values that each can take side by side, which give the sizes.
    fn product_of(&mut self, mut factors: Vec<(usize, Vec<f64>)>) -> usize {
        while factors.len() > 1 {
            // The first are the largest, and meet the last.
            let mut rest = factors.split_off(factors.len().div_ceil(2));
            for ((vector, values), (other, others)) in factors.iter_mut().zip(rest.drain(..).rev()) {
                values.iter_mut().zip(others).for_each(|(value, other)| *value *= other);
                *vector = self.push(Wire::Product(*vector, other), largest(values));
            }
        }
        factors[0].0
    }

    /// 1 where a count of up to `most` is 0, and otherwise 0.
    fn is_zero(&mut self, count: usize, most: usize) -> usize {
        if most == 1 {
            return self.line(count, -1.0, Weights::ONE, 1.0);
        }
        // The roots come in pairs around their centre, each of which is one factor in the square.
        let most = most.next_multiple_of(2);
        let centre = (most + 1) as f64 / 2.0;
        let centred = self.line(count, 1.0, Weights::Uniform(-centre), centre);
        let square = self.push(Wire::Product(centred, centred), centre * centre);
        let square = self.settled(square, centre * centre);
        let factor = |root: usize| {
            let (at_root, at_zero) = ((root as f64 - centre).powi(2), (root * (most + 1 - root)) as f64);
            let values: Vec<f64> =
                (0..=most).map(|own| ((own as f64 - centre).powi(2) - at_root) / at_zero).collect();
            (
                self.line(square, at_zero.recip(), Weights::Uniform(-at_root / at_zero), largest(&values)),
                values,
            )
        };
        let factors = (1..=most / 2).map(factor).collect();
        self.product_of(factors)
    }

    /// For a block of leaves, the longest first, 1 in the lane of each that the record reaches.
    fn reached(&mut self, leaves: &[Leaf<'_>], outcomes: &Outcomes) -> usize {
        let none = Count::default();
        let part = |part: usize| {
            let counts: Vec<_> = leaves.iter().map(|leaf| leaf.counts.get(part).unwrap_or(&none)).collect();
            let most = (leaves[0].path.turns.len() - part * MOST_TURNS).min(MOST_TURNS);
            let count = self.counted(&counts, outcomes, most as f64);
            (self.is_zero(count, most), vec![1.0])
        };
        let parts = (0..leaves[0].counts.len()).map(part).collect();
        self.product_of(parts)
    }

    /// The scores of the forest that is this input of the graph, each in all the lanes of a block, so that no partial sum
    /// is left to tell of single trees.
    pub(super) fn scores(
        &mut self,
        input: usize,
        forest: &Forest,
        prices: Prices,
        contract: Option<&Contract>,
    ) -> Held {
        let [size, _] = self.emitter.sizes(self.node);
        let (lanes, mut base) = (self.emitter.packed.lanes, forest.base.clone());
        let mut catalogue = Catalogue { forest, tests: Vec::new(), numbers: HashMap::new() };
        let mut leaves: Vec<_> =
            forest.paths().into_iter().map(|path| Leaf::new(path, &mut catalogue)).collect();
        leaves.sort_by_key(|leaf| std::cmp::Reverse(leaf.path.turns.len()));
        while let Some(Leaf { path, .. }) = leaves.pop_if(|leaf| leaf.counts.is_empty()) {
            base[path.first_score..].iter_mut().zip(path.values).for_each(|(score, value)| *score += value);
        }
        let terms = leaves.iter().flat_map(|leaf| &leaf.counts).map(|count| count.1.len()).sum();
        let schemes = Geometry::all(forest, lanes)
            .map(|own| Scheme::new(own, &catalogue, [leaves.len(), terms], prices, contract));
        let is_new = |Scheme { geometry, .. }: &Scheme| {
            let last = || geometry.arrangement(forest, geometry.ciphertexts() - 1);
            contract.is_some_and(|own| {
                !own.inputs.contains(&last()) || !own.inputs.contains(&geometry.arrangement(forest, 0))
            })
        };
        let scheme = schemes
            .min_by(|a, b| is_new(a).cmp(&is_new(b)).then(a.cost.total_cmp(&b.cost)))
            .expect("one group always fits");
        let (outcomes, mut sums) =
            (self.all_outcomes(forest, &catalogue.tests, &scheme), vec![None; base.len()]);

        for some in leaves.chunks(BLOCKS_IN_SUM * scheme.geometry.width) {
            let mut terms = vec![Terms::new(); base.len()];
            for block in some.chunks(scheme.geometry.width) {
                let reached = self.reached(block, &outcomes);
                for (lane, Leaf { path, .. }) in (outcomes.first_lane as u32..).zip(block) {
                    for (terms, &value) in terms[path.first_score..].iter_mut().zip(path.values) {
                        terms.entry(reached).or_default().push((lane, value));
                    }
                }
            }
            for (sum, terms) in sums.iter_mut().zip(terms) {
                let own = self.weighed(terms, size);
                *sum = self.plus(*sum, own, size);
            }
        }
        let score = |(score, sum): (usize, Option<usize>)| {
            let total = bits(lanes - 1).fold(sum, |sum, step| {
                let rotated = self.rotated(sum, step, size);
                self.plus(sum, rotated, size)
            });
            let operand = self.with_constant(total, Weights::Uniform(base[score]), size);
            self.push(Wire::Score { operand, input, score }, size)
        };
        let vectors = sums.into_iter().enumerate().map(score).collect();
        let cells = (0..lanes * base.len()).map(|cell| (cell, (cell / lanes) as u32)).collect();
        Held { placement: Rc::new(Placement::new(lanes, cells)), vectors }
    }
}

fn largest(values: &[f64]) -> f64 {
    values.iter().fold(0.0, |largest, value| value.abs().max(largest))
}

struct Leaf<'a> {
    path: Path<'a>,
    /// Of its wrong turns, for each [`MOST_TURNS`].
    counts: Vec<Count>,
}

impl<'a> Leaf<'a> {
    fn new(path: Path<'a>, catalogue: &mut Catalogue<'_>) -> Self {
        let count = |turns: &[(&TreeNode, usize)]| {
            let mut count = Count::default();
            turns.iter().for_each(|&turn| catalogue.add_wrong_turn(&mut count, turn));
            count
        };
        Self { counts: path.turns.chunks(MOST_TURNS).map(count).collect(), path }
    }
}
