//! Builds the graph of polynomials, in the name of one old node at a time.

use std::collections::HashMap;
use std::sync::Arc;

use super::sign::Composition;
use crate::Error;
use crate::analysis::domain::{Domain, RangeGuard};
use crate::ir::function::Function;
use crate::ir::graph::{Affine, Assembler, Extent, Node, Op};
use crate::ir::interval::Interval;
use crate::ir::linear::Sparse;
use crate::ir::stage::{Guard, Stage};

/// Inputs whose ranges differ by more than this, in size or in distance from zero, are normalized by the client.
const UNEVEN: f64 = 16.0;

/// How a function was approximated.
#[derive(Debug, Clone)]
pub(crate) struct Method {
    pub(crate) description: String,
    pub(crate) error: f64,
    /// Its coefficients on the covered interval, if it is one series.
    pub(crate) series: Option<Arc<[f64]>>,
}

impl Method {
    pub(super) fn new(description: impl Into<String>, error: f64) -> Self {
        Self { description: description.into(), error, series: None }
    }
}

/// Where a step need not be right.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Gap {
    pub(crate) size: f64,
    /// If the user stated it. Otherwise a record within it is refused.
    pub(crate) stated: bool,
}

pub(super) struct Rewriter<'a> {
    pub(super) assembler: Assembler<Stage>,
    /// The node being replaced.
    pub(super) old: &'a Node<Function>,
    /// By the bits of their gaps and errors.
    pub(super) compositions: HashMap<[u64; 2], Option<Composition>>,
}

impl Rewriter<'_> {
    pub(super) fn push(&mut self, op: Op<Stage>, extent: Extent) -> usize {
        self.assembler.push(Node {
            op,
            shape: self.old.shape.clone(),
            extent,
            origin: Arc::clone(&self.old.origin),
        })
    }

    pub(super) fn linear(&mut self, terms: &[(usize, f64)], constant: f64, values: Interval) -> usize {
        self.push(Op::Affine(Affine::uniform(self.old.count(), terms, constant)), Extent::proved(values))
    }

    pub(super) fn product(&mut self, left: usize, right: usize, values: Interval) -> usize {
        self.push(Op::Product(left.min(right), left.max(right)), Extent::proved(values))
    }

    pub(super) fn stage(&mut self, stage: Stage, operand: usize, values: Interval) -> usize {
        self.push(Op::Unary(stage, operand), Extent::proved(values))
    }

    pub(super) fn refusal(&self, reason: String) -> Error {
        Error::impossible(&self.old.origin, reason)
    }

    pub(super) fn input(&mut self, number: usize, ranges: &[Interval], extent: Extent) -> (usize, bool) {
        let size = extent.proved.size();
        if ranges.iter().all(|range| range.radius() * UNEVEN >= size) {
            return (self.push(Op::Input(number), extent), false);
        }
        let unit = self.push(Op::Input(number), Extent::proved(Interval::UNIT));
        let terms = vec![(unit, Sparse::diagonal(ranges.iter().map(|range| range.radius())).into())];
        (
            self.push(
                Op::Affine(Affine { terms, constant: ranges.iter().map(|range| range.centre()).collect() }),
                extent,
            ),
            true,
        )
    }

    /// Until the guard has seen it, its operand has only its own proved range.
    pub(super) fn guard(&mut self, operand: usize, RangeGuard { doublings, watched }: RangeGuard) {
        let (centre, radius) = (watched.centre(), watched.radius());
        let Interval { low, high } = self.assembler.graph.nodes[operand].extent.proved;
        let proved = Interval::new(watched.to_unit(low), watched.to_unit(high)).join(Interval::UNIT);
        let affine = Affine::uniform(self.old.count(), &[(operand, radius.recip())], -centre / radius);
        let unit = self.push(Op::Affine(affine), Extent { proved, likely: Interval::UNIT });
        self.stage(Stage::Guard(Guard::Range { doublings }), unit, Interval::UNIT);
    }

    /// The operand moved from the interval that its approximation covers to ±1, and guarded if it may leave that.
    pub(super) fn variable(&mut self, operand: usize, domain: Domain) -> usize {
        domain.guard.into_iter().for_each(|guard| self.guard(operand, guard));
        let (centre, radius) = (domain.covered.centre(), domain.covered.radius());
        self.linear(&[(operand, radius.recip())], -centre / radius, Interval::UNIT)
    }
}
