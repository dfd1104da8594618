//! Chooses the layout, ring, primes and bootstraps of least estimated cost that pass the check.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::rc::Rc;

use vulkhe::Parameters;

use super::choice::{Choice, Makings, lacking_bits, room};
use super::cost::{Estimate, Model};
use super::drafts::{Candidate, Drafts};
use super::primes::{LEAST_PRECISION, Precision, Primes, REFRESH_PRECISIONS};
use super::requirements::Requirements;
use super::room::{Room, is_affordable};
use crate::base::error::unless_impossible;
use crate::base::text::Short;
use crate::ir::code::Code;
use crate::ir::graph::Op;
use crate::ir::stage::Stage;
use crate::passes::check::{BLOWN_UP, Verdict};
use crate::passes::layout::{Prices, lay_out, useful_lanes};
use crate::passes::schedule::schedule;
use crate::{Error, Result};

/// A frugal layout is tried where sending takes this share of the cost.
const SENDING_SHARE: f64 = 0.1;

/// A choice, and the option with the primes that it came to.
type Realized = (Choice, Candidate);

struct Search<'a> {
    requirements: &'a Requirements<'a>,
    /// By the log of their lanes, and whether they are frugal.
    layouts: BTreeMap<(u32, bool), Option<Drafts>>,
    /// The memory that an option may take of the host and of a GPU, and whether any has been dropped for taking more.
    limits: [f64; 2],
    is_cramped: bool,
    may_bootstrap: bool,
    /// Several precisions can come to the same steps on the same primes.
    verdicts: Vec<(Parameters, Code, Verdict)>,
}

impl Search<'_> {
    /// The options with these lanes that fit in memory.
    fn options(&mut self, log_lanes: u32, is_frugal: bool, precision: Precision) -> Result<Vec<Candidate>> {
        let requirements = self.requirements;
        let drafts = match self.layouts.entry((log_lanes, is_frugal)) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => {
                let prices = if is_frugal { Prices::FRUGAL } else { Prices::FAST };
                let packed = lay_out(
                    requirements.graph,
                    requirements.forests,
                    (1 << log_lanes, prices),
                    None,
                    || requirements.pulse.beat(),
                )?;
                place.insert(packed.and_then(|packed| Drafts::new(packed, requirements)))
            }
        };
        let mut all =
            drafts.as_mut().map_or(Ok(Vec::new()), |own| own.candidates(precision, requirements))?;
        all.retain(|candidate| self.may_bootstrap || candidate.primes.refreshing.is_none());
        let count = all.len();
        all.retain(|own| {
            requirements.memories(&own.estimate).iter().zip(self.limits).all(|(own, most)| *own <= most)
        });
        self.is_cramped |= all.len() < count;
        if let Some(best) = all.iter().min_by(|a, b| a.cost.total_cmp(&b.cost)) {
            let (degree, levels) = (best.ring.degree, best.primes.top - best.primes.floor);
            log::debug!(
                "2^{log_lanes} lanes, frugal {is_frugal}: degree {degree}, {levels} levels, cost {}",
                Short(best.cost)
            );
        } else {
            log::debug!("2^{log_lanes} lanes have no option, and {count} that take too much memory");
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

    /// The quickest chain for an option, with these levels and bits.
    fn cheapest_chain(&self, own: &Candidate, precision: u32, depth: usize, headroom: u32) -> Option<Primes> {
        let (tally, machine) = (&own.draft.tally, self.requirements.machine);
        let cost = |primes: &_| Model::new(tally, primes).estimate(machine).cost(1);
        let chains = (depth < 128).then(|| own.ring.chains(precision, depth, headroom, tally));
        chains?.into_iter().min_by(|a, b| cost(a).total_cmp(&cost(b)))
    }

    /// An option with real primes, which may need a level or a few bits more than its draft. Its own include the room.
    fn realized(&self, mut candidate: Candidate, precision: u32, spare: Room) -> Option<Realized> {
        let (requirements, spare_bits) = (self.requirements, f64::from(spare.headroom));
        let (mut depth, mut headroom) =
            (candidate.primes.top - candidate.primes.floor, candidate.draft.headroom + spare.headroom);
        for _ in 0..4 {
            let Candidate { packed, draft, ring, primes, .. } = &candidate;
            let parameters = ring.build(primes).inspect_err(|error| log::debug!("{error}")).ok()?;
            let (floor, plain) = (primes.floor, f64::from(precision).exp2() * ring.degree as f64);
            let chain = &primes.chain(&parameters, primes.top - spare.levels, requirements.overshoot, plain);
            match schedule(packed, chain, &draft.itinerary, requirements.output_sizes) {
                Ok(mut schedule) => {
                    schedule.largest *= spare_bits.exp2();
                    let lacking = lacking_bits(&schedule, &chain.primes, floor);
                    if lacking <= 0.0 {
                        let holds = |&level: &usize| schedule.largest.log2() <= room(&chain.primes, level);
                        let (reply_level, packed) =
                            ((0..floor).find(holds).unwrap_or(floor), Rc::clone(packed));
                        schedule.raise_inputs(|_, level| level + spare.levels);
                        let makings = Makings {
                            packed,
                            primes,
                            parameters,
                            chain,
                            schedule,
                            reply_level,
                            spare_levels: spare.levels,
                        };
                        return Some((Choice::new(requirements, makings), candidate));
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
            candidate.primes = self
                .cheapest_chain(&candidate, precision, depth, headroom)
                .filter(|_| primes.refreshing.is_none())?;
        }
        None
    }

    /// The same choice with the most room that it can afford. Bootstrapping has some of its own.
    fn with_room(&mut self, precision: u32, (tight, candidate): Realized) -> Result<Choice> {
        let (requirements, Primes { floor, top, data, .. }) = (self.requirements, &candidate.primes);
        let is_series = |op: &Op<Stage>| matches!(op, Op::Unary(Stage::Series { .. }, _));
        let can_deepen = !requirements.forests.all.is_empty()
            || requirements.graph.nodes.iter().any(|node| is_series(&node.op));
        let held =
            data[..=*floor].iter().sum::<u32>().saturating_sub(precision + candidate.ring.degree.ilog2());
        let needed = held.saturating_sub(-lacking_bits(&tight.schedule, &tight.primes(), *floor) as u32);
        for spare in Room::all(can_deepen).filter(|_| candidate.primes.refreshing.is_none()) {
            requirements.pulse.beat()?;
            let precision = precision + spare.precision;
            let primes = self.cheapest_chain(
                &candidate,
                precision,
                top - floor + spare.levels,
                needed + spare.headroom,
            );
            let roomy = primes.and_then(|primes| {
                self.realized(Candidate { primes, ..candidate.clone() }, precision, spare)
            });
            let packs = requirements.records.div_ceil(tight.records_per_pack);
            let is_good = |own: &Realized| {
                is_affordable(&own.0, &tight, packs) && requirements.has_room_for(&own.0.estimate)
            };
            if let Some((mut roomy, _)) = roomy.filter(is_good) {
                roomy.verdict = self.verdict(&roomy)?;
                if roomy.excess(requirements) <= 1.0 {
                    log::debug!("it leaves {spare:?}");
                    // Other plans are compared with what it would cost without.
                    return Ok(Choice { cost: tight.cost, ..roomy });
                }
            }
        }
        Ok(tight)
    }

    fn refusal(&self, precision: u32, strained: Option<usize>) -> Error {
        let nodes = &self.requirements.graph.nodes;
        let Some(layout) = self.layouts.values().flatten().min_by_key(|layout| layout.depth) else {
            let largest =
                nodes.iter().max_by_key(|node| node.count()).map_or("the program", |node| &node.origin);
            return Error::impossible(
                largest,
                "it needs too many ciphertexts; use smaller arrays, or split the program",
            );
        };
        let (limit, purpose, remedy) = match self.requirements.flooding {
            Some(own) => (
                own.hidden(),
                " at worst and with no bootstrap, so that results may be shared,",
                "share fewer",
            ),
            None => (self.requirements.allowed, "", "bring the values nearer to one size"),
        };
        let reason = format!(
            "keeping noise below {}{purpose} takes about {} bits of precision, which no ring has room for at a depth of {}; \
             raise the tolerance, narrow the ranges, or {remedy}",
            Short(limit),
            precision + 2,
            layout.depth,
        );
        Error::impossible(
            strained.map_or(self.requirements.most_sensitive, |node| &nodes[node].origin),
            reason,
        )
    }

    /// The smallest plan that a search with no limit finds. If that does not fit, the error names the memory that it needs.
    fn smallest(&mut self) -> Result<Option<(u32, Realized)>> {
        let requirements = self.requirements;
        (self.limits, self.may_bootstrap) = ([f64::INFINITY; 2], requirements.flooding.is_none());
        let Some((precision, quickest)) = unless_impossible(least_passing(self))? else {
            return Ok(None);
        };
        // The host's shortage comes first, and then the GPU's.
        let excess = |estimate: &Estimate| {
            let [host, gpu] =
                [0, 1].map(|side| requirements.memories(estimate)[side] / requirements.limits()[side]);
            (host.max(1.0), gpu)
        };
        let all = self.ranked(Precision::even(precision))?.into_iter().map(|own| own.estimate);
        let smallest = all.reduce(|best, own| if excess(&own) < excess(&best) { own } else { best });
        self.limits = requirements.memories(&smallest.unwrap_or(quickest.0.estimate));
        let found = match self.checked(Precision::even(precision), f64::INFINITY)? {
            Some((own, ..=1.0)) => own,
            _ => quickest,
        };
        self.limits = requirements.limits();
        let deepest =
            self.layouts.values().flatten().min_by_key(|layout| layout.depth).map_or(0, |own| own.deepest);
        let refusal = |reason| Err(Error::impossible(&requirements.graph.nodes[deepest].origin, reason));
        requirements
            .shortage_of(requirements.memories(&found.0.estimate))
            .map_or(Ok(Some((precision, found))), refusal)
    }

    fn verdict(&mut self, choice: &Choice) -> Result<Verdict> {
        let code = &choice.schedule.code;
        if let Some(known) = self.verdicts.iter().find(|own| own.0 == choice.parameters && own.1 == *code) {
            return Ok(known.2);
        }
        let verdict = choice.verdict_for(self.requirements)?;
        self.verdicts.push((choice.parameters.clone(), code.clone(), verdict));
        Ok(verdict)
    }

    /// The cheapest choice at a precision, if one can be built for less than `most`, and how many times too noisy it is.
    fn checked(&mut self, precision: Precision, most: f64) -> Result<Option<(Realized, f64)>> {
        let (requirements, ranked) = (self.requirements, self.ranked(precision)?);
        let mut candidates = ranked.into_iter().take(8).filter(|own| own.cost < most);
        let mut best: Option<Realized> = None;
        // Real primes can cost a bootstrap or a level more than a draft did.
        while let Some(own) =
            candidates.next().filter(|own| best.as_ref().is_none_or(|best| 1.05 * own.cost < best.0.cost))
        {
            requirements.pulse.beat()?;
            best = best
                .into_iter()
                .chain(self.realized(own, precision.scale, Room::default()))
                .min_by(|a, b| a.0.cost.total_cmp(&b.0.cost));
        }
        let Some((mut choice, candidate)) = best.filter(|best| best.0.cost < most) else { return Ok(None) };
        choice.verdict = self.verdict(&choice)?;
        log::debug!(
            "{precision:?}, {} lanes, cost {}: {:?} at {:?}",
            choice.packed.lanes,
            Short(choice.cost),
            choice.verdict,
            choice.verdict.node.map(|node| &requirements.graph.nodes[node].origin)
        );
        let excess = choice.excess(requirements);
        Ok(Some(((choice, candidate), excess)))
    }

    /// The same precision of scale with less for bootstrapping, if that passes and is cheaper.
    fn with_coarser_refresh(&mut self, scale: u32, choice: Realized) -> Result<Realized> {
        let is_coarser = |&refresh: &u32| refresh < scale && choice.0.schedule.code.bootstraps() > 0;
        let mut hopeful = 0.0;
        for refresh in REFRESH_PRECISIONS.into_iter().filter(is_coarser) {
            if f64::from(refresh) < hopeful {
                continue;
            }
            match self.checked(Precision { scale, refresh }, 0.95 * choice.0.cost)? {
                Some((cheaper, ..=1.0)) => return Ok(cheaper),
                // Each bit about halves the noise, and a check of a large program is slow.
                Some((_, excess @ ..BLOWN_UP)) => hopeful = f64::from(refresh) + excess.log2() - 3.0,
                _ => {}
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
        limits: requirements.limits(),
        is_cramped: false,
        // A bootstrap's error has no bound.
        may_bootstrap: requirements.flooding.is_none(),
        verdicts: Vec::new(),
    };
    let (precision, choice) = match least_passing(&mut search) {
        // A refresh needs room for a value's bound, which may be far too loose where a plain chain would do.
        Err(error @ Error::Impossible { .. }) => {
            search.may_bootstrap = false;
            match unless_impossible(least_passing(&mut search))? {
                Some(found) => found,
                None if search.is_cramped => search.smallest()?.ok_or(error)?,
                None => return Err(error),
            }
        }
        outcome => outcome?,
    };
    let choice = search.with_coarser_refresh(precision, choice)?;
    search.with_room(precision, choice)
}

/// The least precision whose cheapest choice passes the check, and that choice.
fn least_passing(search: &mut Search<'_>) -> Result<(u32, Realized)> {
    let requirements = search.requirements;
    let least = least_precision(requirements);
    let mut precision = (requirements.precision.ceil() as u32).clamp(least, 36);
    // The precisions above `failed` and below the one that `passed` are still open.
    let (mut failed, mut passed, mut strained) = (least - 1, None::<(u32, Realized)>, None);
    let mut unbuildable = u32::MAX;
    loop {
        let next =
            if let Some((choice, excess)) = search.checked(Precision::even(precision), f64::INFINITY)? {
                strained = choice.0.verdict.node.filter(|_| choice.0.verdict.strain >= excess);
                if excess > 1.0 {
                    failed = precision;
                    precision + if excess < BLOWN_UP { excess.log2().ceil() as u32 } else { 6 }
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
            return passed.ok_or_else(|| search.refusal(next.max(ceiling), strained));
        }
        precision = next.clamp(failed + 1, ceiling - 1);
    }
}
