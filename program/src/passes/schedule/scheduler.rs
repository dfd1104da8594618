//! Follows an itinerary through a packed program, and writes its steps.

use std::collections::BTreeMap;

use super::groups::range_guards;
use super::itinerary::Itinerary;
use super::machine::{self, Aim, Chain, Machine, Spent, Value};
use super::witness::{Witness, threshold};
use crate::ir::code::{Code, Instruction, Step};
use crate::ir::contract::Watch;
use crate::ir::packed::{Packed, Wire};
use crate::ir::stage::Guard;
use crate::ir::table::DIGITS;
use crate::ir::weights::Weights;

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

/// A register that holds a forest's score at this scale; see [`Wire::Score`].
#[derive(Debug, Clone, Copy)]
pub(crate) struct Score {
    pub(crate) register: usize,
    pub(crate) scale: f64,
    pub(crate) input: usize,
    pub(crate) score: usize,
}

#[derive(Debug, Clone)]
pub(crate) struct Schedule {
    pub(crate) code: Code,
    /// The graph's node that each step serves.
    pub(crate) nodes: Vec<usize>,
    /// The level and scale of each input.
    pub(crate) inputs: Vec<(usize, f64)>,
    pub(crate) witnesses: Vec<Watch>,
    pub(crate) checkpoints: Vec<Checkpoint>,
    pub(crate) scores: Vec<Score>,
    /// The nodes that are guarded as they are refreshed, each with its calibrated size.
    pub(crate) guarded: Vec<(usize, f64)>,
    /// Registers, each with the largest slot that it has without noise, for a record that no guard refuses.
    pub(crate) bounds: Vec<(usize, f64)>,
    /// The largest slot of any result.
    pub(crate) largest: f64,
    /// The levels that each vector takes, and the most that lie between an input and a result.
    pub(crate) spent: Vec<usize>,
    pub(crate) depth: usize,
    /// Whether it rotates a value that awaits no rescale, which would have taken the noise away.
    pub(crate) rotates_settled: bool,
}

impl Schedule {
    /// Has inputs arrive at the levels that `raised` makes of their numbers and levels. Their readers bring them down.
    pub(crate) fn raise_inputs(&mut self, raised: impl Fn(usize, usize) -> usize) {
        self.inputs.iter_mut().enumerate().for_each(|(input, own)| own.0 = raised(input, own.0));
        for step in &mut self.code.steps {
            if let Instruction::Input(input) = step.instruction {
                step.level = self.inputs[input].0;
            }
        }
    }
}

struct Scheduler<'a> {
    packed: &'a Packed,
    machine: Machine<'a>,
    values: Vec<Value>,
    next_factors: Vec<f64>,
    spent: Vec<usize>,
    input_scales: Vec<f64>,
    witnesses: Vec<Witness>,
    checkpoints: Vec<Checkpoint>,
    scores: Vec<Score>,
    guarded: Vec<(usize, f64)>,
    /// For a vector, the last group that guards its range.
    range_guards: BTreeMap<usize, usize>,
}

/// For each vector, the number that its last reader multiplies it by, without its power of two.
fn next_factors(packed: &Packed) -> Vec<f64> {
    let mut next_factors: Vec<Option<f64>> = vec![None; packed.vectors.len()];
    for (number, vector) in packed.vectors.iter().enumerate().rev() {
        let own = next_factors[number].unwrap_or(1.0);
        let mut ask = |operand: usize, factor: f64| {
            let next_factor = Some((own * factor).abs()).filter(|next_factor| next_factor.is_normal());
            next_factors[operand] = next_factors[operand]
                .or(next_factor.map(|next_factor| next_factor / machine::power_below(next_factor)));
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
    next_factors.into_iter().map(|next_factor| next_factor.unwrap_or(1.0)).collect()
}

impl Scheduler<'_> {
    /// Its operands come down to the `ceiling`.
    fn compute(&mut self, number: usize, ceiling: usize) -> Result<(), Spent> {
        let (vector, machine) = (&self.packed.vectors[number], &mut self.machine);
        machine.node = vector.node;
        let lowered = |operand: usize| {
            let value = machine.current(self.values[operand]);
            (
                operand,
                if value.settled_level() > ceiling {
                    Value { level: ceiling, ..machine.settled(value) }
                } else {
                    value
                },
            )
        };
        let values: BTreeMap<usize, Value> = vector.wire.operands().into_iter().map(lowered).collect();
        let size = machine.chain.overshoot.map_or(vector.size, |most| vector.size.max(vector.bound / most));
        let aim = Aim { size, next_factor: self.next_factors[number] };
        let lowest = values.values().map(Value::settled_level).min();
        let value = match vector.wire {
            Wire::Input(input) => {
                // A scale that cancelled the next factor would tell the client a weight.
                let (top, contract) = (machine.chain.top(), machine.chain.contract.as_ref());
                let free = (top, machine.scale_for(top, Aim { next_factor: 1.0, ..aim }));
                let (level, scale) = contract.map_or(free, |own| own.entries[input]);
                let level = level.clamp(machine.chain.floor, top);
                self.input_scales[input] = scale;
                Value {
                    register: machine.push(Instruction::Input(input), level),
                    level,
                    scale,
                    size,
                    ..Value::default()
                }
            }
            Wire::Sum { ref terms, ref constant } => machine.sum(
                &terms.iter().map(|(term, weights)| (values[term], weights.clone())).collect::<Vec<_>>(),
                constant,
                aim,
            )?,
            Wire::Rotate { operand, step, is_baby } => {
                let operand = if is_baby { machine.settled(values[&operand]) } else { values[&operand] };
                machine.rotated(operand, step)
            }
            Wire::Transform(operand, ref transform) => {
                machine.transformed(values[&operand], transform, aim)?
            }
            Wire::Product(left, right) => machine.product(values[&left], values[&right], size)?,
            Wire::Series(operand, ref polynomial) => machine.series(values[&operand], polynomial, aim)?,
            Wire::Double(operand) => machine.doubled(values[&operand])?,
            Wire::Steady { operand, slack, absorbs } => {
                let value = machine.settled(values[&operand]);
                self.checkpoints.extend(slack.is_finite().then_some(Checkpoint {
                    register: value.register,
                    limit: slack * value.scale.abs(),
                    absorbs,
                    node: vector.node,
                }));
                Value { size, ..value }
            }
            Wire::Score { operand, input, score } => {
                // It gets a register of its own, as two scores may be alike.
                let value = machine.settled(values[&operand]);
                let copy = Instruction::Combine { terms: vec![(value.register, 1.0)], constant: 0.0 };
                let register = machine.push(copy, value.level);
                self.scores.push(Score { register, scale: value.scale, input, score });
                Value { register, size, ..value }
            }
            Wire::Witness(operand, guard) => {
                machine.add_to_witness(&mut self.witnesses, values[&operand], guard)?;
                Value {
                    level: machine.current(values[&operand]).level - 1,
                    ..machine.current(values[&operand])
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

    /// Before the group with this number.
    fn refresh(&mut self, vectors: &[usize], group: usize) -> Result<(), Spent> {
        let (machine, mut ready) = (&mut self.machine, Vec::<(Value, Value, bool)>::new());
        machine.node = self.packed.vectors[self.packed.ends[group] - 1].node;
        for &number in vectors {
            let old = machine.settled(self.values[number]);
            if ready.iter().all(|(other, ..)| other.register != old.register) {
                let vector = &self.packed.vectors[number];
                // A guard that is yet to come does the work of the one that would follow the refresh.
                let is_watched =
                    old.size >= 1.0 && self.range_guards.get(&number).is_some_and(|&own| own >= group);
                let proved = vector.bound <= old.size || is_watched;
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
            machine.add_to_witness(
                &mut self.witnesses,
                power,
                Guard::Range { doublings: REFRESH_DOUBLINGS },
            )?;
        }
        Ok(())
    }

    /// The highest level at which a contract's keys serve a group. Only a bootstrap can bring a value above that.
    fn key_ceiling(&self, group: usize) -> usize {
        let Some(contract) = self.machine.chain.contract.as_ref().filter(|own| own.bootstraps) else {
            return usize::MAX;
        };
        let steps =
            self.packed.vectors[self.packed.group(group)].iter().flat_map(|vector| match &vector.wire {
                Wire::Rotate { step, .. } => vec![*step],
                Wire::Transform(_, transform) => transform.steps().collect(),
                Wire::Product(..) | Wire::Series(..) | Wire::Double(_) => vec![0],
                _ => Vec::new(),
            });
        let highest = steps.filter_map(|step| contract.key_level(step)).max();
        highest.map_or(usize::MAX, |level| level.max(self.machine.chain.floor))
    }

    /// Computes a group. Whenever the chain runs out, it starts again: with no ceiling, and then with its lowest operands
    /// refreshed.
    fn group(&mut self, number: usize, mut ceiling: Option<usize>) -> Result<(), Spent> {
        let (vectors, full) =
            (self.packed.group(number), self.machine.chain.top() - self.machine.chain.floor);
        loop {
            let (steps, checkpoints, witnesses) =
                (self.machine.steps.len(), self.checkpoints.len(), self.witnesses.clone());
            let highest = ceiling
                .map_or(usize::MAX, |levels| self.machine.chain.floor + levels)
                .min(self.key_ceiling(number));
            if vectors.clone().try_for_each(|vector| self.compute(vector, highest)).is_ok() {
                return Ok(());
            }
            self.machine.truncate(steps);
            self.checkpoints.truncate(checkpoints);
            self.scores.retain(|own| own.register < steps);
            self.witnesses = witnesses;
            if ceiling.take().is_some() {
                continue;
            }
            let operands = vectors.clone().flat_map(|vector| self.packed.vectors[vector].wire.operands());
            let mut operands: Vec<usize> = operands.filter(|&operand| operand < vectors.start).collect();
            operands.sort_unstable();
            operands.dedup();
            let lowest = operands.iter().map(|&operand| self.levels_left(operand)).min();
            let lowest = lowest
                .filter(|&lowest| lowest < full && self.machine.chain.overshoot.is_some())
                .ok_or(Spent)?;
            operands.retain(|&operand| self.levels_left(operand) == lowest);
            self.refresh(&operands, number)?;
        }
    }

    /// In the order of a contract's, where `None` is one that has nothing to watch. Any that it lacks come last.
    fn ordered_witnesses(&self) -> Vec<(Watch, Option<Witness>)> {
        let mut rest = self.witnesses.clone();
        let expected = self.machine.chain.contract.iter().flat_map(|own| &own.witnesses);
        let take = |&watch: &Watch| {
            (watch, rest.iter().position(|own| own.watch == watch).map(|own| rest.remove(own)))
        };
        let expected: Vec<_> = expected.map(take).collect();
        expected.into_iter().chain(rest.into_iter().map(|own| (own.watch, Some(own)))).collect()
    }

    /// A result that cannot have a contract's scale keeps its own.
    fn finish(mut self, output_sizes: &[OutputSize]) -> Schedule {
        let witnesses = self.ordered_witnesses();
        let (machine, mut results, mut largest) = (&mut self.machine, Vec::new(), 0.0f64);
        for (output, size) in self.packed.outputs.iter().zip(output_sizes) {
            let values: Vec<Value> =
                output.vectors.iter().map(|&vector| machine.settled(self.values[vector])).collect();
            let free = machine.public_scale(&values, size.bits);
            for value in values {
                let wanted = machine.chain.contract.as_ref().map(|own| own.scales[results.len()]);
                let fitted =
                    wanted.and_then(|scale| Some((machine.at_scale(value, scale, size.bits)?, scale)));
                let (landed, scale) = fitted.unwrap_or_else(|| {
                    (
                        machine.combined(
                            &[(value, Weights::ONE)],
                            &Weights::ZERO,
                            Value { scale: free, ..value },
                        ),
                        free,
                    )
                });
                results.push((landed.register, scale));
                largest = largest.max(scale * size.largest);
            }
        }
        let (floor, threshold) = (machine.chain.floor, threshold(machine.chain.degree));
        for (_, witness) in &witnesses {
            let silent = || Instruction::Combine { terms: vec![(results[0].0, 0.0)], constant: 0.0 };
            let instruction = witness.map_or_else(silent, |own| Instruction::Rescale(own.register));
            results.push((machine.push(instruction, floor), threshold));
            largest = largest.max(witness.map_or(0.0, |own| own.reach) * threshold);
        }
        let mut code = Code { steps: self.machine.steps, results };
        lower(&mut code, floor);
        level_digits(&mut code, self.packed);
        let mut inputs: Vec<(usize, f64)> =
            self.input_scales.into_iter().map(|scale| (floor, scale)).collect();
        for step in &code.steps {
            if let Instruction::Input(input) = step.instruction {
                inputs[input].0 = step.level;
            }
        }
        let mut depths = Vec::<usize>::new();
        for (vector, spent) in self.packed.vectors.iter().zip(&self.spent) {
            depths.push(
                spent + vector.wire.operands().into_iter().map(|operand| depths[operand]).max().unwrap_or(0),
            );
        }
        let witnesses = witnesses.into_iter().map(|(watch, _)| watch).collect();
        let depth = depths.into_iter().max().unwrap_or(0);
        Schedule {
            code,
            nodes: self.machine.nodes,
            inputs,
            witnesses,
            checkpoints: self.checkpoints,
            scores: self.scores,
            guarded: self.guarded,
            bounds: self.machine.bounds,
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
    // Hoisted rotations are all made at the level of the highest.
    for run in code.runs().collect::<Vec<_>>() {
        let highest = code.steps[run.clone()].iter().fold(floor, |highest, step| highest.max(step.level));
        code.steps[run]
            .iter_mut()
            .filter(|step| matches!(step.instruction, Instruction::Rotate(..)))
            .for_each(|step| step.level = highest);
    }
}

/// Gives all digits the level of the highest. The others' would tell a client which digits the thresholds have.
fn level_digits(code: &mut Code, packed: &Packed) {
    let is_digit = |step: &Step| matches!(step.instruction, Instruction::Input(own) if packed.inputs[own].input == DIGITS);
    let highest =
        code.steps.iter().filter(|step| is_digit(step)).fold(0, |highest, step| step.level.max(highest));
    code.steps.iter_mut().filter(|step| is_digit(step)).for_each(|step| step.level = highest);
}

/// The steps for a chain, or else the graph's node at which that runs out.
pub(crate) fn schedule(
    packed: &Packed,
    chain: &Chain,
    itinerary: &Itinerary,
    output_sizes: &[OutputSize],
) -> Result<Schedule, usize> {
    let count = packed.vectors.len();
    let mut scheduler = Scheduler {
        packed,
        machine: Machine::new(chain),
        values: vec![Value::default(); count],
        next_factors: next_factors(packed),
        spent: vec![0; count],
        input_scales: vec![1.0; packed.inputs.len()],
        witnesses: Vec::new(),
        checkpoints: Vec::new(),
        scores: Vec::new(),
        guarded: Vec::new(),
        range_guards: range_guards(packed),
    };
    for group in 0..packed.ends.len() {
        let planned = itinerary.refreshes.get(&group).into_iter().flatten();
        let short: Vec<usize> = planned
            .filter(|&&(vector, needs)| scheduler.levels_left(vector) < needs)
            .map(|&(vector, _)| vector)
            .collect();
        scheduler
            .refresh(&short, group)
            .and_then(|()| scheduler.group(group, itinerary.ceilings.get(&group).copied()))
            .map_err(|Spent| packed.vectors[packed.ends[group] - 1].node)?;
    }
    let schedule = scheduler.finish(output_sizes);
    debug_assert_eq!(
        schedule.code.verify(packed.lanes, chain.top(), packed.inputs.len()),
        Ok(()),
        "{}",
        schedule.code
    );
    Ok(schedule)
}
