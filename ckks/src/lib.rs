//! Computing on encrypted numbers (the CKKS scheme) on any GPU through Vulkan, or on the CPU, with
//! Microsoft SEAL's results and files.
//!
//! | To | Use |
//! |---|---|
//! | Choose a ring and a chain of primes | [`Parameters`], or [`Needs`] to have them chosen |
//! | Make keys, encrypt and decrypt | [`SecretKey`], [`PublicKey`], [`Plaintext`], [`Ciphertext`] |
//! | Compute step by step, as in SEAL | [`Evaluator`] |
//! | Compute without tracking levels and scales | [`Managed`] |
//! | Run polynomials, matrices and slot sums | [`Polynomial`], [`Matrix`], [`SlotSum`] |
//! | Compute to any depth | [`Bootstrapping`] |
//! | Exchange files | Each type's `save` and `load`, [`Format`], [`tenseal`] |
//!
//! A value's *level* is the number of rescalings that it has left, SEAL's chain index. Its *scale* is
//! the factor by which its numbers were multiplied before rounding.
//!
//! ```
//! use vulkhe::{Evaluator, Parameters, Plaintext, SecretKey};
//!
//! let parameters = Parameters::new(8192, &[60, 40, 40, 60])?;
//! let secret = SecretKey::generate(&parameters)?;
//! let x = secret.encrypt(&Plaintext::encode(&parameters, &[1.5, -2.0], parameters.scale())?)?;
//!
//! let evaluator = Evaluator::new(&parameters)?.with_relin_key(&secret.relin_key()?)?;
//! let square = evaluator.sqr_lin_rs(&evaluator.upload(&x)?)?;
//!
//! let values = secret.decrypt(&evaluator.download(&square)?)?.decode_checked()?;
//! assert!((values[0] - 2.25).abs() < 1e-6 && (values[1] - 4.0).abs() < 1e-6);
//! # Ok::<(), vulkhe::Error>(())
//! ```

#[doc(hidden)]
pub mod backend;
mod bootstrap;
mod ciphertext;
mod circuits;
mod encoding;
mod error;
mod evaluator;
mod files;
mod keys;
mod packing;
mod parameters;
mod plaintext;
mod progress;
mod rows;
mod sampler;
mod scale;
mod seed;
pub mod tenseal;

pub use bootstrap::{BootstrapKeys, BootstrapReport, Bootstrapping};
pub use ciphertext::Ciphertext;
pub use circuits::{Circuit, Managed, Matrix, Polynomial, PreparedMatrix, SlotSum};
pub use error::{Error, FileError, ObjectKind, Result};
pub use evaluator::{
    DeviceCiphertext, DevicePlaintext, Dimensions, Download, Evaluator, HostOperand, Operand,
};
pub use files::{Compression, Format, load_file, save_file};
pub use keys::{GaloisKeys, PublicKey, RelinKey, SecretKey};
pub use num_complex::Complex64;
pub use parameters::{Needs, Parameters, ParametersBuilder, Security};
pub use plaintext::Plaintext;
pub use progress::Progress;
pub use vulkhe_engine::{
    Arithmetic, Counters, Device, DeviceInfo, DeviceKind, Engine, Error as EngineError, Options, Plan,
    RingError, TileInfo, devices,
};

#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
struct Readme;
