//! Version 1 of interfaces and programs. These types are that format: never change or reorder them. They are only
//! read, since an object that came from such a file keeps its bytes.

use std::sync::Arc;

use serde::Deserialize;

use super::section::FileKind;
use super::validate;
use crate::Result;
use crate::base::allowance::charged;
use crate::base::shared::Shared;
use crate::ir::code;
use crate::ir::contract;
use crate::ir::graph;
use crate::ir::interval::Interval;
use crate::ir::keys::Key;
use crate::ir::linear::{Linear, Sparse};
use crate::ir::weights::Weights;
use crate::passes::budget::Promise;
use crate::passes::schedule;
use crate::runtime::plan;
use crate::runtime::program;
use crate::runtime::{description, input, interface};
use crate::search::{KEPT_BYTES, Target};

use crate::ir::stage;

/// The low end and the high one.
type Ends = (f64, f64);
/// Numbers by lane, and a factor for them all.
type Factors = (Arc<[(u32, f64)]>, f64);
/// Each row's end, and the entries' columns and weights.
type Matrix = (Vec<u32>, Vec<u32>, Vec<f64>);

fn interval((low, high): Ends) -> Interval {
    Interval::new(low, high)
}

fn all<T, U>(items: Vec<T>, convert: impl FnMut(T) -> U) -> Vec<U> {
    items.into_iter().map(convert).collect()
}

#[derive(Deserialize)]
struct Input {
    name: String,
    #[serde(deserialize_with = "charged")]
    shape: Vec<usize>,
    #[serde(deserialize_with = "charged")]
    columns: Vec<String>,
    #[serde(deserialize_with = "charged")]
    ranges: Vec<Ends>,
    normalized: bool,
}

#[derive(Deserialize)]
struct InputCiphertext {
    input: usize,
    #[serde(deserialize_with = "charged")]
    cells: Vec<(u32, u32)>,
    level: usize,
    scale: f64,
}

#[derive(Deserialize)]
struct Output {
    #[serde(deserialize_with = "charged")]
    shape: Vec<usize>,
    range: Ends,
    blocks: usize,
    #[serde(deserialize_with = "charged")]
    cells: Vec<(u32, u32)>,
}

#[derive(Deserialize)]
enum Watch {
    Range,
    Gap,
}

#[derive(Deserialize)]
struct Description {
    id: [u8; 16],
    parameters: Vec<u8>,
    lanes: usize,
    tolerance: f64,
    #[serde(deserialize_with = "charged")]
    inputs: Vec<Input>,
    #[serde(deserialize_with = "charged")]
    ciphertexts: Vec<InputCiphertext>,
    #[serde(deserialize_with = "charged")]
    outputs: Vec<Output>,
    witnesses: Vec<Watch>,
    reply_level: usize,
    multiplies: bool,
    bootstraps: bool,
    #[serde(deserialize_with = "charged")]
    rotations: Vec<usize>,
}

impl From<Description> for description::Description {
    fn from(old: Description) -> Self {
        Self {
            id: old.id,
            flooding: None,
            task: Default::default(),
            parameters: old.parameters,
            lanes: old.lanes,
            tolerance: old.tolerance,
            inputs: all(old.inputs, |Input { name, shape, columns, ranges, normalized }| input::Input {
                name,
                shape,
                columns,
                ranges: all(ranges, interval),
                normalized,
                ..Default::default()
            }),
            ciphertexts: all(old.ciphertexts, |InputCiphertext { input, cells, level, scale }| {
                description::InputCiphertext { input, cells, level, scale }
            }),
            outputs: all(old.outputs, |Output { shape, range, blocks, cells }| description::Output {
                shape,
                range: interval(range),
                blocks,
                cells,
                finish: description::Finish::Nothing,
            }),
            witnesses: all(old.witnesses, |watch| match watch {
                Watch::Range => contract::Watch::Range,
                Watch::Gap => contract::Watch::Gap,
            }),
            // Its replies bring their own.
            scales: Vec::new(),
            harmless: schedule::HARMLESS,
            reply_level: old.reply_level,
            multiplies: old.multiplies,
            bootstraps: old.bootstraps,
            keys: all(old.rotations, |step| Key { special_primes: 0, step, level: usize::MAX }),
            views: Vec::new(),
            recipe: Vec::new(),
        }
    }
}

#[derive(Deserialize)]
enum Guard {
    Range { doublings: u32 },
    Gap { limit: f64 },
}

#[derive(Deserialize)]
enum Stage {
    Series { coefficients: Arc<[f64]>, filler: f64, slack: f64 },
    Guard(Guard),
    Steady(f64),
}

impl From<Stage> for stage::Stage {
    fn from(old: Stage) -> Self {
        match old {
            Stage::Series { coefficients, filler, slack } => Self::Series { coefficients, filler, slack },
            Stage::Guard(Guard::Range { doublings }) => Self::Guard(stage::Guard::Range { doublings }),
            Stage::Guard(Guard::Gap { limit }) => Self::Guard(stage::Guard::Gap { limit }),
            Stage::Steady(slack) => Self::Steady(slack),
        }
    }
}

#[derive(Deserialize)]
enum Op {
    Input(usize),
    Affine { terms: Vec<(usize, Matrix)>, constant: Arc<[f64]> },
    Product(usize, usize),
    Unary(Stage, usize),
}

#[derive(Deserialize)]
struct Node {
    op: Op,
    shape: Vec<usize>,
    proved: Ends,
    likely: Ends,
    origin: Arc<str>,
}

impl From<Node> for graph::Node<stage::Stage> {
    fn from(Node { op, shape, proved, likely, origin }: Node) -> Self {
        let term = |(source, (ends, columns, weights))| {
            (source, Linear::Sparse(Shared::new(Sparse::unchecked(ends, columns, weights))))
        };
        let op = match op {
            Op::Input(input) => graph::Op::Input(input),
            Op::Affine { terms, constant } => {
                graph::Op::Affine(graph::Affine { terms: all(terms, term), constant })
            }
            Op::Product(left, right) => graph::Op::Product(left, right),
            Op::Unary(stage, operand) => graph::Op::Unary(stage.into(), operand),
        };
        Self {
            op,
            shape,
            extent: graph::Extent { proved: interval(proved), likely: interval(likely) },
            origin,
        }
    }
}

#[derive(Deserialize)]
enum Instruction {
    Input(usize),
    Combine { terms: Vec<(usize, f64)>, constant: f64 },
    Weigh(Vec<(usize, Factors)>),
    Offset(usize, Factors),
    Multiply(Vec<(usize, usize)>),
    Relinearize(usize),
    Rescale(usize),
    Rotate(usize, usize),
    Bootstrap(usize),
}

impl From<Instruction> for code::Instruction {
    fn from(old: Instruction) -> Self {
        let factors = |(lanes, scale)| code::Factors { weights: Weights::Lanes(lanes), scale };
        match old {
            Instruction::Input(view) => Self::Input(view),
            Instruction::Combine { terms, constant } => Self::Combine { terms, constant },
            Instruction::Weigh(terms) => Self::Weigh(all(terms, |(term, own)| (term, factors(own)))),
            Instruction::Offset(operand, own) => Self::Offset(operand, factors(own)),
            Instruction::Multiply(pairs) => Self::Multiply(pairs),
            Instruction::Relinearize(operand) => Self::Relinearize(operand),
            Instruction::Rescale(operand) => Self::Rescale(operand),
            Instruction::Rotate(operand, lanes) => Self::Rotate(operand, lanes),
            Instruction::Bootstrap(operand) => Self::Bootstrap(operand),
        }
    }
}

#[derive(Deserialize)]
struct RangePlan {
    name: String,
    range: Ends,
    proved: bool,
}

impl From<RangePlan> for plan::RangePlan {
    fn from(old: RangePlan) -> Self {
        Self::new(old.name, interval(old.range), old.proved)
    }
}

#[derive(Deserialize)]
struct FunctionPlan {
    range: RangePlan,
    method: String,
    error: f64,
    gap: Option<f64>,
    gap_is_stated: bool,
}

#[derive(Deserialize)]
struct Plan {
    degree: usize,
    prime_bits: Vec<u32>,
    scale_bits: u32,
    secure: bool,
    lanes: usize,
    records_per_pack: usize,
    depth: usize,
    bootstraps: usize,
    rotation_keys: usize,
    key_bytes: u64,
    request_bytes: u64,
    reply_bytes: u64,
    memory_bytes: u64,
    setup_seconds: f64,
    client_seconds: f64,
    server_seconds: f64,
    tolerance: f64,
    approximation_error: f64,
    noise_error: f64,
    margin: f64,
    inputs: Vec<RangePlan>,
    functions: Vec<FunctionPlan>,
    outputs: Vec<RangePlan>,
}

impl From<Plan> for plan::Plan {
    fn from(old: Plan) -> Self {
        Self {
            degree: old.degree,
            prime_bits: old.prime_bits,
            scale_bits: old.scale_bits,
            secure: old.secure,
            lanes: old.lanes,
            records_per_pack: old.records_per_pack,
            depth: old.depth,
            bootstraps: old.bootstraps,
            rotation_keys: old.rotation_keys,
            key_bytes: old.key_bytes,
            request_bytes: old.request_bytes,
            reply_bytes: old.reply_bytes,
            memory_bytes: old.memory_bytes,
            setup_seconds: old.setup_seconds,
            client_seconds: old.client_seconds,
            server_seconds: old.server_seconds,
            tolerance: old.tolerance,
            approximation_error: old.approximation_error,
            noise_error: old.noise_error,
            margin: old.margin,
            inputs: all(old.inputs, Into::into),
            functions: all(old.functions, |FunctionPlan { range, method, error, gap, gap_is_stated }| {
                plan::FunctionPlan { range: range.into(), method, error, gap, gap_is_stated }
            }),
            outputs: all(old.outputs, Into::into),
            guards: Vec::new(),
            isolates_records: false,
            checked_records: 0,
            promise: Promise::WorstCase,
            held_out_samples: 0,
            noise_records: 0,
            likely_error: 0.0,
            stored_bytes: 0,
            shareable: None,
            sharing_error: 0.0,
            layers: Vec::new(),
            warnings: Vec::new(),
            target: Target::Cpu,
            gpu_seconds: 0.0,
            gpu_moved_bytes: 0,
            gpu_memory_bytes: 0,
            disclosures: Vec::new(),
        }
    }
}

#[derive(Deserialize)]
struct Body {
    nodes: Vec<Node>,
    outputs: Vec<usize>,
    /// With their levels.
    steps: Vec<(Instruction, usize)>,
    /// Registers, with their scales.
    results: Vec<(usize, f64)>,
    /// Nodes, with their sizes.
    guarded: Vec<(usize, f64)>,
    plan: Plan,
}

impl From<Body> for program::Body {
    fn from(Body { nodes, outputs, steps, results, guarded, plan }: Body) -> Self {
        let steps = all(steps, |(instruction, level)| code::Step { instruction: instruction.into(), level });
        Self {
            graph: graph::Graph { nodes: all(nodes, Into::into), outputs },
            code: code::Code { steps, results },
            guarded,
            plan: plan.into(),
            forests: Default::default(),
            whole_on_device: KEPT_BYTES as u64,
        }
    }
}

/// Adds to a checked program's plan what version 1 did not record. It sized its modulus for calibrated results, and
/// refreshed values that no guard had seen yet.
fn assess(interface: &interface::Interface, body: &mut program::Body) {
    let (description, nodes) = (&interface.description, &body.graph.nodes);
    let primes = &interface.parameters.primes()[..=description.reply_level];
    let room = primes.iter().map(|&prime| prime as f64).product::<f64>() / 2.0;
    let mut scales = body.code.results.iter().map(|&(_, scale)| scale.abs());
    let outgrown = body.graph.outputs.iter().zip(&description.outputs).find_map(|(&node, output)| {
        let scale = scales.by_ref().take(output.blocks).fold(0.0, f64::max);
        (scale * nodes[node].extent.proved.size() >= room).then_some(&*nodes[node].origin)
    });
    let is_guarded = description.witnesses.contains(&contract::Watch::Range);
    let culprit = outgrown.or((is_guarded && description.bootstraps).then_some("a value that it bootstraps"));
    body.plan.isolates_records = interface.records_per_pack() == 1 || !is_guarded && culprit.is_none();
    body.plan.warnings.extend(culprit.map(|culprit| {
        format!(
            "this program has version 1, in which {culprit} can wrap around the modulus for a record unlike the \
             samples, and come back as a wrong number with no error; compile it again"
        )
    }));
}

pub(super) fn interface(kind: FileKind, section: Vec<u8>) -> Result<interface::Interface> {
    validate::interface(kind, kind.parse::<Description>(&section)?.into(), Some(Arc::new(section)))
}

/// From the section of its body. It logs its plan's warnings.
pub(super) fn program(interface: interface::Interface, section: Vec<u8>) -> Result<program::Program> {
    let mut body: program::Body = FileKind::Program.parse::<Body>(&section)?.into();
    validate::body(&interface, &body)?;
    assess(&interface, &mut body);
    body.plan.warnings.iter().for_each(|warning| log::warn!("{warning}"));
    Ok(program::Program::new(interface, body, program::Edition::First(Arc::new(section))))
}
