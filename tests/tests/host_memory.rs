//! What the CPU back end allocates. It is one test, since the allocator counts for the whole process.

use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};
use vulkhe::{Device, Options};
use vulkhe_tests::fixture::{Session, toy};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<std::alloc::System> = &INSTRUMENTED_SYSTEM;

fn session() -> Session {
    Session::new(
        &toy(4096, &[60, 40, 40, 60]).build().unwrap(),
        &Options::new().device(Device::Cpu).cross_check(false),
        &[1],
    )
    .unwrap()
}

fn warm_operations_allocate_only_their_results() {
    let session = session();
    let (evaluator, x) = (&session.evaluator, session.upload(&[0.5]));
    let square = evaluator.sqr_lin_rs(&x).unwrap();
    let operations: [(&str, &dyn Fn() -> vulkhe::Result<_>); 7] = [
        ("mul_lin", &|| evaluator.mul_lin(&x, &x)),
        ("sqr_lin_rs", &|| evaluator.sqr_lin_rs(&x)),
        ("mul_lin_rs_mod_sw_add", &|| evaluator.mul_lin_rs_mod_sw_add(&x, &x, &square)),
        ("rotate", &|| evaluator.rotate(&x, 1)),
        ("multiply", &|| evaluator.multiply(&x, &x)),
        ("add", &|| evaluator.add(&x, &x)),
        ("mod_switch", &|| evaluator.mod_switch(&x)),
    ];
    for (name, operation) in operations {
        (0..2).for_each(|_| drop(operation().unwrap()));
        let region = Region::new(ALLOCATOR);
        let _result = operation().unwrap();
        // The result's handle. Its words are those of the one before.
        assert_eq!((region.change().allocations, region.change().reallocations), (1, 0), "{name}");
    }
}

// SEAL#398.
fn memory_levels_off_and_is_handed_back() {
    let region = Region::new(ALLOCATOR);
    let held = || region.change().bytes_allocated as isize - region.change().bytes_deallocated as isize;
    for _ in 0..20 {
        let session = session();
        session.assert_close(session.evaluator.sqr_lin_rs(&session.upload(&[0.5])), &[0.25], 1e-6);
    }
    assert!(held() < 100_000, "{} bytes outlive their parameters", held());

    let session = session();
    let (x, ciphertext) = (session.upload(&[0.5]), 2 * 3 * 4096 * 8);
    session.evaluator.engine().trim().unwrap();
    let before = held();
    let results: Vec<_> = (0..1000).map(|_| session.evaluator.negate(&x).unwrap()).collect();
    assert!(held() - before > 1000 * ciphertext);
    drop(results);
    assert!(held() - before < 65 * ciphertext);
    session.evaluator.engine().trim().unwrap();
    assert!(held() - before < ciphertext / 10);
}

fn a_tenseal_vector_takes_at_most_32_times_its_size() {
    let session =
        Session::new(&toy(16, &[60, 60]).build().unwrap(), &Options::new().device(Device::Cpu), &[]).unwrap();
    let (parameters, count) = (session.secret.parameters(), (1 << 17) + 1);
    let empty_chunks = [0x12, 0].repeat(count);
    let packed_lengths = [&[0x0a, 0x81, 0x80, 0x08][..], &vec![1; count]].concat();
    let in_a_group = [&[0x2b, 0x2c][..], &empty_chunks].concat();
    for bytes in [empty_chunks, packed_lengths, in_a_group] {
        let region = Region::new(ALLOCATOR);
        assert!(vulkhe::tenseal::Vector::from_bytes(parameters, &bytes).is_err());
        assert!(region.change().bytes_allocated <= 32 * bytes.len(), "{:?}", region.change());
    }
}

#[test]
fn allocations() {
    // The work stays in the caller's pool, whose one thread makes the counts exact.
    rayon::ThreadPoolBuilder::new().num_threads(1).build().unwrap().install(|| {
        warm_operations_allocate_only_their_results();
        memory_levels_off_and_is_handed_back();
        a_tenseal_vector_takes_at_most_32_times_its_size();
    });
    assert!(
        rayon::ThreadPoolBuilder::new().build_global().is_ok(),
        "the global pool was started behind the caller's back"
    );
}
