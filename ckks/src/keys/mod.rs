//! Keys, encryption and decryption. All of it runs on the CPU.

mod public;
mod secret;
mod switching;

pub use public::PublicKey;
pub use secret::SecretKey;
pub(crate) use switching::SeededKey;
pub use switching::{GaloisKeys, RelinKey};
