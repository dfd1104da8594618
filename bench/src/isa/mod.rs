//! Instruction counts from GPUs' real compilers, with no GPU.
//!
//! A driver is steered by environment variables that it reads once, so each target is compiled in a
//! child process.

mod baseline;
mod listing;
mod statistics;
mod target;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
pub use listing::Listing;
use rayon::prelude::*;
use serde_json::{Value, json};
pub use target::Target;
use vulkhe_engine::tools::{self, Program};
use vulkhe_engine::{Arithmetic, DeviceInfo, Plan};

use crate::table;

/// 32K comes first and names the kernels; the others add the remaining radices and block sizes.
const DEGREES: [usize; 14] = [32768, 65536, 16384, 8192, 131072, 4096, 2048, 1024, 512, 256, 128, 64, 32, 16];

#[derive(clap::Args, Default)]
pub struct Arguments {
    /// The GPUs to compile for [default: all that are set up]
    #[arg(long, value_delimiter = ',')]
    target: Vec<Target>,
    /// Ask the driver of this device of yours instead
    #[arg(long, conflicts_with = "target")]
    device: Option<usize>,
    /// Only the kernels whose names contain this
    #[arg(long, default_value = "")]
    kernel: String,
    /// A plan to compile in place of the default
    #[arg(long)]
    plan: Option<Plan>,
    /// The default plan at these degrees; those after the first have names like `divide@4096`
    #[arg(long, value_delimiter = ',', default_value = "32768", value_parser = parse_degree)]
    degree: Vec<usize>,
    /// The default plan at every degree
    #[arg(long, conflicts_with = "degree")]
    all_degrees: bool,
    /// Only the default arithmetic
    #[arg(long)]
    only_default: bool,
    /// Write each kernel's assembly into this folder
    #[arg(long)]
    dump: Option<PathBuf>,
    /// Fail on a spill, or on 3% more instructions than this baseline has
    #[arg(long)]
    check: Option<PathBuf>,
    /// Write a baseline for --check
    #[arg(long, conflicts_with = "check")]
    record: Option<PathBuf>,
    #[arg(long)]
    json: bool,
    /// What a child process calls its device
    #[arg(long, hide = true)]
    label: Option<String>,
    /// Whether it can do without listings
    #[arg(long, hide = true)]
    counts_only: bool,
    /// Where it writes its rows, since drivers print too
    #[arg(long, hide = true)]
    answer: Option<PathBuf>,
    /// The kernels whose listings it gives, as JSON
    #[arg(long, hide = true)]
    programs: Option<String>,
}

fn parse_degree(text: &str) -> Result<usize> {
    text.parse()
        .ok()
        .filter(|degree| DEGREES.contains(degree))
        .context("give a power of two from 16 to 131072")
}

fn device(index: usize) -> Result<DeviceInfo> {
    let found = vulkhe_engine::devices()?.into_iter().nth(index);
    found.with_context(|| format!("there is no device {index}; `vulkhe-bench devices` lists them"))
}

fn compile_on(index: usize, arguments: &Arguments) -> Result<Vec<Value>> {
    let device = &device(index)?;
    let (target, default) = (arguments.label.as_ref().unwrap_or(&device.name), Plan::for_gpu(device));
    let chosen = arguments.plan.unwrap_or(default);
    chosen.check(device)?;
    let mut rows = Vec::new();
    for (arithmetic, flavour) in
        [(Arithmetic::Textbook, "int64"), (Arithmetic::Int64, "int64"), (Arithmetic::Pairs, "pairs")]
    {
        let (plan, textbook) = (chosen.with_arithmetic(arithmetic), arithmetic == Arithmetic::Textbook);
        if plan != chosen && (arguments.only_default || plan.check(device).is_err()) {
            continue;
        }
        let degrees = if arguments.all_degrees { &DEGREES[..] } else { &arguments.degree };
        let kernels = tools::kernels(plan, if plan == chosen { degrees } else { &degrees[..1] }, device);
        let (names, programs): (Vec<_>, Vec<_>) =
            kernels.into_iter().filter(|(name, _)| name.contains(&arguments.kernel)).unzip();
        for (name, report) in names.iter().zip(tools::compile(index, &programs, !arguments.counts_only)?) {
            if let (Some(folder), Some(text)) = (&arguments.dump, statistics::assembly(&report)) {
                std::fs::create_dir_all(folder)?;
                let prefix: String = target.chars().filter(char::is_ascii_alphanumeric).collect();
                std::fs::write(
                    folder.join(format!("{prefix}.{name}.{}.s", if textbook { "textbook" } else { flavour })),
                    text,
                )?;
            }
            let mut row = json!({
                "target": target,
                "name": name,
                "arithmetic": if textbook { "textbook" } else { "tuned" },
                "words": flavour,
                "default": plan == default,
            });
            statistics::fields(&report, arguments.label.is_none())
                .into_iter()
                .for_each(|(name, value)| row[name] = value);
            row["driver"] = json!(device.driver);
            rows.push(row);
        }
    }
    Ok(rows)
}

fn compile_for(target: Target, arguments: &Arguments) -> Result<Vec<Value>> {
    let mut child = target.command()?;
    child
        .args(["isa", "--device=0", "--label", &target.name()])
        .arg(format!("--kernel={}", arguments.kernel));
    child.args(arguments.plan.map(|plan| format!("--plan={plan}")));
    child.args(arguments.only_default.then_some("--only-default"));
    child.args(
        (arguments.dump.is_none() && arguments.check.as_ref().or(arguments.record.as_ref()).is_some())
            .then_some("--counts-only"),
    );
    if arguments.all_degrees {
        child.arg("--all-degrees");
    } else {
        child.args(arguments.degree.iter().map(|degree| format!("--degree={degree}")));
    }
    if let Some(folder) = &arguments.dump {
        child.arg("--dump").arg(std::path::absolute(folder)?);
    }
    Ok(target::answer(child)?.0)
}

/// A row with the device's plan, and one for each kernel with its listing.
fn listings_on(index: usize, plan: Option<Plan>, programs: &str) -> Result<Vec<Value>> {
    let device = &device(index)?;
    let plan = plan.unwrap_or(Plan::for_gpu(device));
    plan.check(device)?;
    let numbers: Vec<Vec<u32>> = serde_json::from_str(programs)?;
    let programs =
        numbers.iter().map(|numbers| tools::program(plan, device, numbers)).collect::<Option<Vec<_>>>();
    let rows = tools::compile(index, &programs.context("no such kernel")?, true)?.into_iter().map(|report| {
        let mut row = Value::from(statistics::fields(&report, false));
        row["assembly"] = json!(statistics::assembly(&report));
        row
    });
    Ok([json!({"plan": plan.to_string()})].into_iter().chain(rows).collect())
}

fn ask(target: Target, plan: Option<Plan>, programs: &[Program]) -> Result<(Vec<Value>, String)> {
    let numbers = json!(programs.iter().map(|program| program.to_numbers()).collect::<Vec<_>>());
    let mut child = target.command()?;
    child.args(["isa", "--device=0", "--programs", &numbers.to_string()]).env("AGX_MESA_DEBUG", "shaders");
    child.args(plan.map(|plan| format!("--plan={plan}")));
    target::answer(child)
}

pub fn default_plan(target: Target) -> Result<Plan> {
    Ok(ask(target, None, &[])?.0[0]["plan"].as_str().unwrap_or_default().parse()?)
}

/// Each kernel's statistics and listing.
pub fn listings(target: Target, plan: Plan, programs: &[Program]) -> Result<Vec<(Value, Listing)>> {
    let one = |program: &Program| {
        let (mut rows, printed) = ask(target, Some(plan), &[*program])?;
        let row = rows.pop().unwrap_or_default();
        // Apple's driver only prints its assembly.
        let listing = Listing::new(target, row["assembly"].as_str().unwrap_or(&printed))?;
        let (counted, stated) =
            (f64::from(listing.instructions()), row["instructions"].as_f64().unwrap_or(0.0));
        ensure!(
            (counted - stated).abs() <= 0.1 * stated + 100.0,
            "{counted} instructions were read of {stated}"
        );
        Ok((row, listing))
    };
    programs
        .par_iter()
        .map(|program| one(program).with_context(|| format!("{program:?} on {}", target.name())))
        .collect()
}

/// The default plan's kernels at 32K points on one of the user's own devices.
pub fn rows_for(device: usize) -> Result<Vec<Value>> {
    compile_on(device, &Arguments { only_default: true, degree: DEGREES[..1].into(), ..Arguments::default() })
}

fn check(rows: &[Value], path: &Path) -> Result<()> {
    let recorded = std::fs::read_to_string(path).with_context(|| format!("reading {}", path.display()))?;
    for line in baseline::new_drivers(rows, &recorded) {
        println!("{line}, which is not the recorded driver, so its counts may rise by a quarter");
    }
    let found = baseline::regressions(rows, &recorded);
    ensure!(
        found.is_empty(),
        "{}\nIf a rise is intended, run this again with --record in place of --check.",
        found.join("\n")
    );
    println!("{} kernels have no spills and keep to the counts of {}", rows.len(), path.display());
    Ok(())
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let mut rows = match (arguments.device, &arguments.programs) {
        (Some(index), Some(programs)) => listings_on(index, arguments.plan, programs)?,
        (Some(index), None) => compile_on(index, arguments)?,
        (None, _) => {
            let targets = Target::chosen(&arguments.target);
            ensure!(!targets.is_empty(), "no compiler is set up; run scripts/setup-isa");
            let progress = table::progress(targets.len());
            let each = targets.par_iter().with_max_len(1).map(|&target| compile_for(target, arguments));
            each.inspect(|_| progress.inc(1)).collect::<Result<Vec<_>>>()?.concat()
        }
    };
    ensure!(!rows.is_empty(), "no kernel's name contains {:?}", arguments.kernel);
    if let Some(path) = &arguments.answer {
        return Ok(std::fs::write(path, serde_json::to_vec(&rows)?)?);
    }
    let defaults: Vec<_> = rows.iter().filter(|row| row["default"] == true).cloned().collect();
    match (&arguments.record, &arguments.check) {
        (Some(path), _) => std::fs::write(path, baseline::record(&defaults))
            .with_context(|| format!("writing {}", path.display())),
        (_, Some(path)) => check(&defaults, path),
        _ => {
            eprintln!("These are compilers' estimates, not times.");
            if !arguments.json {
                rows.iter_mut()
                    .filter_map(Value::as_object_mut)
                    .for_each(|row| drop(row.shift_remove("driver")));
            }
            table::print(&rows, arguments.json)
        }
    }
}
