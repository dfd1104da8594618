//! Encryptions of zero that several servers can make alike.

use crate::sampler::Sampler;
use crate::{Ciphertext, Error, PublicKey, Result};

/// A new encryption of zero at `level`, from one at that level or above, which serves as a public key. One that is above
/// gives a sixteenth of the noise.
///
/// All the randomness is drawn from `secret`. Whoever knows that can take the zero off a result again, and two results
/// that share one give away their difference.
pub fn zero_from(key: &Ciphertext, secret: &[u8; 32], level: usize) -> Result<Ciphertext> {
    if key.size() != 2 || key.level() < level {
        let remedy = format!("give a pair at level {level} or above");
        return Err(Error::argument("a key's size and level", (key.size(), key.level()), remedy));
    }
    PublicKey(key.clone()).zero(Sampler::keyed(secret), key.scale(), level)
}
