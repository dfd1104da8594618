//! Records that a program's samples did not prepare it for. They are found without the compiler's own search.

use rand::RngExt;
use rand::rngs::ChaCha8Rng;
use rand::seq::IndexedRandom;
use vulkhe_program::{Program, Tensor};

use crate::models::{Model, Record, dot};

pub struct Hunter<'a> {
    pub random: ChaCha8Rng,
    pub model: &'a Model,
    pub program: &'a Program,
    pub samples: &'a [Record],
    /// What encryption accepts of each value.
    ends: Vec<[f64; 2]>,
}

pub fn tensor(records: &[Record]) -> Tensor {
    Tensor::from_rows(records).unwrap()
}

/// The last share from 0 to 1 for which something `holds`, and the first for which it does not.
fn edge(holds: impl Fn(f64) -> bool) -> [f64; 2] {
    if holds(1.0) {
        return [1.0; 2];
    }
    (0..14).fold([0.0, 1.0], |[low, high]: [f64; 2], _| {
        let middle = low.midpoint(high);
        if holds(middle) { [middle, high] } else { [low, middle] }
    })
}

fn between(from: &[f64], to: &[f64], share: f64) -> Record {
    from.iter().zip(to).map(|(from, to)| from + share * (to - from)).collect()
}

impl<'a> Hunter<'a> {
    pub fn new(random: ChaCha8Rng, model: &'a Model, program: &'a Program, samples: &'a [Record]) -> Self {
        let (first, whole) = (&samples[0], &program.plan().inputs[0]);
        let end = |index: usize, furthest: f64| {
            let mut far = first.clone();
            far[index] = furthest;
            let is_taken =
                |share| program.interface().check(&[&tensor(&[between(first, &far, share)])]).is_ok();
            between(first, &far, edge(is_taken)[0] * (1.0 - 1e-12))[index]
        };
        let ends = (0..first.len()).map(|index| [end(index, whole.low), end(index, whole.high)]).collect();
        Self { random, model, program, samples, ends }
    }

    fn sample(&mut self) -> Record {
        self.samples.choose(&mut self.random).unwrap().clone()
    }

    /// Of one inner value, by differences, in units of the inputs' ranges.
    fn gradient(&self, record: &Record, value: usize) -> Record {
        let base = self.model.trace(record).1[value];
        let slope = |(index, [low, high]): (usize, &[f64; 2])| {
            let mut moved = record.clone();
            moved[index] += 1e-6 * (high - low);
            (self.model.trace(&moved).1[value] - base) / 1e-6
        };
        self.ends.iter().enumerate().map(slope).collect()
    }

    /// The corner towards which one inner value rises or falls. Half the time another is then brought back to where
    /// it was, or to somewhere near.
    fn directed(&mut self, from: &Record) -> Record {
        let inner = self.model.trace(from).1;
        let [raised, held] = [(); 2].map(|()| self.random.random_range(0..inner.len()));
        let (sign, goal) =
            (self.random.random_range(-1.0..1.0), inner[held] * self.random.random_range(-3.0..3.0));
        let mut record: Record = self
            .gradient(from, raised)
            .iter()
            .zip(&self.ends)
            .map(|(slope, ends)| ends[usize::from(slope * sign > 0.0)])
            .collect();
        for _ in 0..if self.random.random() { 4 } else { 0 } {
            let gradient = self.gradient(&record, held);
            let rate = (goal - self.model.trace(&record).1[held]) / dot(&gradient, &gradient);
            for ((value, slope), [low, high]) in
                record.iter_mut().zip(gradient).zip(&self.ends).filter(|_| rate.is_finite())
            {
                *value = (*value + rate * slope * (high - low)).clamp(*low, *high);
            }
        }
        record
    }

    /// Some or all of its values at an end, or at zero as if they were missing.
    fn extreme(&mut self, from: &Record) -> Record {
        let chance = *[1.0 / from.len() as f64, 0.3, 1.0].choose(&mut self.random).unwrap();
        let value = |(&own, &[low, high]): (&f64, &[f64; 2])| {
            let far = *[low, high, 0f64.clamp(low, high)].choose(&mut self.random).unwrap();
            if self.random.random_bool(chance) { far } else { own }
        };
        from.iter().zip(&self.ends).map(value).collect()
    }

    /// The approximations' error, if the record is accepted.
    fn error(&self, record: &Record) -> Option<f64> {
        let found = self.program.simulate(&[&tensor(std::slice::from_ref(record))]).ok()?;
        Some(crate::common::distance(found[0].values(), &self.model.trace(record).0))
    }

    /// All the way out or a little beyond the edge of what is accepted, if it `may_leave`; at that edge or short of it;
    /// or the worst that is accepted near it.
    fn record(&mut self, may_leave: bool) -> Record {
        let from = self.sample();
        let far = if self.random.random_ratio(3, 4) { self.directed(&from) } else { self.extreme(&from) };
        let [inside, outside] = edge(|share| self.error(&between(&from, &far, share)).is_some());
        match self.random.random_range(if may_leave { 0..5 } else { 2..8 }) {
            0 => far,
            1 => between(&from, &far, (outside * self.random.random_range(1.0..1.6)).min(1.0)),
            2 => between(&from, &far, inside * if may_leave { 1.0 } else { 0.995 }),
            3 => between(&from, &far, inside * self.random.random::<f64>()),
            _ => (0..24).fold(between(&from, &far, 0.99 * inside), |best, _| {
                let towards = if self.random.random() { self.extreme(&best) } else { self.sample() };
                let other = between(&best, &towards, self.random.random::<f64>().powi(4));
                if self.error(&other) > self.error(&best) { other } else { best }
            }),
        }
    }

    /// A request: one record alone, or else a pack of different ones, of near copies, of samples with one among them,
    /// or of a sample and another in turn.
    pub fn request(&mut self, most: usize) -> Vec<Record> {
        let (count, kind) =
            (self.program.interface().records_per_pack().clamp(2, most), self.random.random_range(0..16));
        let (odd, sample) = (self.record(kind != 8), self.sample());
        match kind {
            0..=4 => vec![odd],
            5..=7 => (0..count).map(|_| self.record(false)).collect(),
            8 | 9 => (0..count.min(8))
                .map(|_| between(&odd, &sample, 1e-3 * self.random.random::<f64>()))
                .collect(),
            10..=13 => (1..count.min(6)).map(|_| self.sample()).chain([odd]).collect(),
            _ => vec![sample, odd].into_iter().cycle().take(count).collect(),
        }
    }
}
