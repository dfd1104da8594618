//! What whole routines ask of a GPU, from the engine's own launches and the compilers' listings. Nothing runs.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use vulkhe::{Arithmetic, Options, Plan};
use vulkhe_engine::tools::{self, Entry, Ledger, Path, Program};
use vulkhe_program::Client;

use crate::cards::CARDS;
use crate::isa::{self, Listing, Target};
use crate::recorders::{self, NAMES, Recorder};
use crate::table;

/// Adreno's subgroups of 128 take two turns.
const MOST_LANES: u32 = 64;

#[derive(clap::Args, Default)]
pub struct Arguments {
    /// The routines
    #[arg(long, value_delimiter = ',', default_value = NAMES)]
    routines: Vec<String>,
    /// Count a warm request of one pack to the program in this file instead. It makes the program's keys
    #[arg(long, conflicts_with = "routines")]
    program: Option<PathBuf>,
    /// The bytes that the counted device lets an engine take, such as 7GiB [default: those of a 24 GiB card]
    #[arg(long)]
    memory_budget: Option<bytesize::ByteSize>,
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

struct Compiler {
    target: Target,
    plan: Plan,
    compiled: HashMap<Program, (Value, Listing)>,
}

/// A dispatch's instructions.
struct Count {
    /// By its subgroups, and by their lanes.
    issued: f64,
    in_lanes: f64,
    occupancy: Option<f64>,
}

fn issued(counts: &[Count]) -> f64 {
    counts.iter().map(|own| own.issued).sum()
}

impl Compiler {
    fn new(target: Target, plan: Option<Plan>) -> Result<Self> {
        Ok(Self {
            target,
            plan: plan.map_or_else(|| isa::default_plan(target), Ok)?,
            compiled: HashMap::new(),
        })
    }

    fn count(&mut self, plan: Plan, entries: &[Entry]) -> Result<Vec<Count>> {
        let mut new: HashSet<_> =
            entries.iter().flat_map(|entry| &entry.paths).map(|path| path.program).collect();
        new.extend(entries.iter().filter_map(|entry| entry.program));
        new.retain(|program| !self.compiled.contains_key(program));
        let new: Vec<_> = new.into_iter().collect();
        self.compiled.extend(new.iter().copied().zip(isa::listings(self.target, plan, &new)?));
        let count = |entry: &Entry| {
            let occupancy = entry.program.and_then(|program| self.compiled[&program].0["occupancy"].as_f64());
            let mut count = Count { issued: 0.0, in_lanes: 0.0, occupancy };
            for Path { program, invocations, loops, taken } in &entry.paths {
                let (row, listing) = &self.compiled[program];
                let lanes =
                    row["simd"].as_f64().unwrap_or(1.0).min(MOST_LANES.min(program.work_group_size()).into());
                let each = listing.executed(loops, *taken);
                let all = each.with_context(|| format!("{} on {}", entry.label, self.target.name()))?
                    * *invocations as f64;
                (count.issued, count.in_lanes) = (count.issued + all / lanes, count.in_lanes + all);
            }
            Ok(count)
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

/// The first has the totals, and under `modelled` a row for each card that one of the compilers stands for.
fn rows(
    name: &str,
    recorder: &Recorder<'_>,
    arguments: &Arguments,
    compilers: &mut [Compiler],
) -> Result<Vec<Value>> {
    let (ledger, mut recorded) = (Arc::new(Ledger::default()), HashMap::new());
    let options = arguments
        .memory_budget
        .into_iter()
        .fold(Options::new(), |own, budget| own.memory_budget(budget.as_u64()));
    let mut record = |plan: Plan| -> Result<Rc<(Value, Vec<Entry>)>> {
        if let std::collections::hash_map::Entry::Vacant(place) = recorded.entry(plan) {
            let figures = recorder(&tools::with_ledger(options.clone().plan(plan), &ledger), &ledger)?;
            place.insert(Rc::new((figures, ledger.take())));
        }
        Ok(Rc::clone(&recorded[&plan]))
    };
    let (figures, entries) = &*record(arguments.plan.unwrap_or_else(tools::usual_plan))?;
    let (mut rows, mut modelled) = (vec![totals(name, entries)], Vec::new());
    figures.as_object().into_iter().flatten().for_each(|(field, value)| rows[0][field] = value.clone());
    for compiler in compilers {
        let (target, (_, entries)) = (compiler.target.name(), &*record(compiler.plan)?);
        let counts = compiler.count(compiler.plan, entries)?;
        let all = issued(&counts);
        rows[0][&target] = json!(all as u64);
        let dispatches = || entries.iter().zip(&counts).map(|(entry, count)| (entry.bytes, count.in_lanes));
        modelled.extend(
            CARDS.iter().filter(|card| card.target == compiler.target).map(|card| card.row(dispatches())),
        );
        if arguments.textbook {
            let plan = compiler.plan.with_arithmetic(Arithmetic::Textbook);
            rows[0][format!("{target}_textbook")] =
                json!(issued(&compiler.count(plan, &record(plan)?.1)?) / all);
        }
        for (entry, count) in entries.iter().zip(&counts).filter(|_| arguments.dispatches) {
            let mut row = totals(&format!("{name}:{}", entry.label), std::slice::from_ref(entry));
            (row[&target], row["target"]) = (json!(count.issued as u64), json!(target));
            (row["share"], row["occupancy"]) = (json!(count.issued / all), json!(count.occupancy));
            rows.push(row);
        }
    }
    rows[0]["modelled"] = modelled.into();
    Ok(rows)
}

/// One routine's totals, with those of a target if its compiler is set up.
pub fn totals_for(recorder: &Recorder<'_>, target: Option<Target>) -> Result<Value> {
    let mut compilers: Vec<_> =
        target.and_then(|target| Compiler::new(target, None).ok()).into_iter().collect();
    Ok(rows("", recorder, &Arguments::default(), &mut compilers)?.swap_remove(0))
}

fn program_rows(
    path: &std::path::Path,
    arguments: &Arguments,
    compilers: &mut [Compiler],
) -> Result<Vec<Value>> {
    let program =
        vulkhe_program::Program::load(path).with_context(|| format!("reading {}", path.display()))?;
    let client = Client::new(&program.interface().clone().allow_insecure())?.with_key_limit(u64::MAX);
    let (keys, request) = (client.evaluation_keys()?, recorders::any_request(&client)?);
    rows("Program", &recorders::of_request(&program, &keys, &request), arguments, compilers)
}

fn print(mut rows: Vec<Value>) -> Result<()> {
    let mut modelled = Vec::new();
    for row in rows.iter_mut().filter_map(Value::as_object_mut) {
        let Some(Value::Array(cards)) = row.shift_remove("modelled") else { continue };
        for mut card in cards {
            card.as_object_mut().and_then(|card| card.shift_insert(0, "name".into(), row["name"].clone()));
            modelled.push(card);
        }
    }
    table::print(&rows, false)?;
    if modelled.is_empty() {
        return table::write("\nModelled times need a GPU's compiler; scripts/setup-isa sets those up.\n");
    }
    table::write(&format!(
        "\nModelled from these counts and published peaks, not measured:\n{}",
        table::render(&modelled)
    ))
}

pub fn run(arguments: &Arguments) -> Result<()> {
    for name in &arguments.routines {
        ensure!(
            NAMES.split(',').any(|known| known == name),
            "there is no routine {name:?}; use some of {NAMES}"
        );
    }
    let targets = if arguments.no_targets { Vec::new() } else { Target::chosen(&arguments.target) };
    let compilers = targets.into_iter().map(|target| Compiler::new(target, arguments.plan));
    let compilers = &mut compilers.collect::<Result<Vec<_>>>()?;
    let all = match &arguments.program {
        Some(path) => program_rows(path, arguments, compilers)?,
        None => {
            let names = table::progress(arguments.routines.len()).wrap_iter(arguments.routines.iter());
            let each = names.map(|name| rows(name, &recorders::of_routine(name)?, arguments, compilers));
            each.collect::<Result<Vec<_>>>()?.concat()
        }
    };
    eprintln!(
        "These are counts, not times. A target's column has the instructions that its subgroups issue."
    );
    if arguments.json { table::print(&all, true) } else { print(all) }
}
