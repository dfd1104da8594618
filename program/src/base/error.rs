//! Every refusal names its cause, the values and the remedy.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::path::Path;

use crate::base::text::Bytes;

/// The result of anything in this crate that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The records that were refused, by number, each with its reason.
pub type Refusals = BTreeMap<usize, Error>;

/// The value if no record was refused, and otherwise the reason of the first one at fault.
pub fn unless_refused<T>((value, refusals): (T, Refusals)) -> Result<T> {
    let first = refusals.into_values().min_by_key(|reason| matches!(reason, Error::Spoiled { .. }));
    first.map_or(Ok(value), Err)
}

/// `None` if no plan meets the tolerance this way.
pub(crate) fn unless_impossible<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error @ Error::Impossible { .. }) => {
            log::debug!("{error}");
            Ok(None)
        }
        other => other.map(Some),
    }
}

/// Why a call was refused or failed.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)] // Each message documents its variant and fields.
pub enum Error {
    #[error(transparent)]
    Scheme(#[from] vulkhe::Error),
    #[error("{name} cannot be {value}; {remedy}")]
    Argument { name: &'static str, value: String, remedy: String },
    #[error("{operation}: {reason}")]
    Operands { operation: String, reason: String },
    #[error("no plan meets the tolerance, because of {operation}: {reason}")]
    Impossible { operation: String, reason: String },
    #[error(
        "the model does not fit the earlier interface: {reason}. Compile it without `like`, and give clients the new \
         interface"
    )]
    Unlike { reason: String },

    #[error(
        "input `{input}` has shape {found:?}, and a record has shape {record:?}; give an array with one more axis, \
         of records, in front"
    )]
    InputShape { input: String, found: Vec<usize>, record: Vec<usize> },
    #[error(
        "input `{input}` is {value} in record {record} at {}; fill in or drop missing values first",
        place(.position, .column)
    )]
    NotFinite { input: String, record: usize, position: Vec<usize>, column: Option<String>, value: f64 },
    #[error(
        "input `{input}` is {value} in record {record} at {}, outside its range of {low} to {high}; drop or \
         clip it, or compile with samples or a range that cover it",
        place(.position, .column)
    )]
    InputRange {
        input: String,
        record: usize,
        position: Vec<usize>,
        column: Option<String>,
        value: f64,
        low: f64,
        high: f64,
    },
    #[error("input `{input}` is {value} in record {record} at {}, {reason}", place(.position, .column))]
    NotAllowed {
        input: String,
        record: usize,
        position: Vec<usize>,
        column: Option<String>,
        value: f64,
        reason: &'static str,
    },
    #[error(
        "record {record} was refused at encryption, as input `{input}` was {} at {}; mend or drop it, or take NaN \
         for it with `decrypt_each`",
        if *.is_finite { "outside its range or categories" } else { "missing or no number" },
        place(.position, .column)
    )]
    NotEncrypted {
        input: String,
        record: usize,
        position: Vec<usize>,
        column: Option<String>,
        is_finite: bool,
    },

    #[error(
        "record {record} takes {operation} outside the range that it was calibrated for; compile with samples like it, \
         or with a larger margin"
    )]
    LeftRange { record: usize, operation: String },
    #[error(
        "record {record} brings {operation} closer to a tie than the program can tell apart; state a gap, within which \
         any answer between the two will do, or move the threshold off the data"
    )]
    WithinGap { record: usize, operation: String },
    #[error(
        "the results of records {records:?} overflowed: one of them is far from the samples, or the reply is damaged. \
         `simulate` finds the record; compile with samples like it, or with a larger margin"
    )]
    Overflow { records: Range<usize> },
    #[error(
        "record {record} shares its ciphertexts with record {culprit}, which went so far outside a calibrated range \
         that it may have spoiled them; send it again without that one"
    )]
    Spoiled { record: usize, culprit: usize },

    #[error("the {object} belongs to another program; make it again from this program's interface")]
    OtherProgram { object: &'static str },
    #[error(
        "the {object} was made under another client's key; keep each client's keys and messages together"
    )]
    OtherKey { object: &'static str },
    #[error(
        "the interface is for {found}, and this call is for {wanted}; use the calls or the interface that go together"
    )]
    OtherTask { found: &'static str, wanted: &'static str },
    #[error("the program has no values for its {kind} inputs, {names}; give them first")]
    Unbound { kind: &'static str, names: String },
    #[error(
        "the public key's fingerprint is {found}, and not {expected}; send nothing, and ask the key's owner for both again"
    )]
    OtherFingerprint { found: String, expected: String },
    #[error("{what} has {count} of at most {limit} {unit}, so {more} more do not fit; {remedy}")]
    Full { what: &'static str, unit: &'static str, count: u64, more: u64, limit: u64, remedy: &'static str },
    #[error("{reason}")]
    Conflict { reason: String },
    #[error(
        "{count} rows match, and the plan returns at most {limit}; plan for more matches or a higher threshold, or take \
         those that are sure"
    )]
    TooManyMatches { count: u64, limit: u64 },
    #[error(
        "a row's score is within {gap} of the threshold {threshold}, too near to tell on which side, and about {about} rows \
         match; plan with a smaller gap, or for scores, or take the matches that are sure"
    )]
    NearThreshold { threshold: f64, gap: f64, about: u64 },
    #[error("{reason}; join all the replies to one request, each once and in the order of its parts")]
    Misplaced { reason: String },
    #[error(
        "the interface asks for {} of {what}, and the limit is {}; if you trust it, raise that with `Client::with_key_limit`",
        Bytes(*.bytes),
        Bytes(*.limit)
    )]
    TooLarge { what: &'static str, bytes: u64, limit: u64 },
    #[error("this is not a readable {object}: {reason}")]
    File { object: &'static str, reason: String },
}

fn place(position: &[usize], column: &Option<String>) -> String {
    column.as_ref().map_or_else(|| format!("{position:?}"), |column| format!("column {column:?}"))
}

impl Error {
    pub(crate) fn argument(name: &'static str, value: impl fmt::Debug, remedy: impl Into<String>) -> Self {
        Self::Argument { name, value: format!("{value:?}"), remedy: remedy.into() }
    }

    pub(crate) fn at(path: &Path) -> impl Fn(std::io::Error) -> Self + Copy {
        move |source| vulkhe::Error::Io { path: Some(path.into()), source: source.into() }.into()
    }

    pub(crate) fn impossible(operation: &str, reason: impl Into<String>) -> Self {
        Self::Impossible { operation: operation.into(), reason: reason.into() }
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::Scheme(error.into())
    }
}
