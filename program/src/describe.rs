//! What was chosen, as a client's description and as a plan for people.

use crate::choose::Choice;
use crate::compile::{Compiler, Planned};
use crate::domain::RangeGuard;
use crate::function::Function;
use crate::graph::Node;
use crate::interface::{Description, Input, Output, View};
use crate::plan::{FunctionPlan, Plan, RangePlan};
use crate::schedule::HARMLESS;

impl Compiler<'_> {
    pub(crate) fn description(
        &self,
        Planned { approximated, choice, harmless, .. }: &Planned,
    ) -> Description {
        let (packed, schedule) = (&choice.packed, &choice.schedule);
        let input = |(number, name): (usize, &String)| Input {
            name: name.clone(),
            columns: self.sources[number].columns.clone(),
            shape: self.graph.nodes[number].shape.clone(),
            ranges: approximated.ranges.inputs[number].clone(),
            normalized: approximated.approximation.normalized[number],
        };
        let view = |(view, &(level, scale)): (&crate::layout::View, &(usize, f64))| View {
            input: view.input,
            cells: view.cells.clone(),
            level,
            scale,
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
            views: packed.views.iter().zip(&schedule.inputs).map(view).collect(),
            outputs: self.graph.outputs.iter().enumerate().map(output).collect(),
            witnesses: schedule.witnesses.clone(),
            scales: schedule.code.results.iter().map(|&(_, scale)| scale).collect(),
            // A value that is too large for a bootstrap spoils all its slots.
            harmless: if schedule.code.bootstraps() > 0 { HARMLESS } else { *harmless },
            reply_level: choice.reply_level,
            multiplies: schedule.code.multiplies(),
            bootstraps: schedule.code.bootstraps() > 0,
            rotations: schedule.code.rotations().into_iter().collect(),
            ..Description::default()
        }
    }

    pub(crate) fn plan(&self, planned: &Planned) -> Plan {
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
            margin: *margin,
            guards: self.graph.nodes.iter().zip(&ranges.value_guards).filter_map(guard).collect(),
            isolates_records: planned.isolates_records(),
            checked_records: approximated.checked,
            warnings: Vec::new(),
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
