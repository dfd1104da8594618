//! Known answers, checked when a device opens. Drivers and shader translators have miscompiled wide
//! multiplies, shuffles and specialized arrays.

use std::sync::Arc;

use vulkhe_host_ref::{Batch, DigitLayout, Op, Ring, Shape, SwitchInput, SwitchKey};

use super::devices::Gpu;
use super::unit::Unit;
use crate::Plan;
use crate::cross_check::compare;
use crate::error::{Error, Result};
use crate::vulkan::Runtime;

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
    /// Runs `op`, all of whose operands are `operand`.
    fn check_answer(&self, op: &Op<'_, Batch>, operand: &Batch) -> Result<()> {
        let uploaded = self.upload(operand)?;
        let found = self.download(&self.run(&op.try_map(|_| Ok::<_, Error>(&uploaded))?)?)?;
        match compare(op.name(), &self.ring.run(op)?, &found) {
            Err(Error::Mismatch { operation, index, expected, found, .. }) => Err(Error::SelfTest {
                device: self.units[0].runtime.info().name.clone(),
                plan: self.units[0].plan.to_string(),
                detail: format!("{operation} gave {found} for {expected} at index {index}"),
            }),
            other => other,
        }
    }
}

/// Tests the pipelines that `ring` will use, on at most three of its primes, so that the key is small.
pub(super) fn self_test(runtime: &Arc<Runtime>, plan: Plan, ring: &Ring, switches_keys: bool) -> Result<()> {
    let mut primes: Vec<u64> = ring.primes().iter().map(|prime| prime.modulus().value()).collect();
    primes.drain(2.min(primes.len() - 1)..primes.len() - 1);
    let ring = &Ring::new(ring.degree(), &primes)?;
    let gpu = Gpu::new(ring, vec![Unit::new(Arc::clone(runtime), plan, ring, None)?], 1, None);

    let x = &probe(ring, Shape::new(1, 1, primes.len().min(2)))?;
    for op in [Op::Multiply { left: x, right: x, addend: Some(x) }, Op::Forward(x), Op::Inverse(x)] {
        gpu.check_answer(&op, x)?;
    }
    // One prime cannot switch keys, and two cannot also rescale.
    let Some(layout) = DigitLayout::new(primes.len(), 1, 1).ok().filter(|_| switches_keys) else {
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
    match gpu.check_answer(&op, pair) {
        // The budget may be meant for transforms alone.
        Err(error @ Error::OutOfMemory { budget, .. }) if budget < 128 * 8 * ring.degree() as u64 => {
            log::info!("key switching is untested on {}: {error}", runtime.info().name);
            Ok(())
        }
        outcome => outcome,
    }
}
