//! Writes routes and functions out as vectors.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::route::{Folds, Operand, Piece, Route, without_bits};
use crate::base::shared::Shared;
use crate::ir::graph::{Graph, Op};
use crate::ir::packed::{Arrangement, Packed, Vector, Wire};
use crate::ir::placement::{Block, Placement, bits};
use crate::ir::stage::{Guard, Stage, reach, series};
use crate::ir::weights::{Giant, Transform, Weights};
use crate::passes::schedule::Recipes;

/// A size below this is taken for zero, since a product of two scales for it would overflow.
pub(crate) const NEGLIGIBLE: f64 = 1e-100;

/// In one transform, counting each by the share of the lanes that its period is.
const MOST_DIAGONALS: usize = 256;

/// The terms of one sum for each giant step.
type ByGiantStep = BTreeMap<usize, Vec<(usize, Weights)>>;

/// The legs that share their folds, and for each block of the target, their terms.
struct Bundle {
    folds: Folds,
    /// Whether giant steps go by Horner's rule.
    is_chained: bool,
    sums: Vec<ByGiantStep>,
}

/// The giant steps from the furthest down to zero, each with the rotation that takes it to the next.
fn chained(mut sums: ByGiantStep) -> impl Iterator<Item = (Vec<(usize, Weights)>, usize)> {
    sums.entry(0).or_default();
    let nexts: Vec<usize> = sums.keys().rev().skip(1).copied().chain([0]).collect();
    sums.into_iter().rev().zip(nexts).map(|((giant, terms), next)| (terms, giant - next))
}

/// A route, with its source's node and vectors.
pub(super) struct Leg {
    pub(super) source: usize,
    pub(super) vectors: Vec<usize>,
    pub(super) route: Route,
}

/// Runs of this many lanes go round by one with each step: towards lane 0 if it `is_forward`.
#[derive(Clone, Copy)]
pub(super) struct Wrap {
    pub(super) length: usize,
    pub(super) is_forward: bool,
}

/// A vector that is rotated by a step at a time.
#[derive(Clone, Copy)]
pub(super) struct Slider {
    pub(super) vector: usize,
    pub(super) step: usize,
    pub(super) wrap: Option<Wrap>,
}

impl Slider {
    pub(super) fn plain(vector: usize, step: usize) -> Self {
        Self { vector, step, wrap: None }
    }
}

pub(super) struct Emitter<'a> {
    graph: &'a Graph<Stage>,
    pub(super) packed: Packed,
    inputs: HashMap<Arrangement, usize>,
    recipes: Recipes,
    /// The node whose size new vectors take.
    node: usize,
}

impl<'a> Emitter<'a> {
    pub(super) fn new(graph: &'a Graph<Stage>, lanes: usize) -> Self {
        Self {
            graph,
            packed: Packed { lanes, ..Packed::default() },
            inputs: HashMap::new(),
            recipes: Recipes::default(),
            node: 0,
        }
    }

    /// The size and the bound of a node's vectors.
    pub(super) fn sizes(&self, node: usize) -> [f64; 2] {
        let extent = self.graph.nodes[node].extent;
        let (likely, bound) = (extent.likely.size(), extent.proved.size());
        let size = if bound <= 1.1 * likely { bound } else { likely };
        [if size > NEGLIGIBLE { size } else { 1.0 }, bound]
    }

    pub(super) fn push_sized(&mut self, node: usize, wire: Wire, [size, bound]: [f64; 2]) -> usize {
        self.packed.vectors.push(Vector { wire, size, bound, node });
        self.packed.vectors.len() - 1
    }

    fn push_for(&mut self, node: usize, wire: Wire) -> usize {
        self.push_sized(node, wire, self.sizes(node))
    }

    fn push(&mut self, wire: Wire) -> usize {
        self.push_for(self.node, wire)
    }

    pub(super) fn end_group(&mut self) {
        if self.packed.ends.last().copied().unwrap_or(0) < self.packed.vectors.len() {
            self.packed.ends.push(self.packed.vectors.len());
        }
    }

    fn arrangement(&self, node: usize, cells: &Block) -> Arrangement {
        Arrangement {
            input: if let Op::Input(input) = self.graph.nodes[node].op { input } else { 0 },
            cells: cells.clone(),
        }
    }

    pub(super) fn has_input(&self, node: usize, cells: &Block) -> bool {
        self.inputs.contains_key(&self.arrangement(node, cells))
    }

    pub(super) fn input(&mut self, node: usize, cells: &Block) -> usize {
        self.arranged(node, self.arrangement(node, cells), self.sizes(node))
    }

    pub(super) fn arranged(&mut self, node: usize, arrangement: Arrangement, sizes: [f64; 2]) -> usize {
        if let Some(&known) = self.inputs.get(&arrangement) {
            return known;
        }
        let vector = self.push_sized(node, Wire::Input(self.packed.inputs.len()), sizes);
        self.packed.inputs.push(arrangement.clone());
        self.inputs.insert(arrangement, vector);
        vector
    }

    fn sum(&mut self, mut terms: Vec<(usize, Weights)>, constant: Weights) -> usize {
        if terms.is_empty() {
            terms.push((self.input(self.node, &Block::new()), Weights::ZERO));
        }
        self.push(Wire::Sum { terms, constant })
    }

    fn total(&mut self, terms: Vec<(usize, Weights)>) -> usize {
        if let [(only, Weights::Uniform(1.0))] = terms[..] { only } else { self.sum(terms, Weights::ZERO) }
    }

    fn rotated(&mut self, operand: usize, step: usize) -> usize {
        if step == 0 { operand } else { self.push(Wire::Rotate { operand, step, is_baby: false }) }
    }

    /// One of several rotations of a vector of `node`.
    fn baby(&mut self, node: usize, operand: usize, step: usize) -> usize {
        if step == 0 { operand } else { self.push_for(node, Wire::Rotate { operand, step, is_baby: true }) }
    }

    /// A run of a vector's rotations by multiples of a step, which are hoisted. The vector moves on to where the next
    /// run starts, if there is one, so that all runs share their keys.
    fn run(&mut self, vector: &mut usize, step: usize, run: usize, rest: usize) -> Vec<usize> {
        let (source, lanes) = (self.packed.vectors[*vector].node, self.packed.lanes);
        let mut all: Vec<usize> =
            (0..(run + 1).min(rest)).map(|turn| self.baby(source, *vector, turn * step % lanes)).collect();
        *vector = all[all.len() - 1];
        all.truncate(run);
        all
    }

    /// The first of two vectors after so many turns, with the second in the lanes that have gone round.
    fn wrapped(
        &mut self,
        [own, other]: [usize; 2],
        Wrap { length, is_forward }: Wrap,
        turns: usize,
    ) -> usize {
        let has_wrapped =
            |lane: usize| if is_forward { lane % length + turns >= length } else { lane % length < turns };
        let term = |vector: usize, wanted: bool| {
            let lanes = (0..self.packed.lanes).filter(|&lane| has_wrapped(lane) == wanted);
            (vector, Weights::Lanes(lanes.map(|lane| (lane as u32, 1.0)).collect()))
        };
        let terms = [term(own, false)].into_iter().chain((turns > 0).then(|| term(other, true))).collect();
        self.push_for(self.packed.vectors[own].node, Wire::Sum { terms, constant: Weights::ZERO })
    }

    /// `Σ left · right` over `count` steps of both.
    pub(super) fn sliding_sum(&mut self, node: usize, sides: [Slider; 2], count: usize) -> usize {
        let (run, mut sum, lanes) = (count.isqrt().next_power_of_two(), None, self.packed.lanes);
        let mut sides = sides.map(|own @ Slider { vector, wrap, .. }| {
            let other = wrap.filter(|_| count > 1).map(|wrap| {
                let step = if wrap.is_forward { lanes - wrap.length } else { wrap.length };
                (wrap, self.baby(self.packed.vectors[vector].node, vector, step % lanes))
            });
            (own, other)
        });
        self.node = node;
        for first in (0..count).step_by(run) {
            let [left, right] = sides.each_mut().map(|(Slider { vector, step, .. }, other)| {
                let all = self.run(vector, *step, run, count - first);
                let Some((wrap, other)) = other else { return all };
                let pairs = all.into_iter().zip(self.run(other, *step, run, count - first));
                pairs.zip(first..).map(|(pair, turns)| self.wrapped(pair.into(), *wrap, turns)).collect()
            });
            let terms = self.product(node, &left, &right).into_iter().chain(sum);
            sum = Some(self.total(terms.map(|term| (term, Weights::ONE)).collect()));
        }
        sum.expect("a product has terms")
    }

    fn doubled(&mut self, vector: usize, steps: impl Iterator<Item = usize>) -> usize {
        steps.fold(vector, |vector, step| {
            let rotated = self.rotated(vector, step);
            self.total(vec![(vector, Weights::ONE), (rotated, Weights::ONE)])
        })
    }

    fn masked(&mut self, vector: usize, cells: impl Iterator<Item = (u32, u32)>) -> usize {
        self.total(vec![(vector, Weights::new(cells.map(|(lane, _)| (lane, 1.0)).collect(), |_| false))])
    }

    /// A long chain of giant steps is cut into several transforms, since each has all its diagonals in memory at once.
    fn transformed(&mut self, operand: usize, giants: ByGiantStep) -> usize {
        let lanes = self.packed.lanes;
        let size = |terms: &[(usize, Weights)]| terms.iter().map(|(_, own)| own.period(lanes)).sum::<usize>();
        let whole: usize = giants.values().map(|terms| size(terms)).sum();
        let mut chain: Vec<Giant> = chained(giants).map(|(terms, step)| Giant { terms, step }).collect();
        let parts = whole.div_ceil(MOST_DIAGONALS * lanes).max(1);
        let (length, mut sum, mut rest) = (chain.len().div_ceil(parts), None, 0);
        while !chain.is_empty() {
            let mut part: Vec<Giant> = chain.drain(..length.min(chain.len())).collect();
            let next = part.last_mut().map_or(0, |last| std::mem::take(&mut last.step));
            let within: usize = part.iter().map(|giant| giant.step).sum();
            let earlier = sum.map(|sum| self.rotated(sum, (rest + within) % lanes));
            let own = self.push(Wire::Transform(operand, Shared::new(Transform(part))));
            let terms = earlier.into_iter().chain([own]).map(|term| (term, Weights::ONE));
            (sum, rest) = (Some(self.total(terms.collect())), next);
        }
        sum.expect("a chain ends with the step of zero")
    }

    /// Adds a transform for each pair of blocks with pieces that rotate, and returns the other pieces.
    fn add_transforms(&mut self, vectors: &[usize], route: Route, sums: &mut [ByGiantStep]) -> Vec<Piece> {
        let (mut pairs, mut rest) = (BTreeMap::<(usize, u32), Vec<(u32, Weights)>>::new(), Vec::new());
        for piece in route.pieces {
            match piece.operand {
                Operand::Rotated { block, offset } if route.split.transforms => {
                    pairs.entry((piece.block, block)).or_default().push((offset, piece.weights));
                }
                _ => rest.push(piece),
            }
        }
        for ((target, source), mut diagonals) in pairs {
            if let [(0, _)] = diagonals[..] {
                let operand = Operand::Rotated { block: source, offset: 0 };
                rest.extend(diagonals.pop().map(|(_, weights)| Piece { block: target, operand, weights }));
                continue;
            }
            let mut giants = ByGiantStep::new();
            for (offset, weights) in diagonals {
                let (baby, giant) = route.split.steps(offset);
                giants
                    .entry(giant)
                    .or_default()
                    .push((baby, weights.between_rotations(baby, giant, self.packed.lanes)));
            }
            let product = self.transformed(vectors[source as usize], giants);
            sums[target].entry(0).or_default().push((product, Weights::ONE));
        }
        rest
    }

    /// Adds a leg's terms to those of each target block.
    fn add_terms(&mut self, Leg { source, vectors, route }: Leg, sums: &mut [ByGiantStep]) {
        let (lanes, split) = (self.packed.lanes, route.split);
        let pieces = self.add_transforms(&vectors, route, sums);
        let baby = |operand: &Operand| match *operand {
            Operand::Rotated { block, offset } => Some((block, split.steps(offset).0)),
            Operand::Arranged(_) => None,
        };
        let wanted: BTreeSet<_> = pieces.iter().filter_map(|piece| baby(&piece.operand)).collect();
        let rotate =
            |(block, step): (u32, usize)| ((block, step), self.baby(source, vectors[block as usize], step));
        let babies: HashMap<_, _> = wanted.into_iter().map(rotate).collect();
        for piece in pieces {
            let (operand, (baby, giant)) = match piece.operand {
                Operand::Arranged(cells) => (self.input(source, &cells), (0, 0)),
                Operand::Rotated { block, offset } => {
                    (babies[&(block, split.steps(offset).0)], split.steps(offset))
                }
            };
            let term = (operand, piece.weights.between_rotations(baby, giant, lanes));
            sums[piece.block].entry(giant).or_default().push(term);
        }
    }

    /// The terms that one block's sums come to, after their giant steps.
    fn after_giants(&mut self, sums: ByGiantStep, is_chained: bool) -> Vec<(usize, Weights)> {
        let mut terms = Vec::new();
        let steps: Vec<_> = match is_chained {
            true => chained(sums).collect(),
            false => sums.into_iter().map(|(giant, own)| (own, giant)).collect(),
        };
        for (own, step) in steps {
            if step == 0 {
                terms.extend(own);
                continue;
            }
            let mut total = self.total(own);
            if let Some(earlier) = terms.pop_if(|_| is_chained) {
                total = self.total(vec![earlier, (total, Weights::ONE)]);
            }
            terms.push((self.rotated(total, step), Weights::ONE));
        }
        terms
    }

    /// The same after their folds.
    fn folded(
        &mut self,
        terms: Vec<(usize, Weights)>,
        folds: &Folds,
        cells: &Block,
    ) -> Vec<(usize, Weights)> {
        let lanes = self.packed.lanes;
        if terms.is_empty() || folds.cycles | folds.sums | folds.copies == 0 {
            return terms;
        }
        let mut vector = self.total(terms);
        vector = self.doubled(vector, bits(folds.cycles | folds.sums));
        if folds.clears {
            vector = self.masked(vector, without_bits(cells, folds.copies));
        }
        vector = self.doubled(vector, bits(folds.copies).map(|bit| lanes - bit));
        vec![(if folds.masks { self.masked(vector, cells.iter().copied()) } else { vector }, Weights::ONE)]
    }

    /// The sum of the legs and `constant`, for each block of the target.
    pub(super) fn affine(
        &mut self,
        node: usize,
        legs: Vec<Leg>,
        constant: &[f64],
        target: &Placement,
        tolerant: bool,
    ) -> Vec<usize> {
        self.node = node;
        let mut bundles: Vec<Bundle> = Vec::new();
        for leg in legs {
            let number = bundles.iter().position(|own| own.folds == leg.route.folds).unwrap_or_else(|| {
                let sums = vec![ByGiantStep::new(); target.blocks.len()];
                bundles.push(Bundle { folds: leg.route.folds.clone(), is_chained: true, sums });
                bundles.len() - 1
            });
            let has_giants = |piece: &Piece| matches!(piece.operand, Operand::Rotated { offset, .. } if leg.route.split.steps(offset).1 != 0);
            bundles[number].is_chained &= leg.route.is_weighed || !leg.route.pieces.iter().any(has_giants);
            self.add_terms(leg, &mut bundles[number].sums);
        }
        let block = |(number, cells): (usize, &Block)| {
            let mut terms = Vec::new();
            for Bundle { folds, is_chained, sums } in &mut bundles {
                let own = self.after_giants(std::mem::take(&mut sums[number]), *is_chained);
                terms.extend(self.folded(own, folds, cells));
            }
            let constants = cells.iter().map(|&(lane, row)| (lane, constant[row as usize])).collect();
            self.sum(terms, Weights::new(constants, |count| tolerant || count == target.lanes))
        };
        target.blocks.iter().enumerate().map(block).collect()
    }

    pub(super) fn product(&mut self, node: usize, left: &[usize], right: &[usize]) -> Vec<usize> {
        left.iter()
            .zip(right)
            .map(|(&left, &right)| self.push_for(node, Wire::Product(left, right)))
            .collect()
    }

    fn plus_in_vacant(&mut self, vector: usize, placement: &Placement, block: usize, value: f64) -> usize {
        let vacant = placement
            .vacant(block)
            .map(|lane| (lane, value))
            .take_while(|_| value.abs() > 1e-14 * self.packed.vectors[vector].size);
        match Weights::new(vacant.collect(), |_| false) {
            Weights::Uniform(_) => vector,
            constant => self.sum(vec![(vector, Weights::ONE)], constant),
        }
    }

    pub(super) fn stage(
        &mut self,
        node: usize,
        stage: &Stage,
        source: usize,
        vectors: &[usize],
        placement: &Placement,
    ) -> Vec<usize> {
        let mut vectors = vectors.to_vec();
        if let Stage::Guard(Guard::Range { doublings }) = *stage {
            self.node = node;
            vectors
                .iter_mut()
                .for_each(|vector| *vector = self.total(vec![(*vector, Weights::Uniform(reach(doublings)))]));
            let slack = (reach(doublings) - 1.0) / 4.0;
            vectors.iter_mut().for_each(|vector| {
                *vector = self.push(Wire::Steady { operand: *vector, slack, absorbs: false })
            });
            // They stay in one group with their witness. A bootstrap between them could bring a large value back small.
            for _ in 0..doublings {
                vectors.iter_mut().for_each(|vector| *vector = self.push(Wire::Double(*vector)));
            }
        }
        let mut polynomial = None;
        let one = |(block, vector): (usize, usize)| match stage {
            Stage::Guard(guard) => self.push_for(node, Wire::Witness(vector, *guard)),
            Stage::Steady(slack) => {
                self.push_for(node, Wire::Steady { operand: vector, slack: *slack, absorbs: false })
            }
            Stage::Series { coefficients, filler, slack } => {
                self.node = source;
                let filled = self.plus_in_vacant(vector, placement, block, *filler);
                let steady =
                    self.push(Wire::Steady { operand: filled, slack: *slack, absorbs: *filler != 0.0 });
                self.node = node;
                let polynomial =
                    polynomial.get_or_insert_with(|| self.recipes.polynomial(coefficients)).clone();
                let value = self.push(Wire::Series(steady, polynomial));
                self.plus_in_vacant(value, placement, block, -series(coefficients, *filler))
            }
        };
        vectors.into_iter().enumerate().map(one).collect()
    }
}
