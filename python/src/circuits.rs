//! Evaluators, managed values and circuits.

use pyo3::prelude::*;
use vulkhe::{
    BootstrapKeys, Ciphertext, Circuit, Complex64, Evaluator, GaloisKeys, Managed, Matrix, Polynomial,
    PreparedMatrix, SlotSum,
};

use crate::failure::{Failure, Outcome};
use crate::handle::{DeviceChoice, Handle, Incoming, cloned, options};
use crate::jobs::{run, watched};
use crate::scheme::complex;

/// The evaluator, and its device's name.
#[pyfunction]
fn evaluator_new(
    parameters: Handle,
    keys: Vec<Handle>,
    device: DeviceChoice,
    report: &Bound<'_, PyAny>,
) -> Outcome<(Handle, String)> {
    let options = options(device)?;
    watched(report.py(), Some(report), move |watch| {
        let mut evaluator = Evaluator::with_options(parameters.get()?, &options)?;
        for key in keys {
            evaluator = match (key.peek::<BootstrapKeys>(), key.peek::<GaloisKeys>()) {
                (Some(keys), _) => evaluator.with_bootstrap_keys_and_progress(keys, watch.callback()),
                (_, Some(keys)) => evaluator.with_galois_keys(keys),
                _ => evaluator.with_relin_key(key.get()?),
            }?;
        }
        let name = evaluator.engine().device_name();
        Ok((Handle::on(evaluator, Evaluator::engine), name))
    })
}

/// A managed value and its level. Any error that it holds is raised now.
fn made(beside: &Handle, value: Managed) -> Outcome<(Handle, usize)> {
    let level = value.level()?;
    Ok((beside.beside(value), level))
}

#[pyfunction]
fn manage(py: Python<'_>, evaluator: Handle, ciphertexts: Vec<Handle>) -> Outcome<(Handle, usize)> {
    run(py, move || {
        let own = evaluator.get::<Evaluator>()?;
        made(&evaluator, own.manage(&own.upload_batch(&cloned::<Ciphertext>(&ciphertexts)?)?))
    })
}

fn unknown(name: &str) -> Failure {
    Failure::new(
        "UnsupportedError",
        format!("`{name}` does not take this operand; divide by clear numbers, or use a program"),
    )
}

/// With a circuit or another managed value, or with neither.
#[pyfunction]
fn managed_apply(
    py: Python<'_>,
    name: String,
    value: Handle,
    other: Option<Handle>,
    whole: i64,
) -> Outcome<(Handle, usize)> {
    run(py, move || {
        let x = value.get::<Managed>()?;
        let result = match (&name[..], &other) {
            ("add", Some(other)) => x + other.get::<Managed>()?,
            ("subtract", Some(other)) => x - other.get::<Managed>()?,
            ("multiply", Some(other)) => x * other.get::<Managed>()?,
            ("apply", Some(other)) => x.apply(circuit(other)?),
            ("negate", None) => -x,
            ("power", None) => x.pow(whole as u32),
            ("rotate", None) => x.rotate(whole as isize),
            ("conjugate", None) => x.conjugate(),
            ("bootstrap", None) => x.bootstrap(),
            ("sum_items", None) => x.sum_items(),
            _ => return Err(unknown(&name)),
        };
        made(&value, result)
    })
}

/// With a number, which has no axes, or a vector.
#[pyfunction]
fn managed_with_clear(
    py: Python<'_>,
    name: String,
    value: Handle,
    clear: Incoming,
) -> Outcome<(Handle, usize)> {
    run(py, move || {
        macro_rules! with {
            ($x:expr, $y:expr) => {
                match &name[..] {
                    "add" => $x + $y,
                    "subtract" => $x - $y,
                    "multiply" => $x * $y,
                    "divide" => $x / $y,
                    _ => return Err(unknown(&name)),
                }
            };
        }
        let (x, numbers): (_, Vec<Complex64>) = (value.get::<Managed>()?, complex(&clear));
        made(
            &value,
            if let ([], &[number]) = (&clear.0[..], &numbers[..]) {
                with!(x, number)
            } else {
                with!(x, &numbers)
            },
        )
    })
}

#[pyfunction]
fn managed_download(py: Python<'_>, value: Handle) -> Outcome<Vec<Handle>> {
    run(py, move || Ok(value.get::<Managed>()?.download_batch()?.into_iter().map(Handle::new).collect()))
}

fn circuit(handle: &Handle) -> Outcome<&dyn Circuit> {
    Ok(match (handle.peek::<Polynomial>(), handle.peek::<PreparedMatrix>()) {
        (Some(polynomial), _) => polynomial,
        (_, Some(matrix)) => matrix,
        _ => handle.get::<SlotSum>()?,
    })
}

/// Its depth and its rotations' steps.
#[pyfunction]
fn circuit_describe(handle: &Handle) -> Outcome<(usize, Vec<isize>)> {
    if let Some(matrix) = handle.peek::<Matrix>() {
        return Ok((matrix.depth(), matrix.rotation_steps()));
    }
    circuit(handle).map(|circuit| (circuit.depth(), circuit.rotation_steps()))
}

#[pyfunction]
fn polynomial_new(
    coefficients: Vec<f64>,
    is_chebyshev: bool,
    interval: Option<(f64, f64)>,
    first: Option<usize>,
) -> Outcome<Handle> {
    let polynomial = match interval {
        Some((low, high)) if is_chebyshev => Polynomial::chebyshev(&coefficients, low..=high)?,
        Some((low, high)) => Polynomial::power(&coefficients)?.on_interval(low..=high)?,
        None => Polynomial::power(&coefficients)?,
    };
    Ok(Handle::new(first.into_iter().fold(polynomial, |polynomial, count| polynomial.on_first(count))))
}

/// The Chebyshev coefficients.
#[pyfunction]
fn polynomial_fit(function: &Bound<'_, PyAny>, interval: (f64, f64), degree: usize) -> Outcome<Vec<f64>> {
    let raised = std::cell::Cell::new(None);
    let value = |x: f64| {
        function
            .call1((x,))
            .and_then(|y| y.extract())
            .map_err(|error| raised.set(Some(error)))
            .unwrap_or(f64::NAN)
    };
    let fitted = Polynomial::fit(value, interval.0..=interval.1, degree);
    raised.take().map_or_else(|| Ok(fitted?.coefficients().to_vec()), |error: PyErr| Err(error.into()))
}

#[pyfunction]
fn matrix_new(
    py: Python<'_>,
    parameters: Handle,
    entries: Incoming,
    shape: (usize, usize),
    clean_slots: bool,
) -> Outcome<Handle> {
    run(py, move || {
        let matrix = Matrix::dense(parameters.get()?, shape.0, shape.1, &complex(&entries))?;
        Ok(Handle::new(if clean_slots { matrix.with_clean_slots()? } else { matrix }))
    })
}

/// Encodes its diagonals for inputs like this value.
#[pyfunction]
fn matrix_prepare(py: Python<'_>, matrix: Handle, evaluator: Handle, value: Handle) -> Outcome<Handle> {
    run(py, move || {
        let (own, input) = (evaluator.get::<Evaluator>()?, value.get::<Managed>()?.value()?);
        // A spent value will be refreshed first.
        let (parameters, is_spent) = (own.parameters(), input.level() == own.parameters().lowest_level());
        let (scale, level) = if is_spent {
            (parameters.scale(), parameters.top_level())
        } else {
            (input.scale(), input.level())
        };
        Ok(evaluator.beside(matrix.get::<Matrix>()?.prepare(own, scale, level)?))
    })
}

#[pyfunction]
fn slot_sum_new(count: usize, stride: usize) -> Handle {
    Handle::new(SlotSum::strided(count, stride))
}

pub(crate) fn add(module: &Bound<'_, PyModule>) -> PyResult<()> {
    crate::export!(module: evaluator_new, manage, managed_apply, managed_with_clear, managed_download, circuit_describe, polynomial_new,
        polynomial_fit, matrix_new, matrix_prepare, slot_sum_new)
}
