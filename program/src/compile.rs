//! The passes in turn: from a graph to ranges, approximations, a layout and a schedule, and then a program.

use crate::budget::{APPROXIMATION_SHARE, Approximated, Budget, most_sensitive};
use crate::cancellation::check_cancellation;
use crate::choose::{Choice, Wishes, choose};
use crate::function::Function;
use crate::graph::{Graph, Node, Op, Record, fuse};
use crate::inputs::Source;
use crate::interface::{Description, Input, Interface, Output, View};
use crate::interval::Interval;
use crate::layout::NEGLIGIBLE;
use crate::observe::observe;
use crate::plan::{FunctionPlan, Plan, RangePlan};
use crate::program::{Body, MOST_PROGRAM_VALUES, Program};
use crate::ranges::{Analysis, Caution};
use crate::sizes::leave_room;
use crate::stage::Stage;
use crate::{Error, Result};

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
        let attempt = |margin: f64, trusts_proofs: bool| {
            (self.pulse)()?;
            let analysis = Analysis {
                graph: self.graph,
                sources: self.sources,
                observed: &observed,
                caution: Caution { margin, trusts_proofs },
            };
            let budget = Budget {
                analysis,
                samples: self.samples,
                tolerance: self.settings.tolerance,
                gap: self.settings.gap,
            };
            self.finish(budget.spend()?, margin)
                .inspect_err(|error| log::debug!("with a margin of {margin}, {error}"))
        };
        let margins = self.settings.margin.as_ref().map_or(&MARGINS[..], std::slice::from_ref);
        margins.iter().fold(attempt(margins[0], true), |outcome, &margin| match outcome {
            Err(Error::Impossible { .. }) => attempt(margin, false),
            settled => settled,
        })
    }

    fn finish(&self, approximated: Approximated, margin: f64) -> Result<Program> {
        check_cancellation(self.graph, &approximated.gaps, self.samples, self.settings.tolerance)?;
        let mut graph =
            fuse(&approximated.approximation.graph, |node| matches!(node.op, Op::Unary(Stage::Guard(_), _)));
        check_size(&graph)?;
        leave_room(&mut graph, &approximated.samples);
        let Settings { tolerance, records, insecure_degree, memory_limit, .. } = *self.settings;
        let given = self
            .sources
            .iter()
            .find_map(|source| source.samples.as_ref())
            .map(|samples| samples.rows().len());
        // A range is at least as wide as the tolerance, which a result may be far below. One that is taken for zero
        // still needs room for noise.
        let size = |(&node, range): (&usize, &Interval)| {
            let likely = graph.nodes[node].extent.likely.size();
            range.size().min(16.0 * if likely > NEGLIGIBLE { likely } else { 1.0 })
        };
        let choice = choose(&Wishes {
            graph: &graph,
            output_sizes: &graph
                .outputs
                .iter()
                .zip(&approximated.output_ranges)
                .map(size)
                .collect::<Vec<_>>(),
            samples: &approximated.records,
            allowed: (1.0 - APPROXIMATION_SHARE) * tolerance,
            precision: (8.0 * approximated.leverage.iter().fold(1.0, |sum: f64, own| sum.hypot(*own))).log2(),
            most_sensitive: &self.graph.nodes[most_sensitive(self.graph, &approximated.leverage)].origin,
            records: records.or(given).unwrap_or(1),
            insecure_degree,
            memory_limit,
            pulse: self.pulse,
        })?;
        let (plan, description) =
            (self.plan(&approximated, &choice, margin), self.description(&approximated, &choice));
        let body = Body { graph, code: choice.schedule.code, guarded: choice.schedule.guarded, plan };
        Ok(Program::new(Interface::compiled(description, choice.parameters, &body)?, body))
    }

    fn description(&self, approximated: &Approximated, choice: &Choice) -> Description {
        let (packed, schedule) = (&choice.packed, &choice.schedule);
        let input = |(number, name): (usize, &String)| Input {
            name: name.clone(),
            columns: self.sources[number].columns.clone(),
            shape: self.graph.nodes[number].shape.clone(),
            ranges: approximated.ranges.inputs[number].clone(),
            normalized: approximated.approximation.normalized[number],
        };
        let view = |(number, &(level, scale)): (usize, &(usize, f64))| {
            let (input, cells) =
                packed.views.get(number).map(|view| (view.input, view.cells.clone())).unwrap_or_default();
            View { input, cells, level, scale }
        };
        let output = |(number, &node): (usize, &usize)| Output {
            shape: self.graph.nodes[node].shape.clone(),
            range: approximated.output_ranges[number],
            blocks: packed.outputs[number].vectors.len(),
            cells: packed.outputs[number].cells.clone(),
        };
        Description {
            lanes: packed.lanes,
            tolerance: self.settings.tolerance,
            inputs: self.names.iter().enumerate().map(input).collect(),
            views: schedule.inputs.iter().enumerate().map(view).collect(),
            outputs: self.graph.outputs.iter().enumerate().map(output).collect(),
            witnesses: schedule.witnesses.clone(),
            reply_level: choice.reply_level,
            multiplies: schedule.code.multiplies(),
            bootstraps: schedule.code.bootstraps() > 0,
            rotations: schedule.code.rotations().into_iter().collect(),
            ..Description::default()
        }
    }

    fn plan(&self, approximated: &Approximated, choice: &Choice, margin: f64) -> Plan {
        let (Choice { parameters, schedule, estimate, .. }, ranges) = (choice, &approximated.ranges);
        let function = |(number, node): (usize, &Node<Function>)| {
            let (domain, method) =
                (ranges.domains[number]?, approximated.approximation.methods[number].clone()?);
            let (range, gap) = (
                RangePlan::new(node.origin.to_string(), domain.interval, !domain.is_guarded()),
                approximated.gaps[number],
            );
            Some(FunctionPlan {
                range,
                method: method.description,
                error: method.error,
                gap: gap.map(|gap| gap.size),
                gap_is_stated: gap.is_some_and(|gap| gap.stated),
            })
        };
        let input = |(number, name): (usize, &String)| {
            RangePlan::new(
                name.clone(),
                ranges.extents[number].proved,
                self.sources[number].declared.is_some(),
            )
        };
        let output = |(&node, range): (&usize, _)| {
            let proved = ranges.extents[node].proved;
            RangePlan::new(self.graph.nodes[node].origin.to_string(), range, proved.within(range) == proved)
        };
        Plan {
            degree: parameters.degree(),
            prime_bits: parameters.primes().iter().map(|prime| prime.ilog2() + 1).collect(),
            scale_bits: choice.scale.log2().round() as u32,
            secure: self.settings.insecure_degree.is_none(),
            lanes: choice.packed.lanes,
            records_per_pack: parameters.slots() / choice.packed.lanes,
            depth: schedule.depth,
            bootstraps: schedule.code.bootstraps(),
            rotation_keys: schedule.code.rotations().len(),
            key_bytes: estimate.key_bytes as u64,
            request_bytes: estimate.request_bytes as u64,
            reply_bytes: (16 * parameters.degree() * (choice.reply_level + 1) * schedule.code.results.len())
                as u64,
            memory_bytes: estimate.memory as u64,
            setup_seconds: estimate.setup,
            client_seconds: estimate.encrypt + estimate.decrypt,
            server_seconds: estimate.run,
            tolerance: self.settings.tolerance,
            approximation_error: approximated.error,
            noise_error: choice.noise,
            margin,
            inputs: self.names.iter().enumerate().map(input).collect(),
            functions: self.graph.nodes.iter().enumerate().filter_map(function).collect(),
            outputs: self
                .graph
                .outputs
                .iter()
                .zip(approximated.output_ranges.iter().copied())
                .map(output)
                .collect(),
        }
    }
}
