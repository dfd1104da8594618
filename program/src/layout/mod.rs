//! Places arrays in ciphertexts. The slots are divided into *lanes*, each with a slot for every record of a
//! pack. With one lane, a value is a ciphertext and nothing rotates; with a lane for each slot, a pack is one record.

mod emit;
mod packed;
mod placement;
mod route;

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

pub(crate) use emit::NEGLIGIBLE;
use emit::{Emitter, Leg};
use packed::Output;
pub(crate) use packed::{ByLane, Packed, View, Weights, Wire};
pub(crate) use placement::Block;
use placement::Placement;
use route::{LEVEL, Route, Router, VIEW};

use crate::graph::{Affine, Graph, Op};
use crate::stage::Stage;

/// What a block of a result is expected to cost later on, in rotations.
const BLOCK: f64 = 4.0;
/// The most vectors, and terms of their sums, in one program.
const MOST_TERMS: usize = 1 << 22;

#[derive(Clone)]
struct Held {
    placement: Rc<Placement>,
    vectors: Vec<usize>,
}

/// A node as a sum that can be routed anywhere.
struct Wanted {
    node: usize,
    affine: Affine,
    /// Of each term's rows.
    classes: Vec<Vec<Option<u32>>>,
}

/// A route for each term, and for an input that does not go by views, its placement.
struct Routes {
    legs: Vec<(Option<Rc<Placement>>, Route)>,
    tolerant: bool,
    cost: f64,
}

struct Placer<'a> {
    graph: &'a Graph<Stage>,
    readers: Vec<Vec<usize>>,
    lanes: usize,
    emitter: Emitter<'a>,
    /// Inputs are never held, as the client can put them anywhere.
    held: HashMap<usize, Held>,
}

/// The cheapest of what `attempt` makes of the targets, at the least patience with which it makes anything.
fn cheapest<T, U>(targets: &[T], attempt: impl Fn(&T, usize) -> Option<(f64, U)>) -> Option<(f64, U)> {
    let best = |patience: usize| {
        targets.iter().filter_map(|target| attempt(target, patience)).min_by(|a, b| a.0.total_cmp(&b.0))
    };
    [128, 2048, usize::MAX].into_iter().find_map(best)
}

impl Placer<'_> {
    fn wanted(&self, node: usize) -> Wanted {
        let affine = match &self.graph.nodes[node].op {
            Op::Affine(affine) if !self.held.contains_key(&node) => affine.clone(),
            _ => Affine::uniform(self.graph.nodes[node].count(), &[(node, 1.0)], 0.0),
        };
        Wanted {
            node,
            classes: affine.terms.iter().map(|(_, matrix)| matrix.first_equal_rows()).collect(),
            affine,
        }
    }

    fn candidates(&self, Wanted { node, affine, .. }: &Wanted) -> Vec<Rc<Placement>> {
        let (lanes, shape, count) = (self.lanes, &self.graph.nodes[*node].shape, affine.constant.len());
        if lanes == 1 {
            return vec![Rc::new(Placement::flat(1, count))];
        }
        let placed = affine
            .terms
            .iter()
            .filter_map(|(source, matrix)| Some((&self.held.get(source)?.placement, &**matrix)));
        let mut all: Vec<_> = placed
            .clone()
            .filter(|(own, _)| own.count() == count)
            .map(|(own, _)| Rc::clone(own))
            .take(2)
            .collect();
        let terms: Vec<_> = placed.map(|(own, matrix)| (&**own, matrix)).collect();
        if !terms.is_empty() {
            all.extend([false, true].map(|packs| Rc::new(Placement::inherited(lanes, count, &terms, packs))));
        }
        all.extend([Placement::padded(lanes, shape, false), Placement::flat(lanes, count)].map(Rc::new));
        let longest = affine.terms.iter().map(|(_, matrix)| matrix.longest_row()).max().unwrap_or(0);
        if terms.is_empty() && longest == 1 {
            all.push(Rc::new(Placement::padded(lanes, shape, true)));
        }
        // A sum over the highest bits leaves copies of its result, where others leave partial sums.
        let least = if terms.is_empty() { lanes / longest.next_power_of_two() } else { 1 };
        let closed = |own: &Rc<Placement>| {
            Some(own.span().max(least))
                .filter(|&period| period < lanes)
                .map(|period| Rc::new(own.repeated(period)))
        };
        let all = distinct(all);
        distinct(all.iter().cloned().chain(all.iter().filter(|_| longest > 1).filter_map(closed)).collect())
    }

    /// The route from an input, and the placement in which it takes that, unless it goes by views.
    fn for_input(&self, router: &Router<'_>, node: usize) -> (Option<Rc<Placement>>, Route) {
        let by_views =
            router.for_views(self.emitter.packed.views.len(), |cells| self.emitter.has_view(node, cells));
        let home = Placement::padded(self.lanes, &self.graph.nodes[node].shape, false);
        let home_cost = VIEW * home.blocks.len() as f64;
        let router = Router { patience: (by_views.cost / route::BY_LANES) as usize, ..*router };
        let is_worth_trying = by_views.cost > 4.0 * home_cost && self.lanes > 1;
        match is_worth_trying.then(|| router.for_blocks(&home)).flatten() {
            Some(route) if router.total(&route) + home_cost < router.total(&by_views) => {
                (Some(Rc::new(home)), Route { cost: route.cost + home_cost, ..route })
            }
            _ => (None, by_views),
        }
    }

    fn routes(&self, wanted: &Wanted, target: &Placement, tolerant: bool, patience: usize) -> Option<Routes> {
        let leg = |((source, matrix), classes): (&(usize, Arc<_>), &Vec<_>)| {
            let router = Router { matrix, classes, target, tolerant, patience };
            match self.held.get(source) {
                Some(held) => Some((None, router.for_blocks(&held.placement)?)),
                None => Some(self.for_input(&router, *source)),
            }
        };
        let legs: Vec<_> = wanted.affine.terms.iter().zip(&wanted.classes).map(leg).collect::<Option<_>>()?;
        let levels = legs.iter().map(|(_, route)| route.levels).max().unwrap_or(0);
        let cost = legs.iter().map(|(_, route)| route.cost).sum::<f64>()
            + LEVEL * (levels * target.blocks.len()) as f64;
        Some(Routes { legs, tolerant, cost })
    }

    fn emit(&mut self, wanted: &Wanted, routes: Routes, target: &Placement) -> Vec<usize> {
        let mut legs = Vec::new();
        for (&(source, _), (placement, route)) in wanted.affine.terms.iter().zip(routes.legs) {
            let vectors = match (self.held.get(&source), placement) {
                (Some(held), _) => held.vectors.clone(),
                (None, home) => home
                    .iter()
                    .flat_map(|home| &home.blocks)
                    .map(|cells| self.emitter.view(source, cells))
                    .collect(),
            };
            legs.push(Leg { source, vectors, route });
        }
        self.emitter.affine(wanted.node, legs, &wanted.affine.constant, target, routes.tolerant)
    }

    /// The best free placement for a sum, with its cost and routes.
    fn best(&self, wanted: &Wanted) -> Option<(f64, (Rc<Placement>, Routes))> {
        let targets = self.candidates(wanted);
        let option = |target: &Rc<Placement>, patience: usize| {
            let routes = self.routes(wanted, target, false, patience)?;
            Some((routes.cost + BLOCK * target.blocks.len() as f64, (Rc::clone(target), routes)))
        };
        cheapest(&targets, option)
    }

    /// A node wherever it is, or is cheapest.
    fn anywhere(&mut self, node: usize) -> Option<Held> {
        if let Some(held) = self.held.get(&node) {
            return Some(held.clone());
        }
        let wanted = self.wanted(node);
        let (_, (placement, routes)) = self.best(&wanted)?;
        Some(Held { vectors: self.emit(&wanted, routes, &placement), placement })
    }

    /// What the one sum that reads a product would cost with the product here.
    fn cost_for_reader(&mut self, node: usize, placement: &Rc<Placement>) -> f64 {
        let [reader] = self.readers[node][..] else { return 0.0 };
        let Op::Affine(affine) = &self.graph.nodes[reader].op else { return 0.0 };
        let terms: Vec<_> = affine.terms.iter().filter(|&&(source, _)| source == node).cloned().collect();
        let classes = terms.iter().map(|(_, matrix)| matrix.first_equal_rows()).collect();
        self.held.insert(node, Held { placement: Rc::clone(placement), vectors: Vec::new() });
        let best = self.best(&Wanted { node: reader, affine: Affine { terms, ..affine.clone() }, classes });
        self.held.remove(&node);
        best.map_or(0.0, |(cost, _)| cost)
    }

    fn product(&mut self, node: usize, operands: [usize; 2]) -> Option<Held> {
        if operands[0] == operands[1] {
            let Held { placement, vectors } = self.anywhere(operands[0])?;
            return Some(Held { vectors: self.emitter.product(node, &vectors, &vectors), placement });
        }
        let wanted = operands.map(|operand| self.wanted(operand));
        let is_free = wanted
            .iter()
            .flat_map(|own| &own.affine.terms)
            .all(|(source, _)| !self.held.contains_key(source));
        let targets = distinct(wanted.iter().flat_map(|own| self.candidates(own)).collect());
        let looks_ahead = is_free && targets.len() > 1;
        let targets: Vec<_> = targets
            .iter()
            .map(|target| (target, if looks_ahead { self.cost_for_reader(node, target) } else { 0.0 }))
            .collect();
        let option = |&(target, later): &(&Rc<Placement>, f64), patience: usize| {
            let mut routes = [
                self.routes(&wanted[0], target, false, patience)?,
                self.routes(&wanted[1], target, false, patience)?,
            ];
            // One operand's zeros clear whatever the other has in the unused lanes. A corner's sign has noise there.
            let side = usize::from(routes[1].cost > routes[0].cost);
            if !matches!(self.graph.nodes[operands[1 - side]].op, Op::Unary(..)) {
                routes[side] = self.routes(&wanted[side], target, true, patience)?;
            }
            Some((
                later + routes[0].cost + routes[1].cost + BLOCK * target.blocks.len() as f64,
                (Rc::clone(target), routes),
            ))
        };
        let (_, (placement, [left, right])) = cheapest(&targets, option)?;
        let (left, right) =
            (self.emit(&wanted[0], left, &placement), self.emit(&wanted[1], right, &placement));
        Some(Held { vectors: self.emitter.product(node, &left, &right), placement })
    }

    /// Whether a sum should wait, to be routed straight to where its products want it.
    fn waits(&self, node: usize, affine: &Affine) -> bool {
        let is_product = |&reader: &usize| matches!(self.graph.nodes[reader].op, Op::Product(..));
        self.readers[node].iter().all(is_product) && (affine.is_thin() || self.readers[node].len() == 1)
    }

    fn place(&mut self, node: usize) -> Option<()> {
        let held = match &self.graph.nodes[node].op {
            Op::Input(_) => return Some(()),
            Op::Affine(affine) if self.waits(node, affine) && !self.graph.outputs.contains(&node) => {
                return Some(());
            }
            Op::Affine(_) => self.anywhere(node)?,
            Op::Product(left, right) => self.product(node, [*left, *right])?,
            Op::Unary(stage, operand) => {
                let Held { placement, vectors } = self.anywhere(*operand)?;
                Held { vectors: self.emitter.stage(node, stage, *operand, &vectors, &placement), placement }
            }
        };
        self.held.insert(node, held);
        self.emitter.end_group();
        Some(())
    }
}

fn distinct(all: Vec<Rc<Placement>>) -> Vec<Rc<Placement>> {
    let firsts = all.iter().enumerate().filter(|&(number, own)| !all[..number].contains(own));
    firsts.map(|(_, own)| Rc::clone(own)).collect()
}

/// The most lanes that a graph has a use for.
pub(crate) fn useful_lanes(graph: &Graph<Stage>) -> usize {
    let own = |node: &crate::graph::Node<Stage>| {
        let padded =
            node.shape.iter().fold(1usize, |count, length| count.saturating_mul(length.next_power_of_two()));
        let Op::Affine(affine) = &node.op else { return padded };
        let on_inputs =
            affine.terms.iter().filter(|(source, _)| matches!(graph.nodes[*source].op, Op::Input(_)));
        padded.saturating_mul(
            on_inputs.map(|(_, matrix)| matrix.longest_row()).max().unwrap_or(0).next_power_of_two(),
        )
    };
    graph.nodes.iter().map(own).max().unwrap_or(1)
}

/// The graph on vectors of this many lanes, unless that takes too many of them.
pub(crate) fn lay_out(graph: &Graph<Stage>, lanes: usize) -> Option<Packed> {
    (graph.work() / lanes <= MOST_TERMS).then_some(())?;
    let mut placer = Placer {
        graph,
        readers: graph.readers(),
        lanes,
        emitter: Emitter::new(graph, lanes),
        held: HashMap::new(),
    };
    (0..graph.nodes.len()).try_for_each(|node| {
        placer.place(node).filter(|()| placer.emitter.packed.vectors.len() <= MOST_TERMS)
    })?;
    for &node in &graph.outputs {
        let Held { placement, vectors } = placer.anywhere(node)?;
        let cells = (0..placement.count()).map(|value| placement.nearest(value, 0)).collect();
        placer.emitter.packed.outputs.push(Output { vectors, cells });
        placer.emitter.end_group();
    }
    Some(placer.emitter.packed)
}
