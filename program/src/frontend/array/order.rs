//! Sorting, and the places of extremes, along short axes.

use super::{Array, Built, Refusal, operation};
use crate::ir::interval::Interval;
use crate::ir::shape;

/// The work grows with the square of an axis, or for a sort, the depth with the square of its logarithm.
const LONGEST_AXIS: usize = 64;

/// Batcher's merge exchange (Knuth, volume 3, algorithm 5.2.2M): layers of pairs, whose first gets the smaller value.
fn sorting_network(count: usize) -> Vec<Vec<[usize; 2]>> {
    let (top, mut layers) = (count.next_power_of_two() / 2, Vec::new());
    let halvings =
        |first: usize| std::iter::successors(Some(first), |own| Some(own / 2)).take_while(|&own| own > 0);
    for bit in halvings(top) {
        let later = halvings(top).take_while(|&own| own > bit).map(|own| (own - bit, bit));
        for (distance, side) in [(bit, 0)].into_iter().chain(later) {
            let firsts = (0..count.saturating_sub(distance)).filter(|first| first & bit == side);
            layers.push(firsts.map(|first| [first, first + distance]).collect());
        }
    }
    layers
}

impl Array {
    /// As a matrix with a row for each place on the axis, with the axis's number and the shape without it.
    fn by_place(&self, axis: isize) -> Result<(Self, usize, Vec<usize>), Refusal> {
        let (rest, [firsts, distances]) = self.groups(&[axis])?;
        if distances.len() > LONGEST_AXIS {
            let length = distances.len();
            return Err(format!(
                "the axis has {length} values, and at most {LONGEST_AXIS} fit; do it after decrypting"
            )
            .into());
        }
        let indices: Vec<usize> =
            distances.iter().flat_map(|own| firsts.iter().map(move |first| first + own)).collect();
        let rows = self.gathered(&indices, vec![distances.len(), firsts.len()])?;
        Ok((rows, shape::place("axis", axis, self.shape()?.len())?, rest))
    }

    fn rows_at(&self, rows: impl Iterator<Item = usize>) -> Self {
        self.take(0, &rows.map(|row| row as isize).collect::<Vec<_>>())
    }

    /// The values that `ranks` picks, from the axis's length, of those in rising order.
    fn ranked(&self, axis: isize, ranks: impl FnOnce(usize) -> Result<Vec<usize>, String>) -> Built {
        let (mut rows, axis, rest) = self.by_place(axis)?;
        let (count, width) = (rows.shape()?[0], rows.shape()?[1]);
        let (ranks, mut layers) = (ranks(count)?, sorting_network(count));
        let mut is_needed: Vec<bool> = (0..count).map(|rank| ranks.contains(&rank)).collect();
        for layer in layers.iter_mut().rev() {
            layer.retain(|pair| pair.iter().any(|&row| is_needed[row]));
            layer.iter().flatten().for_each(|&row| is_needed[row] = true);
        }
        for layer in layers.iter().filter(|layer| !layer.is_empty()) {
            let [firsts, seconds] = [0, 1].map(|side| rows.rows_at(layer.iter().map(|pair| pair[side])));
            let excess = (firsts - seconds).relu();
            rows = Self::linear(&[&rows, &excess], vec![count, width], |index, term| {
                term(0, index, 1.0);
                if let Some(pair) = layer.iter().position(|pair| pair.contains(&(index / width))) {
                    term(
                        1,
                        pair * width + index % width,
                        if layer[pair][0] == index / width { -1.0 } else { 1.0 },
                    );
                }
            })?;
        }
        let mut order: Vec<isize> = (1..=rest.len() as isize).collect();
        order.insert(axis, 0);
        Ok(rows.rows_at(ranks.iter().copied()).reshape(&[&[ranks.len()], &rest[..]].concat()).permute(&order))
    }

    /// Its values in rising order along an axis of up to 64. Ties need no gap.
    #[track_caller]
    pub fn sort(&self, axis: isize) -> Self {
        operation("sort", || self.ranked(axis, |count| Ok((0..count).collect())))
    }

    /// The medians along an axis of up to 64.
    #[track_caller]
    pub fn median(&self, axis: isize) -> Self {
        operation("median", || {
            Ok(self.ranked(axis, |count| Ok(((count - 1) / 2..=count / 2).collect()))?.mean_along(&[axis]))
        })
    }

    /// The `count` largest values along an axis of up to 64, from the largest down.
    #[track_caller]
    pub fn top_k(&self, count: usize, axis: isize) -> Self {
        operation("top-k", || {
            self.ranked(axis, |length| match (1..=length).contains(&count) {
                true => Ok((length - count..length).rev().collect()),
                false => Err(format!("it is asked for {count} of {length} values; ask for 1 to {length}")),
            })
        })
    }

    /// The product of its rows.
    fn product_of_rows(&self) -> Built {
        let (mut factors, mut left) = (self.clone(), self.shape()?[0]);
        while left > 1 {
            let half = left / 2;
            let products = factors.slice(0, ..half) * factors.slice(0, half..2 * half);
            factors = if left % 2 == 0 {
                products
            } else {
                Self::concatenate(&[products, factors.slice(0, 2 * half..)], 0)
            };
            left -= half;
        }
        Ok(factors.index(0, 0))
    }

    /// The place of the largest value along an axis of up to 64. Among whole numbers a tie goes to the first. Otherwise
    /// a near tie for the first place is like that of any [comparison](Self::sign). As an output, it comes back whole.
    #[track_caller]
    pub fn argmax(&self, axis: isize) -> Self {
        operation("argmax", || {
            let (rows, _, rest) = self.by_place(axis)?;
            let (count, width) = (rows.shape()?[0], rows.shape()?[1]);
            if count == 1 {
                return Ok((rows * 0.0).reshape(&rest));
            }
            // For each turn, a rival of every row but the first, whose place counts for nothing.
            let pairs = || (1..count).flat_map(|turn| (1..count).map(move |row| (row, (row + turn) % count)));
            let rivals =
                rows.rows_at(pairs().map(|(_, rival)| rival)).reshape(&[count - 1, count - 1, width]);
            let wins = if rows.is_whole() || rows.clear_values().is_some() {
                let is_earlier = |(row, rival): (usize, usize)| f64::from(rival < row);
                let earlier =
                    Self::of_values(vec![count - 1, count - 1, 1], pairs().map(is_earlier).collect())?;
                let leads = rows.slice(0, 1..) - rivals;
                let beats = match leads.clear_values() {
                    Some(_) => earlier.select(leads.step(false)?, leads.step(true)?),
                    None => (leads - earlier).step(true)?,
                };
                beats.product_of_rows()?
            } else {
                (rows.slice(0, 1..) - rivals.max_along(&[0])).step(false)?
            };
            let places = Self::of_values(vec![count - 1, 1], (1..count).map(|place| place as f64).collect())?;
            (wins * places)
                .sum_along(&[0])
                .reshape(&rest)
                .known_in(Interval::new(0.0, (count - 1) as f64))?
                .whole_within(Interval::ALL)
        })
    }

    /// The same for the smallest value.
    #[track_caller]
    pub fn argmin(&self, axis: isize) -> Self {
        operation("argmin", || Ok((-self).argmax(axis)))
    }
}

#[cfg(test)]
mod tests {
    use super::sorting_network;

    #[test]
    fn a_network_sorts_all_lists_of_ones_and_zeros_and_so_all_lists() {
        for count in 1..=12 {
            for bits in 0..1u32 << count {
                let mut values: Vec<u32> = (0..count).map(|place| bits >> place & 1).collect();
                for &[first, second] in sorting_network(count).iter().flatten() {
                    (values[first], values[second]) =
                        (values[first].min(values[second]), values[first].max(values[second]));
                }
                assert!(values.is_sorted(), "{count}: {bits:b}");
            }
        }
    }
}
