//! Witnesses: ciphertexts of a reply that hold only noise, unless a guard objects to a record.

use super::machine::{Machine, Spent, Value};
use crate::ir::code::Instruction;
use crate::ir::contract::Watch;
use crate::ir::stage::{ALARM, Guard};

/// How much of the threshold all of a witness's guards may use on a good record.
const CAPACITY: f64 = 0.25;

/// A witness above one threshold accuses its record, and up to this many no guarded value has left its interval.
pub(crate) const HARMLESS: f64 = 1.5;
/// The modulus holds a range's witness of this many thresholds, so one that wraps lands below one with a chance of 2^-24.
pub(crate) const LOUDEST: f64 = (1 << 22) as f64;

/// A witness above this accuses its record. A rescale's noise is a sixth of the degree.
pub(crate) fn threshold(degree: usize) -> f64 {
    (128.0 * degree as f64 / 6.0).max(2.0 * ALARM)
}

/// A sum of guards, one level above the lowest. Its last rescale sinks a good record's terms in the noise.
#[derive(Debug, Clone, Copy)]
pub(super) struct Witness {
    pub(super) watch: Watch,
    pub(super) register: usize,
    filled: f64,
    /// The largest slot that should still be readable, over the threshold.
    pub(super) reach: f64,
}

impl Machine<'_> {
    pub(super) fn add_to_witness(
        &mut self,
        witnesses: &mut Vec<Witness>,
        value: Value,
        guard: Guard,
    ) -> Result<(), Spent> {
        let (value, level) = (self.settled(value), self.chain.floor + 1);
        self.below(value.level, 1)?;
        let (watch, alarm, share, reach) = match guard {
            Guard::Range { .. } => (Watch::Range, ALARM, 4.0 / ALARM, LOUDEST),
            Guard::Gap { limit } => (Watch::Gap, limit, 1.0 / 32.0, 4.0 / limit),
        };
        let weight = 2.0 * threshold(self.chain.degree) / alarm * self.chain.primes[level] / value.scale;
        let term = (value.register, weight.abs().ceil().copysign(weight));
        let open =
            witnesses.iter().position(|witness| witness.watch == watch && witness.filled + share <= CAPACITY);
        let old = open.map(|open| witnesses.remove(open));
        let terms = old.map(|old| (old.register, 1.0)).into_iter().chain([term]).collect();
        let register = self.push(Instruction::Combine { terms, constant: 0.0 }, level);
        let (filled, reach) = old.map_or((share, reach), |old| (old.filled + share, old.reach.max(reach)));
        witnesses.push(Witness { watch, register, filled, reach });
        Ok(())
    }
}
