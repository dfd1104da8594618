//! Where users of other CKKS libraries have been hurt, each with the report that it comes from.
//! The reports about files, memory and clients are with those subjects.

use vulkhe::{Ciphertext, Circuit, Error, Evaluator, Matrix, Parameters, Plaintext, SecretKey};
use vulkhe_tests::fixture::{Session, assert_refused, toy, vulkan};

const SCALE: f64 = (1u64 << 40) as f64;

fn standard() -> Parameters {
    Parameters::new(8192, &[60, 40, 40, 60]).unwrap()
}

fn upload(session: &Session, values: &[f64]) -> vulkhe::DeviceCiphertext {
    session.evaluator.upload(&session.encrypt(values, SCALE)).unwrap()
}

// SEAL#659 and SEAL-Python#107.
#[test]
fn a_cube_meets_a_fresh_value() {
    for session in Session::on_both(&standard(), &[]) {
        let (e, x, y) = (&session.evaluator, upload(&session, &[2.0]), upload(&session, &[12.0]));
        let cube = e.mul_lin_rs(&e.sqr_lin_rs(&x).unwrap(), &e.mod_switch(&x).unwrap()).unwrap();
        assert_refused(e.sub(&cube, &y), &["levels 0 and 2", "mod_switch_to"]);
        assert_refused(
            e.add(&cube, &e.mod_switch_to(&y, 0).unwrap()),
            &[&format!("{:?} and 1099511627776.0", cube.scale()), "Evaluator::manage"],
        );

        let (x, y) = (e.manage(&x), e.manage(&y));
        session.assert_close((&x * &x * &x + &y).value(), &[20.0], 2e-7);
        // Overwriting the scale instead would be off by about 7e-6.
        session.assert_close((e.manage(&cube) - &y).value(), &[-4.0], 2e-7);
    }
}

// TenSEAL#216.
#[test]
fn too_many_products_report_the_depth_needed() {
    for session in Session::on_both(&standard(), &[]) {
        let (e, x) = (&session.evaluator, upload(&session, &[1.1]));
        let last = e.sqr_lin_rs(&e.sqr_lin_rs(&x).unwrap()).unwrap();
        for attempt in [e.square(&last), e.sqr_lin_rs(&last), e.rescale(&last), e.mod_switch(&last)] {
            assert_refused(attempt, &["needs a depth of 3", "have a depth of 2"]);
        }
        let x = e.manage(&x);
        let long = (0..6).fold(x.clone(), |power, _| power * &x) * 0.5 + 1.0;
        assert!(matches!(long.download(), Err(Error::DepthExhausted { needed: 7, available: 2 })));
    }
}

// SEAL#406.
#[test]
fn the_last_prime_is_explained() {
    let (parameters, scale) = (Parameters::new(2048, &[30, 24]).unwrap(), 2f64.powi(20));
    let session = Session::new(&parameters, &vulkhe::Options::new(), &[]).unwrap();
    let (e, plain) = (&session.evaluator, Plaintext::encode(&parameters, &[2.0], scale).unwrap());
    assert_refused(
        e.multiply(&e.upload(&session.encrypt(&[3.0], scale)).unwrap(), &e.upload(&plain).unwrap()),
        &["the last is reserved for keys"],
    );
    assert_refused(
        SecretKey::generate(&Parameters::new(2048, &[54]).unwrap()).unwrap().relin_key(),
        &["last prime is reserved"],
    );
}

// SEAL#224 and TenSEAL#36.
#[test]
fn zeros_are_fine_on_the_way_and_refused_at_the_end() {
    let parameters = standard();
    let hollow = Matrix::dense(&parameters, 2, 2, &[0.0, 2.0, 3.0, 0.0]).unwrap();
    for session in Session::on_both(&parameters, &hollow.rotation_steps()) {
        let (e, x) = (&session.evaluator, upload(&session, &[5.0, 7.0]));
        let zero_matrix = Matrix::dense(&parameters, 2, 2, &[0.0; 4]).unwrap().prepare(e, SCALE, 2).unwrap();
        let managed = e.manage(&x);
        for zero in [&managed - &managed, &managed * 0.0, &managed * &[0.0, 0.0], managed.apply(&zero_matrix)]
        {
            session.assert_close((&zero + &managed).value(), &[5.0, 7.0], 1e-6);
            assert_refused((&zero + 1.0).download(), &["hides nothing", "allow_transparent"]);
            assert!(e.allow_transparent().download(&zero.value().unwrap()).unwrap().is_transparent());
        }
        session.assert_close(hollow.prepare(e, SCALE, 2).unwrap().apply(e, &x), &[14.0, 15.0], 1e-6);
    }
}

// HEonGPU#4, HEonGPU#24 and openfhe-development#575.
#[test]
fn rotations_work_or_say_what_is_missing() {
    for session in Session::on_both(&standard(), &[-1, 4]) {
        let (e, x) = (&session.evaluator, upload(&session, &[1.0, 2.0, 3.0, 4.0]));
        session.assert_close(e.rotate(&x, -1), &[0.0, 1.0, 2.0], 1e-5);
        session.assert_close(e.rotate(&e.mod_switch_to(&x, 0).unwrap(), 3), &[4.0, 0.0], 1e-5);
        assert_refused(e.rotate(&x, 500), &["rotates by 500", "steps [-1, 4]", "galois_keys(&[500])"]);
        assert_refused(e.rotate_many(&x, &[4, 500]), &["rotates by 500"]);
        assert_refused(e.rotate(&x, isize::MIN), &["below the 4096 slots"]);
        assert_refused(e.conjugate(&x), &["element 16383", "conjugation_key"]);

        let square = e.square(&x).unwrap();
        for attempt in [e.rotate(&square, 4), e.conjugate(&square), e.mul_lin(&square, &x)] {
            assert_refused(attempt, &["this has 3", "relinearize"]);
        }
    }
}

// SEAL#732.
#[test]
fn values_that_cannot_be_encoded_are_named() {
    let parameters = standard();
    for (value, shown) in
        [(-8.66e306, "-8.66e306"), (f64::NAN, "NaN"), (f64::INFINITY, "inf"), (1e35, "1e35")]
    {
        assert_refused(
            Plaintext::encode(&parameters, &[1.0, value, 2.0], SCALE),
            &[shown, "position 1", "3.169e29"],
        );
        assert_refused(Plaintext::constant(&parameters, value, SCALE, 2), &[shown, "3.169e29"]);
    }
    assert_refused(Plaintext::encode(&parameters, &[0.0; 4097], SCALE), &["4097 values", "4096 slots"]);
}

// phantom-fhe#23.
#[test]
fn twenty_four_threads_get_the_bytes_of_one() {
    let parameters = toy(1024, &[60, 40, 40, 60]).build().unwrap();
    for options in [vulkhe::Options::new(), vulkan().tiles(2)] {
        let session = Session::new(&parameters, &options, &[1]).unwrap();
        let (e, inputs) = (
            &session.evaluator,
            (0..24).map(|n| session.encrypt(&[0.0, f64::from(n)], SCALE)).collect::<Vec<_>>(),
        );
        let work = |input: &Ciphertext| {
            e.download(&e.rotate(&e.sqr_lin_rs(&e.upload(input).unwrap()).unwrap(), 1).unwrap()).unwrap()
        };
        let together: Vec<_> = std::thread::scope(|scope| {
            let threads: Vec<_> = inputs.iter().map(|input| scope.spawn(move || work(input))).collect();
            threads.into_iter().map(|thread| thread.join().unwrap()).collect()
        });
        assert_eq!(together, inputs.iter().map(work).collect::<Vec<_>>());
        assert!(session.error(&together[23], &[529.0]) < 1e-4);
    }
}

#[test]
fn other_parameters_and_other_evaluators_are_refused_by_name() {
    let [ours, theirs] = [40, 41].map(|bits| {
        Session::new(&toy(64, &[60, bits, 60]).build().unwrap(), &vulkhe::Options::new(), &[]).unwrap()
    });
    let (e, foreign) = (&ours.evaluator, theirs.encrypt(&[1.0], SCALE));
    let plain = Plaintext::encode(theirs.secret.parameters(), &[1.0], SCALE).unwrap();
    let names = |object| [object, "other parameters", "[60, 41, 60]", "[60, 40, 60]"];
    assert_refused(e.upload(&foreign), &names("ciphertext"));
    assert_refused(e.upload(&plain), &names("plaintext"));
    assert_refused(ours.secret.decrypt(&foreign), &names("ciphertext"));
    assert_refused(ours.secret.public_key().unwrap().encrypt(&plain), &names("plaintext"));
    assert_refused(e.with_relin_key(&theirs.secret.relin_key().unwrap()), &names("relinearization key"));
    assert_refused(e.with_galois_keys(&theirs.secret.conjugation_key().unwrap()), &names("Galois keys"));

    let (twin, x) = (Evaluator::new(e.parameters()).unwrap(), ours.upload(&[1.0]));
    for attempt in [
        twin.negate(&x),
        twin.relinearize(&x),
        twin.mod_switch_to(&x, 1),
        twin.rotate(&x, 0),
        (e.manage(&x) + theirs.evaluator.manage(&theirs.upload(&[1.0]))).value(),
    ] {
        assert_refused(attempt, &["another engine or evaluator"]);
    }
    assert_refused(twin.download(&x), &["another engine or evaluator"]);
    assert_refused(
        twin.sqr_lin_rs(&twin.upload(&ours.encrypt(&[1.0], SCALE)).unwrap()),
        &["no relinearization key", "with_relin_key"],
    );
}
