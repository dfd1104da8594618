//! The side that has the data and the secret key.

mod decrypt;
mod encrypt;
mod sharing;

pub(crate) use decrypt::Decryption;

use std::fmt;
use std::ops::ControlFlow;
use std::sync::Arc;

use vulkhe::backend::{Cut, CutKey};
use vulkhe::{Progress, SecretKey};

use self::sharing::Shared;
use crate::Result;
use crate::base::id::new_id;
use crate::base::progress::{Meter, unwatched};
use crate::ir::code::LABEL;
use crate::runtime::encryptor::{EncryptionKey, Encryptor, Lock, check_trusted};
use crate::runtime::interface::{Interface, Version};
use crate::runtime::key_parts::{Part, PartKeys};
use crate::runtime::messages::EvaluationKeys;
use crate::runtime::messages::Owner;

/// Making bootstrapping's keys takes as long as this many others.
const BOOTSTRAP_KEYS: usize = 60;

/// Holds a secret key for one program: encrypts records and decrypts results.
///
/// Inputs and results are arrays with a first axis of records, in the program's order.
pub struct Client {
    pub(crate) sender: Encryptor,
    pub(crate) secret: Arc<SecretKey>,
    pub(crate) shared: Arc<Shared>,
}

impl AsRef<Encryptor> for Client {
    fn as_ref(&self) -> &Encryptor {
        &self.sender
    }
}

impl Client {
    /// Makes a new secret key.
    pub fn new(interface: &Interface) -> Result<Self> {
        check_trusted(interface)?;
        let owner = Owner { interface: interface.clone(), key: new_id()? };
        Ok(Self::with_secret(owner, SecretKey::generate(&interface.parameters)?))
    }

    pub(crate) fn with_secret(owner: Owner, secret: SecretKey) -> Self {
        let secret = Arc::new(secret);
        Self {
            sender: Encryptor::with_lock(owner, Lock::Secret(Arc::clone(&secret))),
            secret,
            shared: Arc::default(),
        }
    }

    /// The same client, which fills at most this much memory with [keys](Interface::key_bytes), or with one pack of a
    /// request. The default is 16 GiB if the interface came from a file, and otherwise there is no limit.
    #[must_use]
    pub fn with_key_limit(&self, bytes: u64) -> Self {
        let sender = Encryptor { owner: self.owner().clone(), lock: self.sender.lock.clone(), limit: bytes };
        Self { sender, secret: Arc::clone(&self.secret), shared: Arc::clone(&self.shared) }
    }

    pub(crate) fn owner(&self) -> &Owner {
        &self.sender.owner
    }

    /// The interface of its program.
    pub fn interface(&self) -> &Interface {
        self.sender.interface()
    }

    /// The key with which others encrypt for it. It is the same each time.
    pub fn public_key(&self) -> Result<EncryptionKey> {
        EncryptionKey::of(self.owner(), &self.secret)
    }

    /// Makes the keys that a server needs.
    pub fn evaluation_keys(&self) -> Result<EvaluationKeys> {
        self.evaluation_keys_with_progress(unwatched)
    }

    /// [`Self::evaluation_keys`], with reports to a callback, which can stop it.
    pub fn evaluation_keys_with_progress(
        &self,
        progress: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<EvaluationKeys> {
        self.sender.check_affordable("keys", self.interface().key_bytes())?;
        let description = &self.interface().description;
        let work = usize::from(description.bootstraps) * BOOTSTRAP_KEYS + 1 + description.keys.len();
        let mut meter = Meter::new(work, progress);
        if self.interface().version() == Version::First {
            return self.keys_of_version1(meter);
        }
        EvaluationKeys::of_parts(self.owner().clone(), |part| match part {
            Part::Bootstrap => self.key_part(part, meter.part(BOOTSTRAP_KEYS)),
            _ => meter.advance(1).and_then(|()| self.key_part(part, unwatched)),
        })
    }

    /// Only bootstrapping's is long enough to report on.
    pub(crate) fn key_part(
        &self,
        part: Part,
        progress: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<PartKeys> {
        Ok(match part {
            Part::Public { level } => PartKeys::Public(self.secret.encrypt_zero(LABEL, level)?),
            Part::Bootstrap => PartKeys::Bootstrap(self.secret.bootstrap_keys_with_progress(progress)?),
            Part::Cut { step, level, special_primes } => {
                PartKeys::Cut(CutKey::new(&self.secret, step, Cut { level, special_primes })?)
            }
        })
    }

    fn keys_of_version1(
        &self,
        mut meter: Meter<impl FnMut(Progress) -> ControlFlow<()>>,
    ) -> Result<EvaluationKeys> {
        let description = &self.interface().description;
        let bootstrap = description
            .bootstraps
            .then(|| self.secret.bootstrap_keys_with_progress(meter.part(BOOTSTRAP_KEYS)))
            .transpose()?;
        let relin =
            (description.multiplies && bootstrap.is_none()).then(|| self.secret.relin_key()).transpose()?;
        let whole = EvaluationKeys::whole_steps(self.interface(), bootstrap.as_ref())
            .iter()
            .map(|&step| meter.advance(1).and_then(|()| Ok(self.secret.galois_keys(&[step])?)))
            .collect::<Result<Vec<_>>>()?;
        meter.advance(1 + description.keys.len() - whole.len())?;
        Ok(EvaluationKeys {
            owner: self.owner().clone(),
            public: None,
            bootstrap,
            relin,
            cut: Vec::new(),
            whole,
        })
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Client").field("interface", self.interface()).finish_non_exhaustive()
    }
}
