//! Logistic regression *trained* on encrypted medical records: the server sees neither the records, their
//! diagnoses nor the weights. The data is by Wolberg, Street and Mangasarian; see `data/README.md`.
//!
//! `cargo run --release -p vulkhe-program --example training` needs about 6 GiB. `--toy` takes a few of the
//! records, on an insecure ring.

use std::error::Error;
use std::time::Instant;

use vulkhe_program::{Array, Client, Program, Server, Tensor};

const TOLERANCE: f64 = 0.01;
const STEPS: usize = 12;
const RATE: f64 = 0.5;

/// Gradient descent from zero, on clear arrays or on encrypted ones.
fn train(features: &Array, diagnoses: &Array, count: usize) -> Array {
    let mut weights = Array::clear([0.0; 31]);
    for _ in 0..STEPS {
        let errors = features.matmul(&weights).sigmoid() - diagnoses;
        weights -= errors.matmul(features) * (RATE / count as f64);
    }
    weights
}

fn main() -> Result<(), Box<dyn Error>> {
    env_logger::init();
    let is_toy = std::env::args().any(|word| word == "--toy");
    let fields = include_str!("data/wdbc.csv").split([',', '\n']).filter(|field| !field.is_empty());
    let table = Array::clear(fields.map(str::parse).collect::<Result<Vec<f64>, _>>()?).reshape(&[569, 31]);
    let raw = table.slice(1, ..30);
    let standard = (&raw - raw.mean_along(&[0])) / raw.variance_along(&[0]).sqrt();
    let count = if is_toy { 32 } else { 569 };
    // A column of ones gives the bias.
    let features =
        Array::concatenate(&[standard, Array::clear(1.0).broadcast_to(&[569, 1])], 1).slice(0, ..count);
    let diagnoses = table.index(1, 30).slice(0, ..count);

    // The whole table is one record of the program. Here it is also the sample; in earnest, that is public data like it.
    let (x, y) = (Array::input("features", &[count, 31]), Array::input("diagnoses", &[count]));
    let inputs = [
        Tensor::try_from(&features.reshape(&[1, count, 31]))?,
        Tensor::try_from(&diagnoses.reshape(&[1, count]))?,
    ];
    let start = Instant::now();
    let builder = Program::builder(TOLERANCE)
        .samples(&x, &inputs[0])
        .samples(&y, &inputs[1])
        .range(&y, 0, 1)
        .output(&train(&x, &y, count));
    let program = if is_toy { builder.insecure_degree(2048) } else { builder }.compile()?;
    println!("{}\nPlanning: {:.1?}", program.plan(), start.elapsed());

    let start = Instant::now();
    let client = Client::new(program.interface())?;
    let server = Server::new(&program, &client.evaluation_keys()?)?;
    println!("Keys and set-up: {:.1?}", start.elapsed());
    let start = Instant::now();
    let weights =
        Array::clear(client.decrypt(&server.run(&client.encrypt(&[&inputs[0], &inputs[1]])?)?)?[0].values());
    println!("{STEPS} steps on {}: {:.1?}", server.engine().device_name(), start.elapsed());

    let number = |array: Array| Tensor::try_from(&array).map(|tensor| tensor.values()[0]);
    let largest = number((&weights - train(&features, &diagnoses, count)).abs().max_along(&[0]))?;
    let right = count as f64 - number((features.matmul(&weights).greater(0) - &diagnoses).abs().sum())?;
    println!(
        "Largest error of a weight: {largest:.1e}\n{right} of the {count} records get their recorded diagnosis"
    );
    match (largest <= TOLERANCE, program.plan().bootstraps) {
        (true, 3..) => Ok(()),
        (true, few) => {
            Err(format!("this is meant to show bootstrapping, and has only {few} bootstraps").into())
        }
        (false, _) => Err(format!("a weight is further than {TOLERANCE} from the clear one").into()),
    }
}
