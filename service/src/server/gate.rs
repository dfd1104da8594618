//! Who may call, and how often.

use std::collections::{HashMap, HashSet};
use std::num::NonZeroU32;
use std::path::Path;
use std::sync::Mutex;

use axum::http::uri::Authority;
use axum::http::{HeaderMap, header};
use governor::{DefaultKeyedRateLimiter, Quota};
use zeroize::Zeroizing;

use super::config::Config;
use super::problem::Outcome;
use super::tenant::Tenant;
use crate::locks::locked;
use crate::protocol::{Code, is_loopback};
use crate::{Error, Result};

const LEAST_TOKEN_LENGTH: usize = 16;

pub(super) struct Gate {
    /// Only the tokens' hashes are kept. `None` lets in anyone on this machine.
    tenants: Mutex<Option<HashSet<Tenant>>>,
    rates: DefaultKeyedRateLimiter<Tenant>,
    /// The short runs that each has under way.
    runs: Mutex<HashMap<Tenant, usize>>,
}

/// One on each line. Empty lines, and those that begin with `#`, are skipped.
fn read_tokens(path: &Path) -> Result<HashSet<Tenant>> {
    let bytes = Zeroizing::new(std::fs::read(path).map_err(Error::at(path))?);
    let text = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
    let lines = text.split(|&own| own == b'\n' || own == b'\r').map(<[u8]>::trim_ascii);
    let tenant = |(number, token): (usize, &[u8])| {
        let is_plain = token.iter().all(|own| own.is_ascii_alphanumeric() || b"-._~+/=".contains(own));
        (is_plain && token.len() >= LEAST_TOKEN_LENGTH).then(|| Tenant::of_token(token)).ok_or_else(|| {
            Error::setting(format!(
                "token {number} of {} is too short, or has other characters than letters, digits and `-._~+/=`; save the \
                 file as UTF-8, with one of at least {LEAST_TOKEN_LENGTH} on each line, as from `openssl rand -hex 32`",
                path.display()
            ))
        })
    };
    (1..).zip(lines.filter(|line| line.first().is_some_and(|&own| own != b'#'))).map(tenant).collect()
}

/// A place among the short runs, until it is dropped.
pub(super) struct Place<'a>(&'a Gate, Tenant);

impl Drop for Place<'_> {
    fn drop(&mut self) {
        locked(&self.0.runs).entry(self.1).and_modify(|count| *count -= 1);
    }
}

impl Gate {
    pub(super) fn new(config: &Config) -> Result<Self> {
        let tenants = config.tokens.as_deref().map(read_tokens).transpose()?;
        if tenants.as_ref().is_some_and(HashSet::is_empty) {
            return Err(Error::setting(
                "the file of `tokens` has none; add one, as from `openssl rand -hex 32`",
            ));
        }
        let rates = DefaultKeyedRateLimiter::keyed(Quota::per_second(
            NonZeroU32::new(config.rate).unwrap_or(NonZeroU32::MIN),
        ));
        Ok(Self { tenants: Mutex::new(tenants), rates, runs: Mutex::default() })
    }

    /// After an error the old ones still hold.
    pub(super) fn reload(&self, path: &Path) -> Result<()> {
        *locked(&self.tenants) = Some(read_tokens(path)?);
        Ok(())
    }

    fn identify(&self, headers: &HeaderMap) -> Outcome<Tenant> {
        let text = |name| headers.get(name).and_then(|own| own.to_str().ok());
        let Some(tenants) = &*locked(&self.tenants) else {
            // A web page can send a browser here, under a name of its own or from its own origin.
            let is_local = text(header::HOST)
                .and_then(|own| own.parse::<Authority>().ok())
                .is_some_and(|own| is_loopback(own.host()));
            let refusal = "with no tokens, it answers only programs on its own machine; call it at localhost, or give it tokens";
            let is_welcome = is_local && !headers.contains_key(header::ORIGIN);
            return is_welcome.then_some(Tenant::LOCAL).ok_or_else(|| Code::Forbidden.because(refusal));
        };
        let token = text(header::AUTHORIZATION).and_then(|own| own.split_once(' '));
        let token =
            token.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")).map(|(_, token)| token.trim());
        let tenant = token.map(|own| Tenant::of_token(own.as_bytes())).filter(|own| tenants.contains(own));
        tenant.ok_or_else(|| {
            Code::Unauthorized.because("the `token` is missing or unknown; ask the server's owner for one")
        })
    }

    pub(super) fn admit(&self, headers: &HeaderMap, config: &Config) -> Outcome<Tenant> {
        let tenant = self.identify(headers)?;
        let too_often = |_| Code::Busy.because(format!("it takes {} calls a second; try again", config.rate));
        self.rates.check_key(&tenant).map(|()| tenant).map_err(too_often)
    }

    pub(super) fn short_runs(&self) -> usize {
        locked(&self.runs).values().sum()
    }

    pub(super) fn queue_up(&self, tenant: Tenant, config: &Config) -> Outcome<Place<'_>> {
        let mut runs = locked(&self.runs);
        let (all, own) = (runs.values().sum::<usize>(), runs.entry(tenant).or_default());
        if all >= config.queue + config.workers || *own >= config.queue_share() + config.workers {
            return Err(Code::Busy.because(format!("its queue is full, with {all} runs; try again")));
        }
        *own += 1;
        Ok(Place(self, tenant))
    }
}
