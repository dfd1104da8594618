//! Where to bootstrap: a shortest path over the gaps between groups, each of which costs the ciphertexts that cross it.

use crate::layout::{Packed, Wire};

/// For each group, the vectors to refresh before it if they have fewer than so many levels.
pub(crate) type Cuts = Vec<Vec<(usize, usize)>>;

/// For each gap, the vectors that cross it. Inputs are always fresh.
fn widths(packed: &Packed, operands: &[Vec<usize>]) -> Vec<usize> {
    let group_of = |vector: usize| packed.ends.partition_point(|&end| end <= vector);
    let mut last_reader = vec![0; operands.len()];
    (0..)
        .zip(operands)
        .for_each(|(reader, own)| own.iter().for_each(|&operand| last_reader[operand] = reader));
    let mut widths = vec![0; packed.ends.len() + 1];
    for (number, vector) in packed.vectors.iter().enumerate() {
        if !matches!(vector.wire, Wire::Input(_)) && last_reader[number] > number {
            widths[group_of(number) + 1..=group_of(last_reader[number])]
                .iter_mut()
                .for_each(|width| *width += 1);
        }
    }
    widths
}

/// The cheapest cuts for a chain of `levels`, if each vector takes its entry of `spent`.
pub(crate) fn cuts(packed: &Packed, spent: &[usize], levels: usize) -> Option<Cuts> {
    let (groups, operands) =
        (packed.ends.len(), packed.vectors.iter().map(|vector| vector.wire.operands()).collect::<Vec<_>>());
    let (widths, mut depths) = (widths(packed, &operands), vec![0; operands.len()]);
    // For each gap, the least cost of getting there, and the cut before it.
    let mut best: Vec<Option<(usize, usize)>> = vec![None; groups + 1];
    best[0] = Some((0, 0));
    for cut in 0..groups {
        // A pair costs about four thirds of one alone.
        let (cost, first) =
            (best[cut]?.0 + 4 * (widths[cut] / 2) + 3 * (widths[cut] % 2), packed.group(cut).start);
        for group in cut..groups {
            let fits = packed.group(group).all(|vector| {
                let before = operands[vector]
                    .iter()
                    .filter(|&&operand| operand >= first)
                    .map(|&operand| depths[operand])
                    .max();
                depths[vector] = before.unwrap_or(0) + spent[vector];
                depths[vector] <= levels
            });
            if !fits {
                break;
            }
            if best[group + 1].is_none_or(|(other, _)| cost <= other) {
                best[group + 1] = Some((cost, cut));
            }
        }
    }
    let (mut cuts, mut end) = (vec![Vec::new(); groups], groups);
    while end > 0 {
        let cut = best[end]?.1;
        let (first, mut heights) = (packed.group(cut).start, vec![0; packed.ends[end - 1]]);
        for vector in (first..heights.len()).rev() {
            let height = heights[vector] + spent[vector];
            operands[vector].iter().for_each(|&operand| heights[operand] = height.max(heights[operand]));
        }
        cuts[cut] = heights[..first].iter().copied().enumerate().filter(|&(_, height)| height > 0).collect();
        end = cut;
    }
    Some(cuts)
}
