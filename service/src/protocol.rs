//! What client and server say to each other. Readers ignore fields that they do not know.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// Uploads travel, and everything large is stored, in blocks of this size, apart from the last.
pub(crate) const BLOCK_BYTES: u64 = 4 << 20;

/// 16 bytes, in lower-case hexadecimal.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub(crate) struct Name(pub(crate) [u8; 16]);

impl utoipa::PartialSchema for Name {
    fn schema() -> utoipa::openapi::RefOr<utoipa::openapi::Schema> {
        let text = utoipa::openapi::ObjectBuilder::new().schema_type(utoipa::openapi::Type::String);
        text.pattern(Some("^[0-9a-f]{32}$")).into()
    }
}

impl ToSchema for Name {}

impl From<blake3::Hash> for Name {
    fn from(hash: blake3::Hash) -> Self {
        Self(std::array::from_fn(|index| hash.as_bytes()[index]))
    }
}

impl fmt::Display for Name {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:032x}", u128::from_be_bytes(self.0))
    }
}

impl FromStr for Name {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_plain = text.len() == 32 && text.bytes().all(|own| matches!(own, b'0'..=b'9' | b'a'..=b'f'));
        let number = u128::from_str_radix(text, 16).ok().filter(|_| is_plain);
        number.map(|own| Self(own.to_be_bytes())).ok_or("a name has 32 lower-case hexadecimal digits")
    }
}

impl From<Name> for String {
    fn from(name: Name) -> Self {
        name.to_string()
    }
}

impl TryFrom<String> for Name {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

/// The kind of a problem, for programs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Code {
    Malformed,
    Unauthorized,
    Forbidden,
    QuotaExceeded,
    NotFound,
    TooSlow,
    OtherProgram,
    KeysMissing,
    StoredMissing,
    Conflict,
    UploadIncomplete,
    NotFinished,
    LengthRequired,
    TooLarge,
    Damaged,
    Busy,
    Internal,
    Unavailable,
    NoRoom,
    #[serde(other)]
    Other,
}

/// Why a request was refused, or a job failed.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub(crate) struct Problem {
    pub(crate) code: Code,
    /// For people: the cause and the remedy.
    pub(crate) message: String,
}

impl Code {
    pub(crate) fn status(self) -> u16 {
        match self {
            Self::Malformed | Self::Other => 400,
            Self::Unauthorized => 401,
            Self::Forbidden | Self::QuotaExceeded => 403,
            Self::NotFound => 404,
            Self::TooSlow => 408,
            Self::OtherProgram | Self::KeysMissing | Self::UploadIncomplete | Self::NotFinished => 409,
            Self::StoredMissing | Self::Conflict => 409,
            Self::LengthRequired => 411,
            Self::TooLarge => 413,
            Self::Damaged => 422,
            Self::Busy => 429,
            Self::Internal => 500,
            Self::Unavailable => 503,
            Self::NoRoom => 507,
        }
    }

    pub(crate) fn because(self, message: impl ToString) -> Problem {
        Problem { code: self, message: message.to_string() }
    }
}

/// A model, and the limits that follow from its interface.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub(crate) struct Model {
    pub(crate) name: String,
    /// Of its interface. A retrained model that was fitted to that keeps it.
    pub(crate) interface: Name,
    pub(crate) tolerance: f64,
    /// The records that share ciphertexts.
    pub(crate) records_per_pack: u64,
    /// What one client's keys take in memory.
    pub(crate) key_bytes: u64,
    /// The largest request, and the packs that are sure to fit in that.
    pub(crate) most_request_bytes: u64,
    pub(crate) most_packs: u64,
    /// A request of more packs than this becomes a job.
    pub(crate) most_packs_at_once: u64,
    /// The size of an upload's blocks.
    pub(crate) block_bytes: u64,
}

/// A part of the keys that a model needs.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub(crate) struct KeyPart {
    /// A hash of its parameters and its rotation, so it may serve several models.
    pub(crate) name: Name,
    pub(crate) most_bytes: u64,
    pub(crate) is_stored: bool,
}

/// A file whose blocks have all been sent.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
pub(crate) struct Upload {
    /// Its sender chooses it. A hash of the file lets a broken upload go on.
    pub(crate) upload: Name,
    #[schema(minimum = 1)]
    pub(crate) bytes: u64,
}

/// An upload that holds a part of a client's keys.
#[derive(Debug, Clone, Copy, Serialize, Deserialize, ToSchema)]
pub(crate) struct StoredPart {
    #[serde(flatten)]
    pub(crate) file: Upload,
    /// Whether its client keeps no secret, so that it may go when results do.
    #[serde(default)]
    pub(crate) is_temporary: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Stage {
    Queued,
    Running,
    Done,
    Failed,
}

/// A long run.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub(crate) struct Job {
    pub(crate) job: Name,
    pub(crate) model: String,
    pub(crate) state: Stage,
    /// From 0 to 1. It starts again if its server stops.
    pub(crate) progress: f64,
    /// Once it is done.
    pub(crate) reply_bytes: Option<u64>,
    /// If it has failed.
    pub(crate) problem: Option<Problem>,
}

/// Stands for the index in the folder beside a search's file, in the place of a collection's name.
pub(crate) const SERVERS_OWN: &str = "server";

/// What many senders add to, under one client's key.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
pub(crate) struct Collection {
    /// The records of a total, or the rows that an index has now.
    pub(crate) size: u64,
    /// The number that an index's next row will get.
    pub(crate) next_row: u64,
}

/// What became of an addition.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
pub(crate) struct Receipt {
    /// For a program, the job of the collection's owner that runs it.
    pub(crate) job: Option<Name>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub(crate) struct Removal {
    #[schema(max_items = 128)]
    pub(crate) rows: Vec<u32>,
}

/// Whether a name can go into URLs, logs and metrics as it is.
pub(crate) fn is_plain(name: &str) -> bool {
    name.bytes().all(|own| own.is_ascii_alphanumeric() || b"-_.".contains(&own))
}

/// Whether a host, as a URL has it, is this machine.
pub(crate) fn is_loopback(host: &str) -> bool {
    let address = host.trim_start_matches('[').trim_end_matches(']').parse::<std::net::IpAddr>();
    host.eq_ignore_ascii_case("localhost") || address.is_ok_and(|own| own.to_canonical().is_loopback())
}
