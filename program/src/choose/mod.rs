//! Chooses the layout, ring, primes and bootstraps of least estimated cost that pass the check.

mod cost;
mod options;
mod primes;

use std::collections::BTreeMap;
use std::rc::Rc;

pub(crate) use cost::{Estimate, KEPT_PLAINTEXTS};
use options::{Candidate, Layout};
use primes::{LEAST_PRECISION, Ring};
use vulkhe::{Parameters, Security};

use crate::check::{Check, Noise, Verdict};
use crate::graph::{Graph, Record};
use crate::interval::Short;
use crate::layout::{Packed, lay_out, useful_lanes};
use crate::plan::Bytes;
use crate::schedule::{Chain, OutputSize, REFRESH_LIMIT, Schedule, schedule};
use crate::stage::Stage;
use crate::{Error, Result};

/// The bits of a modulus beyond the largest number that it holds.
const SPARE_BITS: f64 = 3.0;
const SECURE_DEGREES: std::ops::RangeInclusive<u32> = 11..=17;

pub(crate) struct Wishes<'a> {
    pub(crate) graph: &'a Graph<Stage>,
    pub(crate) output_sizes: &'a [OutputSize],
    /// How many times its size the bound of a value may be when it is bootstrapped. Above 1, that takes a guard.
    pub(crate) overshoot: f64,
    /// For the check, the hardest first.
    pub(crate) samples: &'a [Record],
    /// The error that noise may add.
    pub(crate) allowed: f64,
    /// A first guess at the precision, and the operation that asks most of it.
    pub(crate) precision: f64,
    pub(crate) most_sensitive: &'a str,
    /// In a typical request.
    pub(crate) records: usize,
    pub(crate) insecure_degree: Option<usize>,
    pub(crate) memory_limit: u64,
    pub(crate) pulse: &'a dyn Fn() -> Result<()>,
}

impl Wishes<'_> {
    fn rings(&self) -> impl Iterator<Item = Ring> + Clone + use<> {
        let insecure = self.insecure_degree.map(|degree| Ring { degree, security: Security::None });
        let secure = SECURE_DEGREES.map(|log| Ring { degree: 1 << log, security: Security::Bits128 });
        secure.filter(move |_| insecure.is_none()).chain(insecure)
    }
}

pub(crate) struct Choice {
    pub(crate) packed: Rc<Packed>,
    pub(crate) parameters: Parameters,
    pub(crate) scale: f64,
    pub(crate) schedule: Schedule,
    pub(crate) reply_level: usize,
    pub(crate) estimate: Estimate,
    /// Of a typical request.
    pub(crate) cost: f64,
    /// What noise is expected to add to the error, at most.
    pub(crate) noise: f64,
}

struct Search<'a> {
    wishes: &'a Wishes<'a>,
    /// By the log of their lanes.
    layouts: BTreeMap<u32, Option<Layout>>,
    /// The least that any option over the limit takes.
    least_memory: f64,
}

fn noise(parameters: &Parameters) -> Noise {
    let (degree, primes) =
        (parameters.degree(), parameters.primes().iter().map(|&prime| prime as f64).collect::<Vec<_>>());
    let (special, digit) = parameters.hybrid().unwrap_or((1, 1));
    let bits = |primes: &[f64]| primes.iter().map(|prime| prime.log2()).sum::<f64>();
    let ratio = |digit: &[f64]| (bits(digit) - bits(&primes[primes.len() - special..])).exp2();
    let digits =
        primes[..=parameters.top_level()].chunks(digit).map(|digit| ratio(digit).powi(2)).sum::<f64>().sqrt();
    // Digits that are not centred have a mean, which piles up in a few slots.
    let spread = if parameters.hybrid().is_some() { 0.7 } else { (degree as f64).sqrt() / 4.0 };
    let bootstrap = parameters
        .bootstrap_report()
        .map_or(0.0, |report| REFRESH_LIMIT * parameters.scale() * (-report.mean_bits).exp2() / 0.7);
    Noise { degree, primes, switch: degree as f64 * (spread * digits).hypot(1.0 / 6.0), bootstrap }
}

impl Search<'_> {
    /// The options with these lanes that fit in memory.
    fn options(&mut self, log_lanes: u32, precision: u32) -> Result<Vec<Candidate>> {
        let wishes = self.wishes;
        (wishes.pulse)()?;
        let layout = self
            .layouts
            .entry(log_lanes)
            .or_insert_with(|| Layout::new(lay_out(wishes.graph, 1 << log_lanes)?, wishes));
        let mut all = layout.as_mut().map(|layout| layout.candidates(precision, wishes)).unwrap_or_default();
        self.least_memory =
            all.iter().fold(self.least_memory, |least, candidate| least.min(candidate.estimate.memory));
        all.retain(|candidate| candidate.estimate.memory <= wishes.memory_limit as f64);
        Ok(all)
    }

    /// Options, the cheapest first. From the lanes that the records would fill a ring with, it goes both ways while
    /// the cost falls.
    fn ranked(&mut self, precision: u32) -> Result<Vec<Candidate>> {
        let slots = self.wishes.rings().map(|ring| ring.degree / 2).max().unwrap_or(1);
        let most = useful_lanes(self.wishes.graph).min(slots).ilog2();
        let first = (slots.min(32768) / self.wishes.records).max(1).ilog2().min(most);
        let least_of =
            |all: &[Candidate]| all.iter().fold(f64::INFINITY, |least, candidate| least.min(candidate.cost));
        let mut all = self.options(first, precision)?;
        for direction in [(0..first).rev().collect::<Vec<_>>(), (first + 1..=most).collect()] {
            let mut misses = 0;
            for log_lanes in direction {
                let (own, best) = (self.options(log_lanes, precision)?, least_of(&all));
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
        if self.wishes.graph.work() <= 1 << 14 {
            all.extend(self.options(0, precision)?);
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
            let refreshes = primes.bootstrapping.is_some();
            let plain = || {
                all.get(primes.floor + 1).copied().unwrap_or(f64::from(precision).exp2() * ring.degree as f64)
            };
            let (scale, floor) = (if refreshes { parameters.scale() } else { plain() }, primes.floor);
            let room =
                |level: usize| all[..=level].iter().map(|prime| prime.log2()).sum::<f64>() - SPARE_BITS;
            let overshoot = refreshes.then_some(self.wishes.overshoot);
            let chain = Chain { primes: all.clone(), floor, scale, overshoot, degree: ring.degree };
            match schedule(&packed, &chain, draft.cuts.as_ref(), self.wishes.output_sizes) {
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
                        let estimate = cost::Tally::new(&schedule, floor).estimate(&primes);
                        let packs = self.wishes.records.div_ceil(parameters.slots() / packed.lanes);
                        return Some(Choice {
                            packed,
                            parameters,
                            scale,
                            schedule,
                            reply_level,
                            estimate,
                            cost: estimate.cost(packs),
                            noise: 0.0,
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
            primes = chains
                .min_by(|a, b| draft.tally.estimate(a).cost(1).total_cmp(&draft.tally.estimate(b).cost(1)))?;
        }
        None
    }

    fn refusal(&self, precision: u32, strained: Option<usize>) -> Error {
        let (nodes, limit) = (&self.wishes.graph.nodes, self.wishes.memory_limit);
        let Some(layout) = self.layouts.values().flatten().min_by_key(|layout| layout.depth) else {
            let largest =
                nodes.iter().max_by_key(|node| node.count()).map_or("the program", |node| &node.origin);
            return Error::impossible(
                largest,
                "it needs too many ciphertexts; use smaller arrays, or split the program",
            );
        };
        if self.least_memory.is_finite() && self.least_memory > limit as f64 {
            let (needed, limit) = (Bytes(self.least_memory as u64), Bytes(limit));
            let reason = format!(
                "it needs about {needed} of memory, and the limit is {limit}; raise `memory_limit`, or the tolerance"
            );
            return Error::impossible(&nodes[layout.deepest].origin, reason);
        }
        let reason = format!(
            "keeping noise below {} takes about {} bits of precision, which no ring has room for at a depth of {}; raise \
             the tolerance, narrow the ranges, or bring the values nearer to one size",
            Short(self.wishes.allowed),
            precision + 2,
            layout.depth,
        );
        Error::impossible(strained.map_or(self.wishes.most_sensitive, |node| &nodes[node].origin), reason)
    }
}

pub(crate) fn choose(wishes: &Wishes<'_>) -> Result<Choice> {
    let mut search = Search { wishes, layouts: BTreeMap::new(), least_memory: f64::INFINITY };
    let mut precision = (wishes.precision.ceil() as u32).clamp(LEAST_PRECISION, 36);
    // The precisions above `failed` and below the one that `passed` are still open.
    let (mut failed, mut passed, mut strained) = (LEAST_PRECISION - 1, None::<(u32, Choice)>, None);
    let mut unbuildable = u32::MAX;
    loop {
        search.least_memory = f64::INFINITY;
        let choice = search
            .ranked(precision)?
            .into_iter()
            .take(8)
            .find_map(|candidate| search.realized(candidate, precision));
        let next = if let Some(choice) = choice {
            let check = Check {
                graph: wishes.graph,
                packed: &choice.packed,
                schedule: &choice.schedule,
                noise: noise(&choice.parameters),
            };
            // Guards refuse every sample only if the weights are rounded too coarsely.
            let verdict =
                check.run(wishes.samples).unwrap_or(Verdict { strain: f64::INFINITY, ..Verdict::default() });
            let excess = verdict.strain.max(verdict.error / wishes.allowed);
            log::debug!("precision {precision}, {} lanes: {verdict:?}", choice.packed.lanes);
            strained = verdict.node.filter(|_| verdict.strain >= excess);
            if excess > 1.0 {
                failed = precision;
                // Noise that blows a polynomial up says nothing of how much too large it is.
                precision + if excess < 1e9 { excess.log2().ceil() as u32 } else { 6 }
            } else {
                passed = Some((precision, Choice { noise: verdict.error, ..choice }));
                if excess > 0.25 { precision } else { precision.saturating_sub(-excess.log2() as u32) }
            }
        } else {
            unbuildable = precision;
            (failed + precision).div_ceil(2).min(precision - 1)
        };
        let ceiling = passed.as_ref().map_or(unbuildable, |&(passed, _)| passed.min(unbuildable));
        if failed + 1 >= ceiling || passed.is_some() && next >= ceiling {
            return passed
                .map(|(_, choice)| choice)
                .ok_or_else(|| search.refusal(next.max(ceiling), strained));
        }
        precision = next.clamp(failed + 1, ceiling - 1);
    }
}
