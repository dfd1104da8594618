//! Statistics as sums of whole numbers, which each sender forms of its own records.

use serde::{Deserialize, Serialize};
use vulkhe::Parameters;

use crate::base::allowance::charged;
use crate::ir::interval::Interval;
use crate::runtime::input::Input;
use crate::{Error, Result};

/// Of a value's steps from its centre, and of a centre's from zero.
const WORD_BITS: u32 = 62;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Kind {
    Count,
    Sum,
    Mean,
    /// With the degrees of freedom that are taken off.
    Variance(u32),
    Covariance(u32),
    /// With its edges.
    Histogram(#[serde(deserialize_with = "charged")] Vec<f64>),
}

/// A value is a whole number of steps from a centre. Steps are powers of two, so whole values are exact if they fit.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Grid {
    pub(crate) step: f64,
    pub(crate) centre: i64,
}

impl Grid {
    /// The finest on which a finite range is within `2^bits` steps of the centre.
    pub(crate) fn new(range: Interval, bits: u32) -> Self {
        let least = [(range.radius(), bits - 1), (range.size(), WORD_BITS)]
            .map(|(size, bits)| size / f64::from(bits).exp2());
        let step = least[0].max(least[1]).max(f64::MIN_POSITIVE).log2().ceil().exp2();
        Self { step, centre: (range.centre() / step).round() as i64 }
    }

    fn steps(self, value: f64) -> i128 {
        (value / self.step).round() as i128 - i128::from(self.centre)
    }
}

/// One statistic.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Series {
    pub(crate) name: String,
    pub(crate) kind: Kind,
    /// The record's values that it is of, and the shape that they have in a result.
    #[serde(deserialize_with = "charged")]
    pub(crate) values: Vec<u32>,
    #[serde(deserialize_with = "charged")]
    pub(crate) shape: Vec<usize>,
    /// The column whose listed values are its groups.
    pub(crate) by: Option<usize>,
}

impl Series {
    pub(crate) fn groups(&self, input: &Input) -> usize {
        self.by.map_or(1, |column| input.rules[column].only.len())
    }

    /// Whether each of its cells counts its own records, as some values may be missing.
    pub(crate) fn has_gaps(&self, input: &Input) -> bool {
        self.values.iter().any(|&own| input.rules.get(own as usize).is_some_and(|rule| rule.allows_missing))
    }

    /// The pairs of places among its values that have sums. Only a covariance pairs different ones.
    pub(crate) fn cells(&self) -> impl Iterator<Item = [usize; 2]> + '_ {
        let is_matrix = matches!(self.kind, Kind::Covariance(_));
        (0..self.values.len())
            .flat_map(move |row| (if is_matrix { 0 } else { row }..=row).map(move |own| [row, own]))
    }

    /// The sums of a cell: those of `x`, `y` and `x·y`, or of `x` alone, or a count for each bin. With gaps, one counts too.
    pub(crate) fn width(&self, input: &Input) -> usize {
        usize::from(self.has_gaps(input))
            + match &self.kind {
                Kind::Count => 0,
                Kind::Sum | Kind::Mean => 1,
                Kind::Variance(_) | Kind::Covariance(_) => 3,
                Kind::Histogram(edges) => edges.len() - 1,
            }
    }

    /// A group's count of records, and then its cells.
    pub(crate) fn group_length(&self, input: &Input) -> usize {
        let count = self.values.len();
        let cells =
            if let Kind::Covariance(_) = self.kind { count.saturating_mul(count + 1) / 2 } else { count };
        cells.saturating_mul(self.width(input)).saturating_add(1)
    }

    pub(crate) fn length(&self, input: &Input) -> usize {
        self.group_length(input).saturating_mul(self.groups(input))
    }

    pub(crate) fn result_shape(&self, input: &Input) -> Vec<usize> {
        let last = match &self.kind {
            Kind::Covariance(_) => self.shape.clone(),
            Kind::Histogram(edges) => vec![edges.len() - 1],
            _ => Vec::new(),
        };
        self.by
            .map(|_| self.groups(input))
            .into_iter()
            .chain(self.shape.iter().copied())
            .chain(last)
            .collect()
    }

    /// Adds a record to its group's sums.
    fn add(&self, sums: &mut [i128], record: &[f64], grids: &[Grid], (width, has_gaps): (usize, bool)) {
        sums[0] += 1;
        let value = |place: usize| record[self.values[place] as usize];
        for (cell, pair) in sums[1..].chunks_mut(width.max(1)).zip(self.cells()) {
            if pair.iter().any(|&own| value(own).is_nan()) {
                continue;
            }
            let (count, cell) = cell.split_at_mut(usize::from(has_gaps));
            count.iter_mut().for_each(|own| *own += 1);
            if let Kind::Histogram(edges) = &self.kind {
                // As in NumPy, the last bin has its upper edge too.
                let x = value(pair[0]);
                let above = edges.partition_point(|&edge| edge <= x) - usize::from(edges.last() == Some(&x));
                above.checked_sub(1).and_then(|bin| cell.get_mut(bin)).into_iter().for_each(|own| *own += 1);
            } else if !cell.is_empty() {
                let [x, y] = pair.map(|own| grids[own].steps(value(own)));
                cell.iter_mut().zip([x, y, x * y]).for_each(|(sum, term)| *sum += term);
            }
        }
    }

    fn fits(&self, input: &Input) -> bool {
        let is_number =
            |own: &Interval| matches!(self.kind, Kind::Count | Kind::Histogram(_)) || own.is_finite();
        self.values.iter().all(|&own| input.ranges.get(own as usize).is_some_and(is_number))
            && (self.values.is_empty() && self.shape.is_empty() && self.kind == Kind::Count
                || crate::ir::shape::checked_count(&self.shape) == Ok(self.values.len()))
            && self.by.is_none_or(|column| input.rules.get(column).is_some_and(|own| !own.only.is_empty()))
            && !matches!(&self.kind, Kind::Histogram(edges) if edges.len() < 2 || !edges.is_sorted_by(|a, b| a < b))
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Sums {
    pub(crate) most_records: u64,
    /// No sum's size reaches this many.
    pub(crate) bits: u32,
    #[serde(deserialize_with = "charged")]
    pub(crate) series: Vec<Series>,
}

impl Sums {
    pub(crate) const MOST_RECORDS: u64 = u32::MAX as u64;
    pub(crate) const MOST_LENGTH: usize = 1 << 26;

    /// Those of a value's steps, so that no sum over all records overflows.
    pub(crate) fn value_bits(&self, series: &Series) -> u32 {
        let factors = if matches!(series.kind, Kind::Variance(_) | Kind::Covariance(_)) { 2 } else { 1 };
        ((self.bits - self.most_records.next_power_of_two().ilog2()) / factors).min(WORD_BITS)
    }

    pub(crate) fn grids(&self, series: &Series, input: &Input) -> Vec<Grid> {
        let is_counted = matches!(series.kind, Kind::Count | Kind::Histogram(_));
        let ranges = series.values.iter().filter(|_| !is_counted).map(|&own| input.ranges[own as usize]);
        ranges.map(|range| Grid::new(range, self.value_bits(series))).collect()
    }

    pub(crate) fn length(&self, input: &Input) -> usize {
        self.series.iter().fold(0, |sum, own| sum.saturating_add(own.length(input)))
    }

    pub(crate) fn ciphertexts(&self, input: &Input, degree: usize) -> usize {
        self.length(input).div_ceil(degree)
    }

    /// The sums over records that the input accepts.
    pub(crate) fn of<'a>(
        &self,
        input: &Input,
        records: impl Iterator<Item = &'a [f64]> + Clone,
    ) -> Vec<i128> {
        let mut all = Vec::new();
        for series in &self.series {
            let (start, length, grids) = (all.len(), series.group_length(input), self.grids(series, input));
            let form = (series.width(input), series.has_gaps(input));
            all.resize(start + series.length(input), 0);
            for record in records.clone() {
                // One whose group is missing is in none.
                let group = series.by.map_or(Ok(0), |column| {
                    input.rules[column].only.binary_search_by(|own| own.total_cmp(&(record[column] + 0.0)))
                });
                group.into_iter().for_each(|own| {
                    series.add(&mut all[start + own * length..][..length], record, &grids, form)
                });
            }
        }
        all
    }

    pub(crate) fn check_room(&self, count: u64, more: u64) -> Result<()> {
        let (limit, remedy) = (self.most_records, "start another total, or plan for more records");
        let full = Error::Full { what: "the total", unit: "records", count, more, limit, remedy };
        (count.saturating_add(more) <= limit).then_some(()).ok_or(full)
    }

    /// The most that noise is in a sum of so many encryptions: each rounds by at most half of the degree and one.
    pub(crate) fn most_noise(degree: usize, encryptions: u64) -> u64 {
        encryptions * degree as u64
    }

    pub(crate) fn fits(&self, input: &Input, parameters: &Parameters) -> bool {
        let (level, primes) = (parameters.top_level(), parameters.primes());
        (1..=Self::MOST_RECORDS).contains(&self.most_records)
            && (1..=2).contains(&level)
            && (40..primes[1..=level].iter().map(|own| own.ilog2()).sum::<u32>()).contains(&self.bits)
            && Self::most_noise(parameters.degree(), self.most_records) < primes[0] / 2
            && self.series.iter().all(|own| own.fits(input))
            && (1..=Self::MOST_LENGTH).contains(&self.length(input))
    }
}
