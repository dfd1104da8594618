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

// In the order of their imports: each uses only those before it.
mod base;

mod ir;

mod frontend;

mod analysis;

mod passes;

mod search;

mod runtime;

mod stored;

mod builder;
mod describe;
mod disclosures;
mod like;
#[doc(hidden)]
pub mod serving;
pub mod similarity;
mod table_inputs;
pub mod totals;

pub use base::error::{Error, Refusals, Result};
pub use builder::ProgramBuilder;
pub use frontend::array::{Array, Window, with_origin};
pub use frontend::table::Column;
#[doc(hidden)]
pub use frontend::table::UNREADABLE;
pub use ir::forest::{Forest, Link, TreeNode};
pub use ir::table::Reading;
pub use ir::tensor::Tensor;
pub use passes::budget::Promise;
pub use runtime::client::Client;
pub use runtime::encryptor::{EncryptionKey, Encryptor};
pub use runtime::interface::Interface;
pub use runtime::kept::StoredInputs;
pub use runtime::messages::{EvaluationKeys, Reply, Request};
pub use runtime::plan::{FunctionPlan, LayerPlan, Plan, RangePlan};
pub use runtime::program::Program;
pub use runtime::server::Server;
pub use search::Target;
pub use vulkhe::{Device, Options, Progress};
