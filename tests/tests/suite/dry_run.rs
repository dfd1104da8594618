//! Under a ledger nothing runs, and the counters are those of a device that finishes as late as it can.

use std::sync::Arc;

use vulkhe_engine::tools::{self, Ledger, Limits};
use vulkhe_engine::{Batch, Counters, Error, Op, Options, Shape};
use vulkhe_tests::fixture::{Rig, Silence, staged, vulkan};

fn dry(options: Options) -> Options {
    tools::with_ledger(options, &Arc::default())
}

#[test]
fn it_counts_what_a_real_run_does() {
    let (rig, mut silence, ledger) = (Rig::new(1024), Silence::default(), Arc::new(Ledger::default()));
    let options = staged().plan(tools::usual_plan());
    let [real, pretended] = [options.clone(), tools::with_ledger(options, &ledger)].map(|options| {
        let engine = silence.open(&rig.ring, &options);
        let before = engine.counters();
        let x = engine.upload(&rig.pairs(3, 1)).unwrap();
        engine.download(&engine.run(&rig.product(&x, &x, true)).unwrap()).unwrap();
        let counts =
            |c: Counters| [c.dispatches, c.bytes_moved, c.bytes_uploaded, c.host_waits, c.key_uploads];
        let (before, after) = (counts(before), counts(engine.counters()));
        std::array::from_fn::<_, 5, _>(|counter| after[counter] - before[counter])
    });
    assert_eq!(real, pretended);
    // Half the key's primes have 40 bits, and take 48.
    let words = rig.pairs(3, 1).words().len() + rig.key.batch().words().len() * 7 / 8;
    assert!((0..8192).contains(&(real[2] as i64 - 8 * words as i64)), "{real:?}");
    assert_eq!(ledger.take().iter().filter(|entry| entry.program.is_some()).count() as u64, real[0]);
}

#[test]
fn it_holds_gibibytes_within_its_budget_and_counts_staging_apart() {
    let (ring, mut silence, size) = (Rig::new(1024).ring, Silence::default(), 32 << 20);
    let batch = Batch::zeros(&ring, Shape::new(4096, 1, 1)).unwrap();
    for (options, budget) in [(vulkan(), 21 << 30), (vulkan().memory_budget(7 << 30), 7 << 30)] {
        let engine = silence.open(&ring, &dry(options));
        assert_eq!(engine.memory_budget(), Some(budget));
        let x = engine.upload(&batch).unwrap();
        let counters = engine.counters();
        assert!((size..size + (1 << 20)).contains(&counters.peak_device_bytes), "{counters:?}");
        assert!(counters.peak_bytes >= 2 * size, "{counters:?}");

        let held: Vec<_> = std::iter::from_fn(|| engine.run(&Op::Negate(&x)).ok()).collect();
        assert_eq!(held.len() as u64, budget / size - 2);
        assert!(matches!(engine.run(&Op::Negate(&x)), Err(Error::OutOfMemory { .. })));
    }
}

#[test]
fn the_host_runs_a_thousand_submissions_ahead_and_no_further() {
    let (rig, mut silence) = (Rig::new(1024), Silence::default());
    // Two items fit a submission.
    let limits = Limits { submission_work: 1 << 14, ..Limits::default() };
    let engine = silence.open(&rig.ring, &dry(tools::with_limits(vulkan(), limits)));
    let x = engine.upload(&rig.pairs(200, 1)).unwrap();
    engine.wait().unwrap();
    let waits = |operations| {
        let before = engine.counters().host_waits;
        (0..operations).for_each(|_| drop(engine.run(&Op::Negate(&x)).unwrap()));
        engine.counters().host_waits - before
    };
    assert_eq!(waits(10), 0);
    assert!(waits(1) > 0 && tools::submissions_in_flight(&engine) <= 1024);
}

#[test]
fn a_circuit_down_thirty_levels_needs_little_more_than_its_top_level_and_never_waits() {
    let (ring, mut silence) = (vulkhe_tests::ring(1024, &[50; 30]), Silence::default());
    let input = Batch::zeros(&ring, Shape::new(8, 2, 30)).unwrap();
    // The peak and the waits, for ten values at each of so many levels, with the last level's still alive.
    let mut descend = |levels: usize| {
        let engine = silence.open(&ring, &dry(vulkan()));
        let mut values = vec![engine.upload(&input).unwrap()];
        for primes in (1..=30).rev().take(levels) {
            let lower = |_| engine.run(&Op::Truncate { input: &values[0], primes }).unwrap();
            values = (0..10).map(lower).collect();
        }
        (engine.counters().peak_device_bytes, engine.counters().host_waits)
    };
    let (live, _) = descend(2);
    let (peak, waits) = descend(30);
    assert!(peak < live * 3 / 2 && waits == 0, "{peak} bytes for {live}, and {waits} waits");
}

#[test]
fn the_host_does_not_run_far_ahead_with_uploads() {
    let (ring, mut silence) = (Rig::new(1024).ring, Silence::default());
    let (engine, batch) =
        (silence.open(&ring, &dry(vulkan())), Batch::zeros(&ring, Shape::new(1024, 1, 1)).unwrap());
    let upload = |count| (0..count).for_each(|_| drop(engine.ntt(&engine.upload(&batch).unwrap()).unwrap()));
    upload(60);
    assert_eq!(engine.counters().host_waits, 0);
    upload(200);
    let counters = engine.counters();
    assert!(counters.peak_bytes < 640 << 20 && counters.peak_device_bytes < 100 << 20, "{counters:?}");
}

#[test]
fn a_result_may_take_a_larger_buffer_and_an_upload_never_does() {
    let (rig, mut silence) = (Rig::new(1024), Silence::default());
    let (engine, pair) = (silence.open(&rig.ring, &dry(vulkan().memory_budget(8 << 20))), rig.pairs(1, 1));
    // The cache is then all of the budget, in buffers of twice the pair's size.
    let large = engine.upload(&rig.pairs(2, 1)).unwrap();
    drop(std::iter::from_fn(|| engine.run(&Op::Negate(&large)).ok()).collect::<Vec<_>>());
    engine.wait().unwrap();
    let in_use = || engine.counters().bytes_in_use;
    let (before, x) = (in_use(), engine.upload(&pair).unwrap());
    let (uploaded, _negated) = (in_use(), engine.run(&Op::Negate(&x)).unwrap());
    let size = 8 * pair.words().len() as u64;
    assert_eq!((uploaded - before, in_use() - uploaded), (size, 2 * size));
}
