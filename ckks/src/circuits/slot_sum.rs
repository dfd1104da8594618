//! Sums across slots.

use super::Circuit;
use crate::{DeviceCiphertext, Error, Evaluator, Result};

/// Puts in each slot the sum of the `count` slots that start there, wrapping around. Slot 0 gets the
/// sum of the first `count`; when that is all of them, every slot does.
///
/// It spends no level, and takes `log2(count)` rotations for a power of two and at most twice that
/// otherwise.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SlotSum {
    count: usize,
    stride: usize,
}

impl SlotSum {
    /// A sum of `count` neighbouring slots.
    pub fn new(count: usize) -> Self {
        Self { count, stride: 1 }
    }

    /// A sum of `count` slots that lie `stride` apart.
    pub fn strided(count: usize, stride: usize) -> Self {
        Self { count, stride }
    }

    /// The bits of the count below its highest, from the top, with the terms summed before each.
    /// Each bit doubles the run, and a set bit puts one more term in front.
    fn doublings(&self) -> impl Iterator<Item = (isize, bool)> {
        let Self { count, stride } = *self;
        let step = move |terms: usize| isize::try_from(terms.saturating_mul(stride)).unwrap_or(isize::MAX);
        (0..count.checked_ilog2().unwrap_or(0))
            .rev()
            .map(move |bit| (step(count >> (bit + 1)), count >> bit & 1 == 1))
    }
}

impl Circuit for SlotSum {
    fn depth(&self) -> usize {
        0
    }

    fn rotation_steps(&self) -> Vec<isize> {
        // The first doubling's step is the stride, which is also the step of every set bit.
        self.doublings().map(|(step, _)| step).collect()
    }

    fn only_adds(&self) -> bool {
        true
    }

    fn apply(&self, evaluator: &Evaluator, input: &DeviceCiphertext) -> Result<DeviceCiphertext> {
        let (evaluator, slots) = (&evaluator.guarded(), evaluator.parameters().slots());
        if self.count == 0 || self.stride == 0 || (self.count - 1).saturating_mul(self.stride) >= slots {
            let remedy = format!("use at least 1 for each, and stay within the {slots} slots");
            return Err(Error::argument("a slot sum's count and stride", (self.count, self.stride), remedy));
        }
        evaluator.check_pair("a slot sum", input)?;
        self.doublings().try_fold(input.clone(), |sum, (step, one_more)| {
            let doubled = evaluator.rotate_add(&sum, step, Some(&sum))?;
            if one_more {
                evaluator.rotate_add(&doubled, self.stride as isize, Some(input))
            } else {
                Ok(doubled)
            }
        })
    }
}
