//! Work that is recorded once, and submitted again for new inputs.
//!
//! A recording holds no buffer. Its scratch goes back to the pool's cache, where all recordings of a tile share it, and
//! keys may be evicted. So it is checked before each use, and the caller records afresh if it no longer stands.

use std::collections::HashMap;
use std::marker::PhantomData;
use std::sync::Arc;

use ash::vk;

use super::capture::{Action, Command, Log};
use super::commands::{Call, Commands, Reusable};
use super::hazards::{Access, Hazards};
use super::pool::Pool;
use super::queue::FRAME_COMMANDS;
use super::state::State;
use super::tile::Work;
use super::{Buffer, Runtime, lock};
use crate::error::Result;
use crate::options::Limits;

/// One submission's commands.
struct Part {
    raw: vk::CommandBuffer,
    /// To whole buffers.
    accesses: Vec<Access>,
    work: Work,
    dispatches: u64,
    barriers: u64,
}

pub(crate) struct Recording {
    reusable: Arc<Reusable>,
    parts: Vec<Part>,
    tile: usize,
    /// Ids, with births.
    scratch: Vec<(usize, u64)>,
    /// Ids, with leases.
    kept: Vec<(usize, u64)>,
    /// The scratch that the inputs are copied to, and that the results are copied from.
    inlets: Vec<Access>,
    outlets: Vec<Access>,
}

/// Work on this thread that shares the scratch of a tile's recordings, and may become one.
pub(crate) struct Capture<'a> {
    runtime: &'a Runtime,
    tile: usize,
    inlets: Vec<Access>,
    /// It must end on the thread that began it.
    _thread: PhantomData<*const ()>,
}

impl Drop for Capture<'_> {
    fn drop(&mut self) {
        lock(&self.runtime.state).captures.leave();
    }
}

/// How many of these commands one submission takes, and their work.
fn first_part(commands: &[Command], limits: &Limits) -> (usize, Work) {
    let totals = commands.iter().take(FRAME_COMMANDS as usize).scan(Work::default(), |total, command| {
        *total = total.plus(command.work);
        Some(*total)
    });
    (1..)
        .zip(totals)
        .take_while(|(count, total)| *count == 1 || total.fitting(limits) > 0)
        .last()
        .unwrap_or_default()
}

/// Tells how many barriers they needed.
///
/// # Safety
/// `target` is recording, and the commands were valid when they were logged, with buffers that still exist.
unsafe fn record(target: Commands<'_>, commands: &[Command], pool: &mut Pool) -> Result<u64> {
    let (mut hazards, mut barriers) = (Hazards::default(), 0);
    for Command { action, accesses, .. } in commands {
        let buffers: Vec<_> = accesses.iter().map(|access| pool.range(access)).collect();
        // SAFETY: as the caller vouches. `Runtime::replay` checks that the buffers exist before each run.
        unsafe {
            if hazards.needs_barrier(accesses) {
                barriers += 1;
                target.barrier(false);
            }
            match *action {
                Action::Copy => target.copy(buffers[0], buffers[1]),
                Action::Dispatch { label, ref pipeline, ref push, groups } => {
                    target.dispatch(Call { label, pipeline, push, groups }, &buffers, None)?;
                }
            }
        }
    }
    Ok(barriers)
}

fn whole_buffers(commands: &[Command]) -> Vec<Access> {
    let mut written = HashMap::new();
    for access in commands.iter().flat_map(|command| &command.accesses) {
        *written.entry(access.buffer).or_insert(false) |= access.writes;
    }
    written.into_iter().map(|(buffer, writes)| Access { buffer, bytes: 0..u64::MAX, writes }).collect()
}

impl Capture<'_> {
    /// Starts the log again. These buffers, which the work allocated, now hold its inputs.
    pub(crate) fn begin<'b>(&mut self, inputs: impl Iterator<Item = &'b Buffer>) -> Result<()> {
        self.inlets = self.runtime.wholes(inputs, true)?;
        if let Some(log) = lock(&self.runtime.state).captures.log() {
            log.commands.clear();
            log.kept.clear();
        }
        Ok(())
    }

    /// A recording of the work, which left its results in these buffers, unless it cannot be repeated.
    pub(crate) fn finish<'b>(
        mut self,
        results: impl Iterator<Item = &'b Buffer>,
    ) -> Result<Option<Recording>> {
        let (outlets, mut state) = (self.runtime.wholes(results, false)?, lock(&self.runtime.state));
        let State { captures, pool, memory, .. } = &mut *state;
        let is_whole = |log: &Log| {
            outlets.iter().all(|outlet| log.has_leased(outlet.buffer, pool.entry(outlet.buffer)))
                && self.inlets.iter().all(|inlet| log.scratch.contains_key(&inlet.buffer))
                && log.scratch.iter().all(|(&id, &[birth, _])| pool.still_has(id, birth))
                && log.kept.iter().all(|(&id, &lease)| pool.still_lends(id, lease))
        };
        let Some(log) = captures.take().into_iter().find(is_whole) else { return Ok(None) };

        let bindings = log.commands.iter().map(|command| command.accesses.len()).sum();
        let mut reusable = Reusable::new(&memory.device, log.commands.len(), bindings)?;
        let (mut parts, mut rest) = (Vec::new(), &log.commands[..]);
        while !rest.is_empty() {
            let ((count, work), mut barriers) = (first_part(rest, &self.runtime.limits), 0);
            let commands = rest.split_off(..count).unwrap_or_default();
            // SAFETY: the buffers were just checked, and the lock keeps them.
            let raw =
                reusable.add(|target| unsafe { record(target, commands, pool) }.map(|own| barriers = own))?;
            let dispatches = commands.iter().filter(|own| !matches!(own.action, Action::Copy)).count() as u64;
            parts.push(Part { raw, accesses: whole_buffers(commands), work, dispatches, barriers });
        }
        let recording = Recording {
            reusable: Arc::new(reusable),
            parts,
            tile: self.tile,
            scratch: log.scratch.into_iter().map(|(id, [birth, _])| (id, birth)).collect(),
            kept: log.kept.into_iter().collect(),
            inlets: std::mem::take(&mut self.inlets),
            outlets,
        };
        recording.reserve_scratch(pool);
        Ok(Some(recording))
    }
}

impl Recording {
    fn reserve_scratch(&self, pool: &mut Pool) {
        for &(id, _) in &self.scratch {
            pool.entry(id).reserved = Some((self.tile, Arc::downgrade(&self.reusable)));
        }
    }

    /// Whether its scratch is free, and what it reads is as it was.
    fn stands(&self, pool: &mut Pool) -> bool {
        self.kept.iter().all(|&(id, lease)| pool.still_lends(id, lease))
            && self.scratch.iter().all(|&(id, birth)| pool.still_has(id, birth) && pool.renew(id))
    }
}

impl Runtime {
    fn wholes<'a>(&self, buffers: impl Iterator<Item = &'a Buffer>, writes: bool) -> Result<Vec<Access>> {
        buffers.map(|buffer| self.access(buffer.whole(), writes)).collect()
    }

    /// Whether its work runs, with no timestamps that a recording would lack.
    pub(crate) fn can_replay(&self) -> bool {
        !self.limits.force_recording
            && lock(&self.state).tiles[0].queue.as_ref().is_some_and(|queue| !queue.is_timed)
    }

    /// Unless it `logs`, it will give no recording.
    pub(crate) fn capture(&self, tile: usize, logs: bool) -> Capture<'_> {
        lock(&self.state).captures.enter(tile, logs);
        Capture { runtime: self, tile, inlets: Vec::new(), _thread: PhantomData }
    }

    /// Does a recording's work on these inputs, into these results, and tells whether it could.
    pub(crate) fn replay<'a>(
        &self,
        recording: &Recording,
        inputs: impl Iterator<Item = &'a Buffer>,
        results: impl Iterator<Item = &'a Buffer>,
    ) -> Result<bool> {
        let (inputs, results, tile) =
            (self.wholes(inputs, false)?, self.wholes(results, true)?, recording.tile);
        let are_alike =
            |a: &[Access], b: &[Access]| a.iter().map(|a| &a.bytes).eq(b.iter().map(|b| &b.bytes));
        // Held throughout, so that no one takes the scratch or evicts a key.
        let mut state = lock(&self.state);
        state.captures.spoil();
        if !Arc::ptr_eq(&recording.reusable.device, &state.memory.device)
            || !are_alike(&inputs, &recording.inlets)
            || !are_alike(&results, &recording.outlets)
            || !recording.stands(&mut state.pool)
        {
            return Ok(false);
        }
        recording.reserve_scratch(&mut state.pool);
        inputs.iter().zip(&recording.inlets).try_for_each(|(input, inlet)| state.copy(tile, input, inlet))?;
        for part in &recording.parts {
            state.flush(tile)?;
            state.prepare(tile, &part.accesses, part.work)?;
            if let Some(queue) = &mut state.tiles[tile].queue {
                // SAFETY: `prepare` opened an empty submission that holds the part's buffers, which all exist.
                unsafe { queue.start_with(&recording.reusable, part.raw) };
            }
            state.counters.dispatches += part.dispatches;
            state.counters.barriers += part.barriers;
        }
        recording
            .outlets
            .iter()
            .zip(&results)
            .try_for_each(|(outlet, result)| state.copy(tile, outlet, result))?;
        state.counters.replays += 1;
        Ok(true)
    }
}
