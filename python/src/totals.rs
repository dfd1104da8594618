//! Statistics over many senders' records.

use std::path::PathBuf;

use pyo3::prelude::*;
use vulkhe_program::totals::{Statistic, Total, Totals};

use crate::failure::{Failure, Outcome};
use crate::handle::{Handle, Outgoing, outgoing};
use crate::jobs::run;
use crate::tables::{Described, column};

#[derive(FromPyObject)]
enum Columns {
    One(String),
    Each(Vec<String>),
}

/// Its name and kind, its columns, the one that it goes by, its degrees of freedom, and its edges.
type Wanted = (String, String, Option<Columns>, Option<String>, u32, Vec<f64>);

fn statistic((_, kind, columns, by, ddof, edges): &Wanted) -> Outcome<Statistic> {
    let own = match &kind[..] {
        "count" => Statistic::count(),
        "sum" => Statistic::sum(),
        "mean" => Statistic::mean(),
        "variance" => Statistic::variance(*ddof),
        "covariance" => Statistic::covariance(*ddof),
        "histogram" => Statistic::histogram(edges),
        other => {
            let remedy = "use count, sum, mean, variance, covariance or histogram";
            return Err(Failure::new(
                "InputError",
                format!("a statistic's kind cannot be {other:?}; {remedy}"),
            ));
        }
    };
    let own = match columns {
        Some(Columns::One(name)) => own.of(name),
        Some(Columns::Each(names)) => own.of_each(names),
        None => own,
    };
    Ok(by.iter().fold(own, |own, name| own.by(name)))
}

#[pyfunction]
fn totals_plan(
    py: Python<'_>,
    columns: Vec<Described>,
    array: Option<(Vec<usize>, f64, f64)>,
    statistics: Vec<Wanted>,
    most_records: u64,
    tolerance: Option<f64>,
) -> Outcome<Handle> {
    let mut totals = match array {
        Some((shape, low, high)) => Totals::of_arrays(&shape, low, high, most_records),
        None => Totals::of_table(&columns.into_iter().map(column).collect::<Vec<_>>(), most_records),
    };
    for own in &statistics {
        totals = totals.statistic(&own.0, statistic(own)?);
    }
    run(py, move || Ok(Handle::new(tolerance.into_iter().fold(totals, Totals::tolerance).plan()?)))
}

#[pyfunction]
fn total_new(key: &Handle) -> Outcome<Handle> {
    Ok(Handle::new(Total::new(key.get()?)?))
}

/// Its records and its requests.
#[pyfunction]
fn total_counts(total: &Handle) -> Outcome<(u64, u64)> {
    total.get::<Total>().map(|own| (own.records(), own.requests()))
}

/// The total with a request, and whether that was new.
#[pyfunction]
fn total_add(py: Python<'_>, total: Handle, request: Handle) -> Outcome<(Handle, bool)> {
    run(py, move || {
        let mut own = total.get::<Total>()?.clone();
        let is_new = own.add(request.get()?)?;
        Ok((Handle::new(own), is_new))
    })
}

#[pyfunction]
fn total_add_at(py: Python<'_>, path: PathBuf, key: Handle, request: Handle) -> Outcome<(Handle, bool)> {
    run(py, move || {
        Ok(Total::add_at(path, key.get()?, request.get()?).map(|(own, is_new)| (Handle::new(own), is_new))?)
    })
}

#[pyfunction]
fn total_decrypt(py: Python<'_>, total: Handle, client: Handle) -> Outcome<Vec<(String, Outgoing<'_>)>> {
    let all = run(py, move || Ok(total.get::<Total>()?.decrypt(client.get()?)?))?;
    Ok(all.into_iter().map(|(name, own)| (name, outgoing(py, own.shape(), own.values()))).collect())
}

pub(crate) fn add(module: &Bound<'_, PyModule>) -> PyResult<()> {
    crate::export!(module: totals_plan, total_new, total_counts, total_add, total_add_at, total_decrypt)
}
