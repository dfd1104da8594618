//! What a budget comes to.

use serde::{Deserialize, Serialize};

use crate::analysis::ranges::Ranges;
use crate::ir::graph::{Graph, Node, Op, Record};
use crate::ir::interval::Interval;
use crate::ir::stage::Stage;
use crate::passes::approximate::{Approximation, Gap};

/// Why a plan's results are taken to be within the tolerance. Under either, a record that leaves a range is refused.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Promise {
    /// The errors of all values may point the same way, on the records that a search finds to magnify them most.
    #[default]
    WorstCase,
    /// Approximations were chosen on half of the samples, and their errors measured on the other half and on records
    /// near them. In a deep model this is far cheaper. A record that is made to line its errors up may be off by more.
    Measured,
}

/// A graph of polynomials that meets the tolerance.
pub(crate) struct Approximated {
    pub(crate) promise: Promise,
    pub(crate) approximation: Approximation,
    pub(crate) ranges: Ranges,
    pub(crate) gaps: Vec<Option<Gap>>,
    /// What decryption accepts of each output.
    pub(crate) output_ranges: Vec<Interval>,
    /// The largest that was seen, on how many records, and how many of those were samples that chose nothing.
    pub(crate) error: f64,
    pub(crate) checked: usize,
    pub(crate) held_out: usize,
    /// The largest on the samples alone.
    pub(crate) sample_error: f64,
    /// What noise may add to any record's.
    pub(crate) noise: f64,
    /// As the new graph takes them, those that magnify errors most first.
    pub(crate) records: Vec<Record>,
    /// A few of the samples, in the same form.
    pub(crate) samples: Vec<Record>,
    /// For each old node, the tolerances by which an error of its own size would move the results.
    pub(crate) leverage: Vec<f64>,
}

/// Roughly what a graph costs, in products, where a level counts as four. It only tells which plans are worth making.
pub(crate) fn effort(graph: &Graph<Stage>) -> f64 {
    let own = |node: &Node<Stage>| match &node.op {
        Op::Unary(Stage::Series { coefficients, .. }, _) => {
            let length = coefficients.len() as f64;
            4.0 * length.log2().ceil() + 1.5 * length.sqrt()
        }
        Op::Affine(affine) if affine.is_thin() => 0.0,
        Op::Input(_) | Op::Unary(Stage::Steady(_), _) => 0.0,
        _ => 5.0,
    };
    graph.nodes.iter().map(own).sum::<f64>().max(1.0)
}
