//! Masks, which hide scores from a softmax by adding a very low number to them, or by putting one in their place.
//!
//! No program could hold such a number beside the scores. So it is told apart from them, and becomes a factor of 0 or 1.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::proportion::{Form, agree, is_linear};
use super::{Array, Expression, Operation, in_order};
use crate::ir::interval::Interval;
use crate::ir::linear::{Linear, Sparse};

/// A weight or a constant of this size may be a mask's.
pub(super) const HUGE: f64 = 1e3;
/// An input that is not known to be whole is taken for a mask only with such a weight: as in `(1 − x) · weight`, and otherwise.
const HUGE_FOR_REALS: [f64; 2] = [1e4, 1e8];

pub(super) struct Masked {
    /// Without the low numbers.
    pub(super) scores: Array,
    /// 1 for a score that counts, and otherwise 0.
    pub(super) seen: Array,
    /// The least by which a hidden score is lowered.
    pub(super) depth: f64,
    /// The inputs that must be 0 or 1, marked so.
    pub(super) marks: Vec<Array>,
}

/// A value of an array that lowers a score by `depth` when it is 1, or else when it is 0.
struct Condition {
    source: Arc<Expression>,
    index: usize,
    hides_at_one: bool,
    depth: f64,
}

/// What lowers one score.
struct Lowering {
    always: f64,
    conditions: Vec<Condition>,
}

fn is_huge(value: f64) -> bool {
    value.abs() >= HUGE
}

fn only_moves(expression: &Expression) -> bool {
    matches!(&expression.operation, Operation::Affine { matrices, .. } if matrices.iter().all(Linear::is_thin))
}

fn array(expression: &Arc<Expression>) -> Array {
    Array(Ok(Arc::clone(expression)))
}

/// The arrays that a linear one is made of, by their ids.
fn sources(root: &Arc<Expression>) -> HashMap<u64, &Arc<Expression>> {
    in_order([root], is_linear).into_iter().map(|own| (own.id, own)).collect()
}

/// For each value, if the array only lowers.
fn lowerings(penalty: &Array) -> Option<Vec<Lowering>> {
    let root = penalty.expression().ok()?;
    let (form, sources) = (Form::of(root, &HashSet::new())?, sources(root));
    let lowering = |(row, &constant): (usize, &f64)| {
        let condition = |(source, index, weight): (Option<u64>, usize, f64)| {
            let source = Arc::clone(sources.get(&source?)?);
            Some(Condition { source, index, hides_at_one: weight < 0.0, depth: weight.abs() })
        };
        let conditions: Vec<Condition> = form.terms_of(row).map(condition).collect::<Option<_>>()?;
        let raised: f64 = conditions.iter().filter(|own| !own.hides_at_one).map(|own| own.depth).sum();
        let always = if agree(raised, -constant) { 0.0 } else { -constant - raised };
        (always >= 0.0).then_some(Lowering { always, conditions })
    };
    form.constant.iter().enumerate().map(lowering).collect()
}

/// The inputs that must be 0 or 1 for an array to be, if that is all that it takes.
fn truths(root: &Arc<Expression>) -> Option<Vec<Arc<Expression>>> {
    let (mut inputs, mut pending, mut visited) = (Vec::new(), vec![Arc::clone(root)], HashSet::new());
    while let Some(own) = pending.pop() {
        match &own.operation {
            _ if !visited.insert(own.id) => {}
            Operation::Input { .. } => inputs.push(own),
            Operation::Known(range) if own.is_whole && range.low >= 0.0 && range.high <= 1.0 => {}
            Operation::Whole(_) | Operation::Product => pending.extend(own.operands.iter().cloned()),
            Operation::Affine { .. } => {
                let (form, sources, mut read) =
                    (Form::of(&own, &HashSet::new())?, sources(&own), HashSet::new());
                for (row, &constant) in form.constant.iter().enumerate() {
                    match (&form.terms_of(row).collect::<Vec<_>>()[..], constant) {
                        ([], 0.0 | 1.0) => {}
                        (&[(source, _, 1.0)], 0.0) | (&[(source, _, -1.0)], 1.0) => read.extend([source?]),
                        _ => return None,
                    }
                }
                pending.extend(read.iter().map(|id| Arc::clone(sources[id])));
            }
            _ => return None,
        }
    }
    Some(inputs)
}

impl Array {
    /// A sum that only moves values, as its ordinary part and its huge one. `parts` has those of its operands.
    fn split(own: &Expression, parts: &HashMap<u64, [Self; 2]>) -> Option<[Self; 2]> {
        let Operation::Affine { matrices, constant } = &own.operation else { return None };
        let maps: Vec<_> = matrices.iter().map(Linear::expanded).collect();
        let part = |is_penalty: bool| {
            let kept = |value: f64| if is_huge(value) == is_penalty { value } else { 0.0 };
            let of_operand = |operand: &Arc<Expression>| {
                parts
                    .get(&operand.id)
                    .map_or_else(|| array(operand), |own| own[usize::from(is_penalty)].clone())
            };
            let constant =
                Self::of_values(own.shape.clone(), constant.iter().copied().map(kept).collect()).ok()?;
            let mut terms: Vec<(Self, Sparse)> = Vec::new();
            for (operand, map) in own.operands.iter().zip(&maps) {
                let is_split = parts.contains_key(&operand.id);
                let map = map.reweighted(|weight| if is_split { weight } else { kept(weight) });
                terms.extend(map.weights().iter().any(|&own| own != 0.0).then(|| (of_operand(operand), map)));
            }
            let operands: Vec<&Self> = terms.iter().map(|own| &own.0).chain([&constant]).collect();
            let sum = Self::linear(&operands, own.shape.clone(), |row, term| {
                for (number, (_, map)) in terms.iter().enumerate() {
                    map.row(row).for_each(|(column, weight)| term(number, column, weight));
                }
                term(terms.len(), row, 1.0);
            });
            sum.ok()
        };
        Some([part(false)?, part(true)?])
    }

    /// Its scores, and what lowers each, if it has huge parts.
    fn scores_and_lowerings(&self) -> Option<(Self, Vec<Lowering>)> {
        let (root, mut parts) = (self.expression().ok()?, HashMap::<u64, [Self; 2]>::new());
        for own in in_order([root], only_moves).into_iter().filter(|own| only_moves(own)) {
            let Operation::Affine { matrices, constant } = &own.operation else { continue };
            if matrices.iter().any(|map| is_huge(map.largest_weight()))
                || constant.iter().copied().any(is_huge)
                || own.operands.iter().any(|operand| parts.contains_key(&operand.id))
            {
                let [scores, penalty] = Self::split(own, &parts)?;
                // A score that counts is lost to rounding if it is ever raised, so the model would not have seen it.
                (scores.clear_values().is_some() || lowerings(&penalty).is_some()).then_some(())?;
                parts.insert(own.id, [scores, penalty]);
            }
        }
        let [scores, penalty] = parts.remove(&root.id)?;
        Some((scores, lowerings(&penalty)?))
    }

    /// Its parts, if it is scores with a mask.
    pub(super) fn masked(&self) -> Option<Masked> {
        let ((scores, lowerings), shape) = (self.scores_and_lowerings()?, self.shape().ok()?);
        let conditions = || lowerings.iter().flat_map(|own| &own.conditions);
        let (mut sources, mut marks) = (Vec::<&Arc<Expression>>::new(), Vec::new());
        for Condition { source, hides_at_one, depth, .. } in conditions() {
            let is_plain =
                *depth >= HUGE_FOR_REALS[usize::from(*hides_at_one)] && scores.clear_values().is_none();
            (source.is_whole || is_plain).then_some(())?;
            if sources.iter().all(|own| own.id != source.id) {
                for input in truths(source)? {
                    marks.push(array(&input).whole_within(Interval::new(0.0, 1.0)).ok()?);
                }
                sources.push(source);
            }
        }
        let operands: Vec<Self> = sources.iter().copied().map(array).chain([Self::clear(1.0)]).collect();
        let factor = |rank: usize| {
            let row = |row: usize, term: &mut dyn FnMut(usize, usize, f64)| {
                let Lowering { always: 0.0, conditions } = &lowerings[row] else { return };
                let Some(own) = conditions.get(rank) else { return term(sources.len(), 0, 1.0) };
                let number = sources.iter().take_while(|source| source.id != own.source.id).count();
                term(number, own.index, if own.hides_at_one { -1.0 } else { 1.0 });
                term(sources.len(), 0, f64::from(own.hides_at_one));
            };
            match lowerings.iter().any(|own| own.always == 0.0 && own.conditions.len() > rank) || rank == 0 {
                true => Self::linear(&operands.iter().collect::<Vec<_>>(), shape.to_vec(), row).ok(),
                false => None,
            }
        };
        let seen = (0..).map_while(factor).reduce(|all, own| all * own)?;
        let constants = lowerings.iter().map(|own| own.always).filter(|&own| own > 0.0);
        let depth = conditions().map(|own| own.depth).chain(constants).reduce(f64::min)?;
        Some(Masked { scores, seen, depth, marks })
    }
}
