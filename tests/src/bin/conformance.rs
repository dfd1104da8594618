//! Compares every kernel and operation on a device with the CPU reference, exactly.

use std::process::ExitCode;
use std::time::Instant;

use clap::Parser;
use vulkhe_engine::{Device, Engine, Options, Ring};
use vulkhe_tests::conformance::{Outcome, cases};

/// Compares every kernel and operation on a device with the CPU reference, exactly.
#[derive(Parser)]
struct Arguments {
    /// `vulkan` for the best Vulkan device, an index from `vulkhe-bench devices`, or `cpu` for the SIMD code
    #[arg(long, default_value = "vulkan")]
    device: Device,
    /// Every level and fill at every size, and every plan at every size; meant for real GPUs
    #[arg(long)]
    thorough: bool,
    /// Run without the validation layer
    #[arg(long)]
    no_validation: bool,
    /// Fail unless the device's subgroups have this size
    #[arg(long)]
    subgroup_size: Option<u32>,
    /// Leave out the cases whose names contain this
    #[arg(long)]
    skip: Vec<String>,
    /// Run only the cases whose names contain one of these. Each must then pass: none may be unsupported
    filters: Vec<String>,
}

fn run(arguments: &Arguments) -> Result<bool, Box<dyn std::error::Error>> {
    let options = Options::new().device(arguments.device.clone()).validate(!arguments.no_validation);
    let ring = Ring::new(64, &[257])?;
    let device = Engine::open(&ring, &options)?.tiles().pop().map(|tile| tile.device);
    match &device {
        Some(device) => println!(
            "{} ({}), subgroup size {:?}, int64: {}",
            device.name, device.driver, device.subgroup_size, device.int64
        ),
        None => println!("CPU, {}", ring.simd().unwrap_or("portable code")),
    }
    if let Some(wanted) = arguments
        .subgroup_size
        .filter(|&size| device.as_ref().and_then(|device| device.subgroup_size) != Some(size))
    {
        return Err(format!("the device does not have subgroups of {wanted}").into());
    }

    let all = cases(device.as_ref(), arguments.thorough);
    let is_idle = |filter: &&String| all.iter().all(|case| !case.name.contains(*filter));
    if let Some(filter) = arguments.filters.iter().find(is_idle) {
        return Err(format!(
            "no case of this device has {filter:?} in its name; run with no filter to see them"
        )
        .into());
    }
    let (mut passed, mut failed, mut unsupported) = (0, 0, 0);
    for case in all {
        let matches = |filters: &[String]| filters.iter().any(|filter| case.name.contains(filter));
        if matches(&arguments.skip) || !(arguments.filters.is_empty() || matches(&arguments.filters)) {
            continue;
        }
        let start = Instant::now();
        let (tally, verdict) = match case.run(&options) {
            Outcome::Passed(results) => {
                (&mut passed, format!("ok, {results} results in {:.1} s", start.elapsed().as_secs_f64()))
            }
            Outcome::Unsupported(reason) if arguments.filters.is_empty() => {
                (&mut unsupported, format!("unsupported: {reason}"))
            }
            Outcome::Unsupported(reason) | Outcome::Failed(reason) => {
                (&mut failed, format!("FAILED: {reason}"))
            }
        };
        *tally += 1;
        println!("{:40} {verdict}", case.name);
    }
    if unsupported > 0 {
        println!("{unsupported} cases need features that this device lacks");
    }
    println!("{passed} passed, {failed} failed");
    Ok(failed == 0 && passed > 0)
}

fn main() -> ExitCode {
    env_logger::init();
    match run(&Arguments::parse()) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}
