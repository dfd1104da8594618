//! What many senders add to under one client's key: a total, an index, or a program's jobs. Any token's holder can add, and
//! only the one who opened it can read or change it. It counts toward that one's quota.

use std::io::Read;
use std::sync::Arc;

use object_store::path::Path;
use serde::{Deserialize, Serialize};
use vulkhe_program::serving::{Purpose, key_of_public};
use vulkhe_program::similarity::Index;
use vulkhe_program::totals::Total;
use vulkhe_program::{EncryptionKey, Request};

use super::models::Model;
use super::problem::Outcome;
use super::shelf::Stored;
use super::state::State;
use super::tenant::Tenant;
use crate::protocol::{self, Code, Name, SERVERS_OWN, is_plain};

const MOST_NAME_BYTES: usize = 64;

#[derive(Serialize, Deserialize)]
struct Record {
    owner: Name,
    /// Of its files, so that one which is deleted and opened again shares none.
    place: Name,
    key: Name,
    key_bytes: u64,
}

pub(super) struct Collection {
    pub(super) model: Arc<Model>,
    pub(super) owner: Tenant,
    pub(super) key: Name,
    pub(super) key_bytes: u64,
    pub(super) files: Stored,
}

/// Of its record. A model with another interface has other collections.
fn path_of(model: &Model, name: &str) -> Outcome<Path> {
    if !is_plain(name) || !(1..=MOST_NAME_BYTES).contains(&name.len()) || name == SERVERS_OWN {
        let remedy =
            format!("a collection's name has 1 to {MOST_NAME_BYTES} letters, digits, `-`, `_` and `.`");
        return Err(Code::Conflict.because(format!(
            "{remedy}, and `{SERVERS_OWN}` is the server's own index, which only answers"
        )));
    }
    let whole = format!("{}/{}/{name}", model.summary.name, model.summary.interface);
    Ok(format!("collections/{}", Name::from(blake3::hash(whole.as_bytes()))).into())
}

impl Collection {
    pub(super) fn owned_by(self, tenant: Tenant) -> Outcome<Self> {
        let foreign =
            || Code::Forbidden.because("another token opened this collection; you can only add to it");
        (self.owner == tenant).then_some(self).ok_or_else(foreign)
    }

    pub(super) fn key_blob(&self) -> Path {
        format!("{}/key", self.files.root).into()
    }

    /// Beneath it, an empty record names each job that an addition has made.
    pub(super) fn jobs(&self) -> Path {
        format!("{}/jobs", self.files.root).into()
    }

    pub(super) fn index(&self) -> Outcome<Index> {
        let shelf = Stored { state: Arc::clone(&self.files.state), root: self.files.root.clone() };
        Ok(Index::on_shelf(Arc::new(shelf), &self.model.interface)?)
    }

    /// With its state's number. This and all that follow are for a worker.
    pub(super) fn total(&self) -> Outcome<(u64, Total)> {
        Purpose::Totals.require(&self.model.interface)?;
        let (number, bytes) =
            self.files.latest()?.ok_or_else(|| Code::NotFound.because("the collection has been deleted"))?;
        Ok((number, Total::read_from(&self.model.interface, &bytes[..])?))
    }

    fn write_total(&self, number: u64, total: &Total) -> Outcome<bool> {
        let mut bytes = Vec::new();
        total.write_to(&mut bytes)?;
        self.files.advance(number, bytes)
    }

    pub(super) fn fold(&self, request: impl Read) -> Outcome<()> {
        let request = Request::read_from(&self.model.interface, request)?;
        loop {
            let (number, mut total) = self.total()?;
            if !total.add(&request)? || self.write_total(number + 1, &total)? {
                return Ok(());
            }
        }
    }

    pub(super) fn summary(&self) -> Outcome<protocol::Collection> {
        match Purpose::of(&self.model.interface) {
            Purpose::Search => summary_of(&self.index()?),
            Purpose::Totals => Ok(protocol::Collection { size: self.total()?.1.records(), next_row: 0 }),
            Purpose::Records => Ok(protocol::Collection::default()),
        }
    }

    /// Writes its key and its first state.
    fn begin(&self, key: &EncryptionKey) -> Outcome<u64> {
        let mut writer = self.files.state.store.writer(self.key_blob());
        key.write_to(&mut writer)?;
        match Purpose::of(&self.model.interface) {
            Purpose::Search => self.index()?.begin(Some(self.key.0))?,
            Purpose::Totals => self.write_total(0, &Total::new(key)?)?,
            Purpose::Records => true,
        };
        writer.finish()
    }
}

pub(super) fn summary_of(index: &Index) -> Outcome<protocol::Collection> {
    Ok(protocol::Collection { size: index.rows()?, next_row: index.next_row()? })
}

impl State {
    fn collection_of(
        self: &Arc<Self>,
        model: &Arc<Model>,
        Record { owner, place, key, key_bytes }: Record,
    ) -> Collection {
        let files = Stored { state: Arc::clone(self), root: Tenant(owner).collection(place) };
        Collection { model: Arc::clone(model), owner: Tenant(owner), key, key_bytes, files }
    }

    pub(super) async fn collection(self: &Arc<Self>, model: &str, name: &str) -> Outcome<Collection> {
        let model = self.models.get(model)?;
        let absent =
            || Code::NotFound.because("the model has no collection of that name; its owner opens it first");
        Ok(self.collection_of(&model, self.store.read(&path_of(&model, name)?).await?.ok_or_else(absent)?))
    }

    /// For a worker. It is `NAME.index`, beside the search's file.
    pub(super) fn own_index(&self, model: &Model) -> Outcome<Index> {
        Purpose::Search.require(&model.interface)?;
        Index::open(self.config.folder.join(format!("{}.index", model.summary.name))).map_err(|error| {
            log::warn!("{} has no index of the server's own: {error}", model.summary.name);
            Code::NotFound.because("the server has no index of its own for this search; name a collection")
        })
    }

    /// For a worker. Opening it again with the same key changes nothing.
    pub(super) fn open_collection(
        self: &Arc<Self>,
        tenant: Tenant,
        model: &Arc<Model>,
        name: &str,
        file: impl Read,
    ) -> Outcome<()> {
        let (path, public, store) =
            (path_of(model, name)?, EncryptionKey::read_from(&model.interface, file)?, &self.store);
        let (owner, place, key) = (tenant.0, Name(rand::random()), Name(key_of_public(&public)));
        if !store.wait(store.has(&path))? {
            let key_bytes =
                self.collection_of(model, Record { owner, place, key, key_bytes: 0 }).begin(&public)?;
            store.wait(store.create(&path, &Record { owner, place, key, key_bytes }))?;
        }
        let found: Option<Record> = store.wait(store.read(&path))?;
        if found.as_ref().is_none_or(|own| own.place != place) {
            store.wait(store.delete_all(&tenant.collection(place)))?;
        }
        let taken = || {
            Code::Conflict
                .because("a collection of that name is open under another token or key; choose another name")
        };
        found.filter(|own| (own.owner, own.key) == (owner, key)).map(drop).ok_or_else(taken)
    }

    /// Its record goes last, so that after a crash it can be deleted again.
    pub(super) async fn delete_collection(
        self: &Arc<Self>,
        tenant: Tenant,
        model: &str,
        name: &str,
    ) -> Outcome<()> {
        let model = self.models.get(model)?;
        let Some(record) = self.store.read(&path_of(&model, name)?).await? else { return Ok(()) };
        let collection = self.collection_of(&model, record).owned_by(tenant)?;
        self.store.delete_all(&collection.files.root).await?;
        self.quota.recount(tenant);
        self.store.delete(&path_of(&model, name)?).await
    }

    /// Waits its turn among the short runs.
    pub(super) async fn on_worker<T: Send + 'static>(
        &self,
        tenant: Tenant,
        work: impl FnOnce() -> Outcome<T> + Send + 'static,
    ) -> Outcome<T> {
        let _place = self.gate.queue_up(tenant, &self.config)?;
        self.for_short_runs.next().await.run(work).await?
    }
}
