//! The host records without waiting, and what it sends is bounded.

use vulkhe_engine::tools::{self, Limits};
use vulkhe_engine::{Counters, Engine, Op, Plan};
use vulkhe_tests::fixture::{Rig, Session, Silence, staged, toy, vulkan};

fn change<T>(engine: &Engine, counter: fn(Counters) -> u64, run: impl FnOnce() -> T) -> (u64, T) {
    let before = counter(engine.counters());
    let result = run();
    (counter(engine.counters()) - before, result)
}

#[test]
fn a_circuit_of_a_hundred_operations_makes_one_host_wait() {
    let parameters = toy(1024, &[60, 40, 40, 60]).build().unwrap();
    for options in [vulkan(), staged(), staged().tiles(2)] {
        let session = Session::new(&parameters, &options, &[1, -1]).unwrap();
        let (evaluator, input) = (&session.evaluator, session.encrypt(&[0.5], parameters.scale()));
        let (waits, result) = change(
            evaluator.engine(),
            |counters| counters.host_waits,
            || {
                let x = evaluator.upload(&input).unwrap();
                let mut sum = evaluator.sqr_lin_rs(&x).unwrap();
                for _ in 0..25 {
                    let turned = evaluator.rotate(&evaluator.rotate(&x, -1).unwrap(), 1).unwrap();
                    sum = evaluator.add(&sum, &evaluator.mul_lin_rs(&turned, &x).unwrap()).unwrap();
                }
                evaluator.download(&sum).unwrap()
            },
        );
        assert_eq!(waits, 1);
        assert!(session.error(&result, &[6.5]) < 1e-4);
    }
}

#[test]
fn an_idle_device_gets_work_at_once_and_downloads_can_be_collected_later() {
    let (rig, mut silence) = (Rig::new(1024), Silence::default());
    let (engine, pairs) = (silence.open(&rig.ring, &staged()), rig.pairs(4, 1));
    let x = engine.upload(&pairs).unwrap();
    engine.wait().unwrap();
    let (submissions, first) =
        change(&engine, |counters| counters.submissions, || engine.run(&rig.product(&x, &x, false)).unwrap());
    assert_eq!(submissions, 1);

    let (waits, downloads) = change(
        &engine,
        |counters| counters.host_waits,
        || {
            let early = engine.start_download(&first).unwrap();
            let second = engine.run(&rig.product(&first, &engine.upload(&pairs).unwrap(), true)).unwrap();
            let downloads = [early, engine.start_download(&second).unwrap()];
            // The device gets there with no wait from the host.
            let is_ready = (0..60_000).any(|_| {
                std::thread::sleep(std::time::Duration::from_millis(1));
                downloads[1].is_ready().unwrap()
            });
            assert!(is_ready);
            downloads.map(|download| download.wait().unwrap())
        },
    );
    let square = rig.expected(&pairs, &pairs, false);
    assert_eq!((waits, downloads), (0, [square.clone(), rig.expected(&square, &pairs, true)]));
}

#[test]
fn a_submission_and_the_work_in_flight_are_bounded() {
    let (rig, mut silence) = (Rig::new(1024), Silence::default());
    let limits = Limits { submission_work: 1 << 14, submissions_in_flight: 32, ..Limits::default() };
    let engine = silence.open(&rig.ring, &tools::with_limits(vulkan(), limits));
    let pairs = rig.pairs(256, 1);
    let x = engine.upload(&pairs).unwrap();
    let (submissions, negated) =
        change(&engine, |counters| counters.submissions, || engine.run(&Op::Negate(&x)).unwrap());
    // Two items fit the bound, and the last submission may still be open.
    assert!((127..=128).contains(&submissions), "{submissions}");
    assert!(tools::submissions_in_flight(&engine) <= 32);
    assert_eq!(engine.download(&negated).unwrap(), rig.ring.run(&Op::Negate(&pairs)).unwrap());
}

#[test]
fn the_plan_for_gpus_takes_two_passes_and_seven_dispatches_however_large_the_batch() {
    let parameters = vulkhe::Parameters::new(32768, &[60, 50, 50, 50, 50, 50, 50, 50, 60]).unwrap();
    let device = Engine::open(&Rig::new(64).ring, &vulkan()).unwrap().tiles().remove(0).device;
    let plan = Plan::for_gpu(&device);
    assert_eq!(tools::rounds(plan, 32768, &device), (vec![8, 4, 4, 4, 4, 4, 4], 2));

    let session = Session::new(&parameters, &vulkan().plan(plan), &[1, 2]).unwrap();
    let (evaluator, input) = (&session.evaluator, session.encrypt(&[0.5], parameters.scale()));
    // Five items fill lavapipe's binding range, and are a large job.
    for items in [1, 5] {
        let x = evaluator.upload_batch(&vec![input.clone(); items]).unwrap();
        let (dispatches, squares) = change(
            evaluator.engine(),
            |counters| counters.dispatches,
            || evaluator.mul_lin_rs(&x, &x).unwrap(),
        );
        assert_eq!(dispatches, 7);
        session.assert_close(evaluator.select(&squares, items - 1..items), &[0.25], 1e-8);
    }

    // The list that `isa` compiles covers whatever the routines and circuits build.
    let x = evaluator.upload(&input).unwrap();
    let scaled = evaluator
        .multiply_constant(&evaluator.relinearize(&evaluator.square(&x).unwrap()).unwrap(), 2.0, 1.0)
        .unwrap();
    let turned = evaluator
        .rotate_many(&evaluator.rotate(&evaluator.rescale(&scaled).unwrap(), 1).unwrap(), &[1, 2])
        .unwrap();
    session.assert_close(evaluator.add_many(&turned), &[0.0], 1e-6);
    let built = tools::built_kernels(evaluator.engine());
    assert!(built.len() > 15 && built.iter().all(Option::is_some), "{built:?}");
}
