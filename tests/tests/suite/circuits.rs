//! Polynomials, matrices and slot sums, on both back ends under cross-check.

use vulkhe::{Circuit, Complex64, Device, Matrix, Options, Polynomial, SlotSum};
use vulkhe_tests::fixture::{Session, assert_refused, random_values, toy, vulkan};

fn deep() -> vulkhe::Parameters {
    toy(64, &[60, 45, 45, 45, 45, 45, 45, 45, 60]).build().unwrap()
}

/// Applies a polynomial to a batch, and checks its values and that it spends the depth that it reports.
fn check_polynomial(
    session: &Session,
    polynomial: &Polynomial,
    inputs: &[f64],
    truth: impl Fn(f64) -> f64,
    tolerance: f64,
) {
    let (e, x) = (session.evaluator.allow_transparent(), session.upload(inputs));
    let batch = e.concat(&[e.negate(&x).unwrap(), x]).unwrap();
    let results = e.download_batch(&polynomial.apply(&e, &batch).unwrap()).unwrap();
    assert_eq!(batch.level() - results[1].level(), polynomial.depth(), "{polynomial:?}");
    let error = session.error(&results[1], &inputs.iter().map(|&x| truth(x)).collect::<Vec<_>>());
    assert!(error < tolerance, "{error:e} for {polynomial:?}");
}

fn chebyshev_sum(coefficients: &[f64], u: f64) -> f64 {
    (0..).zip(coefficients).map(|(k, c)| c * (f64::from(k) * u.acos()).cos()).sum()
}

#[test]
fn every_degree_spends_the_least_depth_in_both_bases() {
    let (session, inputs) =
        (Session::new(&deep(), &Options::new().device(Device::Cpu), &[]).unwrap(), random_values(32, 1));
    for degree in (0..=65).chain([100, 127]) {
        let dense = random_values(degree + 1, degree as u64);
        let sparse: Vec<f64> =
            dense.iter().enumerate().map(|(k, &c)| if k == degree || c > 0.6 { c } else { 0.0 }).collect();
        for coefficients in [dense, sparse] {
            let (power, chebyshev) = (
                Polynomial::power(&coefficients).unwrap(),
                Polynomial::chebyshev(&coefficients, -1.0..=1.0).unwrap(),
            );
            assert_eq!([power.depth(), chebyshev.depth()], [(degree as f64 + 1.0).log2().ceil() as usize; 2]);
            check_polynomial(
                &session,
                &power,
                &inputs,
                |x| (0..).zip(&coefficients).map(|(k, c)| c * x.powi(k)).sum(),
                1e-8,
            );
            check_polynomial(&session, &chebyshev, &inputs, |x| chebyshev_sum(&coefficients, x), 1e-6);
        }
    }
}

#[test]
fn degree_63_spends_six_levels_and_fifteen_key_switches() {
    let coefficients = random_values(64, 1);
    let polynomial = Polynomial::chebyshev(&coefficients, -1.0..=1.0).unwrap();
    assert_eq!(polynomial.depth(), 6);
    Session::on_both(&deep(), &[]).for_each(|session| {
        check_polynomial(
            &session,
            &polynomial,
            &random_values(32, 2),
            |x| chebyshev_sum(&coefficients, x),
            1e-7,
        )
    });

    let session = Session::new(&deep(), &counting(vulkan()), &[]).unwrap();
    let (engine, x) = (session.evaluator.engine(), session.upload(&[0.5]));
    let waits = engine.counters().host_waits;
    polynomial.apply(&session.evaluator, &x).unwrap();
    assert_eq!(engine.counters().host_waits, waits);
    assert_eq!(key_switches(&session), 15);
}

/// With too few bindings for a kernel of baby steps, each of them is a key product.
fn counting(options: Options) -> Options {
    use vulkhe_engine::tools::{Limits, with_limits, with_short_self_test, with_timestamps};
    with_timestamps(with_short_self_test(with_limits(options, Limits { bindings: 24, ..Limits::default() })))
}

/// Key products since the last call, on an evaluator that is `counting`.
fn key_switches(session: &Session) -> u64 {
    session.evaluator.engine().wait().unwrap();
    vulkhe_engine::tools::take_times(session.evaluator.engine())
        .iter()
        .filter(|(label, ..)| label == "key_product")
        .map(|(_, count, _)| count)
        .sum()
}

#[test]
fn functions_are_fitted_on_any_interval() {
    let cases = [
        (f64::exp as fn(f64) -> f64, -3.0..=2.0, 15, 5),
        (f64::sin, -10.0..=10.0, 31, 6),
        (f64::cos, 0.0..=1.0, 7, 3),
        (f64::tanh, -4.0..=4.0, 63, 7),
    ];
    for session in Session::on_both(&deep(), &[]) {
        for (function, interval, degree, depth) in cases.clone() {
            let (start, end) = (*interval.start(), *interval.end());
            let polynomial = Polynomial::fit(function, interval, degree).unwrap();
            let inputs: Vec<f64> =
                (0..32).map(|step| start + (end - start) * f64::from(step) / 31.0).collect();
            assert!(
                polynomial.depth() == depth
                    && inputs.iter().all(|&x| (polynomial.evaluate(x) - function(x)).abs() < 1e-8)
            );
            check_polynomial(&session, &polynomial, &inputs, function, 1e-7);
        }
        let too_deep = Polynomial::power(&[1.0; 129]).unwrap();
        assert_refused(
            too_deep.apply(&session.evaluator, &session.upload(&[0.5])),
            &["depth of 8", "depth of 7"],
        );
    }
    assert_refused(Polynomial::fit(f64::ln, -1.0..=1.0, 3), &["NaN", "choose an interval"]);
    assert_refused(Polynomial::fit(f64::exp, 1.0..=1.0, 3), &["1.0..=1.0"]);
    assert_refused(Polynomial::fit(f64::exp, 0.0..=1.0, usize::MAX), &["coefficients"]);
    assert_refused(Polynomial::power(&[]), &["coefficients"]);
}

/// The input's spare slots are full of other numbers, which must not matter.
fn check_matrix(
    session: &Session,
    matrix: &Matrix,
    rows: usize,
    columns: usize,
    entry: impl Fn(usize, usize) -> Complex64,
) {
    let parameters = session.evaluator.parameters();
    let e = session
        .evaluator
        .with_galois_keys(&session.secret.galois_keys(&matrix.rotation_steps()).unwrap())
        .unwrap();
    let prepared = matrix.prepare(&e, parameters.scale(), parameters.top_level()).unwrap();
    for (seed, level) in [(1, parameters.top_level()), (2, 1)] {
        let input = random_values(parameters.slots(), seed);
        let product = prepared.apply(&e, &e.mod_switch_to(&session.upload(&input), level).unwrap());
        assert_eq!(product.as_ref().unwrap().level(), level - 1);
        let expected: Vec<Complex64> =
            (0..rows).map(|i| (0..columns).map(|j| entry(i, j) * input[j]).sum()).collect();
        session.assert_close(product, &expected, 1e-6);
    }
}

#[test]
fn matrices_of_every_shape_are_right() {
    let parameters = toy(64, &[60, 40, 40, 60]).build().unwrap();
    for (session, sizes) in
        Session::on_both(&parameters, &[]).zip([&[1, 2, 3, 5, 8, 11, 16, 17, 31, 32][..], &[3, 32]])
    {
        for (&rows, &columns) in
            sizes.iter().flat_map(|rows| sizes.iter().map(move |columns| (rows, columns)))
        {
            let entries: Vec<_> = random_values(2 * rows * columns, 3)
                .chunks(2)
                .map(|parts| Complex64::new(parts[0], parts[1]))
                .collect();
            check_matrix(
                &session,
                &Matrix::dense(&parameters, rows, columns, &entries).unwrap(),
                rows,
                columns,
                |i, j| entries[i * columns + j],
            );
        }
        for (size, offsets, most_rotations) in
            [(32, &[-1, 0, 1][..], 2), (32, &[0, 8, 16, -8], 2), (12, &[1, 5, 13], 4)]
        {
            let diagonals: Vec<_> =
                offsets.iter().map(|&offset: &isize| (offset, random_values(size, offset as u64))).collect();
            let matrix = Matrix::from_diagonals(&parameters, size, &diagonals).unwrap();
            assert!(matrix.rotations() <= most_rotations, "{offsets:?}: {}", matrix.rotations());
            let on = |i: usize, j: usize, offset: isize| {
                (i as isize + offset).rem_euclid(size as isize) == j as isize
            };
            check_matrix(&session, &matrix, size, size, |i, j| {
                diagonals
                    .iter()
                    .filter(|(offset, _)| on(i, j, *offset))
                    .map(|(_, values)| values[i])
                    .sum::<f64>()
                    .into()
            });
        }
    }
    assert_refused(Matrix::dense(&parameters, 33, 1, &[0.0; 33]), &["(33, 1)", "1 to 32"]);
    assert_refused(Matrix::dense(&parameters, 2, 2, &[0.0; 3]), &["2 × 2"]);
    assert_refused(Matrix::dense(&parameters, 1, 2, &[0.0, f64::NAN]), &["row 0, column 1"]);
}

#[test]
fn a_matrix_works_with_rotations_composed_from_other_keys_but_not_on_another_device() {
    let (parameters, entries, input) =
        (toy(64, &[60, 40, 60]).build().unwrap(), random_values(12 * 12, 1), random_values(12, 2));
    let matrix = Matrix::dense(&parameters, 12, 12, &entries).unwrap();
    let expected: Vec<f64> =
        entries.chunks(12).map(|row| row.iter().zip(&input).map(|(a, b)| a * b).sum()).collect();
    for session in Session::on_both(&parameters, &[]) {
        let (e, x) = (&session.evaluator, session.upload(&input));
        let prepared = matrix.prepare(e, parameters.scale(), 1).unwrap();
        assert_refused(prepared.apply(e, &x), &["no key"]);
        let e = e.with_galois_keys(&session.secret.default_galois_keys().unwrap()).unwrap();
        session.assert_close(prepared.apply(&e, &x), &expected, 1e-6);

        let other = Session::new(&parameters, &Options::new(), &matrix.rotation_steps()).unwrap();
        assert_refused(prepared.apply(&other.evaluator, &other.upload(&input)), &["another engine"]);
    }
}

#[test]
fn a_128_by_128_matrix_spends_one_level_and_22_rotations() {
    let (parameters, entries) = (toy(1024, &[60, 40, 40, 60]).build().unwrap(), random_values(128 * 128, 1));
    let matrix = Matrix::dense(&parameters, 128, 128, &entries).unwrap();
    assert_eq!((matrix.depth(), matrix.rotations(), matrix.rotation_steps().len()), (1, 22, 22));
    let session = Session::new(&parameters, &counting(vulkan().cross_check(true)), &[]).unwrap();
    check_matrix(&session, &matrix, 128, 128, |i, j| entries[i * 128 + j].into());
    assert_eq!(key_switches(&session), 2 * 22);

    let banded: Vec<_> = (0..64).map(|offset| (offset, random_values(512, offset as u64))).collect();
    let matrix = Matrix::from_diagonals(&parameters, 512, &banded).unwrap();
    let lighter = matrix.with_fewer_giant_steps();
    assert_eq!((matrix.rotations(), lighter.rotation_steps()[14..].to_vec()), (14, vec![15, 16, 32, 48]));
    let entry =
        |i: usize, j: usize| banded.get((j + 512 - i) % 512).map_or(0.0, |(_, values)| values[i]).into();
    check_matrix(&session, &lighter, 512, 512, entry);
}

#[test]
fn slot_sums_and_inner_products_of_every_length_are_right() {
    let (parameters, a, b) =
        (toy(64, &[60, 40, 40, 60]).build().unwrap(), random_values(32, 1), random_values(32, 2));
    for session in Session::on_both(&parameters, &[]) {
        for (count, stride) in (1..=32).map(|count| (count, 1)).chain([(4, 8), (5, 3)]) {
            let sum = SlotSum::strided(count, stride);
            let e = session
                .evaluator
                .with_galois_keys(&session.secret.galois_keys(&sum.rotation_steps()).unwrap())
                .unwrap();
            let x = e.manage(&session.upload(&a));
            let expected: Vec<f64> =
                (0..32).map(|slot| (0..count).map(|term| a[(slot + term * stride) % 32]).sum()).collect();
            session.assert_close(x.apply(&sum).value(), &expected, 1e-6);
            if stride == 1 {
                let expected = [a.iter().zip(&b).take(count).map(|(a, b)| a * b).sum::<f64>()];
                session.assert_close(x.inner_product(&b, count).value(), &expected, 1e-6);
                session.assert_close(
                    x.inner_product(e.manage(&session.upload(&b)), count).value(),
                    &expected,
                    1e-6,
                );
            }
        }
        for count in [0, 33, usize::MAX] {
            assert_refused(SlotSum::new(count).apply(&session.evaluator, &session.upload(&a)), &["32 slots"]);
        }
    }
}
