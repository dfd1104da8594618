//! Catches what the library logs, for each thread on its own.

use std::cell::RefCell;

thread_local!(static CAUGHT: RefCell<Vec<String>> = RefCell::default());

struct Catcher;

impl log::Log for Catcher {
    fn enabled(&self, metadata: &log::Metadata<'_>) -> bool {
        metadata.level() == log::Level::Warn
    }

    fn log(&self, record: &log::Record<'_>) {
        if self.enabled(record.metadata()) {
            CAUGHT.with_borrow_mut(|caught| caught.push(record.args().to_string()));
        }
    }

    fn flush(&self) {}
}

/// What `work` returns, and the warnings that this thread logged meanwhile.
pub fn warnings<T>(work: impl FnOnce() -> T) -> (T, Vec<String>) {
    // Only the first call can set it.
    let _ = log::set_logger(&Catcher);
    log::set_max_level(log::LevelFilter::Warn);
    CAUGHT.take();
    (work(), CAUGHT.take())
}
