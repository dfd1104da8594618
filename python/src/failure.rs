//! From the crates' errors to the package's exceptions.

use pyo3::prelude::*;
use vulkhe::Error as Scheme;
use vulkhe_program::{Error, Refusals};

use crate::wording::for_python;

pub(crate) type Outcome<T> = Result<T, Failure>;

/// An exception that needs no interpreter yet.
pub(crate) enum Failure {
    /// The class's name in `vulkhe._errors`, its message, and the records that it is about.
    Refusal {
        class: &'static str,
        message: String,
        records: Option<(usize, usize)>,
    },
    Raised(PyErr),
}

impl Failure {
    pub(crate) fn new(class: &'static str, message: impl ToString) -> Self {
        Self::Refusal { class, message: for_python(message), records: None }
    }
}

impl From<Scheme> for Failure {
    fn from(error: Scheme) -> Self {
        let class = match error {
            Scheme::Engine(vulkhe::EngineError::Setting { .. }) => "InputError",
            Scheme::Engine(_) => "DeviceError",
            Scheme::File(_) | Scheme::Io { .. } => "FileError",
            Scheme::Argument { .. } | Scheme::TooManyValues { .. } | Scheme::Unencodable { .. } => {
                "InputError"
            }
            Scheme::OtherParameters { .. } => "MismatchError",
            Scheme::Overflow { .. } => "ResultError",
            _ => "SchemeError",
        };
        Self::new(class, error)
    }
}

impl From<vulkhe::EngineError> for Failure {
    fn from(error: vulkhe::EngineError) -> Self {
        Scheme::from(error).into()
    }
}

fn class_of(error: &Error) -> &'static str {
    match error {
        Error::LeftRange { .. }
        | Error::WithinGap { .. }
        | Error::Overflow { .. }
        | Error::Spoiled { .. }
        | Error::TooManyMatches { .. }
        | Error::NearThreshold { .. } => "ResultError",
        Error::Full { .. } => "LimitError",
        Error::OtherTask { .. } | Error::OtherFingerprint { .. } | Error::Conflict { .. } => "MismatchError",
        Error::Impossible { .. } | Error::Unlike { .. } => "PlanError",
        Error::OtherProgram { .. } | Error::OtherKey { .. } | Error::Misplaced { .. } => "MismatchError",
        Error::File { .. } => "FileError",
        _ => "InputError",
    }
}

/// A record's number, its exception's class and message, and whether it is at fault or only shares a pack.
pub(crate) type Reason = (usize, &'static str, String, bool);

pub(crate) fn reasons(refusals: Refusals) -> Vec<Reason> {
    let reason = |(record, error)| {
        (record, class_of(&error), for_python(&error), !matches!(error, Error::Spoiled { .. }))
    };
    refusals.into_iter().map(reason).collect()
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let records = match error {
            Error::Scheme(inner) => return inner.into(),
            Error::NotFinite { record, .. }
            | Error::InputRange { record, .. }
            | Error::NotAllowed { record, .. } => Some((record, record + 1)),
            _ => None,
        };
        Self::Refusal { class: class_of(&error), message: for_python(error), records }
    }
}

impl From<PyErr> for Failure {
    fn from(error: PyErr) -> Self {
        Self::Raised(error)
    }
}

impl From<Failure> for PyErr {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Raised(error) => error,
            Failure::Refusal { class, message, records } => Python::attach(|py| {
                let exception = || {
                    let records = records
                        .map(|(first, end)| pyo3::types::PyRange::new(py, first as isize, end as isize))
                        .transpose()?;
                    py.import("vulkhe._errors")?.getattr(class)?.call1((message, records))
                };
                exception().map_or_else(|error| error, Self::from_value)
            }),
        }
    }
}
