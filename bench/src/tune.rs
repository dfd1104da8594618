//! Searches for the plan that runs MulLinRS fastest on a device, alone and in a batch, and saves it.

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
const CHANGES: [&str; 27] = [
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
    "block=1024",
    "block=4096",
    "slots=2",
    "shuffles=1",
    "group=64",
    "group=128",
    "group=512",
    "joined=0",
    "joined=1",
    "unrolled=0",
    "unrolled=1",
    "divides=0",
    "divides=64",
    "divides=1024",
];

#[derive(clap::Args)]
#[group(id = "own")]
pub struct Arguments {
    #[command(flatten)]
    chain: Chain,
    /// Ciphertexts in the batch
    #[arg(long, default_value = "4")]
    batch: NonZero<usize>,
    /// The most plans to try, the default among them [default: all]
    #[arg(long)]
    plans: Option<NonZero<usize>>,
}

pub fn rows(arguments: &Arguments, setup: &Setup) -> Result<Vec<Value>> {
    let device = setup.gpu()?;
    let workload = Workload::new(&arguments.chain.parameters()?, &[])?;
    let (expected, _) = workload.reference(Routine::MulLinRS)?;
    let time = |plan: Plan, items: usize| -> Result<f64> {
        let loaded = workload.load(&setup.options.clone().plan(plan), items)?;
        loaded.check(Routine::MulLinRS, &expected)?;
        Ok(setup.time_on(loaded.evaluator.engine(), || loaded.run(Routine::MulLinRS))? / items as f64)
    };
    let times = |plan: Plan| Ok::<_, anyhow::Error>([time(plan, 1)?, time(plan, arguments.batch.get())?]);
    let row = |name: &str, (plan, [single, batch]): (Plan, [f64; 2])| json!({"name": name, "median_us": batch, "single_us": single, "plan": plan.to_string()});

    let default = Plan::default_for(device);
    let (mut leader, mut tried) = ((default, times(default)?), vec![default]);
    let mut rows = vec![row("default", leader)];
    let ladder =
        Plan::ladder().map(|(name, plan)| (name, plan.with_arithmetic(default.arithmetic()).to_string()));
    let challenges: Vec<_> = ladder.chain(CHANGES.map(|change| (change, change.to_owned()))).collect();
    for (name, settings) in table::progress(challenges.len()).wrap_iter(challenges.iter()) {
        let plan: Plan = format!("{},{settings}", leader.0).parse()?;
        let is_enough = arguments.plans.is_some_and(|most| tried.len() >= most.get());
        if is_enough || tried.contains(&plan) || plan.check(device).is_err() {
            continue;
        }
        tried.push(plan);
        match times(plan) {
            Ok(found) => {
                rows.push(row(name, (plan, found)));
                let mean = |[single, batch]: [f64; 2]| (single * batch).sqrt();
                leader = if mean(found) < MARGIN * mean(leader.1) { (plan, found) } else { leader };
            }
            Err(error) => eprintln!("Leaving out {plan}: {error:#}"),
        }
    }
    let path = tools::save_plan(&setup.options, device, leader.0)?;
    eprintln!("Saved the best plan in {}. Delete that file to return to the default.", path.display());
    rows.push(row("best", leader));
    Ok(rows)
}
