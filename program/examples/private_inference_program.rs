//! `private_inference` as a program: logistic regression, trained in the clear and scored on encrypted medical
//! records. The data is by Wolberg, Street and Mangasarian; see `data/README.md`. `--toy` uses an insecure ring.

use std::{error::Error, time::Instant};

use vulkhe_program::{Array, Client, Program, Server, Tensor};

const TOLERANCE: f64 = 1e-3;

fn main() -> Result<(), Box<dyn Error>> {
    let fields = include_str!("data/wdbc.csv").split([',', '\n']).filter(|field| !field.is_empty());
    let table = Array::clear(fields.map(str::parse).collect::<Result<Vec<f64>, _>>()?).reshape(&[569, 31]);
    let (raw, diagnoses) = (table.slice(1, ..30), table.index(1, 30));
    let features = (&raw - raw.mean_along(&[0])) / raw.variance_along(&[0]).sqrt();

    // Arrays that depend on no input are computed at once, so this trains in the clear.
    let (mut weights, mut bias) = (Array::clear([0.0; 30]), Array::clear(0.0));
    for _ in 0..1000 {
        let errors = (features.matmul(&weights) + &bias).sigmoid() - &diagnoses;
        bias -= 0.5 * errors.mean();
        weights -= 0.5 * (errors.matmul(&features) / 569 + 0.01 * &weights);
    }
    let score = |x: &Array| (x.matmul(&weights) + &bias).sigmoid();

    let (x, records) = (Array::input("features", &[30]), Tensor::try_from(&features)?);
    let builder = Program::builder(TOLERANCE).samples(&x, &records).output(&score(&x));
    let is_toy = std::env::args().any(|word| word == "--toy");
    let program = if is_toy { builder.insecure_degree(1024) } else { builder }.compile()?;
    println!("{}", program.plan());

    let start = Instant::now();
    let client = Client::new(program.interface())?;
    let (keys, request) = (client.evaluation_keys()?, client.encrypt(&[&records])?);
    println!("Keys and encryption: {:.0?}", start.elapsed());
    let (server, start) = (Server::new(&program, &keys)?, Instant::now());
    let reply = server.run(&request)?;
    println!("Scoring on {}: {:.0?}", server.engine().device_name(), start.elapsed());

    let errors = (Array::clear(&client.decrypt(&reply)?[0]) - score(&features)).abs();
    let largest = Tensor::try_from(&errors.max_along(&[0]))?.values()[0];
    println!("Largest error: {largest:.1e}");
    if largest <= TOLERANCE { Ok(()) } else { Err(format!("a score is off by over {TOLERANCE}").into()) }
}
