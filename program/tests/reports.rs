//! Computations that go wrong when masks, intervals and parameters are chosen by hand. Here nothing is, at
//! 128-bit security.

mod common;

use common::{assert_says, check, toy, uniform};
use vulkhe_program::{Array, Program, ProgramBuilder, Promise, Tensor};

fn one_record(values: impl Into<Vec<f64>>) -> Tensor {
    Tensor::from_rows(&[values.into()]).unwrap()
}

#[test]
fn partial_sums_of_a_matrix_do_not_reach_the_next_function() {
    let (records, weights) = (uniform(1, &[1, 64], 0.8, 1.0), [[0.25; 32], [-0.25; 32]].concat());
    let expected = records.values().iter().zip(&weights).map(|(x, w)| x * w).sum::<f64>().tanh();
    check(Program::builder(1e-3), &records, |x| x.matmul(&weights).tanh(), &[expected]);
}

#[test]
fn unused_slots_do_not_leave_an_interval_that_lacks_zero() {
    check(Program::builder(1e-3), &one_record([12.0]), Array::sin, &[12f64.sin()]);
    let x = Array::input("x", &[3]);
    let program = Program::builder(1e-3).range(&x, 10, 20).output(&x.sin()).compile().unwrap();
    common::assert_within(
        &common::run(&program, &[&one_record([12.0, 10.0, 20.0])]).unwrap()[0],
        &[12.0, 10.0, 20.0].map(f64::sin),
        1e-3,
    );
}

#[test]
fn a_power_series_with_tiny_coefficients_keeps_its_precision() {
    let (series, records) = (
        [0.5, 0.21687, 0.0, -8.19154e-3, 0.0, 1.65833e-4, 0.0, -1.19562e-6],
        uniform(2, &[1, 500], -8.0, 8.0),
    );
    let expected: Vec<f64> =
        records.values().iter().map(|x| series.iter().rev().fold(0.0, |sum, c| sum * x + c)).collect();
    check(
        Program::builder(2f64.powi(-12)),
        &records,
        |x| (0..).zip(series).map(|(power, c)| c * x.pow(power)).sum(),
        &expected,
    );
}

#[test]
fn an_inner_product_of_unit_vectors_is_within_twenty_bits_for_every_key() {
    let unit = |seed| {
        let values = uniform(seed, &[4096], -1.0, 1.0).into_values();
        let length = values.iter().map(|x| x * x).sum::<f64>().sqrt();
        one_record(values.iter().map(|x| x / length).collect::<Vec<_>>())
    };
    let (a, b, x, y) = (unit(3), unit(4), Array::input("x", &[4096]), Array::input("y", &[4096]));
    let program = Program::builder(2f64.powi(-20))
        .samples(&x, &a)
        .samples(&y, &b)
        .output(&x.matmul(&y))
        .compile()
        .unwrap();
    for _ in 0..8 {
        let expected: f64 = a.values().iter().zip(b.values()).map(|(a, b)| a * b).sum();
        common::assert_within(&common::run(&program, &[&a, &b]).unwrap()[0], &[expected], 2f64.powi(-20));
    }
}

#[test]
fn rotations_need_no_thought_for_keys_or_the_special_prime() {
    let records = one_record([1.0, 2.0, 3.0, 4.0, 5.0]);
    check(
        Program::builder(1e-4),
        &records,
        |x| x.square().take(0, &[1, 2, 3, 4, 0]),
        &[4.0, 9.0, 16.0, 25.0, 1.0],
    );
    check(
        Program::builder(1e-4),
        &records,
        |x| x.square().take(0, &[3, 4, 0, 1, 2]),
        &[16.0, 25.0, 1.0, 4.0, 9.0],
    );
}

#[test]
fn large_products_do_not_overflow() {
    let records = one_record((0..64).map(f64::from).collect::<Vec<_>>());
    let expected: Vec<f64> = records.values().iter().map(|x| x * 16e6).collect();
    check(Program::builder(0.1), &records, |x| x * [4000.0; 64] * [4000.0; 64], &expected);
}

#[test]
fn large_values_have_a_sum() {
    check(
        Program::builder(2f64.powi(-7)),
        &one_record([52000.25, 31000.5, 16000.0]),
        Array::sum,
        &[99000.75],
    );
}

#[test]
fn six_products_in_a_row_finish() {
    let records = uniform(5, &[3, 7], 0.5, 1.5);
    let expected: Vec<f64> = records.rows().map(|row| row.iter().product()).collect();
    check(
        Program::builder(1e-2),
        &records,
        |x| (1..7).fold(x.index(0, 0), |product, place| product * x.index(0, place)),
        &expected,
    );
}

#[test]
fn ordinary_operands_work_on_either_side() {
    let weight: &f64 = &0.25;
    let terms =
        |x: &Array| [x / 2.0, x / 2, 2 * x, x + 1, x * weight, x * vec![0.5], x * [0.5]].into_iter().sum();
    check(Program::builder(1e-5), &one_record([1.0, -2.0]), terms, &[6.25, -9.5]);
}

#[test]
fn a_column_keeps_its_shape() {
    let records = Tensor::new(&[1, 3, 1], [1.0, 2.0, 3.0]).unwrap();
    let program = check(Program::builder(1e-6), &records, Array::clone, &[1.0, 2.0, 3.0]);
    assert_eq!(program.interface().outputs().collect::<Vec<_>>(), [[3, 1]]);
}

#[test]
fn a_deep_chain_gets_hybrid_keys() {
    let x = Array::input("x", &[]);
    let program =
        Program::builder(1e-3).range(&x, -1, 1).output(&(0..5).fold(x, |x, _| x.sin())).compile().unwrap();
    assert!(program.interface().parameters().hybrid().is_some(), "{}", program.plan());
}

fn network(samples: usize) -> ProgramBuilder {
    let x = Array::input("x", &[8]);
    let layer = |x: Array, seed| x.matmul(uniform(seed, &[x.shape().unwrap()[0], 48], -0.25, 0.25)).relu();
    let y = (1..4).fold(x.clone(), layer).matmul(uniform(9, &[48, 2], -0.25, 0.25));
    toy(0.03).records(1).samples(&x, uniform(5, &[samples, 8], -1.0, 1.0)).output(&y)
}

#[test]
fn the_plan_says_which_promise_it_makes_and_on_how_many_records() {
    let [measured, worst] =
        [Promise::Measured, Promise::WorstCase].map(|own| network(40).promise(own).compile().unwrap());
    let (measured, worst) = (measured.plan(), worst.plan());
    assert_eq!((measured.promise, measured.held_out_samples), (Promise::Measured, 20));
    assert_eq!((worst.promise, worst.held_out_samples), (Promise::WorstCase, 0));
    assert!(measured.depth < worst.depth && measured.checked_records > 40 && measured.noise_records > 0);
    assert!(
        measured.likely_error > 0.0
            && measured.likely_error < measured.approximation_error + measured.noise_error
    );
    let words =
        format!("measured, with 20 samples held out; checked on {} records", measured.checked_records);
    assert!(measured.to_string().contains(&words) && worst.to_string().contains("for the worst case"));

    assert_says(
        network(20).promise(Promise::Measured).compile(),
        &["cannot be 20", "at least 32", "12 more"],
    );
    assert_eq!(network(20).compile().unwrap().plan().promise, Promise::WorstCase);
}

#[test]
fn layers_share_out_the_time_and_compiling_reports_up_to_its_total() {
    let mut reports = Vec::new();
    let program = network(40).compile_with_progress(|own| {
        reports.push((own.done, own.total));
        std::ops::ControlFlow::Continue(())
    });
    assert!(reports.is_sorted() && reports.len() > 20 && reports.last() == Some(&(1000, 1000)));
    let plan = program.as_ref().unwrap().plan();
    let seconds: f64 = plan.layers.iter().map(|layer| layer.seconds).sum();
    assert!((0.8..=1.0).contains(&(seconds / plan.server_seconds)), "{:?}", plan.layers);
    assert_eq!(plan.layers.iter().map(|layer| layer.bootstraps).sum::<usize>(), plan.bootstraps);
    assert!(
        ["matmul", "relu"].iter().all(|name| plan.layers.iter().any(|layer| layer.name.starts_with(name)))
    );
}
