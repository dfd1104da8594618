//! Chooses the layout, ring, primes and bootstraps of least estimated cost that pass the check.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::rc::Rc;

use vulkhe::Parameters;

use super::cost::{Estimate, Model};
use super::drafts::{Candidate, Drafts};
use super::primes::{LEAST_PRECISION, Precision};
use super::requirements::Requirements;
use super::tally::Tally;
use crate::base::progress::Pulse;
use crate::base::text::{Bytes, Short};
use crate::ir::code::Code;
use crate::ir::forest::Forests;
use crate::ir::graph::{Graph, Op, Record};
use crate::ir::keys::Key;
use crate::ir::packed::Packed;
use crate::ir::stage::Stage;
use crate::passes::check::{Check, Noise, Verdict};
use crate::passes::layout::{Prices, lay_out, useful_lanes};
use crate::passes::schedule::{Chain, REFRESH_LIMIT, Schedule, schedule};
use crate::{Error, Result};

/// The bits of a modulus beyond the largest number that it holds.
const SPARE_BITS: f64 = 3.0;
/// Bootstrapping gets much slower above each of these precisions: by a digit, by wide primes, and by a second pass.
const REFRESH_PRECISIONS: [u32; 3] = [15, 19, 25];
/// A frugal layout is tried where sending takes this share of the cost.
const SENDING_SHARE: f64 = 0.1;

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

struct Search<'a> {
    requirements: &'a Requirements<'a>,
    /// By the log of their lanes, and whether they are frugal.
    layouts: BTreeMap<(u32, bool), Option<Drafts>>,
    /// The least that any option takes of the host's memory, and of a GPU's among those that fit the host.
    least_memory: [f64; 2],
    may_bootstrap: bool,
    /// Several precisions can come to the same steps on the same primes.
    verdicts: Vec<(Parameters, Code, Verdict)>,
}

fn noise(Choice { parameters, keys, reply_level, .. }: &Choice) -> Noise {
    let (degree, primes) =
        (parameters.degree(), parameters.primes().iter().map(|&prime| prime as f64).collect::<Vec<_>>());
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

impl Search<'_> {
    /// The options with these lanes that fit in memory.
    fn options(&mut self, log_lanes: u32, is_frugal: bool, precision: Precision) -> Result<Vec<Candidate>> {
        let requirements = self.requirements;
        let drafts = match self.layouts.entry((log_lanes, is_frugal)) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => {
                let prices = if is_frugal { Prices::FRUGAL } else { Prices::FAST };
                let packed =
                    lay_out(requirements.graph, requirements.forests, 1 << log_lanes, prices, || {
                        requirements.pulse.beat()
                    })?;
                place.insert(packed.and_then(|packed| Drafts::new(packed, requirements)))
            }
        };
        let mut all =
            drafts.as_mut().map_or(Ok(Vec::new()), |own| own.candidates(precision, requirements))?;
        all.retain(|candidate| self.may_bootstrap || candidate.primes.refreshing.is_none());
        for (side, least) in self.least_memory.iter_mut().enumerate() {
            all.retain(|candidate| {
                let (needed, limit) = requirements.memories(&candidate.estimate)[side];
                *least = least.min(needed);
                needed <= limit
            });
        }
        if let Some(best) = all.iter().min_by(|a, b| a.cost.total_cmp(&b.cost)) {
            let (degree, levels) = (best.ring.degree, best.primes.top - best.primes.floor);
            log::debug!(
                "2^{log_lanes} lanes, frugal {is_frugal}: degree {degree}, {levels} levels, cost {}",
                Short(best.cost)
            );
        } else {
            log::debug!(
                "2^{log_lanes} lanes have no option; the least memory so far is {}",
                Short(self.least_memory[0])
            );
        }
        Ok(all)
    }

    /// Options, the cheapest first. From the lanes that the records would fill a ring with, it goes both ways while
    /// the cost falls.
    fn ranked(&mut self, precision: Precision) -> Result<Vec<Candidate>> {
        let slots = self.requirements.rings().map(|ring| ring.degree / 2).max().unwrap_or(1);
        let most = useful_lanes(self.requirements.graph, self.requirements.forests).min(slots).ilog2();
        let first = (slots.min(32768) / self.requirements.records).max(1).ilog2().min(most);
        let least_of =
            |all: &[Candidate]| all.iter().fold(f64::INFINITY, |least, candidate| least.min(candidate.cost));
        let mut all = self.options(first, false, precision)?;
        for direction in [(0..first).rev().collect::<Vec<_>>(), (first + 1..=most).collect()] {
            let mut misses = 0;
            for log_lanes in direction {
                let (own, best) = (self.options(log_lanes, false, precision)?, least_of(&all));
                misses += if least_of(&own) < best {
                    0
                } else if least_of(&own) > 1.5 * best {
                    2
                } else {
                    1
                };
                all.extend(own);
                if misses >= if best.is_finite() { 2 } else { 4 } {
                    break;
                }
            }
        }
        // With one lane nothing is masked or rotated, which the trend does not foretell.
        if self.requirements.graph.multiply_adds() + self.requirements.forests.multiply_adds() <= 1 << 14 {
            all.extend(self.options(0, false, precision)?);
        }
        all.sort_by(|a, b| a.cost.total_cmp(&b.cost));
        let packs = |own: &Candidate| self.requirements.records.div_ceil(own.primes.slots / own.packed.lanes);
        let mut lanes: Vec<u32> = Vec::new();
        for own in all.iter().take_while(|own| own.cost < 1.25 * all[0].cost) {
            let unsent = Estimate { request_bytes: 0.0, key_file_bytes: 0.0, setup: 0.0, ..own.estimate };
            let is_worth_trying =
                unsent.cost(packs(own)) < (1.0 - SENDING_SHARE) * own.cost && own.packed.lanes > 1;
            lanes
                .extend(Some(own.packed.lanes.ilog2()).filter(|own| is_worth_trying && !lanes.contains(own)));
        }
        for &log_lanes in lanes.iter().take(2) {
            all.extend(self.options(log_lanes, true, precision)?);
        }
        all.sort_by(|a, b| a.cost.total_cmp(&b.cost));
        Ok(all)
    }

    /// An option with real primes, which may need a level or a few bits more than its draft.
    fn realized(&self, candidate: Candidate, precision: u32) -> Option<Choice> {
        let Candidate { packed, draft, ring, mut primes, .. } = candidate;
        let (mut depth, mut headroom) = (primes.top - primes.floor, draft.headroom);
        for _ in 0..4 {
            let parameters = ring.build(&primes).inspect_err(|error| log::debug!("{error}")).ok()?;
            let all: Vec<f64> =
                parameters.primes()[..=primes.top].iter().map(|&prime| prime as f64).collect();
            let refreshes = primes.refreshing.is_some();
            let plain = || {
                all.get(primes.floor + 1).copied().unwrap_or(f64::from(precision).exp2() * ring.degree as f64)
            };
            let (scale, floor) = (if refreshes { parameters.scale() } else { plain() }, primes.floor);
            let room =
                |level: usize| all[..=level].iter().map(|prime| prime.log2()).sum::<f64>() - SPARE_BITS;
            let overshoot = refreshes.then_some(self.requirements.overshoot);
            let chain = Chain { primes: all.clone(), floor, scale, overshoot, degree: ring.degree };
            match schedule(&packed, &chain, &draft.itinerary, self.requirements.output_sizes) {
                Ok(schedule) => {
                    let numbers = schedule
                        .code
                        .steps
                        .iter()
                        .map(|step| step.instruction.largest_number().log2() - room(step.level));
                    let lacking = numbers.fold(schedule.largest.log2() - room(floor), f64::max);
                    if lacking <= 0.0 {
                        let reply_level =
                            (0..floor).find(|&level| schedule.largest.log2() <= room(level)).unwrap_or(floor);
                        let (tally, records_per_pack) =
                            (Tally::new(&schedule, floor, packed.lanes), primes.slots / packed.lanes);
                        let model = Model::new(&tally, &primes);
                        let (estimate, packs) = (
                            model.estimate(self.requirements.machine),
                            self.requirements.records.div_ceil(records_per_pack),
                        );
                        return Some(Choice {
                            keys: model.keys(),
                            step_seconds: model.step_seconds(&schedule.code, packed.lanes),
                            records_per_pack,
                            packed,
                            parameters,
                            scale,
                            schedule,
                            reply_level,
                            estimate,
                            cost: estimate.cost(packs),
                            verdict: Verdict::default(),
                        });
                    }
                    let held = primes.data[..=floor]
                        .iter()
                        .sum::<u32>()
                        .saturating_sub(precision + ring.degree.ilog2());
                    headroom = held + lacking.ceil().min(1024.0) as u32;
                }
                Err(_) => depth += 1,
            }
            log::debug!("trying again with a depth of {depth} and {headroom} bits of headroom");
            let chains =
                ring.chains(precision, depth, headroom, &draft.tally).into_iter().filter(|_| !refreshes);
            let cost =
                |primes: &_| Model::new(&draft.tally, primes).estimate(self.requirements.machine).cost(1);
            primes = chains.filter(|_| depth < 128).min_by(|a, b| cost(a).total_cmp(&cost(b)))?;
        }
        None
    }

    fn refusal(&self, precision: u32, strained: Option<usize>) -> Error {
        let (nodes, limit) = (&self.requirements.graph.nodes, self.requirements.memory_limit);
        let Some(layout) = self.layouts.values().flatten().min_by_key(|layout| layout.depth) else {
            let largest =
                nodes.iter().max_by_key(|node| node.count()).map_or("the program", |node| &node.origin);
            return Error::impossible(
                largest,
                "it needs too many ciphertexts; use smaller arrays, or split the program",
            );
        };
        let [on_host, on_gpu] = self.least_memory;
        if self.requirements.machine.gpu_budget().is_some_and(|budget| on_gpu.is_finite() && on_gpu > budget)
        {
            let reason = format!(
                "it needs a GPU with about {}; raise `gpu_memory` or the tolerance, or plan for the CPU, whose programs \
                 run on a smaller GPU too",
                Bytes((on_gpu * 8.0 / 7.0) as u64)
            );
            return Error::impossible(&nodes[layout.deepest].origin, reason);
        }
        if on_host.is_finite() && on_host > limit as f64 {
            let (needed, limit) = (Bytes(on_host as u64), Bytes(limit));
            let reason = format!(
                "it needs about {needed} of memory, and the limit is {limit}; raise `memory_limit`, or the tolerance"
            );
            return Error::impossible(&nodes[layout.deepest].origin, reason);
        }
        let reason = format!(
            "keeping noise below {} takes about {} bits of precision, which no ring has room for at a depth of {}; raise \
             the tolerance, narrow the ranges, or bring the values nearer to one size",
            Short(self.requirements.allowed),
            precision + 2,
            layout.depth,
        );
        Error::impossible(
            strained.map_or(self.requirements.most_sensitive, |node| &nodes[node].origin),
            reason,
        )
    }

    fn verdict(&mut self, choice: &Choice) -> Result<Verdict> {
        let (&Requirements { graph, forests, samples, pulse, .. }, code) =
            (self.requirements, &choice.schedule.code);
        if let Some(known) = self.verdicts.iter().find(|own| own.0 == choice.parameters && own.1 == *code) {
            return Ok(known.2);
        }
        // Guards refuse every sample only if the weights are rounded too coarsely.
        let verdict = choice
            .check((graph, forests), samples, pulse)?
            .unwrap_or(Verdict { strain: f64::INFINITY, ..Verdict::default() });
        self.verdicts.push((choice.parameters.clone(), code.clone(), verdict));
        Ok(verdict)
    }

    /// The cheapest choice at a precision, if one can be built for less than `most`, and how many times too noisy it is.
    fn checked(&mut self, precision: Precision, most: f64) -> Result<Option<(Choice, f64)>> {
        let (requirements, ranked) = (self.requirements, self.ranked(precision)?);
        let mut candidates = ranked.into_iter().take(8).filter(|own| own.cost < most);
        let mut best: Option<Choice> = None;
        // Real primes can cost a bootstrap or a level more than a draft did.
        while let Some(own) =
            candidates.next().filter(|own| best.as_ref().is_none_or(|best| 1.05 * own.cost < best.cost))
        {
            requirements.pulse.beat()?;
            best = best
                .into_iter()
                .chain(self.realized(own, precision.scale))
                .min_by(|a, b| a.cost.total_cmp(&b.cost));
        }
        let Some(choice) = best.filter(|best| best.cost < most) else { return Ok(None) };
        let verdict = self.verdict(&choice)?;
        log::debug!("{precision:?}, {} lanes, cost {}: {verdict:?}", choice.packed.lanes, Short(choice.cost));
        Ok(Some((Choice { verdict, ..choice }, verdict.strain.max(verdict.error / requirements.allowed))))
    }

    /// The same precision of scale with less for bootstrapping, if that passes and is cheaper.
    fn with_coarser_refresh(&mut self, scale: u32, choice: Choice) -> Result<Choice> {
        let is_coarser = |&refresh: &u32| refresh < scale && choice.schedule.code.bootstraps() > 0;
        for refresh in REFRESH_PRECISIONS.into_iter().filter(is_coarser) {
            if let Some((cheaper, ..=1.0)) = self.checked(Precision { scale, refresh }, 0.95 * choice.cost)? {
                return Ok(cheaper);
            }
        }
        Ok(choice)
    }
}

/// Noise that takes a power of a long series past ±1 grows with the square of its degree. That is too rare for the check
/// to draw, so this precision keeps twelve deviations of it harmless.
fn least_precision(requirements: &Requirements<'_>) -> u32 {
    let of_node = |op: &Op<Stage>| match op {
        Op::Unary(Stage::Series { coefficients, .. }, _) => {
            (2 * coefficients.len().next_power_of_two().ilog2()).saturating_sub(2)
        }
        _ => 0,
    };
    requirements.graph.nodes.iter().map(|node| of_node(&node.op)).fold(LEAST_PRECISION, u32::max)
}

pub(super) fn choose(requirements: &Requirements<'_>) -> Result<Choice> {
    let mut search = Search {
        requirements,
        layouts: BTreeMap::new(),
        least_memory: [f64::INFINITY; 2],
        may_bootstrap: true,
        verdicts: Vec::new(),
    };
    match at_least_precision(&mut search) {
        // A refresh needs room for a value's bound, which may be far too loose where a plain chain would do.
        Err(error @ Error::Impossible { .. }) => {
            search.may_bootstrap = false;
            at_least_precision(&mut search)
                .map_err(|own| if matches!(own, Error::Impossible { .. }) { error } else { own })
        }
        outcome => outcome,
    }
}

fn at_least_precision(search: &mut Search<'_>) -> Result<Choice> {
    let requirements = search.requirements;
    let least = least_precision(requirements);
    let mut precision = (requirements.precision.ceil() as u32).clamp(least, 36);
    // The precisions above `failed` and below the one that `passed` are still open.
    let (mut failed, mut passed, mut strained) = (least - 1, None::<(u32, Choice)>, None);
    let mut unbuildable = u32::MAX;
    loop {
        search.least_memory = [f64::INFINITY; 2];
        let next =
            if let Some((choice, excess)) = search.checked(Precision::even(precision), f64::INFINITY)? {
                strained = choice.verdict.node.filter(|_| choice.verdict.strain >= excess);
                if excess > 1.0 {
                    failed = precision;
                    // Noise that blows a polynomial up says nothing of how much too large it is.
                    precision + if excess < 1e9 { excess.log2().ceil() as u32 } else { 6 }
                } else {
                    passed = Some((precision, choice));
                    if excess > 0.48 {
                        precision
                    } else {
                        precision.saturating_sub(-(excess / 0.96).log2() as u32)
                    }
                }
            } else {
                unbuildable = precision;
                (failed + precision).div_ceil(2).min(precision - 1)
            };
        let ceiling = passed.as_ref().map_or(unbuildable, |&(passed, _)| passed.min(unbuildable));
        if failed + 1 >= ceiling || passed.is_some() && next >= ceiling {
            let (precision, choice) = passed.ok_or_else(|| search.refusal(next.max(ceiling), strained))?;
            return search.with_coarser_refresh(precision, choice);
        }
        precision = next.clamp(failed + 1, ceiling - 1);
    }
}
