//! A convolutional network with ReLU reads encrypted handwritten digits. It is trained in the clear first. The
//! data is by Alpaydin and Kaynak; see `data/README.md`.
//!
//! `cargo run --release -p vulkhe-program --example digits`. `--toy` reads fewer images, on an insecure ring.

use std::error::Error;
use std::time::Instant;

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use vulkhe_program::{Array, Client, Program, Server, Tensor, Window};

const TOLERANCE: f64 = 0.02;
const IMAGES: usize = 1797;
const HELD_OUT: usize = 200;
const FILTERS: usize = 4;
const FEATURES: usize = FILTERS * 16;

struct Network {
    filters: Array,
    filter_biases: Array,
    weights: Array,
    biases: Array,
}

fn padded() -> Window {
    Window::new().padding([1, 1])
}

impl Network {
    /// The convolution's results, the pooled features and the ten scores, for images of shape `[count, 1, 8, 8]`.
    fn layers(&self, images: &Array, count: usize) -> [Array; 3] {
        let convolved = (images / 16).conv2d(&self.filters, padded()) + &self.filter_biases;
        let features =
            convolved.relu().average_pool2d([2, 2], Window::new().stride([2, 2])).reshape(&[count, FEATURES]);
        let scores = features.matmul(&self.weights) + &self.biases;
        [convolved, features, scores]
    }

    /// A step of gradient descent on the cross-entropy.
    fn learn(&mut self, images: &Array, labels: &Array, count: usize) {
        let [convolved, features, scores] = self.layers(images, count);
        let errors = (scores.softmax(1) - labels) * (0.5 / count as f64);
        let pooled = errors.matmul(self.weights.transpose()).reshape(&[count, FILTERS, 4, 1, 4, 1]) / 4;
        let spread = pooled.broadcast_to(&[count, FILTERS, 4, 2, 4, 2]).reshape(&[count, FILTERS, 8, 8])
            * convolved.greater(0);
        // The filters' gradient is a convolution too, with the images as its channels.
        let swapped = |array: &Array| array.permute(&[1, 0, 2, 3]);
        self.filters -= swapped(&swapped(&(images / 16)).conv2d(swapped(&spread), padded()));
        self.filter_biases -= spread.sum_along(&[0, 2, 3]).reshape(&[FILTERS, 1, 1]);
        self.weights -= features.transpose().matmul(&errors);
        self.biases -= errors.sum_along(&[0]);
    }

    fn trained(images: &Array, labels: &Array, steps: usize) -> Self {
        let mut random = ChaCha8Rng::seed_from_u64(1);
        let mut drawn = |shape: &[usize], size: f64| {
            let values: Vec<f64> =
                (0..shape.iter().product()).map(|_: usize| random.random_range(-size..size)).collect();
            Array::clear(values).reshape(shape)
        };
        let (filters, weights) = (drawn(&[FILTERS, 1, 3, 3], 0.6), drawn(&[FEATURES, 10], 0.2));
        let mut network =
            Self { filters, filter_biases: drawn(&[FILTERS, 1, 1], 0.1), weights, biases: drawn(&[10], 0.1) };
        for _ in 0..steps {
            let batch: Vec<isize> =
                (0..32).map(|_| random.random_range(0..IMAGES - HELD_OUT) as isize).collect();
            network.learn(&images.take(0, &batch), &labels.take(0, &batch), batch.len());
        }
        network
    }
}

fn best(scores: &Tensor) -> Vec<usize> {
    scores.rows().map(|row| (0..row.len()).max_by(|&a, &b| row[a].total_cmp(&row[b])).unwrap_or(0)).collect()
}

fn main() -> Result<(), Box<dyn Error>> {
    env_logger::init();
    let is_toy = std::env::args().any(|word| word == "--toy");
    let fields = include_str!("data/digits.csv").split([',', '\n']).filter(|field| !field.is_empty());
    let table = Array::clear(fields.map(str::parse).collect::<Result<Vec<f64>, _>>()?).reshape(&[IMAGES, 65]);
    let images = table.slice(1, ..64).reshape(&[IMAGES, 1, 8, 8]);
    let labels = (table.slice(1, 64..) - (0..10).map(f64::from).collect::<Vec<_>>()).abs().less(0.5);
    let network = Network::trained(&images, &labels, if is_toy { 200 } else { 1000 });

    let (x, count) = (Array::input("image", &[1, 8, 8]), if is_toy { 8 } else { HELD_OUT });
    let [.., scores] = network.layers(&x.reshape(&[1, 1, 8, 8]), 1);
    let samples = Tensor::try_from(&images.slice(0, ..IMAGES - HELD_OUT))?;
    let start = Instant::now();
    let builder = Program::builder(TOLERANCE)
        .samples(&x, samples)
        .range(&x, 0, 16)
        .output(&scores.flatten())
        .records(count);
    let program = if is_toy { builder.insecure_degree(1024) } else { builder }.compile()?;
    println!("{}\nPlanning: {:.1?}", program.plan(), start.elapsed());

    let start = Instant::now();
    let client = Client::new(program.interface())?;
    let server = Server::new(&program, &client.evaluation_keys()?)?;
    println!("Keys and set-up: {:.1?}", start.elapsed());
    let (unseen, start) = (images.slice(0, IMAGES - count..), Instant::now());
    let found = client.decrypt(&server.run(&client.encrypt(&[&Tensor::try_from(&unseen)?])?)?)?.remove(0);
    println!("{count} images on {}: {:.1?}", server.engine().device_name(), start.elapsed());

    let (clear, truth) = (
        Tensor::try_from(&network.layers(&unseen, count)[2])?,
        Tensor::try_from(&labels.slice(0, IMAGES - count..))?,
    );
    let largest =
        found.values().iter().zip(clear.values()).fold(0.0, |largest, (a, b)| (a - b).abs().max(largest));
    let [agreed, right] = [clear, truth]
        .map(|other| best(&found).into_iter().zip(best(&other)).filter(|(a, b)| a == b).count());
    println!(
        "Largest error of a score: {largest:.1e}\nOf {count} digits, {agreed} are the clear model's and {right} are right"
    );
    if largest <= TOLERANCE && 100 * agreed >= 99 * count {
        Ok(())
    } else {
        Err("the encrypted network strays from the clear one".into())
    }
}
