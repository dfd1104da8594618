//! `vulkhe._native`: plain functions on opaque handles, which the package's classes call. Arrays cross as bytes of
//! `f64`, so nothing here reads memory that Python could change.

mod arrays;
mod circuits;
mod collections;
mod failure;
mod files;
mod handle;
mod jobs;
mod programs;
mod scheme;
mod search;
mod senders;
mod service;
mod tables;
mod tenseal;
mod totals;
mod wording;

use pyo3::prelude::*;

/// Adds functions to a module.
macro_rules! export {
    ($module:ident: $($function:ident),+ $(,)?) => {{
        $($module.add_function(pyo3::wrap_pyfunction!($function, $module)?)?;)+
        Ok(())
    }};
}
pub(crate) use export;

#[pymodule(name = "_native")]
fn native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    // Levels are not cached, so `logging` can be set up at any time. A second import finds the logger there.
    let logger = pyo3_log::Logger::new(module.py(), pyo3_log::Caching::Loggers)?;
    let logger = wording::Reworded(logger.filter(log::LevelFilter::Debug).set_prefix("vulkhe"));
    if log::set_logger(Box::leak(Box::new(logger))).is_ok() {
        log::set_max_level(log::LevelFilter::Debug);
    }
    module.add("VERSION", env!("CARGO_PKG_VERSION"))?;
    module.add("UNREADABLE", vulkhe_program::UNREADABLE.to_bits())?;
    module.add_class::<handle::Handle>()?;
    let parts = [
        arrays::add,
        circuits::add,
        files::add,
        jobs::add,
        programs::add,
        scheme::add,
        collections::add,
        search::add,
        senders::add,
        totals::add,
        service::add,
        tables::add,
        tenseal::add,
    ];
    parts.into_iter().try_for_each(|add| add(module))
}
