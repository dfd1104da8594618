//! Runs the steps in the clear, with modelled noise, to see that the tolerance holds before anything is encrypted.

use std::collections::BTreeMap;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::slots::{EXACT, RECENT, RUNS, Slot, Term, add_terms, noisy, transformed};
use crate::Result;
use crate::base::progress::Pulse;
use crate::ir::code::{Factors, Instruction};
use crate::ir::forest::Forests;
use crate::ir::graph::{Graph, Record};
use crate::ir::packed::Packed;
use crate::ir::stage::Stage;
use crate::ir::table::{DIGITS, Digit};
use crate::passes::schedule::{Schedule, threshold};

/// The deviations that an error must be able to take. A slot's noise has tails like Laplace's.
const DEVIATIONS: f64 = 12.0;
/// The same for the largest of a few samples.
const BEYOND_LARGEST: f64 = 5.0;
/// The lanes of all steps that one check may compute.
const BUDGET: usize = 1 << 22;
/// It spends up to this much more, to reach each node's worst record.
const LEAST_RUNS_BUDGET: usize = 1 << 27;
const LEAST_RUNS: usize = 24;
const FEWEST_RUNS: usize = 4;
/// Beyond so many lanes a run takes seconds.
const LARGE: usize = 1 << 29;
const MANY_RESULTS: usize = 64;
const HARDEST: usize = 4;
/// With this much strain, noise has blown a polynomial up, which says nothing of how much too large it is.
pub(crate) const BLOWN_UP: f64 = 1e9;
/// The encoder's rounding, relative to the largest value.
pub(super) const ENCODING: f64 = 4.0 * f64::EPSILON;

/// The deviations that steps add to a slot's real part.
pub(crate) struct Noise {
    pub(crate) degree: usize,
    pub(crate) primes: Vec<f64>,
    pub(crate) relinearization: f64,
    pub(crate) rotation: f64,
    pub(crate) bootstrap: f64,
    pub(crate) blinding: f64,
}

impl Noise {
    /// A public key leaves the noise of a rescale, and on all but the smallest rings a secret key leaves less.
    pub(super) fn encryption(&self) -> f64 {
        (self.degree as f64 / 6.0).max(3.3 * (self.degree as f64 / 2.0).sqrt())
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Verdict {
    /// The most that noise is expected to add to an output's error.
    pub(crate) error: f64,
    /// The most that it uses of a checkpoint's or a witness's room, and that checkpoint's node.
    pub(crate) strain: f64,
    pub(crate) node: Option<usize>,
    /// The records that it is of.
    pub(crate) records: usize,
}

/// The larger, where NaN is infinite.
fn worse(a: f64, b: f64) -> f64 {
    if b.is_nan() { f64::INFINITY } else { a.max(b) }
}

impl Verdict {
    /// The largest noise to expect. The largest of many draws is about one and a half of their largest estimated deviation.
    pub(crate) fn likely_error(self) -> f64 {
        1.5 * self.error / DEVIATIONS
    }

    fn join(self, other: Self) -> Self {
        Self {
            error: worse(self.error, other.error),
            ..if other.strain > self.strain { other } else { self }
        }
    }
}

pub(crate) struct Check<'a> {
    pub(crate) graph: &'a Graph<Stage>,
    pub(crate) forests: &'a Forests,
    pub(crate) packed: &'a Packed,
    pub(crate) schedule: &'a Schedule,
    pub(crate) noise: Noise,
}

impl Check<'_> {
    fn step(
        &self,
        number: usize,
        registers: &[Vec<Slot>],
        (record, row): (&Record, &[f64]),
        random: &mut SmallRng,
    ) -> Vec<Slot> {
        let (step, degree) = (&self.schedule.code.steps[number], self.noise.degree as f64);
        let lanes = self.packed.lanes;
        let (zeros, rounding) = (|| vec![Slot::default(); lanes], (degree / 24.0).sqrt());
        let own = |register: &usize| registers[*register].iter().copied();
        match &step.instruction {
            Instruction::Input(number) => {
                let (mut slots, mut largest) = (zeros(), 0.0f64);
                if let Some(input) = self.packed.inputs.get(*number) {
                    for &(lane, index) in &input.cells {
                        let value = match input.input {
                            DIGITS => Digit::from_index(index).of(row),
                            own => record[own][index as usize],
                        } * self.schedule.inputs[*number].1;
                        (slots[lane as usize], largest) = (Slot::number(value), largest.max(value.abs()));
                    }
                }
                noisy(slots.into_iter(), self.noise.encryption() + ENCODING * largest, random)
            }
            Instruction::Combine { terms, constant } => {
                let terms: Vec<_> =
                    terms.iter().map(|&(term, weight)| (&registers[term][..], weight)).collect();
                let sum = |lane: usize| {
                    let mut sum = Slot::number(*constant);
                    terms.iter().for_each(|(term, weight)| sum.add_scaled(&term[lane], *weight));
                    sum
                };
                (0..lanes).map(sum).collect()
            }
            Instruction::Weigh(terms) => {
                let (mut slots, mut squares) = (zeros(), vec![0.0; lanes]);
                let (mut products, mut variances) = (Vec::new(), BTreeMap::<usize, f64>::new());
                for (term, Factors { weights, scale }) in terms {
                    products.push(Term { operand: &registers[*term], step: 0, weights, scale: *scale });
                    *variances.entry(*term).or_default() +=
                        (rounding + ENCODING * weights.largest() * scale.abs()).powi(2);
                }
                add_terms(&mut slots, &products);
                for (term, variance) in variances {
                    let pairs = squares.iter_mut().zip(&registers[term]);
                    pairs.for_each(|(sum, slot)| *sum += variance * slot.real[EXACT].powi(2));
                }
                slots
                    .into_iter()
                    .zip(squares)
                    .map(|(slot, square)| slot.noisy(square.sqrt(), random))
                    .collect()
            }
            Instruction::Offset(operand, factors) => {
                let mut slots =
                    noisy(own(operand), rounding + ENCODING * step.instruction.largest_number(), random);
                factors.weights.for_each(lanes, |lane, value| {
                    slots[lane].add_scaled(&Slot::number(value), factors.scale)
                });
                slots
            }
            Instruction::Multiply(pairs) => {
                let sum = |lane: usize| {
                    let mut sum = Slot::default();
                    pairs.iter().for_each(|&(left, right)| {
                        sum.add_product(&registers[left][lane], &registers[right][lane])
                    });
                    sum
                };
                (0..lanes).map(sum).collect()
            }
            Instruction::Rescale(operand) => {
                let factor = self.noise.primes[step.level + 1].recip();
                // It may relinearize too.
                let deviation = (degree / 6.0).hypot(self.noise.relinearization * factor);
                noisy(own(operand).map(|slot| slot.scaled(factor)), deviation, random)
            }
            Instruction::Relinearize(operand) => noisy(own(operand), self.noise.relinearization, random),
            Instruction::Rotate(operand, by) => {
                let (before, after) = registers[*operand].split_at(*by);
                noisy(after.iter().chain(before).copied(), self.noise.rotation, random)
            }
            Instruction::Transform(operand, transform, scale) => {
                let slots = transformed(transform, &noisy(own(operand), self.noise.rotation, random), *scale);
                // No lane is read twice for one sum.
                let squares = || own(operand).map(|slot| slot.real[EXACT].powi(2));
                let most = transform.diagonals().count() as f64 * squares().fold(0.0, f64::max);
                let error = rounding + ENCODING * step.instruction.largest_number();
                let deviation = (error * most.min(squares().sum()).sqrt())
                    .hypot(self.noise.rotation * (transform.0.len() as f64).sqrt());
                noisy(slots.into_iter(), deviation, random)
            }
            Instruction::Bootstrap(operand) => noisy(
                own(operand).map(|slot| Slot { real: slot.real, ..Slot::default() }),
                self.noise.bootstrap,
                random,
            ),
        }
    }

    /// Also whether the witnesses stay quiet. Many guards near their ends add up to a refusal, but a record near this one
    /// may pass, so its error counts all the same.
    fn record(&self, record: &Record, seed: u64, releases: &[Vec<usize>]) -> (Verdict, bool) {
        let (code, mut random, mut verdict) =
            (&self.schedule.code, SmallRng::seed_from_u64(seed), Verdict::default());
        let mut checkpoints = self.schedule.checkpoints.clone();
        checkpoints.sort_by(|a, b| b.register.cmp(&a.register).then(b.limit.total_cmp(&a.limit)));
        let mut registers: Vec<Vec<Slot>> = Vec::new();
        // No table's record need give the scores that are hardest for the graph. So forests run on one of their own, and
        // only their errors go on.
        let row = self.forests.record_at_edges(|count| random.random_range(0..count));
        let exact: Vec<Vec<f64>> = self.forests.all.iter().map(|forest| forest.scores(&row)).collect();
        let mut scores = self.schedule.scores.iter().peekable();
        for (number, released) in releases.iter().enumerate() {
            let mut slots = self.step(number, &registers, (record, &row), &mut random);
            if let Some(own) = scores.next_if(|own| own.register == number) {
                let change = record[own.input][own.score] - exact[own.input - self.forests.first][own.score];
                slots.iter_mut().for_each(|slot| slot.add_scaled(&Slot::number(change), own.scale));
            }
            while let Some(checkpoint) = checkpoints.pop_if(|checkpoint| checkpoint.register == number) {
                let run = if checkpoint.absorbs { RUNS - 1 } else { RECENT };
                let moved = slots.iter().map(|slot| slot.distance(run, slot.real[EXACT])).fold(0.0, worse);
                verdict = verdict.join(Verdict {
                    error: 0.0,
                    strain: BEYOND_LARGEST * moved / checkpoint.limit,
                    node: Some(checkpoint.node),
                    records: 0,
                });
                if verdict.strain > BLOWN_UP || slots.iter().any(|slot| !slot.real[RUNS - 1].is_finite()) {
                    return (Verdict { strain: f64::INFINITY, ..verdict }, true);
                }
                for slot in &mut slots {
                    for run in RECENT..=run {
                        (slot.real[run], slot.imaginary[run]) = (slot.real[EXACT], 0.0);
                    }
                }
            }
            registers.push(slots);
            released.iter().for_each(|&register| registers[register] = Vec::new());
        }
        for &(register, _) in &code.results {
            registers[register] =
                noisy(registers[register].iter().copied(), self.noise.blinding, &mut random);
        }
        let (values, mut results) = (self.graph.walk(record, |_, _, _| {}), &code.results[..]);
        for (output, values) in self.packed.outputs.iter().zip(&values) {
            for (&(lane, block), value) in output.cells.iter().zip(values) {
                let (register, scale) = results[block as usize];
                let squares: f64 = (RECENT + 1..RUNS)
                    .map(|run| registers[register][lane as usize].distance(run, value * scale).powi(2))
                    .sum();
                verdict.error = worse(
                    verdict.error,
                    DEVIATIONS * (squares / (2 * (RUNS - 2)) as f64).sqrt() / scale.abs(),
                );
            }
            let own;
            (own, results) = results.split_at(output.vectors.len());
            // A stray value in an unused lane could overflow the whole ciphertext.
            let largest = own
                .iter()
                .flat_map(|&(register, _)| &registers[register])
                .map(|slot| slot.distance(RUNS - 1, 0.0))
                .fold(0.0, worse);
            verdict = verdict.join(Verdict {
                error: 0.0,
                strain: if largest > 2.0 * self.schedule.largest { f64::INFINITY } else { 0.0 },
                node: None,
                records: 0,
            });
        }
        let room = threshold(self.noise.degree) / 2.0;
        for slot in results.iter().flat_map(|&(register, _)| &registers[register]) {
            if slot.real[EXACT].abs() > room {
                return (verdict, false);
            }
            let moved = (RECENT + 1..RUNS).map(|run| slot.distance(run, slot.real[EXACT])).fold(0.0, worse);
            // The noise of the last rescale and of blinding is no fault of the scale's.
            let strain = BEYOND_LARGEST * (moved - 1.5 * self.noise.degree as f64).max(0.0) / room;
            verdict = verdict.join(Verdict { error: 0.0, strain, node: None, records: 0 });
        }
        (verdict, true)
    }

    /// The verdict on as many of the records as are affordable, from the first. `None` if guards refuse them all.
    pub(crate) fn run(&self, records: &[Record], pulse: Pulse<'_>) -> Result<Option<Verdict>> {
        let terms = |instruction: &Instruction| match instruction {
            Instruction::Transform(_, transform, _) => transform.diagonals().count(),
            other => 1 + other.operands().len(),
        };
        let terms: usize = self.schedule.code.steps.iter().map(|step| terms(&step.instruction)).sum();
        let work = terms * (self.packed.lanes + 8) + self.graph.work() / 4;
        let count = (BUDGET / work).clamp(FEWEST_RUNS, 256).max((LEAST_RUNS_BUDGET / work).min(LEAST_RUNS));
        let (releases, mut verdict) = (self.schedule.code.releases(), Verdict::default());
        // Many results give as many draws as a second run of their record would.
        let results: usize = self.packed.outputs.iter().map(|output| output.cells.len()).sum();
        let step = if work > LARGE && results >= MANY_RESULTS { 2 } else { 1 };
        for first in (0..records.len()).step_by(count / 2) {
            // Every other run takes one of the hardest again, since one run says little about a deviation.
            let of_run = |run: usize| {
                let record = first + if run.is_multiple_of(2) { run / 2 } else { run / 2 % HARDEST };
                self.record(&records[record % records.len()], (first + run) as u64, &releases)
            };
            let verdicts =
                pulse.map_until((0..count).step_by(step), of_run, |(own, _)| own.strain > BLOWN_UP)?;
            verdict = verdicts.iter().fold(verdict, |all, &(own, _)| all.join(own));
            if verdicts.iter().any(|&(_, is_quiet)| is_quiet) {
                return Ok(Some(Verdict {
                    records: records.len().min(first + count.div_ceil(2)),
                    ..verdict
                }));
            }
        }
        Ok(None)
    }
}
