//! No bookkeeping: one layer of a neural network, tanh(W·x + b), as a formula.
//!
//! `cargo run --release -p vulkhe --example 4_formulas`

use vulkhe::{Circuit, Evaluator, Matrix, Needs, Plaintext, Polynomial, SecretKey};

fn main() -> vulkhe::Result<()> {
    let weights = [0.2, -0.5, 0.1, 0.4, 0.3, 0.1, -0.2, 0.25];
    let (bias, input) = ([0.1, -0.2], [0.9, -0.3, 0.5, 0.7]);

    // Only polynomials can be computed, so tanh is fitted on the interval that its input stays in.
    let tanh = Polynomial::fit(f64::tanh, -1.0..=1.0, 7)?;
    // Say what the computation needs, and get the smallest secure parameters for it.
    let parameters = Needs::new(1 + tanh.depth(), 14).parameters()?;
    println!("{parameters}");

    // The polynomial acts on every slot, so the unused ones must stay in its interval too.
    let matrix = Matrix::dense(&parameters, 2, 4, &weights)?.with_clean_slots()?;
    let secret = SecretKey::generate(&parameters)?;
    let evaluator = Evaluator::new(&parameters)?
        .with_relin_key(&secret.relin_key()?)?
        .with_galois_keys(&secret.galois_keys(&matrix.rotation_steps())?)?;
    // Prepared once, it can be applied to any number of inputs.
    let matrix = matrix.prepare(&evaluator, parameters.scale(), parameters.top_level())?;

    let encrypted = secret.encrypt(&Plaintext::encode(&parameters, &input, parameters.scale())?)?;
    let x = evaluator.manage(&evaluator.upload(&encrypted)?);
    let y = (x.apply(&matrix) + bias).apply(&tanh);

    // This refuses a result that has overflowed.
    let outputs = secret.decrypt(&y.download()?)?.decode_checked()?;
    for ((row, bias), output) in weights.chunks(4).zip(bias).zip(outputs) {
        let expected = (row.iter().zip(input).map(|(weight, x)| weight * x).sum::<f64>() + bias).tanh();
        println!("{output:.5} encrypted, {expected:.5} in the clear");
        assert!((output - expected).abs() < 1e-3);
    }

    // A formula that is too deep reports the depth that it would need.
    if let Err(error) = (&y * &y * &x).value() {
        println!("Going on: {error}");
    }
    Ok(())
}
