//! Long runs, as records in the store. Any replica can answer for a job, or run it.
//!
//! A job counts once its order and its entry in the queue are written. Whoever runs it holds a *claim*, and renews that
//! each second. The first outcome stands, and runs of one job give the same bytes, so two at once only waste time.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use object_store::path::Path;
use serde::{Deserialize, Serialize};

use super::models::Model;
use super::problem::Outcome;
use super::state::State;
use super::tenant::{Tenant, name_in};
use crate::protocol::{Code, Job, Name, Problem, Stage, Upload};

/// A claim that is not renewed for this long is anyone's.
const LEASE: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Order {
    pub(super) model: String,
    /// Of the model, whose file is in the store too, and that file's size.
    pub(super) version: Name,
    pub(super) program_bytes: u64,
    pub(super) key: Name,
    pub(super) request_bytes: u64,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) struct Claim {
    pub(super) renewed: SystemTime,
    pub(super) progress: f64,
    /// The attempts that have ended without a word, if this one does.
    pub(super) deaths: u32,
}

impl Claim {
    /// A clock that was set back must not keep a job waiting.
    pub(super) fn age(self) -> Duration {
        self.renewed.elapsed().unwrap_or_else(|ahead| ahead.duration())
    }

    pub(super) fn holds(self) -> bool {
        self.age() < LEASE
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Ending {
    Done { attempt: u64, reply_bytes: u64 },
    Failed(Problem),
}

/// It has the name of its request's upload.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct JobId(pub(super) Tenant, pub(super) Name);

impl JobId {
    pub(super) fn queued_at(path: &Path) -> Option<Self> {
        Some(Self(Tenant(name_in(path, 1)?), name_in(path, 0)?))
    }

    pub(super) fn entry(self) -> Path {
        format!("queue/{}/{}", self.0.0, self.1).into()
    }

    fn path(self, rest: &str) -> Path {
        format!("{}/{rest}", self.0.job(self.1)).into()
    }

    pub(super) fn order(self) -> Path {
        self.path("order")
    }

    pub(super) fn ending(self) -> Path {
        self.path("ending")
    }

    pub(super) fn claim(self, attempt: u64) -> Path {
        self.path(&format!("claims/{attempt:08}"))
    }

    pub(super) fn replies(self) -> Path {
        self.path("replies")
    }

    pub(super) fn reply(self, attempt: u64) -> Path {
        self.path(&format!("replies/{attempt:08}"))
    }

    pub(super) fn request(self) -> Path {
        self.0.upload(self.1)
    }
}

/// The blob of a program's file.
pub(super) fn program_blob(version: Name) -> Path {
    format!("programs/{version}/file").into()
}

impl State {
    /// The oldest first.
    pub(super) async fn queue(&self) -> Outcome<Vec<JobId>> {
        let mut entries = self.store.list(&"queue".into()).await?;
        entries.sort_by_key(|own| own.last_modified);
        self.metrics.queued_jobs.set(entries.len() as i64);
        Ok(entries.iter().filter_map(|own| JobId::queued_at(&own.location)).collect())
    }

    pub(super) async fn check_queue(&self, tenant: Tenant) -> Outcome<()> {
        let queue = self.queue().await?;
        let own = queue.iter().filter(|job| job.0 == tenant).count();
        let has_room = queue.len() < self.config.queue && own < self.config.queue_share();
        has_room.then_some(()).ok_or_else(|| {
            Code::Busy.because(format!("its queue is full, with {} jobs; try again", queue.len()))
        })
    }

    /// So that a job outlives a change of the model's file, on any replica.
    async fn store_program(self: &Arc<Self>, model: &Arc<Model>) -> Outcome<()> {
        // The sweep leaves a program that was wanted lately.
        self.store.write(&format!("programs/{}/wanted", model.version).into(), &()).await?;
        if self.store.is_whole(&program_blob(model.version), model.file_bytes).await? {
            return Ok(());
        }
        let (state, model) = (Arc::clone(self), Arc::clone(model));
        let write = move || {
            let mut writer = state.store.writer(program_blob(model.version));
            model.program()?.write_to(&mut writer)?;
            writer.finish().map(drop)
        };
        self.for_files.next().await.run(write).await?
    }

    /// The job, if it was submitted before. A crash may have left it out of the queue.
    pub(super) async fn resubmitted(&self, id: JobId) -> Outcome<Option<Job>> {
        let job = self.job(id).await?;
        if job.as_ref().is_some_and(|own| own.state == Stage::Queued) && !self.store.has(&id.entry()).await? {
            self.store.create(&id.entry(), &()).await?;
            self.submitted.notify_one();
        }
        Ok(job)
    }

    /// For a request whose blocks are stored, and whose keys are too.
    pub(super) async fn submit(
        self: &Arc<Self>,
        tenant: Tenant,
        model: &Arc<Model>,
        key: Name,
        request: Upload,
    ) -> Outcome<Job> {
        let (id, name) = (JobId(tenant, request.upload), model.summary.name.clone());
        // The queue may have filled while the request came.
        self.check_queue(tenant).await?;
        self.store_program(model).await?;
        let order = Order {
            model: name,
            version: model.version,
            program_bytes: model.file_bytes,
            key,
            request_bytes: request.bytes,
        };
        self.store.create(&id.order(), &order).await?;
        self.resubmitted(id).await?.ok_or_else(unknown_job)
    }

    /// The last attempt's number and claim.
    pub(super) async fn last_claim(&self, id: JobId) -> Outcome<Option<(u64, Claim)>> {
        let claims = self.store.list(&id.path("claims")).await?;
        let Some(attempt) = claims.last().and_then(|own| own.location.filename()?.parse().ok()) else {
            return Ok(None);
        };
        Ok(self.store.read(&id.claim(attempt)).await?.map(|claim| (attempt, claim)))
    }

    pub(super) async fn job(&self, id: JobId) -> Outcome<Option<Job>> {
        let Some(Order { model, .. }) = self.store.read(&id.order()).await? else { return Ok(None) };
        let job =
            Job { job: id.1, model, state: Stage::Queued, progress: 0.0, reply_bytes: None, problem: None };
        Ok(Some(match self.store.read(&id.ending()).await? {
            Some(Ending::Done { reply_bytes, .. }) => {
                Job { state: Stage::Done, progress: 1.0, reply_bytes: Some(reply_bytes), ..job }
            }
            Some(Ending::Failed(problem)) => Job { state: Stage::Failed, problem: Some(problem), ..job },
            None => match self.last_claim(id).await?.filter(|own| own.1.holds()) {
                Some((_, claim)) => Job { state: Stage::Running, progress: claim.progress, ..job },
                None => job,
            },
        }))
    }

    /// Whoever runs it stops when its order has gone.
    pub(super) async fn delete_job(&self, id: JobId) -> Outcome<()> {
        self.store.delete(&id.order()).await?;
        self.store.delete_all(&id.request()).await?;
        self.store.delete_all(&id.0.job(id.1)).await?;
        self.quota.recount(id.0);
        self.store.delete(&id.entry()).await
    }
}

pub(super) fn unknown_job() -> Problem {
    Code::NotFound.because("it has no such job of yours; it may have been deleted, or kept for its time")
}
