//! When work that a caller repeats is recorded for good, and how its inputs and result pass in and out.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use vulkhe_host_ref::{Shape, Shaped};

use super::batch::GpuBatch;
use super::devices::Gpu;
use super::key_cache::Block;
use crate::error::{Error, Result};
use crate::vulkan::{Recording, lock};

/// Inputs are held twice, so they may take only this part of the budget.
const INPUTS_IN_BUDGET: u64 = 64;
/// Work that keeps failing to replay is recorded for good less and less often, down to once in so many runs.
const MOST_PATIENCE: u64 = 64;

struct Replay {
    recording: Recording,
    inputs: Vec<Shape>,
    result: Shape,
    /// The keys and diagonals that it reads, in order.
    blocks: Vec<Block>,
}

#[derive(Default)]
struct Slot {
    replay: Option<Arc<Replay>>,
    /// The runs since the last replay.
    misses: u64,
}

impl Slot {
    /// Notes a miss, and tells whether to log this run. A first one mostly uploads keys, which cannot be replayed.
    fn logs_after_miss(&mut self) -> bool {
        self.misses += 1;
        self.misses > 1 && self.misses.is_power_of_two() || self.misses.is_multiple_of(MOST_PATIENCE)
    }
}

/// The recordings of one piece of work, by tile. It serves the workspace, and may change in any release.
#[derive(Default)]
pub struct Replays(Mutex<HashMap<usize, Slot>>);

impl std::fmt::Debug for Replays {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Replays").finish_non_exhaustive()
    }
}

impl Gpu {
    /// The tile that this thread is pinned to, if work there on inputs of so many bytes can be replayed.
    pub(crate) fn replaying_tile(&self, input_bytes: u64) -> Option<usize> {
        let [unit] = &self.units[..] else { return None };
        let fits = || input_bytes <= unit.runtime.memory_budget() / INPUTS_IN_BUDGET;
        self.pinned_tile().filter(|_| unit.runtime.can_replay() && fits())
    }

    /// In buffers of its own.
    fn duplicate(&self, label: &std::ffi::CStr, batch: &GpuBatch) -> Result<GpuBatch> {
        let copy = self.allocate(label, batch.shape(), batch)?;
        self.for_each_piece(&copy, &[], 0, |piece| {
            piece.copy_items(batch, piece.items.clone(), &piece.view_from(&copy, piece.items.start)?)
        })?;
        Ok(copy)
    }

    fn replayed(&self, replay: &Replay, inputs: &[GpuBatch]) -> Result<Option<GpuBatch>> {
        let is_alike = inputs.iter().map(Shaped::shape).eq(replay.inputs.iter().copied());
        let Some(first) = inputs.first().filter(|_| is_alike) else { return Ok(None) };
        let (unit, result) = (&self.units[0], self.allocate(c"result", replay.result, first)?);
        if !unit.runtime.replay(
            &replay.recording,
            inputs.iter().flat_map(GpuBatch::buffers),
            result.buffers(),
        )? {
            return Ok(None);
        }
        lock(&unit.keys).touch_held(&replay.blocks);
        self.flush(true).map(|()| Some(result))
    }

    /// Does `work`, and makes a replay of it if it can.
    fn captured<E: From<Error>>(
        &self,
        tile: usize,
        inputs: Vec<GpuBatch>,
        work: impl FnOnce(Vec<GpuBatch>) -> Result<GpuBatch, E>,
    ) -> Result<(GpuBatch, Option<Replay>), E> {
        let (unit, shapes) = (&self.units[0], inputs.iter().map(Shaped::shape).collect());
        let (mut capture, start) = (unit.runtime.capture(tile, true), lock(&unit.keys).now());
        let inlets =
            inputs.into_iter().map(|own| self.duplicate(c"input", &own)).collect::<Result<Vec<_>>>()?;
        capture.begin(inlets.iter().flat_map(GpuBatch::buffers))?;
        let outlet = work(inlets)?;
        let finished = capture.finish(outlet.buffers());
        let Ok(Some(recording)) = finished.inspect_err(|error| log::debug!("keeping no recording: {error}"))
        else {
            return Ok((outlet, None));
        };
        let blocks = lock(&unit.keys).used_since(start);
        let replay = Replay { recording, inputs: shapes, result: outlet.shape(), blocks };
        // The outlet is scratch, which the next replay needs free.
        Ok((self.duplicate(c"result", &outlet)?, Some(replay)))
    }

    /// See `Engine::repeat`. The tile is from [`Self::replaying_tile`].
    pub(crate) fn repeat<E: From<Error>>(
        &self,
        (replays, tile): (&Replays, usize),
        inputs: Vec<GpuBatch>,
        work: impl FnOnce(Vec<GpuBatch>) -> Result<GpuBatch, E>,
    ) -> Result<GpuBatch, E> {
        let known = lock(&replays.0).entry(tile).or_default().replay.clone();
        if let Some(result) = known.map_or(Ok(None), |replay| self.replayed(&replay, &inputs))? {
            lock(&replays.0).entry(tile).or_default().misses = 0;
            return Ok(result);
        }
        if !lock(&replays.0).entry(tile).or_default().logs_after_miss() {
            let _shares_scratch = self.units[0].runtime.capture(tile, false);
            return work(inputs);
        }
        let (result, replay) = self.captured(tile, inputs, work)?;
        lock(&replays.0).entry(tile).or_default().replay = replay.map(Arc::new);
        Ok(result)
    }
}
