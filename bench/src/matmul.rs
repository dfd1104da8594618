//! The paper's application: an encrypted `C += A·B`, timed from encoding to decryption.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use rayon::prelude::*;
use serde_json::{Value, json};
use vulkhe::{
    Arithmetic, Ciphertext, Dimensions, Evaluator, Options, Parameters, Plaintext, PublicKey, SecretKey,
};

use crate::setup::{Setup, microseconds_since};
use crate::table;
use crate::workload::{precision_bits, random_values};

const LEAST_BITS: f64 = 10.0;
/// The baseline's longest batch.
const MOST_COLUMNS: usize = 64;

#[derive(clap::Args)]
#[group(id = "own")]
pub struct Arguments {
    /// Rows × columns × inner dimension; several may be listed
    #[arg(long, value_delimiter = ',', value_parser = parse_shape, default_value = "100x100x1,10x9x8")]
    pub shape: Vec<Dimensions>,
    /// Only the last step
    #[arg(long)]
    pub only_best: bool,
}

fn parse_shape(text: &str) -> Result<Dimensions> {
    let sizes = text
        .split(['x', 'X', '×'])
        .map(|size| size.trim().parse().ok().filter(|size| (1..=1 << 20).contains(size)));
    let [rows, columns, inner] = sizes
        .collect::<Option<Vec<_>>>()
        .and_then(|sizes| sizes.try_into().ok())
        .context("write three sizes, such as 10x9x8")?;
    Ok(Dimensions { rows, columns, inner })
}

/// The baseline: a product and then a sum, each reduced, for every term.
fn unfused(
    evaluator: &Evaluator,
    [a, b, c]: [&[Ciphertext]; 3],
    Dimensions { rows, columns, inner }: Dimensions,
) -> Result<Vec<Ciphertext>> {
    let mut results = vec![Vec::new(); rows];
    for first in (0..columns).step_by(MOST_COLUMNS) {
        let part = |matrix: &[Ciphertext], row: usize| {
            evaluator.upload_batch(&matrix[row * columns..][first..columns.min(first + MOST_COLUMNS)])
        };
        let right = (0..inner).map(|k| part(b, k)).collect::<Result<Vec<_>, _>>()?;
        for (i, result) in results.iter_mut().enumerate() {
            let mut sum = part(c, i)?;
            for (k, right) in right.iter().enumerate() {
                sum = evaluator
                    .add(&evaluator.multiply(&evaluator.upload(&a[i * inner + k])?, right)?, &sum)?;
            }
            result.extend(evaluator.download_batch(&evaluator.relinearize(&sum)?)?);
        }
    }
    Ok(results.concat())
}

struct Application {
    secret: SecretKey,
    public: PublicKey,
    shape: Dimensions,
    /// The slots of every entry of A, B and C.
    values: [Vec<Vec<f64>>; 3],
}

impl Application {
    fn new(parameters: &Parameters, shape: Dimensions) -> Result<Self> {
        let (secret, Dimensions { rows, columns, inner }) = (SecretKey::generate(parameters)?, shape);
        let matrix = |(number, count): (u64, usize)| {
            (0..count as u64)
                .into_par_iter()
                .map(|entry| random_values(parameters.slots(), 3 * entry + number))
                .collect()
        };
        Ok(Self {
            public: secret.public_key()?,
            secret,
            shape,
            values: [(0, rows * inner), (1, inner * columns), (2, rows * columns)].map(matrix),
        })
    }

    /// Microseconds in all and on the evaluator, and the bits of precision.
    fn run(&self, evaluator: &Evaluator, fused: bool) -> Result<[f64; 3]> {
        let (parameters, start) = (evaluator.parameters(), Instant::now());
        let encrypt = |matrix: usize, scale: f64| {
            self.values[matrix]
                .par_iter()
                .map(|slots| self.public.encrypt(&Plaintext::encode(parameters, slots, scale)?))
                .collect::<Result<Vec<_>, _>>()
        };
        let scale = parameters.scale();
        let (a, b, c) = (encrypt(0, scale)?, encrypt(1, scale)?, encrypt(2, scale * scale)?);
        let evaluating = Instant::now();
        let product = if fused {
            evaluator.matmul_streamed(&a, &b, Some(&c), self.shape)?
        } else {
            unfused(evaluator, [&a, &b, &c], self.shape)?
        };
        let evaluate = microseconds_since(evaluating);
        let found = product
            .par_iter()
            .map(|entry| self.secret.decrypt(entry)?.decode())
            .collect::<Result<Vec<_>, _>>()?;
        let total = microseconds_since(start);

        let ([a, b, c], Dimensions { columns, inner, .. }) = (&self.values, self.shape);
        let entry_bits = |(at, found): (usize, &Vec<f64>)| {
            precision_bits(found, |slot| {
                c[at][slot]
                    + (0..inner)
                        .map(|k| a[at / columns * inner + k][slot] * b[k * columns + at % columns][slot])
                        .sum::<f64>()
            })
        };
        let bits = found.par_iter().enumerate().map(entry_bits).reduce(|| f64::INFINITY, f64::min);
        ensure!(
            found.len() == c.len() && bits >= LEAST_BITS,
            "the product has {bits:.1} bits of precision; run the conformance tests"
        );
        Ok([total, evaluate, bits])
    }
}

/// Each step's name, whether it fuses its sums, and its options.
fn steps(setup: &Setup) -> Vec<(&'static str, bool, Options)> {
    let best = ("best", true, setup.options.clone());
    let Some(device) = &setup.device else { return vec![("baseline", false, setup.options.clone()), best] };
    let (plan, uncached) =
        (vulkhe_engine::tools::chosen_plan(&setup.options, device), setup.options.clone().cache_budget(0));
    let textbook =
        uncached.clone().plan(if device.int64 { plan.with_arithmetic(Arithmetic::Textbook) } else { plan });
    vec![("baseline", false, textbook.clone()), ("mad_mod", true, textbook), ("tuned", true, uncached), best]
}

pub fn rows(arguments: &Arguments, setup: &Setup) -> Result<Vec<Value>> {
    let (parameters, mut steps) = (Parameters::new(8192, &[60, 40, 40, 60])?, steps(setup));
    let setup = &setup.with_default_samples(1);
    steps.retain(|(name, ..)| !arguments.only_best || *name == "best");
    let (mut rows, progress) = (Vec::new(), table::progress(arguments.shape.len() * steps.len()));
    for &shape in &arguments.shape {
        let (application, label) = (
            Application::new(&parameters, shape)?,
            format!("{}x{}x{}", shape.rows, shape.columns, shape.inner),
        );
        let relin_key = application.secret.relin_key()?;
        let warm = |(name, fused, options): &(&str, bool, Options)| {
            progress.set_message(format!("{label}, {name}"));
            let evaluator = Evaluator::with_options(&parameters, options)?.with_relin_key(&relin_key)?;
            application.run(&evaluator, *fused)?;
            progress.inc(1);
            Ok((evaluator.engine().counters().driver_allocations, evaluator, *fused))
        };
        let warmed = steps.iter().map(warm).collect::<Result<Vec<_>>>()?;
        let medians = setup.in_turn(&warmed, |(_, evaluator, fused)| application.run(evaluator, *fused))?;
        for (((name, ..), (cold_allocations, evaluator, _)), [total, evaluate, bits]) in
            steps.iter().zip(&warmed).zip(&medians)
        {
            let counters = evaluator.engine().counters();
            rows.push(json!({
                "name": name,
                "shape": label,
                "median_us": total,
                "evaluate_us": evaluate,
                "speedup": medians[0][0] / total,
                "precision_bits": bits,
                "peak_device_bytes": counters.peak_bytes,
                "warm_driver_allocations": counters.driver_allocations - cold_allocations,
            }));
        }
    }
    Ok(rows)
}
