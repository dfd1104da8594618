//! Refuses a graph that `f64` cannot evaluate, since every other check takes it for the truth.
//!
//! A maximum is `b + relu(a − b)`, which loses `a` when `b` is a mask like −1e30. What is lost has no derivative to
//! show it, so each sum that cancels is moved by its rounding error, both ways, and the results are compared.

use crate::base::text::Short;
use crate::ir::function::Function;
use crate::ir::graph::{Graph, Op, Record};
use crate::passes::approximate::Gap;
use crate::{Error, Result};

/// Masks and bounds are constants, so a few records show what all would.
const RECORDS: usize = 16;
/// A sum cancels if it is below this share of its terms. Derivatives cover smaller losses.
const CANCELLED: f64 = 1024.0 * f64::EPSILON;

struct Evaluation {
    outputs: Vec<f64>,
    /// The largest terms of a sum that cancels, and its node.
    worst: (f64, usize),
}

fn moved(graph: &Graph<Function>, gaps: &[Option<Gap>], record: &Record, direction: f64) -> Evaluation {
    let (mut values, mut worst) = (Vec::new(), (0.0, 0));
    for (number, (node, gap)) in graph.nodes.iter().zip(gaps).enumerate() {
        // Within its gap a step may give anything, so there it is a ramp.
        let ramp = |_, x: f64, value| gap.map_or(value, |gap| (x / gap.size).clamp(-1.0, 1.0));
        let mut own = node.op.evaluate(record, &values, ramp);
        if let Op::Affine(affine) = &node.op {
            for (sum, terms) in own.iter_mut().zip(affine.sizes_of_terms(&values)) {
                if sum.abs() < CANCELLED * terms {
                    *sum += direction * f64::EPSILON * terms;
                    worst = if terms > worst.0 { (terms, number) } else { worst };
                }
            }
        }
        values.push(own);
    }
    Evaluation { outputs: graph.outputs.iter().flat_map(|&node| &values[node]).copied().collect(), worst }
}

pub(crate) fn check_cancellation(
    graph: &Graph<Function>,
    gaps: &[Option<Gap>],
    samples: &[Record],
    tolerance: f64,
) -> Result<()> {
    for record in samples.iter().step_by(samples.len().div_ceil(RECORDS)) {
        let Evaluation { outputs, worst: (terms, node) } = moved(graph, gaps, record, 0.0);
        let strays = |direction| {
            let others = moved(graph, gaps, record, direction).outputs;
            others.iter().zip(&outputs).any(|(other, own)| (other - own).abs() > tolerance)
        };
        if terms > 0.0 && (strays(1.0) || strays(-1.0)) {
            let reason = format!(
                "it sums terms as large as {} that cancel, which loses the values beside them; bring a mask or a \
                 bound nearer to those values, or leave masked values out by indexing",
                Short(terms / 2.0)
            );
            return Err(Error::impossible(&graph.nodes[node].origin, reason));
        }
    }
    Ok(())
}
