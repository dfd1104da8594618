//! One device's share of an engine: its schedule, its tables and its copies of keys.

use std::collections::HashMap;
use std::ffi::CStr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use vulkhe_host_ref::Ring;

use super::key_cache::{Block, KeyCache};
use super::schedule::Schedule;
use super::tables::{self, Table};
use crate::error::{Error, Result};
use crate::vulkan::{Buffer, Runtime, Window, lock};
use crate::{Counters, Plan};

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
    keys: Mutex<KeyCache<Arc<Buffer>>>,
    key_uploads: AtomicU64,
    key_budget: u64,
    #[cfg(feature = "tools")]
    pub(super) ledger: Option<Arc<super::ledger::Ledger>>,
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
            keys: Mutex::new(KeyCache::new()),
            key_uploads: AtomicU64::new(0),
            key_budget: key_budget.unwrap_or(u64::MAX),
            #[cfg(feature = "tools")]
            ledger: None,
            ring: ring.clone(),
            runtime,
            plan,
            schedule,
        })
    }

    /// Whether its work is only written down. Its buffers are then tokens.
    fn pretends(&self) -> bool {
        #[cfg(feature = "tools")]
        return self.ledger.is_some();
        #[cfg(not(feature = "tools"))]
        false
    }

    pub(super) fn copy(&self, tile: usize, from: Window<'_>, to: Window<'_>) -> Result<()> {
        #[cfg(feature = "tools")]
        if let Some(ledger) = &self.ledger {
            ledger.note_copy(from.bytes());
            return Ok(());
        }
        self.runtime.copy(tile, from, to)
    }

    /// Repeats an allocation while it runs out of memory and there are keys to evict.
    pub(super) fn with_room<T>(&self, attempt: impl FnMut() -> Result<T>) -> Result<T> {
        with_room(|| lock(&self.keys).evict(), attempt)
    }

    pub(super) fn allocate(&self, tile: usize, label: &CStr, words: usize) -> Result<Arc<Buffer>> {
        let bytes = if self.pretends() { 8 } else { 8 * words as u64 };
        self.with_room(|| self.runtime.allocate(tile, label, bytes)).map(Arc::new)
    }

    pub(super) fn upload(&self, tile: usize, label: &CStr, words: &[u64]) -> Result<Arc<Buffer>> {
        if self.pretends() {
            return self.allocate(tile, label, 1);
        }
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

    /// A block of a key or of diagonals, uploaded from `parts` if it is not on the device. The lock is
    /// held meanwhile, so that threads never upload one block twice.
    pub(super) fn block<'a>(
        &self,
        tile: usize,
        block: &Block,
        parts: impl Iterator<Item = &'a [u64]> + Clone,
    ) -> Result<Arc<Buffer>> {
        if self.pretends() {
            return self.allocate(tile, c"key", 1);
        }
        let mut keys = lock(&self.keys);
        if let Some(buffer) = keys.touch(block) {
            return Ok(buffer);
        }
        let parts = parts.map(bytemuck::cast_slice::<u64, u8>);
        let bytes = parts.clone().map(|part| part.len() as u64).sum();
        while keys.bytes + bytes > self.key_budget && keys.evict() {}
        let buffer =
            Arc::new(with_room(|| keys.evict(), || self.runtime.upload(tile, c"key", bytes, parts.clone()))?);
        self.key_uploads.fetch_add(1, Ordering::Relaxed);
        if bytes <= self.key_budget {
            keys.hold(block, Arc::clone(&buffer), bytes);
        }
        Ok(buffer)
    }

    /// The bytes that keys may take.
    pub(super) fn key_room(&self) -> u64 {
        if self.pretends() { u64::MAX } else { self.key_budget.min(self.runtime.memory_budget()) }
    }

    pub(crate) fn forget(&self, id: u64) {
        lock(&self.keys).forget(id);
    }

    pub(crate) fn counters(&self) -> Counters {
        let (key_uploads, key_evictions) =
            (self.key_uploads.load(Ordering::Relaxed), lock(&self.keys).evictions);
        Counters { key_uploads, key_evictions, ..self.runtime.counters() }
    }
}
