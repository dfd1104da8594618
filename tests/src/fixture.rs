//! Set-up that the integration tests share. It panics where a test should fail.

use std::sync::Arc;

use rand::{RngExt, SeedableRng};
use vulkhe::{
    Ciphertext, Complex64, Device, DeviceCiphertext, Evaluator, Options, Parameters, ParametersBuilder,
    Plaintext, SecretKey, Security,
};
use vulkhe_engine::tools::{self, Limits, ValidationLog};
use vulkhe_engine::{Batch, DigitLayout, Engine, Op, Ring, Shape, SwitchInput, SwitchKey};
use vulkhe_host_ref::testing::Fill;

/// The best Vulkan device, under validation. With none, opening it fails the test.
pub fn vulkan() -> Options {
    Options::new().device(Device::Vulkan).validate(true).cross_check(false).cache_dir(None)
}

/// The same, on the path of a GPU whose memory the host cannot reach.
pub fn staged() -> Options {
    tools::with_limits(vulkan(), Limits { force_staging: true, ..Limits::default() })
}

/// Both back ends, each checked against its reference.
pub fn both_back_ends() -> [Options; 2] {
    [Options::new().device(Device::Cpu).cross_check(true), vulkan().cross_check(true)]
}

/// Fails the test if validation has said anything by the time that this is dropped. Declare it
/// before the engine, and it also sees what is leaked when the device closes.
#[derive(Default)]
pub struct Silence(Vec<Arc<ValidationLog>>);

impl Silence {
    /// Adds an engine to those that must stay silent.
    pub fn watch(&mut self, engine: &Engine) {
        self.0.extend(tools::validation(engine));
    }

    /// Opens an engine and watches it.
    pub fn open(&mut self, ring: &Ring, options: &Options) -> Engine {
        let engine =
            Engine::open(ring, options).expect("a Vulkan device with validation; scripts/test sets them up");
        self.watch(&engine);
        engine
    }

    /// Whether every watched engine's instance is gone, and so all that was made from it.
    pub fn all_closed(&self) -> bool {
        self.0.iter().all(|log| Arc::strong_count(log) == 1)
    }
}

impl Drop for Silence {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            assert_eq!(self.0.iter().find_map(|log| log.first()), None);
        }
    }
}

/// A ring with a key, for tests of the engine that need no scheme.
pub struct Rig {
    /// Three data primes and a special one.
    pub ring: Ring,
    /// A random key in SEAL's layout.
    pub key: SwitchKey,
}

impl Rig {
    /// A rig of this degree.
    pub fn new(degree: usize) -> Self {
        let ring = crate::ring(degree, &[60, 40, 40, 60]);
        Self { key: Self::key_for(&ring, 0), ring }
    }

    /// Another key for the ring.
    pub fn key_for(ring: &Ring, seed: u64) -> SwitchKey {
        Fill::Random.key(ring, DigitLayout::new(ring.primes().len(), 1, 1).expect("a layout"), seed)
    }

    /// Random pairs at the top level.
    pub fn pairs(&self, items: usize, seed: u64) -> Batch {
        Fill::Random.batch(&self.ring, Shape::new(items, 2, 3), seed)
    }

    /// A product with a key switch, on any back end's batches.
    pub fn product<'a, V>(&'a self, left: &'a V, right: &'a V, rescale: bool) -> Op<'a, V> {
        Op::KeySwitch { input: SwitchInput::Product(left, right), key: &self.key, rescale, addend: None }
    }

    /// What the CPU makes of [`Self::product`].
    pub fn expected(&self, left: &Batch, right: &Batch, rescale: bool) -> Batch {
        self.ring.run(&self.product(left, right, rescale)).expect("valid operands")
    }
}

/// Parameters with no security, so that rings can be small.
pub fn toy(degree: usize, bits: &[u32]) -> ParametersBuilder {
    Parameters::builder(degree).prime_bits(bits).security(Security::None)
}

/// Uniform on [−1, 1].
pub fn random_values(count: usize, seed: u64) -> Vec<f64> {
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(seed);
    (0..count).map(|_| rng.random_range(-1.0..1.0)).collect()
}

/// A client and its evaluator.
pub struct Session {
    /// It has a relinearization key, if the chain allows one.
    pub evaluator: Evaluator,
    /// The client's key.
    pub secret: SecretKey,
    _silence: Silence,
}

impl Session {
    /// With keys for rotating by `steps`.
    pub fn new(parameters: &Parameters, options: &Options, steps: &[isize]) -> vulkhe::Result<Self> {
        let (secret, mut silence) = (SecretKey::generate(parameters)?, Silence::default());
        let mut evaluator = Evaluator::with_options(parameters, options)?;
        silence.watch(evaluator.engine());
        if parameters.primes().len() > 1 {
            evaluator = evaluator
                .with_relin_key(&secret.relin_key()?)?
                .with_galois_keys(&secret.galois_keys(steps)?)?;
        }
        Ok(Self { evaluator, secret, _silence: silence })
    }

    /// One session on each back end.
    pub fn on_both(parameters: &Parameters, steps: &[isize]) -> impl Iterator<Item = Self> {
        both_back_ends()
            .into_iter()
            .map(move |options| Self::new(parameters, &options, steps).expect("a session"))
    }

    /// Encrypts with the secret key.
    pub fn encrypt<T: Copy + Into<Complex64>>(&self, values: &[T], scale: f64) -> Ciphertext {
        Plaintext::encode(self.secret.parameters(), values, scale)
            .and_then(|plain| self.secret.encrypt(&plain))
            .expect("encodable values")
    }

    /// Encrypts at the parameters' own scale, and uploads.
    pub fn upload<T: Copy + Into<Complex64>>(&self, values: &[T]) -> DeviceCiphertext {
        self.evaluator.upload(&self.encrypt(values, self.secret.parameters().scale())).expect("an upload")
    }

    /// The largest error in the first slots of a ciphertext.
    pub fn error<T: Copy + Into<Complex64>>(&self, ciphertext: &Ciphertext, expected: &[T]) -> f64 {
        let found =
            self.secret.decrypt(ciphertext).and_then(|plain| plain.decode_complex()).expect("a decryption");
        found
            .iter()
            .zip(expected)
            .map(|(found, &expected)| (found - expected.into()).norm())
            .max_by(f64::total_cmp)
            .expect("a value to compare")
    }

    /// Downloads a value, and fails unless its first slots are within `tolerance` of `expected`.
    #[track_caller]
    pub fn assert_close<T: Copy + Into<Complex64>>(
        &self,
        value: vulkhe::Result<DeviceCiphertext>,
        expected: &[T],
        tolerance: f64,
    ) {
        let error =
            self.error(&value.and_then(|value| self.evaluator.download(&value)).expect("a result"), expected);
        assert!(error < tolerance, "an error of {error:e} on {}", self.evaluator.engine().device_name());
    }
}

/// Fails unless the result is an error whose message has all of `parts`.
#[track_caller]
pub fn assert_refused<T: std::fmt::Debug, E: std::fmt::Display>(result: Result<T, E>, parts: &[&str]) {
    let message = result.map_or_else(|error| error.to_string(), |value| panic!("not refused: {value:?}"));
    assert!(parts.iter().all(|part| message.contains(part)), "{parts:?} are not all in: {message}");
}
