//! Which encoded weights a server keeps, and in what form.
//!
//! A CPU keeps the first of them whole, and encodes the others as it reaches them. A GPU keeps the others too, in
//! compact form, so that a request uploads none.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use vulkhe::backend::{Cut, Expansion, ResidentPlaintext, Transform};
use vulkhe::{DeviceCiphertext, DevicePlaintext, Evaluator};

use super::encoded;
use super::interface::Interface;
use super::program::Program;
use crate::ir::code::{Factors, Fingerprint, Instruction, Step};
use crate::search::{KEPT_BYTES, SIZE_CLASS};

/// The bytes that are left for weights.
pub(super) struct Room {
    whole: usize,
    /// `None` on a CPU.
    compact: Option<usize>,
    repeated: HashMap<Fingerprint, Arc<ResidentPlaintext>>,
}

/// One step's.
pub(super) enum Kept {
    Nothing,
    /// Those that are `None` are encoded when they are needed.
    Plaintexts(Vec<Option<Arc<ResidentPlaintext>>>),
    Transform(Transform),
}

/// Takes `bytes` if that many are left.
fn take(left: &mut usize, bytes: usize) -> bool {
    left.checked_sub(bytes).inspect(|&rest| *left = rest).is_some()
}

impl Room {
    /// Plaintexts that many steps share come first.
    pub(super) fn new(program: &Program, evaluator: &Evaluator) -> vulkhe::Result<Self> {
        let (mut room, code) = (Self::empty(program, evaluator), &program.body.code);
        for (fingerprint, _, [step, place]) in code.repeated_plaintexts() {
            let step = &code.steps[step];
            let kept = room.plaintexts(
                &program.interface,
                evaluator,
                step,
                &step.instruction.plaintexts()[place..=place],
            )?;
            room.repeated.extend(kept.into_iter().next().map(|own| (fingerprint, own)));
        }
        Ok(room)
    }

    fn empty(program: &Program, evaluator: &Evaluator) -> Self {
        let Some(budget) = evaluator.engine().memory_budget() else {
            return Self { whole: KEPT_BYTES, compact: None, repeated: HashMap::new() };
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
        Self {
            whole: (whole.unwrap_or(0) as f64 / SIZE_CLASS) as usize,
            compact: Some(compact as usize),
            repeated: HashMap::new(),
        }
    }

    /// Takes room for weights of these sizes, and tells whether they are kept whole, or `None` if there is none.
    fn take(&mut self, sizes: &encoded::Sizes) -> Option<bool> {
        let is_whole =
            take(&mut self.whole, if self.compact.is_some() { sizes.on_device } else { sizes.on_host });
        (is_whole || self.compact.as_mut().is_some_and(|left| take(left, sizes.compact))).then_some(is_whole)
    }

    /// All of these plaintexts of a step, or none.
    fn plaintexts(
        &mut self,
        interface: &Interface,
        evaluator: &Evaluator,
        step: &Step,
        factors: &[&Factors],
    ) -> vulkhe::Result<Vec<Arc<ResidentPlaintext>>> {
        let (sizes, mut kept) = (encoded::Sizes::of_plaintexts(interface, step, factors.len()), Vec::new());
        let Some(is_whole) = self.take(&sizes) else { return Ok(kept) };
        for some in factors.chunks(TERMS_AT_ONCE) {
            for plaintext in encoded::plaintexts(interface, step, some)? {
                kept.push(Arc::new(ResidentPlaintext::new(evaluator, &plaintext, !is_whole)?));
            }
        }
        // Those that would not shrink take more than was set aside.
        let beyond = kept.iter().map(|own| own.bytes()).sum::<usize>().saturating_sub(sizes.compact);
        let fits = is_whole || self.compact.as_mut().is_some_and(|left| take(left, beyond));
        Ok(if fits { kept } else { Vec::new() })
    }

    /// Encodes a step's weights if there is room for them.
    pub(super) fn keep(
        &mut self,
        interface: &Interface,
        evaluator: &Evaluator,
        step: &Step,
        special_primes: usize,
    ) -> vulkhe::Result<Kept> {
        if let Instruction::Transform(_, own, scale) = &step.instruction {
            let cut = Cut { level: step.level, special_primes };
            let Some(is_whole) = self.take(&encoded::Sizes::of_transform(interface, own, cut)) else {
                return Ok(Kept::Nothing);
            };
            let expansion = self.compact.map(|_| if is_whole { Expansion::Once } else { Expansion::Always });
            return encoded::transform(interface, evaluator, (own, *scale), cut, expansion)
                .map(Kept::Transform);
        }
        let shared: Vec<_> = step.fingerprints().map(|own| self.repeated.get(&own?).cloned()).collect();
        let mut own = self.plaintexts(interface, evaluator, step, &lacking(step, &shared, 0))?.into_iter();
        Ok(Kept::Plaintexts(shared.into_iter().map(|shared| shared.or_else(|| own.next())).collect()))
    }
}

/// The step's plaintexts that are not among those `kept`, which are for the one numbered `first` and the next.
fn lacking<'a, T>(step: &'a Step, kept: &[Option<T>], first: usize) -> Vec<&'a Factors> {
    let all = step.instruction.plaintexts().into_iter().skip(first);
    all.zip(kept).filter(|(_, kept)| kept.is_none()).map(|(factors, _)| factors).collect()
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
        let kept = if let Self::Plaintexts(kept) = self { &kept[which.clone()] } else { &[] };
        let fresh = encoded::plaintexts(interface, step, &lacking(step, kept, which.start))?;
        let mut fresh = fresh.iter().map(|plaintext| evaluator.upload(plaintext));
        kept.iter()
            .filter_map(|own| own.as_ref().map(|own| own.whole(evaluator)).or_else(|| fresh.next()))
            .collect()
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
