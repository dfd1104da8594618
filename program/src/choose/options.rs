//! The ways to run one layout, by ring and chain, with their costs.

use std::collections::HashMap;
use std::rc::Rc;

use super::Wishes;
use super::cost::{Estimate, Tally};
use super::primes::{Primes, Ring};
use crate::layout::Packed;
use crate::schedule::{Chain, Cuts, Schedule, cuts, schedule};

const NOMINAL_SCALE: f64 = (1u64 << 40) as f64;
/// The most levels that a group takes.
const GROUP_LEVELS: usize = 24;
/// The levels worth leaving after a refresh.
const REFRESHED_LEVELS: std::ops::RangeInclusive<usize> = 4..=26;

/// A chain that is good enough to count steps on. Its primes are in no simple ratios, like real ones.
fn nominal(levels: usize, overshoot: Option<f64>) -> Chain {
    let primes = (0..=levels)
        .map(|level| NOMINAL_SCALE * (1.0 - 1e-4 * (level as f64 + 2.0).sqrt().sin().abs()))
        .collect();
    Chain { primes, floor: 0, scale: NOMINAL_SCALE, overshoot, degree: 65536 }
}

/// The steps for some count of levels.
pub(super) struct Draft {
    pub(super) tally: Tally,
    pub(super) cuts: Option<Cuts>,
    /// The bits by which a result may exceed the scale.
    pub(super) headroom: u32,
}

impl Draft {
    fn new(schedule: &Schedule, cuts: Option<Cuts>) -> Self {
        let headroom = (1.01 * schedule.largest / NOMINAL_SCALE).log2().ceil().clamp(0.0, 1024.0) as u32 + 3;
        Self { tally: Tally::new(schedule, 0), cuts, headroom }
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

pub(super) struct Layout {
    packed: Rc<Packed>,
    pub(super) depth: usize,
    spent: Vec<usize>,
    /// With no bootstraps, if a chain could be that long, and with so many levels after each.
    straight: Option<Rc<Draft>>,
    refreshing: HashMap<usize, Vec<Rc<Draft>>>,
    /// The node that takes most levels.
    pub(super) deepest: usize,
}

impl Layout {
    pub(super) fn new(packed: Packed, wishes: &Wishes<'_>) -> Option<Self> {
        let unlimited =
            schedule(&packed, &nominal(GROUP_LEVELS * packed.ends.len(), None), None, wishes.output_sizes)
                .ok()?;
        let straight = (unlimited.depth < 128)
            .then(|| schedule(&packed, &nominal(unlimited.depth, None), None, wishes.output_sizes).ok());
        let (mut by_origin, nodes) = (HashMap::<&str, usize>::new(), &wishes.graph.nodes);
        let totals = packed.vectors.iter().zip(&unlimited.spent).map(|(vector, spent)| {
            (
                *by_origin
                    .entry(&nodes[vector.node].origin)
                    .and_modify(|total| *total += spent)
                    .or_insert(*spent),
                vector.node,
            )
        });
        Some(Self {
            deepest: totals.max()?.1,
            packed: Rc::new(packed),
            depth: unlimited.depth,
            spent: unlimited.spent,
            straight: straight.flatten().map(|schedule| Rc::new(Draft::new(&schedule, None))),
            refreshing: HashMap::new(),
        })
    }

    /// With bootstraps at the cheapest cuts, and with each as late as can be.
    fn refreshing(&mut self, levels: usize, wishes: &Wishes<'_>) -> Vec<Rc<Draft>> {
        let draft = |cuts: Option<Cuts>| {
            let schedule = schedule(
                &self.packed,
                &nominal(levels, Some(wishes.overshoot)),
                cuts.as_ref(),
                wishes.output_sizes,
            )
            .ok()?;
            (schedule.code.bootstraps() > 0).then(|| Rc::new(Draft::new(&schedule, cuts)))
        };
        let drafts = || {
            cuts(&self.packed, &self.spent, levels)
                .map(Some)
                .into_iter()
                .chain([None])
                .filter_map(draft)
                .collect()
        };
        self.refreshing.entry(levels).or_insert_with(drafts).clone()
    }

    pub(super) fn candidates(&mut self, precision: u32, wishes: &Wishes<'_>) -> Vec<Candidate> {
        let packed = Rc::clone(&self.packed);
        let candidate = |draft: &Rc<Draft>, ring: Ring, primes: Primes| {
            let (estimate, packs) =
                (draft.tally.estimate(&primes), wishes.records.div_ceil(ring.degree / 2 / packed.lanes));
            Candidate {
                packed: Rc::clone(&packed),
                draft: Rc::clone(draft),
                ring,
                primes,
                estimate,
                cost: estimate.cost(packs),
            }
        };
        let (rings, mut all) = (wishes.rings().filter(|ring| ring.degree / 2 >= packed.lanes), Vec::new());
        for (ring, draft) in rings.clone().filter_map(|ring| Some((ring, self.straight.as_ref()?))) {
            let chains = ring.chains(precision, self.depth, draft.headroom, &draft.tally);
            all.extend(chains.into_iter().map(|primes| candidate(draft, ring, primes)));
        }
        // Bootstrapping spends 15 levels itself, so it cannot pay on a short chain.
        if self.depth > 16 || all.is_empty() {
            for (ring, levels) in rings.flat_map(|ring| REFRESHED_LEVELS.map(move |levels| (ring, levels))) {
                let Some(primes) = ring.refreshing_chain(precision, levels).filter(|_| levels < self.depth)
                else {
                    continue;
                };
                all.extend(
                    self.refreshing(levels, wishes)
                        .iter()
                        .map(|draft| candidate(draft, ring, primes.clone())),
                );
            }
        }
        all
    }
}
