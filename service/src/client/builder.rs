//! What a client is told.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use rayon::ThreadPool;
use zeroize::Zeroizing;

/// Describes a [`Remote`](crate::Remote). Nothing is checked until it connects.
#[derive(Clone)]
#[must_use]
pub struct RemoteBuilder {
    pub(super) url: String,
    pub(super) token: Option<Zeroizing<String>>,
    pub(super) secret: Option<PathBuf>,
    pub(super) ca_file: Option<PathBuf>,
    pub(super) key_limit: Option<u64>,
    pub(super) allows_insecure: bool,
    pub(super) allows_http: bool,
    pub(super) accepts_changed: bool,
    pub(super) patience: Duration,
    pub(super) pool: Option<Arc<ThreadPool>>,
}

impl RemoteBuilder {
    pub(super) fn new(url: &str) -> Self {
        Self {
            url: url.into(),
            token: None,
            secret: None,
            ca_file: None,
            key_limit: None,
            allows_insecure: false,
            allows_http: false,
            accepts_changed: false,
            patience: Duration::from_secs(60),
            pool: None,
        }
    }

    /// The bearer token that the server's owner gave you.
    pub fn token(self, token: &str) -> Self {
        Self { token: Some(Zeroizing::new(token.trim().into())), ..self }
    }

    /// Keeps the **secret key** in this file, and makes it if it is not there. The file also pins the model's interface,
    /// and a folder beside it holds keys until they are sent. Without one, the secret lives only in memory.
    pub fn secret(self, path: impl Into<PathBuf>) -> Self {
        Self { secret: Some(path.into()), ..self }
    }

    /// Trusts the certificates of this PEM file, in place of the system's.
    pub fn ca_file(self, path: impl Into<PathBuf>) -> Self {
        Self { ca_file: Some(path.into()), ..self }
    }

    /// Refuses a model whose keys, or one pack of whose requests, take more memory. The default is 16 GiB.
    pub fn key_limit(self, bytes: u64) -> Self {
        Self { key_limit: Some(bytes), ..self }
    }

    /// Takes a model whose parameters have **no security**, for a test.
    pub fn allow_insecure(self) -> Self {
        Self { allows_insecure: true, ..self }
    }

    /// Calls another machine without TLS. Anyone on the way can then read the token, and change the results.
    pub fn allow_http(self) -> Self {
        Self { allows_http: true, ..self }
    }

    /// Takes the server's interface though the secret was made for another, and pins that. The keys that still serve are
    /// not sent again. If the secret no longer serves, it is renamed and a new one is made.
    pub fn accept_changed(self) -> Self {
        Self { accepts_changed: true, ..self }
    }

    /// How long it goes on trying a call, while the server is busy or away. The default is a minute.
    pub fn patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// Computes on these threads. This serves the workspace, and may change in any release.
    #[doc(hidden)]
    pub fn pool(self, pool: Arc<ThreadPool>) -> Self {
        Self { pool: Some(pool), ..self }
    }

    pub(super) fn compute<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        match &self.pool {
            Some(pool) => pool.install(work),
            None => work(),
        }
    }
}

impl fmt::Debug for RemoteBuilder {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("RemoteBuilder").field("secret", &self.secret).finish_non_exhaustive()
    }
}
