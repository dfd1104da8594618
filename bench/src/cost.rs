//! What whole routines ask of a GPU, from the engine's own launches and the compilers' listings. Nothing runs.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use vulkhe::{Arithmetic, Bootstrapping, Circuit, Evaluator, Matrix, Options, Plaintext, Plan, SecretKey};
use vulkhe_engine::tools::{self, Entry, Ledger, Path, Program};
use vulkhe_engine::{Batch, Shape};

use crate::isa::{self, Listing, Target};
use crate::workload::{Chain, Routine, Workload, random_values};
use crate::{hybrid, table};

/// Adreno's subgroups of 128 take two turns.
const MOST_LANES: u32 = 64;
const NAMES: &str = "NTT,MulLinRS,MulLinRS/hybrid,Matrix64/hybrid,Bootstrap";

#[derive(clap::Args)]
pub struct Arguments {
    /// The routines
    #[arg(long, value_delimiter = ',', default_value = NAMES)]
    routines: Vec<String>,
    /// The GPUs to count instructions for [default: all that are set up]
    #[arg(long, value_delimiter = ',')]
    target: Vec<Target>,
    /// Count no instructions
    #[arg(long, conflicts_with = "target")]
    no_targets: bool,
    /// A plan in place of each target's default
    #[arg(long)]
    plan: Option<Plan>,
    /// Also give the instructions of textbook arithmetic, as a multiple
    #[arg(long)]
    textbook: bool,
    /// A row for each dispatch, with its share of the instructions and its occupancy
    #[arg(long)]
    dispatches: bool,
    /// Print an array of rows
    #[arg(long)]
    json: bool,
}

/// Opens an evaluator with these options, and records a routine.
type Recorder = Box<dyn Fn(&Options) -> Result<()>>;

/// Makes a routine's keys and inputs.
fn recorder(name: &str) -> Result<Recorder> {
    let parameters = match name {
        "NTT" | "MulLinRS" => Chain::paper().parameters()?,
        "Bootstrap" => Bootstrapping::fast(1.0).parameters()?,
        _ => hybrid::parameters(65536, 24, 4)?,
    };
    Ok(match name {
        "NTT" => Box::new(move |options| {
            let evaluator = Evaluator::with_options(&parameters, options)?;
            let (engine, shape) = (evaluator.engine(), Shape::new(1, 1, parameters.top_level() + 1));
            Ok(engine.ntt(&engine.upload(&Batch::zeros(engine.ring(), shape)?)?).map(drop)?)
        }),
        "Bootstrap" => {
            let secret = SecretKey::generate(&parameters)?;
            let plain =
                Plaintext::encode_at(&parameters, &[0.5], parameters.scale(), parameters.lowest_level())?;
            let (keys, input) = (secret.bootstrap_keys()?, secret.encrypt(&plain)?);
            Box::new(move |options| {
                let evaluator = Evaluator::with_options(&parameters, options)?.with_bootstrap_keys(&keys)?;
                Ok(evaluator.bootstrap(&evaluator.upload(&input)?).map(drop)?)
            })
        }
        "Matrix64/hybrid" => {
            let diagonals: Vec<_> =
                (0..64).map(|step| (step, random_values(parameters.slots(), step as u64))).collect();
            let matrix =
                Matrix::from_diagonals(&parameters, parameters.slots(), &diagonals)?.with_fewer_giant_steps();
            let workload = Workload::new(&parameters, &matrix.rotation_steps())?;
            Box::new(move |options| {
                let loaded = workload.load(options, 1)?;
                let (evaluator, x) = (&loaded.evaluator, &loaded.inputs[0]);
                Ok(matrix.prepare(evaluator, x.scale(), x.level())?.apply(evaluator, x).map(drop)?)
            })
        }
        _ => {
            let workload = Workload::new(&parameters, &[])?;
            Box::new(move |options| workload.load(options, 1)?.run(Routine::MulLinRS).map(drop))
        }
    })
}

struct Compiler {
    target: Target,
    plan: Plan,
    compiled: HashMap<Program, (Value, Listing)>,
}

impl Compiler {
    /// For each entry, the instructions that its subgroups issue, and its occupancy.
    fn count(&mut self, plan: Plan, entries: &[Entry]) -> Result<Vec<(f64, Option<f64>)>> {
        let mut new: Vec<_> =
            entries.iter().flat_map(|entry| &entry.paths).map(|path| path.program).collect();
        new.extend(entries.iter().filter_map(|entry| entry.program));
        new.retain(|program| !self.compiled.contains_key(program));
        new.sort_by_key(|program| program.to_numbers());
        new.dedup();
        self.compiled.extend(new.iter().copied().zip(isa::listings(self.target, plan, &new)?));
        let count = |entry: &Entry| {
            let issued = |path: &Path| {
                let (row, listing) = &self.compiled[&path.program];
                let lanes = row["simd"]
                    .as_f64()
                    .unwrap_or(1.0)
                    .min(MOST_LANES.min(path.program.work_group_size()).into());
                Ok(listing.executed(&path.loops, path.taken)? * path.invocations as f64 / lanes)
            };
            let sum = entry.paths.iter().map(issued).sum::<Result<f64>>();
            let occupancy = entry.program.and_then(|program| self.compiled[&program].0["occupancy"].as_f64());
            Ok((sum.with_context(|| format!("{} on {}", entry.label, self.target.name()))?, occupancy))
        };
        entries.iter().map(count).collect()
    }
}

fn totals(name: &str, entries: &[Entry]) -> Value {
    json!({
        "name": name,
        "dispatches": entries.iter().filter(|entry| entry.program.is_some()).count(),
        "bytes": entries.iter().map(|entry| entry.bytes).sum::<u64>(),
        "row_ntts": (entries.iter().map(|entry| entry.row_ntts).sum::<f64>() * 100.0).round() / 100.0,
        "work_groups": entries.iter().map(|entry| entry.work_groups).sum::<u64>(),
    })
}

fn rows(name: &str, arguments: &Arguments, compilers: &mut [Compiler]) -> Result<Vec<Value>> {
    let (recorder, ledger, mut recorded) = (recorder(name)?, Arc::new(Ledger::default()), HashMap::new());
    let mut record = |plan: Plan| -> Result<Vec<Entry>> {
        if let std::collections::hash_map::Entry::Vacant(place) = recorded.entry(plan) {
            recorder(&tools::with_ledger(Options::new().plan(plan), &ledger))?;
            place.insert(ledger.take());
        }
        Ok(recorded[&plan].clone())
    };
    let mut rows = vec![totals(name, &record(arguments.plan.unwrap_or_else(tools::usual_plan))?)];
    for compiler in compilers {
        let (target, entries) = (compiler.target.name(), record(compiler.plan)?);
        let (counts, sum) = (compiler.count(compiler.plan, &entries)?, |counts: &[(f64, _)]| {
            counts.iter().map(|own| own.0).sum::<f64>()
        });
        rows[0][&target] = json!(sum(&counts) as u64);
        if arguments.textbook {
            let plan = compiler.plan.with_arithmetic(Arithmetic::Textbook);
            let textbook = compiler.count(plan, &record(plan)?)?;
            rows[0][format!("{target}_textbook")] = json!(sum(&textbook) / sum(&counts));
        }
        for (entry, &(count, occupancy)) in entries.iter().zip(&counts).filter(|_| arguments.dispatches) {
            let mut row = totals(&format!("{name}:{}", entry.label), std::slice::from_ref(entry));
            (row[&target], row["target"]) = (json!(count as u64), json!(target));
            (row["share"], row["occupancy"]) = (json!(count / sum(&counts)), json!(occupancy));
            rows.push(row);
        }
    }
    Ok(rows)
}

pub fn run(arguments: &Arguments) -> Result<()> {
    for name in &arguments.routines {
        ensure!(
            NAMES.split(',').any(|known| known == name),
            "there is no routine {name:?}; use some of {NAMES}"
        );
    }
    let compiler = |target| {
        let plan = arguments.plan.map_or_else(|| isa::default_plan(target), Ok)?;
        Ok(Compiler { target, plan, compiled: HashMap::new() })
    };
    let targets = if arguments.no_targets { Vec::new() } else { Target::chosen(&arguments.target) };
    let mut compilers = targets.into_iter().map(compiler).collect::<Result<Vec<_>>>()?;
    let names = table::progress(arguments.routines.len()).wrap_iter(arguments.routines.iter());
    let all = names.map(|name| rows(name, arguments, &mut compilers)).collect::<Result<Vec<_>>>()?;
    eprintln!(
        "These are counts, not times. A target's column has the instructions that its subgroups issue."
    );
    table::print(&all.concat(), arguments.json)
}
