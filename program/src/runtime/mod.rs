//! A compiled program, its client and its server.

pub(crate) mod blinding;
pub(crate) mod client;
mod encoded;
pub(crate) mod interface;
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
pub(crate) mod view;
mod weights;
