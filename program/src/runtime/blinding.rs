//! Hides how a reply was made from whoever has no key. Without it, a linear model's reply is its weights times the
//! request, and anyone who sees both can solve for them.
//!
//! Each result gets an encryption of zero. Its randomness comes from a secret of the program and a hash of the
//! request, so servers agree byte for byte, and no two requests share any.

use std::sync::Arc;

use rayon::prelude::*;
use vulkhe::backend::zero_from;
use vulkhe::{Ciphertext, Format};
use zeroize::Zeroizing;

use crate::Result;
use crate::runtime::messages::EvaluationKeys;
use crate::runtime::program::Edition;
use crate::runtime::program::Program;

pub(crate) struct Blinding {
    public: Ciphertext,
    /// Has taken in the secret and that key. With a key of their own, someone could recover the randomness.
    keyed: Zeroizing<blake3::Hasher>,
}

impl Blinding {
    /// For a program and keys that are not of version 1.
    pub(crate) fn new(program: &Program, keys: &EvaluationKeys) -> Result<Option<Arc<Self>>> {
        let (Edition::Second(secret), Some(public)) = (&program.edition, &keys.public) else {
            return Ok(None);
        };
        let mut keyed = Zeroizing::new(blake3::Hasher::new_keyed(secret));
        public.write_to(&mut *keyed, Format::new())?;
        Ok(Some(Arc::new(Self { public: public.clone(), keyed })))
    }

    /// One for each of `count` results of this request's pack.
    pub(crate) fn zeros(
        &self,
        request: &[Ciphertext],
        count: usize,
        level: usize,
    ) -> Result<Vec<Ciphertext>> {
        let hash =
            |ciphertext: &Ciphertext| *blake3::hash(bytemuck::cast_slice(ciphertext.residues())).as_bytes();
        let hashes: Vec<[u8; 32]> = request.par_iter().map(hash).collect();
        let whole = blake3::hash(hashes.as_flattened());
        let zero = |number: usize| {
            let mut hasher = self.keyed.clone();
            hasher.update(whole.as_bytes()).update(&(number as u64).to_le_bytes());
            Ok(zero_from(&self.public, Zeroizing::new(hasher.finalize()).as_bytes(), level)?)
        };
        (0..count).into_par_iter().map(zero).collect()
    }
}
