//! The options that every timing command takes, and the way that times are taken.

use std::num::NonZero;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use vulkhe::{Device, DeviceInfo, DeviceKind, Engine, EngineError, Options, Parameters, Plan, Security};

const MOST_SAMPLES: usize = 2001;

#[derive(clap::Args)]
pub struct Common {
    /// cpu, vulkan, or indices from `devices` such as 1 or 0,1 [default: vulkan, or cpu if there is none]
    #[arg(long, env = "VULKHE_DEVICE")]
    device: Option<Device>,
    /// Threads for work on the CPU [default: all]
    #[arg(long)]
    threads: Option<NonZero<usize>>,
    /// Tiles on each device
    #[arg(long, default_value = "1")]
    tiles: usize,
    /// The most device memory to use, such as 1GiB
    #[arg(long)]
    memory_budget: Option<bytesize::ByteSize>,
    /// The plan that counts as `best`, written as `devices` prints one
    #[arg(long)]
    plan: Option<Plan>,
    /// The fewest timed runs behind each median [default: 5, or 1 for matmul]
    #[arg(long)]
    pub samples: Option<NonZero<usize>>,
    /// Go on sampling each row for this many milliseconds
    #[arg(long, default_value = "500")]
    milliseconds: u64,
    /// Print an array of rows
    #[arg(long)]
    pub json: bool,
}

#[derive(Clone)]
pub struct Setup {
    pub options: Options,
    /// The first device, or `None` for the CPU.
    pub device: Option<DeviceInfo>,
    pub description: String,
    pub samples: Option<usize>,
    duration: Duration,
}

/// The best Vulkan device, a software one included, or else the CPU, with advice.
pub fn vulkan_or_cpu() -> Device {
    let reason = match vulkhe::devices() {
        Ok(found) if !found.is_empty() => return Device::Vulkan,
        Ok(_) => EngineError::NoDevice { reason: "the drivers found none".into() },
        Err(error) => error,
    };
    eprintln!("Using the CPU: {reason}.");
    Device::Cpu
}

/// What an engine runs on, and a warning if that could be mistaken for a GPU.
pub fn describe(engine: &Engine) -> String {
    let tiles = engine.tiles();
    match tiles.first() {
        None => format!(
            "CPU, {} thread(s), {}",
            rayon::current_num_threads(),
            engine.ring().simd().unwrap_or("portable code")
        ),
        Some(_) if tiles.iter().any(|tile| tile.device.kind == DeviceKind::Software) => {
            format!("{}, a software driver: these times are not GPU speed", engine.device_name())
        }
        Some(tile) => format!("{} ({})", engine.device_name(), tile.device.driver),
    }
}

/// Parameters for timing, which may be insecure but then say so.
pub fn parameters(builder: vulkhe::ParametersBuilder) -> Result<Parameters> {
    Ok(match builder.build() {
        Err(vulkhe::Error::Insecure { .. }) => {
            eprintln!("These parameters are below 128-bit security.");
            builder.security(Security::None).build()?
        }
        built => built?,
    })
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2].midpoint(values[(values.len() - 1) / 2])
}

pub fn microseconds_since(start: Instant) -> f64 {
    start.elapsed().as_secs_f64() * 1e6
}

impl Setup {
    pub fn new(common: &Common) -> Result<Self> {
        if let Some(threads) = common.threads {
            rayon::ThreadPoolBuilder::new().num_threads(threads.get()).build_global()?;
        }
        let mut options =
            Options::new().device(common.device.clone().unwrap_or_else(vulkan_or_cpu)).tiles(common.tiles);
        if let Some(budget) = common.memory_budget {
            options = options.memory_budget(budget.as_u64());
        }
        if let Some(plan) = common.plan {
            options = options.plan(plan);
        }
        let probe = Engine::open(&vulkhe_engine::Ring::new(64, &[257])?, &options)?;
        let description = describe(&probe);
        eprintln!("Device: {description}");
        let device = probe.tiles().into_iter().next().map(|tile| tile.device);
        Ok(Self {
            options,
            device,
            description,
            samples: common.samples.map(NonZero::get),
            duration: Duration::from_millis(common.milliseconds),
        })
    }

    pub fn with_default_samples(&self, samples: usize) -> Self {
        Self { samples: self.samples.or(Some(samples)), ..self.clone() }
    }

    pub fn gpu(&self) -> Result<&DeviceInfo> {
        self.device.as_ref().context("this command needs a Vulkan device; pass --device vulkan")
    }

    /// Runs warm `subjects` in turn, so that all see the same machine, and gives for each the median
    /// of every figure that its run returns.
    pub fn in_turn<S, const FIGURES: usize>(
        &self,
        subjects: &[S],
        mut run: impl FnMut(&S) -> Result<[f64; FIGURES]>,
    ) -> Result<Vec<[f64; FIGURES]>> {
        let (start, duration, mut rounds) =
            (Instant::now(), self.duration.saturating_mul(subjects.len() as u32), Vec::new());
        while rounds.len() < self.samples.unwrap_or(5)
            || (start.elapsed() < duration && rounds.len() < MOST_SAMPLES)
        {
            rounds.push(subjects.iter().map(&mut run).collect::<Result<Vec<_>>>()?);
        }
        let medians = |subject: usize| {
            std::array::from_fn(|figure| median(rounds.iter().map(|round| round[subject][figure]).collect()))
        };
        Ok((0..subjects.len()).map(medians).collect())
    }

    /// Medians for figures beside the main time, which get as few as three runs on a slow device.
    pub fn briefly<const FIGURES: usize>(
        &self,
        mut run: impl FnMut() -> Result<[f64; FIGURES]>,
    ) -> Result<[f64; FIGURES]> {
        let brief = Self { samples: Some(self.samples.map_or(3, |samples| samples.min(3))), ..self.clone() };
        Ok(brief.in_turn(&[()], |()| run())?[0])
    }

    /// The median microseconds of a run that is already warm.
    pub fn time<T>(&self, mut run: impl FnMut() -> Result<T>) -> Result<f64> {
        let timed = |(): &()| {
            let start = Instant::now();
            std::hint::black_box(run()?);
            Ok([microseconds_since(start)])
        };
        Ok(self.in_turn(&[()], timed)?[0][0])
    }

    /// As [`Self::time`], until the engine has finished what the run recorded.
    pub fn time_on<T>(&self, engine: &Engine, mut run: impl FnMut() -> Result<T>) -> Result<f64> {
        Ok(self.in_turn(&[()], |()| Ok([until_done(engine, &mut run)?]))?[0][0])
    }
}

/// Microseconds until the engine has finished what `run` records.
pub fn until_done<T>(engine: &Engine, run: impl FnOnce() -> Result<T>) -> Result<f64> {
    let start = Instant::now();
    let _running = run()?;
    engine.wait()?;
    Ok(microseconds_since(start))
}

/// The process's resident memory (`VmRSS`) or the most that it has held (`VmHWM`), where the system tells.
pub fn process_bytes(field: &str) -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes = status
        .lines()
        .find_map(|line| line.strip_prefix(field)?.strip_prefix(':'))?
        .trim()
        .strip_suffix(" kB")?;
    Some(kibibytes.parse::<u64>().ok()? << 10)
}
