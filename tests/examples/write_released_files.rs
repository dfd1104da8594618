//! Writes a small file of every kind into a folder, for `tests/suite/compatibility.rs` to read in every
//! later release. `scripts/record-release` runs it.

use std::fmt::Write as _;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use rand::{RngExt, SeedableRng};
use vulkhe::tenseal::{Context, Tensor, Vector};
use vulkhe::{
    Bootstrapping, Compression, Format, Needs, Options, Parameters, Plaintext, SecretKey, Security,
};
use vulkhe_program::{Array, Client, Program, Server};
use vulkhe_tests::fixture::toy;
use vulkhe_tests::presets;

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
    for (name, shape, batch) in [("tenseal-tensor", [1, 2], false), ("tenseal-batched-tensor", [2, 1], true)]
    {
        let tensor =
            Tensor::encrypt(parameters, &VALUES[..2], &shape, batch, 1e6, |plain| secret.encrypt(plain))?;
        fs::write(folder.join(name), tensor.to_bytes(format)?)?;
    }

    (context.public_key, context.relin_key) = (Some(secret.public_key()?), Some(secret.relin_key()?));
    (context.galois_keys, context.global_scale) = (Some(secret.galois_keys(&[1])?), Some(1e6));
    fs::write(folder.join("tenseal-public"), context.to_bytes(format)?)?;
    context.secret_key = Some(secret);
    Ok(fs::write(folder.join("tenseal-private"), context.to_bytes(format)?)?)
}

/// One stream with parameters, a secret key, bootstrapping's keys and a spent ciphertext.
fn bootstrapping(description: &Bootstrapping) -> Result<Vec<u8>> {
    let (parameters, format, mut bytes) = (&description.parameters()?, Format::new(), Vec::new());
    let secret = SecretKey::generate(parameters)?;
    parameters.write_to(&mut bytes, format)?;
    secret.write_to(&mut bytes, format)?;
    secret.bootstrap_keys()?.write_to(&mut bytes, format)?;
    let plain = Plaintext::encode_at(parameters, &VALUES, parameters.scale(), parameters.lowest_level())?;
    secret.encrypt(&plain)?.write_to(&mut bytes, format)?;
    Ok(bytes)
}

/// One stream with a program, its interface, a client's secret, a request and its reply, and perhaps the keys.
fn exchange(program: &Program, inputs: &[&vulkhe_program::Tensor], with_keys: bool) -> Result<Vec<u8>> {
    let (client, mut bytes) = (Client::new(program.interface())?, Vec::new());
    let (keys, request) = (client.evaluation_keys()?, client.encrypt(inputs)?);
    program.write_to(&mut bytes)?;
    program.interface().write_to(&mut bytes)?;
    client.write_secret_to(&mut bytes)?;
    request.write_to(&mut bytes)?;
    Server::new(program, &keys)?.run(&request)?.write_to(&mut bytes)?;
    if with_keys {
        keys.write_to(&mut bytes)?;
    }
    Ok(bytes)
}

/// Between them they have every kind of step, stage and guard. Only the first two have keys small enough to keep.
fn programs(folder: &Path) -> Result<()> {
    let toy = || Program::builder(1e-2).insecure_degree(64).records(1);
    let (x, y) = (Array::input("x", &[3]), Array::input("y", &[]));
    let (xs, ys) = ([VALUES, [0.5, 1.0, -1.0]].into(), [1003.0, 1001.0].into());
    let described = toy().samples(&x, &xs).columns(&x, &["a", "b", "c"]).range(&y, 1000, 1004);

    let outputs = described.clone().output(&(x.square().matmul([1.0, 0.5, 2.0]) + &y)).output(&(&x + VALUES));
    fs::write(folder.join("program-shallow"), exchange(&outputs.compile()?, &[&xs, &ys], true)?)?;

    let (z, zs) = (Array::input("z", &[32]), [[0.5; 32]].into());
    let rotating = toy().range(&z, -1, 1).output(&z.square().sum()).compile()?;
    fs::write(folder.join("program-rotating"), exchange(&rotating, &[&zs], true)?)?;

    let root = ((&y - 1000) * 50 + 0.01).sqrt();
    let cancelling = ((&x + &y).sum() - 3 * &y + 0.5).exp();
    let guarded = described.output(&x.greater(0.75)).output(&root).output(&cancelling).compile()?;
    fs::write(folder.join("program-guarded"), exchange(&guarded, &[&xs, &ys], false)?)?;

    let iterated = (0..120).fold((&x + 3) / 8, |value, _| 2 * &value * (1 - &value));
    let deep = toy().samples(&x, &xs).output(&(iterated + &x)).compile()?;
    anyhow::ensure!(deep.plan().bootstraps > 0, "the deep program no longer bootstraps; deepen it");
    Ok(fs::write(folder.join("program-deep"), exchange(&deep, &[&xs], false)?)?)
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
    fs::write(folder.join("presets.txt"), presets::listing()?.join("\n") + "\n")?;
    let tiny = Bootstrapping::small(2.0).degree(16).secret_weight(8).levels(1, 32).security(Security::None);
    fs::write(folder.join("bootstrap"), bootstrapping(&tiny)?)?;
    let varied = tiny.slots(4).real(true).passes(2).layers(&[0, 2], &[1, 1]);
    fs::write(folder.join("bootstrap-varied"), bootstrapping(&varied)?)?;
    programs(&folder)?;

    let (options, plan) =
        (Options::new().cache_dir(Some(folder.clone())), "outer=4,inner=4,block=0".parse()?);
    let saved =
        vulkhe_engine::tools::save_plan(&options, vulkhe::devices()?.first().context("no device")?, plan)?;
    Ok(fs::rename(saved, folder.join("plan"))?)
}
