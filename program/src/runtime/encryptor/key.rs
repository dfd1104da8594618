//! A client's public key.

use std::fmt;

use vulkhe::backend::public_key_from;
use vulkhe::{PublicKey, SecretKey};

use crate::base::id::Id;
use crate::runtime::interface::{Interface, Version};
use crate::runtime::messages::Owner;
use crate::runtime::notes::{Opener, Seal, derived};
use crate::{Error, Result};

/// What an [`Encryptor`](crate::Encryptor) needs of a client. A secret has only one, and it cannot decrypt.
#[derive(Clone)]
pub struct EncryptionKey {
    pub(crate) owner: Owner,
    pub(crate) public: PublicKey,
    pub(crate) seal: Seal,
    fingerprint: Id,
}

impl EncryptionKey {
    pub(crate) fn new(owner: Owner, public: PublicKey, seal: Seal) -> Result<Self> {
        let mut hasher = blake3::Hasher::new_derive_key("vulkhe 2 fingerprint of a public key");
        public.write_to(hasher.update(&owner.key).update(&seal.to_bytes()), vulkhe::Format::new())?;
        let hash = hasher.finalize();
        Ok(Self { owner, public, seal, fingerprint: std::array::from_fn(|index| hash.as_bytes()[index]) })
    }

    /// Its randomness follows from the secret, so that its owner can always show its fingerprint again.
    pub(crate) fn of(owner: &Owner, secret: &SecretKey) -> Result<Self> {
        let (mask, noise) = (
            derived(secret, "vulkhe 2 mask of a public key")?,
            derived(secret, "vulkhe 2 noise of a public key")?,
        );
        let key =
            Self::new(owner.clone(), public_key_from(secret, *mask, &noise)?, Opener::new(secret)?.seal())?;
        key.owner_with(&owner.interface).map(|_| key)
    }

    /// Whose the messages are that it encrypts for an interface.
    pub(crate) fn owner_with(&self, interface: &Interface) -> Result<Owner> {
        if interface.version() == Version::First {
            let remedy = "its plan has no room for a public key's noise, so compile the model again";
            return Err(Error::argument("the program's version", 1, remedy));
        }
        if *self.public.parameters() != interface.parameters {
            return Err(Error::OtherProgram { object: "public key" });
        }
        Ok(Owner { interface: interface.clone(), key: self.owner.key })
    }

    /// The interface that it was made or read for.
    pub fn interface(&self) -> &Interface {
        &self.owner.interface
    }

    /// A hash of 128 bits, as eight groups of four hexadecimal digits, to read out or to publish.
    pub fn fingerprint(&self) -> String {
        let groups =
            self.fingerprint.as_chunks().0.iter().map(|&own| format!("{:04x}", u16::from_be_bytes(own)));
        groups.collect::<Vec<_>>().join("-")
    }

    /// Refuses unless this is its whole fingerprint, in either case and with any spaces, colons or hyphens.
    pub fn check_fingerprint(&self, expected: &str) -> Result<()> {
        let digits = |text: &str| {
            text.replace(|own: char| own.is_whitespace() || "-:".contains(own), "").to_lowercase()
        };
        let found = self.fingerprint();
        if digits(&found) == digits(expected) {
            return Ok(());
        }
        Err(Error::OtherFingerprint { found, expected: format!("{expected:?}") })
    }
}

impl fmt::Debug for EncryptionKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("EncryptionKey")
            .field("fingerprint", &self.fingerprint())
            .finish_non_exhaustive()
    }
}
