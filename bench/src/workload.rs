//! The paper's five routines, with inputs and the answers that they should give.

use anyhow::Result;
use rand::{RngExt, SeedableRng};
use vulkhe::{
    Ciphertext, DeviceCiphertext, Evaluator, GaloisKeys, Options, Parameters, Plaintext, RelinKey, SecretKey,
};

/// The parameters of a benchmark; the default is the paper's.
#[derive(Clone, clap::Args)]
pub struct Chain {
    /// The ring degree
    #[arg(long, default_value = "32768")]
    pub degree: usize,
    /// The primes' sizes, the special one last
    #[arg(long, value_delimiter = ',', default_value = "60,50,50,50,50,50,50,50,60")]
    pub primes: Vec<u32>,
}

impl Chain {
    pub fn paper() -> Self {
        Self { degree: 32768, primes: [vec![60], vec![50; 7], vec![60]].concat() }
    }

    pub fn parameters(&self) -> Result<Parameters> {
        crate::setup::parameters(Parameters::builder(self.degree).prime_bits(&self.primes))
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Routine {
    MulLin,
    MulLinRS,
    SqrLinRS,
    MulLinRSModSwAdd,
    Rotate,
}

impl Routine {
    pub const ALL: [Self; 5] =
        [Self::MulLin, Self::MulLinRS, Self::SqrLinRS, Self::MulLinRSModSwAdd, Self::Rotate];

    pub fn rescales(self) -> bool {
        !matches!(self, Self::MulLin | Self::Rotate)
    }
}

/// Uniform on [−1, 1], the same for each seed.
pub fn random_values(count: usize, seed: u64) -> Vec<f64> {
    let mut rng = rand::rngs::StdRng::seed_from_u64(seed);
    (0..count).map(|_| rng.random_range(-1.0..1.0)).collect()
}

/// The bits after the point that are right in every slot. A NaN has none.
pub fn precision_bits(found: &[f64], expected: impl Fn(usize) -> f64) -> f64 {
    let errors = found.iter().enumerate().map(|(slot, value)| (value - expected(slot)).abs());
    -errors
        .fold(f64::MIN_POSITIVE, |worst, error| if error.is_nan() { f64::INFINITY } else { worst.max(error) })
        .log2()
}

pub struct Workload {
    pub parameters: Parameters,
    pub secret: SecretKey,
    relin_key: RelinKey,
    galois_keys: GaloisKeys,
    pub values: [Vec<f64>; 3],
    inputs: [Ciphertext; 3],
}

/// A workload on an evaluator.
pub struct Loaded {
    pub evaluator: Evaluator,
    pub inputs: [DeviceCiphertext; 3],
}

impl Workload {
    /// With keys for rotating by `steps`; [`Routine::Rotate`] needs step 1.
    pub fn new(parameters: &Parameters, steps: &[isize]) -> Result<Self> {
        anyhow::ensure!(
            parameters.top_level() > 0,
            "the routines need at least three primes: a first, one to rescale by, and one for keys"
        );
        let secret = SecretKey::generate(parameters)?;
        let (public, values) =
            (secret.public_key()?, [0, 1, 2].map(|seed| random_values(parameters.slots(), seed)));
        // The addend of MulLinRSModSwAdd has the scale of a rescaled product.
        let scale = parameters.scale();
        let scales = [scale, scale, scale * scale / parameters.primes()[parameters.top_level()] as f64];
        let [x, y, z] = [0, 1, 2]
            .map(|input| public.encrypt(&Plaintext::encode(parameters, &values[input], scales[input])?));
        let (relin_key, galois_keys) = (secret.relin_key()?, secret.galois_keys(steps)?);
        Ok(Self {
            parameters: parameters.clone(),
            secret,
            relin_key,
            galois_keys,
            values,
            inputs: [x?, y?, z?],
        })
    }

    pub fn load(&self, options: &Options, items: usize) -> Result<Loaded> {
        let evaluator = Evaluator::with_options(&self.parameters, options)?
            .with_relin_key(&self.relin_key)?
            .with_galois_keys(&self.galois_keys)?;
        let [x, y, z] =
            self.inputs.each_ref().map(|input| evaluator.upload_batch(&vec![input.clone(); items]));
        Ok(Loaded { inputs: [x?, y?, z?], evaluator })
    }

    pub fn precision(&self, routine: Routine, result: &Ciphertext) -> Result<f64> {
        let [x, y, z] = &self.values;
        Ok(precision_bits(&self.secret.decrypt(result)?.decode()?, |slot| match routine {
            Routine::MulLin | Routine::MulLinRS => x[slot] * y[slot],
            Routine::SqrLinRS => x[slot] * x[slot],
            Routine::MulLinRSModSwAdd => x[slot] * y[slot] + z[slot],
            Routine::Rotate => x[(slot + 1) % x.len()],
        }))
    }

    /// A routine's result from the CPU back end, checked to decrypt to the right values.
    pub fn reference(&self, routine: Routine) -> Result<(Ciphertext, f64)> {
        let loaded = self.load(&Options::new().device(vulkhe::Device::Cpu).cross_check(false), 1)?;
        let result = loaded.evaluator.download(&loaded.run(routine)?)?;
        let bits = self.precision(routine, &result)?;
        anyhow::ensure!(
            bits > 1.0,
            "{routine:?} has {bits:.1} bits of precision; use larger middle primes, and a last prime as large as any"
        );
        Ok((result, bits))
    }

    /// The size of the relinearization key's file.
    pub fn key_bytes(&self) -> Result<usize> {
        let mut file = Vec::new();
        self.relin_key.write_to(&mut file, vulkhe::Format::new())?;
        Ok(file.len())
    }
}

impl Loaded {
    pub fn run(&self, routine: Routine) -> Result<DeviceCiphertext> {
        let (evaluator, [x, y, z]) = (&self.evaluator, &self.inputs);
        Ok(match routine {
            Routine::MulLin => evaluator.mul_lin(x, y),
            Routine::MulLinRS => evaluator.mul_lin_rs(x, y),
            Routine::SqrLinRS => evaluator.sqr_lin_rs(x),
            Routine::MulLinRSModSwAdd => evaluator.mul_lin_rs_mod_sw_add(x, y, z),
            Routine::Rotate => evaluator.rotate(x, 1),
        }?)
    }

    /// Runs a routine once, which also warms it, and compares every item with `expected`.
    pub fn check(&self, routine: Routine, expected: &Ciphertext) -> Result<()> {
        let results = self.evaluator.download_batch(&self.run(routine)?)?;
        anyhow::ensure!(
            results.iter().all(|result| result == expected),
            "{routine:?} differs from the CPU's result; run the conformance tests"
        );
        Ok(())
    }
}
