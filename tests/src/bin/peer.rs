//! vulkhe's side of the conversations in `tests/seal/test_*.py`. Files are in the working folder, and
//! numbers pass through standard input and output as native `f64`s.

use std::io::{Read, Write};

use anyhow::{Context as _, Result};
use clap::{Parser, Subcommand, ValueEnum};
use vulkhe::tenseal::{Context, Tensor, Vector};
use vulkhe::{
    BootstrapKeys, Ciphertext, Complex64, Compression, DeviceCiphertext, Evaluator, Format, GaloisKeys,
    Parameters, ParametersBuilder, Plaintext, PublicKey, RelinKey, SecretKey, Security,
};

#[derive(Parser)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[arg(long, global = true, default_value = "none", value_parser = ["none", "zlib", "zstd"])]
    compression: String,
    #[arg(long, global = true)]
    seeded: bool,
    /// Write version 4.MINOR
    #[arg(long, global = true)]
    minor: Option<u8>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Kind {
    Parms,
    Plain,
    Cipher,
    Secret,
    Public,
    Relin,
    Galois,
}

#[derive(Subcommand)]
enum Command {
    /// Makes every key, and encrypts the input: as x with the public key, and as y with the secret one
    Client { degree: usize, bits: Vec<u32> },
    /// Writes `result`: x·y rotated by 3, plus a public-key encryption of zero
    Server,
    /// Writes `result`, the eighth power of `x` rotated by a step, given only `parms` and `bootstrap`
    BootstrapServer { step: isize },
    /// Prints the complex slots of a ciphertext
    Decrypt { file: String },
    /// Writes `plain` from complex input; one value fills every slot
    Encode { scale: f64, level: usize },
    /// Prints the complex slots of `plain`
    Decode,
    /// Writes `x` and `y` from `plain`, as `client` does
    Encrypt,
    /// Writes the default Galois keys of the secret key
    DefaultKeys,
    /// Reads all the objects in `from` and writes them to `to`
    Copy { kind: Kind, from: String, to: String },
    /// Writes TenSEAL's `private` and `public` contexts, and the input as vector `x`
    TensealClient {
        #[arg(long)]
        symmetric: bool,
    },
    /// Writes vector `result`, the square of `x`, given only `public`
    TensealServer,
    /// Prints the values of `result`, given `private`, which it then writes again with its keys as `regenerated`
    TensealDecrypt,
    /// Given `private`: prints the values of tensor `x`, and encrypts their doubles as tensor `result`
    TensealTensor,
}

const SCALE: f64 = (1u64 << 40) as f64;

fn input() -> Result<Vec<f64>> {
    let mut bytes = Vec::new();
    std::io::stdin().read_to_end(&mut bytes)?;
    Ok(bytes.as_chunks().0.iter().map(|&value| f64::from_ne_bytes(value)).collect())
}

fn output(values: impl IntoIterator<Item = f64>) -> Result<()> {
    Ok(std::io::stdout().write_all(&values.into_iter().flat_map(f64::to_ne_bytes).collect::<Vec<_>>())?)
}

fn output_slots(plaintext: &Plaintext) -> Result<()> {
    output(plaintext.decode_complex()?.into_iter().flat_map(|slot| [slot.re, slot.im]))
}

fn encrypt_both(plaintext: &Plaintext, format: Format) -> Result<()> {
    PublicKey::load(plaintext.parameters(), "public")?.encrypt(plaintext)?.save("x", format)?;
    Ok(SecretKey::load(plaintext.parameters(), "secret")?.encrypt(plaintext)?.save("y", format)?)
}

fn copy(kind: Kind, from: &str, to: &str, format: Format) -> Result<()> {
    let (bytes, mut writer) = (std::fs::read(from)?, Vec::new());
    let (mut reader, parameters) = (&bytes[..], || Parameters::load("parms"));
    loop {
        match kind {
            Kind::Parms => Parameters::read_from(&mut reader)?.write_to(&mut writer, format),
            Kind::Plain => Plaintext::read_from(&parameters()?, &mut reader)?.write_to(&mut writer, format),
            Kind::Cipher => Ciphertext::read_from(&parameters()?, &mut reader)?.write_to(&mut writer, format),
            Kind::Secret => SecretKey::read_from(&parameters()?, &mut reader)?.write_to(&mut writer, format),
            Kind::Public => PublicKey::read_from(&parameters()?, &mut reader)?.write_to(&mut writer, format),
            Kind::Relin => RelinKey::read_from(&parameters()?, &mut reader)?.write_to(&mut writer, format),
            Kind::Galois => GaloisKeys::read_from(&parameters()?, &mut reader)?.write_to(&mut writer, format),
        }?;
        if reader.is_empty() {
            return Ok(std::fs::write(to, writer)?);
        }
    }
}

fn server(format: Format) -> Result<()> {
    let parameters = &Parameters::load("parms")?;
    let evaluator = Evaluator::new(parameters)?
        .with_relin_key(&RelinKey::load(parameters, "relin")?)?
        .with_galois_keys(&GaloisKeys::load(parameters, "galois")?)?;
    let upload =
        |file| -> Result<DeviceCiphertext> { Ok(evaluator.upload(&Ciphertext::load(parameters, file)?)?) };
    let rotated = evaluator.rotate(&evaluator.mul_lin_rs(&upload("x")?, &upload("y")?)?, 3)?;
    let zero = PublicKey::load(parameters, "public")?.encrypt_zero(rotated.scale(), rotated.level())?;
    Ok(evaluator.download(&evaluator.add(&rotated, &evaluator.upload(&zero)?)?)?.save("result", format)?)
}

fn bootstrap_server(step: isize, format: Format) -> Result<()> {
    let parameters = &ParametersBuilder::load("parms")?.security(Security::None).build()?;
    let evaluator =
        Evaluator::new(parameters)?.with_bootstrap_keys(&BootstrapKeys::load(parameters, "bootstrap")?)?;
    let x = evaluator.manage(&evaluator.upload(&Ciphertext::load(parameters, "x")?)?);
    Ok(x.pow(8).rotate(step).download()?.save("result", format)?)
}

fn tenseal_client(symmetric: bool, format: Format) -> Result<()> {
    let parameters = &Parameters::new(8192, &[60, 40, 40, 60])?;
    let (secret, mut context) = (SecretKey::generate(parameters)?, Context::new(parameters));
    context.public_key = (!symmetric).then(|| secret.public_key()).transpose()?;
    (context.relin_key, context.galois_keys) =
        (Some(secret.relin_key()?), Some(secret.default_galois_keys()?));
    (context.global_scale, context.symmetric) = (Some(SCALE), symmetric);
    let encrypt = |plaintext: &Plaintext| {
        context.public_key.as_ref().map_or_else(|| secret.encrypt(plaintext), |key| key.encrypt(plaintext))
    };
    std::fs::write("x", Vector::encrypt(parameters, &input()?, SCALE, encrypt)?.to_bytes(format)?)?;
    std::fs::write("public", context.to_bytes(format)?)?;
    context.secret_key = Some(secret);
    Ok(std::fs::write("private", context.to_bytes(format)?)?)
}

fn tenseal_server(format: Format) -> Result<()> {
    let context = Context::from_bytes(&std::fs::read("public")?)?;
    anyhow::ensure!(context.secret_key.is_none() && context.global_scale == Some(SCALE), "{context:?}");
    let evaluator = Evaluator::new(&context.parameters)?
        .with_relin_key(&context.relin_key.context("no relinearization key")?)?;
    let x = Vector::from_bytes(&context.parameters, &std::fs::read("x")?)?;
    let squares = evaluator.download_batch(&evaluator.sqr_lin_rs(&evaluator.upload_batch(x.chunks())?)?)?;
    Ok(std::fs::write("result", Vector::new(squares, x.lengths().to_vec(), x.scale())?.to_bytes(format)?)?)
}

fn tenseal_decrypt(format: Format) -> Result<()> {
    let mut context = Context::from_bytes(&std::fs::read("private")?)?;
    let secret = context.make_public()?.context("no secret key")?;
    std::fs::write("regenerated", context.to_bytes(format)?)?;
    output(Vector::from_bytes(&context.parameters, &std::fs::read("result")?)?.decrypt(&secret)?)
}

fn tenseal_tensor(format: Format) -> Result<()> {
    let context = Context::from_bytes(&std::fs::read("private")?)?;
    let (parameters, secret) = (&context.parameters, context.secret_key.context("no secret key")?);
    let x = Tensor::from_bytes(parameters, &std::fs::read("x")?)?;
    let (values, shape) = (x.decrypt(&secret)?, [x.batch_size().as_slice(), x.shape()].concat());
    let doubles: Vec<f64> = values.iter().map(|value| 2.0 * value).collect();
    let result =
        Tensor::encrypt(parameters, &doubles, &shape, x.batch_size().is_some(), x.scale(), |plain| {
            secret.encrypt(plain)
        })?;
    std::fs::write("result", result.to_bytes(format)?)?;
    output(values)
}

fn run(arguments: Arguments) -> Result<()> {
    let compression = match &*arguments.compression {
        "zlib" => Compression::Zlib,
        "zstd" => Compression::Zstd,
        _ => Compression::None,
    };
    let format = Format::new().compression(compression).seeded(arguments.seeded);
    let format = arguments.minor.map_or(format, |minor| format.seal4(minor));
    let secret = || SecretKey::load(&Parameters::load("parms")?, "secret");
    match arguments.command {
        Command::Client { degree, bits } => {
            let parameters = Parameters::new(degree, &bits)?;
            let secret = SecretKey::generate(&parameters)?;
            parameters.save("parms", format)?;
            secret.save("secret", format)?;
            secret.public_key()?.save("public", format)?;
            secret.relin_key()?.save("relin", format)?;
            secret.galois_keys(&[3])?.save("galois", format)?;
            encrypt_both(&Plaintext::encode(&parameters, &input()?, SCALE)?, format)
        }
        Command::Server => server(format),
        Command::BootstrapServer { step } => bootstrap_server(step, format),
        Command::Decrypt { file } => {
            output_slots(&secret()?.decrypt(&Ciphertext::load(&Parameters::load("parms")?, file)?)?)
        }
        Command::Encode { scale, level } => {
            let (parameters, values) = (Parameters::load("parms")?, input()?);
            let plaintext =
                match values.as_chunks().0.iter().map(|&[re, im]| Complex64::new(re, im)).collect::<Vec<_>>()
                    [..]
                {
                    [value] => Plaintext::constant(&parameters, value, scale, level),
                    ref values => Plaintext::encode_at(&parameters, values, scale, level),
                };
            Ok(plaintext?.save("plain", format)?)
        }
        Command::Decode => output_slots(&Plaintext::load(&Parameters::load("parms")?, "plain")?),
        Command::Encrypt => encrypt_both(&Plaintext::load(&Parameters::load("parms")?, "plain")?, format),
        Command::DefaultKeys => Ok(secret()?.default_galois_keys()?.save("galois", format)?),
        Command::Copy { kind, from, to } => copy(kind, &from, &to, format),
        Command::TensealClient { symmetric } => tenseal_client(symmetric, format),
        Command::TensealServer => tenseal_server(format),
        Command::TensealDecrypt => tenseal_decrypt(format),
        Command::TensealTensor => tenseal_tensor(format),
    }
}

fn main() -> std::process::ExitCode {
    env_logger::init();
    let outcome = run(Arguments::parse()).inspect_err(|error| eprintln!("error: {error:#}"));
    u8::from(outcome.is_err()).into()
}
