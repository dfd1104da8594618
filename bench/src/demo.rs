//! What `cargo run --release` shows.

use anyhow::{Result, ensure};
use serde_json::json;
use vulkhe::{Options, Parameters};

use crate::setup::{describe, until_done, vulkan_or_cpu};
use crate::table;
use crate::workload::{Routine, Workload};

const LEAST_BITS: f64 = 20.0;

pub fn run() -> Result<()> {
    let options = match std::env::var_os("VULKHE_DEVICE") {
        Some(choice) if !choice.is_empty() => Options::new(),
        _ => Options::new().device(vulkan_or_cpu()),
    };
    let parameters = Parameters::new(32768, &[60, 50, 50, 50, 50, 50, 50, 50, 60])?;
    let workload = Workload::new(&parameters, &[1])?;
    let checked = workload.load(&options.clone().cross_check(true), 1)?;
    println!("Device: {}", describe(checked.evaluator.engine()));
    println!(
        "Encrypted 3 vectors of {} numbers at N = 32768 with 8 data primes, 128-bit secure.\n",
        parameters.slots()
    );

    // Cross-checking waits for the CPU at every step, so times come from a second evaluator.
    let timed = workload.load(&options.cross_check(false), 1)?;
    let mut rows = Vec::new();
    for routine in table::progress(Routine::ALL.len()).wrap_iter(Routine::ALL.into_iter()) {
        let result = checked.evaluator.download(&checked.run(routine)?)?;
        timed.check(routine, &result)?;
        let milliseconds = until_done(timed.evaluator.engine(), || timed.run(routine))? / 1e3;
        let bits = workload.precision(routine, &result)?;
        ensure!(bits >= LEAST_BITS, "{routine:?} has only {bits:.1} bits of precision");
        rows.push(json!({"routine": format!("{routine:?}"), "time_ms": milliseconds, "precision_bits": bits, "cross_check": "identical"}));
    }
    table::print(&rows, false)
}
