//! A layout and its steps on real primes, with their keys, cost and noise.

use std::rc::Rc;

use vulkhe::Parameters;

use super::cost::{Estimate, Model};
use super::primes::Primes;
use super::requirements::Requirements;
use super::tally::Tally;
use crate::Result;
use crate::base::progress::Pulse;
use crate::ir::forest::Forests;
use crate::ir::graph::{Graph, Record};
use crate::ir::keys::Key;
use crate::ir::packed::Packed;
use crate::ir::stage::Stage;
use crate::passes::bound::noise_bound;
use crate::passes::check::{Check, Noise, Verdict};
use crate::passes::schedule::{Chain, REFRESH_LIMIT, Schedule};

/// The bits of a modulus beyond the largest number that it holds.
const SPARE_BITS: f64 = 3.0;

pub(crate) struct Choice {
    pub(crate) packed: Rc<Packed>,
    pub(crate) parameters: Parameters,
    pub(crate) scale: f64,
    pub(crate) schedule: Schedule,
    pub(crate) reply_level: usize,
    pub(crate) keys: Vec<Key>,
    pub(crate) records_per_pack: usize,
    pub(crate) estimate: Estimate,
    pub(crate) step_seconds: Vec<f64>,
    /// Of a typical request.
    pub(crate) cost: f64,
    pub(crate) verdict: Verdict,
}

/// What a choice is made of.
pub(super) struct Makings<'a> {
    pub(super) packed: Rc<Packed>,
    pub(super) primes: &'a Primes,
    pub(super) parameters: Parameters,
    pub(super) chain: &'a Chain,
    pub(super) schedule: Schedule,
    pub(super) reply_level: usize,
    /// Those by which keys reach above their steps.
    pub(super) spare_levels: usize,
}

/// The bits of the largest number that a level holds.
pub(super) fn room(primes: &[f64], level: usize) -> f64 {
    primes[..=level].iter().map(|prime| prime.log2()).sum::<f64>() - SPARE_BITS
}

/// The bits by which a step's numbers, or results at this level, are too large.
pub(super) fn lacking_bits(schedule: &Schedule, primes: &[f64], reply_level: usize) -> f64 {
    let steps = schedule.code.steps.iter();
    let numbers = steps.map(|step| step.instruction.largest_number().log2() - room(primes, step.level));
    numbers.fold(schedule.largest.log2() - room(primes, reply_level), f64::max)
}

fn noise(choice @ Choice { parameters, keys, reply_level, .. }: &Choice) -> Noise {
    let (degree, primes) = (parameters.degree(), choice.primes());
    let bits = |primes: &[f64]| primes.iter().map(|prime| prime.log2()).sum::<f64>();
    let of_key = |key: &Key| {
        let ratio = |digit: &[f64]| (bits(digit) - bits(&primes[primes.len() - key.special_primes..])).exp2();
        let digits = primes[..=key.level].chunks(parameters.hybrid().map_or(1, |(_, digit)| digit));
        // Digits that are not centred have a mean, which piles up in a few slots.
        let spread = if parameters.hybrid().is_some() { 0.7 } else { (degree as f64).sqrt() / 4.0 };
        degree as f64
            * (spread * digits.map(|digit| ratio(digit).powi(2)).sum::<f64>().sqrt()).hypot(1.0 / 6.0)
    };
    let [relinearization, rotation] = [true, false]
        .map(|wanted| keys.iter().filter(|key| (key.step == 0) == wanted).map(of_key).fold(0.0, f64::max));
    let bootstrap = parameters
        .bootstrap_report()
        .map_or(0.0, |report| REFRESH_LIMIT * parameters.scale() * (-report.mean_bits).exp2() / 0.7);
    // As a rescale's, if there is a prime to divide by.
    let blinding = degree as f64 * if *reply_level < parameters.top_level() { 1.0 / 6.0 } else { 2.8 };
    Noise { degree, primes, relinearization, rotation, bootstrap, blinding }
}

impl Choice {
    /// With no verdict yet.
    pub(super) fn new(requirements: &Requirements<'_>, makings: Makings<'_>) -> Self {
        let Makings { packed, primes, parameters, chain, schedule, reply_level, spare_levels } = makings;
        let tally =
            Tally { spare_levels, ..Tally::new(&schedule, primes.floor, &packed, requirements.first_kept) };
        let mut model = Model::new(&tally, primes);
        chain.contract.iter().for_each(|own| model.keys.clone_from(&own.keys));
        let (estimate, records_per_pack) =
            (model.estimate(requirements.machine), primes.slots / packed.lanes);
        Self {
            step_seconds: model.step_seconds(&schedule.code, packed.lanes),
            keys: model.keys,
            records_per_pack,
            packed,
            parameters,
            scale: chain.scale,
            schedule,
            reply_level,
            estimate,
            cost: estimate.cost(requirements.records.div_ceil(records_per_pack)),
            verdict: Verdict::default(),
        }
    }

    pub(super) fn primes(&self) -> Vec<f64> {
        self.parameters.primes().iter().map(|&prime| prime as f64).collect()
    }

    pub(super) fn verdict_for(&self, requirements: &Requirements<'_>) -> Result<Verdict> {
        let &Requirements { graph, forests, samples, pulse, .. } = requirements;
        // Guards refuse every sample only if the weights are rounded too coarsely.
        let verdict = self.check((graph, forests), samples, pulse)?;
        let verdict = verdict.unwrap_or(Verdict { strain: f64::INFINITY, ..Verdict::default() });
        let Some(flooding) = requirements.flooding else { return Ok(verdict) };
        let check =
            Check { graph, forests, packed: &self.packed, schedule: &self.schedule, noise: noise(self) };
        Ok(Verdict { strain: verdict.strain.max(noise_bound(&check, pulse)? / flooding.hidden()), ..verdict })
    }

    /// How many times too noisy its verdict finds it.
    pub(super) fn excess(&self, requirements: &Requirements<'_>) -> f64 {
        self.verdict.strain.max(self.verdict.error / requirements.allowed)
    }

    /// `None` if guards refuse all the records.
    pub(super) fn check(
        &self,
        (graph, forests): (&Graph<Stage>, &Forests),
        records: &[Record],
        pulse: Pulse<'_>,
    ) -> Result<Option<Verdict>> {
        Check { graph, forests, packed: &self.packed, schedule: &self.schedule, noise: noise(self) }
            .run(records, pulse)
    }
}
