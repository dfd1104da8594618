//! From what went wrong to what a client is told. Paths and addresses stay in the log.

use std::io::ErrorKind;

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use vulkhe_program::Error;

use crate::protocol::{Code, Problem};

pub(super) type Outcome<T> = Result<T, Problem>;

impl Problem {
    /// Whether the same work may succeed later.
    pub(super) fn is_passing(&self) -> bool {
        matches!(self.code, Code::Busy | Code::Unavailable | Code::NoRoom)
    }

    fn of_storage(error: &(dyn std::error::Error + 'static)) -> Self {
        log::error!("storage failed: {error}");
        let mut causes = std::iter::successors(Some(error), |own| own.source());
        let is_full = |own: &std::io::Error| {
            matches!(own.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge)
        };
        if causes.any(|own| own.downcast_ref().is_some_and(is_full)) {
            Code::NoRoom
                .because("the server's disk is full, so this was not stored; tell its owner, and try again")
        } else {
            Code::Unavailable.because("the server cannot reach its storage; try again")
        }
    }
}

impl std::fmt::Display for Problem {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&self.message)
    }
}

impl std::error::Error for Problem {}

impl From<object_store::Error> for Problem {
    fn from(error: object_store::Error) -> Self {
        match error {
            object_store::Error::NotFound { .. } => {
                Code::NotFound.because("what it needs has been deleted; send that again")
            }
            other => Self::of_storage(&other),
        }
    }
}

impl From<&std::io::Error> for Problem {
    /// Readers and writers of the store wrap their own problems.
    fn from(error: &std::io::Error) -> Self {
        error
            .get_ref()
            .and_then(|own| own.downcast_ref::<Self>())
            .cloned()
            .unwrap_or_else(|| Self::of_storage(error))
    }
}

impl From<std::io::Error> for Problem {
    fn from(error: std::io::Error) -> Self {
        (&error).into()
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        match &error {
            Error::Scheme(vulkhe::Error::Io { source, .. }) => (&**source).into(),
            Error::Scheme(vulkhe::Error::Cancelled) => {
                Code::Unavailable.because("the run was stopped; try again")
            }
            Error::Scheme(vulkhe::Error::Engine(cause)) => {
                log::error!("a device failed: {cause}");
                Code::Internal.because("the server's device failed; its log says how")
            }
            Error::OtherProgram { .. } => Code::OtherProgram.because(error),
            Error::Conflict { .. } | Error::Full { .. } | Error::OtherTask { .. } => {
                Code::Conflict.because(error)
            }
            _ => Code::Damaged.because(error),
        }
    }
}

impl From<tokio::task::JoinError> for Problem {
    fn from(error: tokio::task::JoinError) -> Self {
        log::error!("a task failed: {error}");
        Code::Internal.because("the server failed inside; please report this")
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let hint = match self.code {
            Code::Busy | Code::Unavailable => Some((header::RETRY_AFTER, "1")),
            Code::Unauthorized => Some((header::WWW_AUTHENTICATE, "Bearer")),
            _ => None,
        };
        let status = StatusCode::from_u16(self.code.status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let mut response = (status, Json(self)).into_response();
        response.headers_mut().extend(hint.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response
    }
}
