//! A compiled program, its client and its server.

pub(crate) mod blinding;
pub(crate) mod client;
pub(crate) mod description;
mod encoded;
pub(crate) mod encryptor;
pub(crate) mod input;
pub(crate) mod interface;
pub(crate) mod kept;
pub(crate) mod key_parts;
mod keyring;
pub(crate) mod messages;
pub(crate) mod notes;
pub(crate) mod order;
pub(crate) mod pack;
pub(crate) mod plan;
pub(crate) mod program;
mod replies;
pub(crate) mod runner;
pub(crate) mod server;
pub(crate) mod stations;
pub(crate) mod task;
pub(crate) mod view;
mod weights;
