//! What exact comparisons, look-ups and masks ask of a program's inputs.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::array::{Expression, Operation, in_order};
use crate::ir::function::Function;
use crate::ir::interval::Interval;
use crate::{Error, Result};

/// By the inputs' ids.
#[derive(Default)]
pub(crate) struct Demands {
    pub(crate) whole: HashSet<u64>,
    /// For each value.
    pub(crate) limits: HashMap<u64, Vec<Interval>>,
}

/// Of each value, whatever the inputs are.
fn bounds(root: &Arc<Expression>) -> Vec<Interval> {
    let mut known = HashMap::<u64, Vec<Interval>>::new();
    for own in in_order([root], |own| !matches!(own.operation, Operation::Known(_))) {
        let (count, operand) = (own.shape.iter().product(), |number: usize| &known[&own.operands[number].id]);
        let found = match &own.operation {
            Operation::Known(range) => vec![*range; count],
            Operation::Whole(_) => operand(0).clone(),
            Operation::Product => operand(0).iter().zip(operand(1)).map(|(a, b)| a.times(*b)).collect(),
            Operation::Affine { matrices, constant } => {
                let mut sums: Vec<Interval> = constant.iter().copied().map(Interval::point).collect();
                matrices
                    .iter()
                    .enumerate()
                    .for_each(|(number, map)| map.add_bounds(operand(number), &mut sums));
                sums
            }
            _ => vec![Interval::ALL; count],
        };
        known.insert(own.id, found);
    }
    known.remove(&root.id).unwrap_or_default()
}

impl Demands {
    pub(crate) fn of(outputs: &[Arc<Expression>]) -> Result<Self> {
        let (mut demands, all) = (Self::default(), in_order(outputs, |_| true));
        let marks = || all.iter().copied().filter(|own| matches!(own.operation, Operation::Whole(_)));
        // A comparison's result is whole whatever it compares.
        for own in in_order(marks(), |own| !matches!(own.operation, Operation::Function(Function::Sign(_)))) {
            demands
                .whole
                .extend(matches!(own.operation, Operation::Input { is_whole: true, .. }).then_some(own.id));
        }
        for mark in marks() {
            // A mask may come as reals.
            let operand = &mark.operands[0];
            demands.whole.extend(matches!(operand.operation, Operation::Input { .. }).then_some(operand.id));
            if let Operation::Whole(range) = mark.operation
                && range.is_finite()
                && !demands.limit(mark, vec![range; mark.shape.iter().product()])
            {
                let reason = format!("its index is not known to stay within {range}; clip it first");
                return Err(Error::Operands { operation: mark.origin.to_string(), reason });
            }
        }
        Ok(demands)
    }

    /// Keeps an array's values within these ranges by limiting an input, unless they stay there anyway.
    fn limit(&mut self, mut own: &Arc<Expression>, mut ranges: Vec<Interval>) -> bool {
        let is_within =
            |(bound, range): (&Interval, &Interval)| range.contains(bound.low) && range.contains(bound.high);
        if bounds(own).iter().zip(&ranges).all(is_within) {
            return true;
        }
        loop {
            match &own.operation {
                Operation::Input { .. } => {
                    let limits = self.limits.entry(own.id).or_insert_with(|| ranges.clone());
                    limits.iter_mut().zip(ranges).for_each(|(limit, range)| *limit = limit.within(range));
                    return true;
                }
                Operation::Whole(_) => {}
                Operation::Affine { matrices, constant } if matrices.len() == 1 && matrices[0].is_thin() => {
                    let (map, mut sources) =
                        (matrices[0].expanded(), vec![Interval::ALL; own.operands[0].shape.iter().product()]);
                    for (row, range) in ranges.iter().enumerate() {
                        let Some((column, weight)) = map.row(row).next() else {
                            if range.contains(constant[row]) {
                                continue;
                            }
                            return false;
                        };
                        let ends = [range.low, range.high].map(|end| (end - constant[row]) / weight);
                        sources[column] = sources[column].within(Interval::of(ends));
                    }
                    ranges = sources;
                }
                _ => return false,
            }
            own = &own.operands[0];
        }
    }
}
