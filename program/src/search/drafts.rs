//! The ways to run one layout, by ring and chain, with their costs.

use std::collections::HashMap;
use std::rc::Rc;

use super::cost::{Estimate, Model};
use super::primes::{Precision, Primes, Ring};
use super::requirements::Requirements;
use super::tally::Tally;
use crate::Result;
use crate::ir::packed::Packed;
use crate::passes::schedule::{Chain, Groups, Itinerary, Schedule, schedule};

/// The most levels that a group takes.
const GROUP_LEVELS: usize = 24;
/// The levels worth leaving after a refresh, and how many of those that look quickest are drafted.
const REFRESHED_LEVELS: std::ops::RangeInclusive<usize> = 4..=26;
const DRAFTED: usize = 4;

/// The steps for some count of levels.
pub(super) struct Draft {
    pub(super) tally: Tally,
    pub(super) itinerary: Itinerary,
    /// The bits by which a result may exceed the scale.
    pub(super) headroom: u32,
}

impl Draft {
    fn new(
        schedule: &Schedule,
        itinerary: Itinerary,
        packed: &Packed,
        requirements: &Requirements<'_>,
    ) -> Rc<Self> {
        let headroom =
            (1.01 * schedule.largest / Chain::NOMINAL_SCALE).log2().ceil().clamp(0.0, 1024.0) as u32 + 3;
        Rc::new(Self { tally: Tally::new(schedule, 0, packed, requirements.first_kept), itinerary, headroom })
    }
}

#[derive(Clone)]
pub(super) struct Candidate {
    pub(super) packed: Rc<Packed>,
    pub(super) draft: Rc<Draft>,
    pub(super) ring: Ring,
    pub(super) primes: Primes,
    pub(super) estimate: Estimate,
    pub(super) cost: f64,
}

pub(super) struct Drafts {
    pub(super) packed: Rc<Packed>,
    groups: Groups,
    pub(super) depth: usize,
    /// With no bootstraps, if a chain could be that long, and with so many levels after each.
    pub(super) straight: Option<Rc<Draft>>,
    itineraries: HashMap<usize, Option<Itinerary>>,
    refreshing: HashMap<usize, Vec<Rc<Draft>>>,
    /// The node that takes most levels.
    pub(super) deepest: usize,
}

impl Drafts {
    pub(super) fn new(packed: Packed, requirements: &Requirements<'_>) -> Option<Self> {
        let sizes = requirements.output_sizes;
        let unlimited = schedule(
            &packed,
            &Chain::nominal(GROUP_LEVELS * packed.ends.len(), None),
            &Itinerary::default(),
            sizes,
        )
        .ok()?;
        let groups = Groups::new(&packed, &unlimited.spent);
        let straight = (unlimited.depth < 128).then(|| Itinerary::straight(&groups)).and_then(|itinerary| {
            let schedule =
                schedule(&packed, &Chain::nominal(unlimited.depth, None), &itinerary, sizes).ok()?;
            Some(Draft::new(&schedule, itinerary, &packed, requirements))
        });
        let (mut by_origin, nodes) = (HashMap::<&str, usize>::new(), &requirements.graph.nodes);
        let totals = packed.vectors.iter().zip(&unlimited.spent).map(|(vector, spent)| {
            let total = by_origin.entry(&nodes[vector.node].origin).or_default();
            *total += spent;
            (*total, vector.node)
        });
        Some(Self {
            deepest: totals.max()?.1,
            packed: Rc::new(packed),
            groups,
            depth: unlimited.depth,
            straight,
            itineraries: HashMap::new(),
            refreshing: HashMap::new(),
        })
    }

    fn itinerary(&mut self, levels: usize) -> Option<&Itinerary> {
        self.itineraries.entry(levels).or_insert_with(|| Itinerary::quickest(&self.groups, levels)).as_ref()
    }

    /// By the quickest itinerary. Its levels are only foreseen, so also with no ceilings, and with each bootstrap as
    /// late as can be.
    pub(super) fn refreshing(&mut self, levels: usize, requirements: &Requirements<'_>) -> Vec<Rc<Draft>> {
        let (quickest, chain) =
            (self.itinerary(levels).cloned(), Chain::nominal(levels, Some(requirements.overshoot)));
        let draft = |itinerary: Itinerary| {
            let schedule = schedule(&self.packed, &chain, &itinerary, requirements.output_sizes).ok()?;
            (schedule.code.bootstraps() > 0)
                .then(|| Draft::new(&schedule, itinerary, &self.packed, requirements))
        };
        let drafts = || {
            let high = quickest.as_ref().map(|own| own.without_ceilings(&self.groups));
            quickest
                .into_iter()
                .chain(high)
                .chain([Itinerary::straight(&self.groups)])
                .filter_map(draft)
                .collect()
        };
        self.refreshing.entry(levels).or_insert_with(drafts).clone()
    }

    pub(super) fn candidates(
        &mut self,
        precision: Precision,
        requirements: &Requirements<'_>,
    ) -> Result<Vec<Candidate>> {
        let packed = Rc::clone(&self.packed);
        let candidate = |draft: &Rc<Draft>, ring: Ring, primes: Primes| {
            let estimate = Model::new(&draft.tally, &primes).estimate(requirements.machine);
            let cost = estimate.cost(requirements.records.div_ceil(primes.slots / packed.lanes));
            Candidate { packed: Rc::clone(&packed), draft: Rc::clone(draft), ring, primes, estimate, cost }
        };
        let (rings, mut all) =
            (requirements.rings().filter(|ring| ring.degree / 2 >= packed.lanes), Vec::new());
        for (ring, draft) in rings.clone().filter_map(|ring| Some((ring, self.straight.as_ref()?))) {
            let chains = ring.chains(precision.scale, self.depth, draft.headroom, &draft.tally);
            all.extend(chains.into_iter().map(|primes| candidate(draft, ring, primes)));
        }
        // Bootstrapping spends 15 levels itself, so it cannot pay on a short chain.
        if self.depth <= 16 && !all.is_empty() {
            return Ok(all);
        }
        for ring in rings {
            // It is quicker for fewer slots, so a pack has no more than a typical request fills.
            let records = requirements.records.min(ring.degree).next_power_of_two();
            let (slots, depth, mut chains) =
                ((packed.lanes * records).clamp(2, ring.degree / 2), self.depth, Vec::new());
            for levels in REFRESHED_LEVELS.filter(|&levels| levels < depth) {
                requirements.pulse.beat()?;
                let Some(primes) = ring.refreshing_chain(precision, levels, slots) else { continue };
                // A chain that fills the ring's budget takes more digits, which slow every key switch.
                let digits = primes.data.len().div_ceil(primes.digit) as f64;
                chains.extend(self.itinerary(levels).map(|own| (own.cost * (digits + 2.0), primes)));
            }
            chains.sort_by(|a, b| a.0.total_cmp(&b.0));
            let mut drafted = 0;
            for (_, primes) in chains {
                requirements.pulse.beat()?;
                let drafts = self.refreshing(primes.top - primes.floor, requirements);
                let own: Vec<_> = drafts.iter().map(|draft| candidate(draft, ring, primes.clone())).collect();
                drafted += usize::from(own.iter().any(|own| requirements.has_room_for(&own.estimate)));
                all.extend(own);
                if drafted == DRAFTED {
                    break;
                }
            }
        }
        Ok(all)
    }
}
