//! What is done to ciphertexts with no evaluator.

use vulkhe_host_ref::{Batch, Op, Shape};

use crate::{Ciphertext, ObjectKind, Plaintext, Result, scale};

/// Of two that have one level and scale.
pub fn sum(left: &Ciphertext, right: &Ciphertext) -> Result<Ciphertext> {
    left.parameters.check_same(&right.parameters, ObjectKind::Ciphertext)?;
    scale::check_close(left.scale, right.scale)?;
    let batch = left.parameters.ring().run(&Op::Add(&left.batch, &right.batch))?;
    Ok(Ciphertext { parameters: left.parameters.clone(), batch, scale: left.scale, seed: None })
}

/// A ciphertext that **hides nothing**, and that every key decrypts to the plaintext.
pub fn unmasked(plaintext: &Plaintext) -> Result<Ciphertext> {
    let (parameters, words) = (plaintext.parameters.clone(), plaintext.residues());
    let mut batch = Batch::zeros(parameters.ring(), Shape::new(1, 2, plaintext.level() + 1))?;
    batch.words_mut()[..words.len()].copy_from_slice(words);
    Ok(Ciphertext { parameters, batch, scale: plaintext.scale, seed: None })
}

/// The same residues, taken to have another scale.
pub fn relabelled(plaintext: Plaintext, scale: f64) -> Plaintext {
    Plaintext { scale, ..plaintext }
}
