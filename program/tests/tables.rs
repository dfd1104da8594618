//! Tables, forests and whole numbers through the Rust interface.

mod common;

use common::{assert_within, run, toy, uniform};
use rand::rngs::ChaCha8Rng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use vulkhe_program::{Array, Column, Error, Forest, Link, Program, Reading, Tensor, TreeNode};

const VALUES: [f64; 12] = [
    f64::NEG_INFINITY,
    -1e300,
    -2.5,
    -1e-310,
    -0.0,
    0.0,
    0.1,
    0.10000000149011612,
    1.0,
    7.0,
    1e39,
    f64::INFINITY,
];

fn leaf(values: &[f64]) -> TreeNode {
    TreeNode::Leaf { first_score: 0, values: values.to_vec() }
}

fn random_tree(random: &mut ChaCha8Rng, splits: usize) -> Vec<TreeNode> {
    let mut nodes = vec![leaf(&[1.0])];
    for _ in 0..splits {
        let leaves: Vec<_> =
            (0..nodes.len()).filter(|&own| matches!(nodes[own], TreeNode::Leaf { .. })).collect();
        let mut edges: Vec<f64> = VALUES.into_iter().filter(|_| random.random_bool(0.2)).collect();
        edges.dedup();
        let (column, children) = (random.random_range(0..3), [nodes.len(), nodes.len() + 1]);
        nodes[*leaves.choose(random).unwrap()] =
            TreeNode::Split { column, edges, children, missing_takes_first: random.random() };
        nodes.extend([(); 2].map(|()| leaf(&[random.random_range(-1.0..1.0), random.random()])));
    }
    nodes
}

fn walk(nodes: &[TreeNode], record: &[f64], is_single: bool) -> Vec<f64> {
    let mut node = &nodes[0];
    loop {
        match node {
            TreeNode::Leaf { values, .. } => return vec![values[0], values.get(1).copied().unwrap_or(0.0)],
            TreeNode::Split { column, edges, children, missing_takes_first } => {
                let value = if is_single { record[*column] as f32 as f64 } else { record[*column] };
                let is_first = if value.is_nan() {
                    *missing_takes_first
                } else {
                    edges.iter().filter(|&&edge| value >= edge).count() % 2 == 0
                };
                node = &nodes[children[usize::from(!is_first)]];
            }
            _ => unreachable!(),
        }
    }
}

fn columns(count: usize) -> Vec<Column> {
    vec![Column::new("").allow_missing(); count]
}

#[test]
fn random_forests_are_exact_in_every_layout_and_precision() {
    for seed in 0..24 {
        let (random, is_single) = (&mut ChaCha8Rng::seed_from_u64(seed), seed % 2 == 0);
        let trees: Vec<_> = (0..3).map(|tree| random_tree(random, tree * seed as usize / 2)).collect();
        let forest = trees.iter().cloned().fold(Forest::new(&[0, 1, 2], &[100.0, 0.0]), Forest::tree);
        let scores = Array::forest(if is_single { forest.single_precision() } else { forest });
        let builder = toy(1e-3).records([1, 4, 32, 128][seed as usize / 2 % 4]).table("t", &columns(3));
        let program = builder.output(&scores).compile().unwrap();

        let mut value =
            || VALUES.choose(random).filter(|_| random.random_bool(0.85)).map_or(f64::NAN, |&own| own);
        let records = Tensor::new(&[12, 3], (0..36).map(|_| value()).collect::<Vec<_>>()).unwrap();
        let sum = |record| {
            trees
                .iter()
                .map(|tree| walk(tree, record, is_single))
                .fold([100.0, 0.0], |sum, own| [sum[0] + own[0], sum[1] + own[1]])
        };
        let expected: Vec<f64> = records.rows().flat_map(sum).collect();
        assert_within(&run(&program, &[&records]).unwrap()[0], &expected, 1e-3);
        assert_within(&program.simulate(&[&records]).unwrap()[0], &expected, 1e-9);
    }
}

fn stump(column: usize, edge: f64, values: [f64; 2]) -> Forest {
    let split = TreeNode::Split { column, edges: vec![edge], children: [1, 2], missing_takes_first: true };
    Forest::new(&[column], &[0.0]).tree(vec![split, leaf(&values[..1]), leaf(&values[1..])])
}

#[test]
fn a_link_is_the_same_on_the_client_and_under_encryption() {
    let chance = Array::forest(stump(0, 1.0, [-3.0, 2.0]).link(Link::TwoClasses));
    let builder = toy(1e-3).table("t", &columns(1));
    let [outside, inside] =
        [&chance, &(&chance * 1.0 + 0.0 * &chance)].map(|own| builder.clone().output(own).compile().unwrap());
    assert!(outside.plan().functions.is_empty() && !inside.plan().functions.is_empty());
    for program in [outside, inside] {
        let found = run(&program, &[&Tensor::from([[0.0], [1.0]])]).unwrap();
        assert_within(&found[0], &[0.95257, 0.04743, 0.11920, 0.88080], 1e-3);
    }
}

#[test]
fn readings_and_trees_share_a_table_that_outlives_its_file_and_refuses_what_it_should() {
    let columns =
        [Column::new("size").allow_missing(), Column::new("kind").categories(&["a", "b"]).only(&[0.0, 1.0])];
    let size = Array::read(&[Reading::Number { column: 0, if_missing: 0.0 }]);
    let flags = Array::read(&[Reading::IsMissing(0), Reading::Is(1, 1.0)]);
    let score = size * 2.0 + flags.matmul([5.0, 0.5]) + Array::forest(stump(0, 0.25, [0.0, 10.0]));
    let builder = toy(1e-3).table("t", &columns).output(&score);
    assert!(builder.compile().unwrap_err().to_string().contains("needs samples"));
    let mut file = Vec::new();
    builder.table_samples([[-1.0, 0.0], [1.0, 1.0]]).compile().unwrap().write_to(&mut file).unwrap();
    let stored = Program::read_from(&file[..]).unwrap();
    let interface = stored.interface();

    let records = Tensor::from([[0.25, interface.code_of(1, "b")], [f64::NAN, 0.0]]);
    assert_within(&stored.simulate(&[&records]).unwrap()[0], &[11.0, 5.0], 1e-9);
    let bad = Tensor::from([[9.0, 0.0], [0.0, interface.code_of(1, "c")], [0.0, f64::NAN]]);
    let reasons: Vec<_> = interface.check_each(&[&bad]).unwrap().into_values().collect();
    assert!(matches!(
        reasons[..],
        [Error::InputRange { .. }, Error::NotAllowed { .. }, Error::NotFinite { .. }]
    ));
}

#[test]
fn a_forest_that_is_none_or_does_not_fit_its_table_is_refused() {
    let split = |edges: &[f64], children| TreeNode::Split {
        column: 0,
        edges: edges.to_vec(),
        children,
        missing_takes_first: true,
    };
    let with = |nodes| Array::forest(Forest::new(&[0], &[0.0]).tree(nodes));
    for (scores, words) in [
        (with(vec![split(&[1.0], [0, 1]), leaf(&[1.0])]), "come after it"),
        (with(vec![split(&[2.0, 1.0], [1, 2]), leaf(&[1.0]), leaf(&[1.0])]), "do not rise"),
        (with(vec![leaf(&[1.0, 2.0])]), "beyond the scores"),
        (with(Vec::new()), "is empty"),
        (Array::forest(stump(4, 0.0, [0.0, 1.0])), "column 4"),
        (Array::input("x", &[1]), "depend on the table"),
    ] {
        let message = toy(1e-3).table("t", &columns(1)).output(&scores).compile().unwrap_err().to_string();
        assert!(message.contains(words), "{message}");
    }
}

#[test]
fn whole_numbers_tie_and_are_put_in_order() {
    let x = Array::whole_input("x", &[3]);
    let outputs = [
        x.greater_equal(2),
        x.equal(x.take(0, &[1, 2, 0])),
        x.argmin(0),
        x.look_up([5.0, 0.5, -1.0, 2.0]),
        x.sort(0),
    ];
    let program =
        outputs.iter().fold(toy(1e-2).range(&x, 0, 3), |builder, own| builder.output(own)).compile().unwrap();
    let found = run(&program, &[&Tensor::from([[2.0, 1.0, 1.0]])]).unwrap();
    let expected: [&[f64]; 5] =
        [&[1.0, 0.0, 0.0], &[0.0, 1.0, 0.0], &[1.0], &[-1.0, 0.5, 0.5], &[1.0, 1.0, 2.0]];
    found.iter().zip(expected).for_each(|(found, expected)| assert_within(found, expected, 1e-2));
    assert_eq!(found[2].values(), [1.0]);
    assert!(matches!(program.simulate(&[&uniform(0, &[1, 3], 0.1, 0.9)]), Err(Error::NotAllowed { .. })));
}
