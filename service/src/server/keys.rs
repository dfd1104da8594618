//! Clients' evaluation keys: stored part by part, and loaded for a run.

use std::io::{Read, Write};
use std::ops::ControlFlow;
use std::sync::Arc;

use vulkhe_program::serving::{Host, read_keys};
use vulkhe_program::similarity::Searcher;
use vulkhe_program::{EvaluationKeys, Progress, Server, StoredInputs};

use super::memory::KeysTag;
use super::models::Model;
use super::problem::Outcome;
use super::state::State;
use super::tenant::{Tenant, name_in};
use crate::locks::locked;
use crate::protocol::{Code, KeyPart, Name, Problem, StoredPart, Upload};

fn missing() -> Problem {
    Code::KeysMissing.because("it lacks some of the keys of this request's client; upload them")
}

impl State {
    /// Those that a model needs.
    pub(super) async fn key_parts(&self, tenant: Tenant, model: &Model, key: Name) -> Outcome<Vec<KeyPart>> {
        let listed = self.store.list(&tenant.key_set(key)).await?;
        let stored: Vec<Name> = listed.iter().filter_map(|own| name_in(&own.location, 0)).collect();
        let parts = model.parts.iter().map(|own| (Name(own.name), own.most_file_bytes()));
        Ok(parts
            .map(|(name, most_bytes)| KeyPart { name, most_bytes, is_stored: stored.contains(&name) })
            .collect())
    }

    pub(super) async fn check_keys(&self, tenant: Tenant, model: &Model, key: Name) -> Outcome<()> {
        self.key_parts(tenant, model, key)
            .await?
            .iter()
            .all(|own| own.is_stored)
            .then_some(())
            .ok_or_else(missing)?;
        self.stored_inputs(tenant, model, key).await.map(drop)
    }

    /// If the model has any. They are kept as one more part of the keys, under the interface's name.
    async fn stored_inputs(&self, tenant: Tenant, model: &Model, key: Name) -> Outcome<Option<Upload>> {
        if model.interface.stored_inputs().len() == 0 {
            return Ok(None);
        }
        let found: Option<StoredPart> =
            self.store.read(&tenant.key_part(key, model.summary.interface)).await?;
        let lacking =
            || Code::StoredMissing.because("it lacks this client's stored inputs; store them first");
        found.map(|own| Some(own.file)).ok_or_else(lacking)
    }

    async fn stored_part(&self, tenant: Tenant, key: Name, part: Name) -> Outcome<StoredPart> {
        self.store.read(&tenant.key_part(key, part)).await?.ok_or_else(missing)
    }

    /// It asks the store each time, since another replica may have deleted them.
    pub(super) async fn keys_tag(&self, tenant: Tenant, model: &Model, key: Name) -> Outcome<KeysTag> {
        let first =
            self.stored_part(tenant, key, Name(model.parts.first().ok_or_else(missing)?.name)).await?.file;
        let both = [first, self.stored_inputs(tenant, model, key).await?.unwrap_or(first)];
        Ok((tenant, key, blake3::hash(both.map(|own| own.upload.0).as_flattened()).into()))
    }

    /// The record goes first, so that what is left after a crash is only an unfinished upload.
    pub(super) async fn delete_key_part(&self, tenant: Tenant, key: Name, part: Name) -> Outcome<()> {
        let path = tenant.key_part(key, part);
        let Some(stored) = self.store.read::<StoredPart>(&path).await? else { return Ok(()) };
        self.store.delete(&path).await?;
        self.store.delete_all(&tenant.upload(stored.file.upload)).await
    }

    /// A part that is damaged or incomplete is deleted, so that its client sends it again.
    fn load_keys(&self, model: &Model, (tenant, key, _): KeysTag) -> Outcome<EvaluationKeys> {
        let mut last = Name(model.parts[0].name);
        let open = |part| {
            last = Name(part);
            let StoredPart { file, .. } =
                self.store.wait(self.stored_part(tenant, key, last)).map_err(std::io::Error::other)?;
            Ok(self.store.reader(tenant.upload(file.upload), file.bytes))
        };
        self.metrics.key_loads.inc();
        match read_keys(&model.interface, key.0, open).map_err(Problem::from) {
            Err(problem) if matches!(problem.code, Code::Damaged | Code::OtherProgram | Code::NotFound) => {
                self.store.wait(self.delete_key_part(tenant, key, last))?;
                Err(Code::KeysMissing.because(format!("part {last} of the keys was deleted, as {problem}")))
            }
            keys => keys,
        }
    }

    fn load_server(&self, model: &Model, host: &Host, keys @ (tenant, key, _): KeysTag) -> Outcome<Server> {
        let server = host.server(&self.load_keys(model, keys)?)?;
        let Some(file) = self.store.wait(self.stored_inputs(tenant, model, key))? else { return Ok(server) };
        let inputs = StoredInputs::read_from(
            &model.interface,
            self.store.reader(tenant.upload(file.upload), file.bytes),
        )?;
        Ok(server.with_stored_inputs(&inputs)?)
    }

    /// On a worker.
    pub(super) fn with_searcher<T>(
        &self,
        model: &Model,
        keys: KeysTag,
        work: impl FnOnce(&Searcher) -> Outcome<T>,
    ) -> Outcome<T> {
        let lease = self.memory.lease(model, keys)?;
        let searcher = match &mut *locked(&lease.keys.searcher) {
            Some(searcher) => searcher.clone(),
            empty => empty
                .insert(Searcher::with_options(&self.load_keys(model, keys)?, &self.config.options)?)
                .clone(),
        };
        let start = std::time::Instant::now();
        work(&searcher).inspect(|_| self.metrics.ran(&model.summary.name, start.elapsed()))
    }

    /// On a worker. `progress` gets the packs that are done.
    pub(super) fn run(
        &self,
        model: &Model,
        keys: KeysTag,
        (request, reply): (impl Read, impl Write),
        mut progress: impl FnMut(f64) -> ControlFlow<()>,
    ) -> Outcome<()> {
        let lease = self.memory.lease(model, keys)?;
        let host = match &mut *locked(&lease.model.host) {
            Some(host) => Arc::clone(host),
            empty => Arc::clone(empty.insert(Arc::new(Host::open(model.program()?, &self.config.options)?))),
        };
        let server = match &mut *locked(&lease.keys.server) {
            Some(server) => server.clone(),
            empty => empty.insert(self.load_server(model, &host, keys)?).clone(),
        };
        let (start, work) = (std::time::Instant::now(), host.work() as f64);
        server
            .run_stream_with_progress(request, reply, |Progress { done, .. }| progress(done as f64 / work))?;
        self.metrics.ran(&model.summary.name, start.elapsed());
        Ok(())
    }
}
