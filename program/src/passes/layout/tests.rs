use std::collections::BTreeSet;
use std::rc::Rc;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::attention::Cycled;
use super::cycles::Form;
use super::emit::{Emitter, Leg};
use super::grids::{self, channels_first, in_place};
use super::placer::Placer;
use super::route::Destination;
use super::{Prices, lay_out};
use crate::base::shared::Shared;
use crate::ir::graph::{Affine, Graph, Op, Record};
use crate::ir::linear::tests::{any_convolution, assert_near, numbers};
use crate::ir::linear::{Convolution, Linear, Sparse};
use crate::ir::matrices::Dimensions;
use crate::ir::packed::{Output, Packed, Wire};
use crate::ir::placement::Placement;
use crate::ir::shape;
use crate::ir::stage::Stage;
use crate::ir::testing::{padded_convolution, residual_network};

fn assert_computes(packed: &Packed, graph: &Graph<Stage>, what: impl std::fmt::Debug) {
    let random = &mut SmallRng::seed_from_u64(7);
    let record: Record = graph.input_counts().into_iter().map(|count| numbers(count, random)).collect();
    let (outputs, stray) = packed.run(&record);
    assert_near(&outputs[0], &graph.evaluate(&record)[graph.outputs[0]], 1e-9, &what);
    assert!(stray < 1e-9, "{what:?}: an unused lane holds {stray}");
}

/// It is held to the graph.
fn laid_out(graph: &Graph<Stage>, lanes: usize, prices: Prices) -> Packed {
    let packed =
        lay_out(graph, &Default::default(), (lanes, prices), None, || Ok::<(), ()>(())).unwrap().unwrap();
    assert_eq!(packed.verify(), Ok(()));
    assert_computes(&packed, graph, (lanes, graph.to_string()));
    packed
}

/// The steps of its keys, and its diagonals in transforms.
fn counts(packed: &Packed) -> (BTreeSet<usize>, usize) {
    let (mut keys, mut diagonals) = (BTreeSet::new(), 0);
    for vector in &packed.vectors {
        match &vector.wire {
            Wire::Rotate { step, .. } => keys.extend([*step]),
            Wire::Transform(_, own) => {
                keys.extend(own.steps());
                diagonals += own.diagonals().count();
            }
            _ => {}
        }
    }
    (keys, diagonals)
}

#[test]
fn any_convolution_is_right_between_any_grids() {
    let mut routed = 0;
    for seed in 0..200 {
        let random = &mut SmallRng::seed_from_u64(seed);
        let (convolution, lanes) = (Shared::new(any_convolution(random)), 1 << random.random_range(1..12));
        let (from, to, mut graph) = (convolution.input_shape(), convolution.output_shape(), Graph::empty());
        let input = graph.add(Op::Input(0), &from);
        let node = graph.add_sum(vec![(input, Linear::Convolution(convolution.clone()))], &to);
        let Op::Affine(Affine { constant, .. }) = &graph.nodes[node].op else { unreachable!() };
        let source = [channels_first(lanes, from), Placement::padded(lanes, &from, true)].map(Rc::new)
            [seed as usize % 2]
            .clone();
        let others = [channels_first(lanes, to), Placement::padded(lanes, &to, false)];
        for target in in_place(&convolution, &source).into_iter().chain(others) {
            let destination = Destination { lanes, blocks: target.blocks.len(), prices: Prices::FAST };
            let Some(route) = grids::route(&convolution, [&source, &target], destination, usize::MAX) else {
                continue;
            };
            let mut emitter = Emitter::new(&graph, lanes);
            let vectors = source.blocks.iter().map(|cells| emitter.input(input, cells)).collect();
            let vectors =
                emitter.affine(node, vec![Leg { source: input, vectors, route }], constant, &target, false);
            let cells = (0..target.count()).map(|value| target.nearest(value, 0)).collect();
            emitter.packed.outputs.push(Output { vectors, cells });
            assert_computes(&emitter.packed, &graph, seed);
            routed += 1;
        }
    }
    assert!(routed > 500, "{routed}");
}

#[test]
fn a_large_convolution_takes_a_diagonal_for_each_channel_and_tap_and_few_keys() {
    let (keys, diagonals) = counts(&laid_out(&residual_network(1, 16, 16, 2), 4096, Prices::FAST));
    assert!(diagonals == 3 * 16 * 9 && keys.len() <= 40, "{diagonals} diagonals, keys {keys:?}");
}

#[test]
fn strides_fill_their_gaps_over_any_number_of_blocks() {
    let mut graph = Graph::empty();
    let mut last = graph.add(Op::Input(0), &[12, 20, 20]);
    for (channels, side, stride) in
        [([12, 12], 20, 1), ([12, 24], 20, 2), ([24, 24], 10, 1), ([24, 48], 10, 2)]
    {
        let convolution = padded_convolution(channels, side, 3, stride);
        let (shape, map) = (convolution.output_shape(), Linear::from(convolution));
        assert!(!map.is_small());
        let sum = graph.add_sum(vec![(last, map)], &shape);
        last = graph.add_series(sum, 1);
    }
    for lanes in [256, 2048, 16384] {
        let packed = laid_out(&graph, lanes, Prices::FAST);
        assert!(packed.inputs.len() <= 16384 / lanes, "{} inputs on {lanes} lanes", packed.inputs.len());
    }
}

#[test]
fn a_large_convolution_takes_a_source_that_is_no_grid() {
    let (mut graph, shape, mut shuffle) = (Graph::empty(), [16, 9, 9], Sparse::default());
    let input = graph.add(Op::Input(0), &[1296]);
    let active = graph.add_series(input, 1);
    for row in 0..1296 {
        shuffle.push(row ^ usize::from(row % 6 < 2), 1.0);
        shuffle.end_row();
    }
    let moved = graph.add_sum(vec![(active, shuffle.into())], &shape);
    graph.add_sum(vec![(moved, padded_convolution([16; 2], 9, 3, 1).into())], &shape);
    laid_out(&graph, 1024, Prices::FAST);
}

fn matrix_product(sizes: Dimensions, is_computed: bool) -> Graph<Stage> {
    let (Dimensions { batch, rows, inner, columns }, mut graph) = (sizes, Graph::empty());
    let inputs =
        [graph.add(Op::Input(0), &[batch, rows, inner]), graph.add(Op::Input(1), &[batch, inner, columns])];
    let [left, right] = inputs.map(|input| if is_computed { graph.add_series(input, 1) } else { input });
    graph.add(Op::MatrixProduct(left, right, sizes), &[batch, rows, columns]);
    graph
}

#[test]
fn encrypted_matrices_of_any_shape_multiply_on_any_lanes() {
    for seed in 0..60 {
        let random = &mut SmallRng::seed_from_u64(seed);
        let [batch, rows, inner, columns] = [3, 13, 13, 13].map(|most: usize| random.random_range(1..=most));
        let graph = matrix_product(Dimensions { batch, rows, inner, columns }, seed % 3 > 0);
        laid_out(&graph, 1 << random.random_range(0..13), Prices::FAST);
    }
}

#[test]
fn encrypted_matrices_take_rotations_in_proportion_to_their_side() {
    let graph = matrix_product(Dimensions { batch: 1, rows: 64, inner: 64, columns: 64 }, false);
    let packed = laid_out(&graph, 16384, Prices::FAST);
    let rotations = packed.vectors.iter().filter(|own| matches!(own.wire, Wire::Rotate { .. })).count();
    let keys = counts(&packed).0.len();
    assert!(rotations <= 2 * 64 && keys <= 16 && packed.inputs.len() == 2, "{packed}");
}

#[test]
fn both_forms_of_cycles_are_right_for_any_shape() {
    let mut fitted = 0;
    for seed in 0..120 {
        let random = &mut SmallRng::seed_from_u64(seed);
        let [batch, rows, inner, columns] = [5, 13, 13, 13].map(|most: usize| random.random_range(1..=most));
        let (whole, form) = (Dimensions { batch, rows, inner, columns }, Form::ALL[seed as usize % 2]);
        let graph = matrix_product(whole, false);
        let placer = &mut Placer::new(&graph, 1 << random.random_range(6..12), Prices::FAST);
        let Some(cycled) = Cycled::new(placer, [0, 1], form, whole) else { continue };
        let (partial, vectors) = cycled.emit(placer, 2).unwrap();
        let cells = (0..partial.sources.len()).map(|value| partial.placement.nearest(value, 0)).collect();
        placer.emitter.packed.outputs.push(Output { vectors, cells });

        let record: Record = graph.input_counts().into_iter().map(|count| numbers(count, random)).collect();
        let (parts, mut sums) = (placer.emitter.packed.run(&record).0, vec![0.0; batch * rows * columns]);
        partial.sources.iter().zip(&parts[0]).for_each(|(&value, part)| sums[value] += part);
        assert_near(&sums, &graph.evaluate(&record)[2], 1e-9, seed);
        fitted += 1;
    }
    assert!(fitted > 80, "{fitted}");
}

fn attention(tokens: usize, heads: usize, each: usize) -> Graph<Stage> {
    let (mut graph, width) = (Graph::empty(), heads * each);
    let dense = |graph: &mut Graph<Stage>, source: usize, sign: f64| {
        let factors: Vec<f64> = (0..width).map(|output| 1.0 + sign / (output + 9) as f64).collect();
        let own = padded_convolution([width; 2], 1, 1, 1).scaled(&factors, &[]);
        graph.add_sum(vec![(source, Convolution { images: tokens, ..own }.into())], &[tokens, width])
    };
    let permuted = |graph: &mut Graph<Stage>, source: usize, lengths: [usize; 3], strides: [usize; 3]| {
        let mut map = Sparse::default();
        for value in shape::offsets(&lengths, &strides) {
            map.push(value, 1.0);
            map.end_row();
        }
        graph.add_sum(vec![(source, map.into())], &lengths)
    };
    let input = graph.add(Op::Input(0), &[tokens, width]);
    let active = graph.add_series(input, 1);
    let [queries, keys, values] = [-1.0, 0.0, 1.0].map(|sign| dense(&mut graph, active, sign));
    let [queries, values] =
        [queries, values].map(|own| permuted(&mut graph, own, [heads, tokens, each], [each, width, 1]));
    let keys = permuted(&mut graph, keys, [heads, each, tokens], [each, 1, width]);
    let sizes = Dimensions { batch: heads, rows: tokens, inner: each, columns: tokens };
    let scores = graph.add(Op::MatrixProduct(queries, keys, sizes), &[heads, tokens, tokens]);
    let (shares, sizes) = (graph.add_series(scores, 1), Dimensions { inner: tokens, columns: each, ..sizes });
    let mixed = graph.add(Op::MatrixProduct(shares, values, sizes), &[heads, tokens, each]);
    let joined = permuted(&mut graph, mixed, [tokens, heads, each], [each, tokens * each, 1]);
    dense(&mut graph, joined, 2.0);
    graph
}

#[test]
fn attention_transposes_nothing() {
    for (tokens, heads, each, lanes) in [(16, 3, 32, 4096), (30, 8, 12, 4096), (16, 4, 32, 1024)] {
        let (keys, diagonals) = counts(&laid_out(&attention(tokens, heads, each), lanes, Prices::FAST));
        // Four dense layers of 128 channels, and two skews, in each block.
        let most = 4096 / lanes.min(2048) * (4 * 128 + 2 * 64);
        assert!(diagonals <= most && keys.len() <= 64, "{tokens}: {diagonals} diagonals, keys {keys:?}");
    }
}

#[test]
fn a_frugal_layout_composes_rotations_from_fewer_keys() {
    let (mut graph, mut total) = (Graph::empty(), Sparse::default());
    (0..256).for_each(|column| total.push(column, 1.0));
    total.end_row();
    let input = graph.add(Op::Input(0), &[256]);
    let active = graph.add_series(input, 1);
    graph.add_sum(vec![(active, total.into())], &[1]);
    let keys = [Prices::FAST, Prices::FRUGAL].map(|prices| counts(&laid_out(&graph, 256, prices)).0.len());
    assert_eq!(keys, [8, 4]);
}

#[test]
fn it_prints_as_text_and_its_verifier_finds_a_wrong_wire() {
    let mut packed = laid_out(&residual_network(0, 16, 8, 2), 1024, Prices::FAST);
    let text = packed.to_string();
    assert!(text.contains("v0 = input 0") && text.contains("transform(144 diagonals"), "{text}");
    packed.vectors[1].wire.move_operands(|_| 2);
    assert_eq!(packed.verify(), Err("vector 1 does not fit its lanes or operands".into()));
}

#[test]
fn a_convolution_of_many_channels_is_cut_into_transforms_that_fit_in_memory() {
    let (mut graph, shape) = (Graph::empty(), [64, 4, 4]);
    let input = graph.add(Op::Input(0), &shape);
    let active = graph.add_series(input, 1);
    graph.add_sum(vec![(active, padded_convolution([64; 2], 4, 3, 1).into())], &shape);
    let packed = laid_out(&graph, 1024, Prices::FAST);
    let sizes = packed.vectors.iter().filter_map(|vector| match &vector.wire {
        Wire::Transform(_, own) => Some(own.diagonals().count()),
        _ => None,
    });
    assert!(counts(&packed).1 > 512 && sizes.max() < Some(300), "{packed}");
}
