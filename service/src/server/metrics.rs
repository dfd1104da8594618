//! Counts for Prometheus. No label tells of a client.

use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

type Labels = Vec<(&'static str, String)>;
type Times = Family<Labels, Histogram, fn() -> Histogram>;

pub(super) struct Metrics {
    registry: Registry,
    calls: Family<Labels, Counter>,
    call_seconds: Times,
    run_seconds: Times,
    jobs: Family<Labels, Counter>,
    pub(super) key_loads: Counter,
    pub(super) queued_jobs: Gauge,
    /// In the order of [`Self::text`]'s arguments.
    gauges: [Gauge; 4],
    evictions: Counter,
}

impl Metrics {
    pub(super) fn new() -> Self {
        let mut registry = Registry::with_prefix("vulkhe");
        macro_rules! registered {
            ($name:literal, $help:literal, $metric:expr) => {{
                let metric = $metric;
                registry.register($name, $help, metric.clone());
                metric
            }};
        }
        let times = || Times::new_with_constructor(|| Histogram::new(exponential_buckets(0.001, 2.0, 22)));
        Self {
            calls: registered!("calls", "Calls, by route and status", Family::<Labels, Counter>::default()),
            call_seconds: registered!("call_seconds", "From a call's headers to its answer's", times()),
            run_seconds: registered!("run_seconds", "The time that runs compute, by model", times()),
            jobs: registered!("jobs", "Jobs that have ended here", Family::<Labels, Counter>::default()),
            key_loads: registered!("key_loads", "Key sets read from the store", Counter::<u64>::default()),
            queued_jobs: registered!(
                "queued_jobs",
                "Jobs that wait or run, on any replica",
                Gauge::<i64>::default()
            ),
            evictions: registered!(
                "evictions",
                "Key sets and models that left memory for others",
                Counter::<u64>::default()
            ),
            gauges: [
                registered!("memory_bytes", "The part of the budget that is taken", Gauge::<i64>::default()),
                registered!("key_sets", "Key sets in memory", Gauge::<i64>::default()),
                registered!("memory_budget_bytes", "The budget", Gauge::<i64>::default()),
                registered!("short_runs", "Short runs that wait or run", Gauge::<i64>::default()),
            ],
            registry,
        }
    }

    pub(super) fn called(&self, method: &str, route: &str, status: u16, time: Duration) {
        let labels = vec![("method", method.to_owned()), ("route", route.to_owned())];
        self.call_seconds.get_or_create(&labels).observe(time.as_secs_f64());
        self.calls.get_or_create(&[labels, vec![("status", status.to_string())]].concat()).inc();
    }

    pub(super) fn ran(&self, model: &str, time: Duration) {
        self.run_seconds.get_or_create(&vec![("model", model.to_owned())]).observe(time.as_secs_f64());
    }

    pub(super) fn job_ended(&self, state: &str) {
        self.jobs.get_or_create(&vec![("state", state.to_owned())]).inc();
    }

    pub(super) fn text(
        &self,
        [used, key_sets, evictions]: [u64; 3],
        budget: u64,
        short_runs: usize,
    ) -> String {
        for (gauge, value) in self.gauges.iter().zip([used, key_sets, budget, short_runs as u64]) {
            gauge.set(value.try_into().unwrap_or(i64::MAX));
        }
        self.evictions.inner().fetch_max(evictions, std::sync::atomic::Ordering::Relaxed);
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry)
            .map_or_else(|_| String::new(), |()| text)
    }
}
