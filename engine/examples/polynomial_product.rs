//! Multiplies a batch of polynomials by one more, with no CKKS involved.
//!
//! `VULKHE_DEVICE=vulkan cargo run --release -p vulkhe-engine --example polynomial_product`

use vulkhe_engine::{Batch, Engine, Options, Ring, Shape, generate_primes};

const DEGREE: usize = 4096;
const ITEMS: usize = 100;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let primes = generate_primes(DEGREE, &[60])?;
    let ring = Ring::new(DEGREE, &primes)?;
    let engine = Engine::open(&ring, &Options::new())?;

    // Item n is (n + 1)·X^(N − 1). The factor, a batch of one, is X.
    let mut monomials = Batch::zeros(&ring, Shape::new(ITEMS, 1, 1))?;
    for (row, coefficient) in monomials.words_mut().chunks_exact_mut(DEGREE).zip(1..) {
        row[DEGREE - 1] = coefficient;
    }
    let mut x = Batch::zeros(&ring, Shape::new(1, 1, 1))?;
    x.words_mut()[1] = 1;

    // These calls only record work. The download is the first to wait.
    let monomials = engine.ntt(&engine.upload(&monomials)?)?;
    let x = engine.ntt(&engine.upload(&x)?)?;
    let sums = engine.inverse_ntt(&engine.mad_mod(&monomials, &x, &x)?)?;
    let sums = engine.download(&sums)?;

    // X^N = −1, so item n is now X − (n + 1).
    for (row, coefficient) in sums.words().chunks_exact(DEGREE).zip(1..) {
        assert_eq!(row[..3], [primes[0] - coefficient, 1, 0]);
    }
    println!("{ITEMS} products of degree {DEGREE} are right on {}", engine.device_name());
    Ok(())
}
