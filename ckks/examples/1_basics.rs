//! Levels and scales by hand: 3x² + x on encrypted numbers.
//!
//! `cargo run --release -p vulkhe --example 1_basics`

use vulkhe::{Evaluator, Parameters, Plaintext, SecretKey};

fn main() -> vulkhe::Result<()> {
    // Degree 8192 gives 4096 slots and allows 218 bits of primes. The first prime holds the result,
    // the last is reserved for keys, and each of the two between pays for one product.
    let parameters = Parameters::new(8192, &[60, 40, 40, 60])?;
    let secret = SecretKey::generate(&parameters)?;

    // Numbers are multiplied by a scale and rounded. A scale the size of the middle primes leaves
    // about 25 bits after the point, and the first prime then leaves 19 before it.
    let values = [0.5, -1.0, 2.0, 10.0];
    let encrypted =
        secret.public_key()?.encrypt(&Plaintext::encode(&parameters, &values, parameters.scale())?)?;

    // The evaluator gets no secret: only a key that shortens products.
    let evaluator = Evaluator::new(&parameters)?.with_relin_key(&secret.relin_key()?)?;
    let x = evaluator.upload(&encrypted)?;
    println!("x is at level {} with scale 2^{:.6}", x.level(), x.scale().log2());

    // A product squares the scale and has three polynomials. Relinearizing returns it to two, and
    // rescaling divides by a prime, spending a level. `sqr_lin_rs` does all three, faster.
    let square = evaluator.rescale(&evaluator.relinearize(&evaluator.square(&x)?)?)?;
    println!("x² is at level {} with scale 2^{:.6}", square.level(), square.scale().log2());

    // An integer at scale 1 changes neither scale nor level.
    let tripled = evaluator.multiply_constant(&square, 3.0, 1.0)?;

    // A sum needs equal levels and scales, and says so when they are not.
    if let Err(error) = evaluator.add(&tripled, &x) {
        println!("Adding x as it is: {error}");
    }
    // Multiplying by 1 at x's own scale takes it along the same path as its square.
    let lowered = evaluator.rescale(&evaluator.multiply_constant(&x, 1.0, x.scale())?)?;
    let sum = evaluator.add(&tripled, &lowered)?;

    // On a GPU, nothing has waited until this download.
    let results = secret.decrypt(&evaluator.download(&sum)?)?.decode_checked()?;
    for (x, result) in values.iter().zip(results) {
        println!("3·{x}² + {x} ≈ {result:.7}");
        assert!((result - (3.0 * x * x + x)).abs() < 1e-4);
    }
    Ok(())
}
