//! The safe face of one device: buffers, copies, dispatches and waits.

use std::ffi::CStr;
use std::mem::ManuallyDrop;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};

use ash::vk;

use super::allocation::Writer;
use super::capture::Action;
use super::commands::Call;
use super::hazards::Access;
use super::heaps::Location;
use super::logical::Logical;
use super::pipeline::Pipelines;
use super::state::State;
use super::tile::Tile;
use super::timelines::Timelines;
use super::{Adapter, Buffer, DeviceInfo, Fault, MAX_BINDINGS, Program, Window, Work, lock};
use crate::error::{Error, Result};
use crate::options::Limits;
use crate::store::StoredFile;
use crate::{Counters, Options};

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
    pub(super) state: ManuallyDrop<Mutex<State>>,
    pipelines: ManuallyDrop<Pipelines>,
    timelines: Timelines,
    /// As in [`State`].
    pub(super) storage: Location,
    /// The caller's, lowered to the device's.
    pub(crate) limits: Limits,
    device: Arc<Logical>,
}

pub(super) fn misuse(what: &str) -> Error {
    Error::Driver { call: "recording", code: what.into() }
}

impl Runtime {
    pub(crate) fn open(adapter: &Adapter, options: &Options) -> Result<Arc<Self>> {
        let device = Logical::open(adapter, options.tiles, false, Arc::clone(&options.faults))?;
        let folder = options.chosen_cache_dir().filter(|_| !device.info.is_pretended);
        let cache_file = folder.map(|folder| StoredFile::new(&folder, "pipelines", &device.info));
        let (state, pipelines) = (State::new(&device, options)?, Pipelines::new(&device, cache_file)?);
        Ok(Arc::new(Self {
            timelines: state.timelines.clone(),
            storage: state.storage,
            state: ManuallyDrop::new(Mutex::new(state)),
            pipelines: ManuallyDrop::new(pipelines),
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

    pub(super) fn buffer(
        self: &Arc<Self>,
        label: &CStr,
        bytes: u64,
        location: Location,
        writer: Writer,
    ) -> Result<Buffer> {
        let mut state = lock(&self.state);
        let id = state.allocate(bytes, location, writer)?;
        let State { captures, pool, .. } = &mut *state;
        captures.note_lease(id, pool.entry(id), writer);
        // SAFETY: the buffer is live or null, and the lock keeps other threads from it.
        unsafe { self.device.name(state.pool.entry(id).raw.handle, label) };
        Ok(Buffer { runtime: Arc::clone(self), id, bytes, location })
    }

    /// A buffer of unspecified contents for `tile` to write.
    pub(crate) fn allocate(self: &Arc<Self>, tile: usize, label: &CStr, bytes: u64) -> Result<Buffer> {
        self.buffer(label, bytes, self.storage, Writer::Tile(tile))
    }

    pub(super) fn access(&self, window: Window<'_>, writes: bool) -> Result<Access> {
        let own = std::ptr::eq(&*window.buffer.runtime, self);
        if own && window.start < window.end && window.end <= window.buffer.bytes {
            Ok(Access { buffer: window.buffer.id, bytes: window.start..window.end, writes })
        } else {
            Err(misuse("a window outside its buffer or device"))
        }
    }

    pub(super) fn copy_accesses(&self, from: Window<'_>, to: Window<'_>) -> Result<[Access; 2]> {
        let accesses = [self.access(from, false)?, self.access(to, true)?];
        if from.bytes() != to.bytes() || from.buffer.id == to.buffer.id {
            return Err(misuse("a copy between unequal windows or within a buffer"));
        }
        Ok(accesses)
    }

    pub(crate) fn copy(&self, tile: usize, from: Window<'_>, to: Window<'_>) -> Result<()> {
        let [from, to] = self.copy_accesses(from, to)?;
        lock(&self.state).copy(tile, &from, &to)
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
        if state.copier == Some(tile) {
            return Err(misuse("a dispatch on the transfer queue"));
        }
        state.prepare(tile, accesses, dispatch.work)?;
        state.counters.dispatches += 1;
        let (State { captures, pool, .. }, &Dispatch { label, push, groups, .. }) = (&mut *state, dispatch);
        let action =
            || Action::Dispatch { label, pipeline: Arc::clone(&pipeline), push: push.to_vec(), groups };
        captures.note_command(pool, tile, (accesses, dispatch.work), action);
        let mut buffers = [vk::DescriptorBufferInfo::default(); MAX_BINDINGS];
        buffers.iter_mut().zip(accesses).for_each(|(buffer, access)| *buffer = pool.range(access));
        let Some(queue) = &mut state.tiles[tile].queue else { return Ok(()) };
        let call = Call { label, pipeline: &pipeline, push, groups };
        // SAFETY: `prepare` opened a submission with room that holds the buffers, the tile and the ranges
        // were checked above, and pipelines live as long as the runtime.
        let recorded = unsafe { queue.dispatch(call, &buffers[..bindings.len()]) };
        if recorded.is_ok()
            && self.device.faults.strikes(Fault::CorruptResult)
            && let Some((result, _)) = buffers.iter().zip(accesses).find(|(_, access)| access.writes)
        {
            // SAFETY: the submission is still open, and the bytes are the binding's last word's.
            unsafe { queue.corrupt(result.buffer, result.offset + result.range - 8) };
        }
        state.note(recorded)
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
        // The host may act on what it waits for.
        state.captures.spoil();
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
        self.wait(|state| state.tiles.iter().map(Tile::recorded).collect())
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
