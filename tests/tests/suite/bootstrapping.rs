//! Bootstrapping through its public calls, on small rings. Some tests name the report, from users of
//! another library, that they follow.

use std::ops::ControlFlow;

use vulkhe::{
    Bootstrapping, Ciphertext, Complex64, Device, DeviceCiphertext, Error, Evaluator, Options, Plaintext,
    Polynomial, SecretKey, Security,
};
use vulkhe_tests::fixture::{Session, assert_refused, random_values, staged, toy, vulkan};
use vulkhe_tests::warnings::warnings;

fn tiny(degree: usize, max_value: f64) -> Bootstrapping {
    Bootstrapping::small(max_value).degree(degree).levels(2, 32).security(Security::None)
}

fn open(bootstrapping: &Bootstrapping, options: &Options) -> Session {
    let mut session = Session::new(&bootstrapping.parameters().unwrap(), options, &[]).unwrap();
    session.evaluator =
        session.evaluator.with_bootstrap_keys(&session.secret.bootstrap_keys().unwrap()).unwrap();
    session
}

fn on_cpu(bootstrapping: &Bootstrapping) -> Session {
    open(bootstrapping, &Options::new().device(Device::Cpu))
}

fn complex_values(count: usize, size: f64, seed: u64) -> Vec<Complex64> {
    random_values(2 * count, seed).chunks(2).map(|parts| size * Complex64::new(parts[0], parts[1])).collect()
}

fn slots_of(session: &Session, value: &DeviceCiphertext) -> Vec<Complex64> {
    session
        .secret
        .decrypt(&session.evaluator.download(value).unwrap())
        .unwrap()
        .decode_complex_checked()
        .unwrap()
}

/// The sizes of the errors in the real and imaginary parts.
fn errors(found: &[Complex64], expected: &[Complex64]) -> Vec<f64> {
    found.iter().zip(expected).flat_map(|(a, b)| [(a - b).re.abs(), (a - b).im.abs()]).collect()
}

fn mean_bits(errors: &[f64]) -> f64 {
    -(errors.iter().sum::<f64>() / errors.len() as f64).log2()
}

/// The mean bits of one refresh, relative to the largest value.
fn measured_bits(session: &Session, values: &[Complex64]) -> f64 {
    let found = slots_of(session, &session.evaluator.bootstrap(&session.upload(values)).unwrap());
    mean_bits(&errors(&found, values))
        + session.secret.parameters().bootstrap_report().unwrap().max_value.log2()
}

/// Every way to share `layers` among levels of at least one each, and some with empty levels.
fn splits(layers: u32) -> Vec<Vec<u32>> {
    let split = |cuts: u32| {
        let ends: Vec<u32> =
            (0..=layers).filter(|&end| end == 0 || end == layers || cuts >> (end - 1) & 1 == 1).collect();
        ends.windows(2).map(|pair| pair[1] - pair[0]).collect()
    };
    (0..1 << (layers - 1)).map(split).chain([vec![0, layers], vec![layers, 0]]).collect()
}

/// Turns each slot by an encrypted angle and refreshes it, a hundred times.
fn survives_a_hundred_rounds(slots: usize, down: &[u32], up: &[u32]) {
    let bootstrapping =
        tiny(32, 1.0).levels(1, 32).slots_to_coefficients(1, 36).slots(slots).layers(down, up);
    let (session, report, case) = (
        on_cpu(&bootstrapping),
        bootstrapping.report().unwrap(),
        format!("{slots} slots, {down:?} and {up:?}"),
    );
    let turns: Vec<Complex64> =
        random_values(slots, 1).iter().map(|angle| Complex64::cis(2.0 + angle)).collect();
    let mut expected = complex_values(slots, 0.7, 2);
    let (e, turn, mut x, mut each) =
        (&session.evaluator, session.upload(&turns), session.upload(&expected), Vec::new());
    for _ in 0..100 {
        let product = e.mul_lin_rs(&x, &turn).unwrap();
        x = e.bootstrap(&product).unwrap();
        each.extend(errors(&slots_of(&session, &x)[..slots], &slots_of(&session, &product)));
        expected.iter_mut().zip(&turns).for_each(|(value, turn)| *value *= turn);
    }
    assert!(
        (mean_bits(&each) - report.mean_bits).abs() < 1.5,
        "{case}: {} bits for {report:?}",
        mean_bits(&each)
    );
    // At worst the errors all point one way, as the sine's own can. The unused slots stay zero.
    expected.resize(16, Complex64::ZERO);
    let worst = errors(&slots_of(&session, &x), &expected).into_iter().fold(0.0, f64::max);
    assert!(worst < 100.0 * 3.0 * (-report.mean_bits).exp2(), "{case}: {worst:e} for {report:?}");
}

// openfhe-development#1264 and lattigo#505.
#[test]
fn every_slot_count_and_split_survives_a_hundred_rounds_with_the_predicted_error() {
    for slots in [1usize, 2, 4, 8, 16] {
        let splits = splits(slots.max(2).ilog2());
        splits
            .iter()
            .zip(splits.iter().rev())
            .for_each(|(down, up)| survives_a_hundred_rounds(slots, down, up));
    }
    assert_refused(tiny(32, 1.0).layers(&[2, 1], &[4]).parameters(), &["[2, 1]", "share the 4 layers"]);
    assert_refused(tiny(32, 1.0).layers(&[], &[4]).parameters(), &["levels cannot be 0"]);
    for slots in [0, 3, 32] {
        assert_refused(tiny(32, 1.0).slots(slots).parameters(), &["power of two up to 16"]);
    }
}

#[test]
#[ignore = "slow; scripts/test --all runs it"]
fn every_pair_of_splits_survives_a_hundred_rounds() {
    for slots in [1usize, 2, 4, 8, 16] {
        let splits = splits(slots.max(2).ilog2());
        splits
            .iter()
            .for_each(|down| splits.iter().for_each(|up| survives_a_hundred_rounds(slots, down, up)));
    }
}

#[test]
fn the_prediction_holds_whichever_error_leads() {
    let base = || Bootstrapping::fast(1.0).degree(2048).levels(1, 35).security(Security::None);
    let cases = [
        base(),
        base().reduction_bits(42),
        base().slots_to_coefficients(2, 22),
        base().coefficients_to_slots(3, 34),
        base().levels(1, 24),
        base().first_prime(30, 10),
        base()
            .first_prime(50, 14)
            .reduction_bits(58)
            .coefficients_to_slots(3, 50)
            .slots_to_coefficients(2, 36)
            .levels(1, 42),
        base().slots(256).reduction_bits(42),
    ];
    for bootstrapping in cases {
        let report = bootstrapping.report().unwrap();
        let bits = measured_bits(&on_cpu(&bootstrapping), &complex_values(report.slots, 1.0, 1));
        assert!((bits - report.mean_bits).abs() < 1.0, "{bits} bits for {report:?} of {bootstrapping:?}");
    }
}

/// A vector of `slots` random values, repeated over the ring.
fn repeated(session: &Session, slots: usize, seed: u64) -> Vec<Complex64> {
    complex_values(slots, 1.0, seed).repeat(session.secret.parameters().slots() / slots)
}

#[test]
fn repeating_vectors_come_back_repeating_for_every_slot_count_and_split() {
    for slots in [1usize, 2, 4, 8, 16] {
        let splits = splits(slots.max(2).ilog2());
        for (down, up) in splits.iter().zip(splits.iter().rev()) {
            let base = tiny(32, 1.0).slots_to_coefficients(1, 36).slots(slots).layers(down, up);
            let bootstrapping = base.clone().repeating(true);
            let (session, report) = (on_cpu(&bootstrapping), bootstrapping.report().unwrap());
            let each =
                (0..24).map(|seed| (-measured_bits(&session, &repeated(&session, slots, seed))).exp2());
            let bits = mean_bits(&each.collect::<Vec<_>>());
            assert!((bits - report.mean_bits).abs() < 1.5, "{bits} for {report:?}, {down:?} and {up:?}");
            assert!(report.key_bytes <= base.report().unwrap().key_bytes);
        }
    }
}

#[test]
fn the_prediction_holds_for_repeating_vectors() {
    let base = |slots| {
        let ring = Bootstrapping::fast(1.0).degree(1024).levels(1, 35).security(Security::None);
        ring.slots(slots).repeating(true)
    };
    let cases = [
        base(256),
        base(64).reduction_bits(42),
        base(64).slots_to_coefficients(2, 18),
        base(32).slots_to_coefficients(1, 22),
        base(64).coefficients_to_slots(2, 32),
        base(16).coefficients_to_slots(1, 36),
        base(64).levels(1, 24),
        base(64).first_prime(30, 10),
        base(64).levels(1, 48).passes(2),
        base(64).levels(1, 38).passes(2),
        base(4).levels(1, 44).passes(2),
    ];
    for bootstrapping in cases {
        let (session, report) = (on_cpu(&bootstrapping), bootstrapping.report().unwrap());
        let each =
            (0..4).map(|seed| (-measured_bits(&session, &repeated(&session, report.slots, seed))).exp2());
        let bits = mean_bits(&each.collect::<Vec<_>>());
        assert!((bits - report.mean_bits).abs() < 1.0, "{bits} bits for {report:?} of {bootstrapping:?}");
    }
}

#[test]
fn repeating_batches_are_refreshed_on_both_back_ends() {
    for (passes, options) in [(1, vulkan()), (2, staged())] {
        let session =
            open(&tiny(64, 1.0).slots(4).repeating(true).passes(passes), &options.cross_check(true));
        let (e, values) = (&session.evaluator, [0, 1, 2].map(|seed| repeated(&session, 4, seed)));
        let batch = e.concat(&values.each_ref().map(|values| session.upload(values))).unwrap();
        let [complex, real] = [e.bootstrap(&batch), e.bootstrap_real(&batch)]
            .map(|result| e.download_batch(&result.unwrap()).unwrap());
        assert_eq!((complex.len(), real.len()), (3, 3));
        for ((values, complex), real) in values.iter().zip(complex).zip(real) {
            let real_parts: Vec<f64> = values.iter().map(|value| value.re).collect();
            assert!(session.error(&complex, values) < 1e-4 && session.error(&real, &real_parts) < 1e-4);
        }
    }
}

#[test]
fn a_vector_that_does_not_repeat_is_warned_of_and_averaged() {
    let session = on_cpu(&tiny(64, 1.0).slots(16).repeating(true));
    let parameters = session.secret.parameters();
    let warned =
        |values: &[f64]| warnings(|| Plaintext::encode(parameters, values, parameters.scale()).unwrap()).1;
    assert!(warned(&[0.5; 16])[0].contains("do not repeat every 16") && warned(&[0.5; 32]).is_empty());
    session.assert_close(session.evaluator.bootstrap(&session.upload(&[0.5; 16])), &[0.25; 32], 1e-4);
}

#[test]
fn a_constant_vector_is_as_precise_as_random_data() {
    let session = on_cpu(&tiny(1024, 1.0));
    let [random, ones] = [complex_values(512, 1.0, 1), vec![Complex64::new(1.0, -1.0); 512]]
        .map(|values| measured_bits(&session, &values));
    assert!(ones > random - 1.5, "{ones} and {random}");
}

// openfhe-development#390 and HEAAN#23.
#[test]
fn a_declared_largest_value_keeps_the_relative_precision() {
    for size in [0.02, 1e3, 1e6] {
        assert!(measured_bits(&on_cpu(&tiny(256, size)), &complex_values(128, size, 1)) > 18.0, "{size}");
    }
    assert_refused(tiny(256, 1e-9).parameters(), &["1e-9", "nearer to 1"]);
    assert_refused(tiny(256, 1e300).parameters(), &["largest value", "holds up to"]);
    assert_refused(tiny(256, f64::NAN).parameters(), &["largest value", "NaN"]);

    let parameters = tiny(256, 1.0).slots(4).parameters().unwrap();
    let encode = |values: &[f64]| warnings(|| Plaintext::encode(&parameters, values, parameters.scale()));
    assert!(encode(&[1000.0]).1[0].contains("declared for bootstrapping") && encode(&[-1.0]).1.is_empty());
    assert_refused(encode(&[0.5; 5]).0, &["only 4 slots"]);
}

#[test]
fn a_second_pass_gains_bits_and_spends_no_level() {
    let base = Bootstrapping::fast(1.0).degree(512).levels(1, 48).security(Security::None);
    for bootstrapping in [base.clone().passes(2), base.clone().passes(2).slots(64)] {
        let (session, report) = (on_cpu(&bootstrapping), bootstrapping.report().unwrap());
        let bits = measured_bits(&session, &complex_values(report.slots, 1.0, 1));
        assert!(bits > 32.0 && (bits - report.mean_bits).abs() < 1.5, "{bits} for {report:?}");
        let x = session.evaluator.bootstrap_real(&session.upload(&[0.75, -1.0]));
        assert_eq!(x.as_ref().unwrap().level(), session.secret.parameters().top_level());
        session.assert_close(x, &[0.75, -1.0], 1e-9);
    }
    assert_refused(base.passes(3).parameters(), &["1 or 2"]);
}

#[test]
fn vulkan_gives_the_cpus_bytes_on_batches_of_complex_and_real_values() {
    for (bootstrapping, options) in
        [(tiny(64, 2.0), vulkan().tiles(2)), (tiny(64, 2.0).slots(4).passes(2), staged())]
    {
        let session = open(&bootstrapping, &options.cross_check(true));
        let e = &session.evaluator;
        let values: Vec<_> = (0..3).map(|seed| complex_values(4, 2.0, seed)).collect();
        let batch =
            e.concat(&values.iter().map(|values| session.upload(values)).collect::<Vec<_>>()).unwrap();
        let [complex, real] = [e.bootstrap(&batch), e.bootstrap_real(&batch)]
            .map(|result| e.download_batch(&result.unwrap()).unwrap());
        assert_eq!((complex.len(), real.len()), (3, 3));
        for ((values, complex), real) in values.iter().zip(complex).zip(real) {
            let real_parts: Vec<f64> = values.iter().map(|value| value.re).chain([0.0]).collect();
            assert!(session.error(&complex, values) < 1e-4 && session.error(&real, &real_parts) < 1e-4);
        }
    }
}

#[test]
fn keys_beyond_the_budget_miss_only_in_part() {
    let (bootstrapping, mut results) = (tiny(1024, 1.0), Vec::<Ciphertext>::new());
    let (parameters, key_bytes) =
        (bootstrapping.parameters().unwrap(), bootstrapping.report().unwrap().key_bytes);
    // A device packs them.
    let (secret, key_bytes) = (SecretKey::generate(&parameters).unwrap(), key_bytes * 4 / 5);
    let (keys, input) = (
        secret.bootstrap_keys().unwrap(),
        secret.encrypt_zero(parameters.scale(), parameters.lowest_level()).unwrap(),
    );
    for options in [
        Options::new().device(Device::Cpu),
        vulkan().key_budget(key_bytes),
        staged().memory_budget(key_bytes * 5 / 4),
    ] {
        let e = Evaluator::with_options(&parameters, &options).unwrap().with_bootstrap_keys(&keys).unwrap();
        let uploads = [(); 4].map(|()| {
            results.push(e.download(&e.bootstrap_real(&e.upload(&input).unwrap()).unwrap()).unwrap());
            e.engine().counters().key_uploads
        });
        // The diagonals count too, so not all fit.
        let misses = uploads[3] - uploads[2];
        assert!(e.engine().tiles().is_empty() || (misses > 0 && 10 * misses < 7 * uploads[0]), "{uploads:?}");
    }
    assert!(results.iter().all(|result| *result == results[0]));
}

// lattigo#72.
#[test]
fn values_stay_within_the_users_levels_and_managed_ones_refresh_themselves() {
    let bootstrapping = tiny(64, 2.0).levels(3, 32).real(true);
    let (session, parameters) = (on_cpu(&bootstrapping), bootstrapping.parameters().unwrap());
    let (e, x) = (&session.evaluator, session.upload(&[1.01, -0.9]));
    assert_eq!((x.level(), parameters.lowest_level(), parameters.depth()), (5, 2, 3));
    assert!((parameters.scale().log2() - 32.0).abs() < 1e-3);
    assert_refused(Plaintext::encode_at(&parameters, &[1.0], parameters.scale(), 6), &["level 6 is above 5"]);
    assert_refused(session.secret.public_key().unwrap().encrypt_zero(1e9, 6), &["level 6 is above 5"]);
    assert_refused(e.sqr_lin_rs(&e.mod_switch_to(&x, 2).unwrap()), &["depth of 4", "depth of 3"]);

    let chain = |e: &Evaluator| (0..40).fold(e.manage(&x), |power, _| power * e.manage(&x));
    session.assert_close(chain(e).value(), &[1.01f64.powi(41), (-0.9f64).powi(41)], 1e-3);
    assert_eq!(chain(e).bootstrap().level().unwrap(), 5);
    let cubic = Polynomial::power(&[0.0, 1.5, 0.0, -0.5]).unwrap();
    session.assert_close(
        (0..12).fold(e.manage(&x) * 0.5, |y, _| y.apply(&cubic)).value(),
        &[1.0, -1.0],
        1e-4,
    );
    let too_deep = e.manage(&x).square().apply(&Polynomial::power(&[0.1; 16]).unwrap());
    assert!(matches!(too_deep.value(), Err(Error::DepthExhausted { needed: 4, available: 3 })));

    let keyless = Session::new(&parameters, &Options::new(), &[]).unwrap();
    let y = keyless.upload(&[0.5]);
    assert_refused(keyless.evaluator.manage(&y).pow(16).value(), &["depth of 4", "`Bootstrapping`"]);
    assert_refused(keyless.evaluator.bootstrap(&y), &["no bootstrapping keys", "with_bootstrap_keys"]);
    let plain = Session::new(&toy(64, &[60, 40, 60]).build().unwrap(), &Options::new(), &[]).unwrap();
    assert_refused(plain.evaluator.bootstrap(&plain.upload(&[0.5])), &["no levels for bootstrapping"]);
    assert_refused(plain.secret.bootstrap_keys(), &["no levels for bootstrapping"]);
    assert_refused(
        plain.evaluator.with_bootstrap_keys(&session.secret.bootstrap_keys().unwrap()),
        &["other parameters"],
    );
}

// FIDESlib#37.
#[test]
fn any_level_and_scale_is_refreshed_or_refused_by_name() {
    let session = on_cpu(&tiny(64, 1.0));
    let (e, scale) = (&session.evaluator, session.secret.parameters().scale());
    let at = |factor: f64, level| {
        e.mod_switch_to(&e.upload(&session.encrypt(&[0.9, -0.3], factor * scale)).unwrap(), level).unwrap()
    };
    for (factor, level) in [(1.0, 4), (1.0, 2), (1.04, 2), (0.6, 2), (0.01, 2), (0.7, 3), (100.0, 3)] {
        let refreshed = e.bootstrap(&at(factor, level)).unwrap();
        assert_eq!((refreshed.level(), refreshed.scale()), (4, scale));
        session.assert_close(Ok(refreshed), &[0.9, -0.3], 3e-5);
    }
    assert_refused(e.bootstrap(&at(1.0, 1)), &["at level 1", "needs level 2"]);
    assert_refused(e.bootstrap(&at(3.0, 2)), &["scale", "a level earlier"]);
    assert_refused(e.bootstrap(&e.square(&at(1.0, 4)).unwrap()), &["relinearize"]);
    assert_refused(e.bootstrap(&e.mul_lin(&at(1.0, 4), &at(1.0, 4)).unwrap()), &["rescale it"]);
}

// lattigo#134 and cheddar-fhe#1.
#[test]
fn the_failure_probability_is_computed_and_a_high_one_refused() {
    let failure = |weight| match Bootstrapping::fast(1.0).secret_weight(weight).report() {
        Ok(report) => report.failure_log2,
        Err(Error::FailureTooLikely { failure_log2, .. }) => failure_log2,
        Err(other) => panic!("{other}"),
    };
    assert!((failure(32) + 132.66).abs() < 0.01);
    // Irwin and Hall's tail, in exact fractions.
    assert!((failure(64) + 22.17).abs() < 0.01 && (failure(101) + 7.95).abs() < 0.01);
    assert_refused(Bootstrapping::fast(1.0).secret_weight(34).parameters(), &["weight 34", "2^-128"]);
    assert_refused(tiny(256, 1.0).secret_weight(192).parameters(), &["weight 192", "2^-30"]);
    for unproven in [
        Bootstrapping::fast(1.0).secret_weight(16),
        Bootstrapping::small(1.0).degree(16384),
        Bootstrapping::fast(1.0).security(Security::Bits192),
    ] {
        assert_refused(unproven.parameters(), &["known to be secure only"]);
    }
    assert_refused(Bootstrapping::fast(1.0).levels(30, 40).parameters(), &["too many", "1747"]);
    assert_refused(Bootstrapping::fast(1.0).levels(usize::MAX, 40).parameters(), &["levels left"]);
}

// openfhe-development#1041.
#[test]
fn the_presets_keep_their_promises_and_their_primes() {
    let presets = [
        (Bootstrapping::fast(1.0), 19, 18.0, 1747.0, "109544b2"),
        (Bootstrapping::precise(1.0), 14, 24.0, 1747.0, "a1c5c622"),
        (Bootstrapping::small(1.0), 5, 17.0, 868.0, "7e1e4efc"),
    ];
    for (preset, levels, bits, most_bits, id) in presets {
        let parameters = preset.parameters().unwrap();
        let (report, primes) = (parameters.bootstrap_report().unwrap(), parameters.primes());
        assert!(
            report.levels == levels && report.mean_bits >= bits && report.failure_log2 < -128.0,
            "{report:?}"
        );
        assert!(report.key_bytes <= 13 << 29 && report.slots == parameters.slots(), "{report:?}");
        assert!(primes.iter().map(|&prime| (prime as f64).log2()).sum::<f64>() <= most_bits);
        // The key to the sparse secret adds the noise of the first prime over the last.
        assert!(primes[primes.len() - 1] / primes[0] >= 63);
        assert!(parameters.to_string().ends_with(id), "{parameters}");
    }
    assert_refused(
        tiny(64, 1.0).first_prime(58, 10).parameters(),
        &["first prime's bits", "below the last special prime"],
    );
}

#[test]
fn long_set_up_reports_its_progress_and_can_be_stopped() {
    let session = Session::new(&tiny(64, 1.0).parameters().unwrap(), &Options::new(), &[]).unwrap();
    let (mut of_keys, mut of_diagonals) = (Vec::new(), Vec::new());
    let watch = |seen: &mut Vec<f64>, progress: vulkhe::Progress| {
        seen.push(progress.done as f64 / progress.total as f64);
        ControlFlow::Continue(())
    };
    let stop = |progress: vulkhe::Progress| {
        if progress.done > 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    };
    assert!(matches!(session.secret.bootstrap_keys_with_progress(stop), Err(Error::Cancelled)));
    let keys = session.secret.bootstrap_keys_with_progress(|progress| watch(&mut of_keys, progress)).unwrap();
    assert!(matches!(session.evaluator.with_bootstrap_keys_and_progress(&keys, stop), Err(Error::Cancelled)));
    session
        .evaluator
        .with_bootstrap_keys_and_progress(&keys, |progress| watch(&mut of_diagonals, progress))
        .unwrap();
    for seen in [of_keys, of_diagonals] {
        assert!(
            seen.len() > 5 && seen.is_sorted() && (seen[0], seen[seen.len() - 1]) == (0.0, 1.0),
            "{seen:?}"
        );
    }

    // Another client's keys find the diagonals there.
    let guest = SecretKey::generate(session.secret.parameters()).unwrap();
    let e = session
        .evaluator
        .with_bootstrap_keys_and_progress(&guest.bootstrap_keys().unwrap(), |_| ControlFlow::Break(()))
        .unwrap();
    let plain = Plaintext::encode(e.parameters(), &[0.5], e.parameters().scale()).unwrap();
    let refreshed =
        e.download(&e.bootstrap(&e.upload(&guest.encrypt(&plain).unwrap()).unwrap()).unwrap()).unwrap();
    assert!((guest.decrypt(&refreshed).unwrap().decode_checked().unwrap()[0] - 0.5).abs() < 1e-4);
}
