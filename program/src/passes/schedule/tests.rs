use super::{Chain, Groups, Itinerary, OutputSize, Schedule, schedule};
use crate::ir::code::Instruction;
use crate::ir::graph::{Graph, Op};
use crate::ir::interval::Interval;
use crate::ir::packed::Packed;
use crate::ir::stage::{Guard, Stage};
use crate::ir::testing::residual_network;
use crate::passes::layout::{Prices, lay_out};

const SIZES: [OutputSize; 1] = [OutputSize { largest: 1.0, bits: 16.0 }];

fn packed(graph: &Graph<Stage>, lanes: usize) -> Packed {
    lay_out(graph, &Default::default(), (lanes, Prices::FAST), None, || Ok::<(), ()>(())).unwrap().unwrap()
}

fn quickest(packed: &Packed, levels: usize) -> Schedule {
    let unlimited = schedule(packed, &Chain::nominal(200, None), &Itinerary::default(), &SIZES).unwrap();
    let itinerary = Itinerary::quickest(&Groups::new(packed, &unlimited.spent), levels).unwrap();
    schedule(packed, &Chain::nominal(levels, Some(64.0)), &itinerary, &SIZES).unwrap()
}

fn transform_levels(schedule: &Schedule) -> Vec<usize> {
    let transforms =
        schedule.code.steps.iter().filter(|step| matches!(step.instruction, Instruction::Transform(..)));
    transforms.map(|step| step.level).collect()
}

#[test]
fn a_shortcut_crosses_a_bootstrap_for_nothing_and_matrices_run_lowest() {
    let schedule = quickest(&packed(&residual_network(3, 16, 8, 8), 1024), 10);
    assert_eq!((schedule.depth, schedule.code.bootstraps()), (7 * 9, 6));
    assert_eq!(transform_levels(&schedule), [10, 1, 1, 1, 1, 1, 1]);
}

#[test]
fn levels_that_a_run_has_no_use_for_are_dropped_before_it() {
    let schedule = quickest(&packed(&residual_network(3, 16, 8, 8), 1024), 14);
    assert_eq!((schedule.code.bootstraps(), transform_levels(&schedule)), (6, vec![10, 1, 1, 1, 1, 1, 1]));
}

#[test]
fn two_ciphertexts_are_refreshed_as_a_pair() {
    let code = quickest(&packed(&residual_network(1, 16, 8, 8), 512), 10).code;
    let runs =
        code.runs().filter(|run| matches!(code.steps[run.start].instruction, Instruction::Bootstrap(_)));
    assert_eq!(runs.map(|run| run.len()).collect::<Vec<_>>(), [2, 2]);
}

#[test]
fn a_refreshed_value_that_is_not_proved_gets_exactly_one_guard() {
    for has_own_guard in [false, true] {
        let mut graph = Graph::empty();
        let input = graph.add(Op::Input(0), &[4]);
        let first = graph.add_series(input, 8);
        graph.nodes[first].extent.proved = Interval::around_zero(8.0);
        if has_own_guard {
            graph.add(Op::Unary(Stage::Guard(Guard::Range { doublings: 4 }), first), &[4]);
        }
        graph.add_series(first, 8);
        let schedule = quickest(&packed(&graph, 4), 8);
        assert_eq!((schedule.code.bootstraps(), schedule.witnesses.len()), (1, 1));
        assert_eq!(schedule.guarded.is_empty(), has_own_guard);
    }
}

#[test]
fn a_group_that_outgrows_the_chain_is_named() {
    let packed = packed(&residual_network(1, 2, 4, 8), 32);
    let outcome = schedule(&packed, &Chain::nominal(7, Some(1.0)), &Itinerary::default(), &SIZES);
    assert_eq!(outcome.err(), Some(2));
}

#[test]
fn code_prints_as_text_and_its_verifier_finds_a_wrong_level_or_size() {
    let code = quickest(&packed(&residual_network(1, 16, 8, 3), 1024), 5).code;
    assert!(
        ["r0 = input 0; level", "bootstrap r", "result r"]
            .iter()
            .all(|words| code.to_string().contains(words))
    );
    assert_eq!(code.verify(1024, 5, 1), Ok(()));
    let (mut lowered, mut unfinished) = (code.clone(), code.clone());
    lowered.steps[0].level = 0;
    unfinished.results[0].0 = code.triples().iter().position(|&is_triple| is_triple).unwrap();
    assert_eq!(lowered.verify(1024, 5, 1), Err("step 1 does not fit its lanes, levels or operands".into()));
    assert!(unfinished.verify(1024, 5, 1).unwrap_err().contains("not relinearized"));
}
