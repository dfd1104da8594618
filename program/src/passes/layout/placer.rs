//! Chooses each node's placement in turn, by what its routes cost.

use std::collections::HashMap;
use std::rc::Rc;

use super::emit::{Emitter, Leg};
use super::grids::{self, channels_first};
use super::route::{BY_LANES, Destination, Folds, LEVEL, Operand, Piece, Prices, Route};
use super::tables::Router;
use super::targets::{distinct, targets};
use super::wanted::{Held, Term, Wanted};
use super::wishes::Wishes;
use crate::ir::graph::{Affine, Graph, Op};
use crate::ir::linear::Linear;
use crate::ir::placement::Placement;
use crate::ir::stage::Stage;
use crate::ir::weights::Weights;

/// What a block of a result is expected to cost later on, in rotations, apart from a series that reads it.
const BLOCK: f64 = 4.0;
/// The same for a result that nothing reads.
const RESULT: f64 = 1.5;
/// A convolution's source is worth moving if its route costs this many times its multiply-adds alone.
const WASTE: usize = 8;

/// A route for each term, and for an input that is not arranged term by term, its placement.
pub(super) struct Routes {
    legs: Vec<(Option<Rc<Placement>>, Route)>,
    tolerant: bool,
    pub(super) cost: f64,
}

pub(super) struct Placer<'a> {
    graph: &'a Graph<Stage>,
    readers: Vec<Vec<usize>>,
    pub(super) lanes: usize,
    pub(super) prices: Prices,
    pub(super) emitter: Emitter<'a>,
    /// A client's inputs are never held, as it can put them anywhere.
    pub(super) held: HashMap<usize, Held>,
    pub(super) wishes: Wishes,
}

/// The cheapest of what `attempt` makes of the targets, with the fewest diagonals for which it makes anything.
pub(super) fn cheapest<T, U>(
    targets: &[T],
    attempt: impl Fn(&T, usize) -> Option<(f64, U)>,
) -> Option<(f64, U)> {
    let best = |most_diagonals: usize| {
        targets.iter().filter_map(|target| attempt(target, most_diagonals)).min_by(|a, b| a.0.total_cmp(&b.0))
    };
    [128, 2048, usize::MAX].into_iter().find_map(best)
}

impl<'a> Placer<'a> {
    pub(super) fn new(graph: &'a Graph<Stage>, lanes: usize, prices: Prices) -> Self {
        let (emitter, wishes) = (Emitter::new(graph, lanes), Wishes::new(graph, lanes));
        Self { graph, readers: graph.readers(), lanes, prices, emitter, held: HashMap::new(), wishes }
    }

    /// A node's values as they are.
    fn itself(&self, node: usize) -> Wanted {
        Wanted::new(node, &Affine::uniform(self.graph.nodes[node].count(), &[(node, 1.0)], 0.0), self.lanes)
    }

    fn wanted(&self, node: usize) -> Wanted {
        match &self.graph.nodes[node].op {
            Op::Affine(affine) if !self.held.contains_key(&node) => Wanted::new(node, affine, self.lanes),
            _ => self.itself(node),
        }
    }

    fn targets(&self, wanted: &Wanted) -> Vec<Rc<Placement>> {
        let held = |source: usize| self.held.get(&source).map(|held| &held.placement);
        targets(wanted, &self.graph.nodes[wanted.node].shape, self.lanes, held)
    }

    /// The placements to try for a node that is made of these sums, each with what it adds to later costs.
    fn options(&self, node: usize, sums: &[&Wanted]) -> Vec<(Rc<Placement>, f64)> {
        let wish = self.wishes.of(node, sums, &self.held);
        let others = distinct(sums.iter().flat_map(|own| self.targets(own)).collect());
        let others = others.into_iter().filter(|own| wish.as_ref().is_none_or(|wish| wish.placement != *own));
        let wished = wish.as_ref().map(|own| (Rc::clone(&own.placement), -own.worth));
        wished.into_iter().chain(others.map(|own| (own, 0.0))).collect()
    }

    /// The route from an input, and the placement in which it takes that, unless it is arranged term by term.
    fn for_input(&self, router: &Router<'_>, node: usize) -> (Option<Rc<Placement>>, Route) {
        let arranged =
            router.for_input(self.emitter.packed.inputs.len(), |cells| self.emitter.has_input(node, cells));
        let padded = || Rc::new(Placement::padded(self.lanes, &self.graph.nodes[node].shape, false).closed());
        let home = self.wishes.of_class(node).cloned().unwrap_or_else(padded);
        let (home_cost, destination) = (self.prices.input * home.blocks.len() as f64, router.destination);
        let router = Router { most_diagonals: (arranged.cost / BY_LANES) as usize, ..*router };
        let is_worth_trying = arranged.cost > 4.0 * home_cost && self.lanes > 1;
        match is_worth_trying.then(|| router.for_blocks(&home)).flatten() {
            Some(route) if destination.total(&route) + home_cost < destination.total(&arranged) => {
                (Some(home), Route { cost: route.cost + home_cost, ..route })
            }
            _ => (None, arranged),
        }
    }

    fn leg(
        &self,
        term: &Term,
        target: &Placement,
        tolerant: bool,
        most: usize,
    ) -> Option<(Option<Rc<Placement>>, Route)> {
        let destination = Destination { lanes: self.lanes, blocks: target.blocks.len(), prices: self.prices };
        let source = self.held.get(&term.source).map(|held| &*held.placement);
        if let Linear::Identity { factor, .. } = term.map
            && source == Some(target)
        {
            let piece = |block: usize| {
                let operand = Operand::Rotated { block: block as u32, offset: 0 };
                Piece { block, operand, weights: Weights::Uniform(factor) }
            };
            return Some((
                None,
                destination.route((0..destination.blocks).map(piece).collect(), Folds::NONE, 1),
            ));
        }
        let by_table = term.table().and_then(|table| {
            let (matrix, classes) = (&*table.matrix, &table.classes[..]);
            let router = Router { matrix, classes, target, destination, tolerant, most_diagonals: most };
            source.map_or_else(
                || Some(self.for_input(&router, term.source)),
                |own| Some((None, router.for_blocks(own)?)),
            )
        });
        let by_grids =
            term.convolution().filter(|_| self.lanes > 1 || by_table.is_none()).and_then(|convolution| {
                let most = most.max(4096 + 4 * WASTE * term.map.entries() / self.lanes);
                if let Some(source) = source {
                    return Some((None, grids::route(convolution, [source, target], destination, most)?));
                }
                let home = channels_first(self.lanes, convolution.input_shape());
                let route = grids::route(convolution, [&home, target], destination, most)?;
                let cost = route.cost + self.prices.input * home.blocks.len() as f64;
                Some((Some(Rc::new(home)), Route { cost, ..route }))
            });
        by_table
            .into_iter()
            .chain(by_grids)
            .min_by(|a, b| destination.total(&a.1).total_cmp(&destination.total(&b.1)))
    }

    /// A route by tables with over `most` diagonals in a block is given up.
    pub(super) fn routes(
        &self,
        wanted: &Wanted,
        target: &Placement,
        tolerant: bool,
        most: usize,
    ) -> Option<Routes> {
        let legs: Vec<_> =
            wanted.terms.iter().map(|term| self.leg(term, target, tolerant, most)).collect::<Option<_>>()?;
        let levels = legs.iter().map(|(_, route)| route.levels).max().unwrap_or(0);
        let cost = legs.iter().map(|(_, route)| route.cost).sum::<f64>()
            + LEVEL * (levels * target.blocks.len()) as f64;
        Some(Routes { legs, tolerant, cost })
    }

    pub(super) fn emit(&mut self, wanted: &Wanted, routes: Routes, target: &Rc<Placement>) -> Held {
        let mut legs = Vec::new();
        for (&Term { source, .. }, (placement, route)) in wanted.terms.iter().zip(routes.legs) {
            let vectors = match (self.held.get(&source), placement) {
                (Some(held), _) => held.vectors.clone(),
                (None, home) => home
                    .iter()
                    .flat_map(|home| &home.blocks)
                    .map(|cells| self.emitter.input(source, cells))
                    .collect(),
            };
            legs.push(Leg { source, vectors, route });
        }
        let vectors = self.emitter.affine(wanted.node, legs, &wanted.constant, target, routes.tolerant);
        Held { placement: Rc::clone(target), vectors }
    }

    /// What each block of a node is expected to cost later on. A long series brings a bootstrap with it.
    fn block_cost(&self, node: usize) -> f64 {
        let of_reader = |&reader: &usize| match &self.graph.nodes[reader].op {
            Op::Unary(Stage::Series { coefficients, .. }, _) if coefficients.len() > 32 => {
                4.0 * (coefficients.len() as f64).sqrt()
            }
            _ => 0.0,
        };
        (if self.readers[node].is_empty() { RESULT } else { BLOCK })
            + self.readers[node].iter().map(of_reader).sum::<f64>()
    }

    /// The best free placement for a sum, with its cost and routes.
    pub(super) fn best(&self, wanted: &Wanted) -> Option<(f64, (Rc<Placement>, Routes))> {
        let option = |(target, later): &(Rc<Placement>, f64), most: usize| {
            let routes = self.routes(wanted, target, false, most)?;
            Some((
                later + routes.cost + self.block_cost(wanted.node) * target.blocks.len() as f64,
                (Rc::clone(target), routes),
            ))
        };
        cheapest(&self.options(wanted.node, &[wanted]), option)
    }

    /// What `look` finds if a node were placed so.
    pub(super) fn supposing<T>(&mut self, node: usize, held: Held, look: impl FnOnce(&mut Self) -> T) -> T {
        let real = self.held.insert(node, held);
        let found = look(self);
        self.held.remove(&node);
        self.held.extend(real.map(|real| (node, real)));
        found
    }

    /// Moves a large convolution's source to where that wants it, if it is no grid, or one that suits it badly.
    fn prepare_source(&mut self, wanted: &Wanted, term: &Term) -> Option<()> {
        let home = Rc::new(channels_first(self.lanes, term.large_convolution()?.input_shape()));
        (self.held.get(&term.source)?.placement != home).then_some(())?;
        let alone =
            Affine { terms: vec![(term.source, term.map.clone())], constant: wanted.constant.clone() };
        let alone = Wanted::new(wanted.node, &alone, self.lanes);
        let cost = |own: &Self| own.best(&alone).map_or(f64::INFINITY, |(_, (_, routes))| routes.cost);
        let as_it_is = cost(self);
        (as_it_is > 64.0 + BY_LANES * (WASTE * term.map.entries() / self.lanes) as f64).then_some(())?;
        let moved =
            self.supposing(term.source, Held { placement: Rc::clone(&home), vectors: Vec::new() }, |own| {
                cost(own)
            });
        let itself = self.itself(term.source);
        let most = ((as_it_is - moved) / BY_LANES) as usize;
        let routes =
            self.routes(&itself, &home, false, most).filter(|routes| routes.cost + moved < as_it_is)?;
        let held = self.emit(&itself, routes, &home);
        self.held.insert(term.source, held);
        self.emitter.end_group();
        Some(())
    }

    /// A node wherever it is, or is cheapest.
    pub(super) fn anywhere(&mut self, node: usize) -> Option<Held> {
        if let Some(held) = self.held.get(&node) {
            return Some(held.clone());
        }
        let wanted = self.wanted(node);
        for term in &wanted.terms {
            self.prepare_source(&wanted, term);
        }
        let (_, (placement, routes)) = self.best(&wanted)?;
        Some(self.emit(&wanted, routes, &placement))
    }

    /// What the one sum that reads a product would cost with the product here.
    fn cost_for_reader(&mut self, node: usize, placement: &Rc<Placement>) -> f64 {
        let [reader] = self.readers[node][..] else { return 0.0 };
        let Op::Affine(affine) = &self.graph.nodes[reader].op else { return 0.0 };
        let terms = affine.terms.iter().filter(|&&(source, _)| source == node).cloned().collect();
        let wanted = Wanted::new(reader, &Affine { terms, constant: affine.constant.clone() }, self.lanes);
        let held = Held { placement: Rc::clone(placement), vectors: Vec::new() };
        self.supposing(node, held, |own| own.best(&wanted)).map_or(f64::MAX.sqrt(), |(cost, _)| cost)
    }

    pub(super) fn product(&mut self, node: usize, operands: [usize; 2]) -> Option<Held> {
        if operands[0] == operands[1] {
            let Held { placement, vectors } = self.anywhere(operands[0])?;
            return Some(Held { vectors: self.emitter.product(node, &vectors, &vectors), placement });
        }
        let wanted = operands.map(|operand| self.wanted(operand));
        let is_free =
            wanted.iter().flat_map(|own| &own.terms).all(|term| !self.held.contains_key(&term.source));
        let mut targets = self.options(node, &wanted.each_ref());
        if is_free && targets.len() > 1 {
            targets.iter_mut().for_each(|(target, later)| *later += self.cost_for_reader(node, target));
        }
        let option = |(target, later): &(Rc<Placement>, f64), most: usize| {
            let mut routes = [
                self.routes(&wanted[0], target, false, most)?,
                self.routes(&wanted[1], target, false, most)?,
            ];
            // One operand's zeros clear whatever the other has in the unused lanes. A corner's sign has noise there.
            let side = usize::from(routes[1].cost > routes[0].cost);
            if !matches!(self.graph.nodes[operands[1 - side]].op, Op::Unary(..)) {
                routes[side] = self.routes(&wanted[side], target, true, most)?;
            }
            let blocks = self.block_cost(node) * target.blocks.len() as f64;
            Some((later + routes[0].cost + routes[1].cost + blocks, (Rc::clone(target), routes)))
        };
        let (_, (placement, [left, right])) = cheapest(&targets, option)?;
        let (left, right) =
            (self.emit(&wanted[0], left, &placement), self.emit(&wanted[1], right, &placement));
        Some(Held { vectors: self.emitter.product(node, &left.vectors, &right.vectors), placement })
    }

    /// Whether a sum should wait, to be routed straight to where its products want it.
    pub(super) fn waits(&self, node: usize, affine: &Affine) -> bool {
        let is_product = |&reader: &usize| matches!(self.graph.nodes[reader].op, Op::Product(..));
        self.readers[node].iter().all(is_product)
            && (affine.is_thin() || self.readers[node].len() == 1)
            && affine.terms.iter().all(|(_, map)| map.is_small())
            && !self.graph.outputs.contains(&node)
    }
}
