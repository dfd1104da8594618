//! Sums and products of ciphertexts whose scales are tracked, with rescaling and relinearization put off until
//! something needs them.
//!
//! A value's *load* is its scale times its size, over the usual scale of its level. Noise is least, relative to the
//! size, at a load of 1; a load above that grows with each product.

use std::collections::HashMap;
use std::rc::Rc;

use crate::base::shared::Shared;
use crate::ir::code::{Factors, Instruction, Step};
use crate::ir::contract::Contract;
use crate::ir::weights::{Transform, Weights};

/// Up to this load, a sum spends no level. Beyond it, the rounding of the next weights would outgrow the noise.
const SUM_LOAD: f64 = 8192.0;
const PRODUCT_LOAD: f64 = 64.0;
/// Primes differ a little, so a load that is meant to be 1 may be this.
const FULL_LOAD: f64 = 1.05;

/// The levels that a program may use.
#[derive(Debug, Clone)]
pub(crate) struct Chain {
    /// By level, up to the top one.
    pub(crate) primes: Vec<f64>,
    /// The lowest level.
    pub(crate) floor: usize,
    /// Near the primes above that level. Bootstrapping takes values at this scale.
    pub(crate) scale: f64,
    /// If it bootstraps, how many times its size a value's bound may be.
    pub(crate) overshoot: Option<f64>,
    pub(crate) degree: usize,
    /// If inputs, results and keys are settled already.
    pub(crate) contract: Option<Rc<Contract>>,
}

impl Chain {
    pub(crate) const NOMINAL_SCALE: f64 = (1u64 << 40) as f64;

    pub(crate) fn top(&self) -> usize {
        self.primes.len() - 1
    }

    /// One that is good enough to count steps on. Its primes are in no simple ratios, like real ones.
    pub(crate) fn nominal(levels: usize, overshoot: Option<f64>) -> Self {
        let prime =
            |level: usize| Self::NOMINAL_SCALE * (1.0 - 1e-4 * (level as f64 + 2.0).sqrt().sin().abs());
        Self {
            primes: (0..=levels).map(prime).collect(),
            floor: 0,
            scale: Self::NOMINAL_SCALE,
            overshoot,
            degree: 65536,
            contract: None,
        }
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Value {
    pub(super) register: usize,
    pub(super) level: usize,
    /// Of either sign, so a product with a number is free.
    pub(super) scale: f64,
    pub(super) size: f64,
    /// Whether it awaits a rescale.
    pub(super) raised: bool,
    pub(super) triple: bool,
}

impl Value {
    pub(super) fn settled_level(&self) -> usize {
        self.level - usize::from(self.raised)
    }
}

/// What a step that can give any scale should give.
#[derive(Debug, Clone, Copy)]
pub(super) struct Aim {
    pub(super) size: f64,
    /// The factor that it will be multiplied by, which its scale should cancel.
    pub(super) next_factor: f64,
}

/// The chain has run out.
pub(super) struct Spent;

/// A register's cheaper form, and the factor between their scales.
#[derive(Clone, Copy)]
struct Successor {
    value: Value,
    factor: f64,
}

pub(super) struct Machine<'a> {
    pub(super) chain: &'a Chain,
    /// For each level, the scale whose square is rescaled to the next one's.
    usual: Vec<f64>,
    pub(super) steps: Vec<Step>,
    /// The graph's node that each step serves, and that new ones will.
    pub(super) nodes: Vec<usize>,
    pub(super) node: usize,
    pub(super) rotates_settled: bool,
    /// See `Schedule::bounds`.
    pub(super) bounds: Vec<(usize, f64)>,
    successors: HashMap<usize, Successor>,
}

/// The largest power of two up to `value`.
pub(super) fn power_below(value: f64) -> f64 {
    value.log2().floor().exp2()
}

/// The factor, within a power of two of the smallest, that makes whole numbers of all the `ratios`.
fn common_scale(ratios: &[f64]) -> Option<f64> {
    let least = ratios.iter().fold(f64::INFINITY, |least, ratio| ratio.abs().min(least));
    let is_whole = |x: f64| (x - x.round()).abs() <= 4e-15 * x.abs();
    (0..14)
        .map(|log| f64::from(log).exp2() / least)
        .find(|scale| ratios.iter().all(|ratio| is_whole(ratio * scale)))
}

impl<'a> Machine<'a> {
    pub(super) fn new(chain: &'a Chain) -> Self {
        let mut usual = vec![chain.scale; chain.primes.len()];
        (chain.floor + 1..usual.len())
            .for_each(|level| usual[level] = (usual[level - 1] * chain.primes[level]).sqrt());
        Self {
            chain,
            usual,
            steps: Vec::new(),
            nodes: Vec::new(),
            node: 0,
            rotates_settled: false,
            bounds: Vec::new(),
            successors: HashMap::new(),
        }
    }

    pub(super) fn push(&mut self, instruction: Instruction, level: usize) -> usize {
        self.steps.push(Step { instruction, level });
        self.nodes.push(self.node);
        self.steps.len() - 1
    }

    /// Forgets the steps from this one on.
    pub(super) fn truncate(&mut self, count: usize) {
        self.steps.truncate(count);
        self.nodes.truncate(count);
        self.bounds.retain(|own| own.0 < count);
        self.successors.retain(|_, successor| successor.value.register < count);
    }

    /// Notes that no lane of a value is larger than this.
    pub(super) fn bounded(&mut self, value: Value, bound: f64) -> Value {
        self.bounds.push((value.register, bound * value.scale.abs()));
        value
    }

    pub(super) fn load(&self, value: Value) -> f64 {
        (value.scale * value.size).abs() / self.usual[value.level].powi(1 + i32::from(value.raised))
    }

    /// The scale at `level` that gives a load from a half to 1.
    pub(super) fn scale_for(&self, level: usize, Aim { size, next_factor }: Aim) -> f64 {
        self.usual[level] * next_factor * power_below(1.001 / (size * next_factor))
    }

    /// One scale for an output's ciphertexts that says nothing of the weights but a power of two. Unless they have such
    /// scales already, it is `2^bits` times as large, and whole factors bring them to it within that many bits.
    pub(super) fn public_scale(&self, values: &[Value], bits: f64) -> f64 {
        let (usual, largest) =
            (self.usual[values[0].level], values.iter().fold(0.0, |most, own| own.scale.abs().max(most)));
        let nearest = |scale: f64| usual * (scale.abs() / usual).log2().round().exp2();
        if values.iter().all(|value| (value.scale.abs() / nearest(value.scale) - 1.0).abs() < 2e-14) {
            nearest(largest)
        } else {
            (largest.log2() + bits).ceil().exp2()
        }
    }

    /// A settled value at this scale, with so many bits of it right: by a whole factor, or else by spending a level.
    pub(super) fn at_scale(&mut self, value: Value, scale: f64, bits: f64) -> Option<Value> {
        let is_whole = |factor: f64| (factor.round() / factor - 1.0).abs() <= (1.0 - bits).exp2();
        let (term, raised) = ([(value, Weights::ONE)], self.raised_for(value.level, scale, value.size));
        if is_whole(scale / value.scale) {
            return Some(self.combined(&term, &Weights::ZERO, Value { scale, ..value }));
        }
        (value.level > self.chain.floor && is_whole(raised.scale / value.scale)).then(|| {
            let raised = self.combined(&term, &Weights::ZERO, raised);
            self.rescaled(raised)
        })
    }

    /// The value in the most finished form that has been made of it.
    pub(super) fn current(&self, mut value: Value) -> Value {
        while let Some(&Successor { value: next, factor }) = self.successors.get(&value.register) {
            value = Value { scale: value.scale * factor, size: value.size, ..next };
        }
        value
    }

    pub(super) fn replace(&mut self, old: Value, value: Value) -> Value {
        self.successors.insert(old.register, Successor { value, factor: value.scale / old.scale });
        value
    }

    /// Multiplied by the power of two that brings its load nearest to 1 from below.
    pub(super) fn boosted(&mut self, value: Value) -> Value {
        let factor = power_below(FULL_LOAD / self.load(value)).min(self.chain.scale);
        if factor < 2.0 {
            return value;
        }
        let register = self
            .push(Instruction::Combine { terms: vec![(value.register, factor)], constant: 0.0 }, value.level);
        Value { register, scale: value.scale * factor, ..value }
    }

    pub(super) fn rescaled(&mut self, value: Value) -> Value {
        let (level, scale) = (value.level - 1, value.scale / self.chain.primes[value.level]);
        Value {
            register: self.push(Instruction::Rescale(value.register), level),
            level,
            scale,
            raised: false,
            triple: false,
            ..value
        }
    }

    pub(super) fn settled(&mut self, value: Value) -> Value {
        let value = self.current(value);
        if !value.raised {
            return value;
        }
        let boosted = self.boosted(value);
        let settled = self.rescaled(boosted);
        self.replace(value, settled)
    }

    pub(super) fn rotated(&mut self, value: Value, step: usize) -> Value {
        let mut value = self.current(value);
        if value.triple {
            let register = self.push(Instruction::Relinearize(value.register), value.level);
            value = self.replace(value, Value { register, triple: false, ..value });
        }
        self.rotates_settled |= !value.raised;
        Value { register: self.push(Instruction::Rotate(value.register, step), value.level), ..value }
    }

    /// `Σ weights · term + constant` at this level and scale. A term's scale divides that, or lies far below it.
    pub(super) fn combined(&mut self, terms: &[(Value, Weights)], constant: &Weights, like: Value) -> Value {
        let (mut numbers, mut plaintexts) = (Vec::new(), Vec::new());
        for (term, weights) in terms {
            match weights {
                Weights::Uniform(weight) => {
                    numbers.push((term.register, (weight * like.scale / term.scale).round()))
                }
                other => plaintexts.push((
                    term.register,
                    Factors { weights: other.clone(), scale: like.scale / term.scale },
                )),
            }
        }
        if !plaintexts.is_empty() {
            numbers.push((self.push(Instruction::Weigh(plaintexts), like.level), 1.0));
        }
        let uniform =
            if let Weights::Uniform(constant) = constant { (constant * like.scale).round() } else { 0.0 };
        let mut register = match numbers[..] {
            [(only, 1.0)] if uniform == 0.0 && self.steps[only].level == like.level => only,
            _ => self.push(Instruction::Combine { terms: numbers, constant: uniform }, like.level),
        };
        if constant.as_number().is_none() {
            register = self.push(
                Instruction::Offset(register, Factors { weights: constant.clone(), scale: like.scale }),
                like.level,
            );
        }
        Value { register, triple: terms.iter().any(|(term, _)| term.triple), ..like }
    }

    /// A value to be made at `level`, that a rescale will take to `scale`.
    pub(super) fn raised_for(&self, level: usize, scale: f64, size: f64) -> Value {
        Value { level, scale: scale * self.chain.primes[level], size, raised: true, ..Value::default() }
    }

    /// The level below this one, if there is one.
    pub(super) fn below(&self, level: usize, by: usize) -> Result<usize, Spent> {
        level.checked_sub(by).filter(|&lower| lower >= self.chain.floor).ok_or(Spent)
    }

    fn all_settled(&mut self, terms: &[(Value, Weights)]) -> Vec<(Value, Weights)> {
        terms.iter().map(|(term, weights)| (self.settled(*term), weights.clone())).collect()
    }

    /// The most load for a result at this level. From the lowest, only a refresh could bring it down.
    fn most_load(&self, level: usize, otherwise: f64) -> f64 {
        if self.chain.overshoot.is_some() && level == self.chain.floor { FULL_LOAD } else { otherwise }
    }

    /// The sum without spending a level, if the lowest terms' weights and scales are in whole ratios.
    fn free_sum(&mut self, terms: &[(Value, Weights)], constant: &Weights, size: f64) -> Option<Value> {
        let level = terms.iter().map(|(term, _)| term.settled_level()).min()?;
        let (mut lowest, higher): (Vec<_>, Vec<_>) =
            terms.iter().cloned().partition(|(term, _)| term.settled_level() == level);
        if lowest.iter().any(|(term, _)| !term.raised) {
            lowest = self.all_settled(&lowest);
        }
        let ratio = |(term, weights): &(Value, Weights)| match *weights {
            Weights::Uniform(weight) if weight != 0.0 => Some(weight / term.scale),
            _ => None,
        };
        let ratios = lowest.iter().map(ratio).collect::<Option<Vec<f64>>>()?;
        let mut like = Value { scale: common_scale(&ratios)?.copysign(ratios[0]), size, ..lowest[0].0 };
        if terms.len() > 1 || *constant != Weights::ZERO {
            like.scale *= power_below(FULL_LOAD / self.load(like)).max(1.0);
        }
        (self.load(like) <= self.most_load(level, SUM_LOAD).max(self.load(lowest[0].0))).then_some(())?;
        let higher = self.all_settled(&higher);
        if like.raised || higher.is_empty() {
            lowest.extend(higher);
        } else {
            let rest = self.combined(&higher, &Weights::ZERO, self.raised_for(level + 1, like.scale, size));
            lowest.push((self.rescaled(rest), Weights::ONE));
        }
        Some(self.combined(&lowest, constant, like))
    }

    fn paid_sum(&mut self, terms: &[(Value, Weights)], constant: &Weights, aim: Aim) -> Result<Value, Spent> {
        let terms = self.all_settled(terms);
        let level = terms.iter().map(|(term, _)| term.level).min().ok_or(Spent)?;
        let like = self.raised_for(level, self.scale_for(self.below(level, 1)?, aim), aim.size);
        Ok(self.combined(&terms, constant, like))
    }

    pub(super) fn sum(
        &mut self,
        terms: &[(Value, Weights)],
        constant: &Weights,
        aim: Aim,
    ) -> Result<Value, Spent> {
        if let [(zero, Weights::Uniform(0.0))] = terms {
            // An encryption of zero has any scale.
            let zero = Value { scale: self.scale_for(zero.level, aim), size: aim.size, ..*zero };
            return Ok(self.combined(&[(zero, Weights::ONE)], constant, zero));
        }
        let terms: Vec<_> =
            terms.iter().map(|(term, weights)| (self.current(*term), weights.clone())).collect();
        self.free_sum(&terms, constant, aim.size).map_or_else(|| self.paid_sum(&terms, constant, aim), Ok)
    }

    pub(super) fn transformed(
        &mut self,
        value: Value,
        transform: &Shared<Transform>,
        aim: Aim,
    ) -> Result<Value, Spent> {
        let value = self.settled(value);
        let like = self.raised_for(value.level, self.scale_for(self.below(value.level, 1)?, aim), aim.size);
        let instruction = Instruction::Transform(value.register, transform.clone(), like.scale / value.scale);
        self.rotates_settled |= !transform.babies().is_empty();
        Ok(Value { register: self.push(instruction, like.level), ..like })
    }

    /// Settled, with a load of at most `most`, which may take a level.
    pub(super) fn lightened(&mut self, value: Value, most: f64) -> Result<Value, Spent> {
        let value = self.settled(value);
        if self.load(value) <= most {
            return Ok(self.boosted(value));
        }
        let lighter = self.paid_sum(
            &[(value, Weights::ONE)],
            &Weights::ZERO,
            Aim { size: value.size, next_factor: 1.0 },
        )?;
        Ok(self.settled(lighter))
    }

    /// The product of two settled values.
    pub(super) fn multiplied(&mut self, left: Value, right: Value, size: f64) -> Result<Value, Spent> {
        let level = self.below(left.level.min(right.level), 1)? + 1;
        let register = self.push(Instruction::Multiply(vec![(left.register, right.register)]), level);
        Ok(Value { register, level, scale: left.scale * right.scale, size, raised: true, triple: true })
    }

    pub(super) fn product(&mut self, left: Value, right: Value, size: f64) -> Result<Value, Spent> {
        let mut pair = [self.settled(left), self.settled(right)];
        // The higher operand comes first, since a level of its own is free.
        pair.sort_by_key(|value| std::cmp::Reverse(value.level));
        for side in 0..2 {
            let level = pair[0].level.min(pair[1].level);
            let load = (pair[0].scale * pair[1].scale * size).abs() / self.usual[level].powi(2);
            let most = if pair[side].level > level { 2.0 } else { PRODUCT_LOAD };
            if load > self.most_load(level.saturating_sub(1), most) && self.load(pair[side]) > FULL_LOAD {
                let (old, lighter) = (pair[side], self.lightened(pair[side], FULL_LOAD)?);
                let same = |value: Value| Value {
                    scale: lighter.scale * value.scale / old.scale,
                    size: value.size,
                    ..lighter
                };
                pair = pair.map(|value| if value.register == old.register { same(value) } else { value });
            }
        }
        self.multiplied(pair[0], pair[1], size)
    }
}
