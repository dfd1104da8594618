//! The side that has data, and need not have the secret key.

mod key;
mod requests;

use std::fmt;
use std::sync::Arc;

use vulkhe::{Ciphertext, Plaintext, SecretKey};

pub use self::key::EncryptionKey;
use super::interface::Interface;
use super::messages::Owner;
use super::notes::{Opener, Seal};
use crate::{Error, Result};

/// For an interface from a file. It covers every program that is planned within the default memory limit.
const KEY_LIMIT: u64 = 16 << 30;

#[derive(Clone)]
pub(crate) enum Lock {
    /// A client's, whose ciphertexts take half the bytes.
    Secret(Arc<SecretKey>),
    Public(Box<EncryptionKey>),
}

/// Encrypts for the holder of a secret key, and cannot decrypt.
///
/// A server runs its requests with that holder's evaluation keys, and only that holder can read the replies. Where a call
/// takes an `AsRef<Encryptor>`, a [`Client`](crate::Client) does as well.
pub struct Encryptor {
    pub(crate) owner: Owner,
    pub(crate) lock: Lock,
    pub(crate) limit: u64,
}

pub(crate) fn check_trusted(interface: &Interface) -> Result<()> {
    let remedy =
        "it would hide nothing, so ask for one with 128-bit security, or for a test call `allow_insecure`";
    if interface.is_trusted {
        Ok(())
    } else {
        Err(Error::argument("the interface", format_args!("insecure"), remedy))
    }
}

impl Encryptor {
    /// With the key from [`Client::public_key`](crate::Client::public_key), which may be of any program with the same
    /// parameters. Whoever can swap that for their own can read what is sent, so compare its
    /// [fingerprint](EncryptionKey::fingerprint).
    pub fn new(interface: &Interface, key: &EncryptionKey) -> Result<Self> {
        check_trusted(interface)?;
        Ok(Self::with_lock(key.owner_with(interface)?, Lock::Public(Box::new(key.clone()))))
    }

    pub(crate) fn with_lock(owner: Owner, lock: Lock) -> Self {
        Self { limit: if owner.interface.is_foreign { KEY_LIMIT } else { u64::MAX }, owner, lock }
    }

    /// The interface of its program.
    pub fn interface(&self) -> &Interface {
        &self.owner.interface
    }

    pub(crate) fn check_affordable(&self, what: &'static str, bytes: u64) -> Result<()> {
        if bytes <= self.limit { Ok(()) } else { Err(Error::TooLarge { what, bytes, limit: self.limit }) }
    }

    pub(crate) fn has_seeds(&self) -> bool {
        matches!(self.lock, Lock::Secret(_))
    }

    pub(crate) fn encrypted(&self, plaintext: &Plaintext) -> Result<Ciphertext> {
        Ok(match &self.lock {
            Lock::Secret(key) => key.encrypt(plaintext),
            Lock::Public(key) => key.public.encrypt(plaintext),
        }?)
    }

    pub(crate) fn seal(&self) -> Result<Seal> {
        match &self.lock {
            Lock::Secret(key) => Ok(Opener::new(key)?.seal()),
            Lock::Public(key) => Ok(key.seal.clone()),
        }
    }
}

impl AsRef<Self> for Encryptor {
    fn as_ref(&self) -> &Self {
        self
    }
}

impl fmt::Debug for Encryptor {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Encryptor").field("interface", self.interface()).finish_non_exhaustive()
    }
}
