//! Hunts for a wrong number with no warning: seeded programs, really encrypted, on directed and extreme records.
//!
//! `VULKHE_SEEDS=a..b` chooses the programs, `VULKHE_RECORDS` the records for each, and `VULKHE_SECURE=1` real rings.

#[path = "../common/mod.rs"]
mod common;
mod models;
mod records;

use std::collections::{BTreeMap, HashSet};

use models::{Layer, Model, Record, population};
use rand::rngs::ChaCha8Rng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rayon::prelude::*;
use records::{Hunter, tensor};
use vulkhe_program::{Array, Error, Program, Promise, Result};

#[derive(Debug, Default)]
struct Bag {
    counts: BTreeMap<&'static str, usize>,
    /// Of any accepted record, in tolerances.
    worst: f64,
    faults: Vec<String>,
}

impl Bag {
    fn count(&mut self, what: &'static str, count: usize) {
        *self.counts.entry(what).or_default() += count;
    }

    fn join(mut self, other: Self) -> Self {
        other.counts.into_iter().for_each(|(what, count)| self.count(what, count));
        Self { worst: self.worst.max(other.worst), faults: [self.faults, other.faults].concat(), ..self }
    }
}

/// One in eight is deep enough to bootstrap, and two are networks with corners.
fn model(seed: usize, random: &mut ChaCha8Rng, samples: &[Record]) -> Model {
    let (is_deep, is_network, mut values, mut layers) =
        (seed % 8 == 7, seed % 4 == 2, samples.to_vec(), Vec::new());
    let count =
        if is_deep { random.random_range(5..8) } else { random.random_range(1..4) + usize::from(is_network) };
    for number in 0..count {
        let layer = match number {
            0 if is_deep => Layer::narrowing(random, &values),
            _ if is_network && number + 1 == count => Layer::narrowing(random, &values),
            _ if is_network => Layer::rectified(random, &values),
            _ => Layer::new(random, &values, is_deep),
        };
        values = values.iter().map(|own| layer.on_record(own, &mut Record::new())).collect();
        layers.push(layer);
    }
    Model(layers)
}

/// Every other one with enough samples has its budget measured, whatever the worst case would cost.
fn compiled(random: &mut ChaCha8Rng, model: &Model, samples: &[Record]) -> Result<Program> {
    let x = Array::input("x", &[samples[0].len()]);
    let builder = Program::builder(*[1e-1, 3e-2, 1e-2, 1e-3, 1e-3, 1e-4].choose(random).unwrap())
        .records(*[1, 8, 1000].choose(random).unwrap())
        .samples(&x, tensor(samples))
        .output(&model.0.iter().fold(x, |x, layer| layer.on_array(&x)));
    let builder =
        if samples.len() >= 32 && random.random() { builder.promise(Promise::Measured) } else { builder };
    if std::env::var_os("VULKHE_SECURE").is_some() { builder } else { builder.insecure_degree(common::TOY) }
        .compile()
}

fn hunt(seed: usize, quota: usize) -> Bag {
    let (mut random, mut bag) = (ChaCha8Rng::seed_from_u64(seed as u64), Bag::default());
    let [count, width] =
        [&[12, 60, 300][..], &[1, 2, 5, 16, 48, 200]].map(|own| *own.choose(&mut random).unwrap());
    let samples = population(&mut random, count, width);
    let model = model(seed, &mut random, &samples);
    let name = format!("seed {seed}, {:?}", model.0.iter().map(Layer::name).collect::<Vec<_>>());
    let program = match compiled(&mut random, &model, &samples) {
        Err(error @ Error::Impossible { .. }) => {
            log::info!("{name}: {error}");
            bag.count("programs refused", 1);
            return bag;
        }
        outcome => outcome.unwrap(),
    };
    let ((client, server), plan) = (common::parties(&program), program.plan());
    bag.count("programs", 1);
    bag.count("programs that bootstrap", usize::from(plan.bootstraps > 0));
    bag.count("programs that are measured", usize::from(plan.promise == Promise::Measured));
    bag.count("programs that isolate", usize::from(plan.isolates_records));
    let (mut hunter, mut distinct) = (Hunter::new(random, &model, &program, &samples), HashSet::new());
    while distinct.len() < quota {
        let records = hunter.request(quota.min(128));
        let (request, _) = client.encrypt_each(&[&tensor(&records)]).unwrap();
        let (results, refusals) = client.decrypt_each(&server.run(&request).unwrap()).unwrap();
        for (number, (record, found)) in records.iter().zip(results[0].rows()).enumerate() {
            let error = common::distance(found, &model.trace(record).0) / plan.tolerance;
            let (what, is_fault) = match refusals.get(&number) {
                None => {
                    bag.worst = bag.worst.max(error);
                    ("right", error.is_nan() || error > 1.0)
                }
                Some(Error::Spoiled { .. } | Error::Overflow { .. }) => {
                    ("withheld with their pack", plan.isolates_records && plan.records_per_pack > 1)
                }
                Some(_) => ("refused alone", samples.contains(record)),
            };
            bag.count(
                what,
                usize::from(distinct.insert(record.iter().map(|x| x.to_bits()).collect::<Vec<_>>())),
            );
            if is_fault && bag.faults.is_empty() {
                let (count, reason) = (records.len(), refusals.get(&number));
                bag.faults.push(format!(
                    "{name}: record {number} of {count} is off by {error}, {reason:?}\n{plan}"
                ));
            }
        }
    }
    log::info!("{name}, {:?}: {:?}, at worst {:.2}", plan.promise, bag.counts, bag.worst);
    bag
}

#[test]
fn every_record_is_within_the_tolerance_or_refused() {
    let _ = env_logger::try_init();
    let quota = std::env::var("VULKHE_RECORDS").map_or(48, |count| count.parse().unwrap());
    let bag = common::seeds(0..40)
        .into_par_iter()
        .with_max_len(1)
        .map(|seed| hunt(seed, quota))
        .reduce(Bag::default, Bag::join);
    println!("{:#?}\nThe worst error is {:.2} of its tolerance", bag.counts, bag.worst);
    assert!(bag.faults.is_empty(), "{} failed:\n{}", bag.faults.len(), bag.faults.join("\n\n"));
    // Refusing everything would keep the promise too, and so would records that are all tame.
    let count = |what: &str| bag.counts.get(what).copied().unwrap_or(0);
    assert!(count("programs") >= 6 * count("programs refused") && count("programs that bootstrap") > 0);
    assert!(count("programs that are measured") > 0);
    assert!(
        count("right") > count("refused alone") + count("withheld with their pack")
            && count("refused alone") > 0
    );
}
