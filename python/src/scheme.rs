//! Parameters, keys, plaintexts and ciphertexts.

use pyo3::prelude::*;
use serde_json::json;
use vulkhe::{
    Bootstrapping, Ciphertext, Complex64, Needs, Parameters, Plaintext, PublicKey, SecretKey, Security,
};
use zeroize::Zeroizing;

use crate::failure::{Failure, Outcome};
use crate::handle::{Handle, Incoming, Outgoing, check_vulkan, numbers, outgoing};
use crate::jobs::{run, watched};

fn security(bits: Option<u32>) -> Outcome<Security> {
    match bits {
        None => Ok(Security::None),
        Some(128) => Ok(Security::Bits128),
        Some(192) => Ok(Security::Bits192),
        Some(256) => Ok(Security::Bits256),
        Some(other) => Err(Failure::new(
            "InputError",
            format!("the security cannot be {other}; use 128, 192, 256 or None"),
        )),
    }
}

/// The bytes have real and imaginary parts in turn.
pub(crate) fn complex((_, bytes): &Incoming) -> Vec<Complex64> {
    numbers(bytes).chunks_exact(2).map(|parts| Complex64::new(parts[0], parts[1])).collect()
}

#[pyfunction]
fn parameters_new(
    py: Python<'_>,
    degree: usize,
    bits: Vec<u32>,
    security_bits: Option<u32>,
    hybrid: (usize, usize),
) -> Outcome<Handle> {
    let builder = Parameters::builder(degree)
        .prime_bits(&bits)
        .security(security(security_bits)?)
        .hybrid(hybrid.0, hybrid.1);
    run(py, move || Ok(Handle::new(builder.build()?)))
}

#[pyfunction]
fn parameters_for_needs(
    py: Python<'_>,
    depth: usize,
    bits: u32,
    sizes: (f64, Option<f64>, f64),
    slots: usize,
    hybrid: bool,
    security_bits: Option<u32>,
) -> Outcome<Handle> {
    let (max_value, error_gain, error_growth) = sizes;
    let needs = (error_gain.into_iter().fold(Needs::new(depth, bits), Needs::error_gain))
        .max_value(max_value)
        .error_growth(error_growth)
        .slots(slots)
        .hybrid(hybrid)
        .security(security(security_bits)?);
    run(py, move || Ok(Handle::new(needs.parameters()?)))
}

/// The slots, whether the data is real, the passes, the levels with their bits, and an insecure degree.
type Variation = (Option<usize>, bool, usize, Option<(usize, u32)>, Option<usize>);

#[pyfunction]
fn parameters_for_bootstrapping(
    py: Python<'_>,
    preset: &str,
    max_value: f64,
    variation: Variation,
) -> Outcome<Handle> {
    let (slots, real, passes, levels, degree) = variation;
    let chosen = match preset {
        "fast" => Bootstrapping::fast(max_value),
        "precise" => Bootstrapping::precise(max_value),
        "small" => Bootstrapping::small(max_value),
        other => {
            return Err(Failure::new(
                "InputError",
                format!("the preset cannot be {other:?}; use \"fast\", \"precise\" or \"small\""),
            ));
        }
    };
    let chosen = slots.into_iter().fold(chosen.real(real).passes(passes), Bootstrapping::slots);
    let chosen = levels.into_iter().fold(chosen, |chosen, (levels, bits)| chosen.levels(levels, bits));
    let chosen =
        degree.into_iter().fold(chosen, |chosen, degree| chosen.degree(degree).security(Security::None));
    run(py, move || Ok(Handle::new(chosen.parameters()?)))
}

/// As JSON.
#[pyfunction]
fn parameters_describe(py: Python<'_>, parameters: Handle) -> Outcome<String> {
    run(py, move || {
        let own = parameters.get::<Parameters>()?;
        let report = own.bootstrap_report().ok().map(|report| {
            json!([
                report.levels,
                report.slots,
                report.max_value,
                report.mean_bits,
                report.worst_bits,
                report.failure_log2.max(f64::MIN),
                report.key_bytes
            ])
        });
        Ok(json!([
            own.to_string(),
            own.degree(),
            own.primes(),
            own.scale(),
            own.top_level(),
            own.depth(),
            report
        ])
        .to_string())
    })
}

/// With no axes, the value fills every slot.
#[pyfunction]
fn encode(
    py: Python<'_>,
    parameters: Handle,
    values: Incoming,
    scale: f64,
    level: Option<usize>,
) -> Outcome<Handle> {
    run(py, move || {
        let parameters = parameters.get::<Parameters>()?;
        let values = complex(&values).repeat(if values.0.is_empty() { parameters.slots() } else { 1 });
        let at_level = |level| Plaintext::encode_at(parameters, &values, scale, level);
        Ok(Handle::new(level.map_or_else(|| Plaintext::encode(parameters, &values, scale), at_level)?))
    })
}

#[pyfunction]
fn decode(py: Python<'_>, plaintext: Handle) -> Outcome<Outgoing<'_>> {
    let slots = run(py, move || Ok(plaintext.get::<Plaintext>()?.decode_complex_checked()?))?;
    let parts = Zeroizing::new(slots.iter().flat_map(|slot| [slot.re, slot.im]).collect::<Vec<_>>());
    Ok(outgoing(py, &[slots.len(), 2], &parts))
}

#[pyfunction]
fn level_and_scale(value: &Handle) -> Outcome<(usize, f64)> {
    let of_ciphertext = || value.get::<Ciphertext>().map(|own| (own.level(), own.scale()));
    value.peek::<Plaintext>().map_or_else(of_ciphertext, |own| Ok((own.level(), own.scale())))
}

#[pyfunction]
fn secret_new(py: Python<'_>, parameters: Handle) -> Outcome<Handle> {
    run(py, move || Ok(Handle::new(SecretKey::generate(parameters.get()?)?)))
}

/// With no steps, Galois keys are those for all powers of two.
#[pyfunction]
fn secret_make(
    secret: Handle,
    kind: String,
    steps: Option<Vec<isize>>,
    conjugates: bool,
    report: &Bound<'_, PyAny>,
) -> Outcome<Handle> {
    watched(report.py(), Some(report), move |watch| {
        let secret = secret.get::<SecretKey>()?;
        Ok(match (&kind[..], steps) {
            ("PublicKey", _) => Handle::new(secret.public_key()?),
            ("RelinKey", _) => Handle::new(secret.relin_key()?),
            ("BootstrapKeys", _) => Handle::new(secret.bootstrap_keys_with_progress(watch.callback())?),
            (_, None) => Handle::new(secret.default_galois_keys()?),
            (_, Some(steps)) => {
                let parameters = secret.parameters();
                let elements =
                    steps.into_iter().filter(|&step| step != 0).map(|step| parameters.rotation_element(step));
                let elements = elements.chain(conjugates.then(|| Ok(parameters.conjugation_element())));
                Handle::new(secret.galois_keys_for_elements(&elements.collect::<Result<Vec<_>, _>>()?)?)
            }
        })
    })
}

/// With a secret key or a public one.
pub(crate) fn encrypted(key: &Handle, plaintext: &Plaintext) -> vulkhe::Result<Ciphertext> {
    match (key.peek::<SecretKey>(), key.peek::<PublicKey>()) {
        (Some(secret), _) => secret.encrypt(plaintext),
        (_, Some(public)) => public.encrypt(plaintext),
        _ => Err(vulkhe::Error::Argument {
            name: "the key",
            value: "of this kind".into(),
            remedy: "give a secret or a public one".into(),
        }),
    }
}

#[pyfunction]
fn encrypt(py: Python<'_>, key: Handle, plaintext: Handle) -> Outcome<Handle> {
    run(py, move || Ok(Handle::new(encrypted(&key, plaintext.get()?)?)))
}

#[pyfunction]
fn decrypt(py: Python<'_>, secret: Handle, ciphertext: Handle) -> Outcome<Handle> {
    run(py, move || Ok(Handle::new(secret.get::<SecretKey>()?.decrypt(ciphertext.get()?)?)))
}

/// Each one's index, name, driver and memory.
#[pyfunction]
fn devices(py: Python<'_>) -> Outcome<Vec<(usize, String, String, u64)>> {
    check_vulkan()?;
    run(py, || match vulkhe::devices() {
        Err(vulkhe::EngineError::NoDevice { .. }) => Ok(Vec::new()),
        found => Ok(found?
            .into_iter()
            .map(|device| (device.index, device.name, device.driver, device.memory))
            .collect()),
    })
}

pub(crate) fn add(module: &Bound<'_, PyModule>) -> PyResult<()> {
    crate::export!(module: parameters_new, parameters_for_needs, parameters_for_bootstrapping, parameters_describe, encode, decode,
        level_and_scale, secret_new, secret_make, encrypt, decrypt, devices)
}
