//! What a user says to get the interface of a search, and the choice of its ring and scale.

use vulkhe::{Parameters, Security};

use super::block::SLACK;
use super::step::{ERROR_SHARE, Edge, NOISE_SHARE};
use crate::base::text::Short;
use crate::ir::interval::Interval;
use crate::runtime::description::Description;
use crate::runtime::input::Input;
use crate::runtime::interface::Interface;
use crate::runtime::task::{DIGIT_BITS, Layout, Task, Threshold};
use crate::{Error, Result};

/// A slot's noise has tails like Laplace's.
const DEVIATIONS: f64 = 12.0;
/// The noise of a step, in rescales.
const STEP_NOISE: f64 = 4.0;
/// The most that a score's noise is of the gap.
const GAP_NOISE: f64 = 1.0 / 32.0;
/// The query's rotations may take this much memory.
const BABY_BYTES: usize = 128 << 20;
/// With so many slots for each match, matches are told apart in all but one search of 10,000 at the limit.
const SLOTS_FOR_MATCH: u64 = 64;

/// Describes a search. Nothing is checked until [`Self::plan`].
#[derive(Debug, Clone)]
#[must_use]
pub struct Search {
    dimension: usize,
    most_rows: u64,
    length: f64,
    tolerance: Option<f64>,
    threshold: Option<f64>,
    gap: Option<f64>,
    most_matches: Option<u64>,
    payloads: Option<(usize, u64)>,
    insecure_degree: Option<usize>,
}

fn rounded_up(bits: f64) -> u32 {
    bits.log2().ceil() as u32
}

/// The first chain with these data primes that is secure, and the special primes of its keys for the last two levels.
fn chain(degree: usize, data: &[u32], is_secure: bool) -> Option<(Parameters, usize)> {
    let budget = if is_secure { Security::Bits128.guideline_modulus_bits(degree) } else { u32::MAX };
    [2, 3, 4, data.len()].into_iter().find_map(|digits| {
        let digit = data.len().div_ceil(digits);
        // Digits of one prime are not centred, which is noisier.
        let spare = 3 + if digit == 1 { degree.ilog2() / 2 } else { 0 };
        let needed = data[..digit].iter().sum::<u32>() + spare;
        let (count, low) = (needed.div_ceil(50), data[..digit.min(2)].iter().sum::<u32>() + spare);
        let bits = [data, &vec![needed.div_ceil(count); count as usize]].concat();
        (bits.iter().sum::<u32>() <= budget).then_some(())?;
        let builder = Parameters::builder(degree).prime_bits(&bits).hybrid(count as usize, digit);
        let parameters =
            builder.security(if is_secure { Security::Bits128 } else { Security::None }).build().ok()?;
        Some((parameters, low.div_ceil(needed.div_ceil(count)).min(count) as usize))
    })
}

impl Search {
    /// For vectors of so many values, and an index that is given at most so many rows in all, with those that are removed.
    /// Without a [threshold](Self::threshold), a query gets every row's score.
    pub fn new(dimension: usize, most_rows: u64) -> Self {
        Self {
            dimension,
            most_rows,
            length: 1.0,
            tolerance: None,
            threshold: None,
            gap: None,
            most_matches: None,
            payloads: None,
            insecure_degree: None,
        }
    }

    /// The greatest Euclidean length of a row or a query; 1 by default.
    pub fn length(self, length: f64) -> Self {
        Self { length, ..self }
    }

    /// The largest absolute error of a score. The default is a thousandth of the largest score.
    pub fn tolerance(self, tolerance: f64) -> Self {
        Self { tolerance: Some(tolerance), ..self }
    }

    /// A query gets the rows whose score is above this, or their count, and no scores.
    pub fn threshold(self, threshold: f64) -> Self {
        Self { threshold: Some(threshold), ..self }
    }

    /// A score that is nearer to the threshold than this may be reported, in the place of an answer. The default is a
    /// twentieth of the largest score, and each halving takes a level.
    pub fn gap(self, gap: f64) -> Self {
        Self { gap: Some(gap), ..self }
    }

    /// More are reported; 32 by default. With 0, a query can only count.
    pub fn most_matches(self, count: u64) -> Self {
        Self { most_matches: Some(count), ..self }
    }

    /// Gives each row so many whole numbers below `limit`, which come back with a match.
    pub fn payloads(self, count: usize, limit: u64) -> Self {
        Self { payloads: Some((count, limit)), ..self }
    }

    /// Uses a ring of this degree, with **no security**. Small rings make quick tests.
    pub fn insecure_degree(self, degree: usize) -> Self {
        Self { insecure_degree: Some(degree), ..self }
    }

    fn check(&self) -> Result<()> {
        let (largest, (payloads, limit)) = (self.length * self.length, self.payloads.unwrap_or((0, 1)));
        let sizes = [
            ("the length", Some(self.length)),
            ("the largest score", Some(largest)),
            ("the tolerance", self.tolerance),
            ("the gap", self.gap),
        ];
        if let Some((name, Some(own))) =
            sizes.into_iter().find(|own| own.1.is_some_and(|own| !own.is_normal() || own < 0.0))
        {
            return Err(Error::argument(name, own, "use a positive, finite number"));
        }
        let counts = [
            ("the dimension", self.dimension as u64, 1..=16384),
            ("the most rows", self.most_rows, 1..=u32::MAX.into()),
            ("the most matches", self.most_matches.unwrap_or(0), 0..=512),
            ("the numbers of a payload", payloads as u64, 0..=Threshold::MOST_PAYLOADS as u64),
            ("a payload's limit", limit, 1..=u64::MAX),
        ];
        if let Some((name, own, range)) = counts.into_iter().find(|own| !own.2.contains(&own.1)) {
            return Err(Error::argument(name, own, format!("use {} to {}", range.start(), range.end())));
        }
        if let Some(own) =
            self.insecure_degree.filter(|own| !own.is_power_of_two() || !(64..=131072).contains(own))
        {
            return Err(Error::argument("the degree", own, "use a power of two from 64 to 131072"));
        }
        match (self.threshold, self.tolerance) {
            (Some(own), _) if own.is_nan() || own.abs() >= largest => Err(Error::argument(
                "the threshold",
                own,
                format!("scores lie within ±{largest}; use one between, or state a greater length"),
            )),
            (Some(_), Some(own)) => Err(Error::argument(
                "the tolerance",
                own,
                "a search with a threshold gives no scores; state a gap",
            )),
            (None, _) if self.gap.is_some() || self.most_matches.is_some() || payloads > 0 => {
                Err(Error::argument(
                    "the threshold",
                    format_args!("left out"),
                    "a gap, matches and payloads need one",
                ))
            }
            (None, Some(own)) if own < 1e-6 * largest => Err(Error::argument(
                "the tolerance",
                own,
                format!("rows are kept in 32 bits, so use {} or more", Short(1e-6 * largest)),
            )),
            _ => Ok(()),
        }
    }

    /// The layout on one ring but for its special primes, and the bits of its first prime. Or else why there is none.
    fn layout(&self, degree: usize) -> Result<Result<(Layout, u32), String>> {
        let (slots, length, most_matches) =
            (degree / 2, SLACK * self.length, self.most_matches.unwrap_or(32));
        let Self { dimension, most_rows, .. } = *self;
        let mut layout = Layout {
            dimension,
            length,
            most_rows,
            babies: 1,
            scale: 1.0,
            low_special_primes: 1,
            threshold: None,
        };
        if dimension > slots {
            return Ok(Err(format!("a ring of degree {degree} holds at most {slots} values of a vector")));
        }
        let (blocks, rescale, largest) = (layout.most_blocks(slots), degree as f64 / 6.0, length * length);
        // Each row may come in a ciphertext of its own, which is added to its block. The query is halved, and the sum with
        // the conjugate doubles its noise again, and that of at most a giant step for each pair.
        let additions = most_rows.min(slots as u64) as f64;
        let score_noise =
            DEVIATIONS * rescale * (additions + 4.0 * (16.0 + 2.0 * layout.pairs() as f64)).sqrt();
        let Some(value) = self.threshold else {
            let bits =
                rounded_up(2.0 * score_noise * largest / self.score_tolerance()).max(degree.ilog2() + 12);
            return Ok(Ok((Layout { scale: f64::from(bits).exp2(), ..layout }, (bits + 4).max(33))));
        };
        if blocks > slots as u64
            || most_matches * SLOTS_FOR_MATCH > slots as u64 && self.insecure_degree.is_none()
        {
            return Ok(Err(format!(
                "a ring of degree {degree} has too few slots for so many rows or matches"
            )));
        }
        // A count sums every slot. A cell of the matches sums a slot of each block, times a digit or a block's number.
        let (all, weight) = ((blocks * slots as u64) as f64, blocks.max(1 << (DIGIT_BITS - 1)) as f64);
        let noise =
            DEVIATIONS * STEP_NOISE * rescale * all.sqrt().max(weight * (blocks as f64).sqrt()) / NOISE_SHARE;
        let gap = self.gap.unwrap_or(self.length * self.length / 20.0);
        let edge = Edge { threshold: value / largest, gap: gap / largest, noise: GAP_NOISE * gap / largest };
        let Some(sign) = edge.sign(ERROR_SHARE / (most_rows as f64).max(weight * blocks as f64))? else {
            return Ok(Err(format!(
                "no polynomial steps at {value} within a gap of {gap}; widen that, or plan for scores"
            )));
        };
        // A series' noise grows with the square of its length, and must stay well within the rough sign's error.
        let series_noise = 1024.0 * rescale * (sign.len() as f64).powi(2);
        let bits = rounded_up(noise.max(score_noise / edge.noise).max(series_noise)).max(degree.ilog2() + 14);
        let (payloads, payload_limit) = self.payloads.unwrap_or((0, 1));
        layout.threshold = Some(Threshold { value, gap, sign, most_matches, payloads, payload_limit });
        // A count is in every slot, so it is one coefficient.
        let headroom = rounded_up((most_rows as f64).max(2.0 * weight * blocks as f64)) + 3;
        Ok(Ok((Layout { scale: f64::from(bits).exp2(), ..layout }, bits + headroom)))
    }

    fn score_tolerance(&self) -> f64 {
        self.tolerance.unwrap_or(self.length * self.length / 1000.0)
    }

    /// The interface that the client, the senders and the server share.
    pub fn plan(&self) -> Result<Interface> {
        self.check()?;
        let (secure, mut reason) =
            ((12..=16).map(|log| 1 << log).filter(|_| self.insecure_degree.is_none()), String::new());
        for degree in secure.chain(self.insecure_degree) {
            let (mut layout, first) = match self.layout(degree)? {
                Ok(found) => found,
                Err(own) => {
                    reason = own;
                    continue;
                }
            };
            let data = [vec![first], vec![rounded_up(layout.scale); layout.levels()]].concat();
            let Some((parameters, low)) =
                chain(degree, &data, self.insecure_degree.is_none()).filter(|_| first <= 60)
            else {
                reason = "no ring has room for its precision; plan for fewer rows in one index, or a wider gap or tolerance".into();
                continue;
            };
            let most_babies = (BABY_BYTES / (16 * degree * data.len())).clamp(1, 256);
            layout.babies = layout.pairs().next_power_of_two().min(1 << most_babies.ilog2());
            layout.low_special_primes = low;
            let ranges = vec![Interval::around_zero(layout.length); self.dimension];
            let description = Description {
                lanes: 1,
                tolerance: layout.threshold.as_ref().map_or(self.score_tolerance(), |own| own.gap),
                inputs: vec![Input {
                    name: "vector".into(),
                    shape: vec![self.dimension],
                    ranges,
                    ..Input::default()
                }],
                task: Task::Search(layout),
                ..Description::default()
            };
            return Interface::compiled(description, parameters);
        }
        Err(Error::impossible("the search", reason))
    }
}
