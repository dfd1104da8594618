//! Refuses a graph that `f64` cannot evaluate, since every other check takes it for the truth.
//!
//! A maximum is `b + relu(a − b)`, which loses `a` when `b` is a mask like −1e30. What is lost has no derivative to
//! show it, so each sum that cancels is moved by its rounding error, both ways, and the results are compared.

use crate::analysis::acceptance::thinned;
use crate::base::progress::Pulse;
use crate::base::text::Short;
use crate::ir::function::Function;
use crate::ir::graph::{Graph, Op, Record};
use crate::passes::approximate::Gap;
use crate::{Error, Result};

/// Masks and bounds are constants, so a few records show what all would.
const RECORDS: std::ops::RangeInclusive<usize> = 4..=16;
/// The products that they may take.
const BUDGET: usize = 1 << 28;
/// A sum cancels if it is below this share of its terms. Derivatives cover smaller losses.
const CANCELLED: f64 = 1024.0 * f64::EPSILON;

struct Evaluation {
    outputs: Vec<f64>,
    /// The largest terms of a sum that cancels, and its node.
    worst: (f64, usize),
}

struct Mover<'a> {
    graph: &'a Graph<Function>,
    gaps: &'a [Option<Gap>],
}

impl Mover<'_> {
    fn moved(&self, record: &Record, direction: f64) -> Evaluation {
        let mut worst = (0.0, 0);
        let outputs = self.graph.walk(record, |number, own, earlier| {
            match (&self.graph.nodes[number].op, self.gaps[number]) {
                // Within its gap a step may give anything, so there it is a ramp.
                (Op::Unary(_, operand), Some(gap)) => {
                    own.iter_mut()
                        .zip(&earlier[*operand])
                        .for_each(|(own, x)| *own = (x / gap.size).clamp(-1.0, 1.0));
                }
                (Op::Affine(affine), _) => {
                    for (sum, terms) in own.iter_mut().zip(affine.sizes_of_terms(earlier)) {
                        if sum.abs() < CANCELLED * terms {
                            *sum += direction * f64::EPSILON * terms;
                            worst = if terms > worst.0 { (terms, number) } else { worst };
                        }
                    }
                }
                _ => {}
            }
        });
        Evaluation { outputs: outputs.concat(), worst }
    }

    /// The worst sum, if rounding moves this record's results by more than the tolerance.
    fn culprit(&self, record: &Record, tolerance: f64) -> Option<(f64, usize)> {
        let Evaluation { outputs, worst } = self.moved(record, 0.0);
        let strays = |direction| {
            let others = self.moved(record, direction).outputs;
            others.iter().zip(&outputs).any(|(other, own)| (other - own).abs() > tolerance)
        };
        (worst.0 > 0.0 && (strays(1.0) || strays(-1.0))).then_some(worst)
    }
}

pub(crate) fn check_cancellation(
    graph: &Graph<Function>,
    gaps: &[Option<Gap>],
    samples: &[Record],
    tolerance: f64,
    pulse: Pulse<'_>,
) -> Result<()> {
    let (mover, count) =
        (Mover { graph, gaps }, (BUDGET / graph.work()).clamp(*RECORDS.start(), *RECORDS.end()));
    let culprits = pulse.map_until(
        thinned(samples, count),
        |record| mover.culprit(record, tolerance),
        Option::is_some,
    )?;
    let Some((terms, node)) = culprits.into_iter().flatten().next() else { return Ok(()) };
    let reason = format!(
        "it sums terms as large as {} that cancel, which loses the values beside them; bring a mask or a bound nearer \
         to those values, or leave masked values out by indexing",
        Short(terms / 2.0)
    );
    Err(Error::impossible(&graph.nodes[node].origin, reason))
}
