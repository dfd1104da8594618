//! Chooses devices, checks that they compute correctly, and measures their shares of the work.

use std::time::Instant;

use vulkhe_host_ref::{Batch, Op, Ring, Shape};

use super::devices::Gpu;
use super::self_test::self_test;
use super::unit::Unit;
use crate::error::{Error, Result};
use crate::options::are_distinct;
use crate::vulkan::{Adapter, Instance, Runtime};
use crate::{Device, DeviceKind, Options};

/// Words that each device transforms when speeds are compared.
const CALIBRATION_WORDS: usize = 1 << 20;

fn by_index<'a>(adapters: &'a [Adapter], indices: &[usize]) -> Result<Vec<&'a Adapter>> {
    if !are_distinct(indices) {
        return Err(Error::Setting {
            name: "the list of devices",
            value: format!("{indices:?}"),
            expected: "one or more different indices",
        });
    }
    indices
        .iter()
        .map(|&index| adapters.get(index).ok_or(Error::NoSuchDevice { index, count: adapters.len() }))
        .collect()
}

/// One or more, the best first.
fn ranked(adapters: &[Adapter], with_software: bool) -> Result<Vec<&Adapter>> {
    let mut allowed: Vec<_> = adapters
        .iter()
        .filter(|adapter| with_software || adapter.info.kind != DeviceKind::Software)
        .collect();
    allowed.sort_by_key(|Adapter { info, .. }| {
        (info.defect.is_some(), info.kind, !info.int64, std::cmp::Reverse(info.memory))
    });
    let reason =
        if adapters.is_empty() { "the drivers found none" } else { "there are only software devices" };
    if allowed.is_empty() { Err(Error::NoDevice { reason: reason.into() }) } else { Ok(allowed) }
}

fn open_unit(adapter: &Adapter, ring: &Ring, options: &Options) -> Result<Unit> {
    let plan = options.chosen_plan(&adapter.info);
    #[cfg(feature = "tools")]
    if let Some(ledger) = &options.ledger {
        let mut unit = Unit::new(Runtime::open(adapter, options)?, plan, ring, options.key_budget)?;
        unit.ledger = Some(std::sync::Arc::clone(ledger));
        return Ok(unit);
    }
    plan.check(&adapter.info)?;
    let runtime = Runtime::open(adapter, options)?;
    self_test(&runtime, plan, ring, options.tests_key_switch)?;
    Unit::new(runtime, plan, ring, options.key_budget)
}

/// The last device's error, if none works.
fn first_working(adapters: &[&Adapter], ring: &Ring, options: &Options) -> Result<Unit> {
    match (open_unit(adapters[0], ring, options), &adapters[1..]) {
        (Err(error), others @ [next, ..]) if error.is_device_fault() => {
            log::warn!("{} does not work, so {} is tried: {error}", adapters[0].info.name, next.info.name);
            first_working(others, ring, options)
        }
        (outcome, _) => outcome,
    }
}

impl Gpu {
    pub(crate) fn open(ring: &Ring, device: &Device, options: &Options) -> Result<Self> {
        let instance =
            Instance::new(options.validates()?.then(|| options.validation_log.clone().unwrap_or_default()))?;
        let adapters = Adapter::all(&instance)?;
        #[cfg(feature = "tools")]
        let adapters = if options.ledger.is_some() {
            adapters.into_iter().map(Adapter::disguised).collect()
        } else {
            adapters
        };
        let adapters: Vec<_> = adapters.into_iter().map(|adapter| adapter.within(&options.limits)).collect();
        let units = match device {
            Device::Indices(indices) => by_index(&adapters, indices)?
                .into_iter()
                .map(|adapter| open_unit(adapter, ring, options))
                .collect::<Result<_>>()?,
            Device::Auto => {
                vec![first_working(&ranked(&adapters, options.software_is_real)?, ring, options)?]
            }
            _ => vec![open_unit(ranked(&adapters, true)?[0], ring, options)?],
        };
        let (count, tiles) = (units.len(), options.tiles);
        let mut gpu = Self::new(ring, units, tiles, instance.validation().cloned());

        let speeds = (0..count).map(|unit| if count == 1 { Ok(1.0) } else { gpu.speed(unit * tiles) });
        let speeds = speeds.collect::<Result<Vec<f64>>>()?;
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

    /// Rows that one tile transforms in a second, from the better of two runs.
    pub(crate) fn speed(&self, tile: usize) -> Result<f64> {
        let words = self.units.iter().map(|unit| unit.chunk_words).fold(CALIBRATION_WORDS, usize::min);
        let rows = (words / self.ring.degree()).max(1);
        self.on_tile(tile, || {
            let batch = self.upload(&Batch::zeros(&self.ring, Shape::new(rows, 1, 1))?)?;
            let mut best = 0.0f64;
            for _ in 0..2 {
                self.wait()?;
                let start = Instant::now();
                self.record(&Op::Forward(&batch))?;
                self.wait()?;
                best = best.max(rows as f64 / start.elapsed().as_secs_f64().max(1e-9));
            }
            Ok(best)
        })
    }
}
