//! A connection to one model.

use std::fmt;
use std::ops::ControlFlow;
use std::sync::Mutex;

use vulkhe_program::serving::{self, MOST_INTERFACE_BYTES, difference};
use vulkhe_program::{Client, Interface};

use super::builder::RemoteBuilder;
use super::keeping::Keeping;
use super::transport::{Transport, Watch};
use crate::protocol::Name;
use crate::{Error, Result};

/// A model on a server, with the secret key for it. Threads may share it.
pub struct Remote {
    pub(super) settings: RemoteBuilder,
    pub(super) transport: Transport,
    pub(super) client: Client,
    pub(super) keeping: Option<Keeping>,
    /// As far as it knows.
    pub(super) has_sent_keys: Mutex<bool>,
    /// In one request, as the server last said.
    pub(super) most_packs: Mutex<Option<u64>>,
}

pub(super) fn fetch_interface(
    settings: &RemoteBuilder,
    transport: &Transport,
    watch: &mut Watch<'_>,
) -> Result<Interface> {
    let file = transport.fetch(watch, &format!("{}/interface", transport.model), MOST_INTERFACE_BYTES)?;
    let interface = settings.compute(|| Interface::read_from(&file[..]))?;
    Ok(if settings.allows_insecure { interface.allow_insecure() } else { interface })
}

impl RemoteBuilder {
    /// Gets the model's interface, and checks it. It makes no evaluation keys yet.
    pub fn connect(self) -> Result<Remote> {
        let mut transport = Transport::new(&self)?;
        let interface =
            fetch_interface(&self, &transport, &mut Watch::new(&mut |_| ControlFlow::Continue(())))?;
        transport.has_answered = true;
        let limited =
            |client: Client| self.key_limit.into_iter().fold(client, |own, bytes| own.with_key_limit(bytes));
        // An interface that is refused must leave nothing on the disk.
        let mut client = limited(self.compute(|| Client::new(&interface))?);
        serving::check_affordable(&client)?;
        let keeping = self
            .secret
            .as_ref()
            .map(|path| Keeping::new(path, &transport.model["/models/".len()..]))
            .transpose()?;
        if let Some(keeping) = &keeping {
            // Not on the pool, whose threads the lock's holder needs.
            let _lock = keeping.lock();
            client = limited(self.compute(|| keeping.client(&interface, self.accepts_changed))?);
        }
        Ok(Remote {
            settings: self,
            transport,
            client,
            keeping,
            has_sent_keys: Mutex::new(false),
            most_packs: Mutex::new(None),
        })
    }
}

impl Remote {
    /// Starts describing a connection to the model at this URL, such as `https://host:8000/models/NAME`.
    pub fn builder(url: &str) -> RemoteBuilder {
        RemoteBuilder::new(url)
    }

    /// The model's interface, which says what it takes and how large its keys are.
    pub fn interface(&self) -> &Interface {
        self.client.interface()
    }

    /// The holder of its secret key, which decrypts a search's answers.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// The model's URL.
    pub fn url(&self) -> String {
        self.transport.url()
    }

    pub(super) fn key(&self) -> Name {
        Name(serving::key_id(&self.client))
    }

    /// For a server that no longer takes this interface's messages.
    pub(super) fn changed(&self, watch: &mut Watch<'_>) -> Error {
        fetch_interface(&self.settings, &self.transport, watch).map_or_else(
            |error| error,
            |new| Error::InterfaceChanged { difference: difference(self.interface(), &new) },
        )
    }
}

impl fmt::Debug for Remote {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Remote").field("url", &self.url()).finish_non_exhaustive()
    }
}
