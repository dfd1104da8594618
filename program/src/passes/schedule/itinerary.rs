//! Where to bootstrap, and at which level to run each group: a shortest path over the gaps between groups.
//!
//! An edge is a run of groups with no bootstrap. It costs a refresh of each value that it reads and that has too few
//! levels left for it, and each group's work times its rows. A residual's shortcut therefore crosses a cut for nothing.

use std::collections::BTreeMap;

use super::groups::{Groups, INPUTS};

/// In key switches: bootstrapping one value, and two.
const BOOTSTRAP: [f64; 2] = [30.0, 40.0];
/// The rows of a key switch beyond its level's: at the lowest level, and in bootstrapping.
const LOWEST_ROWS: f64 = 6.0;
const BOOTSTRAP_ROWS: f64 = 18.0;

#[derive(Debug, Clone, Default)]
pub(crate) struct Itinerary {
    /// For a group, the vectors to refresh before it if they have fewer than so many levels.
    pub(super) refreshes: BTreeMap<usize, Vec<(usize, usize)>>,
    /// For a group, the levels above the lowest that are of use to it and to what follows.
    pub(super) ceilings: BTreeMap<usize, usize>,
    /// Of the whole path, in key switches times rows.
    pub(crate) cost: f64,
}

/// A run of groups, from `first` on.
struct Run<'a> {
    groups: &'a Groups,
    first: usize,
    /// For each of its groups, the levels spent since each earlier group that leads to it.
    distances: Vec<Vec<(usize, usize)>>,
    /// What each of those must have left, and the most of that.
    needs: BTreeMap<usize, usize>,
    depth: usize,
    /// Its work, and the sum of that times the levels spent before it.
    work: f64,
    saved: f64,
}

/// The levels that groups have left, for those that are yet to be read.
type Left = BTreeMap<usize, usize>;

impl<'a> Run<'a> {
    fn new(groups: &'a Groups, first: usize) -> Self {
        Self { groups, first, distances: Vec::new(), needs: BTreeMap::new(), depth: 0, work: 0.0, saved: 0.0 }
    }

    fn end(&self) -> usize {
        self.first + self.distances.len()
    }

    fn depth_after(&self, group: usize) -> usize {
        let inside = group.checked_sub(self.first).and_then(|number| self.distances.get(number));
        inside.into_iter().flatten().fold(0, |most, &(_, distance)| distance.max(most))
    }

    fn grow(&mut self) {
        let (group, mut own) = (&self.groups.0[self.end()], BTreeMap::<usize, usize>::new());
        for &(source, spent) in &group.reads {
            let inside = source.checked_sub(self.first).and_then(|number| self.distances.get(number));
            for &(origin, distance) in inside.map_or(&[(source, 0)][..], |all| all) {
                own.entry(origin)
                    .and_modify(|most| *most = (distance + spent).max(*most))
                    .or_insert(distance + spent);
            }
        }
        for (&origin, &distance) in &own {
            self.needs.entry(origin).and_modify(|most| *most = distance.max(*most)).or_insert(distance);
            self.depth = self.depth.max(distance);
        }
        let before = group.reads.iter().fold(0, |most, &(source, _)| self.depth_after(source).max(most));
        (self.work, self.saved) = (self.work + group.work, self.saved + group.work * before as f64);
        self.distances.push(own.into_iter().collect());
    }

    /// The groups that it must refresh, with the levels that they need.
    fn short(&self, left: &Left) -> impl Iterator<Item = (usize, usize)> {
        let needs = self.needs.iter().map(|(&group, &needed)| (group, needed));
        needs.filter(|&(group, needed)| group != INPUTS && left[&group] < needed)
    }

    fn cost(&self, left: &Left, levels: usize) -> f64 {
        let count: usize = self.short(left).map(|(group, _)| self.groups.0[group].exports.len()).sum();
        let bootstraps = BOOTSTRAP[1] * (count / 2) as f64 + BOOTSTRAP[0] * (count % 2) as f64;
        bootstraps * (levels as f64 + BOOTSTRAP_ROWS) + self.work * (self.depth as f64 + LOWEST_ROWS)
            - self.saved
    }

    fn left_after(&self, before: &Left, levels: usize) -> Left {
        let mut left = before.clone();
        self.short(before).for_each(|(group, _)| left.extend([(group, levels)]));
        for (group, distances) in (self.first..).zip(&self.distances) {
            let rest = |&(origin, spent): &(usize, usize)| {
                left.get(&origin).map_or(self.depth, |&own| own.min(self.depth)) - spent
            };
            left.insert(group, distances.iter().map(rest).min().unwrap_or(levels));
        }
        left.retain(|&group, _| self.groups.0[group].last_reader >= self.end());
        left
    }
}

impl Itinerary {
    /// With no bootstraps. Nothing follows a guard, so it runs as low as it can.
    pub(crate) fn straight(groups: &Groups) -> Self {
        let guards =
            groups.0.iter().enumerate().filter(|(_, group)| group.is_guard && group.exports.is_empty());
        let ceilings =
            guards.map(|(number, group)| (number, group.reads.iter().fold(0, |most, own| own.1.max(most))));
        Self { ceilings: ceilings.collect(), ..Self::default() }
    }

    /// The quickest for a chain of `levels`, unless a group takes more.
    pub(crate) fn quickest(groups: &Groups, levels: usize) -> Option<Self> {
        let run_of = |first: usize, end: usize| {
            let mut run = Run::new(groups, first);
            (first..end).for_each(|_| run.grow());
            run
        };
        // For each gap, the least cost of getting there and the cut before it, and what is left there.
        let (count, mut lefts) = (groups.0.len(), vec![Left::new()]);
        let mut best: Vec<Option<(f64, usize)>> = vec![None; count + 1];
        best[0] = Some((0.0, 0));
        for cut in 0..count {
            let ((so_far, before), mut run) = (best[cut]?, Run::new(groups, cut));
            if cut > 0 {
                lefts.push(run_of(before, cut).left_after(&lefts[before], levels));
            }
            while run.end() < count {
                run.grow();
                if run.depth > levels {
                    break;
                }
                let cost = so_far + run.cost(&lefts[cut], levels);
                if best[run.end()].is_none_or(|(other, _)| cost < other) {
                    best[run.end()] = Some((cost, cut));
                }
            }
        }
        let (mut itinerary, mut end) = (Self { cost: best[count]?.0, ..Self::straight(groups) }, count);
        while end > 0 {
            let run = run_of(best[end]?.1, end);
            let needs = run.needs.iter().filter(|&(&group, &needed)| group != INPUTS && needed > 0);
            let vectors = needs
                .flat_map(|(&group, &needed)| groups.0[group].exports.iter().map(move |&own| (own, needed)));
            itinerary.refreshes.insert(run.first, vectors.collect());
            for (number, group) in (run.first..).zip(&groups.0[run.first..end]) {
                let before =
                    group.reads.iter().map(|&(source, _)| run.depth_after(source)).min().unwrap_or(0);
                itinerary.ceilings.entry(number).or_insert(run.depth - before);
            }
            end = run.first;
        }
        Some(itinerary)
    }

    /// If so, it does not count on the vectors' numbers.
    pub(crate) fn refreshes_nothing(&self) -> bool {
        self.refreshes.is_empty()
    }

    /// With the same bootstraps, and every level that they give.
    pub(crate) fn without_ceilings(&self, groups: &Groups) -> Self {
        Self { ceilings: Self::straight(groups).ceilings, ..self.clone() }
    }
}
