//! What was chosen, as a program: a client's description, the server's steps, and a plan for people.

use std::fmt;
use std::sync::Arc;

use vulkhe::backend::packed_ciphertext_bytes;

use crate::analysis::domain::RangeGuard;
use crate::analysis::inputs::Role;
use crate::base::id::fill_randomly;
use crate::disclosures::disclosures;
use crate::ir::code::Instruction;
use crate::ir::flooding::Flooding;
use crate::ir::function::Function;
use crate::ir::graph::Node;
use crate::ir::interval::Interval;
use crate::ir::packed::Arrangement;
use crate::ir::table::Reading;
use crate::like::Earlier;
use crate::passes::schedule::HARMLESS;
use crate::runtime::description::{Description, Finish, InputCiphertext, Output};
use crate::runtime::input::Input;
use crate::runtime::interface::Interface;
use crate::runtime::plan::{FunctionPlan, LayerPlan, Plan, RangePlan};
use crate::runtime::program::{Body, Edition, Program, Secret};
use crate::runtime::view::View;
use crate::search::{Choice, Compiler, Planned};
use crate::{Error, Result};

/// How a client makes the inputs from texts or images, and in words what that tells it of the model.
#[derive(Clone, Default)]
pub(crate) struct Preparation {
    pub(crate) recipe: Arc<[u8]>,
    pub(crate) disclosures: Vec<String>,
}

impl fmt::Debug for Preparation {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Preparation({} bytes)", self.recipe.len())
    }
}

/// What a client does before the graph and after it.
pub(crate) struct Outline<'a> {
    pub(crate) preparation: &'a Preparation,
    pub(crate) table: Option<Input>,
    pub(crate) views: &'a [Vec<Reading>],
    /// For each output.
    pub(crate) finishes: &'a [Finish],
}

impl Outline<'_> {
    /// From a description whose inputs are the graph's.
    fn complete(self, mut description: Description) -> Result<Description> {
        description.recipe = self.preparation.recipe.to_vec();
        description
            .outputs
            .iter_mut()
            .zip(self.finishes)
            .for_each(|(output, &finish)| output.finish = finish);
        let Some(mut table) = self.table else { return Ok(description) };
        for (readings, Input { ranges, normalized, .. }) in self.views.iter().zip(description.inputs) {
            for (&reading, &range) in readings.iter().zip(&ranges) {
                let Reading::Number { column, if_missing } = reading else { continue };
                table.ranges[column] = table.ranges[column].within(range);
                if table.rules[column].allows_missing && !range.contains(if_missing) {
                    let remedy =
                        format!("use a value like the others of column {column}, which lie in {range}");
                    return Err(Error::argument("what stands for a missing number", if_missing, remedy));
                }
            }
            description
                .views
                .push(View { readings: readings.iter().copied().zip(ranges).collect(), normalized });
        }
        Ok(Description { inputs: vec![table], ..description })
    }
}

/// With an `earlier` interface, it has that one.
pub(crate) fn program(
    compiler: &Compiler<'_>,
    planned: Planned,
    outline: Outline<'_>,
    earlier: Option<Earlier<'_>>,
) -> Result<Program> {
    let prepared = &outline.preparation.disclosures;
    let (interface, warnings) = match earlier {
        Some(own) => {
            own.check_normalized(&planned.approximated.approximation.normalized)?;
            (own.interface.clone(), own.warnings)
        }
        None => {
            let description = outline.complete(compiler.description(&planned))?;
            (Interface::compiled(description, planned.choice.parameters.clone())?, Vec::new())
        }
    };
    let (mut plan, mut secret) =
        (Plan { warnings, ..compiler.plan(&planned, &interface) }, Arc::<Secret>::default());
    plan.disclosures.extend_from_slice(prepared);
    fill_randomly(&mut Arc::make_mut(&mut secret)[..])?;
    let whole_on_device = planned.choice.estimate.gpu.whole_weights as u64;
    let Planned { graph, choice: Choice { schedule, .. }, .. } = planned;
    let body = Body {
        graph,
        code: schedule.code,
        guarded: schedule.guarded,
        plan,
        whole_on_device,
        forests: compiler.forests.clone(),
    };
    Ok(Program::new(interface, body, Edition::Second(secret)))
}

/// The node that each step counts for. One that goes back to an earlier node, to rotate it or to rescale it, does so for
/// the step that follows.
fn served(nodes: &[usize]) -> Vec<usize> {
    let latest = nodes.iter().scan(0, |latest, &node| Some(std::mem::replace(latest, node.max(*latest))));
    let (goes_back, mut served): (Vec<bool>, _) =
        (latest.zip(nodes).map(|(latest, &node)| node < latest).collect(), nodes.to_vec());
    for step in (1..served.len()).rev().filter(|step| goes_back[step - 1]) {
        served[step - 1] = served[step];
    }
    served
}

/// The steps, in runs that serve one of the user's operations.
fn layers(Planned { graph, choice, .. }: &Planned) -> Vec<LayerPlan> {
    let (schedule, mut layers) = (&choice.schedule, Vec::<LayerPlan>::new());
    let floor = schedule.code.steps.iter().map(|step| step.level).min().unwrap_or(0);
    for ((step, node), seconds) in
        schedule.code.steps.iter().zip(served(&schedule.nodes)).zip(&choice.step_seconds)
    {
        let (name, level) = (&*graph.nodes[node].origin, step.level - floor);
        if matches!(step.instruction, Instruction::Input(_)) && !layers.is_empty() {
            continue;
        }
        let own = layers.pop_if(|last| last.name == name);
        let own = own.unwrap_or_else(|| LayerPlan {
            name: name.into(),
            highest_level: level,
            last_level: level,
            bootstraps: 0,
            seconds: 0.0,
            bootstrap_seconds: 0.0,
        });
        let is_bootstrap = matches!(step.instruction, Instruction::Bootstrap(_));
        layers.push(LayerPlan {
            highest_level: own.highest_level.max(level),
            last_level: level,
            bootstraps: own.bootstraps + usize::from(is_bootstrap),
            seconds: own.seconds + seconds,
            bootstrap_seconds: own.bootstrap_seconds + if is_bootstrap { *seconds } else { 0.0 },
            ..own
        });
    }
    layers
}

impl Compiler<'_> {
    fn description(&self, Planned { approximated, choice, harmless, .. }: &Planned) -> Description {
        let (packed, schedule) = (&choice.packed, &choice.schedule);
        let input = |(number, name): (usize, &String)| Input {
            normalized: approximated.approximation.normalized[number],
            ..Input::of(
                name,
                &self.graph.nodes[number].shape,
                &self.sources[number],
                approximated.ranges.inputs[number].clone(),
            )
        };
        let ciphertext = |(own, &(level, scale)): (&Arrangement, &(usize, f64))| InputCiphertext {
            input: own.input,
            cells: own.cells.clone(),
            level,
            scale,
        };
        // A range that no record can leave refuses nothing, so it may as well have room for a retrained model.
        let range = |range: Interval, node: usize| {
            let proved = approximated.ranges.bound(node);
            let is_idle = schedule.witnesses.is_empty() && proved.within(range) == proved;
            let flooding = self.settings.flooding.map_or(0.0, Flooding::error);
            range.widened(flooding + if is_idle { 3.0 * range.size() } else { 0.0 })
        };
        let output = |(number, &node): (usize, &usize)| Output {
            shape: self.graph.nodes[node].shape.clone(),
            range: range(approximated.output_ranges[number], node),
            blocks: packed.outputs[number].vectors.len(),
            cells: packed.outputs[number].cells.clone(),
            finish: Finish::Nothing,
        };
        Description {
            lanes: packed.lanes,
            tolerance: self.settings.whole_tolerance(),
            inputs: self.names.iter().enumerate().map(input).collect(),
            ciphertexts: packed.inputs.iter().zip(&schedule.inputs).map(ciphertext).collect(),
            outputs: self.graph.outputs.iter().enumerate().map(output).collect(),
            witnesses: schedule.witnesses.clone(),
            scales: schedule.code.results.iter().map(|&(_, scale)| scale).collect(),
            // A value that is too large for a bootstrap spoils all its slots.
            harmless: if schedule.code.bootstraps() > 0 { HARMLESS } else { *harmless },
            reply_level: choice.reply_level,
            bootstraps: schedule.code.bootstraps() > 0,
            keys: choice.keys.clone(),
            flooding: self.settings.flooding,
            ..Description::default()
        }
    }

    fn plan(&self, planned: &Planned, interface: &Interface) -> Plan {
        let Planned { approximated, choice, margin, .. } = planned;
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
            let proved = ranges.bound(node);
            RangePlan::new(self.graph.nodes[node].origin.to_string(), range, proved.within(range) == proved)
        };
        let guard = |(node, guard): (&Node<Function>, &Option<RangeGuard>)| {
            Some(RangePlan::new(node.origin.to_string(), (*guard)?.accepted(), false))
        };
        let bytes_of = |role: Role| {
            let ciphertexts = interface.description.ciphertexts_of(role);
            ciphertexts.map(|own| packed_ciphertext_bytes(parameters, own.level, true)).sum()
        };
        Plan {
            degree: parameters.degree(),
            prime_bits: parameters.primes().iter().map(|prime| prime.ilog2() + 1).collect(),
            scale_bits: choice.scale.log2().round() as u32,
            secure: self.settings.insecure_degree.is_none(),
            lanes: choice.packed.lanes,
            records_per_pack: choice.records_per_pack,
            depth: schedule.depth,
            bootstraps: schedule.code.bootstraps(),
            rotation_keys: choice.keys.iter().filter(|key| key.step != 0).count(),
            key_bytes: interface.key_bytes(),
            request_bytes: bytes_of(Role::Sent),
            stored_bytes: bytes_of(Role::Stored),
            shareable: interface.shareable(),
            sharing_error: self.settings.flooding.map_or(0.0, Flooding::error),
            reply_bytes: packed_ciphertext_bytes(parameters, choice.reply_level, false)
                * schedule.code.results.len() as u64,
            memory_bytes: estimate.memory as u64 + planned.graph.weight_bytes() as u64,
            setup_seconds: estimate.setup,
            client_seconds: estimate.encrypt + estimate.decrypt,
            server_seconds: estimate.run,
            tolerance: self.settings.whole_tolerance(),
            approximation_error: approximated.error,
            noise_error: choice.verdict.error,
            margin: *margin,
            guards: self.graph.nodes.iter().zip(&ranges.value_guards).filter_map(guard).collect(),
            isolates_records: planned.isolates_records(),
            checked_records: approximated.checked,
            promise: approximated.promise,
            held_out_samples: approximated.held_out,
            noise_records: choice.verdict.records + planned.on_samples.records,
            likely_error: approximated.sample_error.hypot(planned.on_samples.likely_error()),
            layers: layers(planned),
            warnings: Vec::new(),
            target: self.settings.machine.target,
            gpu_seconds: estimate.gpu.run,
            gpu_moved_bytes: estimate.gpu.moved as u64,
            gpu_memory_bytes: (estimate.gpu.least_memory + estimate.gpu.whole_weights) as u64,
            disclosures: disclosures(&interface.description, self.forests),
            inputs: self.names[..self.names.len() - self.forests.all.len()]
                .iter()
                .enumerate()
                .map(input)
                .collect(),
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
