//! One harness that compares every operation on a device with the plain CPU code, word for word.
//!
//! A case is a ring, a plan and a way to open the device. Its name, which is all that is needed to
//! run it again, also seeds its operands.

mod cases;
mod lazy_ranges;

use std::hash::{DefaultHasher, Hash, Hasher};

pub use cases::{Case, Scope, cases};
use vulkhe_engine::{Batch, DeviceBatch, Engine, Error, Group, Op, Options, Shape, tools};
use vulkhe_host_ref::DigitLayout;
use vulkhe_host_ref::testing::{Operands, first_difference};

type Checked<T> = Result<T, Box<dyn std::error::Error>>;

/// How a case ended.
#[derive(Debug)]
pub enum Outcome {
    /// This many results were all exact, and validation was silent.
    Passed(usize),
    /// The device lacks a feature that the case's plan uses, and no default does.
    Unsupported(String),
    /// What went wrong first.
    Failed(String),
}

/// Batches on the host beside their uploads.
pub struct Uploads<'a>(Vec<(&'a Batch, DeviceBatch)>);

impl<'a> Uploads<'a> {
    /// Uploads each batch once.
    pub fn new(engine: &Engine, batches: &'a [Batch]) -> Result<Self, Error> {
        batches.iter().map(|batch| Ok((batch, engine.upload(batch)?))).collect::<Result<_, _>>().map(Self)
    }

    /// The upload of `batch`, so that aliased operands stay aliased.
    pub fn of(&self, batch: &Batch) -> Result<&DeviceBatch, Error> {
        self.0
            .iter()
            .find(|(host, _)| std::ptr::eq(*host, batch))
            .map(|(_, device)| device)
            .ok_or(Error::ForeignBatch)
    }
}

fn expect_equal(what: &str, expected: &Batch, found: &Batch) -> Checked<()> {
    first_difference(expected, found).map_or(Ok(()), |difference| Err(format!("{what}: {difference}").into()))
}

/// Records all the operations before it downloads any, so that they meet each other's hazards.
fn check_operations(
    engine: &Engine,
    batches: &[Batch],
    operations: &[(&str, Op<'_, Batch>)],
    context: &str,
) -> Checked<usize> {
    let uploads = Uploads::new(engine, batches)?;
    let results = operations
        .iter()
        .map(|(_, op)| engine.run(&op.try_map(|batch| uploads.of(batch))?))
        .collect::<Result<Vec<_>, _>>()?;
    for ((name, op), result) in operations.iter().zip(&results) {
        expect_equal(
            &format!("{name}, {context}"),
            &engine.ring().run_plain(op)?,
            &engine.download(result)?,
        )?;
    }
    for batch in batches {
        expect_equal(
            &format!("an operand afterwards, {context}"),
            batch,
            &engine.download(uploads.of(batch)?)?,
        )?;
    }
    Ok(results.len())
}

fn check_hoisted(engine: &Engine, operands: &Operands, context: &str) -> Checked<usize> {
    let (input, rotations) = operands.hoisted();
    let results = engine.run_hoisted(&engine.upload(input)?, &rotations)?;
    for (expected, result) in engine.ring().run_hoisted_plain(input, &rotations)?.iter().zip(&results) {
        expect_equal(&format!("hoisted, {context}"), expected, &engine.download(result)?)?;
    }
    Ok(results.len())
}

/// More groups than one kernel sums, from `groups` in turn. Each goes into the next or the one after.
fn chain_of<'a>(groups: &[Group<'a>], count: usize) -> Vec<Group<'a>> {
    let linked = |(number, &group): (usize, &Group<'a>)| {
        let giant = groups[0].giant.map(|(rotation, _)| (rotation, (number + 1 + number % 2).min(count - 1)));
        Group { giant: giant.filter(|_| number + 1 < count), ..group }
    };
    groups.iter().cycle().take(count).enumerate().map(linked).collect()
}

impl Case {
    fn seed(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.name.hash(&mut hasher);
        hasher.finish() >> 8
    }

    /// Sums long enough to overflow 128 bits, and the widest items, unless the kernel guards them.
    fn check_long_sums(&self, engine: &Engine) -> Checked<usize> {
        let mut count = 0;
        for &fill in self.fills {
            let shapes = [(600, 2), (1, 8), (1, 9), (1, 16), (40, 8), (40, 9)];
            let batches = shapes.map(|(items, polys)| {
                fill.batch(engine.ring(), Shape::new(items, polys, self.bits.len()), self.seed())
            });
            let [pairs, eight, nine, sixteen, eights, nines] = &batches;
            let operations = [
                ("long matmul", Op::MatMul { left: pairs, right: pairs, addend: None, inner: 300 }),
                ("wide product", Op::Multiply { left: eight, right: nine, addend: Some(sixteen) }),
                ("wide matmul", Op::MatMul { left: eights, right: nines, addend: Some(sixteen), inner: 40 }),
                ("wide division", Op::DivideRound(sixteen)),
            ];
            count += check_operations(engine, &batches, &operations, &format!("{fill:?}"))?;
        }
        Ok(count)
    }

    fn check_levels(&self, engine: &Engine) -> Checked<usize> {
        let ring = engine.ring();
        let layout = DigitLayout::new(self.bits.len(), self.special_primes, self.digit_primes)?;
        let mut count = 0;
        for &fill in self.fills {
            let keys = [0, 1].map(|number| fill.key(ring, layout, self.seed() + number));
            for &primes in &self.levels {
                let context = format!("{primes} primes, {fill:?}");
                let operands = Operands::new(ring, self.items, primes, &keys, fill, self.seed());
                let transform = operands.transform();
                let (chain, input) = (chain_of(&transform.1[7..], 6), operands.hoisted().0);
                // More baby steps than one kernel takes, one for each term of the long group.
                let steps: Vec<usize> = (0..transform.1[3].babies.len()).rev().collect();
                let wide = [Group { babies: &steps, ..transform.1[3] }];
                let many: Vec<_> = transform.0.iter().copied().cycle().take(steps.len()).collect();
                let of = |babies, groups| Op::Transform { input, babies, groups, rescale: false };
                let mut operations = operands.operations(&transform);
                operations.push(("transform_chain", of(&transform.0[3..], &chain)));
                operations.push(("transform_wide", of(&many, &wide)));
                operations.retain(|(name, _)| self.scope.includes(name));
                count += check_operations(engine, operands.batches(), &operations, &context)?;
                if self.scope.includes("switch_hoisted") {
                    count += check_hoisted(engine, &operands, &context)?;
                }
            }
            keys.iter().for_each(|key| engine.forget_key(key));
        }
        Ok(count)
    }

    /// Runs the case on the device that `options` choose.
    pub fn run(&self, options: &Options) -> Outcome {
        let mut options =
            tools::with_limits(options.clone().tiles(self.tiles).cross_check(false), self.limits);
        if self.scope == Scope::Transforms {
            options = tools::with_short_self_test(options);
        }
        if let Some(plan) = self.plan {
            options = options.plan(plan);
        }
        let engine = match Engine::open(&crate::ring(self.degree, &self.bits), &options) {
            Ok(engine) => engine,
            Err(error @ Error::Unsupported { .. }) if self.is_optional => {
                return Outcome::Unsupported(error.to_string());
            }
            Err(error) => return Outcome::Failed(error.to_string()),
        };
        let checked = match self.scope {
            Scope::LongSums => self.check_long_sums(&engine),
            _ => self
                .check_levels(&engine)
                .and_then(|count| Ok(count + lazy_ranges::check(&engine, self.seed())?)),
        };
        let validation = tools::validation(&engine);
        // Leaks are reported as the device closes.
        drop(engine);
        match (checked, validation.as_deref().and_then(|log| log.first())) {
            (_, Some(message)) => Outcome::Failed(format!("validation: {message}")),
            (Err(error), None) => Outcome::Failed(error.to_string()),
            (Ok(count), None) => Outcome::Passed(count),
        }
    }
}
