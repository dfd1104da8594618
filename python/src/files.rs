//! Every object's file, as bytes or at a path.

use std::io::{Read, Write};
use std::path::PathBuf;

use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3::types::PyBytes;
use vulkhe::{
    BootstrapKeys, Ciphertext, Compression, Format, GaloisKeys, Parameters, ParametersBuilder, Plaintext,
    PublicKey, RelinKey, SecretKey, Security, load_file, save_file, tenseal,
};
use vulkhe_program::similarity::{Answer, Query};
use vulkhe_program::totals::Total;
use vulkhe_program::{
    Client, EncryptionKey, EvaluationKeys, Interface, Program, Reply, Request, StoredInputs,
};
use zeroize::Zeroizing;

use crate::failure::{Failure, Outcome};
use crate::handle::Handle;
use crate::jobs::run;

/// The compression's name, SEAL 4's minor version, and whether to use seeds.
type Style = (Option<String>, Option<u8>, bool);

fn format((compression, seal4, seeded): Style) -> Outcome<Format> {
    let compression = match compression.as_deref() {
        None => Compression::None,
        Some("zlib") => Compression::Zlib,
        Some("zstd") => Compression::Zstd,
        Some(other) => {
            return Err(Failure::new(
                "InputError",
                format!("the compression cannot be {other:?}; use None, \"zlib\" or \"zstd\""),
            ));
        }
    };
    Ok(seal4.into_iter().fold(Format::new().compression(compression).seeded(seeded), Format::seal4))
}

fn write(object: &Handle, format: Format, to: &mut dyn Write) -> Outcome<()> {
    macro_rules! first_of {
        ($own:ident: $($Kind:ty),+ => $write:expr) => {$(
            if let Some($own) = object.peek::<$Kind>() {
                return Ok($write?);
            }
        )+};
    }
    first_of!(own: Parameters, Plaintext, Ciphertext, SecretKey, PublicKey, RelinKey, GaloisKeys, BootstrapKeys => own.write_to(to, format));
    first_of!(own: Program, Interface, EvaluationKeys, Request, Reply => own.write_to(to));
    first_of!(own: EncryptionKey, StoredInputs, Total, Query, Answer => own.write_to(to));
    first_of!(own: tenseal::Context, tenseal::Vector, tenseal::Tensor => to.write_all(&Zeroizing::new(own.to_bytes(format)?)).map_err(vulkhe::Error::from));
    Ok(object.get::<Client>()?.write_secret_to(to)?)
}

/// `context` is the parameters or the interface, for a kind that needs one.
fn read(kind: &str, context: Option<&Handle>, from: &mut dyn Read) -> Outcome<Handle> {
    let context = || context.ok_or_else(|| Failure::new("InputError", format!("a {kind} is not read alone")));
    let mut whole = || {
        let mut bytes = Zeroizing::new(Vec::new());
        from.read_to_end(&mut bytes).map(|_| bytes).map_err(vulkhe::Error::from)
    };
    Ok(match kind {
        "Context" => Handle::new(tenseal::Context::from_bytes(&whole()?)?),
        "Vector" => Handle::new(tenseal::Vector::from_bytes(context()?.get()?, &whole()?)?),
        "Tensor" => Handle::new(tenseal::Tensor::from_bytes(context()?.get()?, &whole()?)?),
        "Parameters" => Handle::new(Parameters::read_from(from)?),
        "InsecureParameters" => Handle::new(
            ParametersBuilder::read_from(from)?.security(Security::None).table_limit(1 << 31).build()?,
        ),
        "Plaintext" => Handle::new(Plaintext::read_from(context()?.get()?, from)?),
        "Ciphertext" => Handle::new(Ciphertext::read_from(context()?.get()?, from)?),
        "SecretKey" => Handle::new(SecretKey::read_from(context()?.get()?, from)?),
        "PublicKey" => Handle::new(PublicKey::read_from(context()?.get()?, from)?),
        "RelinKey" => Handle::new(RelinKey::read_from(context()?.get()?, from)?),
        "GaloisKeys" => Handle::new(GaloisKeys::read_from(context()?.get()?, from)?),
        "BootstrapKeys" => Handle::new(BootstrapKeys::read_from(context()?.get()?, from)?),
        "Program" => Handle::new(Program::read_from(from)?),
        "Interface" => Handle::new(Interface::read_from(from)?),
        "EvaluationKeys" => Handle::new(EvaluationKeys::read_from(context()?.get()?, from)?),
        "Request" => Handle::new(Request::read_from(context()?.get()?, from)?),
        "Reply" => Handle::new(Reply::read_from(context()?.get()?, from)?),
        "EncryptionKey" => Handle::new(EncryptionKey::read_from(context()?.get()?, from)?),
        "StoredInputs" => Handle::new(StoredInputs::read_from(context()?.get()?, from)?),
        "Total" => Handle::new(Total::read_from(context()?.get()?, from)?),
        "Query" => Handle::new(Query::read_from(context()?.get()?, from)?),
        "Answer" => Handle::new(Answer::read_from(context()?.get()?, from)?),
        _ => Handle::new(Client::read_secret_from(context()?.get()?, from)?),
    })
}

#[pyfunction]
fn to_bytes(py: Python<'_>, object: Handle, style: Style) -> Outcome<Bound<'_, PyBytes>> {
    let mut bytes = Vec::new();
    run(py, move || write(&object, format(style)?, &mut bytes).map(|()| bytes))
        .map(|bytes| PyBytes::new(py, &bytes))
}

#[pyfunction]
fn save(py: Python<'_>, object: Handle, style: Style, path: PathBuf, secret: bool) -> Outcome<()> {
    run(py, move || match object.peek::<Client>() {
        Some(client) => Ok(client.save_secret(path)?),
        None => save_file(path, secret, |to| write(&object, format(style)?, to)),
    })
}

#[pyfunction]
fn from_bytes(py: Python<'_>, kind: String, context: Option<Handle>, data: PyBackedBytes) -> Outcome<Handle> {
    run(py, move || read(&kind, context.as_ref(), &mut &data[..]))
}

#[pyfunction]
fn load(
    py: Python<'_>,
    kind: String,
    context: Option<Handle>,
    path: PathBuf,
    secret: bool,
) -> Outcome<Handle> {
    run(py, move || match context.as_ref().and_then(Handle::peek).filter(|_| secret) {
        Some(interface) => Ok(Handle::new(Client::load_secret(interface, path)?)),
        None => load_file(path, secret, |from| read(&kind, context.as_ref(), from)),
    })
}

pub(crate) fn add(module: &Bound<'_, PyModule>) -> PyResult<()> {
    crate::export!(module: to_bytes, save, from_bytes, load)
}
