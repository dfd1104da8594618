//! The operations that a trace records.

use std::sync::{Arc, Mutex, PoisonError};

use pyo3::prelude::*;
use vulkhe_program::{Array, Tensor, Window, with_origin};

use crate::failure::{Failure, Outcome};
use crate::handle::{Handle, Incoming, Outgoing, cloned, outgoing, tensor};

/// An array and its shape.
pub(crate) type Made = (Handle, Vec<usize>);

pub(crate) fn made(place: &str, build: impl FnOnce() -> Outcome<Array>) -> Outcome<Made> {
    let array = with_origin(place, build)?;
    let shape = array.shape()?.to_vec();
    Ok((Handle::new(array), shape))
}

#[pyfunction]
fn array_input(name: &str, shape: Vec<usize>, is_whole: bool, place: &str) -> Outcome<Made> {
    made(place, || Ok(if is_whole { Array::whole_input(name, &shape) } else { Array::input(name, &shape) }))
}

#[pyfunction]
fn array_clear(values: Incoming, place: &str) -> Outcome<Made> {
    made(place, || Ok(Array::clear(tensor(&values)?)))
}

#[pyfunction]
fn array_values<'py>(py: Python<'py>, array: &Handle) -> Outcome<Outgoing<'py>> {
    let values = Tensor::try_from(array.get::<Array>()?)?;
    Ok(outgoing(py, values.shape(), values.values()))
}

#[pyfunction]
fn array_gather(array: &Handle, indices: Incoming, place: &str) -> Outcome<Made> {
    let numbers: Vec<usize> = tensor(&indices)?.values().iter().map(|&index| index as usize).collect();
    made(place, || Ok(array.get::<Array>()?.gather(&numbers, &indices.0)))
}

/// From its strides, dilations, and padding before and after.
fn window(numbers: &[isize]) -> Window {
    let pair = |first: usize| [first, first + 1].map(|index| numbers[index].unsigned_abs());
    Window::new().stride(pair(0)).dilation(pair(2)).uneven_padding(pair(4), pair(6))
}

fn tanh_gelu(x: f64) -> f64 {
    x * (1.0 + (std::f64::consts::FRAC_2_PI.sqrt() * (x + 0.044715 * x.powi(3))).tanh()) / 2.0
}

#[pyfunction]
fn array_apply(name: &str, operands: Vec<Handle>, axes: Vec<isize>, place: &str) -> Outcome<Made> {
    let operands: Vec<Array> = cloned(&operands)?;
    made(place, || {
        Ok(match (name, &operands[..], &axes[..]) {
            ("add", [a, b], []) => a + b,
            ("subtract", [a, b], []) => a - b,
            ("multiply", [a, b], []) => a * b,
            ("divide", [a, b], []) => a / b,
            ("power", [a, b], []) => a.pow(b),
            ("matmul", [a, b], []) => a.matmul(b),
            ("maximum", [a, b], []) => a.maximum(b),
            ("minimum", [a, b], []) => a.minimum(b),
            ("greater", [a, b], []) => a.greater(b),
            ("greater_equal", [a, b], []) => a.greater_equal(b),
            ("whole", [a], []) => a.known_whole(true),
            ("compared_as_whole", [a], []) => a.known_whole(false),
            ("isin", [a, members], []) => a.is_in(Tensor::try_from(members)?.values()),
            ("look_up", [a, table], []) => a.look_up(Tensor::try_from(table)?),
            ("argmax", [a], &[axis]) => a.argmax(axis),
            ("sort", [a], &[axis]) => a.sort(axis),
            ("median", [a], &[axis]) => a.median(axis),
            ("top_k", [a], &[count, axis]) => a.top_k(count.unsigned_abs(), axis),
            ("select", [condition, a, b], []) => condition.select(a, b),
            ("clip", [a, low, high], []) => {
                a.clip(Tensor::try_from(low)?.values()[0], Tensor::try_from(high)?.values()[0])
            }
            ("exp", [a], []) => a.exp(),
            ("log", [a], []) => a.ln(),
            ("sqrt", [a], []) => a.sqrt(),
            ("sin", [a], []) => a.sin(),
            ("cos", [a], []) => a.cos(),
            ("tanh", [a], []) => a.tanh(),
            ("sigmoid", [a], []) => a.sigmoid(),
            ("gelu", [a], []) => a.gelu(),
            ("erf", [a], []) => a.map("erf", libm::erf),
            ("tanh_gelu", [a], []) => a.map("gelu", tanh_gelu),
            ("absolute", [a], []) => a.abs(),
            ("relu", [a], []) => a.relu(),
            ("sign", [a], []) => a.sign(),
            ("softmax", [a], &[axis]) => a.softmax(axis),
            ("sum", [a], axes) => a.sum_along(axes),
            ("mean", [a], axes) => a.mean_along(axes),
            ("var", [a], axes) => a.variance_along(axes),
            ("max", [a], axes) => a.max_along(axes),
            ("min", [a], axes) => a.min_along(axes),
            ("join", parts, []) => {
                Array::concatenate(&parts.iter().map(Array::flatten).collect::<Vec<_>>(), 0)
            }
            ("conv2d", [a, filters], numbers @ [_, _, _, _, _, _, _, _]) => {
                a.conv2d(filters, window(numbers))
            }
            ("average_pool2d", [a], [rows, columns, numbers @ ..]) if numbers.len() == 8 => {
                a.average_pool2d([rows.unsigned_abs(), columns.unsigned_abs()], window(numbers))
            }
            ("max_pool2d", [a], [rows, columns, numbers @ ..]) if numbers.len() == 8 => {
                a.max_pool2d([rows.unsigned_abs(), columns.unsigned_abs()], window(numbers))
            }
            _ => {
                return Err(Failure::new(
                    "UnsupportedError",
                    format!("there is no operation `{name}` on these operands"),
                ));
            }
        })
    })
}

/// The first exception that a user's function raised while a program was planned.
static RAISED: Mutex<Option<PyErr>> = Mutex::new(None);

pub(crate) fn take_raised() -> Option<PyErr> {
    RAISED.lock().unwrap_or_else(PoisonError::into_inner).take()
}

#[pyfunction]
fn array_map(array: &Handle, name: &str, function: Py<PyAny>, place: &str) -> Outcome<Made> {
    let function = Arc::new(function);
    let value = move |x: f64| {
        let outcome = Python::try_attach(|py| function.call1(py, (x,))?.extract::<f64>(py));
        let keep = |error: PyErr| drop(RAISED.lock().unwrap_or_else(PoisonError::into_inner).replace(error));
        outcome.and_then(|outcome| outcome.map_err(keep).ok()).unwrap_or(f64::NAN)
    };
    made(place, || Ok(array.get::<Array>()?.map(name, value)))
        .map_err(|failure| take_raised().map_or(failure, Failure::Raised))
}

pub(crate) fn add(module: &Bound<'_, PyModule>) -> PyResult<()> {
    crate::export!(module: array_input, array_clear, array_values, array_gather, array_apply, array_map)
}
