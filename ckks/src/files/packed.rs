//! Packed files: which objects have them, and how long they are.

use super::header::HEADER_BYTES;
use crate::packing::packed_bytes;
use crate::{ObjectKind, Parameters};

/// A plaintext may be a decryption, and like a secret key must not pass through a buffer.
pub(super) fn applies_to(kind: ObjectKind) -> bool {
    use ObjectKind::{BootstrapKeys, Ciphertext, GaloisKeys, PublicKey, RelinKey};
    matches!(kind, Ciphertext | PublicKey | RelinKey | GaloisKeys | BootstrapKeys)
}

/// The bits that a residue of `prime` is stored in.
pub(super) fn width(prime: u64) -> u32 {
    prime.ilog2() + 1
}

/// The length of the file of a ciphertext of two polynomials at `level`, under `Format::new().packed(true)`.
/// `seeded` is whether it is written with a seed, which only one straight from a secret key has.
pub fn packed_ciphertext_bytes(parameters: &Parameters, level: usize, seeded: bool) -> u64 {
    // The id, the NTT flag, three counts and the scale; and the array's header and count.
    const FIELD_BYTES: usize = HEADER_BYTES + 32 + 1 + 4 * 8 + HEADER_BYTES + 8;
    const SEED_BYTES: usize = HEADER_BYTES + 1 + 64;
    let primes = parameters.primes().iter().take(level.saturating_add(1));
    let polynomial: usize = primes.map(|&prime| packed_bytes(parameters.degree(), width(prime))).sum();
    (FIELD_BYTES + polynomial + if seeded { SEED_BYTES } else { polynomial }) as u64
}
