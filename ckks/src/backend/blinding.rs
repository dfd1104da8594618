//! Encryptions of zero that come out alike each time.

use crate::sampler::Sampler;
use crate::seed::{Generator, Seed};
use crate::{Ciphertext, Error, PublicKey, Result, SecretKey};

/// A public key whose mask is drawn from `seed`, which it shows, and whose noise is drawn from `secret`. Whoever knows
/// that can work out the key.
pub fn public_key_from(key: &SecretKey, seed: [u8; 64], secret: &[u8; 32]) -> Result<PublicKey> {
    key.public_key_with((Seed { generator: Generator::Blake2xb, bytes: seed }, Sampler::keyed(secret)))
}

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
