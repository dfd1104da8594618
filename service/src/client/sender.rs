//! One of many who add to a collection, with no secret.

use std::fmt;
use std::ops::ControlFlow;

use vulkhe_program::serving::most_public_key_bytes;
use vulkhe_program::{EncryptionKey, Encryptor, Progress, Request, Tensor};

use super::builder::RemoteBuilder;
use super::remote::fetch_interface;
use super::runs::scratch;
use super::transport::{Transport, Watch};
use super::unwatched;
use crate::Result;

/// Adds to a collection that someone has [opened](crate::Remote::open_collection), and cannot read it. Threads may share it.
pub struct RemoteSender {
    settings: RemoteBuilder,
    transport: Transport,
    path: String,
    key: EncryptionKey,
    encryptor: Encryptor,
}

impl RemoteBuilder {
    /// Gets the model's interface and a collection's public key. A server could hand out a key of its own, so that must have
    /// the `fingerprint` which its owner gave you.
    pub fn connect_sender(self, collection: &str, fingerprint: &str) -> Result<RemoteSender> {
        let (mut transport, mut silent) = (Transport::new(&self)?, unwatched);
        let (path, watch) = (transport.collection(collection)?, &mut Watch::new(&mut silent));
        let interface = fetch_interface(&self, &transport, watch)?;
        transport.has_answered = true;
        let file = transport.fetch(watch, &format!("{path}/key"), most_public_key_bytes(&interface))?;
        let key = self.compute(|| EncryptionKey::read_from(&interface, &file[..]))?;
        key.check_fingerprint(fingerprint)?;
        Ok(RemoteSender {
            encryptor: Encryptor::new(&interface, &key)?,
            settings: self,
            transport,
            path,
            key,
        })
    }
}

impl RemoteSender {
    /// What encrypts its requests.
    pub fn encryptor(&self) -> &Encryptor {
        &self.encryptor
    }

    /// The collection's.
    pub fn public_key(&self) -> &EncryptionKey {
        &self.key
    }

    /// Adds a request to a total, or has a program run it for the collection's owner, and then gives the name that its results
    /// have there. The same request counts once, so keep it if you may have to send it again.
    pub fn send(&self, request: &Request) -> Result<Option<String>> {
        let mut file = scratch();
        self.settings.compute(|| request.write_to(&mut file))?;
        Ok(self.transport.add(&mut Watch::new(&mut unwatched), &self.path, &mut file)?.job.map(String::from))
    }

    /// Encrypts rows, adds them to an index a block at a time, and gives their numbers. It reports to a callback, in
    /// thousandths, which can stop it.
    pub fn add_rows(
        &self,
        vectors: &Tensor,
        payloads: &[u64],
        mut progress: impl FnMut(Progress) -> ControlFlow<()> + Send,
    ) -> Result<Vec<u64>> {
        self.transport.add_rows(
            (&self.settings, &mut Watch::new(&mut progress)),
            (&self.encryptor, &self.path),
            vectors,
            payloads,
        )
    }
}

impl fmt::Debug for RemoteSender {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("RemoteSender").field("url", &self.transport.url()).finish_non_exhaustive()
    }
}
