//! Instruction counts from Intel's and AMD's real compilers, with no GPU.
//!
//! A driver is steered by environment variables that it reads once, so each target is compiled in a
//! child process.

use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};
use vulkhe_engine::tools::{self, CompilerReport};
use vulkhe_engine::{Arithmetic, Plan};

use crate::table;

/// 32K comes first and names the kernels; the others add the remaining radices and block sizes.
const DEGREES: [usize; 14] = [32768, 65536, 16384, 8192, 131072, 4096, 2048, 1024, 512, 256, 128, 64, 32, 16];
const ALLOWED_RISE: f64 = 1.03;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Target {
    /// Intel Iris Xe
    Tgl,
    /// Intel Arc
    Dg2,
    /// AMD RDNA 2
    Navi21,
}

#[derive(clap::Args, Default)]
pub struct Arguments {
    #[arg(long, value_delimiter = ',', default_value = "tgl,dg2,navi21")]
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
    /// The default plan at every degree, with names like `divide@4096`, and not only at 32768
    #[arg(long)]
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
}

fn driver_manifest(driver: &str) -> Result<PathBuf> {
    let folder = Path::new("/usr/share/vulkan/icd.d");
    let names = [format!("{driver}_icd.{}.json", std::env::consts::ARCH), format!("{driver}_icd.json")];
    names
        .map(|name| folder.join(name))
        .into_iter()
        .find(|path| path.exists())
        .with_context(|| format!("Mesa's {driver} driver is missing; run scripts/setup-isa"))
}

fn spawn(target: Target, arguments: &Arguments) -> Result<std::process::Child> {
    let name = ["tgl", "dg2", "navi21"][target as usize];
    let mut child = Command::new(std::env::current_exe()?);
    child
        .args(["isa", "--json", "--device=0", "--label", name])
        .arg(format!("--kernel={}", arguments.kernel));
    child
        .args(arguments.plan.map(|plan| format!("--plan={plan}")))
        .args(arguments.only_default.then_some("--only-default"));
    child.args(arguments.all_degrees.then_some("--all-degrees"));
    if let Some(folder) = &arguments.dump {
        child.arg("--dump").arg(std::path::absolute(folder)?);
    }
    let manifest = driver_manifest(if target == Target::Navi21 { "radeon" } else { "intel" })?;
    child
        .env("VK_ICD_FILENAMES", &manifest)
        .env("VK_DRIVER_FILES", &manifest)
        .env("MESA_SHADER_CACHE_DISABLE", "true");
    if target == Target::Navi21 {
        child.env("RADV_FORCE_FAMILY", name);
    } else {
        let shim = dirs::cache_dir().unwrap_or_default().join("vulkhe/libintel_noop_drm_shim.so");
        ensure!(shim.exists(), "{} is missing; run scripts/setup-isa", shim.display());
        child.env("INTEL_STUB_GPU_PLATFORM", name).env("LD_PRELOAD", shim);
    }
    Ok(child.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?)
}

/// The sum of the statistics with any of these names, which differ by vendor.
fn statistic(report: &CompilerReport, names: &[&str]) -> Option<u64> {
    report
        .statistics
        .iter()
        .filter(|(name, _)| names.contains(&name.as_str()))
        .map(|(_, value)| *value as u64)
        .reduce(|a, b| a + b)
}

fn assembly(report: &CompilerReport) -> Option<&str> {
    report.listings.iter().rev().find(|(name, _)| name.contains("Assembly")).map(|(_, text)| text.as_str())
}

/// Intel's driver reports no register count, so this counts the `g12`-style names in its assembly.
fn registers_named(assembly: &str) -> u64 {
    let words = assembly.split(|c: char| !c.is_ascii_alphanumeric());
    words.filter_map(|word| word.strip_prefix('g')?.parse::<u32>().ok()).collect::<BTreeSet<_>>().len() as u64
}

fn compile_on(index: usize, arguments: &Arguments) -> Result<Vec<Value>> {
    let devices = vulkhe_engine::devices()?;
    let device = devices
        .get(index)
        .with_context(|| format!("there is no device {index}; `vulkhe-bench devices` lists them"))?;
    let (target, default) = (arguments.label.as_ref().unwrap_or(&device.name), Plan::for_gpu(device));
    let chosen = arguments.plan.unwrap_or(default);
    let mut rows = Vec::new();
    for (arithmetic, flavour) in
        [(Arithmetic::Textbook, "int64"), (Arithmetic::Int64, "int64"), (Arithmetic::Pairs, "pairs")]
    {
        let (plan, textbook) = (chosen.with_arithmetic(arithmetic), arithmetic == Arithmetic::Textbook);
        if plan != chosen && (arguments.only_default || plan.check(device).is_err()) {
            continue;
        }
        let degrees = if plan == default && arguments.all_degrees { &DEGREES[..] } else { &DEGREES[..1] };
        for (name, report) in tools::compile(index, plan, degrees, |name| name.contains(&arguments.kernel))? {
            if let (Some(folder), Some(text)) = (&arguments.dump, assembly(&report)) {
                std::fs::create_dir_all(folder)?;
                let prefix: String = target.chars().filter(char::is_ascii_alphanumeric).collect();
                std::fs::write(
                    folder.join(format!("{prefix}.{name}.{}.s", if textbook { "textbook" } else { flavour })),
                    text,
                )?;
            }
            rows.push(json!({
                "target": target,
                "name": name,
                "arithmetic": if textbook { "textbook" } else { "tuned" },
                "words": flavour,
                "default": plan == default,
                "simd": report.subgroup_size,
                "instructions": statistic(&report, &["Instruction Count", "Instructions"]),
                "cycles": statistic(&report, &["Cycle Count", "Inverse Throughput"]),
                "registers": statistic(&report, &["VGPRs", "Register Count"]).or(assembly(&report).map(registers_named)),
                "spills": statistic(&report, &["Spill Count", "Spilled SGPRs", "Spilled VGPRs"]),
                "scratch_bytes": statistic(&report, &["Scratch Memory Size", "Scratch size"]),
            }));
        }
    }
    Ok(rows)
}

fn baseline_key(row: &Value) -> String {
    format!("{} {}", row["target"].as_str().unwrap_or_default(), row["name"].as_str().unwrap_or_default())
}

fn defaults(rows: &[Value]) -> impl Iterator<Item = &Value> {
    rows.iter().filter(|row| row["default"] == true)
}

/// What is wrong with the default plans' kernels. A baseline has a line of target, name and
/// instructions for each.
fn regressions(rows: &[Value], baseline: &str) -> Vec<String> {
    let counts: HashMap<_, _> = baseline.lines().filter_map(|line| line.rsplit_once(' ')).collect();
    let mut found = Vec::new();
    for row in defaults(rows) {
        let kernel = baseline_key(row);
        if row["spills"] != 0 || row["scratch_bytes"] != 0 {
            found.push(format!(
                "{kernel} has {} spills and {} bytes of scratch",
                row["spills"], row["scratch_bytes"]
            ));
        }
        match (row["instructions"].as_f64(), counts.get(&*kernel).and_then(|count| count.parse::<f64>().ok()))
        {
            (Some(now), Some(before)) if now <= before * ALLOWED_RISE => {}
            (Some(now), Some(before)) => {
                found.push(format!("{kernel} rose from {before} to {now} instructions"))
            }
            _ => found.push(format!("{kernel} has no count to compare")),
        }
    }
    found
}

/// The default plan's kernels at 32K points on one of the user's own devices.
pub fn rows_for(device: usize) -> Result<Vec<Value>> {
    compile_on(device, &Arguments { only_default: true, ..Arguments::default() })
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let mut rows = Vec::new();
    if let Some(index) = arguments.device {
        rows = compile_on(index, arguments)?;
    } else {
        let children =
            arguments.target.iter().map(|&target| spawn(target, arguments)).collect::<Result<Vec<_>>>()?;
        for child in table::progress(children.len()).wrap_iter(children.into_iter()) {
            let output = child.wait_with_output()?;
            ensure!(
                output.status.success(),
                "a compiler failed ({}): {}",
                output.status,
                String::from_utf8_lossy(&output.stderr)
            );
            rows.extend(serde_json::from_slice::<Vec<Value>>(&output.stdout)?);
        }
    }
    ensure!(!rows.is_empty(), "no kernel's name contains {:?}", arguments.kernel);
    if let Some(path) = &arguments.record {
        let lines: String =
            defaults(&rows).map(|row| format!("{} {}\n", baseline_key(row), row["instructions"])).collect();
        return std::fs::write(path, lines).with_context(|| format!("writing {}", path.display()));
    }
    let Some(path) = &arguments.check else {
        eprintln!("These are compilers' estimates, not times.");
        return table::print(&rows, arguments.json);
    };
    let found = regressions(
        &rows,
        &std::fs::read_to_string(path).with_context(|| format!("reading {}", path.display()))?,
    );
    if !found.is_empty() {
        bail!(
            "{}\nIf a rise is intended, run this again with --record in place of --check.",
            found.join("\n")
        );
    }
    println!("{} kernels have no spills and are within 3% of {}", defaults(&rows).count(), path.display());
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spills_rises_and_unknown_kernels_fail_the_check() {
        let row = |name, instructions, spills| json!({"target": "tgl", "name": name, "default": true, "instructions": instructions, "spills": spills, "scratch_bytes": 0});
        let baseline = "dg2 ntt 500\ntgl ntt 100\n";
        assert!(regressions(&[row("ntt", 103, 0)], baseline).is_empty());
        for (bad, text) in [
            (row("ntt", 104, 0), "rose from 100 to 104"),
            (row("ntt", 90, 1), "1 spills"),
            (row("new", 1, 0), "no count"),
        ] {
            assert!(regressions(&[bad], baseline)[0].contains(text));
        }
    }
}
