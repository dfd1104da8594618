//! What only Rust's client has. `python/tests` tries the rest, on servers in processes of their own.

use std::ops::ControlFlow;

use vulkhe_program::{Array, Device, Options, Program, Progress, Tensor};
use vulkhe_service::{Config, Error, Remote, Service};

const TOKEN: &str = "a-token-that-stays-hidden";

#[test]
fn progress_rises_to_its_end_and_a_stop_deletes_the_job() {
    let (x, folder) = (Array::input("x", &[]), tempfile::tempdir().unwrap());
    let program = Program::builder(1e-3).insecure_degree(64).range(&x, -1.0, 1.0).output(&x.square());
    program.compile().unwrap().save(folder.path().join("square.vkhp")).unwrap();
    let (mut config, tokens) = (Config::new(folder.path()), folder.path().join("tokens"));
    std::fs::write(&tokens, TOKEN).unwrap();
    (config.port, config.tokens, config.short) = (0, Some(tokens), Default::default());
    (config.request_limit, config.options) = (1, Options::new().device(Device::Cpu));
    let service = Service::start(config).unwrap();
    let builder = Remote::builder(&format!("{}/models/square", service.url())).allow_insecure();
    let refusal = builder.clone().connect().unwrap_err();
    assert!(
        matches!(&refusal, Error::Refused { status: 401, code, .. } if code == "unauthorized"),
        "{refusal}"
    );
    let builder = builder.token(TOKEN);
    let remote = builder.clone().connect().unwrap();
    assert!(!format!("{builder:?} {remote:?} {service:?}").contains(TOKEN));

    let mut values = vec![0.5; 100];
    values[70] = 2.0;
    let (records, mut reports) = (Tensor::new(&[100], values).unwrap(), Vec::new());
    assert!(matches!(
        remote.predict(&[&records]),
        Err(Error::Program(vulkhe_program::Error::InputRange { record: 70, .. }))
    ));
    let note = |Progress { done, .. }| {
        reports.push(done);
        ControlFlow::Continue(())
    };
    let (results, refusals) = remote.predict_each_with_progress(&[&records], note).unwrap();
    assert!(refusals.keys().eq(&[70]) && (results[0].values()[99] - 0.25).abs() < 1e-3);
    assert!(reports.is_sorted() && reports.last() == Some(&1000), "{reports:?}");

    let orders = || {
        let files = walkdir::WalkDir::new(folder.path()).into_iter().flatten();
        files.filter(|own| own.file_name() == "order").count()
    };
    let stop = |_| if orders() > 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) };
    let stopped = remote.predict_each_with_progress(&[&records], stop).unwrap_err();
    assert!(
        matches!(stopped, Error::Program(vulkhe_program::Error::Scheme(vulkhe::Error::Cancelled))),
        "{stopped}"
    );
    assert_eq!(orders(), 0);
}
