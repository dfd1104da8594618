//! Runs work on this process's own threads, while the caller's waits without the GIL and watches for Ctrl-C.
//!
//! rayon's global pool is never started: a forked child would inherit it without its threads.

use std::ops::ControlFlow;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::mpsc::{RecvTimeoutError, sync_channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use pyo3::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};
use vulkhe::Progress;

use crate::failure::{Failure, Outcome};

const TICK: Duration = Duration::from_millis(50);

/// The pool, and the process that made it. It is locked only under the GIL, so never across a fork.
static POOL: Mutex<Option<(u32, Arc<ThreadPool>)>> = Mutex::new(None);
/// 0 leaves it to `RAYON_NUM_THREADS`, or else the cores.
static THREADS: AtomicUsize = AtomicUsize::new(0);
static RUNNING: AtomicUsize = AtomicUsize::new(0);
/// Calls to a server. A fork need not wait for those, and an exit only briefly.
static WAITING: AtomicUsize = AtomicUsize::new(0);
static BUSY_NANOSECONDS: AtomicU64 = AtomicU64::new(0);

fn pool(renewed: bool) -> Outcome<Arc<ThreadPool>> {
    let mut slot = POOL.lock().unwrap_or_else(PoisonError::into_inner);
    std::mem::forget(slot.take_if(|(process, _)| *process != std::process::id()));
    if let Some((_, pool)) = slot.as_ref().filter(|_| !renewed) {
        return Ok(Arc::clone(pool));
    }
    let builder = ThreadPoolBuilder::new().num_threads(THREADS.load(Ordering::Relaxed)).stack_size(8 << 20);
    let pool = builder
        .build()
        .map_err(|error| Failure::new("DeviceError", format!("no threads start: {error}; ask for fewer")))?;
    Ok(Arc::clone(&slot.insert((std::process::id(), Arc::new(pool))).1))
}

pub(crate) fn shared_pool() -> Outcome<Arc<ThreadPool>> {
    pool(false)
}

/// Between a job and its caller.
#[derive(Default)]
pub(crate) struct Watch {
    done: AtomicU64,
    total: AtomicU64,
    is_stopped: AtomicBool,
}

impl Watch {
    pub(crate) fn callback(&self) -> impl FnMut(Progress) -> ControlFlow<()> {
        |Progress { done, total, .. }| {
            self.total.store(total, Ordering::Relaxed);
            self.done.store(done, Ordering::Relaxed);
            if self.is_stopped.load(Ordering::Relaxed) {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        }
    }
}

/// Runs `work`, telling `report` how far it is. After Ctrl-C it returns at once, and the work ends at its next report.
pub(crate) fn watched<T: Send + 'static>(
    py: Python<'_>,
    report: Option<&Bound<'_, PyAny>>,
    work: impl FnOnce(&Watch) -> Outcome<T> + Send + 'static,
) -> Outcome<T> {
    let pool = pool(false)?;
    watched_on(py, report, &RUNNING, work, |job| {
        pool.spawn(job);
        Ok(())
    })
}

/// [`watched`] for work that mostly waits for a server, which would hold up the pool.
pub(crate) fn waiting<T: Send + 'static>(
    py: Python<'_>,
    report: Option<&Bound<'_, PyAny>>,
    work: impl FnOnce(&Watch) -> Outcome<T> + Send + 'static,
) -> Outcome<T> {
    watched_on(py, report, &WAITING, work, |job| std::thread::Builder::new().spawn(job).map(drop))
}

fn watched_on<T: Send + 'static>(
    py: Python<'_>,
    report: Option<&Bound<'_, PyAny>>,
    count: &'static AtomicUsize,
    work: impl FnOnce(&Watch) -> Outcome<T> + Send + 'static,
    spawn: impl FnOnce(Box<dyn FnOnce() + Send>) -> std::io::Result<()>,
) -> Outcome<T> {
    let (watch, (sender, mut receiver)) = (Arc::new(Watch::default()), sync_channel(1));
    let own = Arc::clone(&watch);
    count.fetch_add(1, Ordering::SeqCst);
    let spawned = spawn(Box::new(move || {
        let start = Instant::now();
        let outcome = catch_unwind(AssertUnwindSafe(|| work(&own)));
        BUSY_NANOSECONDS.fetch_add(start.elapsed().as_nanos() as u64, Ordering::Relaxed);
        drop(outcome.map(|outcome| sender.send(outcome)));
        count.fetch_sub(1, Ordering::SeqCst);
    }));
    spawned.map_err(|error| {
        count.fetch_sub(1, Ordering::SeqCst);
        Failure::new("DeviceError", format!("no thread starts: {error}; make fewer calls at once"))
    })?;
    loop {
        let waiting = &mut receiver;
        match py.detach(move || waiting.recv_timeout(TICK)) {
            Ok(outcome) => return outcome,
            Err(RecvTimeoutError::Disconnected) => {
                return Err(Failure::new("Error", "vulkhe failed inside; please report this"));
            }
            Err(RecvTimeoutError::Timeout) => {}
        }
        let counts = (watch.done.load(Ordering::Relaxed), watch.total.load(Ordering::Relaxed));
        let told = py.check_signals().and_then(|()| report.map(|report| report.call1(counts)).transpose());
        told.inspect_err(|_| watch.is_stopped.store(true, Ordering::Relaxed))?;
    }
}

pub(crate) fn run<T: Send + 'static>(
    py: Python<'_>,
    work: impl FnOnce() -> Outcome<T> + Send + 'static,
) -> Outcome<T> {
    watched(py, None, |_| work())
}

#[pyfunction]
fn set_threads(count: usize) -> Outcome<()> {
    let before = THREADS.swap(count, Ordering::Relaxed);
    pool(true).map(drop).inspect_err(|_| THREADS.store(before, Ordering::Relaxed))
}

/// Waits for all jobs, so that a fork copies no lock that one holds, and the interpreter outlives them.
#[pyfunction]
fn wait_for_jobs(py: Python<'_>) -> PyResult<()> {
    while RUNNING.load(Ordering::SeqCst) > 0 {
        py.detach(|| std::thread::sleep(Duration::from_micros(200)));
        py.check_signals()?;
    }
    Ok(())
}

/// Gives a call that Ctrl-C has stopped the time to cancel its job.
#[pyfunction]
fn wait_for_calls(py: Python<'_>) {
    let start = Instant::now();
    while WAITING.load(Ordering::SeqCst) > 0 && start.elapsed() < Duration::from_secs(2) {
        py.detach(|| std::thread::sleep(Duration::from_millis(1)));
    }
}

/// The time spent in the crates so far. The rest of a call's time is the bindings'.
#[pyfunction]
fn busy_seconds() -> f64 {
    BUSY_NANOSECONDS.load(Ordering::Relaxed) as f64 * 1e-9
}

pub(crate) fn add(module: &Bound<'_, PyModule>) -> PyResult<()> {
    crate::export!(module: set_threads, wait_for_jobs, wait_for_calls, busy_seconds)
}
