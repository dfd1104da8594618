//! Feeds each NTT pass the largest lazy values that it may receive, which residues never reach.

use vulkhe_engine::{Arithmetic, Batch, Engine, Shape, Shaped, tools};
use vulkhe_host_ref::testing::Fill;

use super::{Checked, expect_equal};

fn map_words(engine: &Engine, batch: &Batch, rule: impl Fn(usize, u64, u64) -> u64) -> Batch {
    let (mut mapped, degree) = (batch.clone(), batch.degree());
    for (at, word) in mapped.words_mut().iter_mut().enumerate() {
        *word = rule(at, *word, engine.ring().primes()[at / degree % batch.shape().primes].modulus().value());
    }
    mapped
}

/// Raising inputs to the top of their range must change no residue and keep outputs in range.
pub(super) fn check(engine: &Engine, seed: u64) -> Checked<usize> {
    let Some(tile) = engine.tiles().pop() else { return Ok(0) };
    let textbook = tile.plan.arithmetic() == Arithmetic::Textbook;
    let shape = Shape::new(1, 2, engine.ring().primes().len().min(2));
    let residues = Fill::Edges.batch(engine.ring(), shape, seed);
    let mut count = 0;
    for forward in [true, false] {
        // In multiples of q, the least that a pass may be given and the bound on what it gives.
        let range = |q: u64| match forward {
            true if tools::is_narrow(tile.plan, q) => (64, 256),
            true => (0, if textbook { 4 } else { 16 }),
            false => (0, if textbook { 2 } else { 8 }),
        };
        for pass in 0.. {
            let given = |q: u64| match range(q) {
                (0, _) if forward && pass == 0 => (0, 3),
                _ if forward && pass == 0 => (0, 95),
                (least, bound) => (least, bound - least - 1),
            };
            let lowest = map_words(engine, &residues, |_, word, q| word + given(q).0 * q);
            let Some(expected) = tools::single_pass(engine, &lowest, pass, forward)? else { break };
            // All of the first polynomial, and a scattered half of the second.
            let is_raised = |at: usize| {
                at < residues.words().len() / 2 || (at as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 63 == 1
            };
            let raised = map_words(engine, &residues, |at, word, q| {
                word + q * if is_raised(at) { given(q).1 } else { given(q).0 }
            });
            let found = tools::single_pass(engine, &raised, pass, forward)?.ok_or("a pass vanished")?;

            let what = format!("lazy pass {pass}, forward: {forward}");
            let reduced = |batch| map_words(engine, batch, |_, word, q| word % q);
            expect_equal(&what, &reduced(&expected), &reduced(&found))?;
            expect_equal(
                &format!("range of {what}"),
                &map_words(engine, &found, |_, word, q| word.min(range(q).1 * q - 1)),
                &found,
            )?;
            count += 1;
        }
    }
    Ok(count)
}
