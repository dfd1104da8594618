//! The softmax, whose steps are chosen once its range is known.

use std::sync::Arc;

use super::masks::Masked;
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
const CLEAR_DEPTH: f64 = 1e4;

/// One way to compute a softmax.
#[derive(Clone, Copy)]
pub(crate) struct Logits<'a> {
    softmax: &'a Expression,
    axis: usize,
    /// With a mean of zero.
    pub(crate) centred: &'a Arc<Expression>,
    /// Where a mask hides some, each one's weight in that mean, and how far the mask lowers them.
    pub(crate) mask: Option<(&'a Arc<Expression>, f64)>,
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
            let (shape, mut operands, mut depth) =
                (self.shape()?.to_vec(), vec![self.centred(&[axis])?], 0.0);
            if let Some(Masked { scores, seen, depth: own, marks }) = self.masked() {
                let counts = seen.total_along(axis)?;
                if counts.clear_values().is_none_or(|all| !all.contains(&0.0)) {
                    let weights = &seen * counts.reciprocal();
                    let centred = &scores - (&scores * &weights).total_along(axis)?;
                    depth = if seen.clear_values().is_some() { own.min(CLEAR_DEPTH) } else { own };
                    let shrunk =
                        if depth < own { centred * (&seen + (1.0 - &seen) * (depth / own)) } else { centred };
                    operands.extend([shrunk, weights].into_iter().chain(marks));
                }
            }
            let operands = operands.iter().map(|own| own.expression().cloned()).collect::<Result<_>>()?;
            let axis = shape::place("axis", axis, shape.len())?;
            Ok(Self::new(shape, Operation::Softmax { axis, depth }, operands))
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
        let Operation::Softmax { axis, depth } = self.operation else { return Vec::new() };
        let plain = Logits { softmax: self, axis, centred: &self.operands[0], mask: None };
        match &self.operands[1..] {
            [centred, weights, ..] => vec![Logits { centred, mask: Some((weights, depth)), ..plain }, plain],
            _ => vec![plain],
        }
    }
}

impl Logits<'_> {
    /// Whether it is right for centred logits like these.
    pub(crate) fn holds(&self, span: Interval) -> bool {
        self.mask.is_none_or(|(_, depth)| depth >= LEAST_DEPTH * span.size().max(2.0))
    }

    /// The steps for centred logits like these. Large ones are halved first, and each halving is undone by squaring and
    /// normalizing, which keeps every divisor in a short range (Cho, Hanrot, Kim, Park and Stehlé, CCS 2024).
    pub(crate) fn steps(&self, span: Interval) -> Result<Arc<Expression>> {
        let weights = self.mask.map(|(own, _)| Array(Ok(Arc::clone(own))));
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
