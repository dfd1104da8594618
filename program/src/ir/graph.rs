//! A program as a list of nodes, each after its operands. Its functions are exact at first, and then polynomials.

use std::collections::HashMap;
use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::base::shared::by_content;
use crate::ir::interval::Interval;
use crate::ir::linear::Linear;
use crate::ir::matrices::Dimensions;
use crate::ir::shape;

/// The most values in all the nodes of a graph.
pub(crate) const MOST_PROGRAM_VALUES: usize = 1 << 28;

/// The most bytes of its weights. A program's file holds 4 GiB, with its steps.
pub(crate) const MOST_WEIGHT_BYTES: usize = 3 << 30;

/// A function that a node applies to each value.
pub(crate) trait Unary: Clone + PartialEq {
    fn value(&self, x: f64) -> f64;

    fn values(&self, all: &[f64]) -> Vec<f64> {
        all.iter().map(|&x| self.value(x)).collect()
    }

    /// The time of one value, in products.
    fn work(&self) -> usize {
        16
    }
}

/// `Σ matrix · node + constant`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Affine {
    pub(crate) terms: Vec<(usize, Linear)>,
    #[serde(with = "by_content")]
    pub(crate) constant: Arc<[f64]>,
}

impl Affine {
    /// `Σ weight · node + constant`, for nodes of `count` values.
    pub(crate) fn uniform(count: usize, terms: &[(usize, f64)], constant: f64) -> Self {
        let term = |&(node, factor): &(usize, f64)| (node, Linear::Identity { count, factor });
        Self { terms: terms.iter().map(term).collect(), constant: vec![constant; count].into() }
    }

    pub(crate) fn entries(&self) -> usize {
        self.terms.iter().map(|(_, matrix)| matrix.entries()).sum()
    }

    /// Each row's sum if none of its terms cancelled, for these values of the nodes.
    pub(crate) fn sizes_of_terms(&self, values: &[Vec<f64>]) -> Vec<f64> {
        let sizes = |all: &[f64]| all.iter().map(|value| value.abs()).collect::<Vec<_>>();
        let mut sums = sizes(&self.constant);
        self.terms
            .iter()
            .for_each(|(source, map)| map.add_absolute_product(&sizes(&values[*source]), &mut sums));
        sums
    }

    /// Whether it only moves, copies, scales and shifts the values of one node.
    pub(crate) fn is_thin(&self) -> bool {
        self.terms.len() <= 1 && self.terms.iter().all(|(_, matrix)| matrix.is_thin())
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Op<F> {
    Input(usize),
    Affine(Affine),
    Product(usize, usize),
    Unary(F, usize),
    MatrixProduct(usize, usize, Dimensions),
}

impl<F> Op<F> {
    pub(crate) fn operands(&self) -> Vec<usize> {
        match self {
            Self::Input(_) => Vec::new(),
            Self::Affine(affine) => affine.terms.iter().map(|&(node, _)| node).collect(),
            Self::Product(left, right) | Self::MatrixProduct(left, right, _) => vec![*left, *right],
            Self::Unary(_, operand) => vec![*operand],
        }
    }

    /// The same operation on other nodes, or with another sort of function.
    pub(crate) fn moved<G>(&self, to: impl Fn(usize) -> usize, function: impl FnOnce(&F) -> G) -> Op<G> {
        match self {
            Self::Input(number) => Op::Input(*number),
            Self::Affine(Affine { terms, constant }) => {
                let terms = terms.iter().map(|(node, matrix)| (to(*node), matrix.clone())).collect();
                Op::Affine(Affine { terms, constant: Arc::clone(constant) })
            }
            Self::Product(left, right) => Op::Product(to(*left).min(to(*right)), to(*left).max(to(*right))),
            Self::MatrixProduct(left, right, sizes) => Op::MatrixProduct(to(*left), to(*right), *sizes),
            Self::Unary(own, operand) => Op::Unary(function(own), to(*operand)),
        }
    }
}

/// Where a node's values lie.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Extent {
    /// For every record that no earlier guard refuses.
    pub(crate) proved: Interval,
    /// For records like the samples.
    pub(crate) likely: Interval,
}

impl Extent {
    pub(crate) const UNKNOWN: Self = Self::proved(Interval::ALL);

    pub(crate) const fn proved(range: Interval) -> Self {
        Self { proved: range, likely: range }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Node<F> {
    pub(crate) op: Op<F>,
    pub(crate) shape: Vec<usize>,
    pub(crate) extent: Extent,
    /// The user's operation and line.
    pub(crate) origin: Arc<str>,
}

impl<F> Node<F> {
    pub(crate) fn count(&self) -> usize {
        self.shape.iter().product()
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Graph<F> {
    pub(crate) nodes: Vec<Node<F>>,
    pub(crate) outputs: Vec<usize>,
}

/// One record: the values of each input.
pub(crate) type Record = Vec<Vec<f64>>;

impl<F: Unary> Graph<F> {
    /// Roughly the products in one evaluation.
    pub(crate) fn work(&self) -> usize {
        let own = |node: &Node<F>| match &node.op {
            Op::Affine(affine) => {
                affine.terms.iter().map(|(_, map)| map.work()).sum::<usize>() + node.count()
            }
            Op::MatrixProduct(_, _, sizes) => sizes.multiply_adds() / 4,
            Op::Unary(function, _) => function.work() * node.count(),
            _ => node.count(),
        };
        self.nodes.iter().map(|node| own(node) + 32).sum()
    }

    /// Of its weights and constants, in memory and about so in a file.
    pub(crate) fn weight_bytes(&self) -> usize {
        let mut all = HashMap::new();
        for node in &self.nodes {
            let Op::Affine(Affine { terms, constant }) = &node.op else { continue };
            all.extend(terms.iter().map(|(_, map)| map.footprint()));
            all.insert(constant.as_ptr().addr(), size_of_val(&constant[..]));
        }
        all.values().sum()
    }

    /// Those of one record, with each function counted as one.
    pub(crate) fn multiply_adds(&self) -> usize {
        let own = |node: &Node<F>| match &node.op {
            Op::Affine(affine) => affine.entries() + node.count(),
            Op::MatrixProduct(_, _, sizes) => sizes.multiply_adds(),
            _ => node.count(),
        };
        self.nodes.iter().map(own).sum()
    }

    /// The values of each input that it reads, by its number.
    pub(crate) fn input_counts(&self) -> Vec<usize> {
        let mut counts = Vec::new();
        for node in &self.nodes {
            if let Op::Input(input) = node.op {
                counts.resize(counts.len().max(input + 1), 0);
                counts[input] = node.count();
            }
        }
        counts
    }

    /// Checks that every node comes after its operands, and fits them. The inputs have these counts.
    pub(crate) fn verify(&self, inputs: &[usize]) -> Result<(), String> {
        let mut counts: Vec<usize> = Vec::new();
        for (number, node) in self.nodes.iter().enumerate() {
            let (count, of) =
                (shape::checked_count(&node.shape)?, |operand: usize| counts.get(operand).copied());
            let fits = match &node.op {
                Op::Input(input) => inputs.get(*input) == Some(&count),
                Op::Affine(Affine { terms, constant }) => {
                    constant.len() == count
                        && terms
                            .iter()
                            .all(|(source, map)| of(*source).is_some_and(|own| map.has_size(count, own)))
                }
                Op::MatrixProduct(left, right, sizes) => {
                    sizes.counts().is_some_and(|all| all.map(Some) == [of(*left), of(*right), Some(count)])
                }
                other => other.operands().into_iter().all(|operand| of(operand) == Some(count)),
            };
            if !fits {
                return Err(format!("node {number} does not fit its operands"));
            }
            counts.push(count);
        }
        let stray = self.outputs.iter().find(|&&node| node >= counts.len());
        stray.map_or(Ok(()), |node| Err(format!("there is no node {node} for an output")))
    }

    /// For each node, whether a product reads it.
    pub(crate) fn factors(&self) -> Vec<bool> {
        let mut factors = vec![false; self.nodes.len()];
        for node in &self.nodes {
            if let Op::Product(left, right) | Op::MatrixProduct(left, right, _) = node.op {
                (factors[left], factors[right]) = (true, true);
            }
        }
        factors
    }

    /// For each node, the nodes that read it, with repeats.
    pub(crate) fn readers(&self) -> Vec<Vec<usize>> {
        let mut readers = vec![Vec::new(); self.nodes.len()];
        for (number, node) in self.nodes.iter().enumerate() {
            node.op.operands().into_iter().for_each(|operand| readers[operand].push(number));
        }
        readers
    }
}

impl<F: fmt::Display> fmt::Display for Graph<F> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (number, node) in self.nodes.iter().enumerate() {
            write!(formatter, "n{number} {:?} = ", node.shape)?;
            match &node.op {
                Op::Input(input) => write!(formatter, "input {input}"),
                Op::Affine(affine) => {
                    affine
                        .terms
                        .iter()
                        .try_for_each(|(source, map)| write!(formatter, "{map}·n{source} + "))?;
                    write!(formatter, "{}", Interval::of(affine.constant.iter().copied()))
                }
                Op::Product(left, right) => write!(formatter, "n{left} * n{right}"),
                Op::MatrixProduct(left, right, _) => write!(formatter, "n{left} @ n{right}"),
                Op::Unary(function, operand) => write!(formatter, "{function} of n{operand}"),
            }?;
            writeln!(
                formatter,
                "; likely {}, proved {}; {}",
                node.extent.likely, node.extent.proved, node.origin
            )?;
        }
        self.outputs.iter().try_for_each(|node| writeln!(formatter, "output n{node}"))
    }
}

/// Builds a graph in which equal terms are one node.
pub(crate) struct Assembler<F> {
    pub(crate) graph: Graph<F>,
    by_hash: HashMap<u64, Vec<usize>>,
}

impl<F: Unary> Assembler<F> {
    pub(crate) fn new() -> Self {
        Self { graph: Graph { nodes: Vec::new(), outputs: Vec::new() }, by_hash: HashMap::new() }
    }

    pub(crate) fn push(&mut self, node: Node<F>) -> usize {
        let mut hasher = DefaultHasher::new();
        (node.op.operands(), &node.shape).hash(&mut hasher);
        if let Op::Affine(affine) = &node.op {
            (&affine.terms, affine.constant[0].to_bits()).hash(&mut hasher);
        }
        let (nodes, alike) = (&mut self.graph.nodes, self.by_hash.entry(hasher.finish()).or_default());
        if let Some(&equal) =
            alike.iter().find(|&&other| nodes[other].op == node.op && nodes[other].shape == node.shape)
        {
            return equal;
        }
        alike.push(nodes.len());
        nodes.push(node);
        nodes.len() - 1
    }
}
