//! Bodies, whose sizes are checked before they are read, and whose senders must keep up.

use std::time::Duration;

use axum::body::{Body, Bytes, HttpBody};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use futures_util::StreamExt;
use serde::de::DeserializeOwned;
use tokio::io::AsyncWriteExt;
use tokio::time::Instant;
use vulkhe_program::serving::Bytes as Size;

use crate::protocol::{Code, Name};
use crate::server::problem::Outcome;
use crate::server::state::State;

/// In bytes a second, once the time-out has passed.
const LEAST_RATE: f64 = 16384.0;
const MOST_JSON_BYTES: u64 = 4096;

/// A file, in the OpenAPI document.
#[derive(utoipa::ToSchema)]
#[schema(value_type = String, format = Binary)]
#[allow(dead_code)] // Only its schema is used.
pub(super) struct File(Vec<u8>);

/// What its sender says that it has, which must be at most `limit`.
pub(super) fn length(body: &Body, what: &str, limit: u64) -> Outcome<u64> {
    let length =
        body.size_hint().exact().ok_or_else(|| Code::LengthRequired.because("send `Content-Length`"))?;
    check_size(length, what, limit).map(|()| length)
}

pub(super) fn check_size(bytes: u64, what: &str, limit: u64) -> Outcome<()> {
    match bytes {
        0 => Err(Code::Malformed.because(format!("{what} is empty; send its bytes"))),
        _ if bytes > limit => Err(Code::TooLarge.because(format!(
            "{what} has {bytes} bytes, and the limit is {limit} ({}); send less",
            Size(limit)
        ))),
        _ => Ok(()),
    }
}

struct Pieces {
    stream: axum::body::BodyDataStream,
    timeout: Duration,
    start: Instant,
    bytes: usize,
}

impl Pieces {
    fn new(state: &State, body: Body) -> Self {
        Self {
            stream: body.into_data_stream(),
            timeout: state.config.timeout,
            start: Instant::now(),
            bytes: 0,
        }
    }

    async fn next(&mut self) -> Outcome<Option<Bytes>> {
        let earned = self.start + Duration::from_secs_f64(self.bytes as f64 / LEAST_RATE);
        let piece =
            tokio::time::timeout_at(earned.min(Instant::now()) + self.timeout, self.stream.next()).await;
        let piece = piece.map_err(|_| Code::TooSlow.because("the body came too slowly; send it again"))?;
        let piece =
            piece.transpose().map_err(|_| Code::TooSlow.because("the body broke off; send it again"))?;
        self.bytes += piece.as_ref().map_or(0, Bytes::len);
        Ok(piece)
    }
}

pub(super) async fn json<T: DeserializeOwned>(state: &State, body: Body) -> Outcome<T> {
    length(&body, "the JSON", MOST_JSON_BYTES)?;
    let (mut pieces, mut bytes) = (Pieces::new(state, body), Vec::new());
    while let Some(piece) = pieces.next().await? {
        bytes.extend(piece);
    }
    // Serde would take a list for a record too.
    let record = serde_json::from_slice(&bytes)
        .and_then(|fields| serde_json::from_value(serde_json::Value::Object(fields)));
    record.map_err(|error| Code::Malformed.because(format!("the JSON is wrong ({error}); see /openapi.json")))
}

/// A body whose [`length`] has been checked, in a scratch file, and its hash.
pub(super) async fn spool(state: &State, body: Body) -> Outcome<(std::fs::File, Name)> {
    let (mut pieces, mut hasher) = (Pieces::new(state, body), blake3::Hasher::new());
    let mut file = tokio::fs::File::from_std(state.store.scratch()?);
    while let Some(piece) = pieces.next().await? {
        hasher.update(&piece);
        file.write_all(&piece).await?;
    }
    // This is where the last write's error shows.
    file.flush().await?;
    Ok((file.into_std().await, hasher.finalize().into()))
}

/// [`spool`], ready to be read.
pub(super) async fn rewound(state: &State, body: Body) -> Outcome<impl std::io::Read + Send + use<>> {
    let (mut file, _) = spool(state, body).await?;
    std::io::Seek::rewind(&mut file)?;
    Ok(std::io::BufReader::new(file))
}

pub(super) fn whole(file: Vec<u8>) -> Response {
    let bytes = file.len() as u64;
    binary(file.into(), bytes)
}

pub(super) fn binary(body: Body, bytes: u64) -> Response {
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream".into()),
        (header::CONTENT_LENGTH, bytes.to_string()),
    ];
    (headers, body).into_response()
}
