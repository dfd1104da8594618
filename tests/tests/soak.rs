//! Random small operations from eight threads on two tiles, cross-checked and validated.
//! `VULKHE_SOAK_OPERATIONS` sets their number.

use std::sync::Mutex;

use rand::{RngExt, SeedableRng};
use vulkhe_engine::{DeviceBatch, Engine, Op, Shaped, SwitchInput};
use vulkhe_tests::fixture::{Rig, Silence, staged};

const THREADS: u64 = 8;
const PHASES: u64 = 10;

/// Replaces one of the values that all threads share by the result of a random operation.
fn step(rig: &Rig, engine: &Engine, values: &[Mutex<DeviceBatch>], rng: &mut impl RngExt) {
    let mut pick = || values[rng.random_range(0..values.len())].lock().unwrap().clone();
    let (a, b, c) = (pick(), pick(), pick());
    let run = |op: &Op<'_, DeviceBatch>| engine.run(op).unwrap();
    let switch = |input, addend| run(&Op::KeySwitch { input, key: &rig.key, rescale: false, addend });
    let result = match rng.random_range(0..12) {
        0 => run(&Op::Add(&a, &b)),
        1 => run(&Op::Sub(&a, &b)),
        2 => run(&Op::Forward(&a)),
        3 => run(&Op::Inverse(&a)),
        4 => switch(SwitchInput::Triple(&run(&Op::Multiply { left: &a, right: &b, addend: Some(&c) })), None),
        5 => switch(SwitchInput::Automorphism(&a, 2 * rng.random_range(0..64) + 1), Some(&a)),
        6 if a.shape().primes.min(b.shape().primes) > 1 => run(&rig.product(&a, &b, true)),
        7 => run(&Op::Linear { terms: vec![(&a, &[3, 5, 7]), (&b, &[1, 2, 3])], constant: Some(&[9; 3]) }),
        8 => engine.run_hoisted(&a, &[(3, &rig.key), (5, &rig.key)]).unwrap().remove(1),
        9 => run(&Op::Gather(vec![(&a, a.shape().items - 1..a.shape().items)])),
        _ => engine.upload(&rig.pairs([1, 4][rng.random_range(0..2)], rng.random())).unwrap(),
    };
    *values[rng.random_range(0..values.len())].lock().unwrap() = result;
}

fn resident_kibibytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?.split_whitespace().next()?.parse().ok()
}

#[test]
fn soak() {
    let operations: u64 = std::env::var("VULKHE_SOAK_OPERATIONS")
        .map_or(4000, |count| count.parse().expect("a count of operations"));
    let (rig, mut silence) = (Rig::new(64), Silence::default());
    let engine = silence.open(&rig.ring, &staged().tiles(2).cross_check(true));
    let fresh =
        || (0..16).map(|seed| Mutex::new(engine.upload(&rig.pairs(4, seed)).unwrap())).collect::<Vec<_>>();
    let mut after_phase = Vec::new();
    for phase in 0..PHASES {
        let values = fresh();
        std::thread::scope(|scope| {
            for thread in 0..THREADS {
                let (rig, engine, values, mut rng) = (
                    &rig,
                    &engine,
                    &values,
                    rand_chacha::ChaCha8Rng::seed_from_u64(phase * THREADS + thread),
                );
                scope.spawn(move || {
                    (0..operations.div_ceil(PHASES * THREADS))
                        .for_each(|_| step(rig, engine, values, &mut rng))
                });
            }
        });
        drop(values);
        let counters = engine.counters();
        println!(
            "phase {phase}: {} dispatches, {} bytes in use, {} cached, process {:?} KiB",
            counters.dispatches,
            counters.bytes_in_use,
            counters.bytes_cached,
            resident_kibibytes()
        );
        after_phase.push(counters);
    }
    let (early, last) = (after_phase[2], after_phase[PHASES as usize - 1]);
    assert!(last.semaphore_waits > 0 && last.dispatches > operations);
    // The cache grows only to what the busiest moment needed.
    assert!(
        last.bytes_in_use == early.bytes_in_use && last.peak_bytes < 2 * early.peak_bytes,
        "{early:?}, then {last:?}"
    );
}
