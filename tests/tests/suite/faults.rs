//! Faults give typed errors: no hang, no leak and no wrong value.

use std::any::Any;
use std::sync::Arc;

use vulkhe_engine::tools::{self, Fault, Faults, Limits};
use vulkhe_engine::{Batch, Engine, Error, Op, Options};
use vulkhe_tests::fixture::{Rig, Silence, staged, vulkan};

fn faulty(options: Options) -> (Options, Arc<Faults>) {
    let faults = Arc::default();
    (tools::with_faults(options, &faults), faults)
}

/// Its tiles never grow, so that every run makes the same allocations, and needs each.
fn with_one_frame() -> Options {
    tools::with_limits(
        vulkan(),
        Limits { force_staging: true, submissions_in_flight: 1, ..Limits::default() },
    )
}

fn round_trip(rig: &Rig, engine: &Engine, pairs: &Batch) -> Result<Batch, Error> {
    let x = engine.upload(pairs)?;
    engine.download(&engine.run(&rig.product(&x, &x, true))?)
}

fn is_out_of_memory<T>(result: &Result<T, Error>) -> bool {
    matches!(result, Err(Error::OutOfMemory { .. } | Error::DriverOutOfMemory { .. }))
}

#[test]
#[ignore = "slow; scripts/test --all runs it"]
fn opening_fails_cleanly_at_every_allocation() {
    let (rig, (options, faults)) = (Rig::new(16), faulty(with_one_frame()));
    // An instance holds its log, and validation reports what a closing device leaks.
    let log = Arc::default();
    let options = tools::with_validation_log(options, &log);
    for occasion in 0.. {
        faults.arm(Fault::Allocation, occasion..u64::MAX);
        let opened = Engine::open(&rig.ring, &options);
        if !faults.disarm() {
            assert!(opened.is_ok() && occasion > 50);
            break;
        }
        assert!(is_out_of_memory(&opened), "allocation {occasion}: {opened:?}");
        assert_eq!((log.first(), Arc::strong_count(&log)), (None, 2), "allocation {occasion}");
    }
}

#[test]
#[ignore = "slow; scripts/test --all runs it"]
fn a_first_operation_fails_cleanly_at_every_allocation_and_the_engine_still_works() {
    let (rig, mut silence, (options, faults)) = (Rig::new(16), Silence::default(), faulty(with_one_frame()));
    // So that the operation still has pipelines to build.
    let (options, pairs) = (tools::with_short_self_test(options), rig.pairs(3, 1));
    for occasion in 0.. {
        let engine = silence.open(&rig.ring, &options);
        faults.arm(Fault::Allocation, occasion..u64::MAX);
        let result = round_trip(&rig, &engine, &pairs);
        if !faults.disarm() {
            assert!(occasion > 30);
            break;
        }
        assert!(is_out_of_memory(&result), "allocation {occasion}: {result:?}");
        assert_eq!(
            round_trip(&rig, &engine, &pairs).unwrap(),
            rig.expected(&pairs, &pairs, true),
            "after allocation {occasion}"
        );
        drop(engine);
        assert!(silence.all_closed());
    }
}

#[test]
fn a_single_failure_is_retried_and_a_lasting_one_leaks_nothing() {
    let (rig, mut silence) = (Rig::new(16), Silence::default());
    // With no cache and no room for keys, every round makes every allocation again.
    let (options, faults) = faulty(with_one_frame().tiles(2).cache_budget(0).key_budget(0));
    let (engine, pairs) = (silence.open(&rig.ring, &options), rig.pairs(3, 1));
    let expected = round_trip(&rig, &engine, &pairs).unwrap();
    let in_use = engine.counters().bytes_in_use;
    for occasion in 0.. {
        faults.arm(Fault::Allocation, occasion..occasion + 1);
        assert_eq!(round_trip(&rig, &engine, &pairs).unwrap(), expected, "allocation {occasion}");
        faults.arm(Fault::Allocation, occasion..u64::MAX);
        let result = round_trip(&rig, &engine, &pairs);
        if !faults.disarm() {
            assert!(occasion > 30);
            break;
        }
        assert!(is_out_of_memory(&result), "allocation {occasion}: {result:?}");
        assert_eq!(engine.counters().bytes_in_use, in_use, "allocation {occasion}");
    }
}

#[test]
fn a_tile_that_cannot_have_another_frame_waits_for_one() {
    let (rig, mut silence) = (Rig::new(1024), Silence::default());
    let limits = Limits { submission_work: 1 << 14, ..Limits::default() };
    let (options, faults) = faulty(tools::with_limits(vulkan(), limits));
    let (engine, pairs) = (silence.open(&rig.ring, &options), rig.pairs(400, 1));
    let x = engine.upload(&pairs).unwrap();
    // This builds the pipeline, and leaves a buffer for the result in the cache.
    drop((engine.ntt(&engine.upload(&rig.pairs(1, 1)).unwrap()), engine.upload(&pairs)));
    faults.arm(Fault::Allocation, 0..u64::MAX);
    let transformed = engine.download(&engine.ntt(&x).unwrap()).unwrap();
    assert!(faults.disarm());
    assert_eq!(transformed, rig.ring.run(&Op::Forward(&pairs)).unwrap());
}

#[test]
fn a_lost_device_stays_lost_and_a_new_engine_opens() {
    let (rig, mut silence) = (Rig::new(64), Silence::default());
    let pairs = rig.pairs(2, 1);
    for fault in [Fault::LostAtSubmit, Fault::LostAtWait, Fault::CancelledWork] {
        for (options, faults) in [faulty(vulkan()), faulty(staged().tiles(2))] {
            let engine = silence.open(&rig.ring, &options);
            let earlier = engine.upload(&pairs).unwrap();
            engine.wait().unwrap();
            faults.arm(fault, 0..1);
            let lost = engine
                .run(&rig.product(&earlier, &earlier, true))
                .and_then(|result| engine.download(&result))
                .unwrap_err();
            assert!(faults.disarm() && matches!(lost, Error::DeviceLost { .. }), "{fault:?}: {lost}");

            let later = [
                engine.download(&earlier).map(drop),
                engine.upload(&pairs).map(drop),
                engine.ntt(&earlier).map(drop),
                engine.wait(),
                engine.flush(),
            ];
            assert!(later.iter().all(|result| result.as_ref() == Err(&lost)), "{fault:?}: {later:?}");
            assert_eq!(
                round_trip(&rig, &silence.open(&rig.ring, &options), &pairs).unwrap(),
                rig.expected(&pairs, &pairs, true)
            );
        }
    }
    assert!(silence.all_closed());
}

#[test]
fn a_download_that_times_out_can_be_collected_later() {
    let (rig, mut silence, (options, faults)) = (Rig::new(64), Silence::default(), faulty(staged()));
    let (engine, pairs) = (silence.open(&rig.ring, &options), rig.pairs(2, 1));
    let x = engine.upload(&pairs).unwrap();
    let download = engine.start_download(&engine.run(&rig.product(&x, &x, true)).unwrap()).unwrap();
    faults.arm(Fault::TimeOut, 0..1);
    assert!(matches!(download.wait(), Err(Error::TimedOut { .. })));
    assert_eq!(download.wait().unwrap(), rig.expected(&pairs, &pairs, true));
}

#[test]
fn a_real_time_out_leaks_nothing() {
    let log = Arc::default();
    let options = tools::with_validation_log(vulkan().timeout(std::time::Duration::ZERO), &log);
    let rig = Rig::new(1024);
    let outcome =
        Engine::open(&rig.ring, &options).and_then(|engine| round_trip(&rig, &engine, &rig.pairs(500, 1)));
    assert!(matches!(outcome, Err(Error::TimedOut { .. })), "{outcome:?}");
    assert_eq!((log.first(), Arc::strong_count(&log)), (None, 2));
}

#[test]
fn values_downloads_and_engines_drop_in_any_order_with_work_in_flight() {
    let (rig, mut silence) = (Rig::new(1024), Silence::default());
    let pairs = rig.pairs(8, 1);
    for mut order in 0..24 {
        let engine = silence.open(&rig.ring, &staged().tiles(2).cache_budget(0));
        let x = engine.upload(&pairs).unwrap();
        let y = engine.run(&rig.product(&x, &x, false)).unwrap();
        let download = engine.start_download(&y).unwrap();
        // This one may be recorded and never submitted.
        drop(engine.ntt(&y).unwrap());
        let mut parts: Vec<Box<dyn Any>> =
            vec![Box::new(engine), Box::new(x), Box::new(y), Box::new(download)];
        while !parts.is_empty() {
            let (count, part) = (parts.len(), parts.remove(order % parts.len()));
            order /= count;
            if let Some(download) =
                part.downcast_ref::<vulkhe_engine::Download>().filter(|_| parts.is_empty())
            {
                assert_eq!(download.wait().unwrap(), rig.expected(&pairs, &pairs, false));
            }
        }
        assert!(silence.all_closed());
    }
}
