//! Rust's objects as Python holds them, and arrays on their way in and out.

use std::any::{Any, type_name};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use pyo3::prelude::*;
use pyo3::types::PyByteArray;
use vulkhe::{Device, Engine, Options};
use vulkhe_program::Tensor;

use crate::failure::{Failure, Outcome};

const FORKED: &str = "Vulkan was opened before this process was forked, and does not survive that; use \
                      `multiprocessing.get_context(\"spawn\")`, or `device=\"cpu\"`";

/// The process that opened a Vulkan device, or 0.
static VULKAN_PROCESS: AtomicU32 = AtomicU32::new(0);

fn inherited_vulkan() -> bool {
    ![0, std::process::id()].contains(&VULKAN_PROCESS.load(Ordering::Relaxed))
}

pub(crate) fn check_vulkan() -> Outcome<()> {
    if inherited_vulkan() { Err(Failure::new("DeviceError", FORKED)) } else { Ok(()) }
}

/// An object of one of the crates.
#[pyclass(frozen, from_py_object, module = "vulkhe._native")]
#[derive(Clone)]
pub(crate) struct Handle {
    value: Arc<dyn Any + Send + Sync>,
    on_vulkan: bool,
}

impl Handle {
    pub(crate) fn new(value: impl Any + Send + Sync) -> Self {
        Self { value: Arc::new(value), on_vulkan: false }
    }

    /// For an object that has this engine.
    pub(crate) fn on<T: Any + Send + Sync>(value: T, engine: impl Fn(&T) -> &Engine) -> Self {
        let on_vulkan = engine(&value).memory_budget().is_some();
        if on_vulkan {
            VULKAN_PROCESS.store(std::process::id(), Ordering::Relaxed);
        }
        Self { value: Arc::new(value), on_vulkan }
    }

    /// For an object on the same device.
    pub(crate) fn beside(&self, value: impl Any + Send + Sync) -> Self {
        Self { value: Arc::new(value), on_vulkan: self.on_vulkan }
    }

    pub(crate) fn peek<T: Any>(&self) -> Option<&T> {
        self.value.downcast_ref()
    }

    pub(crate) fn get<T: Any>(&self) -> Outcome<&T> {
        self.on_vulkan.then(check_vulkan).transpose()?;
        self.peek().ok_or_else(|| Failure::new("InputError", format!("this takes a {}", type_name::<T>())))
    }
}

/// Closing an inherited device would wait for threads that the fork left behind.
impl Drop for Handle {
    fn drop(&mut self) {
        if self.on_vulkan && inherited_vulkan() {
            std::mem::forget(Arc::clone(&self.value));
        }
    }
}

pub(crate) fn cloned<T: Any + Clone>(handles: &[Handle]) -> Outcome<Vec<T>> {
    handles.iter().map(|handle| handle.get().cloned()).collect()
}

/// A device's name, its memory budget, and whether to validate and to cross-check. `None` leaves each to the environment.
pub(crate) type DeviceChoice = (Option<String>, Option<u64>, Option<bool>, Option<bool>);

pub(crate) fn options((device, budget, validate, cross_check): DeviceChoice) -> Outcome<Options> {
    let mut device: Option<Device> = device.map(|name| name.parse()).transpose()?;
    match device {
        None | Some(Device::Auto) if inherited_vulkan() => {
            log::warn!("using the CPU: {FORKED}");
            device = Some(Device::Cpu);
        }
        Some(Device::Cpu) => {}
        _ => check_vulkan()?,
    }
    let options = budget
        .into_iter()
        .fold(device.into_iter().fold(Options::new(), Options::device), Options::memory_budget);
    Ok(cross_check
        .into_iter()
        .fold(validate.into_iter().fold(options, Options::validate), Options::cross_check))
}

/// A shape, and the bytes of its values.
pub(crate) type Incoming = (Vec<usize>, pyo3::pybacked::PyBackedBytes);
pub(crate) type Outgoing<'py> = (Vec<usize>, Bound<'py, PyByteArray>);

pub(crate) fn numbers(bytes: &[u8]) -> Vec<f64> {
    bytemuck::pod_collect_to_vec(bytes)
}

pub(crate) fn tensor((shape, bytes): &Incoming) -> Outcome<Tensor> {
    Ok(Tensor::new(shape, numbers(bytes))?)
}

pub(crate) fn tensors(inputs: &[Incoming]) -> Outcome<Vec<Tensor>> {
    inputs.iter().map(tensor).collect()
}

pub(crate) fn outgoing<'py>(py: Python<'py>, shape: &[usize], values: &[f64]) -> Outgoing<'py> {
    (shape.to_vec(), PyByteArray::new(py, bytemuck::cast_slice(values)))
}
