use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::choice::Choice;
use super::choose::choose;
use super::requirements::Requirements;
use crate::Result;
use crate::base::progress::Pulse;
use crate::ir::graph::Graph;
use crate::ir::keys::special_primes_for;
use crate::ir::linear::tests::numbers;
use crate::ir::stage::Stage;
use crate::ir::testing::residual_network;
use crate::passes::schedule::OutputSize;

/// On secure rings, of which only the tables are made.
fn chosen(graph: &Graph<Stage>, change: impl FnOnce(&mut Requirements<'_>)) -> Result<Choice> {
    let mut requirements = Requirements {
        flooding: None,
        first_kept: None,
        graph,
        forests: &Default::default(),
        output_sizes: &[OutputSize { largest: 1.0, bits: 16.0 }],
        overshoot: 1.0,
        samples: &[vec![numbers(graph.nodes[0].count(), &mut SmallRng::seed_from_u64(1))]],
        allowed: 1e-2,
        precision: 13.0,
        most_sensitive: "the network",
        records: 1,
        insecure_degree: None,
        weight_bytes: 0.0,
        shortage: &Default::default(),
        memory_limit: 12 << 30,
        machine: Default::default(),
        pulse: Pulse::SILENT,
    };
    change(&mut requirements);
    choose(&requirements)
}

#[test]
fn one_record_takes_many_lanes_and_many_records_few() {
    let graph = residual_network(0, 2, 4, 2);
    let [one, many] = [1, 100_000].map(|records| chosen(&graph, |own| own.records = records).unwrap());
    assert!(one.packed.lanes >= 32 && one.packed.inputs.len() <= 4, "{}", one.packed);
    assert!(many.packed.lanes < one.packed.lanes && many.records_per_pack > one.records_per_pack);
}

#[test]
fn less_noise_takes_a_larger_scale() {
    let graph = residual_network(0, 2, 4, 2);
    let [loose, tight] = [1e-3, 1e-6].map(|allowed| chosen(&graph, |own| own.allowed = allowed).unwrap());
    assert!(loose.verdict.error <= 1e-3 && tight.verdict.error <= 1e-6);
    assert!((8.0..14.0).contains(&(tight.scale / loose.scale).log2()), "{} and {}", loose.scale, tight.scale);
}

#[test]
fn a_deep_network_refreshes_only_its_slots_and_cuts_its_keys_to_their_levels() {
    let choice = chosen(&residual_network(4, 16, 8, 6), |_| {}).unwrap();
    let (code, report) = (&choice.schedule.code, choice.parameters.bootstrap_report().unwrap());
    assert_eq!((choice.records_per_pack, report.slots), (1, choice.packed.lanes));
    assert!((1..=9).contains(&code.bootstraps()), "{} for nine series", code.bootstraps());
    for step in code.steps.iter().filter(|step| !step.instruction.rotations().is_empty()) {
        assert!(special_primes_for(&choice.keys, &step.instruction.rotations(), step.level).is_some());
    }
    for key in choice.keys.iter().filter(|key| key.step != 0) {
        assert!(
            code.steps
                .iter()
                .any(|step| step.level == key.level && step.instruction.rotations().contains(&key.step))
        );
    }
    let all = choice.parameters.hybrid().unwrap().0;
    assert!(choice.keys.iter().any(|key| key.special_primes < all), "{:?}", choice.keys);
}

#[test]
fn a_memory_limit_is_kept_or_named() {
    let graph = residual_network(0, 2, 4, 2);
    let usual = chosen(&graph, |own| own.records = 100_000).unwrap().estimate.memory;
    let limited =
        chosen(&graph, |own| (own.records, own.memory_limit) = (100_000, (0.8 * usual) as u64)).unwrap();
    assert!(limited.estimate.memory <= 0.8 * usual);
    let error = chosen(&graph, |own| own.memory_limit = 1000).err().unwrap().to_string();
    assert!(error.contains("raise `memory_limit`"), "{error}");
}
