//! Collections and stored inputs on a server.

use pyo3::prelude::*;
use vulkhe_program::serving::client_copy;
use vulkhe_service::{Remote, RemoteSender};

use crate::failure::Outcome;
use crate::handle::{Handle, Incoming, tensor, tensors};
use crate::jobs::waiting;
use crate::programs::{Results, results};
use crate::search::{wanted, whole_numbers};
use crate::service::{Connection, builder};
use crate::wording::for_python;

#[pyfunction]
fn remote_client(remote: &Handle) -> Outcome<Handle> {
    Ok(Handle::new(client_copy(remote.get::<Remote>()?.client())))
}

#[pyfunction]
fn remote_store(py: Python<'_>, remote: Handle, values: Vec<Incoming>) -> Outcome<()> {
    let values = tensors(&values)?;
    waiting(py, None, move |_| Ok(remote.get::<Remote>()?.store(&values.iter().collect::<Vec<_>>())?))
}

#[pyfunction]
fn collection_open(py: Python<'_>, remote: Handle, name: String) -> Outcome<String> {
    waiting(py, None, move |_| Ok(remote.get::<Remote>()?.open_collection(&name)?))
}

#[pyfunction]
fn collection_delete(py: Python<'_>, remote: Handle, name: String) -> Outcome<()> {
    waiting(py, None, move |_| Ok(remote.get::<Remote>()?.delete_collection(&name)?))
}

#[pyfunction]
fn collection_size(py: Python<'_>, remote: Handle, name: String) -> Outcome<u64> {
    waiting(py, None, move |_| Ok(remote.get::<Remote>()?.collection_size(&name)?))
}

#[pyfunction]
fn collection_total(py: Python<'_>, remote: Handle, name: String) -> Outcome<Handle> {
    waiting(py, None, move |_| Ok(Handle::new(remote.get::<Remote>()?.total(&name)?)))
}

/// A request's name, and its results or else why it has none.
type Named<'py> = (String, Option<Results<'py>>, Option<String>);

#[pyfunction]
fn collection_results<'py>(
    remote: Handle,
    name: String,
    report: &Bound<'py, PyAny>,
) -> Outcome<Vec<Named<'py>>> {
    let all = waiting(report.py(), Some(report), move |watch| {
        Ok(remote.get::<Remote>()?.results(&name, watch.callback())?)
    })?;
    let named = |(name, outcome): (String, vulkhe_service::Result<_>)| match outcome {
        Ok(own) => (name, Some(results(report.py(), own)), None),
        Err(error) => (name, None, Some(for_python(error))),
    };
    Ok(all.into_iter().map(named).collect())
}

/// For its owner, or for a sender, which knows the name.
#[pyfunction]
fn collection_add_rows(
    party: Handle,
    name: String,
    vectors: Incoming,
    payloads: &[u8],
    report: &Bound<'_, PyAny>,
) -> Outcome<Vec<u64>> {
    let (vectors, payloads) = (tensor(&vectors)?, whole_numbers(payloads));
    waiting(report.py(), Some(report), move |watch| match party.peek::<RemoteSender>() {
        Some(sender) => Ok(sender.add_rows(&vectors, &payloads, watch.callback())?),
        None => Ok(party.get::<Remote>()?.add_rows(&name, &vectors, &payloads, watch.callback())?),
    })
}

#[pyfunction]
fn collection_remove_rows(py: Python<'_>, remote: Handle, name: String, rows: &[u8]) -> Outcome<u64> {
    let rows = whole_numbers(rows);
    waiting(py, None, move |_| Ok(remote.get::<Remote>()?.remove_rows(&name, &rows)?))
}

#[pyfunction]
fn collection_search(
    remote: Handle,
    name: String,
    vector: Incoming,
    kind: &str,
    report: &Bound<'_, PyAny>,
) -> Outcome<Handle> {
    let (vector, wanted) = (tensor(&vector)?, wanted(kind)?);
    waiting(report.py(), Some(report), move |watch| {
        Ok(Handle::new(remote.get::<Remote>()?.search(&name, vector.values(), wanted, watch.callback())?))
    })
}

/// The sender, its interface and its public key.
#[pyfunction]
fn sender_connect(
    py: Python<'_>,
    own: Connection,
    name: String,
    fingerprint: String,
) -> Outcome<(Handle, Handle, Handle)> {
    let builder = builder(own)?;
    let sender = waiting(py, None, move |_| Ok(builder.connect_sender(&name, &fingerprint)?))?;
    let (interface, key) = (sender.encryptor().interface().clone(), sender.public_key().clone());
    Ok((Handle::new(sender), Handle::new(interface), Handle::new(key)))
}

#[pyfunction]
fn sender_send(py: Python<'_>, sender: Handle, request: Handle) -> Outcome<Option<String>> {
    waiting(py, None, move |_| Ok(sender.get::<RemoteSender>()?.send(request.get()?)?))
}

pub(crate) fn add(module: &Bound<'_, PyModule>) -> PyResult<()> {
    crate::export!(module: remote_client, remote_store, collection_open, collection_delete, collection_size, collection_total,
        collection_results, collection_add_rows, collection_remove_rows, collection_search, sender_connect, sender_send)
}
