//! Decision trees over a table's columns, whose leaves add up to a few scores.

use serde::{Deserialize, Serialize};

use super::interval::Interval;

/// How a forest's scores become its results.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Link {
    /// The sigmoid of each.
    Sigmoid,
    /// From one score with the sigmoid `p`, the two results `1 − p` and `p`.
    TwoClasses,
    /// Their softmax.
    Softmax,
    /// The exponential of each.
    Exp,
}

impl Link {
    /// For one record.
    pub(crate) fn apply(self, scores: impl Iterator<Item = f64> + Clone) -> Vec<f64> {
        let sigmoid = |x: f64| 1.0 / (1.0 + (-x).exp());
        match self {
            Self::Sigmoid => scores.map(sigmoid).collect(),
            Self::TwoClasses => scores.flat_map(|x| [sigmoid(-x), sigmoid(x)]).collect(),
            Self::Exp => scores.map(f64::exp).collect(),
            Self::Softmax => {
                let highest = scores.clone().fold(f64::NEG_INFINITY, f64::max);
                let powers = scores.map(|x| (x - highest).exp());
                let total: f64 = powers.clone().sum();
                powers.map(|power| power / total).collect()
            }
        }
    }
}

/// A node of a tree.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum TreeNode {
    /// Sends a record to one of two later nodes, by a column's value.
    Split {
        /// The column's number in the table.
        column: usize,
        /// In rising order. A value below them all takes the first child, and each edge that it reaches takes it to
        /// the other. So one edge `t` is the test `x < t`, and several make a set of categories.
        edges: Vec<f64>,
        /// Their numbers among the tree's nodes.
        children: [usize; 2],
        /// Whether a missing value takes the first child.
        missing_takes_first: bool,
    },
    /// Adds to some of the scores.
    Leaf {
        /// The first of those.
        first_score: usize,
        /// What it adds to that one and the next.
        values: Vec<f64>,
    },
}

/// Trees for [`Array::forest`](crate::Array::forest).
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[must_use]
pub struct Forest {
    pub(crate) columns: Vec<usize>,
    pub(crate) base: Vec<f64>,
    pub(crate) trees: Vec<Vec<TreeNode>>,
    pub(crate) is_single: bool,
    pub(crate) link: Option<Link>,
}

/// A leaf, with the splits on the way to it and the child that each must choose.
pub(crate) struct Path<'a> {
    pub(crate) turns: Vec<(&'a TreeNode, usize)>,
    pub(crate) first_score: usize,
    pub(crate) values: &'a [f64],
}

impl Forest {
    /// One with no trees, whose scores start from `base`. Clients send all these columns in the same way, so they do
    /// not learn which of them the trees use.
    pub fn new(columns: &[usize], base: &[f64]) -> Self {
        let mut columns = columns.to_vec();
        columns.sort_unstable();
        columns.dedup();
        Self { columns, base: base.to_vec(), trees: Vec::new(), is_single: false, link: None }
    }

    /// Adds a tree, whose first node is its root.
    pub fn tree(mut self, nodes: Vec<TreeNode>) -> Self {
        self.trees.push(nodes);
        self
    }

    /// Rounds each value to `f32` before it is compared, as most libraries do. That halves a request and the work.
    pub fn single_precision(self) -> Self {
        Self { is_single: true, ..self }
    }

    /// Passes the scores through a function. If that is a program's output, the client applies it after decrypting.
    pub fn link(self, link: Link) -> Self {
        Self { link: Some(link), ..self }
    }

    pub(crate) fn nodes(&self) -> impl Iterator<Item = &TreeNode> {
        self.trees.iter().flatten()
    }

    /// Checks that each tree is one, and fits the columns and the scores.
    pub(crate) fn verify(&self) -> Result<(), String> {
        let are_finite = |values: &[f64]| values.iter().all(|value| value.is_finite());
        if self.columns.is_empty() || self.base.is_empty() || !are_finite(&self.base) {
            return Err("it needs a column, and a finite base for at least one score".into());
        }
        if self.link == Some(Link::TwoClasses) && self.base.len() > 1 {
            return Err(format!("it has {} scores, and two classes take one", self.base.len()));
        }
        for (tree, nodes) in self.trees.iter().enumerate() {
            let mut has_parent = vec![false; nodes.len()];
            for (number, node) in nodes.iter().enumerate() {
                let mut adopts = |&child: &usize| {
                    (number + 1..nodes.len()).contains(&child)
                        && !std::mem::replace(&mut has_parent[child], true)
                };
                let fault = match node {
                    TreeNode::Split { column, .. } if self.columns.binary_search(column).is_err() => {
                        "tests a column that the forest was not given"
                    }
                    TreeNode::Split { edges, .. }
                        if edges.iter().any(|edge| edge.is_nan()) || !edges.is_sorted_by(|a, b| a < b) =>
                    {
                        "has edges that do not rise"
                    }
                    TreeNode::Split { children, .. } if !children.iter().all(&mut adopts) => {
                        "needs two children that come after it, and have no other parent"
                    }
                    TreeNode::Leaf { first_score, values }
                        if !are_finite(values)
                            || first_score.saturating_add(values.len()) > self.base.len() =>
                    {
                        "has values that are not finite, or go beyond the scores"
                    }
                    _ => continue,
                };
                return Err(format!("node {number} of tree {tree} {fault}"));
            }
            if nodes.is_empty() || has_parent[1..].contains(&false) {
                return Err(format!("tree {tree} is empty, or has a node that its root does not lead to"));
            }
        }
        Ok(())
    }

    /// Before the link, for a table's record.
    pub(crate) fn scores(&self, record: &[f64]) -> Vec<f64> {
        let mut scores = self.base.clone();
        for nodes in &self.trees {
            let mut node = &nodes[0];
            while let TreeNode::Split { column, edges, children, missing_takes_first } = node {
                let value = if self.is_single { f64::from(record[*column] as f32) } else { record[*column] };
                let reached = edges.partition_point(|&edge| edge <= value);
                node = &nodes
                    [children[if value.is_nan() { usize::from(!missing_takes_first) } else { reached % 2 }]];
            }
            if let TreeNode::Leaf { first_score, values } = node {
                scores[*first_score..].iter_mut().zip(values).for_each(|(score, value)| *score += value);
            }
        }
        scores
    }

    /// Of each score, if every tree could take any leaf.
    pub(crate) fn bounds(&self) -> Vec<Interval> {
        let mut bounds: Vec<Interval> = self.base.iter().copied().map(Interval::point).collect();
        for nodes in &self.trees {
            for (score, bound) in bounds.iter_mut().enumerate() {
                *bound = bound.plus(Interval::of(nodes.iter().filter_map(|node| {
                    match node {
                        TreeNode::Leaf { first_score, values } => Some(
                            score
                                .checked_sub(*first_score)
                                .and_then(|own| values.get(own))
                                .map_or(0.0, |own| *own),
                        ),
                        TreeNode::Split { .. } => None,
                    }
                })));
            }
        }
        bounds
    }

    /// Whether all its scores are whole numbers.
    pub(crate) fn is_whole(&self) -> bool {
        let are_whole = |values: &[f64]| values.iter().all(|value| value.fract() == 0.0);
        are_whole(&self.base)
            && self.nodes().all(|node| !matches!(node, TreeNode::Leaf { values, .. } if !are_whole(values)))
    }

    /// Those of all the leaves that add anything, with a tree's neighbours together.
    pub(crate) fn paths(&self) -> Vec<Path<'_>> {
        let mut paths = Vec::new();
        for nodes in &self.trees {
            let mut pending = vec![(0, Vec::new())];
            while let Some((number, turns)) = pending.pop() {
                match &nodes[number] {
                    TreeNode::Leaf { values, .. } if values.iter().all(|&value| value == 0.0) => {}
                    TreeNode::Leaf { first_score, values } => {
                        paths.push(Path { turns, first_score: *first_score, values })
                    }
                    split @ TreeNode::Split { children, .. } => {
                        pending.extend(
                            [1, 0].map(|side| (children[side], [&turns[..], &[(split, side)]].concat())),
                        );
                    }
                }
            }
        }
        paths
    }
}

/// A program's. To its graph, each one's scores are an input, from the one numbered `first` on.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Forests {
    pub(crate) first: usize,
    pub(crate) all: Vec<Forest>,
}

impl Forests {
    pub(crate) fn of_input(&self, input: usize) -> Option<&Forest> {
        self.all.get(input.checked_sub(self.first)?)
    }

    /// Roughly those of comparing one record's digits.
    pub(crate) fn multiply_adds(&self) -> usize {
        self.all.iter().map(|forest| 32 * forest.nodes().count()).sum()
    }

    /// A table's record with each value missing, at an edge or just below one. `below(n)` draws a number below `n`.
    pub(crate) fn record_at_edges(&self, mut below: impl FnMut(usize) -> usize) -> Vec<f64> {
        let count = self.all.iter().flat_map(|forest| &forest.columns).max().map_or(0, |last| last + 1);
        let (mut record, mut seen) = (vec![f64::NAN; count], vec![1; count]);
        for node in self.all.iter().flat_map(Forest::nodes) {
            let TreeNode::Split { column, edges, .. } = node else { continue };
            for value in edges.iter().flat_map(|&edge| [edge, f64::from((edge as f32).next_down())]) {
                seen[*column] += 1;
                if below(seen[*column]) == 0 {
                    record[*column] = value;
                }
            }
        }
        record
    }
}
