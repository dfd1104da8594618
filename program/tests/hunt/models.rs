//! Seeded models of a vector, each as a formula on arrays and as plain arithmetic.

use rand::RngExt;
use rand::rngs::ChaCha8Rng;
use rand::seq::IndexedRandom;
use vulkhe_program::{Array, Tensor};

pub type Record = Vec<f64>;
type Activation = (&'static str, fn(&Array) -> Array, fn(f64) -> f64);

fn sigmoid(x: f64) -> f64 {
    1.0 / (1.0 + (-x).exp())
}

const ACTIVATIONS: [Activation; 13] = [
    ("tanh", |x| x.tanh(), f64::tanh),
    ("sin", |x| x.sin(), f64::sin),
    ("sigmoid", |x| (3 * x).sigmoid(), |x| sigmoid(3.0 * x)),
    ("relu", |x| x.relu(), |x| x.max(0.0)),
    ("abs", |x| x.abs(), f64::abs),
    ("gelu", |x| x.gelu(), |x| x * (1.0 + libm::erf(x / 2f64.sqrt())) / 2.0),
    ("square", |x| x.square(), |x| x * x),
    ("power", |x| (x / 2).pow(6), |x| (x / 2.0).powi(6)),
    ("exp", |x| (x / 2).exp(), |x| (x / 2.0).exp()),
    ("root", |x| (x.square() + 0.1).sqrt(), |x| (x * x + 0.1).sqrt()),
    ("reciprocal", |x| 5 / (x + 9), |x| 5.0 / (x + 9.0)),
    ("log", |x| (x + 9).ln(), |x| (x + 9.0).ln()),
    ("step", |x| x.greater(0.3), |x| f64::from(x > 0.3)),
];

pub fn normal(random: &mut ChaCha8Rng) -> f64 {
    (-2.0 * (1.0 - random.random::<f64>()).ln()).sqrt()
        * (std::f64::consts::TAU * random.random::<f64>()).cos()
}

pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// Records of one of several kinds: independent, moving together, with long tails, or of very different sizes.
pub fn population(random: &mut ChaCha8Rng, count: usize, width: usize) -> Vec<Record> {
    let kind = random.random_range(0..6);
    let sizes: Record = (0..width).map(|_| 10f64.powf(random.random_range(-2.0..3.0))).collect();
    let record = |_| {
        let common = random.random_range(20.0..200.0);
        let value = |size: &f64| match kind {
            0 => random.random_range(-1.0..1.0),
            1 | 2 => normal(random),
            3 => common + 0.5 * normal(random),
            4 => (0.7 * normal(random)).exp(),
            _ => size * (3.0 + normal(random)),
        };
        sizes.iter().map(value).collect()
    };
    (0..count).map(record).collect()
}

/// Its results have a mean of 0 and a deviation of 1 on the samples.
pub struct Dense {
    rows: Vec<Record>,
    biases: Record,
}

fn moments(values: &[f64]) -> (f64, f64) {
    let mean = values.iter().sum::<f64>() / values.len() as f64;
    (mean, (values.iter().map(|x| (x - mean).powi(2)).sum::<f64>() / values.len() as f64).sqrt())
}

impl Dense {
    fn new(random: &mut ChaCha8Rng, samples: &[Record], width: usize) -> Self {
        let spread =
            |index: usize| moments(&samples.iter().map(|own| own[index]).collect::<Record>()).1.max(1e-3);
        let spreads: Record = (0..samples[0].len()).map(spread).collect();
        // Weights that add up to zero cancel what the values have in common.
        let cancels = spreads.len() > 1 && random.random();
        let row = |_| {
            let mut row: Record = spreads.iter().map(|spread| normal(random) / spread).collect();
            let is_even = spreads.iter().all(|spread| (0.5..2.0).contains(&(spread / spreads[0])));
            let common = if cancels && is_even { moments(&row).0 } else { 0.0 };
            row.iter_mut().for_each(|weight| *weight -= common);
            let (mean, deviation) = moments(&samples.iter().map(|own| dot(own, &row)).collect::<Record>());
            let deviation = deviation.max(1e-3);
            (row.iter().map(|weight| weight / deviation).collect::<Record>(), -mean / deviation)
        };
        let (rows, biases) = (0..width).map(row).unzip();
        Self { rows, biases }
    }

    fn on_array(&self, x: &Array) -> Array {
        Array::clear(Tensor::from_rows(&self.rows).unwrap()).matmul(x) + &self.biases
    }

    fn on_record(&self, x: &[f64]) -> Record {
        self.rows.iter().zip(&self.biases).map(|(row, bias)| dot(row, x) + bias).collect()
    }
}

pub enum Layer {
    Linear(Dense),
    Active(Dense, Activation),
    /// The first through the activation, times the second.
    Gated(Dense, Activation, Dense),
    Bilinear(Dense, Dense),
    /// Adds its operand to a half of this.
    Residual(Dense, Activation),
    Softmax(Dense),
    Normalized(Dense),
    Largest(Dense),
}

impl Layer {
    /// A `gentle` one does not magnify errors, so that many can follow one another.
    pub fn new(random: &mut ChaCha8Rng, samples: &[Record], gentle: bool) -> Self {
        let (kind, width) = (random.random_range(0..12), random.random_range(1..7));
        // The errors and noise of many values add up, and some guard is always near its end.
        let wide = if random.random_ratio(1, 4) { random.random_range(24..160) } else { width };
        let activation = *ACTIVATIONS[..if gentle { 4 } else { ACTIVATIONS.len() }].choose(random).unwrap();
        let mut dense = |width| Dense::new(random, samples, width);
        match kind {
            _ if gentle => Self::Residual(dense(samples[0].len()), activation),
            0 | 1 => Self::Linear(dense(width)),
            2..=5 => Self::Active(dense(wide), activation),
            6 | 7 => Self::Gated(dense(wide), activation, dense(wide)),
            8 => Self::Bilinear(dense(width), dense(width)),
            9 => Self::Softmax(dense(width + 1)),
            10 => Self::Normalized(dense(width + 2)),
            _ => Self::Largest(dense(2)),
        }
    }

    pub fn narrowing(random: &mut ChaCha8Rng, samples: &[Record]) -> Self {
        Self::Linear(Dense::new(random, samples, 4))
    }

    /// A layer of the networks whose budgets are measured.
    pub fn rectified(random: &mut ChaCha8Rng, samples: &[Record]) -> Self {
        let (width, activation) =
            (*[4, 16, 64, 128].choose(random).unwrap(), ACTIVATIONS[random.random_range(3..5)]);
        Self::Active(Dense::new(random, samples, width), activation)
    }

    pub fn name(&self) -> String {
        match self {
            Self::Linear(_) => "linear".into(),
            Self::Active(_, activation) => activation.0.into(),
            Self::Gated(_, activation, _) => format!("gated {}", activation.0),
            Self::Bilinear(..) => "bilinear".into(),
            Self::Residual(_, activation) => format!("residual {}", activation.0),
            Self::Softmax(_) => "softmax".into(),
            Self::Normalized(_) => "normalized".into(),
            Self::Largest(_) => "largest".into(),
        }
    }

    pub fn on_array(&self, x: &Array) -> Array {
        match self {
            Self::Linear(dense) => dense.on_array(x),
            Self::Active(dense, activation) => activation.1(&dense.on_array(x)),
            Self::Gated(gate, activation, value) => activation.1(&gate.on_array(x)) * value.on_array(x),
            Self::Bilinear(left, right) => left.on_array(x) * right.on_array(x),
            Self::Residual(dense, activation) => x + activation.1(&dense.on_array(x)) / 2,
            Self::Softmax(dense) => dense.on_array(x).softmax(0),
            Self::Normalized(dense) => {
                let y = dense.on_array(x);
                &y * (y.square().mean() + 0.05).pow(-0.5)
            }
            Self::Largest(dense) => dense.on_array(x).max_along(&[0]).reshape(&[1]),
        }
    }

    /// Its results. Its linear maps' values are added to `inner`.
    pub fn on_record(&self, x: &[f64], inner: &mut Record) -> Record {
        let mut through = |dense: &Dense| {
            let values = dense.on_record(x);
            inner.extend(&values);
            values.into_iter()
        };
        match self {
            Self::Linear(dense) => through(dense).collect(),
            Self::Active(dense, activation) => through(dense).map(activation.2).collect(),
            Self::Gated(gate, activation, value) => {
                through(gate).zip(through(value)).map(|(gate, value)| activation.2(gate) * value).collect()
            }
            Self::Bilinear(left, right) => through(left).zip(through(right)).map(|(a, b)| a * b).collect(),
            Self::Residual(dense, activation) => {
                through(dense).zip(x).map(|(y, x)| x + activation.2(y) / 2.0).collect()
            }
            Self::Softmax(dense) => {
                let y = through(dense);
                y.clone().map(|own| y.clone().map(|other| (other - own).exp()).sum::<f64>().recip()).collect()
            }
            Self::Normalized(dense) => {
                let y: Record = through(dense).collect();
                let length = (dot(&y, &y) / y.len() as f64 + 0.05).sqrt();
                y.iter().map(|own| own / length).collect()
            }
            Self::Largest(dense) => vec![through(dense).fold(f64::MIN, f64::max)],
        }
    }
}

pub struct Model(pub Vec<Layer>);

impl Model {
    /// Its results, and all its inner values followed by those.
    pub fn trace(&self, record: &[f64]) -> (Record, Record) {
        let mut inner = Record::new();
        let results = self.0.iter().fold(record.to_vec(), |x, layer| layer.on_record(&x, &mut inner));
        inner.extend(&results);
        (results, inner)
    }
}
