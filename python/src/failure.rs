//! From the crates' errors to the package's exceptions.

use pyo3::prelude::*;
use vulkhe::Error as Scheme;
use vulkhe_program::Error;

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
        Self::Refusal { class, message: message.to_string(), records: None }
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

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let one = |record: usize| Some((record, record + 1));
        let (class, records) = match error {
            Error::Scheme(inner) => return inner.into(),
            Error::NotFinite { record, .. } | Error::InputRange { record, .. } => ("InputError", one(record)),
            Error::LeftRange { record, .. } | Error::WithinGap { record, .. } => ("ResultError", one(record)),
            Error::Overflow { ref records } => ("ResultError", Some((records.start, records.end))),
            Error::Impossible { .. } => ("PlanError", None),
            Error::OtherProgram { .. } | Error::OtherKey { .. } => ("MismatchError", None),
            Error::File { .. } => ("FileError", None),
            _ => ("InputError", None),
        };
        Self::Refusal { class, message: error.to_string(), records }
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
