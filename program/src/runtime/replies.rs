//! Takes a request's packs through a server's stations, several at a time, and gives their replies in order.
//!
//! It all happens on the caller's thread, since recording a pack does not wait for a device.

use std::collections::VecDeque;
use std::iter::Fuse;

use vulkhe::EngineError;

use super::blinding::Blinding;
use super::keyring::Keyring;
use super::pack::Pack;
use super::runner::Running;
use super::stations::{Booking, Stations};
use crate::base::progress::unwatched;
use crate::{Error, Result};

/// A pack, which is kept until its reply is in hand.
struct Job<'a> {
    pack: Pack,
    /// The work that progress has counted. After a loss, doing it again counts for nothing.
    reported: usize,
    started: Option<(Booking<'a>, Running)>,
}

pub(crate) struct Replies<'a, P, A> {
    stations: &'a Stations,
    keyring: &'a Keyring,
    blinding: Option<&'a Blinding>,
    packs: Fuse<P>,
    advance: A,
    jobs: VecDeque<Job<'a>>,
    /// The packs at once that memory has room for, as far as is known.
    room: usize,
}

impl<'a, P: Iterator<Item = Result<Pack>>, A: FnMut(usize) -> Result<()>> Replies<'a, P, A> {
    /// `advance` hears of all the work once.
    pub(crate) fn new(
        stations: &'a Stations,
        keyring: &'a Keyring,
        blinding: Option<&'a Blinding>,
        packs: P,
        advance: A,
    ) -> Self {
        Self {
            stations,
            keyring,
            blinding,
            packs: packs.fuse(),
            advance,
            jobs: VecDeque::new(),
            room: usize::MAX,
        }
    }

    /// Records a job's work, unless a working station has it.
    fn start(&mut self, position: usize) -> Result<()> {
        let Job { pack, reported, started } = &mut self.jobs[position];
        started.take_if(|(booking, _)| booking.station.is_lost());
        while started.is_none() {
            let (booking, mut done) = (self.stations.book(|| (self.advance)(0))?, 0usize);
            let report = |work| {
                done += work;
                let new = done.saturating_sub(*reported);
                *reported += new;
                (self.advance)(new)
            };
            let station = booking.station;
            let running = self.keyring.evaluators(station, unwatched).and_then(|evaluators| {
                let record = || station.runner.start(evaluators, self.blinding, pack, report);
                station.bare.engine().on_tile(booking.tile, record)
            });
            match running {
                Ok(running) => *started = Some((booking, running)),
                Err(error) => station.give_up_for(error)?,
            }
        }
        Ok(())
    }

    /// Has as many packs under way as there should be.
    fn fill(&mut self) -> Result<()> {
        let mut position = 0;
        while position < self.stations.window().min(self.room) {
            if position == self.jobs.len() {
                let Some(pack) = self.packs.next().transpose()? else { break };
                self.jobs.push_back(Job { pack, reported: 0, started: None });
            }
            match self.start(position) {
                Err(Error::Scheme(vulkhe::Error::Engine(EngineError::OutOfMemory { .. })))
                    if position > 0 =>
                {
                    self.room = position
                }
                outcome => outcome?,
            }
            position += 1;
        }
        Ok(())
    }

    fn finish_oldest(&mut self) -> Result<Option<Pack>> {
        loop {
            self.fill()?;
            let Some((booking, running)) = self.jobs.front_mut().and_then(|job| job.started.take()) else {
                return Ok(None);
            };
            match running.finish() {
                Ok(reply) => return Ok(self.jobs.pop_front().map(|_| reply)),
                Err(error) => booking.station.give_up_for(error)?,
            }
        }
    }
}

impl<P: Iterator<Item = Result<Pack>>, A: FnMut(usize) -> Result<()>> Iterator for Replies<'_, P, A> {
    type Item = Result<Pack>;

    fn next(&mut self) -> Option<Self::Item> {
        self.finish_oldest().transpose()
    }
}
