//! Where later operations want a node, which its own routes cannot tell.

use std::collections::HashMap;
use std::rc::Rc;

use super::cycles::{Cycles, Form};
use super::grids::channels_first;
use super::spread::Spread;
use super::wanted::{Held, Wanted};
use crate::ir::graph::{Graph, Op};
use crate::ir::linear::{Convolution, Linear};
use crate::ir::placement::Placement;
use crate::ir::stage::Stage;

/// What it would cost to move a block later on, in rotations: to turn its axes, and to shuffle its channels.
const TURN: f64 = 32.0;
const SHUFFLE: f64 = 128.0;

pub(super) struct Wish {
    pub(super) placement: Rc<Placement>,
    /// What meeting it saves, in rotations.
    pub(super) worth: f64,
}

pub(super) struct Wishes {
    /// For each node, the first of those that meet it value by value. Such a *class* is best in one placement.
    classes: Vec<usize>,
    /// For the classes that have to do with a large convolution or a product of matrices.
    by_class: HashMap<usize, Class>,
    /// For dense layers whose results go into such a product.
    by_node: HashMap<usize, Rc<Placement>>,
}

#[derive(Default)]
struct Class {
    /// Where a convolution wants it, until one of its nodes is placed.
    placement: Option<Rc<Placement>>,
    is_placed: bool,
}

fn classes(graph: &Graph<Stage>) -> Vec<usize> {
    let first = |links: &[usize], node: usize| {
        std::iter::successors(Some(node), |&own| Some(links[own]).filter(|&next| next != own))
            .last()
            .unwrap_or(node)
    };
    let mut links: Vec<usize> = (0..graph.nodes.len()).collect();
    for (number, node) in graph.nodes.iter().enumerate() {
        let met = match &node.op {
            Op::Affine(affine) => {
                affine.terms.iter().filter(|own| own.1.is_diagonal()).map(|own| own.0).collect()
            }
            Op::MatrixProduct(..) => Vec::new(),
            other => other.operands(),
        };
        for operand in met.into_iter().filter(|&own| graph.nodes[own].count() == node.count()) {
            let pair = [number, operand].map(|own| first(&links, own));
            for own in pair.into_iter().chain([number]) {
                links[own] = pair[0].min(pair[1]);
            }
        }
    }
    (0..links.len()).map(|node| first(&links, node)).collect()
}

fn large_convolutions(op: &Op<Stage>) -> impl Iterator<Item = (usize, &Convolution)> {
    let terms = if let Op::Affine(affine) = op { &affine.terms[..] } else { &[] };
    terms.iter().filter_map(|(source, map)| match map {
        Linear::Convolution(own) if !map.is_small() => Some((*source, &**own)),
        _ => None,
    })
}

/// The dense layer that an operand is a permutation of, and its placement as `spread`, if that leaves each of its
/// vectors in the lane of one token.
fn dense_home(
    graph: &Graph<Stage>,
    operand: usize,
    spread: Spread,
    tokens: usize,
) -> Option<(usize, Rc<Placement>)> {
    let Op::Affine(affine) = &graph.nodes[operand].op else { return None };
    let (node, picks) = match &affine.terms[..] {
        [(source, Linear::Sparse(map))] => (*source, map.picks()?),
        _ => (operand, (0..affine.constant.len()).collect()),
    };
    let (_, dense) = large_convolutions(&graph.nodes[node].op).next()?;
    let mut numbers = vec![None; graph.nodes[node].count()];
    spread.sources.iter().enumerate().for_each(|(number, &value)| numbers[picks[value]] = Some(number));
    let placement = spread.placement.relabelled(&numbers.into_iter().collect::<Option<Vec<_>>>()?)?;
    let is_at_token = |value: usize| {
        placement.nearest(value, 0).0 as usize % tokens == value / dense.outputs % dense.images
    };
    (0..placement.count()).all(is_at_token).then(|| (node, Rc::new(placement)))
}

impl Wishes {
    pub(super) fn new(graph: &Graph<Stage>, lanes: usize) -> Self {
        let mut own = Self { classes: classes(graph), by_class: HashMap::new(), by_node: HashMap::new() };
        for (number, node) in graph.nodes.iter().enumerate().filter(|_| lanes > 1) {
            for (source, convolution) in large_convolutions(&node.op) {
                let home = || Rc::new(channels_first(lanes, convolution.input_shape()));
                own.by_class.entry(own.classes[source]).or_default().placement.get_or_insert_with(home);
            }
            let Op::MatrixProduct(left, right, whole) = node.op else { continue };
            own.by_class.entry(own.classes[number]).or_default();
            let homes = |form: Form| {
                let cycles = Cycles::new(form, whole, lanes)?;
                let mut homes = vec![dense_home(graph, right, cycles.right(0), cycles.tokens)?];
                if form == Form::Scoring {
                    homes.push(dense_home(graph, left, cycles.left(), cycles.tokens)?);
                }
                Some(homes)
            };
            own.by_node.extend(Form::ALL.into_iter().find_map(homes).into_iter().flatten());
        }
        own
    }

    pub(super) fn note(&mut self, node: usize, placement: &Rc<Placement>) {
        if let Some(class) = self.by_class.get_mut(&self.classes[node]).filter(|own| !own.is_placed) {
            *class = Class { placement: Some(Rc::clone(placement)), is_placed: true };
        }
    }

    pub(super) fn of_class(&self, node: usize) -> Option<&Rc<Placement>> {
        self.by_class.get(&self.classes[node])?.placement.as_ref()
    }

    /// For a node that is made of these sums. Its class counts only if nothing else ties it to a placement.
    pub(super) fn of(&self, node: usize, sums: &[&Wanted], held: &HashMap<usize, Held>) -> Option<Wish> {
        let wish = |placement: &Rc<Placement>, worth: f64| Wish {
            placement: Rc::clone(placement),
            worth: worth * placement.blocks.len() as f64,
        };
        let is_tied = sums.iter().flat_map(|own| &own.terms).any(|term| {
            term.convolution().is_some() || term.map.is_diagonal() && held.contains_key(&term.source)
        });
        let of_class = || Some(wish(self.of_class(node).filter(|_| !is_tied)?, TURN));
        self.by_node.get(&node).map(|own| wish(own, SHUFFLE)).or_else(of_class)
    }
}
