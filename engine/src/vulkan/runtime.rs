//! The safe face of one device: buffers, transfers, dispatches and waits.

use std::ffi::CStr;
use std::mem::ManuallyDrop;
use std::ops::Range;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};

use ash::vk;

use super::hazards::Access;
use super::heaps::Location;
use super::logical::Logical;
use super::pipeline::Pipelines;
use super::state::{State, Timelines};
use super::{Adapter, DeviceInfo, Fault, MAX_BINDINGS, Program, Work, lock};
use crate::error::{Error, Result};
use crate::options::Limits;
use crate::store::StoredFile;
use crate::{Counters, Options};

/// Device memory from the pool, to which it returns on drop.
pub(crate) struct Buffer {
    runtime: Arc<Runtime>,
    id: usize,
    bytes: u64,
    location: Location,
}

impl Buffer {
    pub(crate) fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(crate) fn window(&self, bytes: Range<u64>) -> Window<'_> {
        Window { buffer: self, start: bytes.start, end: bytes.end }
    }

    pub(crate) fn whole(&self) -> Window<'_> {
        self.window(0..self.bytes)
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let mut state = lock(&self.runtime.state);
        let State { pool, cache_budget, completed, .. } = &mut *state;
        pool.release(self.id, *cache_budget);
        pool.reap(completed);
    }
}

/// A range of bytes in a buffer.
#[derive(Clone, Copy)]
pub(crate) struct Window<'a> {
    buffer: &'a Buffer,
    start: u64,
    end: u64,
}

impl Window<'_> {
    pub(crate) fn bytes(self) -> u64 {
        self.end - self.start
    }
}

/// One kernel launch.
pub(crate) struct Dispatch<'a> {
    pub(crate) label: &'static CStr,
    pub(crate) program: Program,
    /// By binding number. Whether each is read or written comes from the kernel's declaration.
    pub(crate) bindings: [Window<'a>; MAX_BINDINGS],
    pub(crate) push: &'a [u8],
    pub(crate) groups: [u32; 3],
    pub(crate) work: Work,
}

pub(crate) struct Runtime {
    // Leaked, not dropped, if the device never finishes with them.
    state: ManuallyDrop<Mutex<State>>,
    pipelines: ManuallyDrop<Pipelines>,
    timelines: Timelines,
    /// Where working buffers live. Where that is mapped, nothing is staged.
    storage: Location,
    /// The caller's, lowered to the device's.
    pub(crate) limits: Limits,
    device: Arc<Logical>,
}

fn misuse(what: &str) -> Error {
    Error::Driver { call: "recording", code: what.into() }
}

impl Runtime {
    pub(crate) fn open(adapter: &Adapter, options: &Options) -> Result<Arc<Self>> {
        let device = Logical::open(adapter, options.tiles, false, Arc::clone(&options.faults))?;
        let cache_file =
            options.chosen_cache_dir().map(|folder| StoredFile::new(&folder, "pipelines", &device.info));
        let (state, pipelines) = (State::new(&device, options)?, Pipelines::new(&device, cache_file)?);
        Ok(Arc::new(Self {
            timelines: state.timelines.clone(),
            state: ManuallyDrop::new(Mutex::new(state)),
            pipelines: ManuallyDrop::new(pipelines),
            storage: if device.info.unified_memory && !options.limits.force_staging {
                Location::Host
            } else {
                Location::Device
            },
            limits: options.limits.lowered_to(&device.info),
            device,
        }))
    }

    pub(crate) fn info(&self) -> &DeviceInfo {
        &self.device.info
    }

    pub(crate) fn memory_budget(&self) -> u64 {
        lock(&self.state).memory_budget
    }

    fn buffer(
        self: &Arc<Self>,
        label: &CStr,
        bytes: u64,
        location: Location,
        next_tile: Option<usize>,
    ) -> Result<Buffer> {
        let mut state = lock(&self.state);
        let id = state.allocate(bytes, location, next_tile)?;
        // SAFETY: the buffer is live, and the lock keeps other threads from it.
        unsafe { self.device.name(state.pool.entry(id).raw.handle, label) };
        Ok(Buffer { runtime: Arc::clone(self), id, bytes, location })
    }

    /// A buffer of unspecified contents for `tile` to write.
    pub(crate) fn allocate(self: &Arc<Self>, tile: usize, label: &CStr, bytes: u64) -> Result<Buffer> {
        self.buffer(label, bytes, self.storage, Some(tile))
    }

    /// A mapped buffer holding what `next` returns, given the most bytes that still fit.
    fn filled<'a>(
        self: &Arc<Self>,
        label: &CStr,
        bytes: u64,
        mut next: impl FnMut(usize) -> &'a [u8],
    ) -> Result<Buffer> {
        let buffer = self.buffer(label, bytes, Location::Host, None)?;
        let mapping = lock(&self.state).pool.entry(buffer.id).raw.mapping()?;
        let mut done = 0;
        while done < bytes as usize {
            let part = next(bytes as usize - done);
            if part.is_empty() || part.len() > bytes as usize - done {
                return Err(misuse("an upload whose parts do not match its length"));
            }
            // SAFETY: the part fits the mapping, the pool gave an idle buffer, and no one else has it.
            unsafe { mapping.add(done).as_ptr().copy_from_nonoverlapping(part.as_ptr(), part.len()) };
            done += part.len();
        }
        lock(&self.state).pool.entry(buffer.id).raw.flush(0..bytes)?;
        Ok(buffer)
    }

    /// A buffer of `bytes` bytes holding `parts` end to end. The host does not wait for the copy.
    pub(crate) fn upload<'a>(
        self: &Arc<Self>,
        tile: usize,
        label: &CStr,
        bytes: u64,
        mut parts: impl Iterator<Item = &'a [u8]>,
    ) -> Result<Buffer> {
        let mut rest: &[u8] = &[];
        let mut next = |most: usize| {
            if rest.is_empty() {
                rest = parts.next().unwrap_or_default();
            }
            rest.split_off(..most.min(rest.len())).unwrap_or_default()
        };
        if self.storage == Location::Host {
            return self.filled(label, bytes, next);
        }
        let buffer = self.allocate(tile, label, bytes)?;
        let piece = lock(&self.state).staging_bytes();
        for start in (0..bytes).step_by(piece as usize) {
            let staging = self.filled(c"staging", piece.min(bytes - start), &mut next)?;
            // A full piece weighs a whole submission, which bounds the staging memory in flight.
            let steps = (self.limits.submission_work / piece).saturating_mul(staging.bytes);
            self.record_copy(tile, staging.whole(), buffer.window(start..start + staging.bytes), steps)?;
        }
        Ok(buffer)
    }

    /// A buffer that [`Self::read`] can read, with the contents of `buffer`.
    pub(crate) fn start_download(self: &Arc<Self>, tile: usize, buffer: &Arc<Buffer>) -> Result<Arc<Buffer>> {
        if buffer.location == Location::Host {
            return Ok(Arc::clone(buffer));
        }
        let staging = self.buffer(c"readback", buffer.bytes, Location::Host, Some(tile))?;
        self.copy(tile, buffer.whole(), staging.whole())?;
        Ok(Arc::new(staging))
    }

    /// Fetches a buffer through one small staging buffer, with a wait for each piece.
    pub(crate) fn read_in_pieces(
        self: &Arc<Self>,
        tile: usize,
        buffer: &Buffer,
        into: &mut [u8],
    ) -> Result<()> {
        if buffer.location == Location::Host {
            return self.read(buffer.whole(), into);
        }
        let piece = lock(&self.state).staging_bytes().min(buffer.bytes);
        let staging = self.buffer(c"readback", piece, Location::Host, Some(tile))?;
        for (start, part) in (0..).step_by(piece as usize).zip(into.chunks_mut(piece as usize)) {
            let staged = staging.window(0..part.len() as u64);
            self.copy(tile, buffer.window(start..start + part.len() as u64), staged)?;
            self.read(staged, part)?;
        }
        Ok(())
    }

    fn access(&self, window: Window<'_>, writes: bool) -> Result<Access> {
        let own = std::ptr::eq(&*window.buffer.runtime, self);
        if own && window.start < window.end && window.end <= window.buffer.bytes {
            Ok(Access { buffer: window.buffer.id, bytes: window.start..window.end, writes })
        } else {
            Err(misuse("a window outside its buffer or device"))
        }
    }

    pub(crate) fn copy(&self, tile: usize, from: Window<'_>, to: Window<'_>) -> Result<()> {
        let most = (self.limits.submission_bytes / 2).max(8) & !7;
        (0..from.bytes().max(to.bytes())).step_by(most as usize).try_for_each(|offset| {
            let [from, to] = [from, to].map(|whole| Window {
                start: whole.start + offset,
                end: whole.end.min(whole.start + offset + most),
                ..whole
            });
            self.record_copy(tile, from, to, from.end.saturating_sub(from.start) / 8)
        })
    }

    fn record_copy(&self, tile: usize, from: Window<'_>, to: Window<'_>, steps: u64) -> Result<()> {
        let accesses = [self.access(from, false)?, self.access(to, true)?];
        let size = from.end - from.start;
        if size != to.end - to.start || from.buffer.id == to.buffer.id {
            return Err(misuse("a copy between unequal windows or within a buffer"));
        }
        let mut state = lock(&self.state);
        state.prepare(tile, &accesses, Work { steps, bytes: 2 * size })?;
        if from.buffer.location != to.buffer.location {
            state.counters.bytes_staged += size;
        }
        let [source, target] = [from, to].map(|window| state.pool.entry(window.buffer.id).raw.handle);
        // SAFETY: `prepare` opened a submission that holds both buffers, and the windows were checked.
        unsafe {
            state.tiles[tile].copy(
                source,
                target,
                vk::BufferCopy { src_offset: from.start, dst_offset: to.start, size },
            )
        };
        Ok(())
    }

    pub(crate) fn dispatch(&self, tile: usize, dispatch: &Dispatch<'_>) -> Result<()> {
        let pipeline = self.pipelines.get(&dispatch.program)?;
        let (bindings, info) = (&pipeline.reflected.bindings, self.info());
        let mut accesses = [const { Access { buffer: 0, bytes: 0..0, writes: false } }; MAX_BINDINGS];
        for (access, binding) in accesses.iter_mut().zip(bindings) {
            let window = dispatch.bindings[(binding.number + binding.element) as usize];
            *access = self.access(window, binding.written)?;
            if window.end - window.start > info.binding_range
                || !window.start.is_multiple_of(info.binding_alignment)
            {
                return Err(misuse("a binding beyond the device's range or alignment"));
            }
        }
        let [x, y, z] = dispatch.groups;
        if dispatch.push.len() != pipeline.reflected.push_bytes || x > 65_535 || y.max(z) > info.group_count {
            return Err(misuse("push constants or group counts that do not fit"));
        }
        let accesses = &accesses[..bindings.len()];

        let mut state = lock(&self.state);
        state.prepare(tile, accesses, dispatch.work)?;
        state.counters.dispatches += 1;
        let mut buffers = [vk::DescriptorBufferInfo::default(); MAX_BINDINGS];
        for (buffer, Access { buffer: id, bytes, .. }) in buffers.iter_mut().zip(accesses) {
            *buffer = vk::DescriptorBufferInfo {
                buffer: state.pool.entry(*id).raw.handle,
                offset: bytes.start,
                range: bytes.end - bytes.start,
            };
        }
        // SAFETY: `prepare` opened a submission with room that holds the buffers, the ranges were
        // checked above, and pipelines live as long as the runtime.
        let recorded = unsafe {
            state.tiles[tile].dispatch(
                dispatch.label,
                &pipeline,
                &buffers[..bindings.len()],
                dispatch.push,
                dispatch.groups,
            )
        };
        state.note(recorded)?;
        if self.device.faults.strikes(Fault::CorruptResult)
            && let Some((result, _)) = buffers.iter().zip(accesses).find(|(_, access)| access.writes)
        {
            // SAFETY: the submission is still open, and the bytes are the binding's last word's.
            unsafe { state.tiles[tile].corrupt(result.buffer, result.offset + result.range - 8) };
        }
        Ok(())
    }

    /// Sends recorded work to every tile, or with `only_idle` to those with nothing else to do.
    pub(crate) fn flush(&self, only_idle: bool) -> Result<()> {
        let mut state = lock(&self.state);
        if only_idle {
            state.poll()?;
        }
        for tile in 0..state.tiles.len() {
            if !only_idle || state.completed[tile] == state.tiles[tile].submitted {
                state.flush(tile)?;
            }
        }
        Ok(())
    }

    fn wait(&self, values: impl FnOnce(&mut State) -> Vec<u64>) -> Result<()> {
        let mut state = lock(&self.state);
        let values = values(&mut state);
        if state.start_wait(&values)? {
            drop(state);
            let waited = self.timelines.wait_with_faults(&values);
            state = lock(&self.state);
            state.note(waited)?;
        }
        state.poll()
    }

    /// Waits for everything recorded so far.
    pub(crate) fn wait_idle(&self) -> Result<()> {
        self.wait(|state| state.recorded())
    }

    /// What each tile must reach before those of `buffers` on this device hold their contents.
    fn last_writes<'a>(&self, state: &mut State, buffers: impl Iterator<Item = &'a Buffer>) -> Vec<u64> {
        let mut values = vec![0; state.tiles.len()];
        for buffer in buffers.filter(|buffer| std::ptr::eq(&*buffer.runtime, self)) {
            if let Some(moment) = state.pool.entry(buffer.id).last_write {
                values[moment.tile] = values[moment.tile].max(moment.value);
            }
        }
        values
    }

    /// Waits once for all of `buffers` on this device to be written.
    pub(crate) fn wait_for<'a>(&self, buffers: impl Iterator<Item = &'a Buffer>) -> Result<()> {
        self.wait(|state| self.last_writes(state, buffers))
    }

    /// Whether [`Self::wait_for`] would return at once.
    pub(crate) fn are_written<'a>(&self, buffers: impl Iterator<Item = &'a Buffer>) -> Result<bool> {
        let mut state = lock(&self.state);
        state.poll()?;
        Ok(self
            .last_writes(&mut state, buffers)
            .iter()
            .zip(&state.completed)
            .all(|(value, completed)| value <= completed))
    }

    /// Copies from a buffer that [`Self::start_download`] returned, waiting for it if need be.
    pub(crate) fn read(&self, window: Window<'_>, into: &mut [u8]) -> Result<()> {
        let id = self.access(window, false)?.buffer;
        if into.len() as u64 != window.end - window.start || window.buffer.location != Location::Host {
            return Err(misuse("a read of the wrong length or of unmapped memory"));
        }
        lock(&self.state).pool.entry(id).host_readers += 1;
        let mapping = self.wait_for([window.buffer].into_iter()).and_then(|()| {
            let mut state = lock(&self.state);
            let raw = &state.pool.entry(id).raw;
            raw.invalidate(window.start..window.end).and_then(|()| raw.mapping())
        });
        if let Ok(mapping) = mapping {
            // SAFETY: the window is inside the mapping, its last write is complete and visible, and
            // `host_readers` refuses new ones.
            unsafe {
                into.as_mut_ptr()
                    .copy_from_nonoverlapping(mapping.add(window.start as usize).as_ptr(), into.len())
            };
        }
        lock(&self.state).pool.entry(id).host_readers -= 1;
        mapping.map(drop)
    }

    /// Hands every freed buffer back to the driver, waiting for the work that still uses them.
    pub(crate) fn trim(&self) -> Result<()> {
        lock(&self.state).shrink_to(0)
    }

    pub(crate) fn counters(&self) -> Counters {
        let state = lock(&self.state);
        Counters {
            pipelines: self.pipelines.count.load(Ordering::Relaxed),
            bytes_in_use: state.pool.live_bytes,
            bytes_cached: state.pool.total_bytes - state.pool.live_bytes,
            bytes_reserved: state.memory.reserved_bytes(),
            ..state.counters
        }
    }

    /// Dispatches and nanoseconds for each label, for the work that finished since the last call.
    #[cfg(feature = "tools")]
    pub(crate) fn take_times(&self) -> std::collections::BTreeMap<&'static CStr, (u64, f64)> {
        std::mem::take(&mut lock(&self.state).times)
    }

    #[cfg(feature = "tools")]
    pub(crate) fn in_flight(&self) -> u64 {
        let state = lock(&self.state);
        state.tiles.iter().zip(&state.completed).map(|(tile, completed)| tile.submitted - completed).sum()
    }

    #[cfg(feature = "tools")]
    pub(crate) fn programs(&self) -> Vec<Program> {
        self.pipelines.programs()
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        let submitted: Vec<u64> = lock(&self.state).tiles.iter().map(|tile| tile.submitted).collect();
        // Unlike a timeline, an idle device cannot be awaited with a time-out, so it comes second.
        // SAFETY: `&mut self` shows that no other thread has a queue.
        match self.timelines.wait_to_close(&submitted).and_then(|()| unsafe { self.device.wait_idle() }) {
            // SAFETY: nothing runs on the device any more, and these are never touched again.
            Ok(()) | Err(Error::DeviceLost { .. }) => unsafe {
                ManuallyDrop::drop(&mut self.state);
                ManuallyDrop::drop(&mut self.pipelines);
            },
            Err(error) => log::error!(
                "leaking {} because work may still be running on it: {error}",
                self.device.info.name
            ),
        }
    }
}
