//! The server: its start, its tasks and its stop.

mod collections;
mod config;
mod dispatcher;
mod gate;
mod jobs;
mod keys;
mod listener;
mod memory;
mod metrics;
mod models;
mod problem;
mod quota;
mod routes;
mod shelf;
mod state;
mod store;
mod sweep;
mod tenant;
mod watch;
mod workers;

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::mpsc::sync_channel;
use std::thread::JoinHandle;

use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub use self::config::Config;
use self::gate::Gate;
use self::listener::{Listener, acceptor};
use self::memory::Memory;
use self::metrics::Metrics;
use self::quota::Quota;
use self::state::State;
use self::store::Store;
use self::workers::Workers;
use crate::{Error, Result};

/// A running server, on threads of its own. Dropping it is [`Self::stop`].
pub struct Service {
    address: SocketAddr,
    has_tls: bool,
    stopping: CancellationToken,
    thread: Option<JoinHandle<()>>,
}

/// Spawns all the tasks, and tells where they listen.
async fn open(config: Config, stopping: CancellationToken, tasks: &TaskTracker) -> Result<SocketAddr> {
    let tls = config.tls.as_ref().map(|(certificate, key)| acceptor(certificate, key)).transpose()?;
    if !config.folder.is_dir() {
        return Err(Error::setting(format!(
            "{} is not a folder; give the one that holds the programs",
            config.folder.display()
        )));
    }
    let state = Arc::new(State {
        gate: Gate::new(&config)?,
        quota: Quota::new(config.quota),
        store: Store::open(&config).await?,
        models: Default::default(),
        memory: Memory::new(config.memory),
        metrics: Metrics::new(),
        for_short_runs: Workers::new(config.workers, 0)?,
        for_jobs: Workers::new(config.job_workers, 0)?,
        for_files: Workers::new(1, 1)?,
        submitted: Default::default(),
        stopping: stopping.clone(),
        config,
    });
    state.refresh_models().await.map_err(Error::at(&state.config.folder))?;
    let (models, wanted) = (state.models.all(), SocketAddr::new(state.config.host, state.config.port));
    models
        .iter()
        .try_for_each(|model| state.memory.check_fits(model))
        .map_err(|problem| Error::start(problem.message))?;
    if models.is_empty() {
        log::warn!("{} has no program yet; save one there as NAME.vkhp", state.config.folder.display());
    }
    let taken = |error| {
        Error::start(format!("it cannot listen on {wanted} ({error}); give another `port` or `host`"))
    };
    let socket = TcpListener::bind(wanted).await.map_err(taken)?;
    let address = socket.local_addr().map_err(taken)?;
    let listener = Listener {
        router: routes::router(&state),
        tls,
        timeout: state.config.timeout,
        is_behind_proxy: state.config.behind_proxy,
        stopping,
    };
    tasks.spawn(listener.accept(socket, tasks.clone()));
    tasks.spawn(Arc::clone(&state).dispatch(tasks.clone()));
    tokio::spawn(Arc::clone(&state).watch_files());
    tokio::spawn(state.sweep_regularly());
    Ok(address)
}

impl Service {
    /// Reads the programs, and returns once it listens.
    pub fn start(config: Config) -> Result<Self> {
        config.check()?;
        let (has_tls, grace, stopping) = (config.tls.is_some(), config.timeout, CancellationToken::new());
        let no_threads = |error| Error::start(format!("no threads start ({error})"));
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        builder.worker_threads(2).max_blocking_threads(config.workers + config.job_workers + 16).enable_all();
        let (token, (sender, receiver)) = (stopping.clone(), sync_channel(1));
        // The runtime lives on this thread, so that the caller's may be in another.
        let main = move || {
            let runtime = match builder.build() {
                Ok(runtime) => runtime,
                Err(error) => return drop(sender.send(Err(no_threads(error)))),
            };
            runtime.block_on(async {
                let tasks = TaskTracker::new();
                drop(sender.send(open(config, token.clone(), &tasks).await));
                token.cancelled().await;
                tasks.close();
                drop(tokio::time::timeout(grace, tasks.wait()).await);
            });
            runtime.shutdown_timeout(grace);
        };
        let thread = Some(std::thread::Builder::new().spawn(main).map_err(no_threads)?);
        let mut service = Self { address: ([0; 4], 0).into(), has_tls, stopping, thread };
        service.address =
            receiver.recv().map_err(|_| Error::start("it failed inside; please report this"))??;
        Ok(service)
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The same as a URL, with no slash at its end.
    pub fn url(&self) -> String {
        format!("{}://{}", if self.has_tls { "https" } else { "http" }, self.address)
    }

    /// Answers the calls that are under way, and leaves its jobs for the next start or for another replica.
    pub fn stop(self) {}
}

impl Drop for Service {
    fn drop(&mut self) {
        self.stopping.cancel();
        drop(self.thread.take().map(JoinHandle::join));
    }
}

impl fmt::Debug for Service {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Service").field("url", &self.url()).finish_non_exhaustive()
    }
}
