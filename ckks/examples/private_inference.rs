//! Logistic regression on encrypted medical records: trained in the clear, scored by an evaluator
//! that never sees a record. The data is by Wolberg, Street and Mangasarian; see `data/README.md`.
//!
//! `cargo run --release -p vulkhe --example private_inference -- --device vulkan`

use std::error::Error;
use std::time::Instant;

use clap::Parser;
use vulkhe::{Circuit, Device, Dimensions, Evaluator, Needs, Options, Plaintext, Polynomial, SecretKey};

const FEATURES: usize = 30;
const TOLERANCE: f64 = 1e-3;
/// The weight penalty, which also keeps the logits, and so the polynomial's degree, small.
const PENALTY: f64 = 0.01;

/// Scores encrypted records with a logistic model, and compares the scores with those in the clear.
#[derive(Parser)]
struct Arguments {
    /// auto, cpu, vulkan, or an index from `vulkhe-bench devices`
    #[arg(long)]
    device: Option<Device>,
}

fn sigmoid(logit: f64) -> f64 {
    1.0 / (1.0 + (-logit).exp())
}

fn mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    values.sum::<f64>() / count
}

/// One number for each record.
type Column = Vec<f64>;

/// A column for each feature, with mean 0 and deviation 1, and the diagnoses.
fn load() -> Result<(Vec<Column>, Column), Box<dyn Error>> {
    let mut columns = vec![Vec::new(); FEATURES + 1];
    for line in include_str!("data/wdbc.csv").lines() {
        for (column, field) in columns.iter_mut().zip(line.split(',')) {
            column.push(field.parse::<f64>()?);
        }
    }
    let diagnoses = columns.remove(FEATURES);
    for column in &mut columns {
        let centre = mean(column.iter().copied());
        let deviation = mean(column.iter().map(|x| (x - centre).powi(2))).sqrt();
        column.iter_mut().for_each(|x| *x = (*x - centre) / deviation);
    }
    Ok((columns, diagnoses))
}

struct Model {
    weights: Vec<f64>,
    bias: f64,
}

impl Model {
    fn logits(&self, columns: &[Column]) -> Vec<f64> {
        let logit = |row| {
            self.bias
                + columns.iter().zip(&self.weights).map(|(column, weight)| weight * column[row]).sum::<f64>()
        };
        (0..columns[0].len()).map(logit).collect()
    }

    /// Gradient descent.
    fn train(columns: &[Column], diagnoses: &[f64]) -> Self {
        let mut model = Self { weights: vec![0.0; FEATURES], bias: 0.0 };
        for _ in 0..1000 {
            let errors: Vec<f64> = model
                .logits(columns)
                .into_iter()
                .zip(diagnoses)
                .map(|(logit, truth)| sigmoid(logit) - truth)
                .collect();
            model.bias -= 0.5 * mean(errors.iter().copied());
            for (weight, column) in model.weights.iter_mut().zip(columns) {
                *weight -=
                    0.5 * (mean(errors.iter().zip(column).map(|(error, x)| error * x)) + PENALTY * *weight);
            }
        }
        model
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    env_logger::init();
    let options = Arguments::parse().device.map_or_else(Options::new, |device| Options::new().device(device));
    let (columns, diagnoses) = load()?;
    let model = Model::train(&columns, &diagnoses);
    let logits = model.logits(&columns);

    // The model's owner bounds the logits from the training data. Dividing the weights by that
    // bound puts them in [−1, 1], which saves the polynomial a level.
    let bound = 1.1 * logits.iter().fold(0.0, |largest, logit| logit.abs().max(largest));
    let activation = Polynomial::fit(|u| sigmoid(bound * u), -1.0..=1.0, 127)?;
    let parameters =
        Needs::new(1 + activation.depth(), 13).max_value(16.0).slots(diagnoses.len()).parameters()?;
    let (scale, level) = (parameters.scale(), parameters.top_level());
    println!(
        "{} records, logits within ±{bound:.1}, a sigmoid of degree {}\n{parameters}",
        diagnoses.len(),
        activation.degree()
    );

    // The client: a ciphertext for each feature, with a record in each slot.
    let start = Instant::now();
    let secret = SecretKey::generate(&parameters)?;
    let relin_key = secret.relin_key()?;
    let records = columns
        .iter()
        .map(|column| secret.encrypt(&Plaintext::encode(&parameters, column, scale)?))
        .collect::<Result<Vec<_>, _>>()?;
    println!("Keys and encryption: {:.0?}", start.elapsed());

    // The server: the logits are a 1 × 30 matrix of ciphertexts times a 30 × 1 matrix of weights.
    let evaluator = Evaluator::with_options(&parameters, &options)?.with_relin_key(&relin_key)?;
    let start = Instant::now();
    let weights = model
        .weights
        .iter()
        .map(|weight| Plaintext::constant(&parameters, weight / bound, scale, level))
        .collect::<Result<Vec<_>, _>>()?;
    let dimensions = Dimensions { rows: 1, columns: 1, inner: FEATURES };
    let products = evaluator.matmul(
        &evaluator.upload_batch(&records)?,
        &evaluator.upload_batch(&weights)?,
        None,
        dimensions,
    )?;
    let scores = (evaluator.manage(&evaluator.rescale(&products)?) + model.bias / bound)
        .apply(&activation)
        .download()?;
    println!("Scoring on {}: {:.0?}", evaluator.engine().device_name(), start.elapsed());

    // The client again.
    let scores = secret.decrypt(&scores)?.decode_checked()?;
    let errors = scores.iter().zip(&logits).map(|(score, &logit)| (score - sigmoid(logit)).abs());
    let largest = errors.max_by(f64::total_cmp).unwrap_or(f64::NAN);
    let right =
        scores.iter().zip(&diagnoses).filter(|&(&score, &truth)| (score > 0.5) == (truth == 1.0)).count();
    println!(
        "Largest error: {largest:.1e}\n{right} of the {} training records get their recorded diagnosis",
        diagnoses.len()
    );
    if largest <= TOLERANCE {
        Ok(())
    } else {
        Err(format!("a score is further than {TOLERANCE} from the clear model's").into())
    }
}
