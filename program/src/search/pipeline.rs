//! The passes in turn: from a graph to ranges, approximations, a layout and a schedule.

use std::cell::Cell;
use std::rc::Rc;

use super::choice::Choice;
use super::choose::choose;
use super::fit::fit;
use super::requirements::Requirements;
use super::target::Machine;
use crate::analysis::derivatives::Ranged;
use crate::analysis::inputs::{Role, Source};
use crate::analysis::observe::{Observed, observe};
use crate::analysis::ranges::{Analysis, RangePolicy, Ranges};
use crate::base::error::unless_impossible;
use crate::base::progress::Pulse;
use crate::base::text::Bytes;
use crate::ir::contract::{Contract, Watch};
use crate::ir::flooding::Flooding;
use crate::ir::forest::Forests;
use crate::ir::function::Function;
use crate::ir::graph::{Graph, MOST_PROGRAM_VALUES, MOST_WEIGHT_BYTES, Node, Op, Record, Unary};
use crate::ir::interval::Interval;
use crate::ir::stage::{Guard, Stage};
use crate::passes::budget::{Approximated, Budget, LEAST_SAMPLES, Promise, effort, most_sensitive};
use crate::passes::cancellation::check_cancellation;
use crate::passes::check::Verdict;
use crate::passes::fuse::fuse;
use crate::passes::layout::NEGLIGIBLE;
use crate::passes::schedule::{MOST_OVERSHOOT, OutputSize};
use crate::passes::sizes::leave_room;
use crate::passes::spill::{spill, spill_up_to};
use crate::{Error, Result};

/// What the user asks for, apart from the arrays.
#[derive(Debug, Clone)]
pub(crate) struct Settings {
    /// What is left of it after flooding.
    pub(crate) tolerance: f64,
    pub(crate) flooding: Option<Flooding>,
    pub(crate) records: Option<usize>,
    pub(crate) margin: Option<f64>,
    pub(crate) gap: Option<f64>,
    pub(crate) promise: Option<Promise>,
    pub(crate) insecure_degree: Option<usize>,
    pub(crate) memory_limit: u64,
    pub(crate) machine: Machine,
}

impl Settings {
    pub(crate) fn whole_tolerance(&self) -> f64 {
        self.flooding.map_or(self.tolerance, Flooding::tolerance)
    }
}

fn unbounded(operation: &str, reason: &str) -> Error {
    Error::impossible(
        operation,
        format!("results may be shared only if their noise has a bound, and {reason}"),
    )
}

/// The margins to try unless the user states one. A function that grows fast may afford only a small one.
const MARGINS: [f64; 3] = [0.25, 0.05, 0.01];
/// How loose a factor's proof may get. A guard takes six levels, so the second is tried only if the first fails.
const LOOSEST: [f64; 2] = [4096.0, 8.0];
/// With more functions in a row a program bootstraps. A loose bound then costs precision, and a guard next to nothing, so
/// the second is tried first.
const MOST_FUNCTIONS_IN_A_ROW: usize = 8;
/// What a plan in which no record can spoil another may cost, relative to the cheapest.
const WORTH_OF_ISOLATION: f64 = 2.0;
/// The same where a request is likely to have only one record.
const WORTH_FOR_ONE: f64 = 1.2;
/// It is not tried with a range this many times as wide as the guarded plan's.
const HOPELESS: f64 = 128.0;

/// Narrower ranges are not tried for a plan that needs this many times the memory that it may have.
const HOPELESS_SHORTAGE: f64 = 1.5;
/// What a plan that holds at worst may cost, relative to a measured one.
const WORTH_OF_WORST_CASE: f64 = 1.5;
/// Outside these ratios of their efforts, it is plain which of the two will be taken, and only that is planned.
const DOUBTFUL_EFFORTS: std::ops::Range<f64> = 1.05..1.6;

/// One way to run the graph.
pub(crate) struct Planned {
    pub(crate) approximated: Approximated,
    pub(crate) graph: Graph<Stage>,
    pub(crate) choice: Choice,
    pub(crate) margin: f64,
    /// See [`crate::passes::spill::Spill`].
    pub(crate) harmless: f64,
    /// The check on some of the samples.
    pub(crate) on_samples: Verdict,
}

impl Planned {
    pub(crate) fn isolates_records(&self) -> bool {
        self.choice.records_per_pack == 1 || !self.choice.schedule.witnesses.contains(&Watch::Range)
    }
}

pub(crate) struct Compiler<'a> {
    /// Its first nodes are the inputs.
    pub(crate) graph: &'a Graph<Function>,
    pub(crate) forests: &'a Forests,
    pub(crate) names: &'a [String],
    pub(crate) sources: &'a [Source],
    pub(crate) samples: &'a [Record],
    pub(crate) settings: &'a Settings,
    pub(crate) contract: Option<Rc<Contract>>,
    pub(crate) pulse: Pulse<'a>,
    /// How many times the memory that it may have the last search would have needed, or else 0.
    pub(crate) shortage: Cell<f64>,
}

fn check_size<F: Unary>(graph: &Graph<F>) -> Result<()> {
    if let bytes @ MOST_WEIGHT_BYTES.. = graph.weight_bytes() {
        let [bytes, most] = [bytes, MOST_WEIGHT_BYTES].map(|own| Bytes(own as u64));
        return Err(Error::impossible(
            "the model",
            format!("its weights take {bytes}, and at most {most} fit; split it"),
        ));
    }
    let (values, largest) = (
        graph.nodes.iter().map(Node::count).sum::<usize>(),
        graph.nodes.iter().max_by_key(|node| node.count()),
    );
    let reason = format!(
        "the program's steps have {values} values in all, and at most {MOST_PROGRAM_VALUES} fit; split it"
    );
    largest
        .filter(|_| values > MOST_PROGRAM_VALUES)
        .map_or(Ok(()), |node| Err(Error::impossible(&node.origin, reason)))
}

fn functions_in_a_row(graph: &Graph<Function>) -> usize {
    let mut counts: Vec<usize> = Vec::new();
    for node in &graph.nodes {
        let before = node.op.operands().into_iter().map(|operand| counts[operand]).max();
        counts.push(before.unwrap_or(0) + usize::from(matches!(node.op, Op::Unary(..))));
    }
    counts.into_iter().max().unwrap_or(0)
}

impl Compiler<'_> {
    pub(crate) fn compile(&self) -> Result<Planned> {
        check_size(self.graph)?;
        if self.settings.flooding.is_some() && self.settings.promise == Some(Promise::Measured) {
            return Err(unbounded("the promise", "a measured one gives none; ask for the worst case"));
        }
        if let (Some(Promise::Measured), given @ ..LEAST_SAMPLES) =
            (self.settings.promise, self.real_samples())
        {
            let remedy = format!(
                "a measured promise takes at least {LEAST_SAMPLES} for every input; give {} more, or ask for the worst case",
                LEAST_SAMPLES - given
            );
            return Err(Error::argument("the number of samples", given, remedy));
        }
        self.pulse.begin(0.05)?;
        let observed = observe(self.graph, self.samples, self.pulse)?;
        let planned = match &self.contract {
            _ if self.settings.flooding.is_some() => self.bounded(&observed)?,
            Some(contract) => self.fitted(&observed, contract)?,
            None => match self.guarded(&observed).map_err(|error| self.with_hint(error))? {
                guarded if guarded.isolates_records() => guarded,
                guarded => self.isolated(&observed, guarded)?,
            },
        };
        log::trace!(
            "{}{}{}{}",
            self.graph,
            planned.graph,
            planned.choice.packed,
            planned.choice.schedule.code
        );
        let on_samples = planned.choice.check(
            (&planned.graph, self.forests),
            &planned.approximated.samples,
            self.pulse,
        )?;
        Ok(Planned { on_samples: on_samples.unwrap_or_default(), ..planned })
    }

    /// Those that the user gave for every input.
    fn real_samples(&self) -> usize {
        if self.sources.iter().all(|source| source.samples.is_some()) { self.samples.len() } else { 0 }
    }

    /// Says so if more samples would have opened another way.
    fn with_hint(&self, error: Error) -> Error {
        let has_corner = self
            .graph
            .nodes
            .iter()
            .any(|node| matches!(node.op, Op::Unary(Function::Relu | Function::Abs, _)));
        match error {
            Error::Impossible { operation, reason }
                if has_corner && self.settings.promise.is_none() && self.real_samples() < LEAST_SAMPLES =>
            {
                let reason = format!(
                    "{reason}. With at least {LEAST_SAMPLES} samples, errors could be measured, which asks for less"
                );
                Error::Impossible { operation, reason }
            }
            other => other,
        }
    }

    fn analysis<'a>(&'a self, observed: &'a [Observed], policy: RangePolicy) -> Analysis<'a> {
        Analysis {
            graph: self.graph,
            sources: self.sources,
            observed,
            policy,
            tolerance: self.settings.tolerance,
        }
    }

    /// The first plan that meets the tolerance, with ever narrower ranges and more guards.
    fn guarded(&self, observed: &[Observed]) -> Result<Planned> {
        let margins = self.settings.margin.as_ref().map_or(&MARGINS[..], std::slice::from_ref);
        let policy = |margin, trusts_proofs, loosest| RangePolicy {
            margin,
            trusts_proofs,
            loosest: Some(loosest),
            tightens_inputs: false,
        };
        let mut previous = None;
        let mut attempt = |policy: RangePolicy| {
            let analysis = self.analysis(observed, policy);
            let outcome = analysis.exact().and_then(|exact| {
                let own = Some((exact.clone(), policy.trusts_proofs));
                (std::mem::replace(&mut previous, own) != previous)
                    .then(|| self.attempt(analysis, &exact, self.settings.promise))
                    .transpose()
            });
            outcome.inspect_err(|error| log::debug!("with {policy:?}, {error}")).transpose()
        };
        let mut loosest = LOOSEST;
        loosest.rotate_left(usize::from(functions_in_a_row(self.graph) > MOST_FUNCTIONS_IN_A_ROW));
        let first = attempt(policy(margins[0], true, loosest[0])).expect("nothing came before it");
        let later = margins.iter().flat_map(|&margin| loosest.map(|loosest| policy(margin, false, loosest)));
        later.fold(first, |outcome, policy| match outcome {
            Err(Error::Impossible { .. }) if self.shortage.get() < HOPELESS_SHORTAGE => {
                attempt(policy).unwrap_or(outcome)
            }
            settled => settled,
        })
    }

    /// A plan on proved ranges alone, whose noise flooding hides.
    fn bounded(&self, observed: &[Observed]) -> Result<Planned> {
        let attempt = |tightens_inputs| {
            let margin = self.settings.margin.unwrap_or(MARGINS[0]);
            let analysis = self.analysis(
                observed,
                RangePolicy { margin, trusts_proofs: true, loosest: None, tightens_inputs },
            );
            let exact = analysis.exact().map_err(|error| match error {
                Error::Impossible { operation, reason } => unbounded(
                    &operation,
                    &format!("this has none on all that the inputs' ranges allow: {reason}"),
                ),
                other => other,
            })?;
            self.attempt(analysis, &exact, Some(Promise::WorstCase))
        };
        match attempt(false) {
            Err(error @ Error::Impossible { .. }) => unless_impossible(attempt(true))?.ok_or(error),
            settled => settled,
        }
    }

    /// Any plan that keeps to a contract. If its replies have no witness, the one on proved ranges says why there is none.
    fn fitted(&self, observed: &[Observed], contract: &Contract) -> Result<Planned> {
        let policy = RangePolicy {
            margin: self.settings.margin.unwrap_or(MARGINS[0]),
            trusts_proofs: true,
            loosest: None,
            tightens_inputs: false,
        };
        let (analysis, is_guarded) =
            (self.analysis(observed, policy), contract.witnesses.contains(&Watch::Range));
        let proved =
            || analysis.exact().and_then(|exact| self.attempt(analysis, &exact, self.settings.promise));
        let mut attempts: [&dyn Fn() -> Result<Planned>; 2] = [&proved, &|| self.guarded(observed)];
        attempts.rotate_left(usize::from(is_guarded));
        let planned = match attempts[0]() {
            Err(error @ Error::Impossible { .. }) => unless_impossible(attempts[1]())?.ok_or(error),
            settled => settled,
        }?;
        // Trees alone refuse no record, and other models none of their samples.
        for (&node, &range) in self.graph.outputs.iter().zip(&contract.output_ranges) {
            let is_exact = !self.forests.all.is_empty() && self.forests.first == 0;
            let proved = planned.approximated.ranges.bound(node);
            let needed = if is_exact && !is_guarded { proved } else { observed[node].seen };
            if needed.within(range) != needed {
                return Err(Contract::broken(format!(
                    "its results span {needed}, and clients accept only {range}"
                )));
            }
        }
        Ok(planned)
    }

    /// A plan on proved ranges alone if that is worth its cost, and otherwise the guarded one.
    fn isolated(&self, observed: &[Observed], guarded: Planned) -> Result<Planned> {
        let (calibrated, mut previous) = (&guarded.approximated.ranges, None);
        let is_near = |exact: &Ranges| {
            let mut domains = exact.domains.iter().flatten().zip(calibrated.domains.iter().flatten());
            domains.all(|(own, other)| own.covered.width() <= HOPELESS * other.covered.width())
        };
        for tightens_inputs in [false, true] {
            let policy =
                RangePolicy { margin: guarded.margin, trusts_proofs: true, loosest: None, tightens_inputs };
            let analysis = self.analysis(observed, policy);
            let Some(exact) =
                analysis.exact().ok().filter(|own| is_near(own) && previous.as_ref() != Some(own))
            else {
                continue;
            };
            match self.attempt(analysis, &exact, Some(guarded.approximated.promise)) {
                Ok(proved) => {
                    let ratio = proved.choice.cost / guarded.choice.cost;
                    log::debug!("with {policy:?}, it costs {ratio:.2} times as much");
                    if ratio
                        <= if self.settings.records == Some(1) { WORTH_FOR_ONE } else { WORTH_OF_ISOLATION }
                    {
                        return Ok(proved);
                    }
                }
                Err(error @ Error::Impossible { .. }) => log::debug!("with {policy:?}, {error}"),
                Err(other) => return Err(other),
            }
            previous = Some(exact);
        }
        Ok(guarded)
    }

    /// With that promise, or else the worst case where that is worth its cost.
    fn attempt(&self, analysis: Analysis<'_>, exact: &Ranges, promise: Option<Promise>) -> Result<Planned> {
        self.pulse.begin(0.2)?;
        let output_ranges = self.contract.as_ref().map(|own| &own.output_ranges[..]);
        let budget =
            Budget::new(analysis, exact, self.samples, self.settings.gap, output_ranges, self.pulse)?;
        self.pulse.begin(0.5)?;
        let at_worst = || self.planned(analysis, budget.worst_case()?);
        match promise {
            Some(Promise::Measured) => return self.planned(analysis, budget.measured()?),
            // Costs are settled, so the stronger promise is taken if it fits.
            None if self.real_samples() >= LEAST_SAMPLES && self.contract.is_some() => {
                return unless_impossible(at_worst())?
                    .map_or_else(|| self.planned(analysis, budget.measured()?), Ok);
            }
            None if self.real_samples() >= LEAST_SAMPLES => {}
            _ => return at_worst(),
        }
        let worst_effort = unless_impossible(budget.worst_case_effort())?.unwrap_or(f64::INFINITY);
        let mut worst = None;
        if worst_effort < DOUBTFUL_EFFORTS.start * budget.measured_effort()? {
            match at_worst() {
                Err(error @ Error::Impossible { .. }) => worst = Some(Err(error)),
                settled => return settled,
            }
        }
        let Some(measured) = unless_impossible(budget.measured())? else {
            return worst.unwrap_or_else(at_worst);
        };
        let ratio = worst_effort / effort(&measured.approximation.graph);
        log::debug!("the worst case takes {ratio:.2} times the effort of a measured budget");
        if ratio < DOUBTFUL_EFFORTS.start {
            return worst.unwrap_or_else(at_worst);
        }
        let measured = match self.planned(analysis, measured) {
            Err(error @ Error::Impossible { .. }) if ratio < DOUBTFUL_EFFORTS.end => {
                return worst.unwrap_or_else(at_worst).map_err(|_| error);
            }
            outcome => outcome?,
        };
        let worst = if ratio < DOUBTFUL_EFFORTS.end {
            unless_impossible(worst.unwrap_or_else(at_worst))?
        } else {
            None
        };
        Ok(worst
            .filter(|own| own.choice.cost < WORTH_OF_WORST_CASE * measured.choice.cost)
            .unwrap_or(measured))
    }

    fn planned(&self, analysis: Analysis<'_>, approximated: Approximated) -> Result<Planned> {
        self.pulse.begin(0.99)?;
        let Settings { tolerance, flooding, records, insecure_degree, memory_limit, machine, .. } =
            *self.settings;
        check_cancellation(self.graph, &approximated.gaps, self.samples, tolerance, self.pulse)?;
        let mut graph =
            fuse(&approximated.approximation.graph, |node| matches!(node.op, Op::Unary(Stage::Guard(_), _)));
        check_size(&graph)?;
        for node in graph.nodes.iter().filter(|_| flooding.is_some()) {
            let reason = match node.op {
                Op::Unary(Stage::Guard(Guard::Gap { .. }), _) => {
                    "noise decides whether a near tie is refused; state a gap"
                }
                Op::Unary(Stage::Guard(_), _) => {
                    "this range is only calibrated; declare narrower ranges of the inputs"
                }
                _ => continue,
            };
            return Err(unbounded(&node.origin, reason));
        }
        leave_room(&mut graph, &approximated.samples, self.pulse)?;
        let given = self
            .sources
            .iter()
            .find_map(|source| source.samples.as_ref())
            .map(|samples| samples.rows().len());
        let ranged = Ranged { graph: self.graph, ranges: &approximated.ranges, tolerance };
        let (methods, spills) =
            (&approximated.approximation.methods, "a refused record could spoil its neighbours unnoticed");
        let spill = match &self.contract {
            Some(own) => {
                spill_up_to(own.harmless, ranged, methods).ok_or_else(|| Contract::broken(spills))?
            }
            None => spill(ranged, methods),
        };
        let size = |((&node, range), largest): ((&usize, &Interval), f64)| {
            // An output that is taken for zero still needs room for noise.
            let likely =
                Some(graph.nodes[node].extent.likely.size()).filter(|&size| size > NEGLIGIBLE).unwrap_or(1.0);
            // Earlier clients may accept far more than it can reach.
            let accepted =
                if self.contract.is_some() { range.size().min(largest.max(likely)) } else { range.size() };
            OutputSize { largest: largest.max(likely), bits: (64.0 * accepted / tolerance).log2() }
        };
        let outputs = graph.outputs.iter().zip(&approximated.output_ranges).zip(spill.output_sizes);
        let requirements = &Requirements {
            graph: &graph,
            forests: self.forests,
            output_sizes: &outputs.map(size).collect::<Vec<_>>(),
            overshoot: if analysis.policy.loosest.is_some() { MOST_OVERSHOOT } else { 1.0 },
            samples: &approximated.records,
            allowed: approximated.noise,
            flooding,
            first_kept: self.sources.iter().position(|own| own.role != Role::Sent),
            precision: (8.0 * approximated.leverage.iter().fold(1.0, |sum: f64, own| sum.hypot(*own))).log2(),
            most_sensitive: &self.graph.nodes[most_sensitive(self.graph, &approximated.leverage)].origin,
            records: records.or(given).unwrap_or(1),
            insecure_degree,
            memory_limit,
            weight_bytes: graph.weight_bytes() as f64,
            shortage: &self.shortage,
            machine,
            pulse: self.pulse,
        };
        let choice =
            self.contract.as_ref().map_or_else(|| choose(requirements), |own| fit(requirements, own))?;
        Ok(Planned {
            approximated,
            graph,
            choice,
            margin: analysis.policy.margin,
            harmless: spill.harmless,
            on_samples: Verdict::default(),
        })
    }
}
