//! Plants a fault in the engine, to show what each debugging aid says about it; see docs/debugging.md.
//!
//! `cargo run -p vulkhe-tests --example planted_fault -- result|barrier`

use std::sync::Arc;

use vulkhe::{Device, Options};
use vulkhe_engine::tools::{self, Fault, Faults};
use vulkhe_tests::fixture::Session;

fn main() -> anyhow::Result<()> {
    env_logger::init();
    let fault = match std::env::args().nth(1).as_deref() {
        Some("result") => Fault::CorruptResult,
        Some("barrier") => Fault::MissingBarrier,
        _ => anyhow::bail!("name the fault: result or barrier"),
    };
    let (parameters, faults) = (vulkhe::Parameters::new(8192, &[60, 40, 40, 60])?, Arc::<Faults>::default());
    let session =
        Session::new(&parameters, &tools::with_faults(Options::new().device(Device::Vulkan), &faults), &[])?;
    let (evaluator, x) = (&session.evaluator, session.upload(&[3.0]));

    // The fifth pass or barrier of the square, which ends its inverse NTT.
    faults.arm(fault, 4..5);
    let square = evaluator.download(&evaluator.sqr_lin_rs(&x)?)?;
    println!("3² = {:.4e}", session.secret.decrypt(&square)?.decode()?[0]);
    // Closing the session would fail on the message that this example exists to show.
    std::process::exit(0)
}
