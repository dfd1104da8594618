//! An engine's devices, and the tiles that share its work.

use std::cell::Cell;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use vulkhe_host_ref::Ring;

use super::unit::Unit;
use crate::error::{Error, Result};
use crate::vulkan::ValidationLog;

thread_local! {
    /// The devices whose new batches this thread keeps on one tile, and that tile.
    static PIN: Cell<Option<(*const Gpu, usize)>> = const { Cell::new(None) };
}

/// Puts the earlier pin back, however the work ends.
struct Restore(Option<(*const Gpu, usize)>);

impl Drop for Restore {
    fn drop(&mut self) {
        PIN.set(self.0);
    }
}

pub(crate) struct Tile {
    pub(crate) unit: usize,
    /// Its number on its device.
    local: usize,
    /// The fraction of a batch that it takes.
    pub(crate) share: f64,
}

pub(crate) struct Gpu {
    pub(super) ring: Ring,
    pub(crate) units: Vec<Unit>,
    pub(crate) tiles: Vec<Tile>,
    #[cfg_attr(not(feature = "tools"), expect(dead_code, reason = "only tests read it"))]
    pub(crate) validation: Option<Arc<ValidationLog>>,
    /// The fastest device's tiles, which take single items.
    pub(super) home_tiles: Range<usize>,
    pub(super) uploads: AtomicUsize,
}

impl Gpu {
    /// With `tiles` tiles on each unit, and batches shared evenly.
    pub(super) fn new(
        ring: &Ring,
        units: Vec<Unit>,
        tiles: usize,
        validation: Option<Arc<ValidationLog>>,
    ) -> Self {
        let count = units.len() * tiles;
        let tile = |tile| Tile { unit: tile / tiles, local: tile % tiles, share: 1.0 / count as f64 };
        Self {
            ring: ring.clone(),
            units,
            tiles: (0..count).map(tile).collect(),
            validation,
            home_tiles: 0..tiles,
            uploads: 0.into(),
        }
    }

    /// Does `work`, with every batch that it makes on this thread wholly on one tile.
    pub(crate) fn on_tile<T>(&self, tile: usize, work: impl FnOnce() -> T) -> T {
        let _restore = Restore(PIN.replace(Some((self, tile % self.tiles.len()))));
        work()
    }

    pub(super) fn pinned_tile(&self) -> Option<usize> {
        PIN.get().filter(|&(gpu, _)| std::ptr::eq(gpu, self)).map(|(_, tile)| tile)
    }

    pub(super) fn locate(&self, tile: usize) -> (&Unit, usize) {
        (&self.units[self.tiles[tile].unit], self.tiles[tile].local)
    }

    pub(super) fn unknown_operation(&self, name: &str) -> Error {
        let reason = format!("this form of {name} is newer than the engine; update vulkhe-engine");
        Error::Unsupported { device: self.units[0].runtime.info().name.clone(), reason }
    }

    /// Sends recorded work. With `only_idle`, busy tiles go on collecting it, so a device never
    /// starves and a long circuit still takes few submissions.
    pub(crate) fn flush(&self, only_idle: bool) -> Result<()> {
        self.units.iter().try_for_each(|unit| unit.runtime.flush(only_idle))
    }

    pub(crate) fn wait(&self) -> Result<()> {
        self.flush(false)?;
        self.units.iter().try_for_each(|unit| unit.runtime.wait_idle())
    }
}
