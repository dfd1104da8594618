//! The demo, the device list, benchmarks and compiler statistics.

mod bootstrap;
mod cards;
mod client;
mod cost;
mod demo;
mod devices;
mod hybrid;
mod isa;
mod matmul;
mod ntt;
mod recorders;
mod report;
mod roofline;
mod routines;
mod setup;
mod stream;
mod table;
mod tune;
mod variants;
mod whole;
mod workload;

use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};
use serde_json::Value;
use setup::{Common, Setup};

/// vulkhe's demo and benchmarks. With no command, runs the demo. Every timing checks its results first.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Args)]
struct Timed<T: clap::Args> {
    #[command(flatten)]
    own: T,
    #[command(flatten)]
    common: Common,
}

#[derive(Subcommand)]
enum Command {
    /// Lists devices, their capabilities, tiles and plans
    Devices {
        /// Print an array of rows
        #[arg(long)]
        json: bool,
    },
    /// Times each NTT variant against the naive one
    Ntt(Timed<ntt::Arguments>),
    /// Times the five evaluation routines, step by step from the naive plan
    Routines(Timed<routines::Arguments>),
    /// Times encoding, encryption, decryption, decoding and key generation on the CPU
    Client(Timed<workload::Chain>),
    /// Times an encrypted C += A·B from encoding to decryption, step by step
    Matmul(Timed<matmul::Arguments>),
    /// Compares hybrid key switching with SEAL's method, and hoisted rotations with separate ones
    Hybrid(Timed<hybrid::Arguments>),
    /// Times bootstrapping, and measures its precision, set-up and memory
    Bootstrap(Timed<bootstrap::Arguments>),
    /// Times a program's server and measures its memory, on some records and on ten times as many
    Stream(Timed<stream::Arguments>),
    /// Cross-checks a bootstrap and a bootstrapped program, and times them beside their models
    Whole(Timed<whole::Arguments>),
    /// Measures the device's peaks, places each NTT variant under them, and draws an SVG
    Roofline(Timed<roofline::Arguments>),
    /// Finds the fastest plan for the device and saves it for the library to use
    Tune(Timed<tune::Arguments>),
    /// Checks and times everything on your device, and writes a report that you can send us
    Report(Timed<report::Arguments>),
    /// Compiles the kernels with eight GPUs' compilers and prints instruction counts
    Isa(isa::Arguments),
    /// Counts whole routines' dispatches, bytes and instructions, without running them
    Cost(cost::Arguments),
}

impl<T: clap::Args> Timed<T> {
    fn run(&self, rows: fn(&T, &Setup) -> Result<Vec<Value>>) -> Result<()> {
        table::print(&rows(&self.own, &Setup::new(&self.common)?)?, self.common.json)
    }
}

fn main() -> ExitCode {
    env_logger::Builder::from_env(env_logger::Env::default().default_filter_or("warn")).init();
    let outcome = match Arguments::parse().command {
        None => demo::run(),
        Some(Command::Devices { json }) => devices::run(json),
        Some(Command::Ntt(command)) => command.run(ntt::rows),
        Some(Command::Routines(command)) => command.run(routines::rows),
        Some(Command::Client(command)) => command.run(client::rows),
        Some(Command::Matmul(command)) => command.run(matmul::rows),
        Some(Command::Hybrid(command)) => command.run(hybrid::rows),
        Some(Command::Bootstrap(command)) => command.run(bootstrap::rows),
        Some(Command::Stream(command)) => command.run(stream::rows),
        Some(Command::Whole(command)) => command.run(whole::rows),
        Some(Command::Roofline(command)) => command.run(roofline::rows),
        Some(Command::Tune(command)) => command.run(tune::rows),
        Some(Command::Report(command)) => command.run(report::rows),
        Some(Command::Isa(arguments)) => isa::run(&arguments),
        Some(Command::Cost(arguments)) => cost::run(&arguments),
    };
    outcome.map_or_else(
        |error| {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
