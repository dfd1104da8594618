#![allow(dead_code)] // Each test file uses a part.

use std::ops::Range;

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use vulkhe_program::{Array, Client, Device, Options, Program, ProgramBuilder, Result, Server, Tensor};

pub const TOY: usize = 256;

pub fn toy(tolerance: f64) -> ProgramBuilder {
    Program::builder(tolerance).insecure_degree(TOY)
}

pub fn parties(program: &Program) -> (Client, Server) {
    let client = Client::new(program.interface()).unwrap();
    let server = Server::with_options(
        program,
        &client.evaluation_keys().unwrap(),
        &Options::new().device(Device::Cpu),
    );
    (client, server.unwrap())
}

pub fn run(program: &Program, inputs: &[&Tensor]) -> Result<Vec<Tensor>> {
    let (client, server) = parties(program);
    client.decrypt(&server.run(&client.encrypt(inputs)?)?)
}

pub fn uniform(seed: u64, shape: &[usize], low: f64, high: f64) -> Tensor {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    Tensor::new(
        shape,
        (0..shape.iter().product()).map(|_: usize| random.random_range(low..high)).collect::<Vec<_>>(),
    )
    .unwrap()
}

pub fn distance(found: &[f64], expected: &[f64]) -> f64 {
    assert_eq!(found.len(), expected.len());
    found.iter().zip(expected).map(|(a, b)| (a - b).abs()).max_by(f64::total_cmp).unwrap_or(0.0)
}

#[track_caller]
pub fn assert_within(found: &Tensor, expected: &[f64], tolerance: f64) {
    let error = distance(found.values(), expected);
    assert!(
        error <= tolerance,
        "off by {error}: {:?} for {:?}",
        &found.values()[..expected.len().min(8)],
        &expected[..expected.len().min(8)]
    );
}

/// Compiles a formula of one input on these records, and holds its encrypted results to `expected`.
#[track_caller]
pub fn check(
    builder: ProgramBuilder,
    records: &Tensor,
    formula: impl Fn(&Array) -> Array,
    expected: &[f64],
) -> Program {
    let x = Array::input("x", &records.shape()[1..]);
    let program =
        builder.samples(&x, records).output(&formula(&x)).compile().unwrap_or_else(|error| panic!("{error}"));
    let found = run(&program, &[records]).unwrap_or_else(|error| panic!("{error}\n{}", program.plan()));
    assert_within(&found[0], expected, program.interface().tolerance());
    program
}

/// The same, against the formula on each record in the clear.
#[track_caller]
pub fn check_as_clear(
    builder: ProgramBuilder,
    records: &Tensor,
    formula: impl Fn(&Array) -> Array,
) -> Program {
    let clear = |row: &[f64]| {
        Tensor::try_from(&formula(&Array::clear(row).reshape(&records.shape()[1..]))).unwrap().into_values()
    };
    check(builder, records, &formula, &records.rows().flat_map(clear).collect::<Vec<_>>())
}

#[track_caller]
pub fn assert_says<T>(outcome: Result<T>, words: &[&str]) {
    let message = outcome.err().expect("it should be refused").to_string();
    assert!(words.iter().all(|word| message.contains(word)), "{message:?} lacks one of {words:?}");
}

/// Those of `VULKHE_SEEDS`, as `first..end`, or else these.
pub fn seeds(usual: Range<usize>) -> Range<usize> {
    let Ok(text) = std::env::var("VULKHE_SEEDS") else { return usual };
    text.split_once("..").map(|(first, end)| first.parse().unwrap()..end.parse().unwrap()).unwrap()
}
