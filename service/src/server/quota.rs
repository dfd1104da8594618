//! How much each tenant stores.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use vulkhe_program::serving::Bytes;

use super::problem::Outcome;
use super::store::Store;
use super::tenant::Tenant;
use crate::locks::locked;
use crate::protocol::Code;

/// The store is counted again after this long, since other replicas change it.
const RECOUNT: Duration = Duration::from_secs(60);
/// What an object counts for at least.
const LEAST_OBJECT_BYTES: u64 = 4096;

#[derive(Default)]
struct Account {
    /// The last count and all that was charged since, and when that count was.
    stored: u64,
    counted: Option<Instant>,
    /// Of calls that are under way, which no count sees.
    coming: u64,
}

pub(super) struct Quota {
    limit: u64,
    accounts: Mutex<HashMap<Tenant, Account>>,
}

/// Bytes on their way to the store, which count as stored once it is dropped.
#[must_use]
pub(super) struct Charge<'a>(&'a Quota, Tenant, u64);

impl Drop for Charge<'_> {
    fn drop(&mut self) {
        self.0.with_account(self.1, |own| {
            (own.stored, own.coming) = (own.stored.saturating_add(self.2), own.coming - self.2)
        });
    }
}

impl Quota {
    pub(super) fn new(limit: u64) -> Self {
        Self { limit, accounts: Mutex::default() }
    }

    fn with_account<T>(&self, tenant: Tenant, look: impl FnOnce(&mut Account) -> T) -> T {
        look(locked(&self.accounts).entry(tenant).or_default())
    }

    /// Refuses bytes that would pass the limit.
    pub(super) async fn charge(&self, store: &Store, tenant: Tenant, bytes: u64) -> Outcome<Charge<'_>> {
        let bytes = bytes.max(LEAST_OBJECT_BYTES);
        let fits = |own: &Account| {
            own.stored
                .checked_add(own.coming)
                .and_then(|all| all.checked_add(bytes))
                .is_some_and(|all| all <= self.limit)
        };
        // A refusal rests on a count of the last second, since calls that failed were charged too.
        let holds = |own: &mut Account| {
            own.counted.is_some_and(|when| when.elapsed() < if fits(own) { RECOUNT } else { RECOUNT / 60 })
        };
        if !self.with_account(tenant, holds) {
            let stored =
                store.list(&tenant.root()).await?.iter().map(|own| own.size.max(LEAST_OBJECT_BYTES)).sum();
            self.with_account(tenant, |own| (own.stored, own.counted) = (stored, Some(Instant::now())));
        }
        let refusal = self.with_account(tenant, |own| {
            let used = (!fits(own)).then(|| own.stored.saturating_add(own.coming));
            own.coming += if used.is_none() { bytes } else { 0 };
            used
        });
        let Some(used) = refusal else { return Ok(Charge(self, tenant, bytes)) };
        let [used, limit, bytes] = [used, self.limit, bytes].map(Bytes);
        Err(Code::QuotaExceeded.because(format!(
            "you store {used}, and {bytes} more would pass the quota of {limit}; delete keys or jobs"
        )))
    }

    /// After a tenant has deleted something.
    pub(super) fn recount(&self, tenant: Tenant) {
        self.with_account(tenant, |own| own.counted = None);
    }
}
