//! Managed arithmetic against f64.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use vulkhe::{Complex64, Device, Managed, Needs, Options, Plaintext};
use vulkhe_tests::fixture::{Session, assert_refused, random_values, toy, vulkan};

#[derive(Clone)]
struct Known {
    encrypted: Managed,
    clear: Vec<f64>,
}

/// One random operation on earlier values.
fn grow(values: &[Known], rng: &mut ChaCha8Rng) -> Known {
    // Mostly recent values, so that expressions get deep.
    let mut pick = || &values[rng.random_range(0..values.len()).max(rng.random_range(0..values.len()))];
    let (Known { encrypted: x, clear: a }, Known { encrypted: y, clear: b }) = (pick(), pick());
    let (constant, vector) = (rng.random_range(-1.5..1.5), random_values(a.len(), rng.random()));
    let (encrypted, rule): (Managed, &dyn Fn(usize) -> f64) = match rng.random_range(0..12) {
        0 => (x + y, &|i| a[i] + b[i]),
        1 => (x - y, &|i| a[i] - b[i]),
        2 | 3 => (x * y, &|i| a[i] * b[i]),
        4 => (x * x, &|i| a[i] * a[i]),
        5 => (constant * x, &|i| constant * a[i]),
        6 => (constant - x, &|i| constant - a[i]),
        7 => (x * &vector, &|i| a[i] * vector[i]),
        8 => (x - &vector, &|i| a[i] - vector[i]),
        9 => (-x * 2.0, &|i| -2.0 * a[i]),
        10 => (x * y + &vector * y, &|i| (a[i] + vector[i]) * b[i]),
        _ => (x.rotate(1), &|i| a[(i + 1) % a.len()]),
    };
    Known { encrypted, clear: (0..a.len()).map(rule).collect() }
}

#[test]
fn random_expressions_keep_the_promised_precision() {
    let cpu = Options::new().device(Device::Cpu);
    let on_vulkan = vulkan().cross_check(true);
    for (seed, (depth, bits, size, options)) in (0..).zip([
        (1, 15, 2.0, &cpu),
        (3, 20, 4.0, &on_vulkan),
        (2, 20, 50.0, &cpu),
        (6, 18, 2.0, &cpu),
        (9, 12, 16.0, &cpu),
    ]) {
        let parameters = Needs::new(depth, bits).max_value(size).parameters().unwrap();
        let (session, mut rng) =
            (Session::new(&parameters, options, &[1]).unwrap(), ChaCha8Rng::seed_from_u64(seed));
        let (e, public) = (session.evaluator.allow_transparent(), session.secret.public_key().unwrap());
        let input = |number| {
            let clear: Vec<f64> = random_values(parameters.slots(), number)
                .iter()
                .map(|value| value * if number == 0 { size } else { 1.0 })
                .collect();
            let ciphertext =
                public.encrypt(&Plaintext::encode(&parameters, &clear, parameters.scale()).unwrap()).unwrap();
            Known { encrypted: e.manage(&e.upload(&ciphertext).unwrap()), clear }
        };
        let (mut values, mut worst, mut lowest) = ((0..3).map(input).collect::<Vec<_>>(), 0.0f64, depth);
        while values.len() < 30 + 15 * depth || lowest > 0 {
            assert!(values.len() < 100 * depth, "{parameters}: stuck at level {lowest}");
            // Past the quota, only the latest values grow, so that the last level is reached.
            let from = if values.len() < 30 + 15 * depth { 0 } else { values.len() - 2 };
            let next = grow(&values[from..], &mut rng);
            // Keep to what the parameters were chosen for.
            if next.clear.iter().any(|value| value.abs() > size)
                || matches!(next.encrypted.value(), Err(vulkhe::Error::DepthExhausted { .. }))
            {
                continue;
            }
            let result = next.encrypted.download().unwrap();
            (worst, lowest) = (worst.max(session.error(&result, &next.clear)), lowest.min(result.level()));
            values.push(next);
        }
        println!("{parameters}: {bits} bits promised, {:.1} found", -worst.log2());
        assert!(-worst.log2() >= f64::from(bits) - 2.0, "{parameters}: error {worst:e}");
    }
}

#[test]
fn values_that_start_alike_meet_without_spending_a_level() {
    let parameters = toy(64, &[60, 40, 40, 40, 60]).build().unwrap();
    for session in Session::on_both(&parameters, &[]) {
        let x = session
            .evaluator
            .manage(&session.evaluator.upload(&session.encrypt(&[0.5], 2f64.powi(40))).unwrap());
        let mut sum = &x * &x * &x + 0.1 * &x * &x + (&x * &[4.0]) * 0.3 - 3.0 * &x;
        sum += &x;
        assert_eq!(sum.value().unwrap().level(), 1);
        session.assert_close(sum.value(), &[0.125 + 0.025 + 0.6 - 1.0], 1e-8);
    }
}

#[test]
fn unlike_scales_are_matched_by_arithmetic() {
    let parameters = toy(64, &[60, 40, 40, 60]).build().unwrap();
    for session in Session::on_both(&parameters, &[]) {
        let e = &session.evaluator;
        let at = |scale: f64| e.manage(&e.upload(&session.encrypt(&[1.5], scale)).unwrap());
        for (scale, level) in [(2f64.powi(36), 2), (1.001 * 2f64.powi(40), 1)] {
            let sum = at(2f64.powi(40)) + at(scale);
            assert_eq!(sum.value().unwrap().level(), level);
            session.assert_close(sum.value(), &[3.0], 1e-7);
        }

        let raw_product = e.square(&session.upload(&[3.0])).unwrap();
        session.assert_close((e.manage(&raw_product) * 0.5).value(), &[4.5], 1e-7);

        let i = Complex64::I;
        session.assert_close((i * at(parameters.scale()) + i - &[i, i]).value(), &[1.5 * i], 1e-7);
        // The first error outlives everything after it.
        assert_refused((at(parameters.scale()) * f64::NAN * at(1e12) + 1.0).download(), &["NaN"]);
    }
}

#[test]
fn the_parameters_own_scale_holds_steady_down_a_long_chain() {
    let parameters = toy(1024, &[vec![50], vec![30; 30], vec![50]].concat()).build().unwrap();
    let session = Session::new(&parameters, &Options::new(), &[]).unwrap();
    let result =
        (0..30).fold(session.evaluator.manage(&session.upload(&[0.5])), |x, _| &x * &x * 0.0 + &x).value();
    assert!((result.as_ref().unwrap().scale().log2() - 30.0).abs() < 0.01);
    session.assert_close(result, &[0.5], 1e-4);
}
