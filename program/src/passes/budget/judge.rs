//! Compares an approximation with the exact graph, on one record.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};

use crate::ir::evaluation::Values;
use crate::ir::function::Function;
use crate::ir::graph::{Graph, Op, Record};
use crate::ir::stage::{Guard, Stage};
use crate::passes::approximate::{Approximation, Gap};

/// The results of a graph with so many products are kept from one attempt to the next.
const SLOW: usize = 1 << 22;

/// The exact ones, by their records' hashes.
pub(super) type Results = Mutex<HashMap<blake3::Hash, Values>>;

pub(super) struct Judge<'a> {
    pub(super) graph: &'a Graph<Function>,
    pub(super) gaps: &'a [Option<Gap>],
    pub(super) results: &'a Results,
}

impl Judge<'_> {
    fn kept_results(&self, record: &Record) -> Values {
        let mut hasher = blake3::Hasher::new();
        record.iter().for_each(|input| _ = hasher.update(bytemuck::cast_slice(input)));
        let (name, results) =
            (hasher.finalize(), || self.results.lock().unwrap_or_else(PoisonError::into_inner));
        let known = results().get(&name).cloned();
        let own = known.unwrap_or_else(|| self.graph.walk(record, |_, _, _| {}));
        results().insert(name, own.clone());
        own
    }

    /// The largest error, or the first guard that refuses the record. The approximation takes that as `normalized`.
    pub(super) fn error(
        &self,
        Approximation { graph, places, .. }: &Approximation,
        record: &Record,
        normalized: &Record,
    ) -> Result<f64, Guard> {
        let stated = |node: usize| self.gaps[node].filter(|gap| gap.stated);
        // Within a stated gap, whatever a step gives is right.
        let mut steps: HashMap<usize, Vec<f64>> = (0..self.gaps.len())
            .filter_map(|node| stated(node).map(|_| (places[node], Vec::new())))
            .collect();
        let mut objection = None;
        let found = graph.walk(normalized, |number, own, earlier| {
            if let Op::Unary(Stage::Guard(guard), operand) = graph.nodes[number].op {
                objection = objection.or_else(|| guard.objects_to(&earlier[operand]).then_some(guard));
            }
            steps.entry(number).and_modify(|kept| *kept = own.to_vec());
        });
        objection.map_or(Ok(()), Err)?;
        let amend = |number: usize, own: &mut [f64], earlier: &Values| {
            let (Some(gap), Op::Unary(_, operand)) = (stated(number), &self.graph.nodes[number].op) else {
                return;
            };
            let all = own.iter_mut().zip(&earlier[*operand]).zip(&steps[&places[number]]);
            all.filter(|((_, x), _)| x.abs() < gap.size).for_each(|((own, _), given)| *own = *given);
        };
        let is_worth_keeping = steps.is_empty() && self.graph.work() > SLOW;
        let exact = if is_worth_keeping { self.kept_results(record) } else { self.graph.walk(record, amend) };
        let pairs = exact.iter().flatten().zip(found.iter().flatten());
        Ok(pairs.fold(
            0.0,
            |largest, (a, b)| if b.is_finite() { (a - b).abs().max(largest) } else { f64::INFINITY },
        ))
    }
}
