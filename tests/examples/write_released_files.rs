//! Writes a small file of every kind into a folder, for `tests/suite/compatibility.rs` to read in every
//! later release. Run it at the commit that is being released.

use std::fmt::Write as _;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use rand::{RngExt, SeedableRng};
use vulkhe::tenseal::{Context, Vector};
use vulkhe::{Compression, Format, Needs, Options, Parameters, Plaintext, SecretKey, Security};
use vulkhe_tests::fixture::toy;

const VALUES: [f64; 3] = [1.5, -2.0, 0.25];
const SCALE: f64 = (1u64 << 30) as f64;

/// One stream with an object of each kind.
fn objects(parameters: &Parameters, format: Format) -> Result<Vec<u8>> {
    let (secret, plain) = (SecretKey::generate(parameters)?, Plaintext::encode(parameters, &VALUES, SCALE)?);
    let mut bytes = Vec::new();
    parameters.write_to(&mut bytes, format)?;
    secret.write_to(&mut bytes, format)?;
    secret.public_key()?.write_to(&mut bytes, format)?;
    secret.relin_key()?.write_to(&mut bytes, format)?;
    secret.galois_keys(&[1])?.write_to(&mut bytes, format)?;
    plain.write_to(&mut bytes, format)?;
    secret.encrypt(&plain)?.write_to(&mut bytes, format)?;
    Ok(bytes)
}

fn tenseal(folder: &Path) -> Result<()> {
    // Contexts must be secure, and these are the smallest such parameters with a special prime.
    let parameters = &Parameters::new(2048, &[27, 27])?;
    let format = Format::new().compression(Compression::Zstd).seeded(true).seal4(3);
    let (secret, mut context) = (SecretKey::generate(parameters)?, Context::new(parameters));
    let vector = Vector::encrypt(parameters, &VALUES, 1e6, |plain| secret.encrypt(plain))?;
    fs::write(folder.join("tenseal-vector"), vector.to_bytes(format)?)?;
    // These lengths are also the shape of a tensor of two ciphertexts.
    let uneven = Vector::new([vector.chunks(), vector.chunks()].concat(), vec![2, 1], 1e6)?;
    fs::write(folder.join("tenseal-uneven-vector"), uneven.to_bytes(format)?)?;

    (context.public_key, context.relin_key) = (Some(secret.public_key()?), Some(secret.relin_key()?));
    (context.galois_keys, context.global_scale) = (Some(secret.galois_keys(&[1])?), Some(1e6));
    fs::write(folder.join("tenseal-public"), context.to_bytes(format)?)?;
    context.secret_key = Some(secret);
    Ok(fs::write(folder.join("tenseal-private"), context.to_bytes(format)?)?)
}

/// Random requests that are met, each with the parameters that meet it.
fn needs() -> Result<String> {
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(0);
    let mut text =
        "# depth, precision, largest value, error growth, slots, rotates, security: parameters\n".to_owned();
    while text.lines().count() <= 300 {
        let (depth, bits) = (rng.random_range(0..24usize).pow(3) / 400, rng.random_range(0..40));
        let size = [0.5, 1.0, 8.0, 100.0, 3e4, 1e6][rng.random_range(0..6)];
        let (growth, slots) = ([1.0, 1.25, 2.0][rng.random_range(0..3)], 3usize.pow(rng.random_range(0..10)));
        let levels = [
            (128, Security::Bits128),
            (192, Security::Bits192),
            (256, Security::Bits256),
            (0, Security::None),
        ];
        let (rotates, (level, security)) = (rng.random(), levels[rng.random_range(0..7usize) % 4]);
        let needs = Needs::new(depth, bits).max_value(size).error_growth(growth).slots(slots);
        if let Ok(parameters) = needs.rotates(rotates).security(security).parameters() {
            writeln!(text, "{depth} {bits} {size} {growth} {slots} {rotates} {level}: {parameters}")?;
        }
    }
    Ok(text)
}

fn main() -> Result<()> {
    let folder = PathBuf::from(std::env::args_os().nth(1).context("name the folder to write")?);
    let formats = [
        ("3.6", Format::new()),
        ("3.6-zlib", Format::new().compression(Compression::Zlib)),
        ("4.1-seeded", Format::new().seal4(1).seeded(true)),
        ("4.4-zstd-seeded", Format::new().seal4(4).seeded(true).compression(Compression::Zstd)),
    ];
    for (name, format) in formats {
        let chain = toy(16, &[50, 30, 50, 50]);
        fs::write(folder.join(format!("seal-{name}")), objects(&chain.build()?, format)?)?;
        fs::write(folder.join(format!("hybrid-{name}")), objects(&chain.hybrid(2, 2).build()?, format)?)?;
    }
    tenseal(&folder)?;
    fs::write(folder.join("needs.txt"), needs()?)?;

    let (options, plan) =
        (Options::new().cache_dir(Some(folder.clone())), "outer=4,inner=4,block=0".parse()?);
    let saved =
        vulkhe_engine::tools::save_plan(&options, vulkhe::devices()?.first().context("no device")?, plan)?;
    Ok(fs::rename(saved, folder.join("plan"))?)
}
