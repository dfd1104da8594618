//! Uploads on a timeline of their own. Software drivers have one queue, which then serves both.

use std::sync::Arc;

use vulkhe_engine::tools::{self, Fault, Limits};
use vulkhe_engine::{Error, Op, Options, SwitchInput};
use vulkhe_tests::fixture::{Rig, Silence, vulkan};

/// Bytes in the rig's key at degree 1024.
const KEY: u64 = 3 * 2 * 4 * 1024 * 8;

/// Batches and keys take the transfer queue, and tables do not.
fn with_copier(options: Options) -> Options {
    let limits =
        Limits { force_staging: true, force_transfer_queue: true, transfer_bytes: 8192, ..Limits::default() };
    tools::with_limits(options, limits)
}

#[test]
fn batches_and_evicted_keys_arrive_with_no_wait_by_the_host() {
    let (rig, mut silence) = (Rig::new(1024), Silence::default());
    let keys: Vec<_> = (0..6).map(|seed| Rig::key_for(&rig.ring, seed)).collect();
    for (options, is_roomy) in [
        (vulkan(), true),
        (vulkan().tiles(2).key_budget(2 * KEY), true),
        (vulkan().cache_budget(0).key_budget(0), true),
        (vulkan().memory_budget(8 * KEY), false),
    ] {
        let engine = silence.open(&rig.ring, &with_copier(options));
        let mut expected = rig.pairs(2, 0);
        let (mut found, before) = (engine.upload(&expected).unwrap(), engine.counters());
        for (seed, key) in (1..).zip(keys.iter().cycle().take(18)) {
            let (addend, input) = (rig.pairs(2, seed), SwitchInput::Automorphism(&found, 3));
            let uploaded = engine.upload(&addend).unwrap();
            found =
                engine.run(&Op::KeySwitch { input, key, rescale: false, addend: Some(&uploaded) }).unwrap();
            let input = SwitchInput::Automorphism(&expected, 3);
            expected =
                rig.ring.run(&Op::KeySwitch { input, key, rescale: false, addend: Some(&addend) }).unwrap();
        }
        let after = engine.counters();
        assert_eq!(engine.download(&found).unwrap(), expected);
        assert!(after.semaphore_waits >= before.semaphore_waits + 18, "{after:?}");
        assert!(after.host_waits == before.host_waits || !is_roomy, "{after:?}");
    }
}

#[test]
fn an_upload_does_not_queue_behind_the_work_before_it() {
    let (rig, mut silence) = (Rig::new(1024), Silence::default());
    // A pretended device has a transfer queue, and never gets on by itself.
    let engine = silence.open(&rig.ring, &tools::with_ledger(vulkan(), &Arc::default()));
    let pairs = rig.pairs(8, 1);
    let x = engine.upload(&pairs).unwrap();
    drop(engine.run(&rig.product(&x, &x, false)).unwrap());
    let before = engine.counters();
    let next = engine.upload(&pairs).unwrap();
    let after = engine.counters();
    assert_eq!((after.submissions, after.semaphore_waits), (before.submissions + 1, before.semaphore_waits));
    drop(engine.ntt(&next).unwrap());
    assert_eq!(engine.counters().semaphore_waits, before.semaphore_waits + 1);
}

#[test]
fn an_upload_that_is_lost_or_cancelled_gives_no_result() {
    let (rig, mut silence, faults) = (Rig::new(1024), Silence::default(), Arc::default());
    for fault in [Fault::LostAtSubmit, Fault::CancelledWork] {
        let engine = silence.open(&rig.ring, &tools::with_faults(with_copier(vulkan()), &faults));
        engine.wait().unwrap();
        faults.arm(fault, 0..1);
        let uploaded = engine.upload(&rig.pairs(2, 1));
        assert!(faults.disarm());
        let outcome = uploaded.and_then(|x| engine.download(&engine.ntt(&x)?));
        assert!(matches!(outcome, Err(Error::DeviceLost { .. })), "{fault:?}: {outcome:?}");
    }
    assert!(silence.all_closed());
}
