//! Chooses devices, checks that they compute correctly, and measures their shares of the work.

use std::time::Instant;

use vulkhe_host_ref::{Batch, Op, Ring, Shape};

use super::unit::Unit;
use super::{Gpu, Tile};
use crate::cross_check::compare;
use crate::error::{Error, Result};
use crate::vulkan::{Adapter, Instance};
use crate::{Device, DeviceKind, Options};

/// Words that each device transforms when speeds are compared.
const CALIBRATION_WORDS: usize = 1 << 20;

fn choose<'a>(adapters: &'a [Adapter], device: &Device) -> Result<Vec<&'a Adapter>> {
    if let Device::Indices(indices) = device {
        if indices.is_empty()
            || (1..indices.len()).any(|position| indices[..position].contains(&indices[position]))
        {
            return Err(Error::Setting {
                name: "the list of devices",
                value: format!("{indices:?}"),
                expected: "one or more different indices",
            });
        }
        return indices
            .iter()
            .map(|&index| adapters.get(index).ok_or(Error::NoSuchDevice { index, count: adapters.len() }))
            .collect();
    }
    let allowed = adapters
        .iter()
        .filter(|adapter| *device == Device::Vulkan || adapter.info.kind != DeviceKind::Software);
    let best = allowed.min_by_key(|adapter| {
        (adapter.info.kind, !adapter.info.int64, std::cmp::Reverse(adapter.info.memory))
    });
    let reason =
        if adapters.is_empty() { "the drivers found none" } else { "there are only software devices" };
    Ok(vec![best.ok_or(Error::NoDevice { reason: reason.into() })?])
}

/// Residues that fill whole words, with the largest among them.
fn probe_batch(ring: &Ring) -> Result<Batch> {
    let mut batch = Batch::zeros(ring, Shape::new(1, 1, ring.primes().len().min(2)))?;
    for (row, prime) in batch.words_mut().chunks_exact_mut(ring.degree()).zip(ring.primes()) {
        for (index, (word, twiddle)) in row.iter_mut().zip(prime.twiddles()).enumerate() {
            *word = if index % 3 == 0 { prime.modulus().value() - 1 } else { twiddle.value() };
        }
    }
    Ok(batch)
}

impl Gpu {
    pub(crate) fn open(ring: &Ring, device: &Device, options: &Options) -> Result<Self> {
        let instance =
            Instance::new(options.validates()?.then(|| options.validation_log.clone().unwrap_or_default()))?;
        let adapters = Adapter::all(&instance)?;
        let units = choose(&adapters, device)?
            .into_iter()
            .map(|adapter| Unit::open(adapter, ring, options))
            .collect::<Result<Vec<_>>>()?;
        let (count, tiles) = (units.len(), options.tiles);
        let mut gpu = Self {
            ring: ring.clone(),
            units,
            tiles: (0..count * tiles)
                .map(|tile| Tile { unit: tile / tiles, local: tile % tiles, share: 0.0 })
                .collect(),
            validation: instance.validation().cloned(),
            home_tiles: 0..tiles,
            uploads: 0.into(),
        };

        let probe = probe_batch(ring)?;
        let mut speeds = Vec::new();
        for unit in 0..count {
            gpu.self_test(unit, unit * tiles, &probe)?;
            speeds.push(if count == 1 { 1.0 } else { gpu.speed(unit * tiles)? });
        }
        let total: f64 = speeds.iter().sum();
        gpu.tiles.iter_mut().for_each(|tile| tile.share = speeds[tile.unit] / total / tiles as f64);
        let fastest = (0..count).max_by(|&a, &b| speeds[a].total_cmp(&speeds[b])).unwrap_or(0);
        gpu.home_tiles = fastest * tiles..(fastest + 1) * tiles;
        for (unit, speed) in gpu.units.iter().zip(speeds) {
            log::info!(
                "using {} with {tiles} tile(s), {:.0}% of each batch, and plan {}",
                unit.runtime.info().name,
                100.0 * speed / total,
                unit.plan
            );
        }
        Ok(gpu)
    }

    /// Drivers and shader translators have miscompiled wide multiplies and shuffles.
    fn self_test(&self, unit: usize, tile: usize, probe: &Batch) -> Result<()> {
        let uploaded = self.upload_to(tile, probe)?;
        for op in [
            Op::Multiply { left: probe, right: probe, addend: Some(probe) },
            Op::Forward(probe),
            Op::Inverse(probe),
        ] {
            let found = self.download(&self.run(&op.try_map(|_| Ok::<_, Error>(&uploaded))?)?)?;
            if let Err(Error::Mismatch { operation, index, expected, found, .. }) =
                compare(op.name(), &self.ring.run(&op)?, &found)
            {
                let (device, plan) =
                    (self.units[unit].runtime.info().name.clone(), self.units[unit].plan.to_string());
                return Err(Error::SelfTest {
                    device,
                    plan,
                    detail: format!("{operation} gave {found} for {expected} at index {index}"),
                });
            }
        }
        Ok(())
    }

    /// Transforms a second on one tile, from the better of two runs.
    fn speed(&mut self, tile: usize) -> Result<f64> {
        self.tiles
            .iter_mut()
            .enumerate()
            .for_each(|(number, other)| other.share = f64::from(u8::from(number == tile)));
        let words = self.units.iter().map(|unit| unit.chunk_words).fold(CALIBRATION_WORDS, usize::min);
        let batch = self.upload_to(
            tile,
            &Batch::zeros(&self.ring, Shape::new((words / self.ring.degree()).max(1), 1, 1))?,
        )?;
        let mut best = 0.0f64;
        for _ in 0..2 {
            self.wait()?;
            let start = Instant::now();
            self.run(&Op::Forward(&batch))?;
            self.wait()?;
            best = best.max(1.0 / start.elapsed().as_secs_f64().max(1e-9));
        }
        Ok(best)
    }
}
