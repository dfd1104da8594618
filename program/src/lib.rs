//! Write a formula on arrays, and run it on encrypted data. You give samples or ranges of the inputs, and a
//! tolerance; parameters, layout, keys and bootstraps are chosen for you. Results are within the tolerance, or you
//! get an error that says what to change.
//!
//! ```
//! use vulkhe_program::{Array, Client, Program, Server, Tensor};
//!
//! let x = Array::input("x", &[3]);
//! let score = (x.matmul([0.5, -1.0, 2.0]) + 0.25).sigmoid();
//! let program = Program::builder(1e-3).range(&x, -2.0, 2.0).output(&score).compile()?;
//!
//! let client = Client::new(program.interface())?;
//! let server = Server::new(&program, &client.evaluation_keys()?)?;
//! let records = Tensor::from([[1.0, 0.5, -0.125], [0.0, 2.0, 1.5]]);
//! let results = client.decrypt(&server.run(&client.encrypt(&[&records])?)?)?;
//!
//! assert!((results[0].values()[0] - 0.5).abs() < 1e-3);
//! # Ok::<(), vulkhe_program::Error>(())
//! ```

mod acceptance;
mod approximate;
mod array;
mod blinding;
mod budget;
mod builder;
mod cancellation;
mod check;
mod choose;
mod client;
mod climb;
mod code;
mod compile;
mod derivatives;
mod describe;
mod domain;
mod error;
mod files;
mod function;
mod graph;
mod inputs;
mod interface;
mod interval;
mod layout;
mod messages;
mod notes;
mod observe;
mod order;
mod plan;
mod program;
mod progress;
mod randomness;
mod ranges;
mod runner;
mod schedule;
mod sensitivity;
mod server;
mod shape;
mod sizes;
mod sparse;
mod spill;
mod stage;
mod tensor;

pub use array::{Array, Window, with_origin};
pub use builder::ProgramBuilder;
pub use client::Client;
pub use error::{Error, Refusals, Result};
pub use interface::Interface;
pub use messages::{EvaluationKeys, Reply, Request};
pub use plan::{FunctionPlan, Plan, RangePlan};
pub use program::Program;
pub use server::Server;
pub use tensor::Tensor;
pub use vulkhe::{Device, Options, Progress};
