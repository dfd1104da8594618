//! A client and a server in separate processes, talking over a pipe. Either could be Microsoft SEAL.
//!
//! `cargo run --release -p vulkhe --example 3_client_server`

use std::error::Error;
use std::io::{self, BufReader};
use std::process::{Command, Stdio};

use vulkhe::{
    Ciphertext, Compression, Evaluator, FileError, Format, Parameters, Plaintext, RelinKey, SecretKey,
};

/// Squares every ciphertext that it is sent. It checks all that it reads, and sees no secret.
fn server() -> Result<(), Box<dyn Error>> {
    let mut input = io::stdin().lock();
    let parameters = Parameters::read_from(&mut input)?;
    let evaluator =
        Evaluator::new(&parameters)?.with_relin_key(&RelinKey::read_from(&parameters, &mut input)?)?;

    let mut requests = Vec::new();
    loop {
        match Ciphertext::read_from(&parameters, &mut input) {
            Err(vulkhe::Error::File(FileError::Empty)) => break,
            request => requests.push(request?),
        }
    }
    // One batch keeps a GPU busier than one ciphertext after another.
    let squares = evaluator.sqr_lin_rs(&evaluator.upload_batch(&requests)?)?;
    // The client needs only the last level, which is the smallest to send.
    for reply in evaluator.download_batch(&evaluator.mod_switch_to(&squares, 0)?)? {
        reply.write_to(io::stdout().lock(), Format::new().compression(Compression::Zstd))?;
    }
    Ok(())
}

/// Needs no GPU and no Vulkan.
fn client() -> Result<(), Box<dyn Error>> {
    let parameters = Parameters::new(8192, &[60, 40, 40, 60])?;
    let secret = SecretKey::generate(&parameters)?;
    let mut server = Command::new(std::env::current_exe()?)
        .arg("server")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()?;
    let (mut to_server, from_server) =
        server.stdin.take().zip(server.stdout.take()).ok_or("the server has no pipes")?;

    // Half of what a secret key makes is random, and a seed can stand for it.
    let format = Format::new().seeded(true).compression(Compression::Zstd);
    parameters.write_to(&mut to_server, format)?;
    secret.relin_key()?.write_to(&mut to_server, format)?;
    let numbers = [1.5, -3.0, 7.0];
    for number in numbers {
        secret
            .encrypt(&Plaintext::encode(&parameters, &[number], parameters.scale())?)?
            .write_to(&mut to_server, format)?;
    }
    drop(to_server);

    let mut from_server = BufReader::new(from_server);
    for number in numbers {
        let square =
            secret.decrypt(&Ciphertext::read_from(&parameters, &mut from_server)?)?.decode_checked()?[0];
        println!("{number}² ≈ {square:.5}");
        assert!((square - number * number).abs() < 1e-4);
    }
    if server.wait()?.success() { Ok(()) } else { Err("the server failed".into()) }
}

fn main() -> Result<(), Box<dyn Error>> {
    if std::env::args().nth(1).as_deref() == Some("server") { server() } else { client() }
}
