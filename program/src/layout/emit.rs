//! Writes routes and functions out as vectors.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::packed::{Packed, Vector, View, Weights, Wire};
use super::placement::{Block, Placement, bits};
use super::route::{Folds, Operand, Route, steps, without_bits};
use crate::graph::{Graph, Op};
use crate::stage::{Guard, Stage, reach, series};

/// A size below this is taken for zero, since a product of two scales for it would overflow.
pub(crate) const NEGLIGIBLE: f64 = 1e-100;

/// The terms of one sum for each giant step.
type ByGiantStep = BTreeMap<usize, Vec<(usize, Weights)>>;

/// A route, with its source's node and vectors.
pub(super) struct Leg {
    pub(super) source: usize,
    pub(super) vectors: Vec<usize>,
    pub(super) route: Route,
}

pub(super) struct Emitter<'a> {
    graph: &'a Graph<Stage>,
    pub(super) packed: Packed,
    views: HashMap<View, usize>,
    /// The node whose size new vectors take.
    node: usize,
}

impl<'a> Emitter<'a> {
    pub(super) fn new(graph: &'a Graph<Stage>, lanes: usize) -> Self {
        Self { graph, packed: Packed { lanes, ..Packed::default() }, views: HashMap::new(), node: 0 }
    }

    fn push_for(&mut self, node: usize, wire: Wire) -> usize {
        let extent = self.graph.nodes[node].extent;
        let (likely, bound) = (extent.likely.size(), extent.proved.size());
        let size = if bound <= 1.1 * likely { bound } else { likely };
        self.packed.vectors.push(Vector {
            wire,
            size: if size > NEGLIGIBLE { size } else { 1.0 },
            bound,
            node,
        });
        self.packed.vectors.len() - 1
    }

    fn push(&mut self, wire: Wire) -> usize {
        self.push_for(self.node, wire)
    }

    pub(super) fn end_group(&mut self) {
        if self.packed.ends.last().copied().unwrap_or(0) < self.packed.vectors.len() {
            self.packed.ends.push(self.packed.vectors.len());
        }
    }

    fn view_of(&self, node: usize, cells: &Block) -> View {
        View {
            input: if let Op::Input(input) = self.graph.nodes[node].op { input } else { 0 },
            cells: cells.clone(),
        }
    }

    pub(super) fn has_view(&self, node: usize, cells: &Block) -> bool {
        self.views.contains_key(&self.view_of(node, cells))
    }

    pub(super) fn view(&mut self, node: usize, cells: &Block) -> usize {
        let view = self.view_of(node, cells);
        if let Some(&known) = self.views.get(&view) {
            return known;
        }
        let vector = self.push_for(node, Wire::Input(self.packed.views.len()));
        self.packed.views.push(view.clone());
        self.views.insert(view, vector);
        vector
    }

    fn sum(&mut self, mut terms: Vec<(usize, Weights)>, constant: Weights) -> usize {
        if terms.is_empty() {
            terms.push((self.view(self.node, &Block::new()), Weights::ZERO));
        }
        self.push(Wire::Sum { terms, constant })
    }

    fn total(&mut self, terms: Vec<(usize, Weights)>) -> usize {
        if let [(only, Weights::Uniform(1.0))] = terms[..] { only } else { self.sum(terms, Weights::ZERO) }
    }

    fn rotated(&mut self, operand: usize, step: usize) -> usize {
        if step == 0 { operand } else { self.push(Wire::Rotate { operand, step, is_baby: false }) }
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

    /// Adds a leg's terms to those of each target block.
    fn add_terms(&mut self, Leg { source, vectors, route }: Leg, sums: &mut [ByGiantStep]) {
        let lanes = self.packed.lanes;
        let baby = |operand: &Operand| match *operand {
            Operand::Rotated { block, offset } => Some((block, steps(offset, route.stride, lanes).0)),
            Operand::View(_) => None,
        };
        let wanted: BTreeSet<_> = route.pieces.iter().filter_map(|piece| baby(&piece.operand)).collect();
        let rotate = |(block, step): (u32, usize)| {
            let operand = vectors[block as usize];
            (
                (block, step),
                if step == 0 {
                    operand
                } else {
                    self.push_for(source, Wire::Rotate { operand, step, is_baby: true })
                },
            )
        };
        let babies: HashMap<_, _> = wanted.into_iter().map(rotate).collect();
        for piece in route.pieces {
            let (operand, giant) = match piece.operand {
                Operand::View(cells) => (self.view(source, &cells), 0),
                Operand::Rotated { block, offset } => {
                    let (baby, giant) = steps(offset, route.stride, lanes);
                    (babies[&(block, baby)], giant)
                }
            };
            sums[piece.block]
                .entry(giant)
                .or_default()
                .push((operand, piece.weights.before_rotation(giant, lanes)));
        }
    }

    /// The terms that one block's sums come to, after their giant steps and folds.
    fn folded(&mut self, sums: ByGiantStep, folds: &Folds, cells: &Block) -> Vec<(usize, Weights)> {
        let (lanes, mut terms) = (self.packed.lanes, Vec::new());
        for (giant, own) in sums {
            if giant == 0 {
                terms.extend(own);
            } else {
                let total = self.total(own);
                terms.push((self.rotated(total, giant), Weights::ONE));
            }
        }
        if terms.is_empty() || (folds.period, folds.sums, folds.copies) == (lanes, 0, 0) {
            return terms;
        }
        let mut vector = self.total(terms);
        vector = self.doubled(vector, bits((lanes - folds.period) | folds.sums));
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
        // Legs with the same folds share them.
        let mut kinds: Vec<(Folds, Vec<ByGiantStep>)> = Vec::new();
        for leg in legs {
            let kind = kinds.iter().position(|(folds, _)| *folds == leg.route.folds).unwrap_or_else(|| {
                kinds.push((leg.route.folds.clone(), vec![ByGiantStep::new(); target.blocks.len()]));
                kinds.len() - 1
            });
            self.add_terms(leg, &mut kinds[kind].1);
        }
        let block = |(number, cells): (usize, &Block)| {
            let terms = kinds
                .iter_mut()
                .flat_map(|(folds, sums)| self.folded(std::mem::take(&mut sums[number]), folds, cells))
                .collect();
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
                let value = self.push(Wire::Series(steady, coefficients.clone()));
                self.plus_in_vacant(value, placement, block, -series(coefficients, *filler))
            }
        };
        vectors.into_iter().enumerate().map(one).collect()
    }
}
