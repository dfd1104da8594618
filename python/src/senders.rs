//! Public keys, and the inputs that a server keeps.

use pyo3::prelude::*;
use vulkhe_program::{Client, EncryptionKey, Encryptor, Program, Server};

use crate::failure::Outcome;
use crate::handle::{Handle, Incoming, tensors};
use crate::jobs::run;

/// A client's too.
pub(crate) fn encryptor(party: &Handle) -> Outcome<&Encryptor> {
    party.peek::<Client>().map_or_else(|| party.get(), |client| Ok(client.as_ref()))
}

#[pyfunction]
fn client_public_key(py: Python<'_>, client: Handle) -> Outcome<Handle> {
    run(py, move || Ok(Handle::new(client.get::<Client>()?.public_key()?)))
}

#[pyfunction]
fn client_decryptions_left(client: &Handle) -> Outcome<Option<u64>> {
    Ok(client.get::<Client>()?.decryptions_left()?)
}

#[pyfunction]
fn key_fingerprint(key: &Handle) -> Outcome<String> {
    Ok(key.get::<EncryptionKey>()?.fingerprint())
}

#[pyfunction]
fn encryptor_new(interface: &Handle, key: &Handle, fingerprint: Option<&str>) -> Outcome<Handle> {
    let key = key.get::<EncryptionKey>()?;
    fingerprint.map(|own| key.check_fingerprint(own)).transpose()?;
    Ok(Handle::new(Encryptor::new(interface.get()?, key)?))
}

#[pyfunction]
fn encrypt_stored(py: Python<'_>, party: Handle, values: Vec<Incoming>) -> Outcome<Handle> {
    let values = tensors(&values)?;
    run(py, move || Ok(Handle::new(encryptor(&party)?.encrypt_stored(&values.iter().collect::<Vec<_>>())?)))
}

#[pyfunction]
fn program_with_clear(program: &Handle, values: Vec<Incoming>) -> Outcome<Handle> {
    Ok(Handle::new(
        program.get::<Program>()?.with_clear_inputs(&tensors(&values)?.iter().collect::<Vec<_>>())?,
    ))
}

#[pyfunction]
fn server_with_inputs(
    py: Python<'_>,
    server: Handle,
    stored: Option<Handle>,
    clear: Option<Vec<Incoming>>,
) -> Outcome<Handle> {
    let clear = clear.as_deref().map(tensors).transpose()?;
    run(py, move || {
        let mut own = server.get::<Server>()?.clone();
        if let Some(stored) = stored {
            own = own.with_stored_inputs(stored.get()?)?;
        }
        if let Some(clear) = clear {
            own = own.with_clear_inputs(&clear.iter().collect::<Vec<_>>())?;
        }
        Ok(server.beside(own))
    })
}

pub(crate) fn add(module: &Bound<'_, PyModule>) -> PyResult<()> {
    crate::export!(module: client_public_key, client_decryptions_left, key_fingerprint, encryptor_new, encrypt_stored,
        program_with_clear, server_with_inputs)
}
