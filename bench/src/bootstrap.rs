//! Bootstrapping: its set-up, time, precision and memory.

use std::ops::ControlFlow;
use std::time::Instant;

use anyhow::{Result, ensure};
use rand::RngExt;
use serde_json::{Value, json};
use vulkhe::{
    Bootstrapping, Ciphertext, Complex64, Device, DeviceCiphertext, Evaluator, Options, Plaintext, Progress,
    SecretKey, Security,
};

use crate::setup::{Setup, microseconds_since, process_bytes};
use crate::table;

/// A run is wrong if it falls this far short of the predicted precision.
const TOLERATED_BITS: f64 = 2.0;

#[derive(Clone, Copy, clap::ValueEnum)]
enum Preset {
    Fast,
    Precise,
    Small,
}

#[derive(clap::Args)]
#[group(id = "own")]
pub struct Arguments {
    #[arg(long, default_value = "fast")]
    preset: Preset,
    /// The slots to refresh [default: all]
    #[arg(long)]
    slots: Option<usize>,
    /// The largest size of a value
    #[arg(long, default_value = "1")]
    max_value: f64,
    /// 2 refreshes the first pass's error too
    #[arg(long, default_value = "1")]
    passes: usize,
    /// Levels to leave in place of the preset's
    #[arg(long, requires = "scale_bits")]
    levels: Option<usize>,
    /// The bits of those levels' primes
    #[arg(long, requires = "levels")]
    scale_bits: Option<u32>,
    /// The preset's primes on a ring of this degree, with no security
    #[arg(long)]
    insecure_degree: Option<usize>,
}

impl Arguments {
    fn bootstrapping(&self) -> Bootstrapping {
        let preset =
            [Bootstrapping::fast, Bootstrapping::precise, Bootstrapping::small][self.preset as usize];
        let mut chosen = preset(self.max_value).passes(self.passes);
        if let Some(slots) = self.slots {
            chosen = chosen.slots(slots);
        }
        if let Some((levels, bits)) = self.levels.zip(self.scale_bits) {
            chosen = chosen.levels(levels, bits);
        }
        if let Some(degree) = self.insecure_degree {
            chosen = chosen.degree(degree).security(Security::None);
        }
        chosen
    }
}

fn shown_on_a_bar(message: &'static str) -> impl FnMut(Progress) -> ControlFlow<()> {
    let bar = table::progress(100).with_message(message);
    move |progress| {
        bar.set_position(100 * progress.done / progress.total);
        ControlFlow::Continue(())
    }
}

type Refresh = fn(&Evaluator, &DeviceCiphertext) -> vulkhe::Result<DeviceCiphertext>;

pub fn rows(arguments: &Arguments, setup: &Setup) -> Result<Vec<Value>> {
    let start = Instant::now();
    let parameters = arguments.bootstrapping().parameters()?;
    let (report, secret) = (parameters.bootstrap_report()?, SecretKey::generate(&parameters)?);
    let keys = secret.bootstrap_keys_with_progress(shown_on_a_bar("keys"))?;
    let open = |options: &Options| {
        Evaluator::with_options(&parameters, options)?
            .with_bootstrap_keys_and_progress(&keys, shown_on_a_bar("diagonals"))
    };
    let evaluator = open(&setup.options)?;
    let setup_us = microseconds_since(start);
    eprintln!("{parameters}");
    let reference =
        if setup.device.is_some() { open(&Options::new().device(Device::Cpu))? } else { evaluator.clone() };

    let run = |evaluator: &Evaluator, refresh: Refresh, input: &Ciphertext| {
        evaluator.download(&refresh(evaluator, &evaluator.upload(input)?)?)
    };
    let encrypt = |values: &[Complex64]| {
        secret.encrypt(&Plaintext::encode_at(
            &parameters,
            values,
            parameters.scale(),
            parameters.lowest_level(),
        )?)
    };
    // The mean and the largest error of a real part, or of either part, relative to the largest value.
    let bits = |result: &Ciphertext, values: &[Complex64], parts: usize| -> Result<[f64; 2]> {
        let found = secret.decrypt(result)?.decode_complex_checked()?;
        let errors = found
            .iter()
            .zip(values)
            .map(|(a, b)| (a - b) / report.max_value)
            .flat_map(|z| [z.re.abs(), z.im.abs()].into_iter().take(parts));
        Ok([errors.clone().sum::<f64>() / (parts * values.len()) as f64, errors.fold(0.0, f64::max)]
            .map(|error| -error.log2()))
    };

    let (mut rows, mut rng) = (Vec::new(), rand::rng());
    for (name, refresh, parts) in
        [("Bootstrap", Evaluator::bootstrap as Refresh, 2), ("BootstrapReal", Evaluator::bootstrap_real, 1)]
    {
        let mut part =
            |is_used: bool| if is_used { rng.random_range(-1.0..1.0) * report.max_value } else { 0.0 };
        let values: Vec<_> =
            (0..report.slots).map(|_| Complex64::new(part(true), part(parts == 2))).collect();
        let input = encrypt(&values)?;
        let result = run(&reference, refresh, &input)?;
        let [mean_bits, worst_bits] = bits(&result, &values, parts)?;
        ensure!(
            mean_bits > report.mean_bits - TOLERATED_BITS,
            "{name} kept {mean_bits:.1} bits, for {:.1} predicted",
            report.mean_bits
        );
        ensure!(
            setup.device.is_none() || run(&evaluator, refresh, &input)? == result,
            "{name} differs from the CPU's"
        );

        let ones = vec![Complex64::from(report.max_value); report.slots];
        let [ones_bits, _] = bits(&run(&reference, refresh, &encrypt(&ones)?)?, &ones, 1)?;
        let uploaded = evaluator.upload(&input)?;
        let median_us = setup.time_on(evaluator.engine(), || Ok(refresh(&evaluator, &uploaded)?))?;
        rows.push(json!({
            "name": name,
            "median_us": median_us,
            "mean_bits": mean_bits,
            "worst_bits": worst_bits,
            "ones_bits": ones_bits,
            "predicted_mean_bits": report.mean_bits,
            "predicted_worst_bits": report.worst_bits,
            "levels_left": result.level() - parameters.lowest_level(),
            "failure_log2": report.failure_log2,
            "key_bytes": report.key_bytes,
            "setup_us": setup_us,
            "peak_bytes": process_bytes("VmHWM"),
            "peak_device_bytes": evaluator.engine().counters().peak_bytes,
        }));
    }
    Ok(rows)
}
