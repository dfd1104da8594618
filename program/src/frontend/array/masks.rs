//! Masks, which hide scores from a softmax by adding a very low number to them, or by putting one in their place.
//!
//! No program could hold such a number beside the scores. So it is told apart from them, and becomes a factor of 0 or 1.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use super::proportion::{Form, is_linear};
use super::{Array, Expression, Operation, in_order};
use crate::ir::interval::Interval;
use crate::ir::linear::{Linear, Sparse};

/// Weights and constants from each of these sizes up may be a mask's. Those below it are then the scores' own.
pub(super) const HUGE: [f64; 3] = [1e3, 1e6, 1e20];
/// An input that is not known to be whole is taken for a mask only with such a weight: as in `(1 − x) · weight`, and otherwise.
const HUGE_FOR_REALS: [f64; 2] = [1e4, 1e8];
/// What lowers a score by less, after all scaling, is no mask.
const LEAST_DEPTH: f64 = 256.0;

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
#[derive(Clone)]
struct Condition {
    source: Arc<Expression>,
    index: usize,
    hides_at_one: bool,
    depth: f64,
}

/// What is added to one score: the most where no condition holds, and the least where all do. Each end is summed by
/// itself, since one mask may be lost in the rounding of another.
#[derive(Clone)]
struct Penalty {
    ends: Interval,
    conditions: Vec<Condition>,
}

/// An array as scores, and a penalty for each.
struct Parts {
    scores: Array,
    penalties: Vec<Penalty>,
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

impl Penalty {
    fn constant(value: f64) -> Self {
        Self { ends: Interval::point(value), conditions: Vec::new() }
    }

    /// Each value of an array, if that is linear in arrays of 0s and 1s.
    fn of_each(root: &Arc<Expression>) -> Option<Vec<Self>> {
        let (form, sources, mut known) = (Form::of(root, &HashSet::new())?, sources(root), HashSet::new());
        let mut penalties: Vec<Self> = form.constant.iter().copied().map(Self::constant).collect();
        for (row, penalty) in penalties.iter_mut().enumerate() {
            for (id, index, weight) in form.terms_of(row) {
                let source = Arc::clone(sources.get(&id?)?);
                (!known.insert(source.id) || truths(&source).is_some()).then_some(())?;
                penalty.ends = penalty.ends.plus(Interval::of([0.0, weight]));
                penalty.conditions.push(Condition {
                    source,
                    index,
                    hides_at_one: weight < 0.0,
                    depth: weight.abs(),
                });
            }
        }
        Some(penalties)
    }

    fn add(&mut self, other: &Self, weight: f64) {
        self.ends = self.ends.plus(other.ends.times(Interval::point(weight)));
        self.conditions.extend(other.conditions.iter().map(|own| Condition {
            hides_at_one: own.hides_at_one != (weight < 0.0),
            depth: own.depth * weight.abs(),
            ..own.clone()
        }));
    }

    /// The least by which it lowers, if it ever does.
    fn depth(&self) -> Option<f64> {
        let always = Some(-self.ends.high).filter(|&own| own > 0.0);
        always.or_else(|| self.conditions.iter().map(|own| own.depth).reduce(f64::min))
    }
}

impl Parts {
    /// Of a sum that only moves values. `known` has those of its operands.
    fn of_sum(own: &Expression, known: &HashMap<u64, Self>, huge: f64) -> Option<Self> {
        let Operation::Affine { matrices, constant } = &own.operation else { return None };
        let ordinary = |value: f64| if value.abs() < huge { value } else { 0.0 };
        let is_affected = |(operand, map): (&Arc<Expression>, &Linear)| {
            known.contains_key(&operand.id) || map.largest_weight() >= huge
        };
        (own.operands.iter().zip(matrices).any(is_affected) || constant.iter().any(|own| own.abs() >= huge))
            .then_some(())?;

        let mut penalties: Vec<_> =
            constant.iter().map(|&own| Penalty::constant(own - ordinary(own))).collect();
        let mut terms: Vec<(Array, Sparse)> = Vec::new();
        for (operand, map) in own.operands.iter().zip(matrices) {
            let mut add = |map: &Sparse, theirs: &[Penalty]| {
                for (row, penalty) in penalties.iter_mut().enumerate() {
                    map.row(row).for_each(|(column, weight)| penalty.add(&theirs[column], weight));
                }
            };
            let (is_huge, map) = (map.largest_weight() >= huge, map.expanded());
            if let Some(parts) = known.get(&operand.id) {
                add(&map, &parts.penalties);
                terms.push((parts.scores.clone(), (*map).clone()));
                continue;
            }
            if is_huge {
                add(&map.reweighted(|weight| weight - ordinary(weight)), &Penalty::of_each(operand)?);
            }
            terms.push((array(operand), map.reweighted(ordinary)));
        }
        terms.retain(|(_, map)| map.weights().iter().any(|&weight| weight != 0.0));
        let one = Array::clear(1.0);
        let operands: Vec<&Array> = terms.iter().map(|own| &own.0).chain([&one]).collect();
        let scores = Array::linear(&operands, own.shape.clone(), |row, term| {
            for (number, (_, map)) in terms.iter().enumerate() {
                map.row(row).for_each(|(column, weight)| term(number, column, weight));
            }
            term(terms.len(), 0, ordinary(constant[row]));
        });
        let own = Self { scores: scores.ok()?, penalties };
        // A score that counts is lost to rounding if it is ever raised, so the model would not have seen it.
        (own.scores.clear_values().is_some() || own.only_lowers()).then_some(own)
    }

    /// Of masked scores times an array of 0s and 1s, as where a second mask selects them.
    fn of_product(own: &Expression, known: &HashMap<u64, Self>) -> Option<Self> {
        let ([left, right], Operation::Product) = (&own.operands[..], &own.operation) else { return None };
        let (parts, factor) =
            known.get(&left.id).zip(Some(right)).or(known.get(&right.id).zip(Some(left)))?;
        truths(factor).filter(|_| parts.only_lowers())?;
        let hidden = (1.0 - parts.seen()?) * array(factor);
        let source = hidden.expression().ok()?;
        let penalty = |(index, own): (usize, &Penalty)| {
            let condition =
                |depth| Condition { source: Arc::clone(source), index, hides_at_one: true, depth };
            own.depth().map_or(Penalty::constant(0.0), |depth| Penalty {
                ends: Interval::new(f64::NEG_INFINITY, 0.0),
                conditions: vec![condition(depth)],
            })
        };
        Some(Self {
            scores: &parts.scores * array(factor),
            penalties: parts.penalties.iter().enumerate().map(penalty).collect(),
        })
    }

    fn only_lowers(&self) -> bool {
        self.penalties.iter().all(|own| own.ends.high <= 0.0)
    }

    fn conditions(&self) -> impl Iterator<Item = &Condition> {
        self.penalties.iter().flat_map(|own| &own.conditions)
    }

    /// Those of the conditions, by their ids.
    fn sources(&self) -> BTreeMap<u64, &Arc<Expression>> {
        self.conditions().map(|own| (own.source.id, &own.source)).collect()
    }

    fn seen(&self) -> Option<Array> {
        let (sources, shape) = (self.sources(), self.scores.shape().ok()?);
        let operands: Vec<Array> = sources.values().copied().map(array).chain([Array::clear(1.0)]).collect();
        let factor = |rank: usize| {
            let row = |row: usize, term: &mut dyn FnMut(usize, usize, f64)| {
                let Penalty { ends: Interval { high: 0.0, .. }, conditions } = &self.penalties[row] else {
                    return;
                };
                let Some(own) = conditions.get(rank) else { return term(sources.len(), 0, 1.0) };
                term(
                    sources.range(..own.source.id).count(),
                    own.index,
                    if own.hides_at_one { -1.0 } else { 1.0 },
                );
                term(sources.len(), 0, f64::from(own.hides_at_one));
            };
            Array::linear(&operands.iter().collect::<Vec<_>>(), shape.to_vec(), row).ok()
        };
        let ranks = self.penalties.iter().fold(1, |most, own| own.conditions.len().max(most));
        (0..ranks).map(factor).reduce(|all, own| Some(all? * own?))?
    }
}

impl Array {
    /// Its parts, if it is scores with a mask whose numbers are at least this large.
    pub(super) fn masked(&self, huge: f64) -> Option<Masked> {
        let (root, mut known) = (self.expression().ok()?, HashMap::new());
        let opens = |own: &Expression| only_moves(own) || matches!(own.operation, Operation::Product);
        for own in in_order([root], opens).into_iter().filter(|own| opens(own)) {
            let parts = Parts::of_sum(own, &known, huge).or_else(|| Parts::of_product(own, &known));
            known.extend(parts.map(|parts| (own.id, parts)));
        }
        let parts = known.remove(&root.id).filter(Parts::only_lowers)?;
        let depth = parts.penalties.iter().filter_map(Penalty::depth).reduce(f64::min)?;
        let is_plain = |own: &Condition| {
            own.source.is_whole
                || own.depth >= HUGE_FOR_REALS[usize::from(own.hides_at_one)]
                    && parts.scores.clear_values().is_none()
        };
        (depth >= LEAST_DEPTH && parts.conditions().all(is_plain)).then_some(())?;
        let inputs = parts.sources().into_values().map(truths).collect::<Option<Vec<_>>>()?.concat();
        let marks = inputs
            .iter()
            .map(|own| array(own).whole_within(Interval::new(0.0, 1.0)).ok())
            .collect::<Option<_>>()?;
        Some(Masked { seen: parts.seen()?, scores: parts.scores, depth, marks })
    }
}
