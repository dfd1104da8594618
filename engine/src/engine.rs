//! The public face: one engine over the CPU, Vulkan devices, or both for cross-checking.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use vulkhe_host_ref::{Batch, Diagonals, Op, Ring, Rotation, Shape, Shaped, SwitchKey};

use crate::cross_check::compare;
use crate::error::{Error, Result};
use crate::gpu::{Gpu, GpuBatch, GpuDownload, Replays};
use crate::{Counters, Device, DeviceInfo, Options, Plan};

const MOST_TILES: usize = 16;

/// A batch held by an [`Engine`], perhaps still being computed. It never changes, and clones share it.
#[derive(Clone)]
pub struct DeviceBatch {
    engine: u64,
    shape: Shape,
    degree: usize,
    /// Present on the CPU back end and under cross-check.
    host: Option<Batch>,
    pub(crate) gpu: Option<GpuBatch>,
}

impl Shaped for DeviceBatch {
    fn shape(&self) -> Shape {
        self.shape
    }

    fn degree(&self) -> usize {
        self.degree
    }
}

impl fmt::Debug for DeviceBatch {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("DeviceBatch")
            .field("shape", &self.shape)
            .field("degree", &self.degree)
            .finish_non_exhaustive()
    }
}

enum Transfer {
    Done(Batch),
    Started(Arc<Gpu>, GpuDownload),
}

/// A download in progress. It may outlive its engine.
#[must_use = "a download does nothing unless it is collected"]
pub struct Download(Transfer);

impl Download {
    /// Whether [`Self::wait`] would return without waiting.
    pub fn is_ready(&self) -> Result<bool> {
        match &self.0 {
            Transfer::Done(_) => Ok(true),
            Transfer::Started(gpu, download) => gpu.is_ready(download),
        }
    }

    /// Waits for the batch. After a time-out it can be called again.
    pub fn wait(&self) -> Result<Batch> {
        match &self.0 {
            Transfer::Done(batch) => Ok(batch.clone()),
            Transfer::Started(gpu, download) => gpu.collect(download),
        }
    }
}

impl fmt::Debug for Download {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Download").finish_non_exhaustive()
    }
}

/// A queue with its own timeline.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct TileInfo {
    /// The device that it is on.
    pub device: DeviceInfo,
    /// The plan that the device runs.
    pub plan: Plan,
    /// The fraction of each batch that it takes, from the device's speed when the engine opened.
    pub share: f64,
}

/// Runs ring operations on batches.
///
/// On Vulkan, operations are recorded and return at once. Only downloads, [`Self::wait`] and
/// [`Self::trim`] wait for a device, unless work in flight or memory reaches its bound. Threads may
/// share an engine, and it and its batches may be dropped in any order.
pub struct Engine {
    id: u64,
    ring: Ring,
    pub(crate) gpu: Option<Arc<Gpu>>,
    cross_check: bool,
}

impl Engine {
    /// Opens the devices that `options` choose, and runs a short known-answer test on each.
    pub fn open(ring: &Ring, options: &Options) -> Result<Self> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        if !(1..=MOST_TILES).contains(&options.tiles) {
            return Err(Error::Setting {
                name: "the number of tiles",
                value: options.tiles.to_string(),
                expected: "1 to 16",
            });
        }
        let (device, cross_check) = (options.chosen_device()?, options.cross_checks()?);
        let gpu = match (device != Device::Cpu).then(|| Gpu::open(ring, &device, options)).transpose() {
            Err(error) if device == Device::Auto && error.is_device_fault() => {
                let level =
                    if matches!(error, Error::NoDevice { .. }) { log::Level::Info } else { log::Level::Warn };
                log::log!(level, "found no working GPU: {error}");
                None
            }
            opened => opened?,
        };
        if gpu.is_none() {
            log::info!("using the CPU");
        }
        Ok(Self {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            ring: ring.clone(),
            gpu: gpu.map(Arc::new),
            cross_check,
        })
    }

    /// The ring that it computes in.
    pub fn ring(&self) -> &Ring {
        &self.ring
    }

    /// Its tiles, of which the CPU back end has none.
    pub fn tiles(&self) -> Vec<TileInfo> {
        let Some(gpu) = &self.gpu else { return Vec::new() };
        let units = gpu.tiles.iter().map(|tile| (&gpu.units[tile.unit], tile.share));
        units
            .map(|(unit, share)| TileInfo { device: unit.runtime.info().clone(), plan: unit.plan, share })
            .collect()
    }

    /// The names of its devices, or `CPU`.
    pub fn device_name(&self) -> String {
        let names = |gpu: &Arc<Gpu>| {
            gpu.units.iter().map(|unit| &*unit.runtime.info().name).collect::<Vec<_>>().join(" + ")
        };
        self.gpu.as_ref().map_or_else(|| "CPU".into(), names)
    }

    /// The smallest of its devices' memory budgets in bytes, or `None` on the CPU back end.
    pub fn memory_budget(&self) -> Option<u64> {
        self.gpu.as_ref()?.units.iter().map(|unit| unit.runtime.memory_budget()).min()
    }

    /// Does `work`, with every batch that it makes on this thread wholly on one of [`Self::tiles`]. This serves the
    /// workspace, and may change in any release.
    #[doc(hidden)]
    pub fn on_tile<T>(&self, tile: usize, work: impl FnOnce() -> T) -> T {
        match &self.gpu {
            Some(gpu) => gpu.on_tile(tile, work),
            None => work(),
        }
    }

    /// Whether [`Self::repeat`] may replay work on inputs of so many bytes, here inside [`Self::on_tile`]. This serves
    /// the workspace, and may change in any release.
    #[doc(hidden)]
    pub fn can_replay(&self, input_bytes: u64) -> bool {
        self.replaying_tile(input_bytes).is_some()
    }

    fn replaying_tile(&self, input_bytes: u64) -> Option<(&Gpu, usize)> {
        let gpu = self.gpu.as_deref().filter(|_| !self.cross_check)?;
        Some((gpu, gpu.replaying_tile(input_bytes)?))
    }

    /// Does `work`, or submits its commands again from an earlier call with these `replays`. Those commands may depend
    /// on nothing that changes but the inputs' shapes. The inner error is the work's. This serves the workspace, and
    /// may change in any release.
    #[doc(hidden)]
    pub fn repeat<E>(
        &self,
        replays: &Replays,
        inputs: Vec<DeviceBatch>,
        work: impl FnOnce(Vec<DeviceBatch>) -> Result<DeviceBatch, E>,
    ) -> Result<Result<DeviceBatch, E>> {
        enum Failure<E> {
            Own(Error),
            OfWork(E),
        }
        impl<E> From<Error> for Failure<E> {
            fn from(error: Error) -> Self {
                Self::Own(error)
            }
        }
        let Some((gpu, tile)) = self.replaying_tile(0) else { return Ok(work(inputs)) };
        let unwrap = |batch: DeviceBatch| self.part(&batch, &batch.gpu).cloned();
        let wrap = |batch: GpuBatch| self.adopt("repeat", batch.shape(), None, Some(batch));
        let on_device = |inputs: Vec<GpuBatch>| {
            let inputs = inputs.into_iter().map(wrap).collect::<Result<_>>()?;
            Ok(unwrap(work(inputs).map_err(Failure::OfWork)?)?)
        };
        match gpu.repeat((replays, tile), inputs.into_iter().map(unwrap).collect::<Result<_>>()?, on_device) {
            Ok(result) => wrap(result).map(Ok),
            Err(Failure::OfWork(error)) => Ok(Err(error)),
            Err(Failure::Own(error)) => Err(error),
        }
    }

    /// Measures its first device, to compare it with another engine's on the same ring. This serves the workspace,
    /// and may change in any release.
    #[doc(hidden)]
    pub fn speed(&self) -> Result<Option<f64>> {
        self.gpu.as_ref().map(|gpu| gpu.speed(0)).transpose()
    }

    /// Whether `batch` is this engine's.
    pub fn owns(&self, batch: &DeviceBatch) -> bool {
        batch.engine == self.id
    }

    fn keeps_host_copies(&self) -> bool {
        self.gpu.is_none() || self.cross_check
    }

    fn part<'a, T>(&self, batch: &DeviceBatch, part: &'a Option<T>) -> Result<&'a T> {
        part.as_ref().filter(|_| self.owns(batch)).ok_or(Error::ForeignBatch)
    }

    /// Joins the two back ends' results, comparing them if there are both.
    pub(crate) fn adopt(
        &self,
        operation: &'static str,
        shape: Shape,
        host: Option<Batch>,
        gpu: Option<GpuBatch>,
    ) -> Result<DeviceBatch> {
        if let (Some(device), Some(expected), Some(found)) = (&self.gpu, &host, &gpu) {
            let found = device.download(found)?;
            compare(operation, expected, &if expected.is_secret() { found.into_secret() } else { found })?;
        }
        Ok(DeviceBatch { engine: self.id, shape, degree: self.ring.degree(), host, gpu })
    }

    /// Checks a batch's residues and sends it to the devices.
    pub fn upload(&self, batch: &Batch) -> Result<DeviceBatch> {
        self.ring.check_residues(batch)?;
        let gpu = self.gpu.as_ref().map(|gpu| gpu.upload(batch)).transpose()?;
        self.adopt("upload", batch.shape(), self.keeps_host_copies().then(|| batch.clone()), gpu)
    }

    /// Waits for a batch and fetches it.
    pub fn download(&self, batch: &DeviceBatch) -> Result<Batch> {
        let Some(gpu) = &self.gpu else { return self.part(batch, &batch.host).cloned() };
        let found = gpu.download(self.part(batch, &batch.gpu)?)?;
        batch.host.iter().try_for_each(|expected| compare("download", expected, &found))?;
        Ok(found)
    }

    /// Starts a download that proceeds while more work is recorded.
    pub fn start_download(&self, batch: &DeviceBatch) -> Result<Download> {
        Ok(Download(match &self.gpu {
            Some(gpu) if !self.cross_check => {
                Transfer::Started(Arc::clone(gpu), gpu.start_download(self.part(batch, &batch.gpu)?)?)
            }
            _ => Transfer::Done(self.download(batch)?),
        }))
    }

    /// Runs any ring operation.
    pub fn run(&self, op: &Op<'_, DeviceBatch>) -> Result<DeviceBatch> {
        op.try_map(|batch| self.owns(batch).then_some(batch).ok_or(Error::ForeignBatch))?;
        let shape = op.output_shape(&self.ring)?;
        let gpu = self
            .gpu
            .as_ref()
            .map(|gpu| gpu.run(&op.try_map(|batch| self.part(batch, &batch.gpu))?))
            .transpose()?;
        let mut host = None;
        if self.keeps_host_copies() {
            let op = op.try_map(|batch| self.part(batch, &batch.host))?;
            let result = host.insert(self.ring.run(&op)?);
            if self.cross_check && gpu.is_none() {
                compare(op.name(), &self.ring.run_plain(&op)?, result)?;
            }
        }
        self.adopt(op.name(), shape, host, gpu)
    }

    /// Runs [`Ring::run_hoisted`]: several rotations of one batch for the price of one decomposition.
    pub fn run_hoisted(&self, input: &DeviceBatch, rotations: &[Rotation<'_>]) -> Result<Vec<DeviceBatch>> {
        let gpu = self
            .gpu
            .as_ref()
            .map(|gpu| gpu.run_hoisted(self.part(input, &input.gpu)?, rotations))
            .transpose()?;
        let mut host = Vec::new();
        if self.keeps_host_copies() {
            let input = self.part(input, &input.host)?;
            host = self.ring.run_hoisted(input, rotations)?;
            if self.cross_check && gpu.is_none() {
                let plain = self.ring.run_hoisted_plain(input, rotations)?;
                plain
                    .iter()
                    .zip(&host)
                    .try_for_each(|(expected, found)| compare("hoisted", expected, found))?;
            }
        }
        let (mut host, mut gpu) = (host.into_iter(), gpu.into_iter().flatten());
        rotations.iter().map(|_| self.adopt("hoisted", input.shape, host.next(), gpu.next())).collect()
    }

    /// The negacyclic NTT of every row. Entry `i` is the value at `ψ^(2·rev(i) + 1)`, where `ψ` is
    /// the prime's smallest root of order `2N`.
    pub fn ntt(&self, coefficients: &DeviceBatch) -> Result<DeviceBatch> {
        self.run(&Op::Forward(coefficients))
    }

    /// Undoes [`Self::ntt`], the factor `1/N` included.
    pub fn inverse_ntt(&self, values: &DeviceBatch) -> Result<DeviceBatch> {
        self.run(&Op::Inverse(values))
    }

    /// `left · right + addend` with one reduction. With one polynomial in each item this is entry by
    /// entry; see [`Op::Multiply`] for more.
    pub fn mad_mod(
        &self,
        left: &DeviceBatch,
        right: &DeviceBatch,
        addend: &DeviceBatch,
    ) -> Result<DeviceBatch> {
        self.run(&Op::Multiply { left, right, addend: Some(addend) })
    }

    /// Sends all recorded work to the devices without waiting. Call it before leaving them to work
    /// alone: a busy tile holds back its newest operations to send them together.
    pub fn flush(&self) -> Result<()> {
        self.gpu.iter().try_for_each(|gpu| gpu.flush(false))
    }

    /// Waits for all work so far.
    pub fn wait(&self) -> Result<()> {
        self.gpu.iter().try_for_each(|gpu| gpu.wait())
    }

    /// Hands cached memory back to the drivers and the system, waiting for the work that still uses it.
    pub fn trim(&self) -> Result<()> {
        self.ring.trim();
        self.gpu.iter().flat_map(|gpu| &gpu.units).try_for_each(|unit| unit.runtime.trim())
    }

    /// Frees the devices' copies of a key. Using the key again uploads it again.
    pub fn forget_key(&self, key: &SwitchKey) {
        self.gpu.iter().flat_map(|gpu| &gpu.units).for_each(|unit| unit.forget(key.id()));
    }

    /// Frees the devices' copies of diagonals, which are kept like keys.
    pub fn forget_diagonals(&self, diagonals: &Diagonals) {
        self.gpu.iter().flat_map(|gpu| &gpu.units).for_each(|unit| unit.forget(diagonals.id()));
    }

    /// What it has asked of its devices so far.
    pub fn counters(&self) -> Counters {
        self.gpu
            .iter()
            .flat_map(|gpu| &gpu.units)
            .fold(Counters::default(), |total, unit| total.plus(unit.counters()))
    }
}

impl fmt::Debug for Engine {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Engine")
            .field("device", &self.device_name())
            .field("cross_check", &self.cross_check)
            .finish_non_exhaustive()
    }
}
