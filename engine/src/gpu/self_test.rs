//! Known answers, checked for each kernel when a device opens, or else before its first result is returned. Drivers and
//! shader translators have miscompiled wide multiplies, shuffles and specialized arrays.

use std::sync::Arc;

use vulkhe_host_ref::{Batch, DigitLayout, Op, Ring, Rotation, Shape, Shaped, SwitchInput, SwitchKey};

use super::batch::GpuBatch;
use super::devices::Gpu;
use super::schedule::{FEW_TERMS, MANY_TERMS};
use super::unit::Unit;
use crate::Plan;
use crate::cross_check::compare;
use crate::error::{Error, Result};
use crate::vulkan::{Runtime, lock};

/// Residues that fill whole words, with the largest among them.
fn probe(ring: &Ring, shape: Shape) -> Result<Batch> {
    let mut batch = Batch::zeros(ring, shape)?;
    let rows =
        batch.words_mut().chunks_exact_mut(ring.degree()).zip(ring.primes()[..shape.primes].iter().cycle());
    for (number, (row, prime)) in rows.enumerate() {
        for (index, (word, twiddle)) in (number..).zip(row.iter_mut().zip(prime.twiddles())) {
            *word = if index % 3 == 0 { prime.modulus().value() - 1 } else { twiddle.value() };
        }
    }
    Ok(batch)
}

impl Gpu {
    fn check_same(
        &self,
        unit: usize,
        operation: &'static str,
        expected: &Batch,
        found: &GpuBatch,
    ) -> Result<()> {
        match compare(operation, expected, &self.download(found)?) {
            Err(Error::Mismatch { operation, index, expected, found, .. }) => Err(Error::SelfTest {
                device: self.units[unit].runtime.info().name.clone(),
                plan: self.units[unit].plan.to_string(),
                detail: format!("{operation} gave {found} for {expected} at index {index}"),
            }),
            other => other,
        }
    }

    /// Runs `op` on a probe in place of each operand, with one item of its shape.
    fn check_answer<V: Shaped>(&self, unit: usize, op: &Op<'_, V>) -> Result<()> {
        let mut probes: Vec<(Shape, Batch, GpuBatch)> = Vec::new();
        op.try_map(|operand| {
            if probes.iter().all(|known| known.0 != operand.shape()) {
                let own = probe(&self.ring, Shape { items: 1, ..operand.shape() })?;
                probes.push((operand.shape(), own.clone(), self.upload(&own)?));
            }
            Ok::<_, Error>(operand)
        })?;
        let like =
            |operand: &V| probes.iter().find(|known| known.0 == operand.shape()).ok_or(Error::ForeignBatch);
        let found = self.record(&op.try_map(|operand| like(operand).map(|own| &own.2))?)?;
        let expected = self.ring.run(&op.try_map(|operand| like(operand).map(|own| &own.1))?)?;
        self.check_same(unit, op.name(), &expected, &found)
    }

    /// Runs `check` on each unit where the work just `recorded` launched pipelines that are untested.
    fn tried<T>(&self, recorded: Result<T>, check: impl Fn(usize) -> Result<()>) -> Result<T> {
        let take_due = |unit: &Unit| lock(&unit.trials).take_due();
        let (all_due, mut outcome): (Vec<_>, _) = (self.units.iter().map(take_due).collect(), recorded);
        for (number, due) in all_due.into_iter().enumerate().filter(|(_, due)| !due.is_empty()) {
            let (unit, tile) = (&self.units[number], self.tiles.iter().position(|tile| tile.unit == number));
            outcome =
                outcome.and_then(|result| self.on_tile(tile.unwrap_or(0), || check(number)).map(|()| result));
            take_due(unit);
            match outcome {
                Ok(_) => lock(&unit.trials).pass(due),
                // Diagonals that an unproven pipeline expanded must not serve the next operation.
                Err(_) => lock(&unit.keys).forget(|_| true),
            }
        }
        outcome
    }

    pub(crate) fn run(&self, op: &Op<'_, GpuBatch>) -> Result<GpuBatch> {
        self.tried(self.record(op), |unit| self.check_answer(unit, op))
    }

    pub(crate) fn run_hoisted(&self, input: &GpuBatch, rotations: &[Rotation<'_>]) -> Result<Vec<GpuBatch>> {
        self.tried(self.record_hoisted(input, rotations), |unit| {
            let (own, first) = (probe(&self.ring, Shape { items: 1, ..input.shape() })?, &rotations[..1]);
            let found = self.record_hoisted(&self.upload(&own)?, first)?;
            self.check_same(unit, "hoisted", &self.ring.run_hoisted(&own, first)?[0], &found[0])
        })
    }
}

/// Tests the pipelines that `ring` will use, on at most three of its primes, so that the key is small.
pub(super) fn self_test(runtime: &Arc<Runtime>, plan: Plan, ring: &Ring, is_whole: bool) -> Result<()> {
    let mut primes: Vec<u64> = ring.primes().iter().map(|prime| prime.modulus().value()).collect();
    primes.drain(2.min(primes.len() - 1)..primes.len() - 1);
    let ring = &Ring::new(ring.degree(), &primes)?;
    let gpu = Gpu::new(ring, vec![Unit::new(Arc::clone(runtime), plan, ring, None)?], 1, None);

    let x = &probe(ring, Shape::new(1, 1, primes.len().min(2)))?;
    for op in [Op::Multiply { left: x, right: x, addend: Some(x) }, Op::Forward(x), Op::Inverse(x)] {
        gpu.check_answer(0, &op)?;
    }
    let factor = &x.words().iter().step_by(ring.degree()).copied().collect::<Vec<_>>()[..];
    let sum = |terms: usize| Op::Linear { terms: vec![(x, factor); terms], constant: Some(factor) };
    let others = [Op::Add(x, x), Op::Automorphism { input: x, element: 3 }, sum(FEW_TERMS), sum(MANY_TERMS)];
    others.iter().filter(|_| is_whole).try_for_each(|op| gpu.check_answer(0, op))?;
    // One prime cannot switch keys, and two cannot also rescale.
    let Some(layout) = DigitLayout::new(primes.len(), 1, 1).ok().filter(|_| is_whole) else {
        return Ok(());
    };
    let key = &SwitchKey::new(ring, layout, probe(ring, layout.key_shape())?)?;
    let pair = &probe(ring, Shape::new(1, 2, primes.len() - 1))?;
    let op = Op::KeySwitch {
        input: SwitchInput::Product(pair, pair),
        key,
        rescale: primes.len() > 2,
        addend: None,
    };
    match gpu.check_answer(0, &op) {
        // The budget may be meant for transforms alone.
        Err(error @ Error::OutOfMemory { budget, .. }) if budget < 128 * 8 * ring.degree() as u64 => {
            log::info!("key switching is untested on {}: {error}", runtime.info().name);
            Ok(())
        }
        outcome => outcome,
    }
}
