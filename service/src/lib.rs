//! Serves a folder of compiled programs over HTTP, and calls them. The server never sees a record or a result.
//!
//! ```
//! use vulkhe_program::{Array, Program, Tensor};
//! use vulkhe_service::{Config, Service, connect};
//!
//! let x = Array::input("x", &[3]);
//! let program = Program::builder(1e-3).range(&x, -2.0, 2.0).output(&x.matmul([0.5, -1.0, 2.0])).compile()?;
//! let folder = tempfile::tempdir()?;
//! program.save(folder.path().join("score.vkhp"))?;
//!
//! let mut config = Config::new(folder.path());
//! config.port = 0; // any free one
//! let service = Service::start(config)?;
//!
//! let remote = connect(&format!("{}/models/score", service.url()))?;
//! let results = remote.predict(&[&Tensor::from([[1.0, 0.5, 0.25]])])?;
//! assert!((results[0].values()[0] - 0.5).abs() < 1e-3);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod client;
mod error;
mod locks;
mod protocol;
mod server;

pub use client::{Remote, RemoteBuilder, RemoteSender, connect};
pub use error::{Error, Result};
pub use server::{Config, Service};
