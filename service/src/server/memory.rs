//! One budget for models' encoded weights, clients' keys and the work on them. What was used longest ago leaves first.

use std::collections::HashMap;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use vulkhe_program::Server;
use vulkhe_program::serving::{Bytes, Host};
use vulkhe_program::similarity::Searcher;

use super::models::Model;
use super::problem::Outcome;
use super::tenant::Tenant;
use crate::locks::locked;
use crate::protocol::{Code, Name};

/// For the process itself, its connections and the blocks on their way.
const BASE_BYTES: u64 = 64 << 20;
/// How long a run waits for others to give memory back.
const PATIENCE: Duration = Duration::from_secs(10);

/// Whose keys they are, and a name from the uploads of their first part and of their stored inputs, which tells them
/// from any that were deleted or replaced.
pub(super) type KeysTag = (Tenant, Name, Name);
/// A model's version, and none for its weights or else one client's keys.
type Tag = (Name, Option<KeysTag>);

/// What an entry holds, once the run that made room for it has loaded it.
#[derive(Default)]
pub(super) struct Cell {
    pub(super) host: Mutex<Option<Arc<Host>>>,
    pub(super) server: Mutex<Option<Server>>,
    pub(super) searcher: Mutex<Option<Searcher>>,
}

#[derive(Default)]
struct Entry {
    bytes: u64,
    users: u64,
    /// A model's is later than those of all its keys, so it leaves after them.
    last_use: u64,
    cell: Arc<Cell>,
}

#[derive(Default)]
struct Ledger {
    entries: HashMap<Tag, Entry>,
    clock: u64,
    evictions: u64,
}

pub(super) struct Memory {
    pub(super) budget: u64,
    ledger: Mutex<Ledger>,
    released: Condvar,
}

/// Keeps a model and one client's keys in memory.
pub(super) struct Lease<'a> {
    memory: &'a Memory,
    tags: [Tag; 2],
    pub(super) model: Arc<Cell>,
    pub(super) keys: Arc<Cell>,
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        let mut ledger = locked(&self.memory.ledger);
        for tag in self.tags {
            ledger.entries.entry(tag).and_modify(|entry| entry.users -= 1);
        }
        // Keys that did not load must not hold room.
        let is_empty = || locked(&self.keys.server).is_none() && locked(&self.keys.searcher).is_none();
        if ledger.entries[&self.tags[0]].users == 0 && is_empty() {
            ledger.entries.remove(&self.tags[0]);
        }
        self.memory.released.notify_all();
    }
}

impl Ledger {
    fn used(&self) -> u64 {
        BASE_BYTES + self.entries.values().map(|entry| entry.bytes).sum::<u64>()
    }

    /// A model keeps freed memory for its next keys, so it must give that up unless they are `coming`.
    fn remove(&mut self, tag: Tag, coming: Option<Name>) {
        let host =
            self.entries.get(&(tag.0, None)).and_then(|entry| entry.cell.host.try_lock().ok()?.clone());
        self.entries.remove(&tag);
        host.filter(|_| coming != Some(tag.0)).inspect(|host| host.trim());
    }

    /// Evicts until these entries can have these sizes, or else evicts nothing.
    fn make_room(&mut self, wanted: [(Tag, u64); 2], budget: u64) -> bool {
        let more = |&(tag, bytes): &(Tag, u64)| {
            bytes.saturating_sub(self.entries.get(&tag).map_or(0, |own| own.bytes))
        };
        let mut excess = (self.used() + wanted.iter().map(more).sum::<u64>()).saturating_sub(budget);
        let is_idle = |&(tag, entry): &(&Tag, &Entry)| {
            excess > 0 && entry.users == 0 && wanted.iter().all(|own| own.0 != *tag)
        };
        let mut idle: Vec<_> =
            self.entries.iter().filter(is_idle).map(|(&tag, own)| (own.last_use, own.bytes, tag)).collect();
        if idle.iter().map(|own| own.1).sum::<u64>() < excess {
            return false;
        }
        idle.sort_by_key(|own| own.0);
        for (_, bytes, tag) in idle {
            if excess > 0 {
                self.remove(tag, Some(wanted[0].0.0));
                (excess, self.evictions) = (excess.saturating_sub(bytes), self.evictions + 1);
            }
        }
        true
    }
}

impl Memory {
    pub(super) fn new(budget: Option<u64>) -> Self {
        let most = || {
            let mut system = sysinfo::System::new();
            system.refresh_memory();
            system.cgroup_limits().map_or(u64::MAX, |own| own.total_memory).min(system.total_memory())
        };
        Self {
            budget: budget.unwrap_or_else(|| most() / 4 * 3),
            ledger: Mutex::default(),
            released: Condvar::new(),
        }
    }

    /// The bytes of a model's keys, and of its weights with one run.
    fn sizes(model: &Model) -> (u64, u64) {
        let keys = model.summary.key_bytes;
        (keys, model.memory_bytes.saturating_sub(keys) + 2 * model.file_bytes)
    }

    /// Refuses a model that could never run.
    pub(super) fn check_fits(&self, model: &Model) -> Outcome<()> {
        let (keys, rest) = Self::sizes(model);
        let (needed, budget, name) =
            (BASE_BYTES.saturating_add(keys).saturating_add(rest), self.budget, &model.summary.name);
        let message = || {
            format!(
                "{name} needs {} with one client, and the server's `memory` is {}; raise that",
                Bytes(needed),
                Bytes(budget)
            )
        };
        if needed <= budget { Ok(()) } else { Err(Code::TooLarge.because(message())) }
    }

    /// Waits for room. A model counts once for each run that it has had at the same time, since it keeps their scratch
    /// space.
    pub(super) fn lease(&self, model: &Model, keys: KeysTag) -> Outcome<Lease<'_>> {
        self.check_fits(model)?;
        let (tags, (key_bytes, rest)) =
            ([(model.version, Some(keys)), (model.version, None)], Self::sizes(model));
        let (mut ledger, start) = (locked(&self.ledger), Instant::now());
        loop {
            let runs = ledger.entries.get(&tags[1]).map_or(0, |entry| entry.users) + 1;
            let wanted = [(tags[0], key_bytes), (tags[1], runs * rest)];
            if ledger.make_room(wanted, self.budget) {
                let [keys, model] = wanted.map(|(tag, bytes)| {
                    ledger.clock += 1;
                    let (now, entry) = (ledger.clock, ledger.entries.entry(tag).or_default());
                    (entry.bytes, entry.users, entry.last_use) =
                        (entry.bytes.max(bytes), entry.users + 1, now);
                    Arc::clone(&entry.cell)
                });
                return Ok(Lease { memory: self, tags, model, keys });
            }
            let left = PATIENCE
                .checked_sub(start.elapsed())
                .ok_or_else(|| Code::Busy.because("other runs hold its memory; try again"))?;
            ledger = self.released.wait_timeout(ledger, left).unwrap_or_else(PoisonError::into_inner).0;
        }
    }

    /// Drops the keys, and then the weights, that nothing uses and that are not `wanted`.
    pub(super) fn retain(&self, wanted: impl Fn(Name, Option<KeysTag>) -> bool) {
        let mut ledger = locked(&self.ledger);
        let unwanted =
            ledger.entries.iter().filter(|&(tag, entry)| entry.users == 0 && !wanted(tag.0, tag.1));
        let mut tags: Vec<Tag> = unwanted.map(|(&tag, _)| tag).collect();
        tags.sort_by_key(|tag| tag.1.is_none());
        tags.into_iter().for_each(|tag| ledger.remove(tag, None));
    }

    /// The bytes in use, the key sets in memory, and the evictions so far.
    pub(super) fn counts(&self) -> [u64; 3] {
        let ledger = locked(&self.ledger);
        [ledger.used(), ledger.entries.keys().filter(|tag| tag.1.is_some()).count() as u64, ledger.evictions]
    }
}
