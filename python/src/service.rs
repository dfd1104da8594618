//! The HTTP server and its client.

use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use pyo3::prelude::*;
use vulkhe_program::{Refusals, Tensor};
use vulkhe_service::{Config, Error, Remote, RemoteBuilder, Service};

use crate::failure::{Failure, Outcome, Reason, reasons};
use crate::handle::{DeviceChoice, Handle, Incoming, options, tensors};
use crate::jobs::{shared_pool, waiting};
use crate::programs::{Results, results};

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let class = match error {
            Error::Program(inner) => return inner.into(),
            Error::Setting { .. } => "InputError",
            Error::InterfaceChanged { .. } => "MismatchError",
            _ => "ServiceError",
        };
        Self::new(class, error)
    }
}

fn seconds(name: &str, value: f64) -> Outcome<Duration> {
    Duration::try_from_secs_f64(value).map_err(|_| {
        Failure::new("InputError", format!("`{name}` cannot be {value}; give seconds, from 0 on"))
    })
}

/// Those that are `None` keep their defaults.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
struct Settings {
    folder: PathBuf,
    host: String,
    port: u16,
    store: Option<String>,
    tokens: Option<PathBuf>,
    tls: Option<(PathBuf, PathBuf)>,
    behind_proxy: bool,
    memory: Option<u64>,
    quota: Option<u64>,
    request_limit: Option<u64>,
    rate: Option<u32>,
    queue: Option<usize>,
    workers: Option<usize>,
    job_workers: Option<usize>,
    short: Option<f64>,
    timeout: Option<f64>,
    keep: Option<f64>,
    device: DeviceChoice,
}

fn config(own: Settings) -> Outcome<Config> {
    let mut config = Config::new(own.folder);
    if own.host != "localhost" {
        let wrong = |_| {
            Failure::new(
                "InputError",
                format!("`host` cannot be {:?}; give an address, such as 0.0.0.0 for all", own.host),
            )
        };
        config.host = own.host.parse().map_err(wrong)?;
    }
    (config.port, config.store, config.tokens, config.tls) = (own.port, own.store, own.tokens, own.tls);
    (config.behind_proxy, config.memory, config.options) =
        (own.behind_proxy, own.memory, options(own.device)?);
    config.quota = own.quota.unwrap_or(config.quota);
    config.request_limit = own.request_limit.unwrap_or(config.request_limit);
    config.rate = own.rate.unwrap_or(config.rate);
    config.queue = own.queue.unwrap_or(config.queue);
    config.workers = own.workers.unwrap_or(config.workers);
    config.job_workers = own.job_workers.unwrap_or(config.job_workers);
    config.short = own.short.map_or(Ok(config.short), |own| seconds("short", own))?;
    config.timeout = own.timeout.map_or(Ok(config.timeout), |own| seconds("timeout", own))?;
    config.keep = own.keep.map_or(Ok(config.keep), |own| seconds("keep", own))?;
    Ok(config)
}

/// Only [`service_stop`] stops it. A drop would wait for threads that need the GIL, or that a fork left behind.
struct Running(Mutex<Option<Service>>);

impl Drop for Running {
    fn drop(&mut self) {
        std::mem::forget(self.0.get_mut().unwrap_or_else(PoisonError::into_inner).take());
    }
}

/// The service, and its URL.
#[pyfunction]
fn service_start(py: Python<'_>, settings: Settings) -> Outcome<(Handle, String)> {
    let config = config(settings)?;
    let service = py.detach(|| Service::start(config))?;
    let url = service.url();
    Ok((Handle::new(Running(Mutex::new(Some(service)))), url))
}

#[pyfunction]
fn service_stop(py: Python<'_>, service: &Handle) -> Outcome<()> {
    let service = service.get::<Running>()?.0.lock().unwrap_or_else(PoisonError::into_inner).take();
    py.detach(|| drop(service));
    Ok(())
}

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub(crate) struct Connection {
    url: String,
    token: Option<String>,
    secret: Option<PathBuf>,
    ca_file: Option<PathBuf>,
    key_limit: Option<u64>,
    allow_insecure: bool,
    allow_http: bool,
    accept_changed: bool,
    patience: f64,
}

pub(crate) fn builder(own: Connection) -> Outcome<RemoteBuilder> {
    let mut builder =
        Remote::builder(&own.url).patience(seconds("patience", own.patience)?).pool(shared_pool()?);
    builder = own.token.as_deref().into_iter().fold(builder, RemoteBuilder::token);
    builder = own.secret.into_iter().fold(builder, RemoteBuilder::secret);
    builder = own.ca_file.into_iter().fold(builder, RemoteBuilder::ca_file);
    builder = own.key_limit.into_iter().fold(builder, RemoteBuilder::key_limit);
    builder = if own.allow_insecure { builder.allow_insecure() } else { builder };
    builder = if own.allow_http { builder.allow_http() } else { builder };
    Ok(if own.accept_changed { builder.accept_changed() } else { builder })
}

/// The connection, its interface and its URL.
#[pyfunction]
fn remote_connect(py: Python<'_>, own: Connection) -> Outcome<(Handle, Handle, String)> {
    let builder = builder(own)?;
    let remote = waiting(py, None, |_| Ok(builder.connect()?))?;
    let (interface, url) = (Handle::new(remote.interface().clone()), remote.url());
    Ok((Handle::new(remote), interface, url))
}

#[pyfunction]
fn remote_missing_key_bytes(py: Python<'_>, remote: Handle) -> Outcome<u64> {
    waiting(py, None, move |_| Ok(remote.get::<Remote>()?.missing_key_bytes()?))
}

#[pyfunction]
fn remote_send_keys(remote: Handle, report: &Bound<'_, PyAny>) -> Outcome<()> {
    waiting(report.py(), Some(report), move |watch| {
        Ok(remote.get::<Remote>()?.send_keys_with_progress(watch.callback())?)
    })
}

#[pyfunction]
fn remote_delete_keys(py: Python<'_>, remote: Handle) -> Outcome<()> {
    waiting(py, None, move |_| Ok(remote.get::<Remote>()?.delete_keys()?))
}

/// The records that encryption would refuse.
#[pyfunction]
fn remote_check(remote: &Handle, inputs: Vec<Incoming>) -> Outcome<Vec<Reason>> {
    Ok(reasons(
        remote.get::<Remote>()?.interface().check_each(&tensors(&inputs)?.iter().collect::<Vec<_>>())?,
    ))
}

#[pyfunction]
fn remote_predict<'py>(
    remote: Handle,
    inputs: Vec<Incoming>,
    report: &Bound<'py, PyAny>,
) -> Outcome<Results<'py>> {
    let inputs = tensors(&inputs)?;
    let found: (Vec<Tensor>, Refusals) = waiting(report.py(), Some(report), move |watch| {
        Ok(remote
            .get::<Remote>()?
            .predict_each_with_progress(&inputs.iter().collect::<Vec<_>>(), watch.callback())?)
    })?;
    Ok(results(report.py(), found))
}

pub(crate) fn add(module: &Bound<'_, PyModule>) -> PyResult<()> {
    crate::export!(module: service_start, service_stop, remote_connect, remote_missing_key_bytes, remote_send_keys, remote_delete_keys,
        remote_check, remote_predict)
}
