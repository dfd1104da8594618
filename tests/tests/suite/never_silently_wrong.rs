//! Inputs that would give a wrong number. Each gets the right one, an error, or a logged warning.

use vulkhe::{
    Circuit, Device, Error, Matrix, Needs, Options, Parameters, Plaintext, Polynomial, SecretKey, SlotSum,
};
use vulkhe_tests::fixture::{Session, assert_refused, random_values, toy};
use vulkhe_tests::warnings::warnings;

fn on_cpu(parameters: &Parameters, steps: &[isize]) -> Session {
    Session::new(parameters, &Options::new().device(Device::Cpu), steps).unwrap()
}

fn decrypted(session: &Session, value: &vulkhe::Managed) -> Plaintext {
    session.secret.decrypt(&value.download().unwrap()).unwrap()
}

#[test]
fn a_matrix_with_clean_slots_is_safe_before_a_polynomial() {
    let tanh = Polynomial::fit(f64::tanh, -1.0..=1.0, 7).unwrap();
    let parameters = Needs::new(1 + tanh.depth(), 14).max_value(8.0).parameters().unwrap();
    let weights = [[0.25; 32], [-0.25; 32]].concat();
    let input: Vec<f64> = random_values(64, 1).iter().map(|x| 0.9 + 0.1 * x).collect();
    let expected = weights.iter().zip(&input).map(|(w, x)| w * x).sum::<f64>().tanh();

    let folded = Matrix::dense(&parameters, 1, 64, &weights).unwrap();
    let [unclean, clean] = [folded.clone(), folded.with_clean_slots().unwrap()].map(|matrix| {
        let session = on_cpu(&parameters, &matrix.rotation_steps());
        let matrix = matrix.prepare(&session.evaluator, parameters.scale(), parameters.top_level()).unwrap();
        decrypted(&session, &session.evaluator.manage(&session.upload(&input)).apply(&matrix).apply(&tanh))
    });
    assert_refused(unclean.decode_checked(), &["fills its modulus", "unused slots"]);
    let values = clean.decode_checked().unwrap();
    assert!((values[0] - expected).abs() < 1e-3 && values[1..].iter().all(|value| value.abs() < 1e-4));
}

#[test]
fn clean_slots_are_zero_for_every_shape() {
    let parameters = toy(64, &[60, 40, 60]).build().unwrap();
    let (input, sizes) = (random_values(32, 1), [1, 3, 8, 17, 32]);
    for (rows, columns) in sizes.into_iter().flat_map(|rows| sizes.map(|columns| (rows, columns))) {
        let entries = random_values(rows * columns, 2);
        let matrix = Matrix::dense(&parameters, rows, columns, &entries).unwrap().with_clean_slots().unwrap();
        let session = on_cpu(&parameters, &matrix.rotation_steps());
        let mut expected: Vec<f64> =
            entries.chunks(columns).map(|row| row.iter().zip(&input).map(|(a, b)| a * b).sum()).collect();
        expected.resize(32, 0.0);
        let matrix = matrix.prepare(&session.evaluator, parameters.scale(), 1).unwrap();
        session.assert_close(matrix.apply(&session.evaluator, &session.upload(&input)), &expected, 1e-7);
    }
}

#[test]
fn a_polynomial_can_be_kept_to_the_slots_in_use() {
    let everywhere = Polynomial::fit(f64::sin, 10.0..=20.0, 15).unwrap();
    let sine = everywhere.on_first(1);
    assert_eq!(sine.depth(), everywhere.depth());
    let session = on_cpu(&Needs::new(sine.depth(), 14).max_value(20.0).parameters().unwrap(), &[]);
    let x = session.evaluator.manage(&session.upload(&[12.0]));
    session.assert_close(x.apply(&sine).value(), &[12f64.sin(), 0.0, 0.0], 1e-4);
    assert_refused(decrypted(&session, &x.apply(&everywhere)).decode_checked(), &["on_first"]);

    // Whatever the other slots hold, in either basis, and where the interval is free.
    for session in Session::on_both(&toy(64, &[60, 40, 40, 40, 60]).build().unwrap(), &[]) {
        let (e, x) = (session.evaluator.allow_transparent(), session.upload(&[0.25, 0.75, 1e3, -1e3]));
        let cubic = Polynomial::power(&[0.5, -1.0, 0.0, 2.0]).unwrap();
        for (polynomial, depth) in [
            (cubic.clone(), 3),
            (cubic.on_interval(0.0..=1.0).unwrap(), 3),
            (Polynomial::power(&[7.0]).unwrap(), 0),
        ] {
            let result = e.download(&polynomial.on_first(2).apply(&e, &x).unwrap()).unwrap();
            assert_eq!((polynomial.on_first(2).depth(), 3 - result.level()), (depth, depth));
            assert!(
                session
                    .error(&result, &[polynomial.evaluate(0.25), polynomial.evaluate(0.75), 0.0, 0.0, 0.0])
                    < 1e-6
            );
        }
        assert_refused(cubic.on_first(33).apply(&e, &x), &["33 values", "32 slots"]);
    }
}

fn sigmoid_series() -> Polynomial {
    Polynomial::power(&[0.5, 0.21687, 0.0, -8.19154e-3, 0.0, 1.65833e-4, 0.0, -1.19562e-6]).unwrap()
}

#[test]
fn a_power_series_keeps_its_precision_on_a_stated_interval() {
    let (series, inputs) =
        (sigmoid_series(), random_values(4096, 1).iter().map(|x| 8.0 * x).collect::<Vec<_>>());
    let stated = series.on_interval(-8.0..=8.0).unwrap();
    let session = on_cpu(&Needs::new(stated.depth(), 12).max_value(8.0).parameters().unwrap(), &[]);
    let expected: Vec<f64> = inputs.iter().map(|&x| series.evaluate(x)).collect();
    session.assert_close(
        stated.apply(&session.evaluator, &session.upload(&inputs)),
        &expected,
        2f64.powi(-12),
    );
}

#[test]
fn a_power_series_that_needs_an_interval_says_so() {
    let session = on_cpu(&Needs::new(3, 12).max_value(8.0).parameters().unwrap(), &[]);
    let warned = |series: Polynomial| {
        warnings(|| series.apply(&session.evaluator, &session.upload(&[8.0])).unwrap()).1
    };
    assert!(warned(sigmoid_series())[0].contains("on_interval"));
    assert!(warned(Polynomial::power(&[0.5, 0.25, 0.0, -0.02]).unwrap()).is_empty());
}

#[test]
fn long_sums_of_products_keep_the_promised_precision() {
    let (parameters, sum) = (Needs::new(1, 20).slots(4096).parameters().unwrap(), SlotSum::new(4096));
    let unit = |seed| {
        let values = random_values(4096, seed);
        let length = values.iter().map(|x| x * x).sum::<f64>().sqrt();
        values.iter().map(|x| x / length).collect::<Vec<_>>()
    };
    for seed in 0..4 {
        let (session, a, b) = (on_cpu(&parameters, &sum.rotation_steps()), unit(seed), unit(seed + 4));
        let [x, y] = [&a, &b].map(|values| session.evaluator.manage(&session.upload(values)));
        let expected = [a.iter().zip(&b).map(|(a, b)| a * b).sum::<f64>()];
        let halves = (&x * &y * 2.0 - &x * &b).apply(&sum);
        for result in [x.inner_product(&y, 4096), x.inner_product(&b, 4096), (&x * &y).apply(&sum), halves] {
            session.assert_close(result.value(), &expected, 2f64.powi(-20));
        }
    }
}

// SEAL#230.
#[test]
fn a_special_prime_that_drowns_a_rotation_is_named() {
    for bits in [30, 40] {
        let parameters = Parameters::new(8192, &[60, 40, 40, bits]).unwrap();
        let session = on_cpu(&parameters, &[1]);
        let e = session.evaluator.with_galois_keys(&session.secret.conjugation_key().unwrap()).unwrap();
        let (x, parts) =
            (session.upload(&[1.0, 2.0, 3.0]), ["special prime", &format!("{bits} bits against 60")]);
        for attempt in
            [e.manage(&x).rotate(1).value(), e.manage(&x).conjugate().value(), SlotSum::new(2).apply(&e, &x)]
        {
            assert_refused(attempt, &parts);
        }
        // The strict evaluator goes on as SEAL does, and says so once.
        let (_, logged) = warnings(|| [e.rotate(&x, 1).unwrap(), e.clone().rotate(&x, 1).unwrap()]);
        assert!(logged.len() == 1 && parts.iter().all(|part| logged[0].contains(part)), "{logged:?}");
        // A product's scale is far above the noise.
        session.assert_close(e.manage(&x).inner_product(e.manage(&x), 2).value(), &[5.0], 1e-6);
    }
    let session = on_cpu(&Parameters::new(8192, &[60, 40, 40, 60]).unwrap(), &[1]);
    assert!(warnings(|| session.evaluator.rotate(&session.upload(&[1.0]), 1).unwrap()).1.is_empty());
}

// SEAL#566.
#[test]
fn an_overflow_or_a_wrong_key_is_refused_or_warned_of() {
    let parameters = Parameters::new(8192, &[60, 40, 40, 60]).unwrap();
    let session = on_cpu(&parameters, &[]);
    let x = session.evaluator.manage(&session.upload(&(0..64).map(f64::from).collect::<Vec<_>>()));
    let (once, factors) = (&x * [4000.0; 64], [4000.0; 64]);
    assert!((decrypted(&session, &once).decode_checked().unwrap()[63] - 252_000.0).abs() < 1e-3);

    let overflowed = decrypted(&session, &(&once * factors));
    let limit = parameters.largest_value(0, overflowed.scale()).unwrap();
    assert!((limit / 262_144.0 - 1.0).abs() < 1e-6);
    assert!(
        matches!(overflowed.decode_checked(), Err(Error::Overflow { level: 0, limit: named }) if named == limit)
    );
    assert!(warnings(|| overflowed.decode().unwrap()).1[0].contains("fills its modulus"));
    assert_refused(parameters.largest_value(3, 1.0), &["level 3"]);

    // A long chain's noise is beyond any f64.
    for parameters in [parameters, toy(16, &[60; 30]).build().unwrap()] {
        let stranger = SecretKey::generate(&parameters).unwrap();
        let ciphertext = on_cpu(&parameters, &[]).encrypt(&[1.0], 1e9);
        assert_refused(stranger.decrypt(&ciphertext).unwrap().decode_complex_checked(), &["another key"]);
    }
}

#[test]
fn the_largest_value_of_a_level_is_never_refused() {
    let parameters = toy(64, &[50, 30, 50]).build().unwrap();
    for level in [0, 1] {
        let largest = parameters.largest_value(level, 1e9).unwrap() * (1.0 - 1e-12);
        for signs in [vec![1.0; 32], random_values(32, 1).iter().map(|x| x.signum()).collect()] {
            let values: Vec<f64> = signs.iter().map(|sign| sign * largest).collect();
            let decoded =
                Plaintext::encode_at(&parameters, &values, 1e9, level).unwrap().decode_checked().unwrap();
            assert!((decoded[31] / values[31] - 1.0).abs() < 1e-9);
        }
    }
}
