//! Every refusal names its cause, the values and the remedy.

use std::path::{Path, PathBuf};
use std::sync::Arc;

/// The result of anything in this crate that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call was refused or failed.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)] // Each message documents its variant and fields.
pub enum Error {
    #[error(transparent)]
    Program(#[from] vulkhe_program::Error),
    #[error("{reason}")]
    Setting { reason: String },
    #[error("the service cannot start: {reason}")]
    Start { reason: String },
    #[error("{url} does not answer ({reason}); check the address, and that the server runs")]
    Unreachable { url: String, reason: String },
    /// Its `code` is one of those in the OpenAPI document.
    #[error("the server answers {status}: {message}")]
    Refused { status: u16, code: String, message: String },
    #[error(
        "the server's answer makes no sense ({reason}); check that the address is a model's, on a vulkhe server"
    )]
    Protocol { reason: String },
    #[error(
        "the model's interface is not the one that this client first saw: {difference}. If its owner has changed it, \
         connect again with `accept_changed`; for another model, use another secret"
    )]
    InterfaceChanged { difference: String },
    #[error("the first {} rows were added, and then: {cause}. Send only the others again", .rows.len())]
    PartlyAdded { rows: Vec<u64>, cause: Box<Error> },
}

impl Error {
    pub(crate) fn setting(reason: impl Into<String>) -> Self {
        Self::Setting { reason: reason.into() }
    }

    pub(crate) fn start(reason: impl Into<String>) -> Self {
        Self::Start { reason: reason.into() }
    }

    pub(crate) fn protocol(reason: impl ToString) -> Self {
        Self::Protocol { reason: reason.to_string() }
    }

    pub(crate) fn at(path: &Path) -> impl FnOnce(std::io::Error) -> Self + use<> {
        let path = Some(PathBuf::from(path));
        |source| vulkhe::Error::Io { path, source: Arc::new(source) }.into()
    }
}

impl From<vulkhe::Error> for Error {
    fn from(error: vulkhe::Error) -> Self {
        Self::Program(error.into())
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::Program(error.into())
    }
}
