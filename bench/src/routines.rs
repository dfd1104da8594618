//! The five routines at each step of the ladder.

use std::num::NonZero;
use std::time::Instant;

use anyhow::Result;
use serde_json::{Value, json};
use vulkhe::Engine;
use vulkhe_engine::{Batch, Shape, tools};

use crate::setup::{Setup, microseconds_since, until_done};
use crate::table;
use crate::variants::{self, BASELINE, BEST};
use crate::workload::{Chain, Loaded, Routine, Workload};

/// The steps of the paper's own figures.
pub const PAPER_STEPS: &str = "naive,radix2_slots1,radix8,radix8+tuned,best";

#[derive(clap::Args)]
#[group(id = "own")]
pub struct Arguments {
    #[command(flatten)]
    pub chain: Chain,
    /// Ciphertexts at once; times are for one. Several may be listed, and take turns
    #[arg(long, value_delimiter = ',', default_value = "1")]
    pub batch: Vec<NonZero<usize>>,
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
    Ok(setup.briefly(share)?[0])
}

/// The dispatches of one call, and its microseconds on the host: first onto an idle device, which
/// includes a submission, and then behind that work, which is recording alone.
fn host_cost(loaded: &Loaded, routine: Routine) -> Result<[f64; 3]> {
    let engine = loaded.evaluator.engine();
    let (before, start) = (engine.counters().dispatches, Instant::now());
    let _first = loaded.run(routine)?;
    let with_submission = microseconds_since(start);
    let _second = loaded.run(routine)?;
    let both = microseconds_since(start);
    engine.wait()?;
    Ok([(engine.counters().dispatches - before) as f64 / 2.0, with_submission, both - with_submission])
}

pub fn rows(arguments: &Arguments, setup: &Setup) -> Result<Vec<Value>> {
    let workload = Workload::new(&arguments.chain.parameters()?, &[1])?;
    let variants = variants::chosen(setup, &arguments.variants)?;
    let batches = arguments.batch.iter().map(|batch| batch.get());
    let subjects = batches.flat_map(|items| variants.iter().map(move |variant| (variant, items)));
    let subjects = subjects
        .map(|(variant, items)| Ok((variant, items, workload.load(&variant.options, items)?)))
        .collect::<Result<Vec<_>>>()?;
    let (mut rows, progress) = (Vec::new(), table::progress(subjects.len() * Routine::ALL.len()));
    for routine in Routine::ALL {
        progress.set_message(format!("{routine:?}"));
        let (expected, bits) = workload.reference(routine)?;
        subjects.iter().try_for_each(|(_, _, loaded)| loaded.check(routine, &expected))?;
        let times = setup.in_turn(&subjects, |(_, items, loaded)| {
            // A batch has just pushed one item's operands out of the caches, which would flatter the batch.
            if *items == 1 && arguments.batch.len() > 1 {
                until_done(loaded.evaluator.engine(), || loaded.run(routine))?;
            }
            Ok([until_done(loaded.evaluator.engine(), || loaded.run(routine))? / *items as f64])
        })?;
        for (&(variant, items, ref loaded), &[time]) in subjects.iter().zip(&times) {
            let naive = subjects.iter().position(|other| other.0.name == BASELINE && other.1 == items);
            let baseline = naive.map(|naive| times[naive][0]);
            let name = if variant.name == BEST {
                format!("{routine:?}")
            } else {
                format!("{routine:?}/{}", variant.name)
            };
            let mut row = json!({"name": name, "batch": items, "median_us": time, "precision_bits": bits});
            if variant.plan.is_some() {
                row["over_naive"] = json!(baseline.map(|naive| naive / time));
                row["peak_device_bytes"] = json!(loaded.evaluator.engine().counters().peak_bytes);
                let [dispatches, with_submission, record] = setup.briefly(|| host_cost(loaded, routine))?;
                (row["dispatches"], row["record_us"], row["record_and_submit_us"]) =
                    (json!(dispatches as u64), json!(record), json!(with_submission));
                // Timestamps cost time themselves, so they get an evaluator of their own.
                let stamped = workload.load(&tools::with_timestamps(variant.options.clone()), items)?;
                row["ntt_share"] = json!(ntt_share(setup, &stamped, routine)?);
            }
            rows.push(row);
            progress.inc(1);
        }
    }
    Ok(rows)
}
