//! Guesses an object's kind from the start of its body. SEAL's files carry no tag, so this exists
//! to explain a refusal; it never lets a file through.

use super::header::SEAL_MAGIC;
use crate::{Error, FileError, ObjectKind, Parameters};

/// Enough to reach the first nested header of every kind, and too few to reach any residue.
pub(super) const PREFIX_BYTES: usize = 56;
/// The fields that tell a key from a plaintext or ciphertext.
pub(super) const LEVEL_FIELD: &str = "the number of primes";
pub(super) const KEY_SCALE_FIELD: &str = "a key's scale";

pub(super) fn identify(body: &[u8], parameters: Option<&Parameters>) -> Option<ObjectKind> {
    let word = |at: usize| Some(u64::from_le_bytes(*body.get(at..)?.first_chunk()?));
    let is_degree = |word: u64| word.is_power_of_two() && word <= vulkhe_host_ref::MAX_DEGREE as u64;
    let has_header = |at: usize| body.get(at..).is_some_and(|rest| rest.starts_with(&SEAL_MAGIC));
    if has_header(17) {
        return Some(ObjectKind::Parameters);
    }
    // Keys are plaintexts and ciphertexts over the whole chain.
    let is_key = parameters.is_some_and(|parameters| {
        parameters.primes().len() > 1 && parameters.ids().last().is_some_and(|id| body.starts_with(id))
    });
    if *body.get(32)? <= 1 && (2..=16).contains(&word(33)?) && word(41).is_some_and(is_degree) {
        Some(if is_key { ObjectKind::PublicKey } else { ObjectKind::Ciphertext })
    } else if word(40)? > 256 {
        // That word is a scale, where a set of keys has a count of digits.
        has_header(48).then_some(if is_key { ObjectKind::SecretKey } else { ObjectKind::Plaintext })
    } else {
        match word(32)? {
            1 => Some(ObjectKind::RelinKey),
            entries => entries.is_power_of_two().then_some(ObjectKind::GaloisKeys),
        }
    }
}

/// A key looks like a plaintext or ciphertext unless its level is known to be the keys' own. When it
/// is not known, the parser's own error is the better explanation.
pub(super) fn is_same_body(found: ObjectKind, expected: ObjectKind, error: &Error) -> bool {
    let alike = matches!(
        (found, expected),
        (ObjectKind::Plaintext, ObjectKind::SecretKey) | (ObjectKind::Ciphertext, ObjectKind::PublicKey)
    );
    alike && !matches!(error, Error::File(FileError::Field { field: LEVEL_FIELD | KEY_SCALE_FIELD, .. }))
}
