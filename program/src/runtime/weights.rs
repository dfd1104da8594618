//! Which encoded weights a server keeps, and in what form.
//!
//! A CPU keeps the first of them whole, and encodes the others as it reaches them. A GPU keeps the others too, in
//! compact form, so that a request uploads none.

use std::ops::Range;

use vulkhe::backend::{Cut, Expansion, ResidentPlaintext, Transform};
use vulkhe::{DeviceCiphertext, DevicePlaintext, Evaluator};

use super::encoded;
use super::interface::Interface;
use super::program::Program;
use crate::ir::code::{Instruction, Step};
use crate::search::{KEPT_BYTES, SIZE_CLASS};

/// The bytes that are left for weights.
pub(super) struct Room {
    whole: usize,
    /// `None` on a CPU.
    compact: Option<usize>,
}

/// One step's.
pub(super) enum Kept {
    Nothing,
    Plaintexts(Vec<ResidentPlaintext>),
    Transform(Transform),
}

/// Takes `bytes` if that many are left.
fn take(left: &mut usize, bytes: usize) -> bool {
    left.checked_sub(bytes).inspect(|&rest| *left = rest).is_some()
}

impl Room {
    pub(super) fn new(program: &Program, evaluator: &Evaluator) -> Self {
        let Some(budget) = evaluator.engine().memory_budget() else {
            return Self { whole: KEPT_BYTES, compact: None };
        };
        // A plan of version 1 has no figure for a GPU, which needs no more than a host.
        let (plan, planned) = (program.plan(), program.body.whole_on_device);
        let needed = if plan.gpu_memory_bytes == 0 {
            plan.memory_bytes.saturating_add(planned)
        } else {
            plan.gpu_memory_bytes
        };
        let whole = planned.saturating_add(budget).checked_sub(needed).map(|spare| spare.min(planned));
        // Plaintexts are never evicted, so a device that is too small keeps few.
        let compact = budget / if whole.is_some() { 4 } else { 32 };
        Self { whole: (whole.unwrap_or(0) as f64 / SIZE_CLASS) as usize, compact: Some(compact as usize) }
    }

    /// Encodes a step's weights if there is room for them.
    pub(super) fn keep(
        &mut self,
        interface: &Interface,
        evaluator: &Evaluator,
        step: &Step,
        special_primes: usize,
    ) -> vulkhe::Result<Kept> {
        let sizes = encoded::Sizes::of(interface, step, special_primes);
        let is_whole =
            take(&mut self.whole, if self.compact.is_some() { sizes.on_device } else { sizes.on_host });
        if !is_whole && !self.compact.as_mut().is_some_and(|left| take(left, sizes.compact)) {
            return Ok(Kept::Nothing);
        }
        if let Instruction::Transform(_, own, scale) = &step.instruction {
            let expansion = self.compact.map(|_| if is_whole { Expansion::Once } else { Expansion::Always });
            let cut = Cut { level: step.level, special_primes };
            return encoded::transform(interface, evaluator, (own, *scale), cut, expansion)
                .map(Kept::Transform);
        }
        let mut kept = Vec::new();
        for some in step.instruction.plaintexts().chunks(TERMS_AT_ONCE) {
            for plaintext in encoded::plaintexts(interface, step, some)? {
                kept.push(ResidentPlaintext::new(evaluator, &plaintext, !is_whole)?);
            }
        }
        // Those that would not shrink take more than was set aside.
        let beyond = kept.iter().map(ResidentPlaintext::bytes).sum::<usize>().saturating_sub(sizes.compact);
        let fits = is_whole || self.compact.as_mut().is_some_and(|left| take(left, beyond));
        Ok(if fits { Kept::Plaintexts(kept) } else { Kept::Nothing })
    }
}

/// The plaintexts of a sum that are encoded or expanded at once.
pub(super) const TERMS_AT_ONCE: usize = 16;

impl Kept {
    /// Some of its step's plaintexts, on the device.
    pub(super) fn plaintexts(
        &self,
        interface: &Interface,
        evaluator: &Evaluator,
        step: &Step,
        which: Range<usize>,
    ) -> vulkhe::Result<Vec<DevicePlaintext>> {
        if let Self::Plaintexts(kept) = self {
            return kept[which].iter().map(|own| own.whole(evaluator)).collect();
        }
        let plaintexts = encoded::plaintexts(interface, step, &step.instruction.plaintexts()[which])?;
        plaintexts.iter().map(|plaintext| evaluator.upload(plaintext)).collect()
    }

    /// Its step's transform of `operand`.
    pub(super) fn transform(
        &self,
        interface: &Interface,
        switcher: &Evaluator,
        own: (&crate::ir::weights::Transform, f64),
        cut: Cut,
        operand: &DeviceCiphertext,
    ) -> vulkhe::Result<DeviceCiphertext> {
        if let Self::Transform(kept) = self {
            return kept.apply(switcher, operand, false);
        }
        let expansion = switcher.engine().memory_budget().map(|_| Expansion::Always);
        encoded::transform(interface, switcher, own, cut, expansion)?.apply(switcher, operand, false)
    }
}
