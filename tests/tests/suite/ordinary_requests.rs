//! Things that a user may fairly expect to work.

use vulkhe::{Circuit, Complex64, Device, Error, Managed, Needs, Options, Parameters, Security, SlotSum};
use vulkhe_tests::fixture::{Session, assert_refused, random_values, toy};

fn on_cpu(parameters: &Parameters, steps: &[isize]) -> Session {
    Session::new(parameters, &Options::new().device(Device::Cpu), steps).unwrap()
}

#[test]
fn large_values_can_be_summed() {
    let (parameters, sum) = (Needs::new(0, 7).max_value(1e5).parameters().unwrap(), SlotSum::new(3));
    let session = on_cpu(&parameters, &sum.rotation_steps());
    let total = sum.apply(&session.evaluator, &session.upload(&[52000.25, 31000.5, 16000.0]));
    session.assert_close(total, &[99000.75], 2f64.powi(-7));
}

#[test]
fn large_values_can_be_scaled_when_the_gain_is_stated() {
    let needs = Needs::new(1, 7).max_value(1e5);
    assert_refused(needs.clone().max_value(1e13).parameters(), &["`error_gain`"]);
    assert_refused(needs.clone().error_gain(f64::NAN).parameters(), &["error gain", "NaN"]);
    let session = on_cpu(&needs.error_gain(1.0).parameters().unwrap(), &[]);
    let x = session.evaluator.manage(&session.upload(&[1e5; 4096]));
    let weights = random_values(4096, 1);
    session.assert_close((&x * 0.3).value(), &[3e4], 2f64.powi(-7));
    session.assert_close(
        (x * &weights).value(),
        &weights.iter().map(|w| 1e5 * w).collect::<Vec<_>>(),
        2f64.powi(-7),
    );
}

#[test]
fn large_values_can_be_rotated_and_multiplied() {
    for (depth, bits, size) in [(3, 10, 1e4), (1, 7, 1e5), (2, 12, 3e4)] {
        let parameters = Needs::new(depth, bits).max_value(size).slots(1000).parameters().unwrap();
        let (session, values) = (on_cpu(&parameters, &[1]), random_values(parameters.slots(), 1));
        let managed = |values: &[f64]| session.evaluator.manage(&session.upload(values));
        let mut x = managed(&values).rotate(1) * managed(&vec![size; values.len()]);
        for _ in 1..depth {
            x *= managed(&vec![1.0; values.len()]);
        }
        let expected: Vec<f64> = values[1..].iter().map(|value| value * size).collect();
        session.assert_close(x.value(), &expected, 0.5f64.powi(bits as i32));
    }
}

#[test]
fn needs_can_choose_hybrid_keys_at_the_full_depth() {
    for (depth, security) in
        [(0, Security::Bits128), (1, Security::Bits192), (12, Security::Bits128), (20, Security::None)]
    {
        let needs = Needs::new(depth, 20).error_growth(1.0).security(security);
        let parameters = needs.clone().hybrid(true).parameters().unwrap();
        assert!(parameters.top_level() >= depth && parameters.hybrid().is_some(), "{parameters}");
        let (session, values) = (on_cpu(&parameters, &[1]), random_values(parameters.slots(), 1));
        let mut x = session.evaluator.manage(&session.upload(&values)).rotate(1);
        for _ in 0..depth {
            x *= session.evaluator.manage(&session.upload(&vec![1.0; parameters.slots()]));
        }
        // Each level's noise adds. The worst of 16,384 slots passes 20 bits of that in one run of a hundred, by a tenth.
        session.assert_close(x.value(), &values[1..], 2f64.powi(-19) * (depth as f64 + 1.0).sqrt());
    }
    let deep = Needs::new(18, 20).error_growth(1.0);
    let [seals, hybrid] = [false, true].map(|hybrid| deep.clone().hybrid(hybrid).parameters().unwrap());
    let digits = 19usize.div_ceil(hybrid.hybrid().unwrap().1);
    assert!(hybrid.degree() == seals.degree() && 3 * digits * hybrid.primes().len() < 19 * 20, "{hybrid}");
    assert!(hybrid.primes().iter().map(|&prime| (prime as f64).log2()).sum::<f64>() <= 868.0);
}

#[test]
fn a_depth_error_speaks_of_needs_and_of_special_primes() {
    let session = on_cpu(&toy(64, &[50, 40, 40, 50]).hybrid(2, 2).build().unwrap(), &[]);
    let x = session.evaluator.manage(&session.upload(&[0.5]));
    assert_refused((&x * &x * &x).value(), &["`Needs::new` for a depth of 2", "special prime of `hybrid`"]);
}

// TenSEAL#471.
#[test]
fn products_go_on_where_the_scale_drifts_from_the_primes() {
    let (parameters, scale) =
        (Parameters::new(8192, &[40, 21, 21, 21, 21, 21, 21, 40]).unwrap(), 2f64.powi(21));
    let session = on_cpu(&parameters, &[]);
    let fresh = |value: f64| {
        session.evaluator.manage(&session.evaluator.upload(&session.encrypt(&[value], scale)).unwrap())
    };
    let steps: [&dyn Fn(Managed) -> Managed; 3] = [&|x| x * fresh(1.1), &|x| x * 1.1, &|x| x * &[1.1]];
    for step in steps {
        session.assert_close((0..6).fold(fresh(1.0), |x, _| step(x)).value(), &[1.1f64.powi(6)], 0.02);
    }
}

#[test]
fn a_drift_is_refused_only_when_it_would_overflow_or_drown_and_the_advice_is_new() {
    let session = on_cpu(&toy(64, &[60, 40, 40, 60]).build().unwrap(), &[]);
    let at = |bits: i32| {
        session
            .evaluator
            .manage(&session.evaluator.upload(&session.encrypt(&[1.5], 2f64.powi(bits))).unwrap())
    };
    session.assert_close((at(22) * 0.5 * 0.5).value(), &[0.375], 1e-3);
    session.assert_close((at(43) * at(43) * at(43)).value(), &[3.375], 1e-7);
    let fourth = |x: Managed| ((&x * &x) * (&x * &x)).value();
    assert_refused(fourth(at(45)), &["2^60.0", "overflows", "Parameters::scale"]);
    assert_refused(fourth(at(30)), &["2^0.0", "drowns", "Parameters::scale"]);

    let session = on_cpu(&toy(8192, &[40, 17, 40]).build().unwrap(), &[]);
    let message = (session.evaluator.manage(&session.upload(&[1.0])) * 0.5).value().unwrap_err().to_string();
    assert!(message.contains("at least 18 bits") && !message.contains("Parameters::scale"), "{message}");
}

#[test]
fn any_sum_of_keys_rotates_and_managed_steps_wrap() {
    let values = random_values(512, 1);
    let rotated =
        |step: isize| [&values[..], &values].concat()[step.rem_euclid(512) as usize..][..512].to_vec();
    for session in Session::on_both(&toy(1024, &[60, 40, 60]).build().unwrap(), &[1, 2, 4]) {
        let (e, x) = (&session.evaluator, session.upload(&values));
        for step in [3, 7, 23, -509] {
            session.assert_close(e.rotate(&x, step), &rotated(step), 1e-5);
        }
        session.assert_close(e.rotate_many(&x, &[1, 3]).map(|mut both| both.remove(1)), &rotated(3), 1e-5);
        for step in [512, 515, -1021, isize::MIN] {
            session.assert_close(e.manage(&x).rotate(step).value(), &rotated(step), 1e-5);
        }
        assert_refused(e.rotate(&x, -1), &["sum of up to 32 keys", "galois_keys(&[-1])"]);
    }
}

#[test]
fn operators_take_what_numbers_usually_come_as() {
    let session = on_cpu(&toy(64, &[60, 40, 40, 60]).build().unwrap(), &[1]);
    let x = session.evaluator.manage(&session.upload(&[3.0, 5.0]));
    let (weights, terms) = (vec![0.5, 0.25], [x.clone(), &x * 2]);
    let mut halved = x.clone();
    halved /= 2;
    let cases = [
        (&x / 2.0, 1.5, 1),
        (&x / 2, 1.5, 1),
        (halved, 1.5, 1),
        (&x / terms.len(), 1.5, 1),
        (&x / 0.1, 30.0, 2),
        (&x / [4.0], 0.75, 1),
        (&x / Complex64::I * Complex64::I, 3.0, 0),
        (2 * &x, 6.0, 2),
        (1 - &x + 1 - 3u8, -4.0, 2),
        (weights.iter().map(|w| &x * w + w * &x).sum(), 4.5, 1),
        (&x * vec![0.5], 1.5, 1),
        (&x * [0.5], 1.5, 1),
        ([1.0] + weights.clone() * &x, 2.5, 1),
        (terms.iter().sum(), 9.0, 2),
        (terms.iter().chain(&terms).product(), 324.0, 0),
        ((0.5 * &x).rotate(1), 2.5, 1),
        ((&x * 0.5).rotate(1), 2.5, 1),
        ((2 * &x).rotate(1), 10.0, 2),
        ((&x * 2).rotate(1), 10.0, 2),
    ];
    for (number, (result, expected, level)) in cases.into_iter().enumerate() {
        assert_eq!(result.level().unwrap(), level, "case {number}");
        session.assert_close(result.value(), &[expected], 1e-6);
    }
    assert_refused((&x / 0).value(), &["a divisor cannot be 0"]);
    assert_refused((&x / [1.0, f64::NAN]).level(), &["NaN", "position 1"]);
    assert_refused((&x + terms[..0].iter().sum::<Managed>()).value(), &["number of terms"]);
    assert_refused(terms[..0].iter().product::<Managed>().value(), &["number of factors"]);
}

#[test]
fn powers_spend_the_fewest_levels_and_items_can_be_summed() {
    for session in Session::on_both(&toy(64, &[60, 40, 40, 40, 60]).build().unwrap(), &[]) {
        let e = &session.evaluator;
        let x = e.manage(&session.upload(&[-1.1]));
        session.assert_close(x.square().value(), &[1.21], 1e-7);
        session.assert_close((x.pow(0) + &x).value(), &[-0.1], 1e-7);
        for exponent in 1..=8u32 {
            assert_eq!(x.pow(exponent).level().unwrap(), 3 - exponent.next_power_of_two().ilog2() as usize);
            session.assert_close(x.pow(exponent).value(), &[(-1.1f64).powi(exponent as i32)], 1e-6);
        }
        assert!(matches!(x.pow(u32::MAX).level(), Err(Error::DepthExhausted { needed: 32, available: 3 })));

        for count in [1, 2, 7, 12] {
            let items: Vec<_> = (1..=count).map(|n| session.upload(&[f64::from(n)])).collect();
            let batch = e.manage(&e.concat(&items).unwrap());
            session.assert_close(batch.sum_items().value(), &[f64::from((1..=count).sum::<i32>())], 1e-7);
            session.assert_close(
                batch.square().sum_items().value(),
                &[f64::from((1..=count).map(|n| n * n).sum::<i32>())],
                1e-6,
            );
        }
    }
}
