//! The slots of a ciphertext as the check models them, and their products with weights.

use rand::Rng;
use rand::rngs::SmallRng;

use crate::ir::weights::{Transform, Weights};

/// Runs of one record side by side: with no noise, with only that since the last checkpoint, and with all of it.
pub(super) const RUNS: usize = 4;
pub(super) const EXACT: usize = 0;
pub(super) const RECENT: usize = 1;

/// A slot's real and imaginary part, in each run.
#[derive(Clone, Copy, Default)]
pub(super) struct Slot {
    pub(super) real: [f64; RUNS],
    pub(super) imaginary: [f64; RUNS],
}

impl Slot {
    pub(super) fn number(value: f64) -> Self {
        Self { real: [value; RUNS], ..Self::default() }
    }

    pub(super) fn scaled(self, factor: f64) -> Self {
        Self { real: self.real.map(|x| x * factor), imaginary: self.imaginary.map(|x| x * factor) }
    }

    #[inline(always)]
    pub(super) fn add_scaled(&mut self, other: &Self, weight: f64) {
        for run in 0..RUNS {
            self.real[run] += weight * other.real[run];
            self.imaginary[run] += weight * other.imaginary[run];
        }
    }

    pub(super) fn add_product(&mut self, left: &Self, right: &Self) {
        for run in 0..RUNS {
            self.real[run] += left.real[run] * right.real[run] - left.imaginary[run] * right.imaginary[run];
            self.imaginary[run] +=
                left.real[run] * right.imaginary[run] + left.imaginary[run] * right.real[run];
        }
    }

    /// With uniform noise of this deviation in each part.
    #[inline(always)]
    pub(super) fn noisy(mut self, deviation: f64, random: &mut SmallRng) -> Self {
        let (bits, unit) = (random.next_u64(), deviation * 12f64.sqrt() / 2048.0);
        for (part, bits) in [(&mut self.real, bits as i32), (&mut self.imaginary, (bits >> 32) as i32)] {
            let draws: [i32; RUNS] =
                [0, 2 * (bits & 1023) - 1023, (bits >> 9 & 2046) - 1023, (bits >> 19 & 2046) - 1023];
            part.iter_mut().zip(draws).for_each(|(own, draw)| *own += f64::from(draw) * unit);
        }
        self
    }

    pub(super) fn distance(&self, run: usize, from: f64) -> f64 {
        ((self.real[run] - from).powi(2) + self.imaginary[run].powi(2)).sqrt()
    }
}

pub(super) fn noisy(slots: impl Iterator<Item = Slot>, deviation: f64, random: &mut SmallRng) -> Vec<Slot> {
    slots.map(|slot| slot.noisy(deviation, random)).collect()
}

/// The terms whose weights are spelled out at once, so that their sum stays in registers.
const TOGETHER: usize = 4;

/// `scale · weights` times the operand, which is rotated by `step`.
#[derive(Clone, Copy)]
pub(super) struct Term<'a> {
    pub(super) operand: &'a [Slot],
    pub(super) step: usize,
    pub(super) weights: &'a Weights,
    pub(super) scale: f64,
}

/// Adds the terms to `sums`, whose length is a multiple of their weights' periods.
pub(super) fn add_terms(sums: &mut [Slot], terms: &[Term<'_>]) {
    let (lanes, mask) = (sums.len(), sums.len() - 1);
    let (sparse, dense): (Vec<Term<'_>>, Vec<Term<'_>>) =
        terms.iter().partition(|term| matches!(term.weights, Weights::Lanes(_)));
    for Term { operand, step, weights, scale } in sparse {
        weights.for_each(lanes, |lane, weight| {
            sums[lane].add_scaled(&operand[(lane + step) & mask], weight * scale)
        });
    }
    let mut spelled = Vec::new();
    for some in dense.chunks(TOGETHER) {
        spelled.clear();
        spelled.resize(some.len() * lanes, 0.0);
        for (term, all) in some.iter().zip(spelled.chunks_mut(lanes)) {
            term.weights.for_each(lanes, |lane, weight| all[lane] += weight);
        }
        pulp::Arch::new().dispatch(
            #[inline(always)]
            || {
                for (lane, place) in sums.iter_mut().enumerate() {
                    let mut sum = *place;
                    for (number, term) in some.iter().enumerate() {
                        let weight = spelled[number * lanes + lane] * term.scale;
                        sum.add_scaled(&term.operand[(lane + term.step) & mask], weight);
                    }
                    *place = sum;
                }
            },
        );
    }
}

/// Only one period is computed, if the operand has one too.
pub(super) fn transformed(transform: &Transform, operand: &[Slot], scale: f64) -> Vec<Slot> {
    let (lanes, own) = (operand.len(), transform.period(operand.len()));
    let repeats = operand.iter().zip(&operand[own..]).all(|(a, b)| a.real[EXACT] == b.real[EXACT]);
    let period = if repeats { own } else { lanes };
    let mut sums = vec![Slot::default(); period];
    for giant in &transform.0 {
        let terms = giant.terms.iter().map(|(baby, weights)| Term { operand, step: *baby, weights, scale });
        add_terms(&mut sums, &terms.collect::<Vec<_>>());
        sums.rotate_left(giant.step % period);
    }
    sums.repeat(lanes / period)
}
