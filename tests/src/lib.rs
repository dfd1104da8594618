//! What the project's tests and test binaries share.

pub mod conformance;
pub mod fixture;
pub mod presets;
pub mod warnings;

use vulkhe_host_ref::{Ring, generate_primes};

/// A ring with primes of the given sizes, where 0 asks for the smallest size that the degree has.
pub fn ring(degree: usize, bits: &[u32]) -> Ring {
    let smallest = (2..).find(|&bits| generate_primes(degree, &[bits]).is_ok()).unwrap_or(60);
    let bits: Vec<u32> = bits.iter().map(|&bits| if bits == 0 { smallest } else { bits }).collect();
    Ring::new(degree, &generate_primes(degree, &bits).expect("enough test primes"))
        .expect("a valid test ring")
}
