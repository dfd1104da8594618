//! TenSEAL's contexts, vectors and tensors.

use pyo3::prelude::*;
use vulkhe::tenseal::{Context, Tensor, Vector};
use vulkhe::{Ciphertext, SecretKey};

use crate::failure::Outcome;
use crate::handle::{Handle, Incoming, cloned, numbers};
use crate::jobs::run;
use crate::scheme::encrypted;

/// The secret, public, relinearization and Galois keys.
type Keys = [Option<Handle>; 4];

/// A secret key has no `Clone`, so that copies are deliberate.
fn copied(secret: &SecretKey) -> Outcome<SecretKey> {
    let parameters = secret.parameters();
    let mut bytes = zeroize::Zeroizing::new(Vec::with_capacity(
        8 * parameters.degree() * parameters.primes().len() + 256,
    ));
    secret.write_to(&mut *bytes, vulkhe::Format::new())?;
    Ok(SecretKey::read_from(parameters, &bytes[..])?)
}

#[pyfunction]
fn tenseal_context(
    py: Python<'_>,
    parameters: Handle,
    keys: Keys,
    global_scale: Option<f64>,
) -> Outcome<Handle> {
    run(py, move || {
        let ([secret, public, relin, galois], mut context) = (keys, Context::new(parameters.get()?));
        context.secret_key = secret.map(|secret| copied(secret.get()?)).transpose()?;
        context.public_key = cloned(public.as_slice())?.pop();
        context.relin_key = cloned(relin.as_slice())?.pop();
        context.galois_keys = cloned(galois.as_slice())?.pop();
        (context.global_scale, context.symmetric) = (global_scale, context.public_key.is_none());
        Ok(Handle::new(context))
    })
}

#[pyfunction]
fn tenseal_context_parts(py: Python<'_>, context: Handle) -> Outcome<(Handle, Keys, Option<f64>)> {
    run(py, move || {
        let own = context.get::<Context>()?;
        let secret = own.secret_key.as_ref().map(copied).transpose()?.map(Handle::new);
        let keys = [
            secret,
            own.public_key.clone().map(Handle::new),
            own.relin_key.clone().map(Handle::new),
            own.galois_keys.clone().map(Handle::new),
        ];
        Ok((Handle::new(own.parameters.clone()), keys, own.global_scale))
    })
}

/// A tensor if `batch` says whether it is batched, and else a vector.
#[pyfunction]
fn tenseal_encrypt(
    py: Python<'_>,
    parameters: Handle,
    key: Handle,
    values: Incoming,
    scale: f64,
    batch: Option<bool>,
) -> Outcome<Handle> {
    run(py, move || {
        let (parameters, numbers, encrypt) =
            (parameters.get()?, numbers(&values.1), |plaintext: &_| encrypted(&key, plaintext));
        Ok(match batch {
            None => Handle::new(Vector::encrypt(parameters, &numbers, scale, encrypt)?),
            Some(batch) => {
                Handle::new(Tensor::encrypt(parameters, &numbers, &values.0, batch, scale, encrypt)?)
            }
        })
    })
}

/// Its ciphertexts, and its shape with any batch's axis.
#[pyfunction]
fn tenseal_array_parts(array: &Handle) -> Outcome<(Vec<Handle>, Vec<usize>)> {
    let handles = |ciphertexts: &[Ciphertext]| ciphertexts.iter().cloned().map(Handle::new).collect();
    if let Some(vector) = array.peek::<Vector>() {
        return Ok((handles(vector.chunks()), vec![vector.lengths().iter().sum()]));
    }
    let tensor = array.get::<Tensor>()?;
    Ok((handles(tensor.ciphertexts()), [tensor.batch_size().as_slice(), tensor.shape()].concat()))
}

#[pyfunction]
fn tenseal_array_like(array: &Handle, ciphertexts: Vec<Handle>) -> Outcome<Handle> {
    if let Some(vector) = array.peek::<Vector>() {
        return Ok(Handle::new(Vector::new(
            cloned(&ciphertexts)?,
            vector.lengths().to_vec(),
            vector.scale(),
        )?));
    }
    let tensor = array.get::<Tensor>()?;
    Ok(Handle::new(Tensor::new(
        cloned(&ciphertexts)?,
        tensor.shape().to_vec(),
        tensor.batch_size(),
        tensor.scale(),
    )?))
}

#[pyfunction]
fn tenseal_decrypt(py: Python<'_>, array: Handle, secret: Handle) -> Outcome<crate::handle::Outgoing<'_>> {
    let values = zeroize::Zeroizing::new(run(py, move || match array.peek::<Vector>() {
        Some(vector) => Ok(vector.decrypt(secret.get()?)?),
        None => Ok(array.get::<Tensor>()?.decrypt(secret.get()?)?),
    })?);
    Ok(crate::handle::outgoing(py, &[values.len()], &values))
}

pub(crate) fn add(module: &Bound<'_, PyModule>) -> PyResult<()> {
    crate::export!(module: tenseal_context, tenseal_context_parts, tenseal_encrypt, tenseal_array_parts, tenseal_array_like, tenseal_decrypt)
}
