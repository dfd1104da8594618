//! The placements that are worth trying for a sum.

use std::rc::Rc;

use super::grids::{channels_first, in_place};
use super::wanted::{Term, Wanted};
use crate::ir::placement::Placement;

pub(super) fn distinct(all: Vec<Rc<Placement>>) -> Vec<Rc<Placement>> {
    let firsts = all.iter().enumerate().filter(|&(number, own)| !all[..number].contains(own));
    firsts.map(|(_, own)| Rc::clone(own)).collect()
}

/// Those that suit any matrix: near each row's anchor, in row-major order, and repeated.
fn for_tables(
    wanted: &Wanted,
    placed: &[(&Term, &Rc<Placement>)],
    shape: &[usize],
    lanes: usize,
) -> Vec<Rc<Placement>> {
    let count = wanted.constant.len();
    let mut all = alike(placed, count);
    let terms: Vec<_> =
        placed.iter().filter_map(|(term, own)| Some((&***own, &*term.table()?.matrix))).collect();
    if let [(source, matrix)] = terms[..] {
        all.extend(matrix.picks().and_then(|values| source.relabelled(&values)).map(Rc::new));
    }
    if !terms.is_empty() {
        all.extend([false, true].map(|packs| Rc::new(Placement::inherited(lanes, count, &terms, packs))));
    }
    if let ([(source, matrix)], 2..=4) = (&terms[..], count) {
        all.extend(source.apart(matrix).filter(|_| matrix.is_thin()).map(Rc::new));
    }
    all.extend([Placement::padded(lanes, shape, false), Placement::flat(lanes, count)].map(Rc::new));
    let longest = wanted.terms.iter().map(|term| term.map.longest_row()).max().unwrap_or(0);
    if terms.is_empty() && longest == 1 {
        all.push(Rc::new(Placement::padded(lanes, shape, true)));
    }
    // A sum over the highest bits leaves copies of its result, where others leave partial sums.
    let least = if terms.is_empty() { lanes / longest.next_power_of_two() } else { 1 };
    let closed = |own: &Rc<Placement>| {
        Some(own.span().max(least))
            .filter(|&period| period < lanes)
            .map(|period| Rc::new(own.repeated(period)))
    };
    let all = distinct(all);
    all.iter().cloned().chain(all.iter().filter(|_| longest > 1).filter_map(closed)).collect()
}

/// The sources' own, where they have as many values.
fn alike(placed: &[(&Term, &Rc<Placement>)], count: usize) -> Vec<Rc<Placement>> {
    placed.iter().filter(|(_, own)| own.count() == count).map(|(_, own)| Rc::clone(own)).take(2).collect()
}

/// `held` tells where a source is, unless it is an input.
pub(super) fn targets<'a>(
    wanted: &Wanted,
    shape: &[usize],
    lanes: usize,
    held: impl Fn(usize) -> Option<&'a Rc<Placement>>,
) -> Vec<Rc<Placement>> {
    let count = wanted.constant.len();
    if lanes == 1 {
        return vec![Rc::new(Placement::flat(1, count))];
    }
    let placed: Vec<_> = wanted.terms.iter().filter_map(|term| Some((term, held(term.source)?))).collect();
    let stays = |term: &Term| {
        term.map.is_diagonal()
            && held(term.source).is_some_and(|own| own == placed[0].1 && own.count() == count)
    };
    if !placed.is_empty() && wanted.terms.iter().all(stays) {
        return vec![Rc::clone(placed[0].1)];
    }
    let is_tabled = wanted.terms.iter().all(|term| term.large_convolution().is_none());
    let mut all = if is_tabled { for_tables(wanted, &placed, shape, lanes) } else { alike(&placed, count) };
    for (term, convolution) in
        wanted.terms.iter().filter_map(|term| Some((term, term.convolution()?))).take(2)
    {
        let home = || Rc::new(channels_first(lanes, convolution.input_shape()));
        all.extend(
            in_place(convolution, &held(term.source).cloned().unwrap_or_else(home)).into_iter().map(Rc::new),
        );
        all.push(Rc::new(channels_first(lanes, convolution.output_shape())));
    }
    distinct(all)
}
