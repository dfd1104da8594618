//! What a service is told.

use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;
use std::time::Duration;

use vulkhe::Options;

use crate::{Error, Result};

/// How to run a [`Service`](crate::Service). Start from [`Self::new`], and change what you need.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// Each `NAME.vkhp` here is served under `/models/NAME`, and is read again when it changes.
    pub folder: PathBuf,
    /// Loopback by default. Any other needs [`Self::tokens`], and [`Self::tls`] or [`Self::behind_proxy`].
    pub host: IpAddr,
    /// 8000 by default. With 0 it takes a free one.
    pub port: u16,
    /// Where keys and jobs are kept: a folder, or `s3://BUCKET/PREFIX` with the `AWS_` variables. The default is `.vulkhe`
    /// in the programs' folder. Replicas may share it.
    pub store: Option<String>,
    /// A file with a bearer token on each line, which is read again when it changes. Each token has data of its own.
    pub tokens: Option<PathBuf>,
    /// The PEM files of a certificate chain, and of its private key.
    pub tls: Option<(PathBuf, PathBuf)>,
    /// Says that a proxy in front of it has TLS.
    pub behind_proxy: bool,
    /// The bytes for the whole service: weights, keys and work. The default is three quarters of the machine's.
    pub memory: Option<u64>,
    /// The bytes that one token's holder may store; 64 GiB by default.
    pub quota: u64,
    /// The bytes of one request, unless a single pack has more; 4 GiB by default.
    pub request_limit: u64,
    /// The calls that one token's holder may make in a second; 1,000 by default.
    pub rate: u32,
    /// The short runs, and the jobs, that may wait; 256 of each by default. With tokens, one holder gets half.
    pub queue: usize,
    /// The short runs at once, 2 by default; and the jobs at once, 1 by default.
    pub workers: usize,
    /// See [`Self::workers`].
    pub job_workers: usize,
    /// A request whose plan expects it to take longer becomes a job; 2 seconds by default.
    pub short: Duration,
    /// How long a peer may stall, and a stop waits for calls in progress; 30 seconds by default. A body must also average
    /// 16 KiB a second after that.
    pub timeout: Duration,
    /// How long results, unfinished uploads and temporary keys stay; a day by default.
    pub keep: Duration,
    /// The devices.
    pub options: Options,
}

impl Config {
    /// The defaults, for the programs in this folder.
    pub fn new(folder: impl Into<PathBuf>) -> Self {
        Self {
            folder: folder.into(),
            host: Ipv4Addr::LOCALHOST.into(),
            port: 8000,
            store: None,
            tokens: None,
            tls: None,
            behind_proxy: false,
            memory: None,
            quota: 64 << 30,
            request_limit: 4 << 30,
            rate: 1000,
            queue: 256,
            workers: 2,
            job_workers: 1,
            short: Duration::from_secs(2),
            timeout: Duration::from_secs(30),
            keep: Duration::from_secs(24 * 3600),
            options: Options::new(),
        }
    }

    pub(super) fn check(&self) -> Result<()> {
        let is_exposed = self.behind_proxy || !self.host.to_canonical().is_loopback();
        if is_exposed && self.tokens.is_none() {
            return Err(Error::setting(
                "other machines could reach this service, so it needs `tokens`; give a file of them",
            ));
        }
        if is_exposed && self.tls.is_none() && !self.behind_proxy {
            return Err(Error::setting(format!(
                "on {}, tokens would cross the network in the clear; give `tls`, or `behind_proxy` if a proxy has TLS",
                self.host
            )));
        }
        let counts = [
            ("rate", self.rate as usize, 1 << 30),
            ("queue", self.queue, 1 << 20),
            ("workers", self.workers, 256),
            ("job_workers", self.job_workers, 256),
        ];
        if let Some((name, count, most)) =
            counts.into_iter().find(|&(_, count, most)| !(1..=most).contains(&count))
        {
            return Err(Error::setting(format!("`{name}` cannot be {count}; use 1 to {most}")));
        }
        if self.timeout.is_zero() || self.timeout > Duration::from_secs(24 * 3600) {
            return Err(Error::setting(format!(
                "`timeout` cannot be {:?}; use more than none, and at most a day",
                self.timeout
            )));
        }
        Ok(())
    }

    /// The share of a queue that one tenant may fill.
    pub(super) fn queue_share(&self) -> usize {
        if self.tokens.is_some() { self.queue.div_ceil(2) } else { self.queue }
    }
}
