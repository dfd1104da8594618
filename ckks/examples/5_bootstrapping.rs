//! Unlimited depth: square roots by an iteration that takes more levels than any chain has.
//!
//! `cargo run --release -p vulkhe --example 5_bootstrapping`, which needs 4 GiB of memory. With
//! `-- --toy` it takes a small ring, which hides nothing.

use std::ops::ControlFlow;

use vulkhe::{Bootstrapping, Evaluator, Plaintext, SecretKey, Security};

fn main() -> vulkhe::Result<()> {
    let inputs = [0.25, 0.5, 0.09, 0.81];

    // Declare the largest size that a value will have when it is refreshed: a larger one comes back wrong.
    // Real data takes a cheaper path, and few slots take fewer keys.
    let mut bootstrapping = Bootstrapping::small(1.0).real(true).slots(inputs.len());
    if std::env::args().any(|argument| argument == "--toy") {
        bootstrapping = bootstrapping.degree(256).security(Security::None);
    }
    let report = bootstrapping.report()?;
    println!(
        "A refresh leaves {} levels and {:.0} bits, and fails once in 2^{:.0}. Its keys take {} MiB.",
        report.levels,
        report.mean_bits,
        -report.failure_log2,
        report.key_bytes >> 20
    );

    // The client. These keys include the one for products, and can be saved for a server.
    let parameters = bootstrapping.parameters()?;
    let secret = SecretKey::generate(&parameters)?;
    let keys = secret.bootstrap_keys_with_progress(|progress| {
        eprint!("\rMaking keys: {}%", 100 * progress.done / progress.total);
        ControlFlow::Continue(())
    })?;
    eprintln!();
    let encrypted = secret.encrypt(&Plaintext::encode(&parameters, &inputs, parameters.scale())?)?;

    // The server. y ← y + (x − y²)/2 rises to √x and stays below 1. Each step spends two levels, and a
    // managed value refreshes itself when it has none left.
    let evaluator = Evaluator::new(&parameters)?.with_bootstrap_keys(&keys)?;
    let x = evaluator.manage(&evaluator.upload(&encrypted)?);
    let mut y = x.clone();
    for _ in 0..24 {
        y = &y + (&x - y.square()) / 2;
    }
    println!("48 levels of products, on a chain with {}:", parameters.depth());

    for (input, root) in inputs.iter().zip(secret.decrypt(&y.download()?)?.decode_checked()?) {
        println!("√{input} = {root:.4}");
        assert!((root - input.sqrt()).abs() < 1e-3);
    }
    Ok(())
}
