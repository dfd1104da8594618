//! Within the tolerance or refused, one record at a time.

mod common;

use common::{TOY, assert_says, assert_within, distance, parties, run, toy, uniform};
use vulkhe_program::{Array, Client, Error, Program, Refusals, Reply, Request, Tensor};

fn each(program: &Program, records: &Tensor) -> (Tensor, Refusals) {
    let (client, server) = parties(program);
    let reply = server.run(&client.encrypt_each(&[records]).unwrap().0).unwrap();
    let (mut results, refusals) = client.decrypt_each(&reply).unwrap();
    (results.remove(0), refusals)
}

/// How a record that is far out fared, beside the typical ones in its pack.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fate {
    Right,
    RefusedAlone,
    SpoiledItsPack,
}

/// For a formula of the sum of 64 values, on records from typical to extreme. Each goes alone, after typical ones, and
/// in turn with them.
fn sweep(formula: impl Fn(Array) -> Array, expected: impl Fn(f64) -> f64) -> (Program, Vec<Fate>) {
    let x = Array::input("x", &[64]);
    let program =
        toy(1e-3).samples(&x, uniform(1, &[100, 64], -1.0, 1.0)).output(&formula(x.sum())).compile().unwrap();
    let ((client, server), mut fates) = (parties(&program), Vec::new());
    for far in (0..=30).map(|step| f64::from(step) / 20.0) {
        let alternating = [0.01, far].repeat(program.interface().records_per_pack() / 2);
        for values in [&[far][..], &[0.0, 0.01, far], &alternating] {
            let records =
                Tensor::from_rows(&values.iter().map(|&value| [value; 64]).collect::<Vec<_>>()).unwrap();
            let reply = server.run(&client.encrypt(&[&records]).unwrap()).unwrap();
            let (results, refusals) = client.decrypt_each(&reply).unwrap();
            for (record, (value, found)) in values.iter().zip(results[0].values()).enumerate() {
                let fate = match refusals.get(&record) {
                    None if (found - expected(64.0 * value)).abs() <= 1e-3 => Fate::Right,
                    Some(Error::LeftRange { .. }) if *value > 0.15 && found.is_nan() => Fate::RefusedAlone,
                    Some(Error::Spoiled { culprit, .. }) if values[*culprit] > 0.15 => Fate::SpoiledItsPack,
                    Some(Error::Overflow { .. }) if far > 0.15 => Fate::SpoiledItsPack,
                    other => panic!("{value} beside {far} gives {found}, {other:?}\n{}", program.plan()),
                };
                fates.push(fate);
            }
            assert_eq!(client.decrypt(&reply).is_ok(), refusals.is_empty());
            if !refusals.is_empty() {
                assert_says(program.simulate(&[&records]), &["promise.rs"]);
            }
        }
    }
    fates.sort();
    fates.dedup();
    assert!(!program.plan().isolates_records || !fates.contains(&Fate::SpoiledItsPack));
    (program, fates)
}

#[test]
fn proved_ranges_are_taken_where_they_cost_little() {
    let sigmoid = |sum: f64| 1.0 / (1.0 + (-sum).exp());
    for (program, fates) in [
        sweep(|sum| sum.sin(), f64::sin),
        sweep(|sum| sum.relu().sigmoid(), |sum| sigmoid(sum.max(0.0))),
        // No sample comes near either threshold.
        sweep(|sum| sum.greater(50), |sum| f64::from(sum > 50.0)),
        sweep(|sum| (sum - 50).sigmoid(), |sum| sigmoid(sum - 50.0)),
        sweep(|sum| sum.square(), |sum| sum * sum),
    ] {
        assert!(program.plan().isolates_records && fates == [Fate::Right], "{fates:?}\n{}", program.plan());
    }
}

#[test]
fn a_result_beyond_its_range_is_refused_alone() {
    let (program, fates) = sweep(|sum| (sum / 16).pow(8), |sum| (sum / 16.0).powi(8));
    assert!(program.plan().isolates_records && fates == [Fate::Right, Fate::RefusedAlone], "{fates:?}");
}

#[test]
fn a_record_a_little_beyond_a_guard_spoils_no_other_and_the_plan_says_that_one_far_beyond_can() {
    for (program, fates) in [
        sweep(|sum| (40 - sum).ln(), |sum| (40.0 - sum).ln()),
        sweep(|sum| (sum / 3).exp(), |sum| (sum / 3.0).exp()),
    ] {
        assert_eq!(fates, [Fate::Right, Fate::RefusedAlone, Fate::SpoiledItsPack]);
        assert!(program.plan().to_string().contains("can spoil its whole pack"));
    }
}

#[test]
fn a_polynomial_with_no_useful_proof_gets_a_guard() {
    let (program, fates) = sweep(|sum| (sum / 24).pow(32), |sum| (sum / 24.0).powi(32));
    assert!(!program.plan().guards.is_empty() && fates.len() > 1, "{}", program.plan());
}

#[test]
fn nothing_too_large_comes_back_small_from_a_bootstrap() {
    let deep = |sum: Array| (0..24).fold((40 - sum).ln() - 3, |state, _| &state + (3 * &state).sin() / 24);
    let expected =
        |sum: f64| (0..24).fold((40.0 - sum).ln() - 3.0, |state, _| state + (3.0 * state).sin() / 24.0);
    let (program, fates) = sweep(deep, expected);
    assert!(program.plan().bootstraps > 0 && fates.contains(&Fate::SpoiledItsPack));
}

#[test]
fn a_result_that_cancels_on_the_samples_does_not_wrap_around() {
    let (x, weights) = (Array::input("x", &[3]), [1.0, -0.5, -0.5]);
    let noise = uniform(2, &[80, 3], -0.01, 0.01);
    let samples = Array::clear(uniform(1, &[80, 1], 20.0, 200.0)) + noise;
    let program = toy(1e-3)
        .samples(&x, Tensor::try_from(&samples).unwrap())
        .output(&x.matmul(weights))
        .compile()
        .unwrap();
    for price in (20..200).step_by(7).map(f64::from) {
        match run(&program, &[&[[0.0, price, price]].into()]) {
            Ok(results) => assert_within(&results[0], &[-price], 1e-3),
            Err(error) => assert!(matches!(error, Error::LeftRange { record: 0, .. })),
        }
        let (results, refusals) = each(&program, &[[price; 3], [0.0, price, price]].into());
        assert!(results.values()[0].abs() <= 1e-3 && !refusals.contains_key(&0));
    }
}

#[test]
fn a_record_that_lines_up_with_the_weights_is_within_the_tolerance() {
    let (x, count) = (Array::input("x", &[400]), 400);
    let [gate, value] = [1, 2].map(|seed| uniform(seed, &[count], -0.1, 0.1).into_values());
    let output = x.matmul(&gate).sigmoid() * x.matmul(&value);
    let program =
        toy(1e-3).samples(&x, uniform(3, &[100, count], -2.0, 2.0)).output(&output).compile().unwrap();
    let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
    let aligned: Vec<f64> = value.iter().map(|weight| 2.0 * weight.signum()).collect();
    let record = |step: usize| {
        let shift = (step as f64 / 10.0 - 6.0 - dot(&aligned, &gate)) / dot(&gate, &gate);
        aligned.iter().zip(&gate).map(|(own, weight)| own + shift * weight).collect::<Vec<f64>>()
    };
    let records: Vec<Vec<f64>> = (0..100).map(record).collect();
    let expected: Vec<f64> =
        records.iter().map(|own| dot(own, &value) / (1.0 + (-dot(own, &gate)).exp())).collect();
    assert_within(&run(&program, &[&Tensor::from_rows(&records).unwrap()]).unwrap()[0], &expected, 1e-3);
}

#[test]
fn noise_in_a_wide_gate_is_bounded_for_its_largest_factor() {
    check_wide_gate(Array::tanh, f64::tanh);
    check_wide_gate(Array::exp, f64::exp);
}

fn check_wide_gate(on_array: fn(&Array) -> Array, on_number: fn(f64) -> f64) {
    let (x, count, units) = (Array::input("x", &[600]), 600, 200);
    let [gates, values] = [1, 2].map(|seed| uniform(seed, &[units, count], -0.07, 0.07));
    let output = on_array(&Array::clear(&gates).matmul(&x)) * Array::clear(&values).matmul(&x);
    let program =
        toy(1e-3).samples(&x, uniform(3, &[100, count], -2.0, 2.0)).output(&output).compile().unwrap();
    let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
    // One unit's factor is large, and its gate is at zero.
    let record = |(gate, value): (&[f64], &[f64])| {
        let aligned: Vec<f64> = value.iter().map(|weight| 1.1 * weight.signum()).collect();
        let shift = dot(&aligned, gate) / dot(gate, gate);
        aligned.iter().zip(gate).map(|(own, weight)| own - shift * weight).collect::<Vec<f64>>()
    };
    let records: Vec<Vec<f64>> = gates.rows().zip(values.rows()).take(32).map(record).collect();
    let of_record = |own: &Vec<f64>| {
        gates
            .rows()
            .zip(values.rows())
            .map(|(gate, value)| on_number(dot(own, gate)) * dot(own, value))
            .collect::<Vec<_>>()
    };
    let expected: Vec<f64> = records.iter().flat_map(of_record).collect();
    assert_within(&run(&program, &[&Tensor::from_rows(&records).unwrap()]).unwrap()[0], &expected, 1e-3);
}

#[test]
fn a_cosine_is_accepted_within_one_whatever_the_samples_were() {
    for count in [16, 512] {
        let (a, b) = (Array::input("a", &[count]), Array::input("b", &[count]));
        let cosine = a.matmul(&b) / (a.square().sum().sqrt() * b.square().sum().sqrt());
        let [left, right] = [1, 2].map(|seed| uniform(seed, &[50, count], -1.0, 1.0));
        let program = toy(1e-3).samples(&a, &left).samples(&b, right).output(&cosine).compile().unwrap();
        for sign in [1.0, -1.0] {
            let matching = Tensor::try_from(&(Array::clear(&left) * sign)).unwrap();
            assert_within(&run(&program, &[&left, &matching]).unwrap()[0], &[sign; 50], 1e-3);
        }
    }
}

#[test]
fn records_that_encryption_refuses_keep_their_places_unknown_to_the_server() {
    let (x, y) = (Array::input("x", &[]), Array::input("y", &[2]));
    let builder = toy(1e-3).records(1000).range(&x, 1, 2).range(&y, 0, 1).columns(&y, &["dose", "age"]);
    let program = builder.output(&(y.sum() / &x)).output(&x.greater(1.75)).compile().unwrap();
    let ((client, server), count) = (parties(&program), TOY + 2);
    let (mut xs, mut ys) = (vec![1.25; count], vec![0.5; 2 * count]);
    let file = |xs: &[f64], ys: &[f64]| {
        let (inputs, mut bytes) = ([xs.into(), Tensor::new(&[count, 2], ys).unwrap()], Vec::new());
        let (request, refusals) = client.encrypt_each(&inputs.each_ref()).unwrap();
        request.write_to(&mut bytes).unwrap();
        (bytes, refusals, inputs)
    };
    let (clean, ..) = file(&xs, &ys);
    // The last pack has no good record.
    (xs[0], ys[7], xs[5], xs[TOY], xs[TOY + 1]) = (f64::NAN, 9.0, 1.75, 0.0, f64::INFINITY);
    let (sent, refusals, inputs) = file(&xs, &ys);
    assert!(sent.len() == clean.len() && refusals.keys().eq(&[0, 3, TOY, TOY + 1]));
    assert!(matches!(refusals[&3], Error::InputRange { value: 9.0, .. }));

    let (interface, mut secret, mut reply) = (program.interface(), Vec::new(), Vec::new());
    server.run_stream(&sent[..], &mut reply).unwrap();
    client.write_secret_to(&mut secret).unwrap();
    let elsewhere = Client::read_secret_from(interface, &secret[..]).unwrap();
    let parts = Request::read_from(interface, &sent[..]).unwrap().split();
    let joined =
        Reply::join(&parts.iter().map(|part| server.run(part).unwrap()).collect::<Vec<_>>()).unwrap();
    for outcome in [
        elsewhere.decrypt_each_from(&reply[..]),
        client.decrypt_each(&joined),
        program.simulate_each(&inputs.each_ref()),
    ] {
        let (results, refusals) = outcome.unwrap();
        assert!(
            refusals.keys().eq(&[0, 3, 5, TOY, TOY + 1]) && matches!(refusals[&5], Error::WithinGap { .. })
        );
        assert_says(Err::<(), _>(refusals[&3].clone()), &["record 3", "`y`", "\"age\"", "outside its range"]);
        for record in 0..count {
            let found = [0, 1].map(|output| results[output].values()[record]);
            let is_refused = refusals.contains_key(&record);
            assert!(if is_refused {
                found.iter().all(|x| x.is_nan())
            } else {
                distance(&found, &[0.8, 0.0]) <= 1e-3
            });
        }
    }
    assert_says(client.decrypt(&joined), &["record 0", "refused at encryption", "missing"]);
}
