//! Takes jobs from the store's queue, and runs them.

use std::collections::{HashMap, HashSet};
use std::ops::ControlFlow;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use vulkhe_program::Program;

use super::jobs::{Claim, Ending, JobId, Order, program_blob};
use super::models::Model;
use super::problem::Outcome;
use super::state::State;
use super::tenant::Tenant;
use super::workers::Worker;
use crate::locks::locked;
use crate::protocol::Code;

/// Between looks at the queue, and between renewals of a claim.
const BEAT: Duration = Duration::from_secs(1);
/// A job whose server has died this often is taken to be the cause.
const MOST_DEATHS: u32 = 32;
/// An attempt that has been silent for this long will not need what it wrote.
const ABANDONED: Duration = Duration::from_secs(60);

/// A job that this replica has claimed.
struct Attempt {
    id: JobId,
    number: u64,
    order: Order,
    /// Of the earlier attempts.
    deaths: u32,
    /// The bits of a share.
    progress: AtomicU64,
    stop: CancellationToken,
}

impl Attempt {
    /// As it stands now, while it runs.
    fn claim(&self) -> Claim {
        let progress = f64::from_bits(self.progress.load(Ordering::Relaxed));
        Claim { renewed: SystemTime::now(), progress, deaths: self.deaths + 1 }
    }
}

impl State {
    /// What earlier attempts wrote may be all that fills a disk.
    async fn delete_abandoned_replies(&self, id: JobId) -> Outcome<()> {
        for reply in self.store.children(&id.replies()).await? {
            let Some(number) = reply.filename().and_then(|own| own.parse().ok()) else { continue };
            if self.store.read::<Claim>(&id.claim(number)).await?.is_some_and(|own| own.age() > ABANDONED) {
                self.store.delete_all(&reply).await?;
            }
        }
        Ok(())
    }

    /// The order of a job that still needs running. Any other leaves the queue.
    async fn open_order(&self, id: JobId) -> Outcome<Option<Order>> {
        let Some(order) = self.store.read(&id.order()).await? else {
            return self.store.delete(&id.entry()).await.map(|()| None);
        };
        if !self.store.has(&id.ending()).await? {
            return Ok(Some(order));
        }
        self.store.delete_all(&id.request()).await?;
        self.store.delete(&id.entry()).await.map(|()| None)
    }

    async fn claim(&self, id: JobId) -> Outcome<Option<Attempt>> {
        let last = self.last_claim(id).await?;
        if last.is_some_and(|own| own.1.holds()) {
            return Ok(None);
        }
        let Some(order) = self.open_order(id).await? else { return Ok(None) };
        self.delete_abandoned_replies(id).await?;
        let (number, deaths) = last.map_or((0, 0), |(number, claim)| (number + 1, claim.deaths));
        let attempt = Attempt {
            id,
            number,
            order,
            deaths,
            progress: AtomicU64::new(0),
            stop: self.stopping.child_token(),
        };
        Ok(self.store.create(&id.claim(number), &attempt.claim()).await?.then_some(attempt))
    }

    /// As it was when the job was submitted.
    fn model_of(&self, order: &Order) -> Outcome<Arc<Model>> {
        if let Some(served) = self.models.all().into_iter().find(|own| own.version == order.version) {
            return Ok(served);
        }
        let program =
            Program::read_from(self.store.reader(program_blob(order.version), order.program_bytes))?;
        Ok(Arc::new(Model::of_program(&order.model, program, &self.config)?))
    }

    /// On a worker. It gives the reply's size.
    fn compute(&self, Attempt { id, number, order, deaths, progress, stop }: &Attempt) -> Outcome<u64> {
        if *deaths >= MOST_DEATHS {
            return Err(Code::Internal
                .because(format!("its server died {deaths} times while running it; tell the owner")));
        }
        let model = self.model_of(order)?;
        let (keys, packs) =
            (self.store.wait(self.keys_tag(id.0, &model, order.key))?, model.packs(order.request_bytes));
        let (request, mut reply) =
            (self.store.reader(id.request(), order.request_bytes), self.store.writer(id.reply(*number)));
        self.run(&model, keys, (request, &mut reply), |done| {
            progress.store((done / packs as f64).min(1.0).to_bits(), Ordering::Relaxed);
            if stop.is_cancelled() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        reply.finish()
    }

    /// Stops an attempt that is no longer needed.
    async fn renew(&self, attempt @ Attempt { id, number, stop, .. }: &Attempt) -> Outcome<()> {
        if !self.store.has(&id.order()).await? || self.store.has(&id.ending()).await? {
            stop.cancel();
            return Ok(());
        }
        self.store.write(&id.claim(*number), &attempt.claim()).await
    }

    async fn conclude(
        &self,
        &Attempt { id, number, deaths, .. }: &Attempt,
        outcome: Outcome<u64>,
    ) -> Outcome<()> {
        let ending = match outcome {
            // After a long silence, its reply may have been taken for abandoned.
            Ok(reply_bytes) => (self.store.is_whole(&id.reply(number), reply_bytes).await?)
                .then_some(Ending::Done { attempt: number, reply_bytes }),
            Err(problem) if problem.is_passing() => None,
            Err(problem) => Some(Ending::Failed(problem)),
        };
        if !self.store.has(&id.order()).await? {
            return self.store.delete_all(&id.0.job(id.1)).await;
        }
        let stands = match &ending {
            Some(ending) => self.store.create(&id.ending(), ending).await?,
            None => false,
        };
        if stands {
            let word = if matches!(ending, Some(Ending::Done { .. })) { "done" } else { "failed" };
            self.metrics.job_ended(word);
            log::info!("a job of tenant {:.8} is {word}", id.0.0.to_string());
        }
        // A write that seemed to fail may have made this attempt's ending the one that stands.
        let found = self.store.read(&id.ending()).await?;
        if !matches!(found, Some(Ending::Done { attempt, .. }) if attempt == number) {
            self.store.delete_all(&id.reply(number)).await?;
        }
        if found.is_none() {
            // After a passing problem the claim is left to lapse, which spaces the attempts.
            let renewed =
                if self.stopping.is_cancelled() { SystemTime::UNIX_EPOCH } else { SystemTime::now() };
            self.store.write(&id.claim(number), &Claim { renewed, progress: 0.0, deaths }).await?;
        }
        self.open_order(id).await.map(drop)
    }

    async fn attend(self: Arc<Self>, attempt: Arc<Attempt>, worker: Worker) {
        let (state, own) = (Arc::clone(&self), Arc::clone(&attempt));
        let mut computing = std::pin::pin!(worker.run(move || state.compute(&own)));
        let outcome = loop {
            match tokio::time::timeout(BEAT, &mut computing).await {
                Ok(outcome) => break outcome.and_then(|own| own),
                // Storage logs its own failures, and the run may yet succeed.
                Err(_) => drop(self.renew(&attempt).await),
            }
        };
        if let Some(problem) = outcome.as_ref().err().filter(|own| own.code == Code::Busy) {
            log::warn!("a job waits: {problem}");
        }
        drop(self.conclude(&attempt, outcome).await);
    }

    /// Tenants take turns: the one `served` longest ago comes first.
    async fn next_attempt(
        &self,
        running: &Mutex<HashSet<JobId>>,
        served: &HashMap<Tenant, Instant>,
    ) -> Option<Attempt> {
        let mut queue = self.queue().await.ok()?;
        queue.sort_by_key(|id| served.get(&id.0));
        for id in queue {
            let is_here = locked(running).contains(&id);
            if !is_here && let Ok(Some(attempt)) = self.claim(id).await {
                return Some(attempt);
            }
        }
        None
    }

    /// Until the service stops.
    pub(super) async fn dispatch(self: Arc<Self>, tasks: TaskTracker) {
        let (running, mut served) = (Arc::new(Mutex::new(HashSet::new())), HashMap::new());
        while let Some(worker) = self.stopping.run_until_cancelled(self.for_jobs.next()).await {
            let Some(attempt) = self.next_attempt(&running, &served).await else {
                self.stopping
                    .run_until_cancelled(tokio::time::timeout(BEAT, self.submitted.notified()))
                    .await;
                continue;
            };
            let (id, running, state) = (attempt.id, Arc::clone(&running), Arc::clone(&self));
            locked(&running).insert(id);
            served.insert(id.0, Instant::now());
            tasks.spawn(async move {
                state.attend(Arc::new(attempt), worker).await;
                locked(&running).remove(&id);
            });
        }
    }
}
