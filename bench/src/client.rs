//! The client's operations, which always run on the CPU.

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use vulkhe::{Parameters, Plaintext, SecretKey};

use crate::setup::{self, Setup};
use crate::workload::{DEFAULT_PRIMES, precision_bits, random_values};

#[derive(clap::Args)]
#[group(id = "own")]
pub struct Arguments {
    /// The ring degree
    #[arg(long, default_value = "32768")]
    pub degree: usize,
    /// The primes' sizes, the special one last
    #[arg(long, value_delimiter = ',', default_value = DEFAULT_PRIMES)]
    pub primes: Vec<u32>,
}

pub fn rows(arguments: &Arguments, setup: &Setup) -> Result<Vec<Value>> {
    let parameters = &setup::parameters(Parameters::builder(arguments.degree).prime_bits(&arguments.primes))?;
    let (secret, values, scale) =
        (SecretKey::generate(parameters)?, random_values(parameters.slots(), 0), parameters.scale());
    let (public, plaintext) = (secret.public_key()?, Plaintext::encode(parameters, &values, scale)?);
    let ciphertext = public.encrypt(&plaintext)?;
    for encrypted in [&ciphertext, &secret.encrypt(&plaintext)?] {
        let bits = precision_bits(&secret.decrypt(encrypted)?.decode()?, |slot| values[slot]);
        ensure!(bits > 1.0, "a round trip has {bits:.1} bits of precision; use larger primes");
    }
    let decrypted = secret.decrypt(&ciphertext)?;

    let mut times = vec![
        ("Encode", setup.time(|| Ok(Plaintext::encode(parameters, &values, scale)?))?),
        ("Encrypt", setup.time(|| Ok(public.encrypt(&plaintext)?))?),
        ("Decrypt", setup.time(|| Ok(secret.decrypt(&ciphertext)?))?),
        ("Decode", setup.time(|| Ok(decrypted.decode()?))?),
        ("EncryptSymmetric", setup.time(|| Ok(secret.encrypt(&plaintext)?))?),
        ("SecretKey", setup.time(|| Ok(SecretKey::generate(parameters)?))?),
    ];
    if parameters.primes().len() > 1 {
        times.push(("RelinKey", setup.time(|| Ok(secret.relin_key()?))?));
    }
    Ok(times.into_iter().map(|(name, time)| json!({"name": name, "median_us": time})).collect())
}
