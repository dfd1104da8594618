//! Batches on devices: how they are spread over tiles, and their way there and back.

use std::ffi::CStr;
use std::ops::Range;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};

use vulkhe_host_ref::{Batch, Shape, Shaped};

use super::devices::Gpu;
use super::unit::Unit;
use crate::error::Result;
use crate::vulkan::{Buffer, lock};

/// Whole items in one buffer, made by one tile. It is never written again once its batch is returned.
pub(super) struct Segment {
    pub(super) tile: usize,
    pub(super) items: Range<usize>,
    buffer: Arc<Buffer>,
    /// Copies on other devices, by the number of their unit.
    replicas: Mutex<Vec<(usize, Arc<Buffer>)>>,
}

#[derive(Clone)]
pub(crate) struct GpuBatch {
    shape: Shape,
    degree: usize,
    /// In the order of their items.
    pub(super) segments: Arc<[Segment]>,
}

impl Shaped for GpuBatch {
    fn shape(&self) -> Shape {
        self.shape
    }

    fn degree(&self) -> usize {
        self.degree
    }
}

impl GpuBatch {
    pub(super) fn item_words(&self) -> usize {
        self.shape.polys * self.shape.primes * self.degree
    }

    pub(super) fn buffers(&self) -> impl Iterator<Item = &Buffer> {
        self.segments.iter().map(|segment| &*segment.buffer)
    }

    pub(super) fn segment_of(&self, item: usize) -> &Segment {
        &self.segments[self.segments.partition_point(|segment| segment.items.end <= item)]
    }
}

/// Buffers that the host can read once the devices get that far.
pub(crate) struct GpuDownload {
    shape: Shape,
    parts: Vec<(usize, Arc<Buffer>)>,
}

/// Cuts `0..items` into one run for each share, in proportion.
fn apportion(items: usize, shares: impl Iterator<Item = f64>) -> Vec<Range<usize>> {
    let mut runs: Vec<Range<usize>> = Vec::new();
    let mut total = 0.0;
    for share in shares {
        total += share;
        let start = runs.last().map_or(0, |run| run.end);
        runs.push(start..((total * items as f64).round() as usize).clamp(start, items));
    }
    if let Some(last) = runs.last_mut() {
        last.end = items;
    }
    runs
}

/// Cuts a range into runs of at most `most`, and at least one.
pub(super) fn runs(range: Range<usize>, most: usize) -> impl Iterator<Item = Range<usize>> {
    let most = most.max(1);
    range.clone().step_by(most).map(move |start| start..range.end.min(start.saturating_add(most)))
}

impl Gpu {
    /// Builds a batch segment by segment. Batches of one length are cut at the same tile
    /// boundaries, so their items meet without moving. A single item stays on `home`.
    fn build(
        &self,
        shape: Shape,
        home: usize,
        make: impl Fn(&Unit, usize, Range<usize>) -> Result<Arc<Buffer>>,
    ) -> Result<GpuBatch> {
        let degree = self.ring.degree();
        let item_words = shape.polys * shape.primes * degree;
        let only = self.pinned_tile().or((shape.items == 1).then_some(home));
        let shares = self.tiles.iter().enumerate();
        let shares = shares.map(|(number, tile)| only.map_or(tile.share, |only| f64::from(number == only)));
        let mut segments = Vec::new();
        for (tile, share) in apportion(shape.items, shares).into_iter().enumerate() {
            let (unit, local) = self.locate(tile);
            for items in runs(share, unit.chunk_words / item_words) {
                let buffer = make(unit, local, items.start * item_words..items.end * item_words)?;
                segments.push(Segment { tile, items, buffer, replicas: Mutex::default() });
            }
        }
        Ok(GpuBatch { shape, degree, segments: segments.into() })
    }

    /// A batch to be written, beside `near` if it is a single item.
    pub(super) fn allocate(&self, label: &CStr, shape: Shape, near: &GpuBatch) -> Result<GpuBatch> {
        self.build(shape, near.segments[0].tile, |unit, tile, words| unit.allocate(tile, label, words.len()))
    }

    pub(crate) fn upload(&self, batch: &Batch) -> Result<GpuBatch> {
        // Single items take turns on the fastest device's tiles, so independent circuits overlap.
        let home =
            self.home_tiles.start + self.uploads.fetch_add(1, Ordering::Relaxed) % self.home_tiles.len();
        let uploaded = self.build(batch.shape(), home, |unit, tile, words| {
            unit.upload(tile, c"upload", &batch.words()[words])
        })?;
        if batch.shape().items == 1 {
            // It may be broadcast to every device, and fetching it back later would mean a wait.
            let own = self.tiles[uploaded.segments[0].tile].unit;
            for (number, unit) in self.units.iter().enumerate().filter(|(number, _)| *number != own) {
                lock(&uploaded.segments[0].replicas)
                    .push((number, unit.upload(0, c"replica", batch.words())?));
            }
        }
        self.flush(true)?;
        Ok(uploaded)
    }

    /// The segment's words on the device of `tile`. Devices share no semaphores, so a segment from
    /// another device comes through the host, which waits for it the first time.
    pub(super) fn resident(&self, segment: &Segment, tile: usize) -> Result<Arc<Buffer>> {
        let wanted = self.tiles[tile].unit;
        if wanted == self.tiles[segment.tile].unit {
            return Ok(Arc::clone(&segment.buffer));
        }
        let mut replicas = lock(&segment.replicas);
        if let Some((_, replica)) = replicas.iter().find(|(unit, _)| *unit == wanted) {
            return Ok(Arc::clone(replica));
        }
        let ((source, source_tile), (target, target_tile)) = (self.locate(segment.tile), self.locate(tile));
        let mut words = vec![0u64; segment.buffer.bytes() as usize / 8];
        source.runtime.read_in_pieces(source_tile, &segment.buffer, bytemuck::cast_slice_mut(&mut words))?;
        let replica = target.upload(target_tile, c"replica", &words)?;
        replicas.push((wanted, Arc::clone(&replica)));
        Ok(replica)
    }

    /// With `evicts`, keys make way for the staging buffers.
    fn stage(&self, batch: &GpuBatch, evicts: bool) -> Result<GpuDownload> {
        let part = |segment: &Segment| {
            let (unit, tile) = self.locate(segment.tile);
            let start = || unit.runtime.start_download(tile, &segment.buffer);
            Ok((self.tiles[segment.tile].unit, if evicts { unit.with_room(start) } else { start() }?))
        };
        let parts = batch.segments.iter().map(part).collect::<Result<_>>()?;
        self.flush(false)?;
        Ok(GpuDownload { shape: batch.shape, parts })
    }

    pub(crate) fn start_download(&self, batch: &GpuBatch) -> Result<GpuDownload> {
        self.stage(batch, true)
    }

    pub(crate) fn is_ready(&self, download: &GpuDownload) -> Result<bool> {
        let buffers = || download.parts.iter().map(|(_, buffer)| &**buffer);
        self.units.iter().try_fold(true, |ready, unit| Ok(ready && unit.runtime.are_written(buffers())?))
    }

    /// A batch whose words `read` supplies, a buffer at a time.
    fn assemble<T>(
        &self,
        shape: Shape,
        parts: &[T],
        bytes: impl Fn(&T) -> u64,
        read: impl Fn(&T, &mut [u8]) -> Result<()>,
    ) -> Result<Batch> {
        let mut batch = Batch::zeros(&self.ring, shape)?;
        let mut rest: &mut [u8] = bytemuck::cast_slice_mut(batch.words_mut());
        parts.iter().try_for_each(|part| {
            read(part, rest.split_off_mut(..bytes(part) as usize).unwrap_or_default())
        })?;
        Ok(batch)
    }

    pub(crate) fn collect(&self, GpuDownload { shape, parts }: &GpuDownload) -> Result<Batch> {
        self.units
            .iter()
            .try_for_each(|unit| unit.runtime.wait_for(parts.iter().map(|(_, buffer)| &**buffer)))?;
        self.assemble(
            *shape,
            parts,
            |(_, buffer)| buffer.bytes(),
            |(unit, buffer), into| self.units[*unit].runtime.read(buffer.whole(), into),
        )
    }

    /// Like starting and collecting a download, but with no room to stage it all, it goes in pieces:
    /// a full device is when results most need to come off.
    pub(crate) fn download(&self, batch: &GpuBatch) -> Result<Batch> {
        let read_in_pieces = |segment: &Segment, into: &mut [u8]| {
            let (unit, tile) = self.locate(segment.tile);
            unit.runtime.read_in_pieces(tile, &segment.buffer, into)
        };
        match self.stage(batch, false) {
            Err(crate::Error::OutOfMemory { .. }) => {
                self.assemble(batch.shape, &batch.segments, |segment| segment.buffer.bytes(), read_in_pieces)
            }
            staged => self.collect(&staged?),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::apportion;

    #[test]
    fn items_are_shared_in_proportion_and_none_is_lost() {
        assert_eq!(apportion(100, [0.75, 0.25].into_iter()), [0..75, 75..100]);
        assert_eq!(apportion(2, [0.9, 0.05, 0.05].into_iter()), [0..2, 2..2, 2..2]);
        assert_eq!(apportion(10, [0.3; 3].into_iter()), [0..3, 3..6, 6..10]);
    }
}
