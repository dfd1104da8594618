//! A compiled program, and its run in the clear.

use std::fmt;
use std::sync::Arc;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::analysis::inputs::{Role, normalize};
use crate::base::error::unless_refused;
use crate::ir::code::Code;
use crate::ir::forest::Forests;
use crate::ir::graph::{Graph, Op, Record};
use crate::ir::interval::Interval;
use crate::ir::stage::{Guard, Stage, reach};
use crate::ir::tensor::Tensor;
use crate::passes::schedule::REFRESH_DOUBLINGS;
use crate::runtime::description::Output;
use crate::runtime::input::Input;
use crate::runtime::interface::Interface;
use crate::runtime::kept::unbound;
use crate::runtime::plan::Plan;
use crate::{Error, Refusals, Result};

/// What stays with the server.
#[derive(Serialize, Deserialize)]
pub(crate) struct Body {
    pub(crate) graph: Graph<Stage>,
    pub(crate) code: Code,
    /// The nodes that are guarded as they are refreshed, each with its calibrated size.
    pub(crate) guarded: Vec<(usize, f64)>,
    pub(crate) plan: Plan,
    /// The part of the plan's `gpu_memory_bytes` that is for weights with all their rows.
    pub(crate) whole_on_device: u64,
    pub(crate) forests: Forests,
}

pub(crate) type Secret = Zeroizing<[u8; 32]>;

/// What depends on the version of a program's file.
#[derive(Clone)]
pub(crate) enum Edition {
    /// The section that the body was read from.
    First(Arc<Vec<u8>>),
    /// For blinding replies.
    Second(Arc<Secret>),
}

/// A computation on arrays, with its parameters, layout and bootstraps chosen. It holds the weights, so it is for
/// the server; clients get its [`Interface`]. Clones are cheap.
#[derive(Clone)]
pub struct Program {
    pub(crate) interface: Interface,
    pub(crate) body: Arc<Body>,
    pub(crate) edition: Edition,
    /// The values of its clear inputs, or none yet.
    pub(crate) clear: Arc<Vec<Tensor>>,
}

impl Program {
    pub(crate) fn new(interface: Interface, body: Body, edition: Edition) -> Self {
        Self { interface, body: Arc::new(body), edition, clear: Arc::default() }
    }

    /// What a client needs of it.
    pub fn interface(&self) -> &Interface {
        &self.interface
    }

    /// What was chosen, and what it will cost.
    pub fn plan(&self) -> &Plan {
        &self.body.plan
    }

    /// The same program with these values of its [clear inputs](Interface::clear_inputs), which its servers start with and
    /// its file holds. Its interface stays as it is.
    pub fn with_clear_inputs(&self, values: &[&Tensor]) -> Result<Self> {
        self.interface.check_values(Role::Clear, values)?;
        Ok(Self { clear: Arc::new(values.iter().copied().cloned().collect()), ..self.clone() })
    }

    /// Those of `inputs` that a request would have. The stored ones follow them.
    fn sent<'a, 'b>(&self, inputs: &'a [&'b Tensor]) -> Result<&'a [&'b Tensor]> {
        let interface = &self.interface;
        let (sent, stored) = match interface.stored_inputs().len() {
            0 => (inputs, &[][..]),
            _ => inputs.split_at(interface.inputs().len().min(inputs.len())),
        };
        interface.check_values(Role::Stored, stored)?;
        let is_bound = self.clear.len() == interface.clear_inputs().len();
        is_bound.then_some(sent).ok_or_else(|| unbound(interface, Role::Clear))
    }

    /// The graph's inputs.
    fn record(&self, inputs: &[&Tensor], record: usize) -> Record {
        let (description, first) = (&self.interface.description, inputs[0].row(record));
        if description.table().is_none() {
            let own = |(input, all): (&Input, &Tensor)| {
                let values = if input.role == Role::Sent { all.row(record) } else { &all.values };
                normalize(values, &input.ranges, input.normalized)
            };
            return description
                .inputs
                .iter()
                .zip(inputs.iter().copied().chain(self.clear.iter()))
                .map(own)
                .collect();
        }
        let views = description
            .views
            .iter()
            .map(|view| (0..view.readings.len()).map(|index| view.value(index, Some(first))).collect());
        views.chain(self.body.forests.all.iter().map(|forest| forest.scores(first))).collect()
    }

    fn simulate_record(&self, inputs: &[&Tensor], record: usize) -> Result<Record> {
        let (description, graph) = (&self.interface.description, &self.body.graph);
        let left_range =
            |node: usize| Error::LeftRange { record, operation: graph.nodes[node].origin.to_string() };
        let after_refresh =
            Guard::Range { doublings: REFRESH_DOUBLINGS }.doubtful() * reach(REFRESH_DOUBLINGS);
        let (mut objection, mut too_large) = (None, None);
        let outputs = graph.walk(&self.record(inputs, record), |number, own, earlier| {
            if let Op::Unary(Stage::Guard(guard), operand) = graph.nodes[number].op {
                objection =
                    objection.or_else(|| guard.objects_to(&earlier[operand]).then_some((number, guard)));
            }
            let sizes = self.body.guarded.iter().filter(|own| own.0 == number).map(|own| own.1);
            let exceeds = |size: f64| Interval::of(own.iter().copied()).size() > size * after_refresh;
            too_large = too_large.or_else(|| sizes.reduce(f64::min).is_some_and(exceeds).then_some(number));
        });
        match (objection, too_large) {
            (Some((node, Guard::Gap { .. })), _) => {
                return Err(Error::WithinGap { record, operation: graph.nodes[node].origin.to_string() });
            }
            (Some((node, _)), _) | (_, Some(node)) => return Err(left_range(node)),
            _ => {}
        }
        let output = |((&node, values), output): ((&usize, Vec<f64>), &Output)| {
            let is_accepted = values.iter().all(|&value| output.range.contains(value));
            is_accepted.then(|| output.finished(&values)).ok_or_else(|| left_range(node))
        };
        graph.outputs.iter().zip(outputs).zip(&description.outputs).map(output).collect()
    }

    /// Runs it in the clear, with its approximations and without noise. It refuses what encryption or decryption would,
    /// and names the operation. Inputs and results have a first axis of records. Stored inputs have none, and come last.
    pub fn simulate(&self, inputs: &[&Tensor]) -> Result<Vec<Tensor>> {
        self.interface.check(self.sent(inputs)?)?;
        unless_refused(self.simulate_each(inputs)?)
    }

    /// [`Self::simulate`], where a record that is refused gets NaN.
    pub fn simulate_each(&self, inputs: &[&Tensor]) -> Result<(Vec<Tensor>, Refusals)> {
        let flaws = self.interface.flaws(self.sent(inputs)?)?;
        let mut refusals: Refusals = self.interface.refusals(inputs, &flaws).collect();
        let simulate = |record: usize| flaws[record].is_none().then(|| self.simulate_record(inputs, record));
        let outcomes: Vec<Option<Result<Record>>> = (0..flaws.len()).into_par_iter().map(simulate).collect();
        let output = |(number, shape): (usize, &[usize])| {
            let values = outcomes.iter().flat_map(|outcome| match outcome {
                Some(Ok(own)) => own[number].clone(),
                _ => vec![f64::NAN; shape.iter().product()],
            });
            Tensor::of_records(flaws.len(), shape, values.collect())
        };
        let results = self.interface.outputs().enumerate().map(output).collect();
        refusals.extend((0..).zip(outcomes).filter_map(|(record, outcome)| Some((record, outcome?.err()?))));
        Ok((results, refusals))
    }
}

impl fmt::Debug for Program {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Program").field("interface", &self.interface).finish_non_exhaustive()
    }
}
