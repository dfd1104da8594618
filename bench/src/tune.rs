//! Searches for the plan that runs MulLinRS fastest on a device, and saves it.

use std::num::NonZero;

use anyhow::Result;
use serde_json::{Value, json};
use vulkhe::Plan;
use vulkhe_engine::tools;

use crate::setup::Setup;
use crate::table;
use crate::workload::{Chain, Routine, Workload};

/// A challenger must beat the leader by more than the noise of a median.
const MARGIN: f64 = 0.97;

/// Tried in turn on the leader so far.
const CHANGES: [&str; 19] = [
    "arithmetic=int64",
    "arithmetic=pairs",
    "fused=0",
    "fused=1",
    "outer=8",
    "outer=16",
    "outer=32",
    "columns=2",
    "columns=4",
    "inner=4",
    "inner=8",
    "inner=16",
    "block=512",
    "block=4096",
    "slots=2",
    "shuffles=1",
    "group=64",
    "group=128",
    "group=512",
];

#[derive(clap::Args)]
#[group(id = "own")]
pub struct Arguments {
    #[command(flatten)]
    chain: Chain,
    /// Ciphertexts at once
    #[arg(long, default_value = "4")]
    batch: NonZero<usize>,
}

pub fn rows(arguments: &Arguments, setup: &Setup) -> Result<Vec<Value>> {
    let device = setup.gpu()?;
    let workload = Workload::new(&arguments.chain.parameters()?, &[])?;
    let (expected, _) = workload.reference(Routine::MulLinRS)?;
    let time = |plan: Plan| -> Result<f64> {
        let loaded = workload.load(&setup.options.clone().plan(plan), arguments.batch.get())?;
        loaded.check(Routine::MulLinRS, &expected)?;
        Ok(setup.time_on(loaded.evaluator.engine(), || loaded.run(Routine::MulLinRS))?
            / arguments.batch.get() as f64)
    };

    let default = Plan::default_for(device);
    let (mut leader, mut tried) = ((default, time(default)?), vec![default]);
    let mut rows = vec![json!({"name": "default", "median_us": leader.1, "plan": default.to_string()})];
    let ladder =
        Plan::ladder().map(|(name, plan)| (name, plan.with_arithmetic(default.arithmetic()).to_string()));
    let challenges: Vec<_> = ladder.chain(CHANGES.map(|change| (change, change.to_owned()))).collect();
    for (name, settings) in table::progress(challenges.len()).wrap_iter(challenges.iter()) {
        let plan: Plan = format!("{},{settings}", leader.0).parse()?;
        if tried.contains(&plan) || plan.check(device).is_err() {
            continue;
        }
        tried.push(plan);
        match time(plan) {
            Ok(median) => {
                rows.push(json!({"name": name, "median_us": median, "plan": plan.to_string()}));
                leader = if median < MARGIN * leader.1 { (plan, median) } else { leader };
            }
            Err(error) => eprintln!("Leaving out {plan}: {error:#}"),
        }
    }
    let path = tools::save_plan(&setup.options, device, leader.0)?;
    eprintln!("Saved the best plan in {}. Delete that file to return to the default.", path.display());
    rows.push(json!({"name": "best", "median_us": leader.1, "plan": leader.0.to_string()}));
    Ok(rows)
}
