//! The five routines at each step of the ladder.

use std::collections::HashMap;
use std::num::NonZero;
use std::time::Instant;

use anyhow::Result;
use serde_json::{Value, json};
use vulkhe::{Engine, Parameters};
use vulkhe_engine::{Batch, Shape, tools};

use crate::setup::{self, Setup, microseconds_since};
use crate::table;
use crate::variants::{self, BASELINE, BEST};
use crate::workload::{DEFAULT_PRIMES, Loaded, Routine, Workload};

/// The steps of the paper's own figures.
pub const PAPER_STEPS: &str = "naive,radix2_slots1,radix8,radix8+tuned,best";

#[derive(clap::Args)]
#[group(id = "own")]
pub struct Arguments {
    /// The ring degree
    #[arg(long, default_value = "32768")]
    pub degree: usize,
    /// The primes' sizes, the special one last
    #[arg(long, value_delimiter = ',', default_value = DEFAULT_PRIMES)]
    pub primes: Vec<u32>,
    /// Ciphertexts at once; times are for one
    #[arg(long, default_value = "1")]
    pub batch: NonZero<usize>,
    /// Steps of the ladder by name, or all. Rows of `best` have the routine's bare name
    #[arg(long, value_delimiter = ',', default_value = PAPER_STEPS)]
    pub variants: Vec<String>,
}

/// Nanoseconds between the GPU timestamps of what `run` records.
fn device_time<T>(engine: &Engine, run: impl FnOnce() -> Result<T>) -> Result<f64> {
    engine.wait()?;
    tools::take_times(engine);
    let _running = run()?;
    engine.wait()?;
    Ok(tools::take_times(engine).iter().map(|(_, _, nanoseconds)| nanoseconds).sum())
}

/// Fused kernels do other work inside their transforms, so the NTT's share is the device time of as
/// many bare transforms over the routine's.
fn ntt_share(setup: &Setup, loaded: &Loaded, routine: Routine) -> Result<f64> {
    let (engine, x) = (loaded.evaluator.engine(), &loaded.inputs[0]);
    let (primes, dropped) = (x.level() + 1, usize::from(routine.rescales()));
    let [forward, inverse] =
        [primes * primes + 2 * (primes - dropped), primes + 2 * (1 + dropped)].map(|rows| -> Result<_> {
            Ok(engine.upload(&Batch::zeros(engine.ring(), Shape::new(rows * x.items(), 1, 1))?)?)
        });
    let (forward, inverse) = (forward?, inverse?);
    let share = || {
        Ok([device_time(engine, || Ok((engine.ntt(&forward)?, engine.inverse_ntt(&inverse)?)))?
            / device_time(engine, || loaded.run(routine))?])
    };
    share()?;
    Ok(setup.medians(share)?[0])
}

pub fn rows(arguments: &Arguments, setup: &Setup) -> Result<Vec<Value>> {
    let workload = Workload::new(
        &setup::parameters(Parameters::builder(arguments.degree).prime_bits(&arguments.primes))?,
        &[1],
    )?;
    let references =
        Routine::ALL.into_iter().map(|routine| workload.reference(routine)).collect::<Result<Vec<_>>>()?;
    let (variants, items) = (variants::chosen(setup, &arguments.variants)?, arguments.batch.get());
    let (mut rows, mut baseline, progress) =
        (Vec::new(), HashMap::new(), table::progress(variants.len() * Routine::ALL.len()));
    for variant in variants {
        let (loaded, first_row) = (workload.load(&variant.options, items)?, rows.len());
        for (routine, (expected, bits)) in Routine::ALL.into_iter().zip(&references) {
            let (engine, name) = (loaded.evaluator.engine(), format!("{routine:?}"));
            progress.set_message(format!("{name}, {}", variant.name));
            loaded.check(routine, expected)?;
            let [total, record, dispatches] = setup.medians(|| {
                let (before, start) = (engine.counters().dispatches, Instant::now());
                let _running = loaded.run(routine)?;
                let record = microseconds_since(start);
                engine.wait()?;
                Ok([
                    microseconds_since(start) / items as f64,
                    record,
                    (engine.counters().dispatches - before) as f64,
                ])
            })?;
            if variant.name == BASELINE {
                baseline.insert(name.clone(), total);
            }
            let label = if variant.name == BEST { name.clone() } else { format!("{name}/{}", variant.name) };
            let mut row = json!({"name": label, "median_us": total, "precision_bits": bits});
            if variant.plan.is_some() {
                row["over_naive"] = json!(baseline.get(&name).map(|naive| naive / total));
                (row["dispatches"], row["record_us"]) = (json!(dispatches as u64), json!(record));
                row["peak_device_bytes"] = json!(engine.counters().peak_bytes);
            }
            rows.push(row);
            progress.inc(1);
        }
        drop(loaded);
        if variant.plan.is_some() {
            // Timestamps cost time themselves, so they get an evaluator of their own.
            let stamped = workload.load(&tools::with_timestamps(variant.options), items)?;
            for (row, routine) in rows[first_row..].iter_mut().zip(Routine::ALL) {
                row["ntt_share"] = json!(ntt_share(setup, &stamped, routine)?);
            }
        }
    }
    Ok(rows)
}
