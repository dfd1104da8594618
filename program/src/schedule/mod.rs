//! Gives each vector a level and a scale, and writes the steps that compute it.

mod cuts;
mod machine;
mod series;
mod witness;

pub(crate) use cuts::{Cuts, cuts};
pub(crate) use machine::Chain;
use machine::{Aim, Machine, Spent, Value};
use witness::Witness;
pub(crate) use witness::{HARMLESS, LOUDEST, Watch, threshold};

use crate::code::{Code, Instruction};
use crate::layout::{Packed, Weights, Wire};
use crate::stage::Guard;

/// Bootstrapping is told that values reach this. It leaves room for a load above 1, and for a guard's reach.
pub(crate) const REFRESH_LIMIT: f64 = 1.3;
const REFRESH_LOAD: f64 = 1.2;
pub(crate) const REFRESH_DOUBLINGS: u32 = 5;
/// Bootstrapping's sine rises for values up to this many times its limit, so one that is too large comes back too large.
pub(crate) const MOST_OVERSHOOT: f64 = 64.0;

/// What the reply must hold of an output.
#[derive(Debug, Clone, Copy)]
pub(crate) struct OutputSize {
    /// For any record that does not spoil its pack.
    pub(crate) largest: f64,
    /// The bits of its scale that must be right.
    pub(crate) bits: f64,
}

/// A register in which new noise must stay below a limit.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Checkpoint {
    pub(crate) register: usize,
    pub(crate) limit: f64,
    pub(crate) absorbs: bool,
    pub(crate) node: usize,
}

#[derive(Debug, Clone)]
pub(crate) struct Schedule {
    pub(crate) code: Code,
    /// The level and scale of each view.
    pub(crate) inputs: Vec<(usize, f64)>,
    pub(crate) witnesses: Vec<Watch>,
    pub(crate) checkpoints: Vec<Checkpoint>,
    /// The nodes that are guarded as they are refreshed, each with its calibrated size.
    pub(crate) guarded: Vec<(usize, f64)>,
    /// The largest slot of any result.
    pub(crate) largest: f64,
    /// The levels that each vector takes, and the most that lie between an input and a result.
    pub(crate) spent: Vec<usize>,
    pub(crate) depth: usize,
    /// Whether it rotates a value that awaits no rescale, which would have taken the noise away.
    pub(crate) rotates_settled: bool,
}

struct Scheduler<'a> {
    packed: &'a Packed,
    machine: Machine<'a>,
    values: Vec<Value>,
    leans: Vec<f64>,
    spent: Vec<usize>,
    input_scales: Vec<f64>,
    witnesses: Vec<Witness>,
    checkpoints: Vec<Checkpoint>,
    guarded: Vec<(usize, f64)>,
}

/// For each vector, the number that its last reader multiplies it by, without its power of two.
fn leans(packed: &Packed) -> Vec<f64> {
    let mut leans: Vec<Option<f64>> = vec![None; packed.vectors.len()];
    for (number, vector) in packed.vectors.iter().enumerate().rev() {
        let own = leans[number].unwrap_or(1.0);
        let mut ask = |operand: usize, factor: f64| {
            let lean = Some((own * factor).abs()).filter(|lean| lean.is_normal());
            leans[operand] = leans[operand].or(lean.map(|lean| lean / machine::power_below(lean)));
        };
        match &vector.wire {
            Wire::Rotate { operand, .. } | Wire::Steady { operand, .. } => ask(*operand, 1.0),
            Wire::Sum { terms, .. } => {
                for (operand, weights) in terms {
                    ask(*operand, if let Weights::Uniform(weight) = weights { *weight } else { 0.0 });
                }
            }
            _ => {}
        }
    }
    leans.into_iter().map(|lean| lean.unwrap_or(1.0)).collect()
}

impl Scheduler<'_> {
    fn compute(&mut self, number: usize) -> Result<(), Spent> {
        let (vector, machine, values) = (&self.packed.vectors[number], &mut self.machine, &self.values);
        let size = machine.chain.overshoot.map_or(vector.size, |most| vector.size.max(vector.bound / most));
        let aim = Aim { size, lean: self.leans[number] };
        let lowest = vector
            .wire
            .operands()
            .into_iter()
            .map(|operand| machine.current(values[operand]).settled_level())
            .min();
        let value = match vector.wire {
            Wire::Input(view) => {
                // A lean would tell the client a weight.
                let (level, scale) =
                    (machine.chain.top(), machine.scale_for(machine.chain.top(), Aim { lean: 1.0, ..aim }));
                self.input_scales[view] = scale;
                Value {
                    register: machine.push(Instruction::Input(view), level),
                    level,
                    scale,
                    size,
                    ..Value::default()
                }
            }
            Wire::Sum { ref terms, ref constant } => machine.sum(
                &terms.iter().map(|(term, weights)| (values[*term], weights.clone())).collect::<Vec<_>>(),
                constant,
                aim,
            )?,
            Wire::Rotate { operand, step, is_baby } => {
                let operand = if is_baby { machine.settled(values[operand]) } else { values[operand] };
                machine.rotated(operand, step)
            }
            Wire::Product(left, right) => machine.product(values[left], values[right], size)?,
            Wire::Series(operand, ref coefficients) => machine.series(values[operand], coefficients, aim)?,
            Wire::Double(operand) => machine.doubled(values[operand])?,
            Wire::Steady { operand, slack, absorbs } => {
                let value = machine.settled(values[operand]);
                self.checkpoints.push(Checkpoint {
                    register: value.register,
                    limit: slack * value.scale.abs(),
                    absorbs,
                    node: vector.node,
                });
                Value { size, ..value }
            }
            Wire::Witness(operand, guard) => {
                machine.testify(&mut self.witnesses, values[operand], guard)?;
                Value {
                    level: machine.current(values[operand]).level - 1,
                    ..machine.current(values[operand])
                }
            }
        };
        self.spent[number] = lowest.map_or(0, |lowest| lowest.saturating_sub(value.settled_level()));
        self.values[number] = value;
        Ok(())
    }

    fn levels_left(&self, vector: usize) -> usize {
        self.machine.current(self.values[vector]).settled_level() - self.machine.chain.floor
    }

    fn refresh(&mut self, vectors: &[usize]) -> Result<(), Spent> {
        let (machine, mut ready) = (&mut self.machine, Vec::<(Value, Value, bool)>::new());
        for &vector in vectors {
            let old = machine.settled(self.values[vector]);
            if ready.iter().all(|(other, ..)| other.register != old.register) {
                let vector = &self.packed.vectors[vector];
                let proved = vector.bound <= old.size;
                ready.push((old, machine.lightened(old, REFRESH_LOAD)?, proved));
                self.guarded.extend((!proved).then_some((vector.node, old.size)));
            }
        }
        let (level, mut unproved) = (machine.chain.top(), Vec::new());
        for (old, light, proved) in ready {
            let register = machine.push(Instruction::Bootstrap(light.register), level);
            let fresh = machine.replace(old, Value { register, level, ..light });
            unproved.extend((!proved).then_some(fresh));
        }
        // A value beyond its calibrated size comes back wrong, though still too large.
        for fresh in unproved {
            let variable = Value { scale: fresh.scale * fresh.size, ..fresh };
            let power = (0..REFRESH_DOUBLINGS).try_fold(variable, |value, _| machine.doubled(value))?;
            machine.testify(&mut self.witnesses, power, Guard::Range { doublings: REFRESH_DOUBLINGS })?;
        }
        Ok(())
    }

    /// Computes a group. Whenever the chain runs out, it starts again with its lowest operands refreshed.
    fn group(&mut self, number: usize) -> Result<(), Spent> {
        let (vectors, full) =
            (self.packed.group(number), self.machine.chain.top() - self.machine.chain.floor);
        loop {
            let (steps, checkpoints, witnesses) =
                (self.machine.steps.len(), self.checkpoints.len(), self.witnesses.clone());
            if vectors.clone().try_for_each(|vector| self.compute(vector)).is_ok() {
                return Ok(());
            }
            self.machine.truncate(steps);
            self.checkpoints.truncate(checkpoints);
            self.witnesses = witnesses;
            let operands = vectors.clone().flat_map(|vector| self.packed.vectors[vector].wire.operands());
            let mut operands: Vec<usize> = operands.filter(|&operand| operand < vectors.start).collect();
            operands.sort_unstable();
            operands.dedup();
            let lowest = operands.iter().map(|&operand| self.levels_left(operand)).min();
            let lowest = lowest
                .filter(|&lowest| lowest < full && self.machine.chain.overshoot.is_some())
                .ok_or(Spent)?;
            operands.retain(|&operand| self.levels_left(operand) == lowest);
            self.refresh(&operands)?;
        }
    }

    fn finish(mut self, output_sizes: &[OutputSize]) -> Schedule {
        let (machine, mut results, mut largest) = (&mut self.machine, Vec::new(), 0.0f64);
        for (output, size) in self.packed.outputs.iter().zip(output_sizes) {
            let values: Vec<Value> =
                output.vectors.iter().map(|&vector| machine.settled(self.values[vector])).collect();
            let scale = machine.public_scale(&values, size.bits);
            for value in values {
                let landed =
                    machine.combined(&[(value, Weights::ONE)], &Weights::ZERO, Value { scale, ..value });
                results.push((landed.register, scale));
            }
            largest = largest.max(scale * size.largest);
        }
        let (floor, threshold) = (machine.chain.floor, threshold(machine.chain.degree));
        for witness in &self.witnesses {
            results.push((machine.push(Instruction::Rescale(witness.register), floor), threshold));
            largest = largest.max(witness.reach * threshold);
        }
        let mut code = Code { steps: self.machine.steps, results };
        lower(&mut code, floor);
        let mut inputs: Vec<(usize, f64)> =
            self.input_scales.into_iter().map(|scale| (floor, scale)).collect();
        for step in &code.steps {
            if let Instruction::Input(view) = step.instruction {
                inputs[view].0 = step.level;
            }
        }
        let mut depths = Vec::<usize>::new();
        for (vector, spent) in self.packed.vectors.iter().zip(&self.spent) {
            depths.push(
                spent + vector.wire.operands().into_iter().map(|operand| depths[operand]).max().unwrap_or(0),
            );
        }
        let witnesses = self.witnesses.iter().map(|witness| witness.watch).collect();
        let depth = depths.into_iter().max().unwrap_or(0);
        Schedule {
            code,
            inputs,
            witnesses,
            checkpoints: self.checkpoints,
            guarded: self.guarded,
            largest,
            spent: self.spent,
            depth,
            rotates_settled: self.machine.rotates_settled,
        }
    }
}

/// Moves each step down to the highest level at which its result is read.
fn lower(code: &mut Code, floor: usize) {
    let mut needed = vec![floor; code.steps.len()];
    for (number, step) in code.steps.iter_mut().enumerate().rev() {
        let read_at = match step.instruction {
            Instruction::Rescale(_) => step.level + 1,
            Instruction::Bootstrap(_) => floor,
            _ => {
                step.level = step.level.min(needed[number]);
                step.level
            }
        };
        step.instruction
            .operands()
            .into_iter()
            .for_each(|operand| needed[operand] = read_at.max(needed[operand]));
    }
}

/// The steps for a chain, or else the graph's node at which that runs out.
pub(crate) fn schedule(
    packed: &Packed,
    chain: &Chain,
    cuts: Option<&Cuts>,
    output_sizes: &[OutputSize],
) -> Result<Schedule, usize> {
    let count = packed.vectors.len();
    let mut scheduler = Scheduler {
        packed,
        machine: Machine::new(chain),
        values: vec![Value::default(); count],
        leans: leans(packed),
        spent: vec![0; count],
        input_scales: vec![1.0; packed.views.len()],
        witnesses: Vec::new(),
        checkpoints: Vec::new(),
        guarded: Vec::new(),
    };
    for group in 0..packed.ends.len() {
        let planned = cuts.iter().flat_map(|cuts| &cuts[group]);
        let short: Vec<usize> = planned
            .filter(|&&(vector, needs)| scheduler.levels_left(vector) < needs)
            .map(|&(vector, _)| vector)
            .collect();
        scheduler
            .refresh(&short)
            .and_then(|()| scheduler.group(group))
            .map_err(|Spent| packed.vectors[packed.ends[group] - 1].node)?;
    }
    Ok(scheduler.finish(output_sizes))
}
