//! Moving numbers between slots: rotations, conjugation and sums.
//!
//! `cargo run --release -p vulkhe --example 2_rotations`

use vulkhe::{Circuit, Complex64, DeviceCiphertext, Evaluator, Parameters, Plaintext, SecretKey, SlotSum};

fn main() -> vulkhe::Result<()> {
    let parameters = Parameters::new(8192, &[60, 40, 40, 60])?;
    let secret = SecretKey::generate(&parameters)?;

    // Each step has its own key, and keys are large, so ask only for those that you need.
    // A circuit lists its own.
    let sum_of_four = SlotSum::new(4);
    let evaluator = Evaluator::new(&parameters)?
        .with_galois_keys(&secret.galois_keys(&[-1, 4])?)?
        .with_galois_keys(&secret.galois_keys(&sum_of_four.rotation_steps())?)?
        .with_galois_keys(&secret.conjugation_key()?)?;

    let values = [1.0, 2.0, 3.0, 4.0].map(|re| Complex64::new(re, 0.5));
    let x = evaluator.upload(&secret.encrypt(&Plaintext::encode(
        &parameters,
        &values,
        parameters.scale(),
    )?)?)?;
    let show = |what: &str, value: &DeviceCiphertext, first: (f64, f64)| -> vulkhe::Result<()> {
        let slots = secret.decrypt(&evaluator.download(value)?)?.decode_complex()?;
        println!("{what:22}{:.1}  {:.1}  {:.1} …", slots[0], slots[1], slots[2]);
        assert!((slots[0] - Complex64::new(first.0, first.1)).norm() < 1e-4);
        Ok(())
    };

    // All 4096 slots turn as one ring, and those that we did not fill hold zero.
    show("left by 1", &evaluator.rotate(&x, 1)?, (2.0, 0.5))?;
    show("right by 1", &evaluator.rotate(&x, -1)?, (0.0, 0.0))?;
    // There is no key for 3, so it runs as −1 and then 4.
    show("left by 3", &evaluator.rotate(&x, 3)?, (4.0, 0.5))?;
    show("conjugate", &evaluator.conjugate(&x)?, (1.0, -0.5))?;
    show("sums of four", &sum_of_four.apply(&evaluator, &x)?, (10.0, 2.0))?;

    // Several rotations of one value share most of their work.
    show("second of two hoisted", &evaluator.rotate_many(&x, &[1, 2])?[1], (3.0, 0.5))?;

    if let Err(error) = evaluator.rotate(&x, 100) {
        println!("left by 100: {error}");
    }
    Ok(())
}
