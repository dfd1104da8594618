//! The softmax, whose steps are chosen once its range is known.

use std::sync::Arc;

use super::masks::{HUGE, Masked};
use super::{Array, Built, Expression, Operation, operation, origin};
use crate::Result;
use crate::ir::interval::Interval;
use crate::ir::shape;

/// The largest logit that a softmax takes in one step. Its reciprocal gets harder with `e` to this power.
const LARGEST_LOGIT: f64 = 4.0;
/// A mask leaves a score no share if it lowers it by this many times the scores' size, or 2 if that is more. Ranges reach
/// far less beyond the samples.
const LEAST_DEPTH: f64 = 32.0;
/// A clear mask that is deeper shrinks the scores that it hides to match. They cannot be dropped, since a range must show
/// that none is large enough to count.
const CLEAR_DEPTH: f64 = 1e6;

/// How a mask enters a softmax.
#[derive(Clone, Copy)]
pub(crate) struct Hiding<'a> {
    /// The scores that count in each row, and each score's weight in their mean.
    pub(crate) counts: &'a Arc<Expression>,
    weights: &'a Arc<Expression>,
    depth: f64,
}

impl Hiding<'_> {
    /// Whether the logits themselves could not be computed with.
    pub(crate) fn is_deep(self) -> bool {
        self.depth >= CLEAR_DEPTH
    }
}

/// One way to compute a softmax.
#[derive(Clone, Copy)]
pub(crate) struct Logits<'a> {
    softmax: &'a Expression,
    axis: usize,
    /// With a mean of zero.
    pub(crate) centred: &'a Arc<Expression>,
    pub(crate) mask: Option<Hiding<'a>>,
}

impl Array {
    /// `e^x`, over its sum along an axis.
    ///
    /// A mask, clear or encrypted, may hide values by adding a very low number or by [selecting](Self::select) one.
    /// Encryption then refuses a mask that is not of 0s and 1s.
    #[track_caller]
    pub fn softmax(&self, axis: isize) -> Self {
        operation("softmax", || {
            if self.clear_values().is_some() {
                let powers = (self - self.with_axes_back(&self.max_along(&[axis]), &[axis])?).exp();
                return Ok(&powers / powers.total_along(axis)?);
            }
            let (mut operands, mut depths, mut all_marks) =
                (vec![self.centred(&[axis])?], Vec::new(), Vec::new());
            for Masked { scores, seen, depth, marks } in HUGE.into_iter().filter_map(|huge| self.masked(huge))
            {
                let counts = seen.total_along(axis)?;
                if counts.clear_values().is_some_and(|all| all.contains(&0.0)) {
                    continue;
                }
                let weights = &seen * counts.reciprocal();
                let centred = &scores - (&scores * &weights).total_along(axis)?;
                if seen.clear_values().is_some() && depth > CLEAR_DEPTH {
                    operands.push(centred * (&seen + (1.0 - &seen) * (CLEAR_DEPTH / depth)));
                    depths.push(CLEAR_DEPTH);
                } else {
                    operands.push(centred);
                    depths.push(depth);
                }
                operands.extend([counts, weights]);
                all_marks.extend(marks);
            }
            let operands = operands
                .iter()
                .chain(&all_marks)
                .map(|own| own.expression().cloned())
                .collect::<Result<_>>()?;
            let (shape, axis) = (self.shape()?.to_vec(), shape::place("axis", axis, self.shape()?.len())?);
            Ok(Self::new(shape, Operation::Softmax { axis, depths }, operands))
        })
    }

    /// Sums along an axis, which stays at length 1.
    fn total_along(&self, axis: isize) -> Built {
        self.with_axes_back(&self.sum_along(&[axis]), &[axis])
    }
}

impl Expression {
    /// If it is a softmax, the ways to compute it. The last always [holds](Logits::holds).
    pub(crate) fn logits(&self) -> Vec<Logits<'_>> {
        let Operation::Softmax { axis, depths } = &self.operation else { return Vec::new() };
        let plain = Logits { softmax: self, axis: *axis, centred: &self.operands[0], mask: None };
        let masked = self.operands[1..].as_chunks().0.iter().zip(depths).map(
            |([centred, counts, weights], &depth)| Logits {
                centred,
                mask: Some(Hiding { counts, weights, depth }),
                ..plain
            },
        );
        masked.chain([plain]).collect()
    }
}

impl Logits<'_> {
    /// Whether it is right for centred logits like these.
    pub(crate) fn holds(&self, span: Interval) -> bool {
        self.mask.is_none_or(|own| own.depth >= LEAST_DEPTH * span.size().max(2.0))
    }

    /// The steps for centred logits like these. Large ones are halved first, and each halving is undone by squaring and
    /// normalizing, which keeps every divisor in a short range (Cho, Hanrot, Kim, Park and Stehlé, CCS 2024).
    pub(crate) fn steps(&self, span: Interval) -> Result<Arc<Expression>> {
        let weights = self.mask.map(|own| Array(Ok(Arc::clone(own.weights))));
        let (axes, count) = ([self.axis as isize], self.softmax.shape[self.axis] as f64);
        // Low logits only lengthen the first series.
        let size = span.high.max(-span.low / 2.0);
        let halvings = (size / LARGEST_LOGIT).log2().ceil().clamp(0.0, 64.0) as i32;
        let normalized = |parts: Array, sums: Interval| -> Built {
            let sums = parts.with_axes_back(&parts.sum_along(&axes).known_in(sums)?, &axes)?;
            (parts * sums.reciprocal()).known_in(Interval::new(0.0, 1.0))
        };
        let steps = || {
            let powers = (Array(Ok(Arc::clone(self.centred))) * 0.5f64.powi(halvings)).exp();
            // With a mean of zero, Jensen's inequality bounds the first sum, and Cauchy's the others. Encrypted weights
            // are approximate, and with them the mean.
            let first = match &weights {
                None => normalized(powers, Interval::new(count, f64::INFINITY)),
                Some(own) if own.clear_values().is_some() => {
                    normalized(powers * own, Interval::new(1.0, f64::INFINITY))
                }
                Some(own) => normalized(powers * own, Interval::ALL),
            };
            (0..halvings)
                .try_fold(first?, |shares, _| normalized(shares.square(), Interval::new(count.recip(), 1.0)))
        };
        origin::resumed(Arc::clone(&self.softmax.origin), || operation("softmax", steps)).0
    }
}
