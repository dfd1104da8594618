//! The passes in turn: from a graph to ranges, approximations, a layout and a schedule, and then a program.

use std::sync::Arc;

use crate::budget::{APPROXIMATION_SHARE, Approximated, Budget, most_sensitive};
use crate::cancellation::check_cancellation;
use crate::choose::{Choice, Wishes, choose};
use crate::derivatives::Ranged;
use crate::function::Function;
use crate::graph::{Graph, Node, Op, Record, fuse};
use crate::inputs::Source;
use crate::interface::Interface;
use crate::interval::Interval;
use crate::layout::NEGLIGIBLE;
use crate::observe::{Observed, observe};
use crate::program::{Body, Edition, MOST_PROGRAM_VALUES, Program, Secret};
use crate::ranges::{Analysis, Caution, Ranges};
use crate::schedule::{MOST_OVERSHOOT, OutputSize, Watch};
use crate::sizes::leave_room;
use crate::spill::spill;
use crate::stage::Stage;
use crate::{Error, Result, randomness};

/// What the user asks for, apart from the arrays.
#[derive(Debug, Clone)]
pub(crate) struct Settings {
    pub(crate) tolerance: f64,
    pub(crate) records: Option<usize>,
    pub(crate) margin: Option<f64>,
    pub(crate) gap: Option<f64>,
    pub(crate) insecure_degree: Option<usize>,
    pub(crate) memory_limit: u64,
}

/// The margins to try unless the user states one. A function that grows fast may afford only a small one.
const MARGINS: [f64; 3] = [0.25, 0.05, 0.01];
/// How loose a factor's proof may get. A guard takes six levels, so the second is tried only if the first fails.
const LOOSEST: [f64; 2] = [4096.0, 8.0];
/// What a plan in which no record can spoil another may cost, relative to the cheapest.
const WORTH_OF_ISOLATION: f64 = 2.0;
/// It is not tried with a range this many times as wide as the guarded plan's.
const HOPELESS: f64 = 128.0;

/// One way to run the graph.
pub(crate) struct Planned {
    pub(crate) approximated: Approximated,
    graph: Graph<Stage>,
    pub(crate) choice: Choice,
    pub(crate) margin: f64,
    /// See [`crate::spill::Spill`].
    pub(crate) harmless: f64,
}

impl Planned {
    pub(crate) fn isolates_records(&self) -> bool {
        let Choice { schedule, packed, parameters, .. } = &self.choice;
        packed.lanes == parameters.slots() || !schedule.witnesses.contains(&Watch::Range)
    }
}

pub(crate) struct Compiler<'a> {
    /// Its first nodes are the inputs.
    pub(crate) graph: &'a Graph<Function>,
    pub(crate) names: &'a [String],
    pub(crate) sources: &'a [Source],
    pub(crate) samples: &'a [Record],
    pub(crate) settings: &'a Settings,
    /// Called now and then; its error stops the work.
    pub(crate) pulse: &'a dyn Fn() -> Result<()>,
}

fn check_size<F>(graph: &Graph<F>) -> Result<()> {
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

impl Compiler<'_> {
    pub(crate) fn compile(&self) -> Result<Program> {
        check_size(self.graph)?;
        let observed = observe(self.graph, self.samples)?;
        let guarded = self.guarded(&observed)?;
        let planned = if guarded.isolates_records() { guarded } else { self.isolated(&observed, guarded)? };
        let (plan, description, mut secret) =
            (self.plan(&planned), self.description(&planned), Arc::<Secret>::default());
        randomness::fill(&mut Arc::make_mut(&mut secret)[..])?;
        let Planned { graph, choice: Choice { schedule, parameters, .. }, .. } = planned;
        let body = Body { graph, code: schedule.code, guarded: schedule.guarded, plan };
        Ok(Program::new(Interface::compiled(description, parameters)?, body, Edition::Second(secret)))
    }

    fn analysis<'a>(&'a self, observed: &'a [Observed], caution: Caution) -> Analysis<'a> {
        Analysis {
            graph: self.graph,
            sources: self.sources,
            observed,
            caution,
            tolerance: self.settings.tolerance,
        }
    }

    /// The first plan that meets the tolerance, with ever narrower ranges and more guards.
    fn guarded(&self, observed: &[Observed]) -> Result<Planned> {
        let margins = self.settings.margin.as_ref().map_or(&MARGINS[..], std::slice::from_ref);
        let caution = |margin, trusts_proofs, loosest| Caution {
            margin,
            trusts_proofs,
            loosest: Some(loosest),
            tightens_inputs: false,
        };
        let mut previous = None;
        let mut attempt = |caution: Caution| {
            let analysis = self.analysis(observed, caution);
            let outcome = analysis.exact().and_then(|exact| {
                let own = Some((exact.clone(), caution.trusts_proofs));
                (std::mem::replace(&mut previous, own) != previous)
                    .then(|| self.attempt(analysis, &exact))
                    .transpose()
            });
            outcome.inspect_err(|error| log::debug!("with {caution:?}, {error}")).transpose()
        };
        let first = attempt(caution(margins[0], true, LOOSEST[0])).expect("nothing came before it");
        let later = margins.iter().flat_map(|&margin| LOOSEST.map(|loosest| caution(margin, false, loosest)));
        later.fold(first, |outcome, caution| match outcome {
            Err(Error::Impossible { .. }) => attempt(caution).unwrap_or(outcome),
            settled => settled,
        })
    }

    /// A plan on proved ranges alone if that is worth its cost, and otherwise the guarded one.
    fn isolated(&self, observed: &[Observed], guarded: Planned) -> Result<Planned> {
        let (calibrated, mut previous) = (&guarded.approximated.ranges, None);
        let is_near = |exact: &Ranges| {
            let mut domains = exact.domains.iter().flatten().zip(calibrated.domains.iter().flatten());
            domains.all(|(own, other)| own.covered.width() <= HOPELESS * other.covered.width())
        };
        for tightens_inputs in [false, true] {
            let caution =
                Caution { margin: guarded.margin, trusts_proofs: true, loosest: None, tightens_inputs };
            let analysis = self.analysis(observed, caution);
            let Some(exact) =
                analysis.exact().ok().filter(|own| is_near(own) && previous.as_ref() != Some(own))
            else {
                continue;
            };
            match self.attempt(analysis, &exact) {
                Ok(proved) => {
                    let ratio = proved.choice.cost / guarded.choice.cost;
                    log::debug!("with {caution:?}, it costs {ratio:.2} times as much");
                    if ratio <= WORTH_OF_ISOLATION {
                        return Ok(proved);
                    }
                }
                Err(error @ Error::Impossible { .. }) => log::debug!("with {caution:?}, {error}"),
                Err(other) => return Err(other),
            }
            previous = Some(exact);
        }
        Ok(guarded)
    }

    fn attempt(&self, analysis: Analysis<'_>, exact: &Ranges) -> Result<Planned> {
        (self.pulse)()?;
        let Settings { tolerance, records, insecure_degree, memory_limit, gap, .. } = *self.settings;
        let approximated = Budget { analysis, samples: self.samples, gap }.spend(exact)?;
        check_cancellation(self.graph, &approximated.gaps, self.samples, tolerance)?;
        let mut graph =
            fuse(&approximated.approximation.graph, |node| matches!(node.op, Op::Unary(Stage::Guard(_), _)));
        check_size(&graph)?;
        leave_room(&mut graph, &approximated.samples);
        let given = self
            .sources
            .iter()
            .find_map(|source| source.samples.as_ref())
            .map(|samples| samples.rows().len());
        let ranged = Ranged { graph: self.graph, ranges: &approximated.ranges, tolerance };
        let spill = spill(ranged, &approximated.approximation.methods);
        let size = |((&node, range), largest): ((&usize, &Interval), f64)| {
            // An output that is taken for zero still needs room for noise.
            let likely =
                Some(graph.nodes[node].extent.likely.size()).filter(|&size| size > NEGLIGIBLE).unwrap_or(1.0);
            OutputSize { largest: largest.max(likely), bits: (64.0 * range.size() / tolerance).log2() }
        };
        let outputs = graph.outputs.iter().zip(&approximated.output_ranges).zip(spill.output_sizes);
        let choice = choose(&Wishes {
            graph: &graph,
            output_sizes: &outputs.map(size).collect::<Vec<_>>(),
            overshoot: if analysis.caution.loosest.is_some() { MOST_OVERSHOOT } else { 1.0 },
            samples: &approximated.records,
            allowed: (1.0 - APPROXIMATION_SHARE) * tolerance,
            precision: (8.0 * approximated.leverage.iter().fold(1.0, |sum: f64, own| sum.hypot(*own))).log2(),
            most_sensitive: &self.graph.nodes[most_sensitive(self.graph, &approximated.leverage)].origin,
            records: records.or(given).unwrap_or(1),
            insecure_degree,
            memory_limit,
            pulse: self.pulse,
        })?;
        Ok(Planned { approximated, graph, choice, margin: analysis.caution.margin, harmless: spill.harmless })
    }
}
