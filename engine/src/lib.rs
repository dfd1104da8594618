//! Batched negacyclic NTTs and modular ring arithmetic on any GPU, through Vulkan 1.2.
//!
//! An [`Engine`] runs ring operations on a GPU, on the CPU, or on both to compare them. It knows
//! nothing of encryption. This multiplies two polynomials and adds a third:
//!
//! ```
//! use vulkhe_engine::{Batch, Engine, Options, Ring, Shape, generate_primes};
//!
//! let ring = Ring::new(4096, &generate_primes(4096, &[60])?)?;
//! let engine = Engine::open(&ring, &Options::new())?;
//!
//! let mut x = Batch::zeros(&ring, Shape::new(1, 1, 1))?;
//! x.words_mut()[1] = 3; // 3·X
//! let x = engine.ntt(&engine.upload(&x)?)?;
//! let result = engine.inverse_ntt(&engine.mad_mod(&x, &x, &x)?)?;
//! assert_eq!(engine.download(&result)?.words()[..4], [0, 3, 9, 0]);
//! # Ok::<(), vulkhe_engine::Error>(())
//! ```

mod counters;
mod cross_check;
mod engine;
mod error;
mod gpu;
mod options;
mod plan;
mod store;
#[cfg(feature = "tools")]
#[doc(hidden)]
pub mod tools;
mod vulkan;

pub use counters::Counters;
pub use engine::{DeviceBatch, Download, Engine, TileInfo};
pub use error::Error;
#[doc(hidden)]
pub use gpu::Replays;
pub use options::{Device, Options};
pub use plan::{Arithmetic, Plan};
pub use vulkan::{DeviceInfo, DeviceKind};
pub use vulkhe_host_ref::{
    Batch, Diagonals, DigitLayout, Error as RingError, Group, Op, Ring, Rotation, Shape, Shaped, SwitchInput,
    SwitchKey, generate_primes,
};

/// The Vulkan devices that can run the kernels, software ones included.
pub fn devices() -> Result<Vec<DeviceInfo>, Error> {
    let adapters = vulkan::Adapter::all(&vulkan::Instance::new(None)?)?;
    Ok(adapters.into_iter().map(|adapter| adapter.info).collect())
}
