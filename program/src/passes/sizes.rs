//! Makes room, in each node's range, for what approximations and noise put there. A value that is exactly zero would
//! otherwise be scaled up without limit.

use crate::Result;
use crate::base::progress::Pulse;
use crate::ir::graph::{Graph, Op, Record};
use crate::ir::interval::Interval;
use crate::ir::stage::Stage;

/// How far below its terms a sum or a product is taken to cancel.
const CANCELLATION: f64 = 1.0 / 65536.0;

pub(crate) fn leave_room(graph: &mut Graph<Stage>, samples: &[Record], pulse: Pulse<'_>) -> Result<()> {
    let sizes = |record: &Record| {
        let mut sizes = Vec::new();
        graph.walk(record, |_, own, _| sizes.push(Interval::of(own.iter().copied()).size()));
        sizes
    };
    let mut seen = vec![0.0f64; graph.nodes.len()];
    for sizes in pulse.map(samples, sizes)? {
        seen.iter_mut().zip(sizes).for_each(|(seen, size)| *seen = seen.max(size));
    }
    for (number, seen) in seen.into_iter().enumerate() {
        let size = |node: usize| graph.nodes[node].extent.likely.size();
        let terms = match &graph.nodes[number].op {
            Op::Affine(affine) => affine
                .terms
                .iter()
                .map(|(source, matrix)| size(*source) * matrix.largest_weight())
                .fold(0.0, f64::max),
            Op::Product(left, right) | Op::MatrixProduct(left, right, _) => size(*left) * size(*right),
            _ => continue,
        };
        let extent = &mut graph.nodes[number].extent;
        let least =
            (CANCELLATION * terms).max(if seen > 1.01 * extent.likely.size() { 2.0 * seen } else { 0.0 });
        if least > extent.likely.size() {
            extent.likely = Interval::around_zero(least);
            extent.proved = extent.proved.join(extent.likely);
        }
    }
    Ok(())
}
