//! The client's operations, which always run on the CPU.

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use vulkhe::{Plaintext, SecretKey};

use crate::setup::Setup;
use crate::workload::{Chain, precision_bits, random_values};

pub fn rows(chain: &Chain, setup: &Setup) -> Result<Vec<Value>> {
    let parameters = &chain.parameters()?;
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
