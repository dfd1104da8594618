//! Hybrid key switching against SEAL's method, and hoisted rotations against separate ones.

use std::num::NonZero;

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use vulkhe::{DeviceCiphertext, Parameters};

use crate::setup::{self, Setup, until_done};
use crate::table;
use crate::workload::{Loaded, Routine, Workload, precision_bits};

const FIRST_BITS: u32 = 60;
const OTHER_BITS: u32 = 50;

#[derive(clap::Args)]
#[group(id = "own")]
pub struct Arguments {
    /// The ring degree
    #[arg(long, default_value = "65536")]
    degree: usize,
    /// Data primes: one of 60 bits, and the rest of 50
    #[arg(long, default_value = "24", value_parser = clap::value_parser!(u8).range(2..))]
    data_primes: u8,
    /// Digits in the hybrid method
    #[arg(long, default_value = "4")]
    digits: NonZero<usize>,
    /// Rotations to hoist
    #[arg(long, default_value = "16", value_parser = clap::value_parser!(u8).range(1..))]
    rotations: u8,
}

/// Times two warm runs in turn, so that both see the same machine.
fn side_by_side<T>(setup: &Setup, runs: [(&Loaded, &dyn Fn() -> Result<T>); 2]) -> Result<[f64; 2]> {
    let times = setup.in_turn(&runs, |(loaded, run)| Ok([until_done(loaded.evaluator.engine(), run)?]))?;
    Ok([times[0][0], times[1][0]])
}

fn data_bits(count: usize) -> Vec<u32> {
    [vec![FIRST_BITS], vec![OTHER_BITS; count - 1]].concat()
}

/// With enough special primes to outweigh the largest digit.
pub fn parameters(degree: usize, data_primes: usize, digits: usize) -> Result<Parameters> {
    let (data, digit_primes) = (data_bits(data_primes), data_primes.div_ceil(digits));
    let special = data[..digit_primes].iter().sum::<u32>().div_ceil(OTHER_BITS) as usize;
    let chain = Parameters::builder(degree).prime_bits(&[data, vec![OTHER_BITS; special]].concat());
    setup::parameters(chain.hybrid(special, digit_primes))
}

pub fn rows(arguments: &Arguments, setup: &Setup) -> Result<Vec<Value>> {
    let (count, progress) = (usize::from(arguments.data_primes), table::progress(4));
    let chain =
        Parameters::builder(arguments.degree).prime_bits(&[data_bits(count), vec![FIRST_BITS]].concat());
    let steps: Vec<isize> = (1..=arguments.rotations.into()).collect();
    let seal = Workload::new(&setup::parameters(chain)?, &[])?;
    progress.inc(1);
    let hybrid = Workload::new(&parameters(arguments.degree, count, arguments.digits.get())?, &steps)?;
    progress.inc(1);

    let (mut rows, loaded) = (Vec::new(), [seal.load(&setup.options, 1)?, hybrid.load(&setup.options, 1)?]);
    for (name, workload, loaded) in
        [("MulLinRS/seal", &seal, &loaded[0]), ("MulLinRS/hybrid", &hybrid, &loaded[1])]
    {
        let (expected, bits) = workload.reference(Routine::MulLinRS)?;
        loaded.check(Routine::MulLinRS, &expected)?;
        rows.push(json!({"name": name, "precision_bits": bits, "key_bytes": workload.key_bytes()?}));
    }
    let [plain, fast] = &loaded;
    let products = side_by_side(
        setup,
        [(plain, &|| plain.run(Routine::MulLinRS)), (fast, &|| fast.run(Routine::MulLinRS))],
    )?;
    progress.inc(1);

    let (evaluator, x) = (&fast.evaluator, &fast.inputs[0]);
    let separate = || {
        steps.iter().map(|&step| Ok(evaluator.rotate(x, step)?)).collect::<Result<Vec<DeviceCiphertext>>>()
    };
    let hoisted = || Ok(evaluator.rotate_many(x, &steps)?);
    let mut bits = f64::INFINITY;
    for ((one, other), &step) in separate()?.iter().zip(&hoisted()?).zip(&steps) {
        let (one, values) = (evaluator.download(one)?, &hybrid.values[0]);
        ensure!(
            one == evaluator.download(other)?,
            "the hoisted rotation by {step} differs from the separate one"
        );
        bits = bits.min(precision_bits(&hybrid.secret.decrypt(&one)?.decode()?, |slot| {
            values[(slot + step as usize) % values.len()]
        }));
    }
    ensure!(bits > 1.0, "rotations have {bits:.1} bits of precision");
    rows.extend(
        ["separate", "hoisted"]
            .map(|how| json!({"name": format!("Rotate{}/{how}", steps.len()), "precision_bits": bits})),
    );
    let rotations = side_by_side(setup, [(fast, &separate), (fast, &hoisted)])?;

    for (pair, times) in rows.chunks_exact_mut(2).zip([products, rotations]) {
        for (row, time) in pair.iter_mut().zip(times) {
            (row["median_us"], row["speedup"]) = (json!(time), json!(times[0] / time));
        }
    }
    Ok(rows)
}
