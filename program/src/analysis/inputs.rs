//! What the user says about the inputs, and the records and ranges that are made from it.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use serde::{Deserialize, Serialize};

use crate::ir::graph::Record;
use crate::ir::interval::Interval;
use crate::ir::tensor::Tensor;
use crate::{Error, Result};

/// A value whose samples are this much smaller than the array's gets a range of its own. Others share one, so
/// that a pixel which is seldom lit is not refused.
const OWN_RANGE_RATIO: f64 = 64.0;

/// Whose an input is. A program's inputs are in this order.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Role {
    /// Each record of a request has its own.
    #[default]
    Sent,
    /// It is encrypted once, for all records.
    Stored,
    /// The server's own, for all records.
    Clear,
}

/// An input has samples, or a range for each value, or both.
#[derive(Debug, Clone, Default)]
pub(crate) struct Source {
    pub(crate) count: usize,
    pub(crate) role: Role,
    /// A name for each value, or none.
    pub(crate) columns: Vec<String>,
    pub(crate) samples: Option<Tensor>,
    pub(crate) declared: Option<Vec<Interval>>,
    /// Whether only whole values will do.
    pub(crate) is_whole: bool,
    /// For each value or none, where it must lie as an index. If that is finite, it takes the place of calibration.
    pub(crate) limits: Vec<Interval>,
}

/// How near zero the margin may take samples that all have one sign.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Approach {
    Across,
    UpToZero,
    ShortOfZero,
}

/// `wide`, held back as `approach` says if `seen` has one sign.
pub(crate) fn held_back(wide: Interval, seen: Interval, approach: Approach, margin: f64) -> Interval {
    let share = match approach {
        Approach::Across => return wide,
        Approach::UpToZero => 0.0,
        Approach::ShortOfZero => 1.0 / (1.0 + 12.0 * margin),
    };
    if seen.low >= 0.0 {
        Interval::new(wide.low.max(share * seen.low), wide.high)
    } else if seen.high <= 0.0 {
        Interval::new(wide.low, wide.high.min(share * seen.high))
    } else {
        wide
    }
}

/// `seen` with the margin on both sides. One value alone has its size for a width.
pub(crate) fn with_margin(seen: Interval, margin: f64) -> Interval {
    let widths = [seen.width(), seen.size(), 1.0];
    seen.widened(margin * widths.into_iter().find(|&width| width > 1e-12 * seen.size()).unwrap_or(1.0))
}

/// Outwards, since an end would give away the least or the greatest sample, which is someone's value. An end that was
/// kept from zero stays so.
fn blurred(range: Interval) -> Interval {
    let (coarse, fine) =
        (range.rounded(range.width() / 8.0), range.rounded(range.distance_from_zero() / 2.0));
    Interval::new(
        if range.low > 0.0 { coarse.low.max(fine.low) } else { coarse.low },
        if range.high < 0.0 { coarse.high.min(fine.high) } else { coarse.high },
    )
}

/// Follows each of a value's own tails, unless most of its samples are alike and so say little about the others.
fn tight(mut values: Vec<f64>, margin: f64) -> Interval {
    let (seen, count) = (Interval::of(values.iter().copied()), values.len());
    let (median, margin) =
        (*values.select_nth_unstable_by(count / 2, f64::total_cmp).1, margin * (1.0 + 32.0 / count as f64));
    if count < 8 || median == seen.low || median == seen.high {
        return Interval::ALL;
    }
    let beyond = |end: f64| margin * seen.width().max(4.0 * (end - median).abs());
    Interval::new(seen.low - beyond(seen.low), seen.high + beyond(seen.high))
}

impl Source {
    /// The range that encryption allows for each value. Those that are `tightened` refuse more, and prove more.
    pub(crate) fn ranges(&self, margin: f64, approach: Approach, tightened: bool) -> Vec<Interval> {
        let (None, Some(samples)) = (&self.declared, &self.samples) else {
            return self.declared.clone().unwrap_or_default();
        };
        let column = |index: usize| samples.rows().map(move |row| row[index]);
        let seen: Vec<Interval> = (0..self.count).map(|index| Interval::of(column(index))).collect();
        let all = Interval::hull(seen.iter().copied());
        // A few samples say little about their spread.
        let spare = margin * (1.0 + 8.0 / samples.values.len() as f64);
        let range = |(index, &own): (usize, &Interval)| {
            let range = if samples.rows().len() >= 8
                && own.width() > 0.0
                && own.width() * OWN_RANGE_RATIO < all.width()
            {
                // A feature of its own often has a long tail.
                held_back(with_margin(own, 4.0 * spare), own, approach, margin)
            } else {
                held_back(
                    with_margin(all, spare),
                    if own.low > 0.0 && all.low <= 0.0 { own } else { all },
                    approach,
                    margin,
                )
            };
            let limit = self.limits.get(index).copied().filter(|limit| limit.is_finite());
            limit.unwrap_or_else(|| {
                blurred(if tightened { range.within(tight(column(index).collect(), margin)) } else { range })
            })
        };
        seen.iter().enumerate().map(range).collect()
    }
}

/// Values across the ranges: all at the low ends, all at the high ones, and then in turn anywhere and at any corner.
fn spread(ranges: &[Interval], number: usize, random: &mut SmallRng) -> Vec<f64> {
    let along = |range: &Interval| match number {
        0 => range.low,
        1 => range.high,
        _ if number % 4 == 3 => [range.low, range.high][usize::from(random.random::<bool>())],
        _ => range.low + range.width() * random.random::<f64>(),
    };
    ranges.iter().map(along).collect()
}

/// How many made-up records are affordable.
fn made_up_count(values: usize) -> usize {
    ((1 << 16) / values.max(1)).clamp(4, 256)
}

/// The samples as records. Inputs with none get values across their ranges.
pub(crate) fn sample_records(sources: &[Source]) -> Vec<Record> {
    let given = sources.iter().find_map(|source| source.samples.as_ref()).map(|samples| samples.rows().len());
    let mut random = SmallRng::seed_from_u64(1);
    let mut values = |source: &Source, number: usize| match &source.samples {
        Some(samples) => samples.row(number).to_vec(),
        None => spread(source.declared.as_deref().unwrap_or_default(), number, &mut random),
    };
    let count = given.unwrap_or_else(|| made_up_count(sources.iter().map(|source| source.count).sum()));
    (0..count).map(|number| sources.iter().map(|source| values(source, number)).collect()).collect()
}

/// Records that encryption would accept, and that the samples may not resemble: across the ranges; samples pushed part
/// of the way there; and samples pushed away from others, which keeps values together that move together.
pub(crate) fn probe_records(ranges: &[Vec<Interval>], samples: &[Record]) -> Vec<Record> {
    let mut random = SmallRng::seed_from_u64(2);
    let probe = |number: usize| {
        let [sample, other] = [(); 2].map(|()| &samples[random.random_range(0..samples.len())]);
        let pull = [1.0, 0.25, -random.random::<f64>()][number % 3];
        let mixed = |((ranges, own), other): ((&Vec<Interval>, &Vec<f64>), &Vec<f64>)| {
            let far = if pull < 0.0 { other.clone() } else { spread(ranges, number / 3, &mut random) };
            let value = |((far, near), &range): ((f64, &f64), &Interval)| {
                Interval::point(near + pull * (far - near)).within(range).low
            };
            far.into_iter().zip(own).zip(ranges).map(value).collect()
        };
        ranges.iter().zip(sample).zip(other).map(mixed).collect()
    };
    (0..3 * made_up_count(ranges.iter().map(Vec::len).sum())).map(probe).collect()
}

/// Each value as `value` makes it from its input and its number, kept in its range.
fn record_within(ranges: &[Vec<Interval>], mut value: impl FnMut(usize, usize) -> f64) -> Record {
    let mut input = |input: usize| {
        (0..)
            .zip(&ranges[input])
            .map(|(index, &range)| Interval::point(value(input, index)).within(range).low)
            .collect()
    };
    (0..ranges.len()).map(&mut input).collect()
}

/// Records among the samples: between two, where a classifier is steepest; and with less contrast, down to none, whose
/// errors all point one way.
pub(crate) fn blended_records(ranges: &[Vec<Interval>], samples: &[Record], count: usize) -> Vec<Record> {
    let mut random = SmallRng::seed_from_u64(4);
    let blended = |number: usize| {
        let ([sample, other], share) =
            ([(); 2].map(|()| &samples[random.random_range(0..samples.len())]), random.random::<f64>());
        let means: Vec<f64> = sample.iter().map(|own| own.iter().sum::<f64>() / own.len() as f64).collect();
        record_within(ranges, |input, index| match (number % 4, sample[input][index]) {
            (1, own) => means[input] + (own - means[input]) * (2.0 * share - 1.0).max(0.0),
            (_, own) => own + share * (other[input][index] - own),
        })
    };
    (0..count).map(blended).collect()
}

/// Records that are moved from each of the `starts` in turn, along the difference of two samples, by up to a quarter
/// of it and mostly far less. That draws their errors anew.
pub(crate) fn moved_records(
    ranges: &[Vec<Interval>],
    samples: &[Record],
    starts: &[&Record],
    count: usize,
    seed: u64,
) -> Vec<Record> {
    let mut random = SmallRng::seed_from_u64(seed);
    let moved = |start: &&Record| {
        let [from, to] = [(); 2].map(|()| &samples[random.random_range(0..samples.len())]);
        let share = random.random_range(-9.0..-2.0f64).exp2();
        record_within(ranges, |input, index| {
            start[input][index] + share * (to[input][index] - from[input][index])
        })
    };
    starts.iter().cycle().take(count).map(moved).collect()
}

/// A record's values as its program takes them: if `is_normalized`, with each one's range brought to ±1.
pub(crate) fn normalize(values: &[f64], ranges: &[Interval], is_normalized: bool) -> Vec<f64> {
    values
        .iter()
        .zip(ranges)
        .map(|(&value, range)| if is_normalized { range.to_unit(value) } else { value })
        .collect()
}

/// Checks the shape of one input's records, and counts them.
pub(crate) fn count_records(name: &str, record: &[usize], records: &Tensor) -> Result<usize> {
    match records.shape.split_first() {
        Some((&count, found)) if found == record => Ok(count),
        _ => Err(Error::InputShape {
            input: name.into(),
            found: records.shape.clone(),
            record: record.to_vec(),
        }),
    }
}
