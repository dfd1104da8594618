//! Arithmetic in `Z_Q[X]/(X^N + 1)` on the CPU, with `Q` a product of word-sized primes.
//!
//! A [`Ring`] holds the primes and their tables, a [`Batch`] holds polynomials, and an [`Op`]
//! describes one coarse operation. Operations are data so that every back end runs the same
//! description, and their results can be compared word for word.
//!
//! ```
//! use vulkhe_host_ref::{Batch, Op, Ring, Shape, generate_primes};
//!
//! let ring = Ring::new(1024, &generate_primes(1024, &[50])?)?;
//! let mut x = Batch::zeros(&ring, Shape::new(1, 1, 1))?;
//! x.words_mut()[1] = 3; // 3·X
//! let x = ring.run(&Op::Forward(&x))?;
//! let square = ring.run(&Op::Multiply { left: &x, right: &x, addend: None })?;
//! assert_eq!(ring.run(&Op::Inverse(&square))?.words()[..4], [0, 0, 9, 0]);
//! # Ok::<(), vulkhe_host_ref::Error>(())
//! ```

mod aligned;
mod batch;
mod diagonals;
mod error;
mod galois;
mod key;
mod modulus;
mod ntt;
mod op;
mod plain;
mod prime_ring;
mod primes;
mod recycler;
mod ring;
mod rows;
#[cfg_attr(
    not(target_arch = "x86_64"),
    allow(unused, reason = "few or no instruction sets are enabled here")
)]
mod simd;
#[cfg(feature = "testing")]
#[doc(hidden)]
pub mod testing;

pub use batch::{Batch, Shape, Shaped};
pub use diagonals::{Diagonals, Expansion, Group};
pub use error::Error;
pub use galois::automorphism_source;
pub use key::{DigitLayout, SwitchKey};
pub use modulus::{Modulus, ShoupFactor};
pub use op::{MAX_POLYS, Op, Rotation, SwitchInput, hoisted_shape};
pub use prime_ring::PrimeRing;
pub use primes::generate_primes;
pub use ring::{MAX_DEGREE, MAX_PRIMES, MIN_DEGREE, Ring};
