//! Bounds the noise of every record that encryption accepts. Noises add up as sizes, so none need be independent.

use super::check::{Check, ENCODING};
use crate::Result;
use crate::base::progress::Pulse;
use crate::ir::code::{Factors, Instruction};
use crate::ir::interval::Interval;
use crate::ir::table::DIGITS;
use crate::ir::weights::Weights;

/// The deviations that one step's noise is taken to stay within. A slot's is at worst a product of two Gaussians, which
/// passes this about once in 2^62.
const TAIL: f64 = 32.0;
/// For what rounded numbers add to a size that is proved.
const SLACK: f64 = 1.01;

/// A slot with no noise, and the most that noise moves it in any direction.
#[derive(Clone, Copy)]
struct Lane {
    value: Interval,
    error: f64,
}

const ZERO: Lane = Lane { value: Interval { low: 0.0, high: 0.0 }, error: 0.0 };

impl Lane {
    fn size(self) -> f64 {
        self.value.size() + self.error
    }

    fn add(&mut self, other: Self, weight: f64) {
        self.value = self.value.plus(other.value.times(Interval::point(weight)));
        self.error += weight.abs() * other.error;
    }

    fn times(self, other: Self, is_square: bool) -> Self {
        let value = if is_square { self.value.squared() } else { self.value.times(other.value) };
        Self { value, error: self.error * other.size() + other.error * self.value.size() }
    }
}

fn noisy(mut lanes: Vec<Lane>, error: f64) -> Vec<Lane> {
    lanes.iter_mut().for_each(|lane| lane.error += error);
    lanes
}

/// The most that encoding moves a slot: half a unit of each coefficient, and the floats' rounding.
fn rounding(check: &Check<'_>, largest: f64) -> f64 {
    check.noise.degree as f64 / 2.0 + ENCODING * largest
}

/// Adds the product of a plaintext and an operand that is rotated by `step`.
fn add_weighed(
    check: &Check<'_>,
    sums: &mut [Lane],
    (operand, step): (&[Lane], usize),
    weights: &Weights,
    scale: f64,
) {
    let (at, rounding) = (
        |lane: usize| operand[(lane + step) % operand.len()],
        rounding(check, weights.largest() * scale.abs()),
    );
    weights.for_each(operand.len(), |lane, weight| sums[lane].add(at(lane), weight * scale));
    sums.iter_mut().enumerate().for_each(|(lane, sum)| sum.error += rounding * at(lane).size());
}

fn step(check: &Check<'_>, number: usize, registers: &[Vec<Lane>]) -> Vec<Lane> {
    let (step, noise) = (&check.schedule.code.steps[number], &check.noise);
    let mut lanes = vec![ZERO; check.packed.lanes];
    match &step.instruction {
        Instruction::Input(number) => {
            let (input, scale) = (&check.packed.inputs[*number], check.schedule.inputs[*number].1);
            let range = |own: usize| {
                if own == DIGITS { Interval::new(0.0, 1.0) } else { check.graph.nodes[own].extent.proved }
            };
            for &(lane, _) in &input.cells {
                lanes[lane as usize].value = range(input.input).times(Interval::point(scale));
            }
            let largest = lanes.iter().fold(0.0, |most, lane| lane.size().max(most));
            noisy(lanes, TAIL * noise.encryption() + rounding(check, largest))
        }
        Instruction::Combine { terms, constant } => {
            for (lane, sum) in lanes.iter_mut().enumerate() {
                sum.value = Interval::point(*constant);
                terms.iter().for_each(|&(term, weight)| sum.add(registers[term][lane], weight));
            }
            lanes
        }
        Instruction::Weigh(terms) => {
            for (term, Factors { weights, scale }) in terms {
                add_weighed(check, &mut lanes, (&registers[*term], 0), weights, *scale);
            }
            lanes
        }
        Instruction::Offset(operand, Factors { weights, scale }) => {
            lanes.clone_from(&registers[*operand]);
            weights.for_each(check.packed.lanes, |lane, own| {
                lanes[lane].add(Lane { value: Interval::point(own), ..ZERO }, *scale)
            });
            noisy(lanes, rounding(check, step.instruction.largest_number()))
        }
        Instruction::Multiply(pairs) => {
            for (lane, sum) in lanes.iter_mut().enumerate() {
                pairs
                    .iter()
                    .for_each(|&(a, b)| sum.add(registers[a][lane].times(registers[b][lane], a == b), 1.0));
            }
            lanes
        }
        Instruction::Rescale(operand) => {
            let factor = noise.primes[step.level + 1].recip();
            lanes.iter_mut().zip(&registers[*operand]).for_each(|(lane, &own)| lane.add(own, factor));
            noisy(lanes, TAIL * (noise.degree as f64 / 6.0 + noise.relinearization * factor))
        }
        Instruction::Relinearize(operand) => noisy(registers[*operand].clone(), TAIL * noise.relinearization),
        Instruction::Rotate(operand, by) => {
            lanes.clone_from(&registers[*operand]);
            lanes.rotate_left(*by);
            noisy(lanes, TAIL * noise.rotation)
        }
        Instruction::Transform(operand, transform, scale) => {
            let operand = noisy(registers[*operand].clone(), TAIL * noise.rotation);
            for giant in &transform.0 {
                giant
                    .terms
                    .iter()
                    .for_each(|(baby, own)| add_weighed(check, &mut lanes, (&operand, *baby), own, *scale));
                lanes.rotate_left(giant.step % check.packed.lanes);
            }
            noisy(lanes, TAIL * noise.rotation * (transform.0.len() + 1) as f64)
        }
        Instruction::Bootstrap(_) => noisy(lanes, f64::INFINITY),
    }
}

/// The Euclidean norm, over one record's results, of the most by which each differs from what the steps give without noise.
pub(crate) fn noise_bound(check: &Check<'_>, pulse: Pulse<'_>) -> Result<f64> {
    let (code, mut registers) = (&check.schedule.code, Vec::new());
    let mut bounds = vec![f64::INFINITY; code.steps.len()];
    check
        .schedule
        .bounds
        .iter()
        .for_each(|&(register, bound)| bounds[register] = bounds[register].min(SLACK * bound));
    for (number, released) in code.releases().into_iter().enumerate() {
        (number % 256 == 0).then(|| pulse.beat()).transpose()?;
        let mut lanes = step(check, number, &registers);
        lanes
            .iter_mut()
            .for_each(|lane| lane.value = lane.value.within(Interval::around_zero(bounds[number])));
        registers.push(lanes);
        released.into_iter().for_each(|register| registers[register] = Vec::new());
    }
    let (mut squares, mut results) = (0.0, &code.results[..]);
    for output in &check.packed.outputs {
        for &(lane, block) in &output.cells {
            let (register, scale) = results[block as usize];
            // Decoding rounds too, in step with the slots that a reply may hold.
            let last = TAIL * check.noise.blinding + ENCODING * check.schedule.largest;
            squares += ((registers[register][lane as usize].error + last) / scale).powi(2);
        }
        results = &results[output.vectors.len()..];
    }
    Ok(if squares.is_nan() { f64::INFINITY } else { squares.sqrt() })
}
