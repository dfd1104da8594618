//! Walks an operation's items in runs that lie within one segment of every operand.

use std::ffi::CStr;
use std::ops::Range;

use vulkhe_host_ref::Shaped;

use super::batch::{GpuBatch, Segment};
use super::devices::Gpu;
use super::ntt::Ntt;
use super::schedule::Schedule;
use super::unit::Unit;
use super::view::View;
use crate::error::Result;

/// Some items of a result, and the tile that computes them.
#[derive(Clone)]
pub(super) struct Piece<'a> {
    pub(super) gpu: &'a Gpu,
    pub(super) unit: &'a Unit,
    /// For rows of its degree, which is the ring's unless its items are compact diagonals.
    pub(super) ntt: &'a Ntt,
    /// The tile's number on its device, and in the engine.
    pub(super) tile: usize,
    pub(super) engine_tile: usize,
    pub(super) items: Range<usize>,
}

impl Gpu {
    pub(super) fn piece(&self, segment: &Segment, items: Range<usize>) -> Piece<'_> {
        let (unit, tile) = self.locate(segment.tile);
        Piece { gpu: self, unit, ntt: &unit.ntt, tile, engine_tile: segment.tile, items }
    }

    /// Calls `record` for each piece of `output`. A piece is short enough for `scratch_words` words
    /// an item to fit one buffer, or else is one item.
    pub(super) fn for_each_piece(
        &self,
        output: &GpuBatch,
        inputs: &[Option<&GpuBatch>],
        scratch_words: usize,
        mut record: impl FnMut(&Piece<'_>) -> Result<()>,
    ) -> Result<()> {
        for segment in output.segments.iter() {
            let most = (self.locate(segment.tile).0.chunk_words / scratch_words.max(1)).max(1);
            let mut start = segment.items.start;
            while start < segment.items.end {
                let batches = inputs.iter().flatten().filter(|input| input.shape().items > 1);
                let end = batches
                    .map(|input| input.segment_of(start).items.end)
                    .fold(segment.items.end.min(start + most), usize::min);
                record(&self.piece(segment, start..end))?;
                start = end;
            }
        }
        Ok(())
    }
}

impl Piece<'_> {
    pub(super) fn degree(&self) -> usize {
        self.ntt.degree
    }

    pub(super) fn schedule(&self) -> &Schedule {
        &self.ntt.schedule
    }

    /// The items of `batch` from `first` to the end of its segment.
    pub(super) fn view_from(&self, batch: &GpuBatch, first: usize) -> Result<View> {
        let (shape, segment) = (batch.shape(), batch.segment_of(first));
        let view = View::packed(
            self.gpu.resident(segment, self.engine_tile)?,
            self.degree(),
            shape.polys,
            0..shape.primes,
        );
        Ok(view.advanced((first - segment.items.start) * batch.item_words()))
    }

    /// This piece's items of `batch`, or its one item for all of them.
    pub(super) fn view(&self, batch: &GpuBatch) -> Result<View> {
        match batch.shape().items {
            1 => Ok(View { item_stride: 0, ..self.view_from(batch, 0)? }),
            _ => self.view_from(batch, self.items.start),
        }
    }

    pub(super) fn optional_view(&self, batch: Option<&GpuBatch>) -> Result<Option<View>> {
        batch.map(|batch| self.view(batch)).transpose()
    }

    /// Room for `polys` polynomials of the given rows, for each item.
    pub(super) fn scratch(&self, label: &CStr, polys: usize, rows: Range<usize>) -> Result<View> {
        let buffer =
            self.unit.allocate(self.tile, label, self.items.len() * polys * rows.len() * self.degree())?;
        Ok(View::packed(buffer, self.degree(), polys, rows))
    }

    /// Copies `items` of `batch`, from however many segments, to the start of `target`.
    pub(super) fn copy_items(&self, batch: &GpuBatch, mut items: Range<usize>, target: &View) -> Result<()> {
        let mut offset = target.offset;
        while !items.is_empty() {
            let source = self.view_from(batch, items.start)?;
            let count = batch.segment_of(items.start).items.end.min(items.end) - items.start;
            let words = (count * batch.item_words()) as isize;
            let bytes = |start: isize| 8 * start as u64..8 * (start + words) as u64;
            self.unit.copy(
                self.tile,
                source.buffer.window(bytes(source.offset)),
                target.buffer.window(bytes(offset)),
            )?;
            items.start += count;
            offset += words;
        }
        Ok(())
    }
}
