//! Takes jobs from the store's queue, and runs them.

use std::collections::HashSet;
use std::ops::ControlFlow;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use vulkhe_program::Program;

use super::jobs::{Claim, Ending, JobId, Order, program_blob};
use super::models::Model;
use super::problem::Outcome;
use super::state::State;
use super::workers::Worker;
use crate::locks::locked;
use crate::protocol::Code;

/// Between looks at the queue, and between renewals of a claim.
const BEAT: Duration = Duration::from_secs(1);

/// A job that this replica has claimed.
struct Attempt {
    id: JobId,
    number: u64,
    order: Order,
    /// The bits of a share.
    progress: AtomicU64,
    stop: CancellationToken,
}

impl State {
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
        // What an attempt left behind may be all that fills a disk.
        if let Some((number, _)) = last.filter(|own| own.1.renewed == Claim::GIVEN_UP.renewed) {
            self.store.delete_all(&id.reply(number)).await?;
        }
        let (number, claim) =
            (last.map_or(0, |own| own.0 + 1), Claim { renewed: SystemTime::now(), progress: 0.0 });
        let attempt =
            Attempt { id, number, order, progress: AtomicU64::new(0), stop: self.stopping.child_token() };
        Ok(self.store.create(&id.claim(number), &claim).await?.then_some(attempt))
    }

    /// As it was when the job was submitted.
    fn model_of(&self, order: &Order) -> Outcome<Arc<Model>> {
        if let Some(served) = self.models.all().into_iter().find(|own| own.version == order.version) {
            return Ok(served);
        }
        let program =
            Program::read_from(self.store.reader(program_blob(order.version), order.program_bytes))?;
        Ok(Arc::new(Model::new(&order.model, program, &self.config)?))
    }

    /// On a worker. It gives the reply's size.
    fn compute(&self, Attempt { id, number, order, progress, stop }: &Attempt) -> Outcome<u64> {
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
    async fn renew(&self, Attempt { id, number, progress, stop, .. }: &Attempt) -> Outcome<()> {
        if !self.store.has(&id.order()).await? || self.store.has(&id.ending()).await? {
            stop.cancel();
            return Ok(());
        }
        let claim =
            Claim { renewed: SystemTime::now(), progress: f64::from_bits(progress.load(Ordering::Relaxed)) };
        self.store.write(&id.claim(*number), &claim).await
    }

    async fn conclude(&self, &Attempt { id, number, .. }: &Attempt, outcome: Outcome<u64>) -> Outcome<()> {
        let ending = match outcome {
            Ok(reply_bytes) => Some(Ending::Done { attempt: number, reply_bytes }),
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
        // After a passing problem the claim is left to lapse, which spaces the attempts.
        if ending.is_none() && self.stopping.is_cancelled() {
            self.store.write(&id.claim(number), &Claim::GIVEN_UP).await?;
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

    async fn next_attempt(&self, running: &Mutex<HashSet<JobId>>) -> Option<Attempt> {
        for id in self.queue().await.ok()? {
            let is_here = locked(running).contains(&id);
            if !is_here && let Ok(Some(attempt)) = self.claim(id).await {
                return Some(attempt);
            }
        }
        None
    }

    /// Until the service stops.
    pub(super) async fn dispatch(self: Arc<Self>, tasks: TaskTracker) {
        let running = Arc::new(Mutex::new(HashSet::new()));
        while let Some(worker) = self.stopping.run_until_cancelled(self.for_jobs.next()).await {
            let Some(attempt) = self.next_attempt(&running).await else {
                self.stopping
                    .run_until_cancelled(tokio::time::timeout(BEAT, self.submitted.notified()))
                    .await;
                continue;
            };
            let (id, running, state) = (attempt.id, Arc::clone(&running), Arc::clone(&self));
            locked(&running).insert(id);
            tasks.spawn(async move {
                state.attend(Arc::new(attempt), worker).await;
                locked(&running).remove(&id);
            });
        }
    }
}
