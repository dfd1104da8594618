//! One device's share of an engine: its schedule, its tables and its copies of keys.

use std::collections::HashMap;
use std::ffi::CStr;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use vulkhe_host_ref::{Ring, SwitchKey};

use super::schedule::Schedule;
use super::tables::{self, Table};
use crate::error::{Error, Result};
use crate::vulkan::{Buffer, Runtime, lock};
use crate::{Counters, Plan};

/// The part of a key that one buffer holds, laid out by digit, half and prime.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct KeyBlock {
    pub(super) digits: Range<usize>,
    pub(super) primes: Range<usize>,
}

#[derive(Default)]
struct Keys {
    /// With the time of each block's last use.
    blocks: HashMap<(u64, KeyBlock), (Arc<Buffer>, u64)>,
    clock: u64,
    uploads: u64,
    evictions: u64,
}

impl Keys {
    fn bytes(&self) -> u64 {
        self.blocks.values().map(|(buffer, _)| buffer.bytes()).sum()
    }

    /// Drops the block unused longest. The pool keeps its buffer for the work that still reads it.
    fn evict(&mut self) -> bool {
        let oldest = self.blocks.iter().min_by_key(|(_, (_, used))| *used).map(|(name, _)| name.clone());
        let evicted = oldest.and_then(|name| self.blocks.remove(&name)).is_some();
        self.evictions += u64::from(evicted);
        evicted
    }
}

/// Repeats an allocation for as long as it runs out of memory and `evict` frees some.
fn with_room<T>(mut evict: impl FnMut() -> bool, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    loop {
        match attempt() {
            Err(Error::OutOfMemory { requested, budget, .. }) if requested <= budget && evict() => {}
            outcome => return outcome,
        }
    }
}

pub(crate) struct Unit {
    pub(crate) runtime: Arc<Runtime>,
    pub(crate) plan: Plan,
    pub(super) ring: Ring,
    pub(super) schedule: Schedule,
    pub(super) primes: Buffer,
    pub(super) twiddles: Buffer,
    /// Words that a binding can span wherever it starts.
    pub(super) window_words: usize,
    /// Words in a buffer, where there is a choice: it fits a binding and leaves room for others.
    pub(super) chunk_words: usize,
    tables: Mutex<HashMap<Table, Arc<Buffer>>>,
    keys: Mutex<Keys>,
    key_budget: u64,
}

impl Unit {
    /// Several units, for different rings, can share a runtime and so its pipelines.
    pub(super) fn new(
        runtime: Arc<Runtime>,
        plan: Plan,
        ring: &Ring,
        key_budget: Option<u64>,
    ) -> Result<Self> {
        let info = runtime.info();
        let schedule = Schedule::new(plan, ring.degree(), info);
        let upload = |label, words: Vec<u64>| {
            runtime.upload(0, label, 8 * words.len() as u64, [bytemuck::cast_slice(&words)].into_iter())
        };

        // Rows of the smallest rings start between alignment boundaries, so their bindings start early.
        let slack =
            if (8 * ring.degree() as u64) < info.binding_alignment { info.binding_alignment } else { 0 };
        let window_words = (runtime.limits.binding_range.saturating_sub(slack) / 8) as usize;
        Ok(Self {
            primes: upload(c"primes", tables::primes(ring))?,
            twiddles: upload(c"twiddles", tables::twiddles(ring, &schedule))?,
            window_words,
            chunk_words: (window_words as u64).min(runtime.memory_budget() / 8 / 8) as usize,
            tables: Mutex::default(),
            keys: Mutex::default(),
            key_budget: key_budget.unwrap_or(u64::MAX),
            ring: ring.clone(),
            runtime,
            plan,
            schedule,
        })
    }

    /// Repeats an allocation while it runs out of memory and there are keys to evict.
    pub(super) fn with_room<T>(&self, attempt: impl FnMut() -> Result<T>) -> Result<T> {
        with_room(|| lock(&self.keys).evict(), attempt)
    }

    pub(super) fn allocate(&self, tile: usize, label: &CStr, words: usize) -> Result<Arc<Buffer>> {
        self.with_room(|| self.runtime.allocate(tile, label, 8 * words as u64)).map(Arc::new)
    }

    pub(super) fn upload(&self, tile: usize, label: &CStr, words: &[u64]) -> Result<Arc<Buffer>> {
        let bytes: &[u8] = bytemuck::cast_slice(words);
        self.with_room(|| self.runtime.upload(tile, label, bytes.len() as u64, [bytes].into_iter()))
            .map(Arc::new)
    }

    pub(super) fn table(&self, tile: usize, table: Table) -> Result<Arc<Buffer>> {
        let mut tables = lock(&self.tables);
        if let Some(buffer) = tables.get(&table) {
            return Ok(Arc::clone(buffer));
        }
        let buffer = self.upload(tile, c"table", &table.words(&self.ring))?;
        tables.insert(table, Arc::clone(&buffer));
        Ok(buffer)
    }

    /// A block of a key, uploaded if it is not on the device. The lock is held meanwhile, so that
    /// threads never upload one block twice.
    pub(super) fn key_block(&self, tile: usize, key: &SwitchKey, block: &KeyBlock) -> Result<Arc<Buffer>> {
        let mut keys = lock(&self.keys);
        keys.clock += 1;
        let (name, now) = ((key.id(), block.clone()), keys.clock);
        if let Some((buffer, used)) = keys.blocks.get_mut(&name) {
            *used = now;
            return Ok(Arc::clone(buffer));
        }

        let degree = self.ring.degree();
        let bytes = 8 * (2 * block.digits.len() * block.primes.len() * degree) as u64;
        while keys.bytes() + bytes > self.key_budget && keys.evict() {}
        let polys = key.batch().words().chunks_exact(self.ring.primes().len() * degree);
        let parts = (polys.take(2 * block.digits.end).skip(2 * block.digits.start))
            .map(|poly| bytemuck::cast_slice(&poly[block.primes.start * degree..block.primes.end * degree]));
        let buffer =
            Arc::new(with_room(|| keys.evict(), || self.runtime.upload(tile, c"key", bytes, parts.clone()))?);
        keys.uploads += 1;
        if bytes <= self.key_budget {
            keys.blocks.insert(name, (Arc::clone(&buffer), now));
        }
        Ok(buffer)
    }

    pub(crate) fn forget_key(&self, key: &SwitchKey) {
        lock(&self.keys).blocks.retain(|(id, _), _| *id != key.id());
    }

    pub(crate) fn counters(&self) -> Counters {
        let keys = lock(&self.keys);
        Counters { key_uploads: keys.uploads, key_evictions: keys.evictions, ..self.runtime.counters() }
    }
}
