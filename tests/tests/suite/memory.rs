//! The cache of freed buffers, the budgets, and keys that do not fit.

use vulkhe_engine::{Batch, Error, Op, Shape, SwitchInput};
use vulkhe_tests::fixture::{Rig, Session, Silence, staged, toy, vulkan};

/// Bytes in one of the rig's pairs, and in its key, at degree 1024.
const PAIR: u64 = 2 * 3 * 1024 * 8;
const KEY: u64 = 3 * 2 * 4 * 1024 * 8;

#[test]
fn a_warm_loop_of_routines_makes_no_driver_allocation_unless_the_cache_is_off() {
    let parameters = toy(1024, &[60, 40, 40, 60]).build().unwrap();
    for (options, caches) in [(vulkan(), true), (staged().tiles(2), true), (vulkan().cache_budget(0), false)]
    {
        let session = Session::new(&parameters, &options, &[1]).unwrap();
        let (evaluator, inputs) = (&session.evaluator, vec![session.encrypt(&[0.5], parameters.scale()); 4]);
        let round = || {
            let x = evaluator.upload_batch(&inputs).unwrap();
            let (square, _unrescaled) =
                (evaluator.sqr_lin_rs(&x).unwrap(), evaluator.mul_lin(&x, &x).unwrap());
            let sum =
                evaluator.mul_lin_rs_mod_sw_add(&x, &evaluator.rotate(&x, 1).unwrap(), &square).unwrap();
            assert!(session.error(&evaluator.download_batch(&sum).unwrap()[3], &[0.25]) < 1e-6);
            evaluator.engine().counters()
        };
        // The first round also uploads the keys.
        let ([_, _, warm], later) = ([(); 3].map(|()| round()), [(); 20].map(|()| round())[19]);
        assert_eq!(
            (later.driver_allocations == warm.driver_allocations, later.cache_hits > warm.cache_hits),
            (caches, caches)
        );
        assert_eq!((later.pipelines, later.key_uploads), (warm.pipelines, warm.key_uploads));
    }
}

// SEAL#398, on the device.
#[test]
fn memory_levels_off_within_the_cache_budget_and_can_be_handed_back() {
    let (rig, mut silence) = (Rig::new(1024), Silence::default());
    let engine = silence.open(&rig.ring, &vulkan().cache_budget(10 * PAIR));
    engine.trim().unwrap();
    let (empty, pair) = (engine.counters(), rig.pairs(1, 1));
    let values: Vec<_> = (0..1000).map(|_| engine.upload(&pair).unwrap()).collect();
    let full = engine.counters();
    assert_eq!(full.bytes_in_use, empty.bytes_in_use + 1000 * PAIR);
    assert!(full.bytes_reserved > empty.bytes_reserved);

    engine.wait().unwrap();
    drop(values);
    assert_eq!(
        (engine.counters().bytes_in_use, engine.counters().bytes_cached),
        (empty.bytes_in_use, 10 * PAIR)
    );
    engine.trim().unwrap();
    assert_eq!((engine.counters().bytes_cached, engine.counters().bytes_reserved), (0, empty.bytes_reserved));
}

#[test]
fn running_out_of_memory_empties_the_cache_first_and_then_names_the_sizes() {
    let (rig, mut silence, budget) = (Rig::new(1024), Silence::default(), 100 * PAIR);
    for options in [vulkan(), staged()] {
        let engine = silence.open(&rig.ring, &options.memory_budget(budget).cache_budget(budget));
        drop(engine.upload(&Batch::zeros(&rig.ring, Shape::new(250, 1, 2)).unwrap()).unwrap());
        assert!(engine.counters().bytes_cached > budget / 2);
        let pairs = rig.pairs(70, 1);
        let x = engine.upload(&pairs).unwrap();

        let error = engine.ntt(&x).unwrap_err();
        assert!(
            matches!(error, Error::OutOfMemory { requested, in_use, budget: named } if named == budget && requested + in_use > budget / 10 * 9),
            "{error}"
        );
        // Even with no room to stage it all at once, what was there comes back whole.
        assert_eq!(engine.download(&x).unwrap(), pairs);
        let one = engine.run(&Op::Gather(vec![(&x, 0..1)])).unwrap();
        let first = rig.ring.run(&Op::Gather(vec![(&pairs, 0..1)])).unwrap();
        assert_eq!(
            engine.download(&engine.run(&rig.product(&one, &one, true)).unwrap()).unwrap(),
            rig.expected(&first, &first, true)
        );
        assert!(engine.counters().peak_bytes <= budget);
    }
}

#[test]
fn a_full_device_can_still_be_emptied() {
    let (rig, mut silence) = (Rig::new(1024), Silence::default());
    let (engine, pairs) = (silence.open(&rig.ring, &staged().memory_budget(100 * PAIR)), rig.pairs(12, 1));
    let fill = |batch| std::iter::from_fn(|| engine.upload(batch).ok()).collect::<Vec<_>>();
    let one = rig.pairs(1, 2);
    let (large, _small) = (fill(&pairs), fill(&one));
    assert_eq!(engine.download(&large[0]).unwrap(), pairs);
}

// SEAL#94 and HEonGPU#12.
#[test]
fn rotation_keys_past_either_budget_are_evicted_and_uploaded_again() {
    let (rig, mut silence) = (Rig::new(1024), Silence::default());
    let (keys, pair) =
        ((0..20).map(|seed| Rig::key_for(&rig.ring, seed)).collect::<Vec<_>>(), rig.pairs(1, 1));
    for (options, most, evicts) in [
        (vulkan(), u64::MAX, false),
        (vulkan().key_budget(3 * KEY), 12 * KEY, true),
        (staged().memory_budget(8 * KEY), 8 * KEY, true),
        // Not even one key fits beside the rest, so each passes through in blocks.
        (staged().memory_budget(3 * KEY), 3 * KEY, true),
    ] {
        let engine = silence.open(&rig.ring, &options);
        let (x, mut uploads) = (engine.upload(&pair).unwrap(), Vec::new());
        for _ in 0..2 {
            for key in &keys {
                let op = Op::KeySwitch {
                    input: SwitchInput::Automorphism(&pair, 3),
                    key,
                    rescale: false,
                    addend: None,
                };
                let found = engine.run(&op.try_map(|_| Ok::<_, Error>(&x)).unwrap()).unwrap();
                assert_eq!(engine.download(&found).unwrap(), rig.ring.run(&op).unwrap());
            }
            uploads.push(engine.counters().key_uploads);
        }
        let counters = engine.counters();
        assert_eq!((counters.key_evictions > 0, uploads[1] > uploads[0]), (evicts, evicts));
        assert!(counters.peak_bytes <= most, "{counters:?}");
    }
}

#[test]
fn keys_leave_the_device_with_the_last_evaluator_that_holds_them() {
    let session = Session::new(&toy(1024, &[60, 40, 40, 60]).build().unwrap(), &vulkan(), &[]).unwrap();
    let (x, in_use) = (session.upload(&[1.0]), || session.evaluator.engine().counters().bytes_in_use);
    let guest = session.evaluator.with_galois_keys(&session.secret.galois_keys(&[1]).unwrap()).unwrap();
    session.assert_close(guest.rotate(&x, 1), &[0.0], 1e-6);
    let with_key = in_use();
    drop(guest);
    // It is packed to seven eighths, which a header takes to the next size of buffer.
    assert_eq!(with_key - in_use(), KEY * 11 / 12);
}

#[test]
fn memory_grows_no_faster_than_the_batch() {
    let (rig, mut silence) = (Rig::new(1024), Silence::default());
    let [small, large] = [8, 80].map(|items| {
        let engine = silence.open(&rig.ring, &vulkan());
        let x = engine.upload(&rig.pairs(items, 1)).unwrap();
        engine.download(&engine.run(&rig.product(&x, &x, true)).unwrap()).unwrap();
        engine.counters().peak_bytes
    });
    assert!(large > small && large <= 10 * small, "{small} and {large}");
}

// SEAL#608. One key is 600 MiB, against lavapipe's bindings of 128 MiB.
#[test]
#[ignore = "slow; scripts/test --all runs it"]
fn degree_65536_with_25_primes_is_secure_and_cross_checked() {
    let parameters = vulkhe::Parameters::new(65536, &[vec![60], vec![50; 23], vec![60]].concat()).unwrap();
    let session = Session::new(&parameters, &vulkan().cross_check(true), &[1]).unwrap();
    let (evaluator, x) = (&session.evaluator, session.upload(&[0.5, -3.0]));
    session.assert_close(evaluator.mul_lin_rs(&x, &x), &[0.25, 9.0], 1e-7);
    session.assert_close(evaluator.rotate(&x, 1), &[-3.0, 0.0], 1e-7);
}

#[test]
fn a_budget_that_was_set_may_all_be_cached() {
    let (rig, mut silence) = (Rig::new(1024), Silence::default());
    let (engine, pairs) = (silence.open(&rig.ring, &vulkan().memory_budget(64 << 20)), rig.pairs(80, 0));
    // Eleven batches of 3.75 MiB are more than half of it.
    let allocations = [(); 2].map(|()| {
        drop((0..11).map(|_| engine.upload(&pairs).unwrap()).collect::<Vec<_>>());
        engine.wait().unwrap();
        engine.counters().driver_allocations
    });
    assert_eq!(allocations[0], allocations[1]);
}
