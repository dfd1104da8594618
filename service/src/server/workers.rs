//! The threads that compute.

use std::sync::{Arc, Mutex};

use rayon::{ThreadPool, ThreadPoolBuilder};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::problem::Outcome;
use crate::locks::locked;
use crate::{Error, Result};

/// Each has a pool of its own. In a shared one, a short run that waits for its parts could take on a long one.
pub(super) struct Workers {
    idle: Arc<Mutex<Vec<ThreadPool>>>,
    turns: Arc<Semaphore>,
}

/// One that is set aside, until it is dropped.
pub(super) struct Worker {
    pool: Option<ThreadPool>,
    idle: Arc<Mutex<Vec<ThreadPool>>>,
    _turn: OwnedSemaphorePermit,
}

impl Workers {
    /// With 0 threads, each has one for each core.
    pub(super) fn new(count: usize, threads: usize) -> Result<Self> {
        let pool = |_| ThreadPoolBuilder::new().num_threads(threads).stack_size(8 << 20).build();
        let pools = (0..count).map(pool).collect::<Result<_, _>>();
        let pools = pools
            .map_err(|error| Error::start(format!("no threads start ({error}); ask for fewer workers")))?;
        Ok(Self { idle: Arc::new(Mutex::new(pools)), turns: Arc::new(Semaphore::new(count)) })
    }

    /// First come, first served.
    pub(super) async fn next(&self) -> Worker {
        let turn = Arc::clone(&self.turns).acquire_owned().await.expect("it is never closed");
        Worker { pool: locked(&self.idle).pop(), idle: Arc::clone(&self.idle), _turn: turn }
    }
}

impl Worker {
    /// It stays busy until the work ends, even if nobody waits for that.
    pub(super) async fn run<T: Send + 'static>(
        self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Outcome<T> {
        let run = move || {
            let worker = self;
            worker.pool.as_ref().expect("each turn has a pool").install(work)
        };
        Ok(tokio::task::spawn_blocking(run).await?)
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        locked(&self.idle).extend(self.pool.take());
    }
}
