//! Ring operations on Vulkan devices, built on the runtime with no `unsafe`.
//!
//! A *unit* is one device, with its tables and its copies of keys, and a *tile* is one of a unit's
//! queues. A batch is stored in *segments*: runs of whole items, each in one buffer, made by one tile.
//! An operation allocates its result and walks it in *pieces*, the runs of items that lie within one
//! segment of every operand. For each piece it launches kernels over *views* of those buffers, and a
//! launch becomes as many dispatches as the device's limits require. Which kernels those are is the
//! unit's *schedule*: the user's or the vendor's *plan* (arithmetic, radices, work-group sizes), worked
//! out for one ring degree.
//!
//! Nothing here waits for a device, except to move items from one device to another.

mod baby_steps;
mod batch;
mod conversion;
mod entrywise;
mod key_cache;
mod key_switch;
mod launch;
#[cfg(feature = "tools")]
pub(crate) mod ledger;
mod linear_transform;
mod matmul;
mod open;
mod piece;
mod schedule;
mod self_test;
mod sums;
mod tables;
mod transform;
mod unit;
mod view;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use vulkhe_glsl::catalogue::Kernel;
use vulkhe_host_ref::{Op, Ring, Rotation, Shaped, hoisted_shape};

pub(crate) use batch::{GpuBatch, GpuDownload};
use entrywise::whole_grid;
use launch::Basis;
#[cfg(feature = "tools")]
pub(crate) use schedule::{Schedule, inventory::NARROW_BITS};
use unit::Unit;

use crate::error::{Error, Result};
use crate::vulkan::ValidationLog;

pub(crate) struct Tile {
    pub(crate) unit: usize,
    /// Its number on its device.
    local: usize,
    /// The fraction of a batch that it takes.
    pub(crate) share: f64,
}

pub(crate) struct Gpu {
    ring: Ring,
    pub(crate) units: Vec<Unit>,
    pub(crate) tiles: Vec<Tile>,
    #[cfg_attr(not(feature = "tools"), expect(dead_code, reason = "only tests read it"))]
    pub(crate) validation: Option<Arc<ValidationLog>>,
    /// The fastest device's tiles, which take single items.
    home_tiles: Range<usize>,
    uploads: AtomicUsize,
}

impl Gpu {
    fn locate(&self, tile: usize) -> (&Unit, usize) {
        (&self.units[self.tiles[tile].unit], self.tiles[tile].local)
    }

    fn unknown_operation(&self, name: &str) -> Error {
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

    pub(crate) fn run(&self, op: &Op<'_, GpuBatch>) -> Result<GpuBatch> {
        let shape = op.output_shape(&self.ring)?;
        // Mapping stops at the first operand, beside which a single result is placed.
        let first = op.try_map(Err::<&GpuBatch, _>).err().ok_or_else(|| self.unknown_operation(op.name()))?;
        let output = self.allocate(c"result", shape, first)?;
        match *op {
            Op::Forward(input) | Op::Inverse(input) => {
                self.for_each_piece(&output, &[Some(input)], 0, |piece| {
                    let (passes, grid, result, source) = (
                        &piece.schedule().passes,
                        whole_grid(&output),
                        piece.view(&output)?,
                        piece.view(input)?,
                    );
                    match op {
                        Op::Forward(_) => piece.forward_passes(passes, &grid, &result, &source),
                        _ => piece.inverse_passes(passes, &grid, &result, &source, false),
                    }
                })
            }
            Op::Add(left, right) => self.add(&output, Some(left), Some(right), false),
            Op::Sub(left, right) => self.add(&output, Some(left), Some(right), true),
            Op::Negate(input) => self.add(&output, None, Some(input), true),
            Op::Truncate { input, .. } => self.add(&output, Some(input), None, false),
            Op::Gather(ref parts) => self.gather(&output, parts),
            Op::Multiply { left, right, addend } => self.multiply(&output, left, right, addend),
            Op::Dot(ref pairs) => self.dot(&output, pairs),
            Op::Linear { ref terms, constant } => self.linear(&output, terms, constant),
            Op::MatMul { left, right, addend, inner } => self.matmul(&output, left, right, addend, inner),
            Op::Automorphism { input, element } => {
                self.map(c"automorphism", Kernel::Automorphism, &output, input, element, 1)
            }
            Op::DivideRound(input) => self.for_each_piece(&output, &[Some(input)], 0, |piece| {
                let basis = Basis { data_rows: shape.primes + 1, special_gap: 0 };
                piece.divide(&piece.view(&output)?, &piece.view(input)?, None, basis, 0, shape.primes)
            }),
            Op::KeySwitch { input, key, rescale, addend } => {
                self.key_switch(&output, input, key, rescale, addend)
            }
            Op::Raise { input, poly, .. } => self.raise(&output, input, poly),
            Op::Transform { input, babies, groups, .. } => self.transform(&output, input, babies, groups),
            _ => Err(self.unknown_operation(op.name())),
        }?;
        self.flush(true)?;
        Ok(output)
    }

    pub(crate) fn run_hoisted(&self, input: &GpuBatch, rotations: &[Rotation<'_>]) -> Result<Vec<GpuBatch>> {
        hoisted_shape(&self.ring, input, rotations)?;
        let outputs = rotations
            .iter()
            .map(|_| self.allocate(c"result", input.shape(), input))
            .collect::<Result<Vec<_>>>()?;
        if !outputs.is_empty() {
            self.hoisted(&outputs, input, rotations)?;
        }
        self.flush(true)?;
        Ok(outputs)
    }

    /// Runs `peak_multiply.comp` for `steps` steps on every word.
    #[cfg(feature = "tools")]
    pub(crate) fn peak_multiply(&self, input: &GpuBatch, steps: usize) -> Result<GpuBatch> {
        let output = self.allocate(c"result", input.shape(), input)?;
        self.map(c"peak_multiply", Kernel::PeakMultiply, &output, input, steps, steps.max(1))?;
        Ok(output)
    }

    /// Runs one pass of the NTT or its inverse on raw words, or returns `None` past the last pass.
    #[cfg(feature = "tools")]
    pub(crate) fn single_pass(
        &self,
        words: &vulkhe_host_ref::Batch,
        pass: usize,
        forward: bool,
    ) -> Result<Option<vulkhe_host_ref::Batch>> {
        let Some(pass) = self.units[0].schedule.passes.get(pass..=pass) else { return Ok(None) };
        let batch = self.upload(words)?;
        self.for_each_piece(&batch, &[], 0, |piece| {
            let (grid, view) = (whole_grid(&batch), piece.view(&batch)?);
            if forward {
                piece.forward_passes(pass, &grid, &view, &view)
            } else {
                piece.inverse_passes(pass, &grid, &view, &view, false)
            }
        })?;
        self.download(&batch).map(Some)
    }
}
