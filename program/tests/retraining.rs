//! Keys and interfaces that outlive a model.

mod common;

use common::{assert_says, assert_within, parties, seeds, toy, uniform};
use vulkhe_program::{
    Array, Client, Column, Device, Error, EvaluationKeys, Forest, Interface, Options, Program,
    ProgramBuilder, Request, Server, Tensor, TreeNode,
};

type Formula = Box<dyn Fn(&Array) -> Array>;

fn bytes(write: impl FnOnce(&mut Vec<u8>) -> vulkhe_program::Result<()>) -> Vec<u8> {
    let mut bytes = Vec::new();
    write(&mut bytes).unwrap();
    bytes
}

fn builder(formula: &Formula, samples: &Tensor) -> ProgramBuilder {
    let x = Array::input("x", &samples.shape()[1..]);
    toy(0.01).records(1).samples(&x, samples).output(&formula(&x))
}

fn clear(formula: &Formula, records: &Tensor) -> Vec<f64> {
    records
        .rows()
        .flat_map(|row| Tensor::try_from(&formula(&Array::clear(row))).unwrap().into_values())
        .collect()
}

/// The old program's client, keys and request, all through their files, on the new program through its own.
fn old_clients_results(old: &Program, new: &Program, records: &Tensor) -> Tensor {
    assert_eq!(bytes(|to| old.interface().write_to(to)), bytes(|to| new.interface().write_to(to)));
    let (client, new) = (
        Client::new(old.interface()).unwrap(),
        Program::read_from(&bytes(|to| new.write_to(to))[..]).unwrap(),
    );
    let keys = bytes(|to| client.evaluation_keys()?.write_to(to));
    let keys = EvaluationKeys::read_from(new.interface(), &keys[..]).unwrap();
    let request =
        Request::read_from(new.interface(), &bytes(|to| client.encrypt_to(&[records], to))[..]).unwrap();
    let server = Server::with_options(&new, &keys, &Options::new().device(Device::Cpu)).unwrap();
    client.decrypt(&server.run(&request).unwrap()).unwrap().remove(0)
}

/// One of a few kinds, with weights of about this size.
fn model(kind: usize, seed: u64, size: f64) -> Formula {
    let weights = move |part: u64, shape: &[usize]| uniform(100 * seed + part, shape, -size, size);
    match kind {
        0 => Box::new(move |x| x.matmul(weights(0, &[6])) + 3.0 * size),
        1 => Box::new(move |x| (x.matmul(weights(0, &[6])) + 0.1).sigmoid()),
        2 => Box::new(move |x| x.matmul(weights(0, &[6, 4])).square().matmul(weights(1, &[4, 2]))),
        _ => Box::new(move |x| x.matmul(weights(0, &[6, 8])).tanh().matmul(weights(1, &[8, 3]))),
    }
}

#[test]
fn a_retrained_model_serves_old_clients() {
    for seed in seeds(0..12) {
        let (kind, seed, size) = (seed % 4, seed as u64, [1.0, 1.2, 0.6][seed / 4 % 3]);
        let (samples, others) = (uniform(seed, &[60, 6], -1.0, 1.0), uniform(seed + 50, &[60, 6], -1.0, 1.0));
        let old = builder(&model(kind, 2 * seed, 1.0), &samples).compile().unwrap();
        let retrained = model(kind, 2 * seed + 1, size);
        let new = builder(&retrained, &others).like(old.interface()).compile();
        let new = new.unwrap_or_else(|error| panic!("seed {seed}: {error}\n{}", old.plan()));
        assert_within(&old_clients_results(&old, &new, &samples), &clear(&retrained, &samples), 0.01);
    }
}

#[test]
fn a_model_far_from_the_old_one_is_right_or_does_not_fit() {
    let (samples, mut outcomes) = (uniform(1, &[60, 6], -1.0, 1.0), [0; 2]);
    for (kind, size) in (0..4).flat_map(|kind| [0.05, 0.3, 3.0, 6.0].map(|size| (kind, size))) {
        let (old, retrained) =
            (builder(&model(kind, 1, 1.0), &samples).compile().unwrap(), model(kind, 2, size));
        match builder(&retrained, &samples).like(old.interface()).compile() {
            Ok(new) => {
                assert_within(&old_clients_results(&old, &new, &samples), &clear(&retrained, &samples), 0.01);
                outcomes[0] += 1;
            }
            Err(Error::Unlike { .. } | Error::Impossible { .. }) => outcomes[1] += 1,
            Err(other) => panic!("{other}"),
        }
    }
    assert!(outcomes[0] >= 6 && outcomes[1] >= 3, "{outcomes:?}");
}

#[test]
fn a_model_that_drops_features_fits_and_one_that_adds_them_does_not() {
    let samples = uniform(1, &[60, 6], -1.0, 1.0);
    let [dense, sparse] = [[0.5, -1.0, 0.3, 0.7, -0.2, 0.9], [0.0, -1.0, 0.0, 0.0, 0.4, 0.0]]
        .map(|weights| Box::new(move |x: &Array| x.matmul(weights).sigmoid()) as Formula);
    let old = builder(&dense, &samples).compile().unwrap();
    let new = builder(&sparse, &samples).like(old.interface()).compile().unwrap();
    assert_within(&old_clients_results(&old, &new, &samples), &clear(&sparse, &samples), 0.01);
    let old = builder(&sparse, &samples).compile().unwrap();
    assert_says(builder(&dense, &samples).like(old.interface()).compile(), &["clients do not send"]);
}

#[test]
fn a_retrained_model_that_bootstraps_serves_old_clients() {
    let deep = |seed: u64| -> Formula {
        Box::new(move |x| {
            (0..16)
                .fold(x.clone(), |x, layer| x.matmul(uniform(10 * seed + layer, &[4, 4], -0.8, 0.8)).tanh())
        })
    };
    let (samples, records) = (uniform(1, &[40, 4], -1.0, 1.0), uniform(1, &[2, 4], -1.0, 1.0));
    let old = builder(&deep(1), &samples).compile().unwrap();
    let new = builder(&deep(2), &samples).like(old.interface()).compile().unwrap();
    assert!(old.plan().bootstraps > 0 && new.plan().bootstraps > 0, "{}", old.plan());
    assert_within(&old_clients_results(&old, &new, &records), &clear(&deep(2), &records), 0.01);
}

#[test]
fn a_witness_that_the_new_model_does_not_need_stays_silent() {
    let samples = uniform(1, &[60, 6], -1.0, 1.0);
    let weights = uniform(2, &[6], -1.0, 1.0);
    let (first, second) = (weights.clone(), weights);
    let guarded: Formula = Box::new(move |x| x.matmul(first.clone()).greater(0.01));
    let plain: Formula = Box::new(move |x| x.matmul(second.clone()).sigmoid());
    let old = builder(&guarded, &samples).compile().unwrap();
    let new = builder(&plain, &samples).like(old.interface()).compile().unwrap();
    assert_within(&old_clients_results(&old, &new, &samples), &clear(&plain, &samples), 0.01);
}

#[test]
fn what_does_not_fit_is_named() {
    let (samples, linear) = (uniform(1, &[60, 6], -1.0, 1.0), model(0, 1, 1.0));
    let old = builder(&linear, &samples).compile().unwrap();
    let like =
        |formula: &Formula, samples: &Tensor| builder(formula, samples).like(old.interface()).compile();
    let sum: Formula = Box::new(|x| x.sum());
    assert_says(like(&sum, &uniform(1, &[60, 5], -1.0, 1.0)), &["shape [5]", "had [6]", "without `like`"]);
    assert_says(
        like(&linear, &uniform(1, &[60, 6], -9.0, 9.0)),
        &["refuse", "of its 60 samples", "range is"],
    );
    assert_says(like(&model(2, 1, 1.0), &samples), &["outputs have the shapes [[2]]"]);
    assert_says(like(&model(1, 1, 1.0), &samples), &["levels, and requests have"]);
    let x = Array::input("x", &[6]);
    assert_says(
        toy(0.1).samples(&x, &samples).output(&linear(&x)).like(old.interface()).compile(),
        &["tolerance is 0.1", "0.01"],
    );
    let foreign = Interface::read_from(&bytes(|to| old.interface().write_to(to))[..]).unwrap();
    assert_says(builder(&linear, &samples).like(&foreign).compile(), &["insecure"]);

    let mut values = samples.values().to_vec();
    values[7] = 50.0;
    let new = like(&linear, &Tensor::new(&[60, 6], values).unwrap()).unwrap();
    assert!(new.plan().warnings[0].contains("refuse 1 of its 60 samples"), "{}", new.plan());
}

#[test]
fn trees_of_other_shapes_serve_old_clients() {
    let columns = ["a", "b", "c"].map(Column::new);
    // A ladder of tests, whose leaves count the rungs.
    let trees = |seed: u64, count: usize, depth: usize| {
        let tree = |number: usize| {
            let edges = uniform(seed + number as u64, &[depth], -1.0, 1.0).into_values();
            let rungs = edges.iter().enumerate().flat_map(|(rung, &edge)| {
                let (column, children) = ((number + rung) % 3, [2 * rung + 1, 2 * rung + 2]);
                let split =
                    TreeNode::Split { column, edges: vec![edge], children, missing_takes_first: true };
                [split, TreeNode::Leaf { first_score: 0, values: vec![rung as f64 / 4.0] }]
            });
            rungs.chain([TreeNode::Leaf { first_score: 0, values: vec![-1.0] }]).collect()
        };
        let forest =
            (0..count).map(tree).fold(Forest::new(&[0, 1, 2], &[0.0]).single_precision(), Forest::tree);
        toy(1e-3).records(1).table("x", &columns).output(&Array::forest(forest))
    };
    let (old, records) = (trees(0, 5, 4).compile().unwrap(), uniform(9, &[6, 3], -1.0, 1.0));
    for (count, depth) in [(5, 4), (2, 2), (8, 4), (5, 6)] {
        let new = trees(20, count, depth)
            .like(old.interface())
            .compile()
            .unwrap_or_else(|error| panic!("{count}, {depth}: {error}"));
        let expected = trees(20, count, depth).compile().unwrap().simulate(&[&records]).unwrap().remove(0);
        assert_within(&old_clients_results(&old, &new, &records), expected.values(), 1e-3);
    }
}

#[test]
fn keys_and_secrets_serve_another_interface_with_their_parameters() {
    let x = Array::input("x", &[4]);
    let [old, new] = [["a", "b", "c", "d"], ["e", "f", "g", "h"]].map(|names| {
        toy(1e-3).range(&x, -1.0, 1.0).columns(&x, &names).output(&x.square().sum()).compile().unwrap()
    });
    let ((client, _), records) = (parties(&old), Tensor::from([[0.5, 0.5, -1.0, 0.0]]));
    let keys =
        EvaluationKeys::read_from(new.interface(), &bytes(|to| client.evaluation_keys()?.write_to(to))[..])
            .unwrap();
    let moved =
        Client::read_secret_from(new.interface(), &bytes(|to| client.write_secret_to(to))[..]).unwrap();
    let server = Server::with_options(&new, &keys, &Options::new().device(Device::Cpu)).unwrap();
    assert_within(
        &moved.decrypt(&server.run(&moved.encrypt(&[&records]).unwrap()).unwrap()).unwrap()[0],
        &[1.5],
        1e-3,
    );
    assert!(matches!(server.run(&client.encrypt(&[&records]).unwrap()), Err(Error::OtherProgram { .. })));
}
