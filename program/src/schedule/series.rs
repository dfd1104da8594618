//! Chebyshev series by baby steps and giant steps, in the least depth. Each quotient is made at the scale that its
//! product needs, so the products of one sum share a relinearization.

use std::collections::HashMap;

use super::machine::{Aim, Machine, Spent, Value};
use crate::code::Instruction;
use crate::layout::Weights;

/// The load that the highest power may reach.
const POWER_LOAD: f64 = 16.0;

/// The levels that `T_degree` takes.
fn depth(degree: usize) -> usize {
    degree.next_power_of_two().ilog2() as usize
}

fn trimmed(coefficients: &[f64]) -> &[f64] {
    &coefficients[..coefficients.iter().rposition(|&c| c != 0.0).unwrap_or(0) + 1]
}

/// The quotient and the remainder by `T_giant`, of a series of less than twice that degree.
fn divided(coefficients: &[f64], giant: usize) -> (Vec<f64>, Vec<f64>) {
    let (mut remainder, mut quotient) = (coefficients[..giant].to_vec(), coefficients[giant..].to_vec());
    for (offset, c) in quotient.iter_mut().enumerate().skip(1) {
        remainder[giant - offset] -= *c;
        *c *= 2.0;
    }
    (trimmed(&quotient).to_vec(), trimmed(&remainder).to_vec())
}

struct Powers<'m, 'a> {
    machine: &'m mut Machine<'a>,
    /// Settled, by degree.
    known: HashMap<usize, Value>,
    /// Degrees up to this are summed as they are.
    babies: usize,
}

impl Machine<'_> {
    /// `2 · left · right − other`, or less 1 if there is no other. All are settled, and within ±1.
    fn recurrence(&mut self, left: Value, right: Value, other: Option<Value>) -> Result<Value, Spent> {
        let product = self.multiplied(left, right, 1.0)?;
        let mut like = Value { scale: product.scale / 2.0, ..product };
        like.scale *= super::machine::power_below(1.2 / self.load(like)).max(1.0);
        let terms: Vec<_> = [(product, Weights::Uniform(2.0))]
            .into_iter()
            .chain(other.map(|other| (other, Weights::Uniform(-1.0))))
            .collect();
        let raised = self.combined(&terms, &Weights::Uniform(if other.is_some() { 0.0 } else { -1.0 }), like);
        Ok(self.rescaled(raised))
    }

    /// `2x² − 1`.
    pub(super) fn doubled(&mut self, value: Value) -> Result<Value, Spent> {
        let value = self.lightened(Value { size: 1.0, ..value }, 1.4)?;
        self.recurrence(value, value, None)
    }

    pub(super) fn series(&mut self, operand: Value, coefficients: &[f64], aim: Aim) -> Result<Value, Spent> {
        // Rounding leaves specks where an odd or even function has zeros.
        let speck = 1e-15 * coefficients.iter().map(|c| c.abs()).sum::<f64>();
        let coefficients: Vec<f64> =
            coefficients.iter().map(|&c| if c.abs() > speck { c } else { 0.0 }).collect();
        let levels = depth(coefficients.len());
        let x = self.lightened(
            Value { size: 1.0, ..operand },
            POWER_LOAD.powf((coefficients.len() as f64).recip()),
        )?;
        let level = self.below(x.level, levels)?;
        let like = self.raised_for(level + 1, self.scale_for(level, aim), aim.size);
        let is_sparse = coefficients.iter().skip(2).step_by(2).all(|&c| c == 0.0)
            || coefficients.iter().skip(1).step_by(2).all(|&c| c == 0.0);
        let babies = 1 << ((levels + usize::from(is_sparse)) / 2).max(1);
        Powers { machine: self, known: HashMap::from([(1, x)]), babies }
            .raised(trimmed(&coefficients).to_vec(), like)
    }
}

impl Powers<'_, '_> {
    fn power(&mut self, degree: usize) -> Result<Value, Spent> {
        if let Some(&known) = self.known.get(&degree) {
            return Ok(known);
        }
        // A power of two in each product keeps an odd series to odd powers and those.
        let large = if degree.is_multiple_of(2) { degree / 2 } else { 1 << degree.ilog2() };
        let (left, right) = (self.power(large)?, self.power(degree - large)?);
        let other = (2 * large > degree).then(|| self.power(2 * large - degree)).transpose()?;
        let power = self.machine.recurrence(left, right, other)?;
        self.known.insert(degree, power);
        Ok(power)
    }

    /// The series at the level and scale of `like`.
    fn raised(&mut self, mut coefficients: Vec<f64>, like: Value) -> Result<Value, Spent> {
        let (room, mut pairs, mut terms) = (self.known[&1].level - like.level, Vec::new(), Vec::new());
        while coefficients.len() > self.babies || depth(coefficients.len() - 1) > room {
            let giant = 1 << (coefficients.len() - 1).ilog2();
            let (power, (quotient, remainder)) = (self.power(giant)?, divided(&coefficients, giant));
            if let [constant] = quotient[..] {
                terms.push((power, Weights::Uniform(constant)));
            } else {
                let factor = self.raised(
                    quotient,
                    self.machine.raised_for(like.level + 1, like.scale / power.scale, like.size),
                )?;
                pairs.push((self.machine.rescaled(factor).register, power.register));
            }
            coefficients = remainder;
        }
        for (degree, &c) in coefficients.iter().enumerate().skip(1).filter(|&(_, &c)| c != 0.0) {
            terms.push((self.power(degree)?, Weights::Uniform(c)));
        }
        if !pairs.is_empty() {
            let register = self.machine.push(Instruction::Multiply(pairs), like.level);
            terms.push((Value { register, triple: true, ..like }, Weights::ONE));
        }
        if terms.is_empty() {
            terms.push((self.known[&1], Weights::ZERO));
        }
        Ok(self.machine.combined(&terms, &Weights::Uniform(coefficients[0]), like))
    }
}
