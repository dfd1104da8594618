//! A server's devices, and which of them gets the next pack.
//!
//! A *station* is one device, with an engine and the program's weights of its own, so a pack's values never pass
//! between devices. When the last device is lost, a *spare* station opens on the CPU.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use vulkhe::{Ciphertext, Device, EngineError, Evaluator, Options};

use super::kept;
use super::program::Program;
use super::runner::Runner;
use crate::{Error, Result};

pub(crate) struct Station {
    pub(crate) number: usize,
    /// Without keys.
    pub(crate) bare: Evaluator,
    pub(crate) runner: Runner,
    /// None on the CPU.
    tiles: usize,
    speed: f64,
    is_lost: AtomicBool,
}

impl Station {
    fn open(
        number: usize,
        program: &Program,
        options: &Options,
        advance: impl FnMut() -> Result<()>,
    ) -> Result<Self> {
        let bare = Evaluator::with_options(&program.interface.parameters, options)?;
        let (runner, tiles) = (Runner::new(program, &bare, advance)?, bare.engine().tiles().len());
        Ok(Self { number, bare, runner, tiles, speed: 1.0, is_lost: AtomicBool::new(false) })
    }

    pub(crate) fn is_lost(&self) -> bool {
        self.is_lost.load(Ordering::Relaxed)
    }

    /// Gives up on the device if `error` says that it is lost or hung. Any other error comes back.
    pub(crate) fn give_up_for(&self, error: Error) -> Result<()> {
        let cause = match &error {
            Error::Scheme(vulkhe::Error::Engine(EngineError::DeviceLost { cause })) => {
                format!("was lost ({cause})")
            }
            Error::Scheme(vulkhe::Error::Engine(EngineError::TimedOut { limit })) => {
                format!("finished nothing for {limit:?}")
            }
            _ => return Err(error),
        };
        if !self.is_lost.swap(true, Ordering::Relaxed) {
            let name = self.bare.engine().device_name();
            log::warn!(
                "{name} {cause}, so its work goes to another device or the CPU; a new server tries it again"
            );
        }
        Ok(())
    }
}

pub(crate) struct Stations {
    pub(crate) chosen: Vec<Station>,
    /// The program's own clear inputs, if it has values for them.
    pub(crate) clear: Option<Arc<[Ciphertext]>>,
    spare: OnceLock<Station>,
    options: Options,
    /// For each station and each of its tiles, the packs of all requests that it has.
    loads: Mutex<Vec<Vec<usize>>>,
}

/// A pack's place on a tile, until it is dropped.
pub(crate) struct Booking<'a> {
    stations: &'a Stations,
    pub(crate) station: &'a Station,
    pub(crate) tile: usize,
}

impl Drop for Booking<'_> {
    fn drop(&mut self) {
        self.stations.loads()[self.station.number][self.tile] -= 1;
    }
}

/// When a device of this speed, with these packs on its tiles, would finish one more.
fn finish_time(loads: &[usize], speed: f64) -> f64 {
    (loads.iter().sum::<usize>() + 1) as f64 / speed
}

impl Stations {
    /// One for each device of `options`. Each calls `advance` after each of the program's steps.
    pub(crate) fn open(
        program: &Program,
        options: &Options,
        mut advance: impl FnMut() -> Result<()>,
    ) -> Result<Self> {
        let (each, mut chosen) = (options.by_device(), Vec::new());
        for (number, own) in each.iter().enumerate() {
            let mut station = Station::open(number, program, own, &mut advance)?;
            if each.len() > 1 {
                station.speed = station.bare.engine().speed().map_err(vulkhe::Error::from)?.unwrap_or(1.0);
            }
            chosen.push(station);
        }
        let loads = chosen.iter().map(|station| vec![0; station.tiles.max(1)]).chain([vec![0]]).collect();
        let values: Vec<_> = program.clear.iter().collect();
        let clear = (!values.is_empty()).then(|| kept::clear(&program.interface, &values)).transpose()?;
        Ok(Self { chosen, clear, spare: OnceLock::new(), options: options.clone(), loads: Mutex::new(loads) })
    }

    /// How many there may come to be.
    pub(crate) fn most(&self) -> usize {
        self.chosen.len() + 1
    }

    pub(crate) fn program(&self) -> &Program {
        &self.chosen[0].runner.program
    }

    pub(crate) fn working(&self) -> impl Iterator<Item = &Station> {
        self.chosen.iter().filter(|station| !station.is_lost()).chain(self.spare.get())
    }

    /// How many packs of a request are under way at once: one for each tile, and the next for each device.
    pub(crate) fn window(&self) -> usize {
        self.working().map(|station| station.tiles + 1).sum::<usize>().max(1)
    }

    fn loads(&self) -> MutexGuard<'_, Vec<Vec<usize>>> {
        self.loads.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The least busy tile of the station that would finish a pack first. If the spare must open, it calls `advance`.
    pub(crate) fn book(&self, mut advance: impl FnMut() -> Result<()>) -> Result<Booking<'_>> {
        loop {
            let mut loads = self.loads();
            let time = |station: &Station| finish_time(&loads[station.number], station.speed);
            if let Some(station) = self.working().min_by(|a, b| time(a).total_cmp(&time(b))) {
                let tiles = &mut loads[station.number];
                let tile = (0..tiles.len()).min_by_key(|&tile| tiles[tile]).unwrap_or(0);
                tiles[tile] += 1;
                return Ok(Booking { stations: self, station, tile });
            }
            drop(loads);
            // Under no lock: a rayon thread that waits for one could be the one that must do this work.
            let options = self.options.clone().device(Device::Cpu);
            let spare = Station::open(self.chosen.len(), self.program(), &options, &mut advance)?;
            self.spare.get_or_init(|| spare);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::finish_time;

    #[test]
    fn devices_get_packs_in_proportion_to_their_speeds() {
        let shares = |speeds: [f64; 2], packs| {
            (0..packs).fold([0; 2], |mut loads, _| {
                let [first, second] = [0, 1].map(|own| finish_time(&loads[own..=own], speeds[own]));
                loads[usize::from(second < first)] += 1;
                loads
            })
        };
        assert_eq!(
            [shares([1.0, 1.0], 4), shares([1.0, 3.0], 8), shares([10.0, 1.0], 4)],
            [[2, 2], [2, 6], [4, 0]]
        );
    }
}
