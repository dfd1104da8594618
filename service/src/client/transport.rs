//! Calls to the server. All of them can be made twice without harm, so all are tried again.

use std::io::{Read, Seek, Write};
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::Serialize;
use serde::de::DeserializeOwned;
use ureq::http::{HeaderValue, Method, Request, Response, Uri, header};
use ureq::tls::{PemItem, RootCerts, TlsConfig};
use ureq::{Agent, Body, SendBody};
use vulkhe::Progress;

use super::builder::RemoteBuilder;
use crate::protocol::{Code, Problem, is_loopback};
use crate::{Error, Result};

/// How long a server may be silent, as while a short run waits its turn.
const SILENCE: Duration = Duration::from_secs(300);
/// A server that has never answered is more likely a wrong address than a busy one.
const FIRST_PATIENCE: Duration = Duration::from_secs(3);
/// A larger body waits for the server to ask for it, so that a refusal is heard and costs nothing.
const MOST_UNASKED_BYTES: u64 = 1 << 16;
const MOST_JSON_BYTES: u64 = 16 << 20;

/// Hears how far the work is, and can stop it.
pub(super) struct Watch<'a> {
    callback: &'a mut (dyn FnMut(Progress) -> ControlFlow<()> + Send),
    /// The share of the work that is done, and those that the current step goes from and to.
    done: f64,
    step: [f64; 2],
}

impl<'a> Watch<'a> {
    pub(super) fn new(callback: &'a mut (dyn FnMut(Progress) -> ControlFlow<()> + Send)) -> Self {
        Self { callback, done: 0.0, step: [0.0; 2] }
    }

    /// The next step ends at this share of the work.
    pub(super) fn begin(&mut self, end: f64) {
        self.step = [self.step[1], end];
    }

    /// A report never goes back.
    pub(super) fn report(&mut self, share_of_step: f64) -> ControlFlow<()> {
        self.done =
            self.done.max(self.step[0] + (self.step[1] - self.step[0]) * share_of_step.clamp(0.0, 1.0));
        (self.callback)(Progress::new((1000.0 * self.done).round() as u64, 1000))
    }

    pub(super) fn reach(&mut self, share_of_step: f64) -> Result<()> {
        Ok(self.report(share_of_step).continue_value().ok_or(vulkhe::Error::Cancelled)?)
    }

    pub(super) fn sleep(&mut self, time: Duration) -> Result<()> {
        let start = Instant::now();
        while let Some(left) = time.checked_sub(start.elapsed()) {
            self.reach(0.0)?;
            std::thread::sleep(left.min(Duration::from_millis(100)));
        }
        Ok(())
    }
}

/// Why one try failed.
pub(super) enum Failure {
    /// With the time that the server asks for.
    Passing(Box<Error>, Duration),
    Lasting(Box<Error>),
}

impl<E: Into<Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::Lasting(Box::new(error.into()))
    }
}

pub(super) struct Transport {
    agent: Agent,
    /// The URL before `/models`, and the path from there on.
    root: String,
    pub(super) model: String,
    authorization: Option<HeaderValue>,
    pub(super) patience: Duration,
    pub(super) has_answered: bool,
}

/// Only what a terminal would show as it is.
fn printable(text: &str) -> String {
    text.chars().take(2000).map(|own| if own.is_control() { ' ' } else { own }).collect()
}

impl From<Problem> for Error {
    fn from(Problem { code, message }: Problem) -> Self {
        let name = serde_json::json!(code).as_str().unwrap_or_default().into();
        Self::Refused { status: code.status(), code: name, message: printable(&message) }
    }
}

impl Error {
    pub(super) fn has_code(&self, wanted: Code) -> bool {
        matches!(self, Self::Refused { code, .. } if serde_json::json!(wanted) == **code)
    }
}

fn roots(settings: &RemoteBuilder) -> Result<RootCerts> {
    let Some(path) = &settings.ca_file else { return Ok(RootCerts::PlatformVerifier) };
    let pem = std::fs::read(path).map_err(Error::at(path))?;
    let certificates: Vec<_> = ureq::tls::parse_pem(&pem)
        .filter_map(|item| if let Ok(PemItem::Certificate(own)) = item { Some(own) } else { None })
        .collect();
    if certificates.is_empty() {
        return Err(Error::setting(format!(
            "{} has no certificate in PEM; give `ca_file` one that does",
            path.display()
        )));
    }
    Ok(certificates.into())
}

impl Transport {
    pub(super) fn new(settings: &RemoteBuilder) -> Result<Self> {
        // It is not repeated, as it may hold a password.
        let malformed = || {
            Error::setting(
                "the URL is not a model's; give one like https://HOST:8000/models/NAME, with no user or query",
            )
        };
        let url = settings.url.trim().trim_end_matches('/');
        let uri: Uri = url.parse().ok().filter(|_| !url.contains(['@', '?', '#'])).ok_or_else(malformed)?;
        let (root, name) =
            url.rsplit_once("/models/").filter(|own| !own.1.contains('/')).ok_or_else(malformed)?;
        let is_local = is_loopback(uri.host().ok_or_else(malformed)?);
        match uri.scheme_str() {
            Some("https") => {}
            Some("http") if is_local || settings.allows_http => {}
            Some("http") => {
                return Err(Error::setting(format!(
                    "{root} has no TLS, so anyone on the way could read the token and change the results; use https, or \
                     on a network that you trust, `allow_http`"
                )));
            }
            _ => return Err(malformed()),
        }
        let bearer = |token: &str| HeaderValue::from_str(&zeroize::Zeroizing::new(format!("Bearer {token}")));
        let mut authorization =
            (settings.token.as_deref().map(|token| bearer(token)).transpose()).map_err(|_| {
                Error::setting("the `token` has a line break or another control character; give it alone")
            })?;
        authorization.iter_mut().for_each(|own| own.set_sensitive(true));
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let config = Agent::config_builder()
            .tls_config(
                TlsConfig::builder()
                    .unversioned_rustls_crypto_provider(provider)
                    .root_certs(roots(settings)?)
                    .build(),
            )
            .http_status_as_error(false)
            .max_redirects(0)
            .user_agent(concat!("vulkhe/", env!("CARGO_PKG_VERSION")))
            .timeout_connect(Some(Duration::from_secs(15)))
            .timeout_await_100(Some(Duration::from_secs(5)))
            .timeout_per_read(Some(SILENCE))
            .timeout_per_write(Some(SILENCE));
        let agent = if is_local { config.proxy(None) } else { config }.build().new_agent();
        let (root, model) = (root.into(), format!("/models/{name}"));
        Ok(Self { agent, root, model, authorization, patience: settings.patience, has_answered: false })
    }

    pub(super) fn url(&self) -> String {
        format!("{}{}", self.root, self.model)
    }

    fn broken(&self, error: ureq::Error) -> Failure {
        // TLS tells of a bad certificate as data that is not valid.
        let is_tls = matches!(&error, ureq::Error::Io(own) if own.kind() == std::io::ErrorKind::InvalidData);
        if is_tls || matches!(error, ureq::Error::Rustls(_) | ureq::Error::Tls(_)) {
            let reason = format!("TLS failed: {error}. A certificate of your own needs `ca_file`");
            return Error::Unreachable { url: self.url(), reason }.into();
        }
        Failure::Passing(
            Box::new(Error::Unreachable { url: self.url(), reason: printable(&error.to_string()) }),
            Duration::ZERO,
        )
    }

    fn refusal(&self, mut response: Response<Body>) -> Failure {
        let (status, text) =
            (response.status(), response.body_mut().with_config().limit(1 << 16).read_to_vec());
        let unexplained = || Code::Other.because(status.canonical_reason().unwrap_or("it gives no reason"));
        let problem = text.ok().and_then(|own| serde_json::from_slice(&own).ok()).unwrap_or_else(unexplained);
        let mut error = Error::from(problem);
        if let Error::Refused { status: own, .. } = &mut error {
            *own = status.as_u16();
        }
        let seconds = response
            .headers()
            .get(header::RETRY_AFTER)
            .and_then(|own| own.to_str().ok()?.parse::<u16>().ok());
        match status.as_u16() {
            408 | 429 | 502..=504 => {
                Failure::Passing(error.into(), Duration::from_secs(seconds.unwrap_or(0).into()))
            }
            _ => error.into(),
        }
    }

    /// One try, with a body of this type and size.
    pub(super) fn send(
        &self,
        method: Method,
        path: &str,
        body: Option<(&str, u64, &mut dyn Read)>,
    ) -> Result<Response<Body>, Failure> {
        let mut request = Request::builder().method(method).uri(format!("{}{path}", self.root));
        request = self
            .authorization
            .iter()
            .fold(request, |request, own| request.header(header::AUTHORIZATION, own));
        let response = match body {
            Some((kind, bytes, reader)) => {
                request = request.header(header::CONTENT_TYPE, kind).header(header::CONTENT_LENGTH, bytes);
                request = if bytes > MOST_UNASKED_BYTES {
                    request.header(header::EXPECT, "100-continue")
                } else {
                    request
                };
                request.body(SendBody::from_reader(reader)).map(|own| self.agent.run(own))
            }
            None => request.body(()).map(|own| self.agent.run(own)),
        };
        let response = response.map_err(Error::protocol)?.map_err(|error| self.broken(error))?;
        if response.status().is_success() { Ok(response) } else { Err(self.refusal(response)) }
    }

    /// Copies an answer's body, which must have at most `limit` bytes.
    pub(super) fn receive(
        &self,
        mut response: Response<Body>,
        limit: u64,
        to: &mut dyn Write,
    ) -> Result<(), Failure> {
        let (mut reader, mut buffer, mut left) = (response.body_mut().as_reader(), vec![0; 1 << 16], limit);
        loop {
            let count = reader.read(&mut buffer).map_err(|error| self.broken(error.into()))?;
            left = left
                .checked_sub(count as u64)
                .ok_or_else(|| Error::protocol(format!("it has over {limit} bytes")))?;
            if count == 0 {
                return Ok(());
            }
            to.write_all(&buffer[..count])?;
        }
    }

    pub(super) fn parse<T: DeserializeOwned>(&self, response: Response<Body>) -> Result<T, Failure> {
        let mut bytes = Vec::new();
        self.receive(response, MOST_JSON_BYTES, &mut bytes)?;
        let parsed = serde_json::from_slice(if bytes.is_empty() { b"null" } else { &bytes });
        Ok(parsed.map_err(|error| Error::protocol(printable(&error.to_string())))?)
    }

    /// Tries until it succeeds, fails for good, or has been failing for too long.
    pub(super) fn retry<T>(
        &self,
        watch: &mut Watch<'_>,
        mut attempt: impl FnMut() -> Result<T, Failure>,
    ) -> Result<T> {
        let (mut first_failure, mut pause) = (None, Duration::from_millis(50));
        loop {
            let (error, asked) = match attempt() {
                Ok(value) => return Ok(value),
                Err(Failure::Lasting(error)) => return Err(*error),
                Err(Failure::Passing(error, asked)) => (*error, asked),
            };
            let is_stranger = !self.has_answered && matches!(error, Error::Unreachable { .. });
            let patience = if is_stranger { self.patience.min(FIRST_PATIENCE) } else { self.patience };
            let Some(left) = patience.checked_sub(first_failure.get_or_insert_with(Instant::now).elapsed())
            else {
                return Err(error);
            };
            log::debug!("trying again: {error}");
            // Clients that were refused together must not come back together.
            watch.sleep((asked + pause.mul_f64(rand::random_range(0.5..1.0))).min(left))?;
            pause = (2 * pause).min(Duration::from_secs(2));
        }
    }

    /// A call with JSON, or nothing, each way.
    pub(super) fn call<T: DeserializeOwned>(
        &self,
        watch: &mut Watch<'_>,
        method: Method,
        path: &str,
        body: Option<&impl Serialize>,
    ) -> Result<T> {
        let text = body.map(|own| serde_json::json!(own).to_string());
        self.retry(watch, || {
            let mut bytes = text.as_deref().map(str::as_bytes);
            let body = bytes.as_mut().map(|own| ("application/json", own.len() as u64, own as &mut dyn Read));
            self.parse(self.send(method.clone(), path, body)?)
        })
    }

    pub(super) fn get<T: DeserializeOwned>(&self, watch: &mut Watch<'_>, path: &str) -> Result<T> {
        self.call(watch, Method::GET, path, None::<&()>)
    }

    /// A file of at most `limit` bytes.
    pub(super) fn fetch(&self, watch: &mut Watch<'_>, path: &str, limit: u64) -> Result<Vec<u8>> {
        self.retry(watch, || {
            let mut file = Vec::new();
            self.receive(self.send(Method::GET, path, None)?, limit, &mut file).map(|()| file)
        })
    }

    /// One try, with so many bytes of a file from `start` on.
    pub(super) fn send_file(
        &self,
        method: Method,
        path: &str,
        file: &mut (impl Read + Seek),
        [start, bytes]: [u64; 2],
    ) -> Result<Response<Body>, Failure> {
        file.seek(std::io::SeekFrom::Start(start))?;
        self.send(method, path, Some(("application/octet-stream", bytes, &mut file.take(bytes))))
    }
}
