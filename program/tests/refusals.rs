//! Right answers or clear errors, never garbage.

mod common;

use common::{assert_says, assert_within, parties, run, toy, uniform};
use vulkhe_program::{Array, Error, Program, Request, Server, Tensor, Window};

fn doubling(weight: f64) -> Program {
    let x = Array::input("height", &[2, 2]);
    toy(1e-3).range(&x, 0, 10).output(&(&x * weight)).compile().unwrap()
}

#[test]
fn encryption_names_the_record_and_the_position() {
    let (client, _) = parties(&doubling(2.0));
    let with = |value| Tensor::new(&[2, 2, 2], [1.0, 1.0, 1.0, 1.0, 1.0, 1.0, value, 1.0]).unwrap();
    assert_says(client.encrypt(&[&with(f64::NAN)]), &["`height`", "NaN", "record 1", "[1, 0]"]);
    assert_says(client.encrypt(&[&with(f64::INFINITY)]), &["inf", "record 1"]);
    assert_says(client.encrypt(&[&with(10.5)]), &["10.5", "record 1", "[1, 0]", "0 to 10"]);
    assert_says(client.encrypt(&[&Tensor::from([[1.0, 1.0], [1.0, 1.0]])]), &["[2, 2]", "one more axis"]);
    assert_says(client.encrypt(&[&Tensor::from(1.0)]), &["shape []"]);
    assert_says(client.encrypt(&[]), &["number of inputs", "`height`"]);
    let mut written = Vec::new();
    assert!(client.encrypt_to(&[&with(-1.0)], &mut written).is_err() && written.is_empty());
}

#[test]
fn no_records_give_no_results() {
    let results = run(&doubling(2.0), &[&Tensor::new(&[0, 2, 2], []).unwrap()]).unwrap();
    assert_eq!(results[0].shape(), [0, 2, 2]);
}

#[test]
fn mixed_up_programs_and_keys_are_errors() {
    let (program, other, records) = (doubling(2.0), doubling(200.0), uniform(1, &[1, 2, 2], 0.0, 10.0));
    let ((client, server), (stranger, _), (elsewhere, _)) =
        (parties(&program), parties(&program), parties(&other));
    let request = client.encrypt(&[&records]).unwrap();
    assert!(matches!(server.run(&stranger.encrypt(&[&records]).unwrap()), Err(Error::OtherKey { .. })));
    assert!(matches!(server.run(&elsewhere.encrypt(&[&records]).unwrap()), Err(Error::OtherProgram { .. })));
    assert!(matches!(stranger.decrypt(&server.run(&request).unwrap()), Err(Error::OtherKey { .. })));
    assert!(matches!(
        Server::new(&program, &elsewhere.evaluation_keys().unwrap()),
        Err(Error::OtherProgram { .. })
    ));
    assert!(matches!(
        Request::join(&[request, stranger.encrypt(&[&records]).unwrap()]),
        Err(Error::OtherKey { .. })
    ));

    // Compiling again gives the same program, and one server's device serves many clients.
    let again = parties(&doubling(2.0)).1.with_keys(&stranger.evaluation_keys().unwrap()).unwrap();
    let results = stranger.decrypt(&again.run(&stranger.encrypt(&[&records]).unwrap()).unwrap()).unwrap();
    assert_within(&results[0], &records.values().iter().map(|x| 2.0 * x).collect::<Vec<_>>(), 1e-3);
}

#[test]
fn a_near_tie_is_refused_unless_a_gap_is_stated() {
    let x = Array::input("x", &[]);
    let builder = toy(1e-3).range(&x, -1, 1).output(&x.greater(0.25));
    let (strict, lenient) = (builder.compile().unwrap(), builder.gap(0.01).compile().unwrap());
    let gap = strict.plan().functions[0].gap.unwrap();
    assert_within(
        &run(&strict, &[&[0.25 + gap, 0.25 - gap, 1.0, -1.0].into()]).unwrap()[0],
        &[1.0, 0.0, 1.0, 0.0],
        1e-3,
    );
    for tie in [0.25, 0.25 + gap / 20.0] {
        assert!(matches!(run(&strict, &[&[0.9, tie].into()]), Err(Error::WithinGap { record: 1, .. })));
        assert_says(
            strict.simulate(&[&[0.9, tie].into()]),
            &["record 1", "the comparison at refusals.rs", "gap"],
        );
    }
    let results = run(&lenient, &[&[0.26, 0.24, 0.25, 0.251].into()]).unwrap().remove(0);
    assert!(
        common::distance(&results.values()[..2], &[1.0, 0.0]) < 1e-3
            && common::distance(&results.values()[2..], &[0.5; 2]) < 0.501
    );
    assert!(lenient.plan().to_string().contains("a gap of 0.01, as stated"), "{}", lenient.plan());
    assert_says(toy(1e-3).samples(&x, [0.0, 1.0]).output(&x.sign()).compile(), &["sign at", "tie", "gap"]);
}

#[test]
fn an_impossible_request_names_its_operation() {
    let x = Array::input("x", &[]);
    let on = |tolerance, low: f64, high: f64, output: Array| {
        Program::builder(tolerance).range(&x, low, high).output(&output).compile()
    };
    assert_says(on(1e-3, -1.0, 1.0, x.ln()), &["ln at refusals.rs", "finite"]);
    assert_says(on(1e-3, -1.0, 1.0, 1 / &x), &["the division at", "zero"]);
    assert_says(on(1e-3, -1e6, 1e6, x.sin()), &["sin at", "narrow the range"]);
    assert_says(on(1e-3, 0.0, 100.0, x.exp() + 1), &["exp at", "tolerance"]);
    assert_says(on(1e-3, -1.0, 1.0, x.map("floor", f64::floor)), &["floor at", "smooth"]);
    assert_says(on(1e-18, 0.0, 1.0, x.square()), &["square at", "bits of precision", "raise the tolerance"]);
    let deep = (0..40).fold(x.clone(), |x, _| x.sin());
    assert_says(
        Program::builder(1e-3).range(&x, -1, 1).output(&deep).memory_limit(1 << 28).compile(),
        &["sin at", "256 MiB", "memory_limit"],
    );
}

#[test]
fn the_memory_that_a_refusal_names_is_enough() {
    let x = Array::input("x", &[8]);
    // With less memory there are chains, but they are too noisy.
    for (tolerance, limit) in [(1e-2, 1 << 10), (1e-7, 1 << 10), (1e-7, 3 << 20)] {
        let builder = Program::builder(tolerance).range(&x, -1, 1).output(&x.sin().sum().square());
        let refusal = builder.clone().memory_limit(limit).compile().unwrap_err().to_string();
        let words: Vec<&str> = refusal.split_once("needs about ").expect(&refusal).1.split(' ').collect();
        let unit = ["KiB", "MiB", "GiB"].iter().position(|own| *own == words[1]).unwrap();
        let needed = (words[0].parse::<f64>().unwrap() * 1024f64.powi(unit as i32 + 1)) as u64;
        let taken = builder.memory_limit(needed).compile().unwrap().plan().memory_bytes;
        assert!(limit < taken && taken <= needed, "{taken} after {refusal}");
    }
}

#[test]
fn mistakes_in_a_description_are_named() {
    let (x, y) = (Array::input("x", &[2, 3]), Array::input("y", &[2]));
    let of = |output: Array| toy(1e-3).range(&x, 0, 1).output(&output).compile();
    assert_says(of((&x + [1.0, 2.0]).exp().sum()), &["the sum at refusals.rs", "[2, 3]", "[2]"]);
    assert_says(of(x.matmul(&x)), &["matmul", "do not multiply"]);
    assert_says(of(x.sum_along(&[2])), &["no axis 2"]);
    assert_says(of(x.slice(1, 2..2)), &["slice", "[2, 0]"]);
    assert_says(of(&x / [1.0, 0.0, 1.0]), &["zero at [1]"]);
    assert_says(of(&x * f64::NAN), &["NaN"]);
    assert_says(of(x.average_pool2d([2, 2], Window::new().stride([0, 1]))), &["at least 1"]);
    assert_says(of(y.matmul(&x)), &["input `y`", "neither samples nor a range"]);
    assert_says(toy(0.0).range(&x, 0, 1).output(&x).compile(), &["tolerance"]);
    assert_says(toy(1e-3).range(&x, 1, 0).output(&x).compile(), &["lower first"]);
    assert_says(toy(1e-3).range(&x, 0, 1).compile(), &["outputs"]);
    assert_says(toy(1e-3).range(&x.exp(), 0, 1).output(&x).compile(), &["exp at", "no input"]);
    assert_says(
        toy(1e-3).samples(&y, [[0.0, 2.0]]).range(&y, 0, 1).output(&y).compile(),
        &["record 0", "[1]", "0 to 1"],
    );
    assert_says(
        toy(1e-3).samples(&y, Tensor::new(&[0, 2], []).unwrap()).output(&y).compile(),
        &["number of samples"],
    );
    assert_says(Tensor::try_from(&x), &["depends on an input"]);
}

#[test]
fn a_huge_mask_or_bound_never_swallows_the_values_beside_it() {
    type Formula = fn(&Array, f64) -> Array;
    let cases: [(Formula, &[f64]); 7] = [
        (|x, huge| (x + [0.5, -huge, 0.5]).max_along(&[0]), &[1.75]),
        (|x, huge| (x + [-0.5, 0.0, huge]).take(0, &[0, 2, 1]).min_along(&[0]).abs(), &[0.5]),
        (|x, huge| (x * 1e-9 + [5e-10, -huge, 5e-10]).max_along(&[0]) * 1e9, &[1.75]),
        (|x, huge| (x + 0.5).clip(-huge, 1.0), &[1.0, 0.0, 1.0]),
        (|x, huge| Array::clear(-huge).maximum(x + 0.5), &[1.75, 0.0, 1.25]),
        (|x, huge| x.greater(0).select(x + 0.5, -huge).relu(), &[1.75, 0.0, 1.25]),
        (|x, huge| Array::clear([1.0, 0.0, 1.0]).select(x + 0.5, -huge).take(0, &[0, 2]), &[1.75, 1.25]),
    ];
    let (x, records) = (Array::input("x", &[3]), Tensor::from([[1.25, -0.5, 0.75], [-1.0, 0.25, 1.5]]));
    for (number, (formula, expected)) in cases.into_iter().enumerate() {
        for huge in [8.0, 1e9, 1e15, 1e30, f64::MAX] {
            let clear = Tensor::try_from(&formula(&Array::clear(&records).index(0, 0), huge)).unwrap();
            assert_within(&clear, expected, 1e-12);
            match toy(1e-2).samples(&x, &records).output(&formula(&x, huge)).compile() {
                Ok(program) => {
                    let found = run(&program, &[&records]).unwrap();
                    assert_within(&found[0].rows().next().unwrap().into(), expected, 1e-2);
                }
                Err(error) => assert!(huge > 8.0 || number == 2, "{number}: {error}"),
            }
        }
    }
    let masked = toy(1e-2).samples(&x, &records).output(&cases[0].0(&x, 1e30));
    assert_says(masked.compile(), &["max at", "1e30", "cancel", "mask"]);
}

#[test]
fn a_pool_over_padding_alone_is_refused() {
    let pooled = Array::input("x", &[2, 3]).average_pool2d([1, 1], Window::new().padding([0, 1]));
    assert_says(pooled.shape(), &["[0, 0]", "only padding"]);
}

#[test]
fn a_step_far_from_zero_is_not_taken_for_a_corner() {
    let (x, y, noon) = (Array::input("x", &[]), Array::input("y", &[]), 1.7e9);
    let (times, tiny) = ([noon - 4000.0, noon + 3000.0, noon + 9000.0], [1e-10, 2e-10, -1e-10]);
    let cases = [
        (x.greater(noon).select(1, 0), times, [0.0, 1.0, 1.0]),
        ((&x * 1e-10).less(0.17).select(5, 2), times, [5.0, 2.0, 2.0]),
        // The two differ only by a term whose weight is tiny beside the other's.
        ((&x * 1e10 + &y).greater(0).select(&x * 1e10, 0), tiny, [0.0, 2.0, -1.0]),
    ];
    for (output, xs, expected) in cases {
        let (xs, ys) = (Tensor::from(xs), Tensor::from([-2.0, 1.0, 3.0]));
        let program = toy(1e-2).samples(&x, &xs).samples(&y, &ys).output(&output).compile().unwrap();
        assert_within(&run(&program, &[&xs, &ys]).unwrap()[0], &expected, 1e-2);
    }
}

#[test]
fn a_clear_mask_of_any_size_keeps_the_samples_accepted() {
    let (x, records) = (Array::input("x", &[3]), uniform(4, &[6, 3], -2.0, 2.0));
    for mask in [30.0, 1e3, 1e4, 1e9] {
        let masked = Array::clear([1.0, 0.0, 1.0]).select(&x, -mask).softmax(0).index(0, 0);
        let expected: Vec<f64> = records.rows().map(|row| 1.0 / (1.0 + (row[2] - row[0]).exp())).collect();
        let program = toy(1e-2).samples(&x, &records).output(&masked).compile().unwrap();
        assert_within(&run(&program, &[&records]).unwrap()[0], &expected, 1e-2);
    }
}
