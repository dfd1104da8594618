//! What real devices do and software drivers do not, staged on a software driver. The choice of heaps,
//! limits and plans is tested on descriptions of devices, beside the code that makes it.

use std::sync::Arc;

use vulkhe_engine::tools::{self, Fault, Faults, Limits};
use vulkhe_engine::{Batch, Device, DeviceBatch, Engine, Error, Op, Options, Shape};
use vulkhe_tests::fixture::{Rig, Silence, assert_refused, vulkan};

fn faulty(options: Options) -> (Options, Arc<Faults>) {
    let faults = Arc::default();
    (tools::with_faults(options, &faults), faults)
}

fn assert_computes(rig: &Rig, engine: &Engine) {
    let pairs = rig.pairs(2, 1);
    let x = engine.upload(&pairs).unwrap();
    let found = engine.download(&engine.run(&rig.product(&x, &x, true)).unwrap()).unwrap();
    assert_eq!(found, rig.expected(&pairs, &pairs, true));
}

/// Uploads until the device is full.
fn fill(engine: &Engine, batch: &Batch) -> Vec<DeviceBatch> {
    let mut held = Vec::new();
    loop {
        match engine.upload(batch) {
            Ok(uploaded) => held.push(uploaded),
            Err(Error::OutOfMemory { .. }) => return held,
            Err(other) => panic!("{other}"),
        }
    }
}

#[test]
fn auto_passes_over_a_lost_hung_full_or_idle_gpu_and_ends_at_the_cpu() {
    let rig = Rig::new(64);
    let (options, faults) = faulty(tools::with_software_as_real(vulkan().device(Device::Auto)));
    let best = Engine::open(&rig.ring, &options).unwrap().tiles()[0].device.index;
    for fault in [
        Fault::LostAtSubmit,
        Fault::LostAtWait,
        Fault::CancelledWork,
        Fault::TimeOut,
        Fault::Allocation,
        Fault::CorruptResult,
    ] {
        for (occasions, on_cpu) in [(0..1, false), (0..u64::MAX, true)] {
            faults.arm(fault, occasions);
            let engine = Engine::open(&rig.ring, &options).unwrap();
            assert!(faults.disarm());
            let devices: Vec<_> = engine.tiles().iter().map(|tile| tile.device.index).collect();
            assert!(devices.is_empty() == on_cpu && !devices.contains(&best), "{fault:?}: {devices:?}");
            assert_computes(&rig, &engine);
        }
    }
}

#[test]
fn a_wrong_result_from_any_kernel_of_a_key_switch_or_a_sum_fails_the_self_test() {
    let (ring, (options, faults)) = (Rig::new(64).ring, faulty(vulkan().validate(false)));
    let dispatches = |options: &Options| Engine::open(&ring, options).unwrap().counters().dispatches;
    let switch = dispatches(&tools::with_short_self_test(options.clone()))..dispatches(&options);
    let mut caught = Vec::new();
    for occasion in switch {
        faults.arm(Fault::CorruptResult, occasion..occasion + 1);
        match Engine::open(&ring, &options) {
            Err(Error::SelfTest { detail, .. }) => caught.push(detail),
            other => drop(other.unwrap()),
        }
    }
    let count = |operation: &str| caught.iter().filter(|detail| detail.starts_with(operation)).count();
    assert!(
        count("key_switch") >= 7 && ["add", "automorphism", "linear"].map(count) == [1, 1, 2],
        "{caught:?}"
    );
}

#[test]
fn a_device_is_idle_before_it_closes() {
    let (rig, mut silence, (options, faults)) = (Rig::new(64), Silence::default(), faulty(vulkan()));
    faults.arm(Fault::LostAtClose, 0..1);
    assert_computes(&rig, &silence.open(&rig.ring, &options));
    assert!(faults.disarm() && silence.all_closed());
}

#[test]
fn memory_that_is_not_coherent_is_flushed_and_invalidated() {
    let (rig, mut silence) = (Rig::new(16), Silence::default());
    for force_staging in [false, true] {
        let limits = Limits { force_incoherent: true, force_staging, ..Limits::default() };
        let (options, faults) = faulty(tools::with_limits(vulkan(), limits));
        let engine = silence.open(&rig.ring, &options);
        assert_computes(&rig, &engine);
        let download = engine.start_download(&engine.upload(&rig.pairs(1, 1)).unwrap()).unwrap();
        engine.wait().unwrap();
        faults.arm(Fault::HostCache, 0..u64::MAX);
        assert_refused(engine.upload(&rig.pairs(1, 1)), &["vkFlushMappedMemoryRanges"]);
        assert_refused(download.wait(), &["vkInvalidateMappedMemoryRanges"]);
    }
}

#[test]
fn the_budget_bounds_what_is_reserved_and_not_only_the_buffers() {
    let (ring, mut silence) = (Rig::new(1024).ring, Silence::default());
    // Buffers of just over a fifth of a block waste the most.
    for (budget, rows) in [(256 << 20, 832), (256 << 20, 208), (8 << 20, 16)] {
        let engine = silence.open(&ring, &vulkan().memory_budget(budget));
        let held = fill(&engine, &Batch::zeros(&ring, Shape::new(rows, 1, 1)).unwrap());
        let counters = engine.counters();
        assert!(counters.bytes_reserved <= budget && counters.bytes_in_use > budget / 4 * 3, "{counters:?}");
        engine.download(&held[0]).unwrap();
    }
}

#[test]
fn the_default_budget_leaves_other_programs_their_memory() {
    let limits = Limits { free_bytes: 80 << 20, ..Limits::default() };
    let engine = Engine::open(&Rig::new(64).ring, &tools::with_limits(vulkan(), limits)).unwrap();
    assert_eq!(engine.memory_budget(), Some(70 << 20));
}

#[test]
fn running_out_of_allocations_is_running_out_of_memory() {
    let (rig, mut silence) = (Rig::new(64), Silence::default());
    let limits = Limits { allocation_count: 100, ..Limits::default() };
    let engine = silence.open(&rig.ring, &tools::with_limits(vulkan().memory_budget(32 << 20), limits));
    assert!((90..100).contains(&fill(&engine, &rig.pairs(1, 1)).len()));
    assert_computes(&rig, &engine);
}

#[test]
fn a_submission_moves_a_bounded_number_of_bytes() {
    let (rig, mut silence, bound) = (Rig::new(1024), Silence::default(), 1 << 20);
    let limits = Limits { submission_bytes: bound, ..Limits::default() };
    let engine = silence.open(&rig.ring, &tools::with_limits(vulkan(), limits));
    let pairs = rig.pairs(200, 1);
    let (x, size) = (engine.upload(&pairs).unwrap(), 8 * pairs.words().len() as u64);
    for (op, trips) in [(Op::Add(&x, &x), 3), (Op::Gather(vec![(&x, 0..200)]), 2)] {
        let before = engine.counters();
        let found = engine.download(&engine.run(&op).unwrap()).unwrap();
        assert_eq!(found, rig.ring.run(&op.try_map(|_| Ok::<_, Error>(&pairs)).unwrap()).unwrap());
        assert_eq!(engine.counters().bytes_moved - before.bytes_moved, trips * size);
        assert!(engine.counters().submissions - before.submissions >= trips * size / bound);
    }
}
