//! The NTT ladder.

use std::num::NonZero;

use anyhow::{Result, ensure};
use indicatif::ProgressBar;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};
use vulkhe_engine::{Batch, Engine, Op, Ring, Shape, generate_primes};

use crate::setup::{Setup, until_done};
use crate::table;
use crate::variants::{self, BASELINE, Variant};

/// With one prime, its twiddles would never leave the cache, as they do in real work.
pub const PRIMES: NonZero<usize> = NonZero::new(16).unwrap();
/// Words of input on the device at once. Results and staging take a few times more.
const WORDS_AT_ONCE: usize = 40 << 20;

#[derive(clap::Args)]
#[group(id = "own")]
pub struct Arguments {
    /// Points in a transform; several may be listed
    #[arg(long, value_delimiter = ',', default_value = "32768")]
    pub degree: Vec<usize>,
    /// Transforms at once; several may be listed
    #[arg(long, value_delimiter = ',', default_value = "64")]
    pub batch: Vec<NonZero<usize>>,
    /// The primes' size
    #[arg(long, default_value = "60")]
    pub bits: u32,
    /// The most primes to spread the transforms over, each with its own twiddles
    #[arg(long, default_value_t = PRIMES)]
    pub primes: NonZero<usize>,
    /// Steps of the ladder by name, or all
    #[arg(long, value_delimiter = ',', default_value = "all")]
    pub variants: Vec<String>,
}

/// Random rows and their transforms by the plain CPU code.
pub struct Rows {
    pub ring: Ring,
    pub coefficients: Batch,
    values: Batch,
    count: f64,
}

impl Rows {
    /// Over as many primes, up to `most_primes`, as divide `count` and exist at this size.
    pub fn new(degree: usize, bits: u32, count: usize, most_primes: NonZero<usize>) -> Result<Self> {
        let mut counts =
            (2..=most_primes.get().min(count)).rev().filter(|&primes| count.is_multiple_of(primes));
        let ring = |primes: usize| -> Result<Ring> {
            Ok(Ring::new(degree, &generate_primes(degree, &vec![bits; primes])?)?)
        };
        let ring = counts.find_map(|primes| ring(primes).ok()).map_or_else(|| ring(1), Ok)?;
        let (primes, mut rng) = (ring.primes(), rand::rngs::SmallRng::seed_from_u64(1));
        let mut coefficients = Batch::zeros(&ring, Shape::new(count / primes.len(), 1, primes.len()))?;
        for (row, prime) in coefficients.words_mut().chunks_exact_mut(degree).zip(primes.iter().cycle()) {
            row.fill_with(|| rng.random_range(0..prime.modulus().value()));
        }
        Ok(Self {
            values: ring.run_plain(&Op::Forward(&coefficients))?,
            ring,
            coefficients,
            count: count as f64,
        })
    }

    /// Each variant's microseconds for one forward and one inverse transform. Variants are timed in
    /// turn, as many at once as memory allows.
    pub fn time(&self, setup: &Setup, variants: &[Variant], progress: &ProgressBar) -> Result<Vec<[f64; 2]>> {
        let open = |variant: &Variant| {
            progress.set_message(format!("{} × {}, {}", self.ring.degree(), self.count, variant.name));
            let engine = Engine::open(&self.ring, &variant.options)?;
            let input = engine.upload(&self.coefficients)?;
            let values = engine.ntt(&input)?;
            let exact = engine.download(&values)? == self.values
                && engine.download(&engine.inverse_ntt(&values)?)? == self.coefficients;
            ensure!(exact, "{} differs from the CPU's result; run the conformance tests", variant.name);
            progress.inc(1);
            Ok((engine, input))
        };
        let mut times = Vec::new();
        for some in variants.chunks((WORDS_AT_ONCE / self.values.words().len()).max(1)) {
            times.extend(setup.in_turn(
                &some.iter().map(open).collect::<Result<Vec<_>>>()?,
                |(engine, input)| {
                    let [forward, inverse] = [Op::Forward(input), Op::Inverse(input)]
                        .map(|op| until_done(engine, || Ok(engine.run(&op)?)));
                    Ok([forward? / self.count, inverse? / self.count])
                },
            )?);
        }
        Ok(times)
    }

    /// The CPU's baseline is the portable code.
    fn time_plain(&self, setup: &Setup) -> Result<[f64; 2]> {
        let [forward, inverse] = [Op::Forward(&self.coefficients), Op::Inverse(&self.values)]
            .map(|op| setup.time(|| Ok(self.ring.run_plain(&op)?)));
        Ok([forward? / self.count, inverse? / self.count])
    }
}

pub fn rows(arguments: &Arguments, setup: &Setup) -> Result<Vec<Value>> {
    let variants = variants::chosen(setup, &arguments.variants)?;
    let (mut rows, progress) =
        (Vec::new(), table::progress(arguments.degree.len() * arguments.batch.len() * variants.len()));
    for (&degree, &batch) in
        arguments.degree.iter().flat_map(|degree| arguments.batch.iter().map(move |batch| (degree, batch)))
    {
        let (data, mut times) =
            (Rows::new(degree, arguments.bits, batch.get(), arguments.primes)?, Vec::new());
        if setup.device.is_none() {
            times.push((BASELINE, data.time_plain(setup)?));
        }
        times.extend(
            variants.iter().map(|variant| &*variant.name).zip(data.time(setup, &variants, &progress)?),
        );
        let baseline = times.iter().find(|(name, _)| *name == BASELINE).map(|(_, [forward, _])| *forward);
        rows.extend(times.into_iter().map(|(name, [forward, inverse])| {
            json!({"name": name, "degree": degree, "batch": batch, "primes": data.ring.primes().len(), "median_us": forward, "inverse_us": inverse, "over_naive": baseline.map(|naive| naive / forward)})
        }));
    }
    Ok(rows)
}
