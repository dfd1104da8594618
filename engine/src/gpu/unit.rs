//! One device's share of an engine: its schedule, its tables and its copies of keys.

use std::ffi::CStr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use vulkhe_host_ref::Ring;

use super::key_cache::{Block, KeyCache};
use super::memo::Memo;
use super::ntt::Ntt;
use super::patches::{Patches, Steps};
use super::tables::{self, Table};
use super::trials::Trials;
use crate::error::{Error, Result};
use crate::vulkan::{Buffer, Runtime, Window, lock};
use crate::{Counters, Plan};

/// The small tables of recent operations that are kept, so that a circuit's next run uploads none.
const MOST_SCALAR_BYTES: u64 = 32 << 20;

type PatchTable = Arc<(Patches, Arc<Buffer>)>;

/// Repeats an allocation for as long as it runs out of memory and `evict` frees some.
fn with_room<T>(mut evict: impl FnMut() -> bool, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    loop {
        match attempt() {
            Err(Error::OutOfMemory { requested, budget, .. }) if requested <= budget && evict() => {}
            outcome => return outcome,
        }
    }
}

fn upload_words<'a>(
    runtime: &Arc<Runtime>,
    tile: usize,
    label: &CStr,
    parts: impl Iterator<Item = &'a [u64]> + Clone,
) -> Result<Buffer> {
    let bytes = parts.clone().map(|part| 8 * part.len() as u64).sum();
    runtime.upload(tile, label, bytes, parts.map(bytemuck::cast_slice))
}

pub(crate) struct Unit {
    pub(crate) runtime: Arc<Runtime>,
    pub(crate) plan: Plan,
    pub(super) ring: Ring,
    pub(super) ntt: Ntt,
    half_ntts: Mutex<Memo<usize, Arc<Ntt>>>,
    pub(super) primes: Buffer,
    /// Words in a buffer, where there is a choice: it fits a binding and leaves room for others.
    pub(super) chunk_words: usize,
    tables: Mutex<Memo<Table, Arc<Buffer>>>,
    scalars: Mutex<Memo<Vec<u64>, Arc<Buffer>>>,
    patches: Mutex<Memo<Steps, Option<PatchTable>>>,
    pub(super) keys: Mutex<KeyCache<Arc<Buffer>>>,
    /// Held while a block is made, so that threads never make one twice.
    maker: Mutex<()>,
    pub(super) trials: Mutex<Trials>,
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
        let upload = |label, words: &[u64]| upload_words(&runtime, 0, label, [words].into_iter());
        let ntt = Ntt::new(&runtime, plan, (ring, ring.degree()), |words| upload(c"twiddles", words))?;
        let budget = runtime.memory_budget();
        Ok(Self {
            primes: upload(c"primes", &tables::primes(ring))?,
            chunk_words: (ntt.window_words as u64).min(budget / 8 / 8) as usize,
            half_ntts: Mutex::new(Memo::new(u64::MAX)),
            scalars: Mutex::new(Memo::new((budget / 256).min(MOST_SCALAR_BYTES))),
            patches: Mutex::new(Memo::new((budget / 256).min(MOST_SCALAR_BYTES))),
            maker: Mutex::default(),
            trials: Mutex::default(),
            tables: Mutex::new(Memo::new(u64::MAX)),
            keys: Mutex::new(KeyCache::new()),
            key_uploads: AtomicU64::new(0),
            key_budget: key_budget.unwrap_or(u64::MAX),
            #[cfg(feature = "tools")]
            ledger: None,
            ring: ring.clone(),
            runtime,
            plan,
            ntt,
        })
    }

    pub(super) fn copy(&self, tile: usize, from: Window<'_>, to: Window<'_>) -> Result<()> {
        #[cfg(feature = "tools")]
        if let Some(ledger) = &self.ledger {
            ledger.note_copy(from.bytes());
        }
        self.runtime.copy(tile, from, to)
    }

    /// Repeats an allocation while it runs out of memory and there are keys to evict.
    pub(super) fn with_room<T>(&self, attempt: impl FnMut() -> Result<T>) -> Result<T> {
        with_room(|| lock(&self.keys).evict(), attempt)
    }

    pub(super) fn allocate(&self, tile: usize, label: &CStr, words: usize) -> Result<Arc<Buffer>> {
        self.with_room(|| self.runtime.allocate(tile, label, 8 * words as u64)).map(Arc::new)
    }

    pub(super) fn upload(&self, tile: usize, label: &CStr, words: &[u64]) -> Result<Arc<Buffer>> {
        self.upload_parts(tile, label, [words].into_iter())
    }

    pub(super) fn upload_parts<'a>(
        &self,
        tile: usize,
        label: &CStr,
        parts: impl Iterator<Item = &'a [u64]> + Clone,
    ) -> Result<Arc<Buffer>> {
        self.with_room(|| upload_words(&self.runtime, tile, label, parts.clone())).map(Arc::new)
    }

    /// A few words that an operation brings with it.
    pub(super) fn scalars(&self, tile: usize, words: Vec<u64>) -> Result<Arc<Buffer>> {
        let bytes = 8 * words.len() as u64;
        lock(&self.scalars).get(words, |words| Ok((self.upload(tile, c"scalars", words)?, bytes)))
    }

    /// The best for these baby steps, with their table.
    pub(super) fn patches(&self, tile: usize, steps: Steps) -> Result<Option<PatchTable>> {
        lock(&self.patches).get(steps, |steps| {
            let (group, shared_words) = self.ntt.schedule.patch_limits();
            let Some(best) = Patches::best(steps, self.ntt.degree, group, shared_words) else {
                return Ok((None, 0));
            };
            let words = tables::paired(&best.table(steps));
            Ok((Some(Arc::new((best, self.upload(tile, c"patches", &words)?))), 8 * words.len() as u64))
        })
    }

    /// For the lower halves of real diagonals, which have this many words.
    pub(super) fn half_ntt(&self, tile: usize, degree: usize) -> Result<Arc<Ntt>> {
        let upload = |words: &[u64]| {
            self.with_room(|| upload_words(&self.runtime, tile, c"twiddles", [words].into_iter()))
        };
        let make =
            |_: &usize| Ok((Arc::new(Ntt::new(&self.runtime, self.plan, (&self.ring, degree), upload)?), 0));
        lock(&self.half_ntts).get(degree, make)
    }

    pub(super) fn table(&self, tile: usize, table: Table) -> Result<Arc<Buffer>> {
        lock(&self.tables).get(table, |table| Ok((self.upload(tile, c"table", &table.words(&self.ring))?, 0)))
    }

    /// A block of a key or of diagonals, of at most so many words, from `make` if it is not on the device.
    pub(super) fn block(
        &self,
        block: &Block,
        words: usize,
        make: impl FnOnce() -> Result<Arc<Buffer>>,
    ) -> Result<Arc<Buffer>> {
        if let Some(buffer) = lock(&self.keys).touch(block) {
            return Ok(buffer);
        }
        let _turn = lock(&self.maker);
        let mut keys = lock(&self.keys);
        if let Some(buffer) = keys.held(block) {
            return Ok(buffer);
        }
        while keys.bytes + 8 * words as u64 > self.key_budget && keys.evict() {}
        drop(keys);
        let buffer = make()?;
        self.key_uploads.fetch_add(1, Ordering::Relaxed);
        if buffer.bytes() <= self.key_budget {
            lock(&self.keys).hold(block, Arc::clone(&buffer), buffer.bytes());
        }
        Ok(buffer)
    }

    /// The bytes that keys may take.
    pub(super) fn key_room(&self) -> u64 {
        self.key_budget.min(self.runtime.memory_budget())
    }

    pub(crate) fn forget(&self, id: u64) {
        lock(&self.keys).forget(|block| block.id == id);
    }

    pub(crate) fn counters(&self) -> Counters {
        let (key_uploads, key_evictions) =
            (self.key_uploads.load(Ordering::Relaxed), lock(&self.keys).evictions);
        Counters { key_uploads, key_evictions, ..self.runtime.counters() }
    }
}
