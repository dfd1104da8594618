//! Each safety net is shown to catch the fault that it exists for.

use std::sync::{Arc, Mutex};

use vulkhe_engine::tools::{self, Fault, Faults};
use vulkhe_engine::{Engine, Error};
use vulkhe_host_ref::DigitLayout;
use vulkhe_host_ref::testing::{Fill, Operands};
use vulkhe_tests::conformance::Uploads;
use vulkhe_tests::conformance::{Outcome, cases};
use vulkhe_tests::fixture::{Rig, Silence, vulkan};

#[test]
fn cross_check_names_the_first_corrupted_word() {
    let (mut silence, rig, faults) = (Silence::default(), Rig::new(64), Arc::<Faults>::default());
    let engine = silence.open(&rig.ring, &tools::with_faults(vulkan().cross_check(true), &faults));
    let pairs = rig.pairs(3, 1);
    let x = engine.upload(&pairs).unwrap();
    let expected = *rig.ring.run(&vulkhe_engine::Op::Negate(&pairs)).unwrap().words().last().unwrap();

    faults.arm(Fault::CorruptResult, 0..1);
    let found = expected >> 32 << 32 | 0xbad;
    let mismatch =
        Error::Mismatch { operation: "negate", item: 2, poly: 1, prime: 2, index: 63, expected, found };
    assert_eq!(engine.run(&vulkhe_engine::Op::Negate(&x)).unwrap_err(), mismatch);
    // Deep inside a key switch too.
    faults.arm(Fault::CorruptResult, 1..2);
    assert!(matches!(
        engine.run(&rig.product(&x, &x, true)),
        Err(Error::Mismatch { operation: "key_switch", item: 2, .. })
    ));
    assert!(engine.run(&rig.product(&x, &x, true)).is_ok());
}

#[test]
fn the_opening_self_test_refuses_a_device_that_computes_wrongly() {
    let faults = Arc::<Faults>::default();
    faults.arm(Fault::CorruptResult, 0..1);
    assert!(matches!(
        Engine::open(&Rig::new(64).ring, &tools::with_faults(vulkan(), &faults)),
        Err(Error::SelfTest { .. })
    ));
}

#[test]
fn the_other_kernels_have_a_known_answer_test_before_their_first_result() {
    let (faults, ring) = (Arc::<Faults>::default(), vulkhe_tests::ring(64, &[60; 31]));
    let engine = Engine::open(&ring, &tools::with_faults(vulkan(), &faults)).unwrap();
    // Digits this long are lifted through mixed radix.
    let key = Fill::Random.key(&ring, DigitLayout::new(31, 15, 16).unwrap(), 0);
    let operands = Operands::new(&ring, 1, 16, &[key], Fill::Random, 0);
    let (uploads, transform) = (Uploads::new(&engine, operands.batches()).unwrap(), operands.transform());
    for (name, op) in operands.operations(&transform) {
        let run = || engine.run(&op.try_map(|batch| uploads.of(batch))?);
        if ["switch_triple", "transform_compact"].contains(&name) {
            faults.arm(Fault::CorruptResult, 0..u64::MAX);
            assert!(matches!(run(), Err(Error::SelfTest { .. })), "{name}");
            faults.disarm();
            assert!(engine.download(&run().unwrap()).unwrap() == ring.run(&op).unwrap(), "{name}");
            // Once it has passed, nothing waits.
            let before = engine.counters().host_waits;
            assert!(run().is_ok() && engine.counters().host_waits == before, "{name}");
        }
    }
}

struct Messages(Mutex<Vec<String>>);

impl log::Log for Messages {
    fn enabled(&self, _: &log::Metadata) -> bool {
        true
    }

    fn log(&self, record: &log::Record) {
        self.0.lock().unwrap().push(format!("{} {}", record.target(), record.args()));
    }

    fn flush(&self) {}
}

#[test]
fn a_withheld_barrier_reaches_the_log_with_our_names() {
    static MESSAGES: Messages = Messages(Mutex::new(Vec::new()));
    log::set_logger(&MESSAGES).unwrap();
    log::set_max_level(log::LevelFilter::Warn);
    let (rig, faults) = (Rig::new(64), Arc::<Faults>::default());
    let engine = Engine::open(&rig.ring, &tools::with_faults(vulkan(), &faults)).unwrap();
    let (x, validation) = (engine.upload(&rig.pairs(1, 1)).unwrap(), tools::validation(&engine).unwrap());
    engine.run(&rig.product(&x, &x, false)).unwrap();
    engine.wait().unwrap();
    assert_eq!(validation.count(), 0);

    // The barrier between the digits' last write and `lift`, which only reads them.
    faults.arm(Fault::MissingBarrier, 1..2);
    engine.run(&rig.product(&x, &x, false)).unwrap();
    engine.wait().unwrap();
    let message = validation.first().expect("validation stayed silent");
    assert!(
        ["SYNC-HAZARD-READ-AFTER-WRITE", "digits", "lift_forward"].iter().all(|part| message.contains(part)),
        "{message}"
    );
    assert!(MESSAGES.0.lock().unwrap().contains(&format!("vulkhe_engine::validation {message}")));
}

#[test]
fn conformance_fails_on_either_fault() {
    let device = Engine::open(&Rig::new(64).ring, &vulkan()).unwrap().tiles().remove(0).device;
    let case = cases(Some(&device), false).into_iter().find(|case| case.name == "size/default/64").unwrap();
    for (fault, occasions, sign) in
        [(Fault::CorruptResult, 8..9, "expected"), (Fault::MissingBarrier, 0..u64::MAX, "validation")]
    {
        let faults = Arc::<Faults>::default();
        faults.arm(fault, occasions);
        let outcome = case.run(&tools::with_faults(tools::with_short_self_test(vulkan()), &faults));
        assert!(matches!(&outcome, Outcome::Failed(reason) if reason.contains(sign)), "{outcome:?}");
    }
}

#[test]
fn conformance_fails_on_a_filter_that_matches_nothing() {
    let run = |filters: &[&str]| {
        std::process::Command::new(env!("CARGO_BIN_EXE_conformance"))
            .args(["--device", "cpu"])
            .args(filters)
            .output()
            .unwrap()
    };
    assert!(run(&["size/default/64"]).status.success());
    let mistyped = run(&["size/default/64", "size/defualt"]);
    assert!(!mistyped.status.success() && String::from_utf8_lossy(&mistyped.stderr).contains("size/defualt"));
}
