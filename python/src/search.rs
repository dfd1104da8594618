//! Indexes, queries and answers.

use std::io::{BufWriter, Read};
use std::path::PathBuf;

use pyo3::prelude::*;
use vulkhe_program::similarity::{Answer, Index, Query, Search, Searcher, Wanted, check_rows, encrypt_rows};

use crate::failure::{Failure, Outcome};
use crate::handle::{DeviceChoice, Handle, Incoming, cloned, options, tensor};
use crate::jobs::{run, watched};
use crate::senders::encryptor;
use crate::wording::for_python;

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
struct Settings {
    dimension: usize,
    most_rows: u64,
    length: f64,
    tolerance: Option<f64>,
    threshold: Option<f64>,
    gap: Option<f64>,
    most_matches: Option<u64>,
    payloads: usize,
    payload_limit: u64,
    insecure_degree: Option<usize>,
}

#[pyfunction]
fn search_plan(py: Python<'_>, own: Settings) -> Outcome<Handle> {
    let mut search = Search::new(own.dimension, own.most_rows)
        .length(own.length)
        .payloads(own.payloads, own.payload_limit);
    search = own.tolerance.into_iter().fold(search, Search::tolerance);
    search = own.threshold.into_iter().fold(search, Search::threshold);
    search = own.gap.into_iter().fold(search, Search::gap);
    search = own.most_matches.into_iter().fold(search, Search::most_matches);
    search = own.insecure_degree.into_iter().fold(search, Search::insecure_degree);
    run(py, move || Ok(Handle::new(search.plan()?)))
}

/// With an interface it makes one. It gives that too.
#[pyfunction]
fn index_open(py: Python<'_>, folder: PathBuf, interface: Option<Handle>) -> Outcome<(Handle, Handle)> {
    run(py, move || {
        let index = match interface {
            Some(own) => Index::create(folder, own.get()?)?,
            None => Index::open(folder)?,
        };
        Ok((Handle::new(index.clone()), Handle::new(index.interface().clone())))
    })
}

/// Its rows, its next one, its bytes, and whether it is encrypted.
#[pyfunction]
fn index_counts(index: &Handle) -> Outcome<(u64, u64, u64, Option<bool>)> {
    let index = index.get::<Index>()?;
    Ok((index.rows()?, index.next_row()?, index.bytes()?, index.is_encrypted()?))
}

pub(crate) fn whole_numbers(bytes: &[u8]) -> Vec<u64> {
    bytemuck::pod_collect_to_vec(bytes)
}

/// With no party, the rows are clear.
#[pyfunction]
fn index_add(
    py: Python<'_>,
    index: Handle,
    party: Option<Handle>,
    vectors: Incoming,
    payloads: &[u8],
) -> Outcome<(u64, u64)> {
    let (vectors, payloads) = (tensor(&vectors)?, whole_numbers(payloads));
    let add = move || match &party {
        Some(party) => Ok(index.get::<Index>()?.add(encryptor(party)?, &vectors, &payloads)?),
        None => Ok(index.get::<Index>()?.add_clear(&vectors, &payloads)?),
    };
    run(py, add).map(|rows| (rows.start, rows.end))
}

#[pyfunction]
fn rows_check(interface: &Handle, vectors: Incoming, payloads: &[u8]) -> Outcome<()> {
    Ok(check_rows(interface.get()?, &tensor(&vectors)?, &whole_numbers(payloads))?)
}

#[pyfunction]
fn rows_encrypt(
    py: Python<'_>,
    party: Handle,
    first: u64,
    vectors: Incoming,
    payloads: &[u8],
    path: PathBuf,
) -> Outcome<()> {
    let (vectors, payloads) = (tensor(&vectors)?, whole_numbers(payloads));
    run(py, move || {
        let party = encryptor(&party)?;
        Ok(vulkhe::save_file(path, false, |to| {
            encrypt_rows(party, first, &vectors, &payloads, BufWriter::new(to))
        })?)
    })
}

#[pyfunction]
fn index_add_file(py: Python<'_>, index: Handle, path: PathBuf) -> Outcome<(u64, u64)> {
    run(py, move || {
        let index = index.get::<Index>()?;
        Ok(vulkhe::load_file(path, false, |from: &mut dyn Read| index.add_encrypted(from))
            .map(|rows| (rows.start, rows.end))?)
    })
}

#[pyfunction]
fn index_remove(py: Python<'_>, index: Handle, rows: &[u8]) -> Outcome<u64> {
    let rows = whole_numbers(rows);
    run(py, move || Ok(index.get::<Index>()?.remove(&rows)?))
}

pub(crate) fn wanted(name: &str) -> Outcome<Wanted> {
    match name {
        "count" => Ok(Wanted::Count),
        "matches" => Ok(Wanted::Matches),
        "scores" => Ok(Wanted::Scores),
        _ => Err(Failure::new(
            "InputError",
            format!("`wanted` cannot be {name:?}; use \"count\", \"matches\" or \"scores\""),
        )),
    }
}

#[pyfunction]
fn query_new(py: Python<'_>, party: Handle, vector: Incoming, kind: &str) -> Outcome<Handle> {
    let (vector, wanted) = (tensor(&vector)?, wanted(kind)?);
    run(py, move || Ok(Handle::new(Query::new(encryptor(&party)?, vector.values(), wanted)?)))
}

/// Of a query or an answer.
#[pyfunction]
fn search_wanted(message: &Handle) -> Outcome<String> {
    let wanted =
        message.peek::<Query>().map_or_else(|| message.get().map(Answer::wanted), |own| Ok(own.wanted()))?;
    Ok(format!("{wanted:?}").to_lowercase())
}

/// The searcher, and its device's name.
#[pyfunction]
fn searcher_new(py: Python<'_>, keys: Handle, device: DeviceChoice) -> Outcome<(Handle, String)> {
    let options = options(device)?;
    run(py, move || {
        let searcher = Searcher::with_options(keys.get()?, &options)?;
        let name = searcher.engine().device_name().to_string();
        Ok((Handle::on(searcher, Searcher::engine), name))
    })
}

#[pyfunction]
fn searcher_search(
    searcher: Handle,
    index: Handle,
    query: Handle,
    shard: (u32, u32),
    report: &Bound<'_, PyAny>,
) -> Outcome<Handle> {
    watched(report.py(), Some(report), move |watch| {
        Ok(Handle::new(searcher.get::<Searcher>()?.search_shard(
            index.get()?,
            query.get()?,
            shard,
            watch.callback(),
        )?))
    })
}

#[pyfunction]
fn answer_join(py: Python<'_>, parts: Vec<Handle>) -> Outcome<Handle> {
    run(py, move || Ok(Handle::new(Answer::join(&cloned(&parts)?)?)))
}

#[pyfunction]
fn answer_check(answer: &Handle, query: &Handle) -> Outcome<()> {
    Ok(answer.get::<Answer>()?.check_answers(query.get()?)?)
}

#[pyfunction]
fn answer_count(py: Python<'_>, answer: Handle, client: Handle) -> Outcome<u64> {
    run(py, move || Ok(answer.get::<Answer>()?.count(client.get()?)?))
}

/// The sure ones' rows and payloads, and why there may be others.
#[pyfunction]
fn answer_matches(
    py: Python<'_>,
    answer: Handle,
    client: Handle,
) -> Outcome<(Vec<u64>, Vec<u64>, Option<String>)> {
    let (found, shortfall) = run(py, move || Ok(answer.get::<Answer>()?.sure_matches(client.get()?)?))?;
    Ok((found.rows, found.payloads, shortfall.map(for_python)))
}

#[pyfunction]
fn answer_scores(py: Python<'_>, answer: Handle, client: Handle) -> Outcome<(Vec<u64>, Vec<f64>)> {
    run(py, move || Ok(answer.get::<Answer>()?.scores(client.get()?).map(|own| (own.rows, own.values))?))
}

pub(crate) fn add(module: &Bound<'_, PyModule>) -> PyResult<()> {
    crate::export!(module: search_plan, index_open, index_counts, index_add, rows_check, rows_encrypt, index_add_file, index_remove, query_new,
        search_wanted, searcher_new, searcher_search, answer_join, answer_check, answer_count, answer_matches, answer_scores)
}
