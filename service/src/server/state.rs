//! What all of a service's tasks share.

use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::config::Config;
use super::gate::Gate;
use super::memory::Memory;
use super::metrics::Metrics;
use super::models::Models;
use super::quota::Quota;
use super::store::Store;
use super::workers::Workers;

pub(super) struct State {
    pub(super) config: Config,
    pub(super) gate: Gate,
    pub(super) quota: Quota,
    pub(super) store: Store,
    pub(super) models: Models,
    pub(super) memory: Memory,
    pub(super) metrics: Metrics,
    pub(super) for_short_runs: Workers,
    pub(super) for_jobs: Workers,
    /// One thread, which reads and stores programs.
    pub(super) for_files: Workers,
    /// Tells the dispatcher of a job before it would look.
    pub(super) submitted: Notify,
    pub(super) stopping: CancellationToken,
}
