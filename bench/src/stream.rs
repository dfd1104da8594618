//! A program's server on a request, and on one ten times as large, from a file to a file.

use std::fs::File;
use std::io::{BufReader, BufWriter};
use std::time::Instant;

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use vulkhe_program::{Array, Client, Program, Server, Tensor};

use crate::setup::{Setup, median, microseconds_since, process_bytes};
use crate::workload::random_values;

const FEATURES: usize = 30;
const TOLERANCE: f64 = 1e-3;

#[derive(clap::Args)]
pub struct Arguments {
    /// The records of the smaller request, which a logistic model scores
    #[arg(long, default_value_t = 16384)]
    records: usize,
    /// Use a ring of this degree, with no security
    #[arg(long)]
    insecure_degree: Option<usize>,
}

fn records(count: usize) -> Result<Tensor> {
    Ok(Tensor::new(&[count, FEATURES], random_values(count * FEATURES, 1))?)
}

pub fn rows(arguments: &Arguments, setup: &Setup) -> Result<Vec<Value>> {
    let (x, weights) = (Array::input("features", &[FEATURES]), random_values(FEATURES, 0));
    let builder = Program::builder(TOLERANCE)
        .range(&x, -1, 1)
        .output(&x.matmul(&weights).sigmoid())
        .records(arguments.records);
    let start = Instant::now();
    let program = arguments
        .insecure_degree
        .into_iter()
        .fold(builder, |builder, degree| builder.insecure_degree(degree))
        .compile()?;
    let mut rows = vec![json!({"name": "Plan", "median_us": microseconds_since(start)})];

    let (client, folder) = (Client::new(program.interface())?, tempfile::tempdir()?);
    let server = Server::with_options(&program, &client.evaluation_keys()?, &setup.options)?;
    let path = |kind: &str, count: usize| folder.path().join(format!("{kind}{count}"));
    let counts = [arguments.records, arguments.records.saturating_mul(10)];
    for count in counts {
        client.encrypt_to(&[&records(count)?], BufWriter::new(File::create(path("request", count))?))?;
    }
    server.engine().trim()?;
    let (idle, mut times, mut peaks) = (process_bytes("VmRSS"), [const { Vec::new() }; 2], [None; 2]);
    // This restarts the count of the most memory held. Where it cannot, no figure is given.
    let counts_afresh = std::fs::write("/proc/self/clear_refs", "5").is_ok();
    for _ in 0..setup.samples.unwrap_or(3) {
        for (side, count) in counts.into_iter().enumerate() {
            let (start, request) = (Instant::now(), BufReader::new(File::open(path("request", count))?));
            server.run_stream(request, BufWriter::new(File::create(path("reply", count))?))?;
            times[side].push(microseconds_since(start));
            peaks[side] = peaks[side].or(process_bytes("VmHWM").filter(|_| counts_afresh));
        }
    }
    for ((count, times), peak) in counts.into_iter().zip(times).zip(peaks) {
        let found = client.decrypt_from(BufReader::new(File::open(path("reply", count))?))?.remove(0);
        let expected = Tensor::try_from(&Array::clear(records(count)?).matmul(&weights).sigmoid())?;
        let is_right = found.shape() == expected.shape()
            && found.values().iter().zip(expected.values()).all(|(a, b)| (a - b).abs() <= TOLERANCE);
        ensure!(is_right, "a score is further than {TOLERANCE} from the clear one");
        let working = peak.zip(idle).map(|(peak, idle)| peak.saturating_sub(idle));
        rows.push(json!({"name": format!("Stream{count}"), "median_us": median(times), "working_bytes": working, "peak_bytes": peak}));
    }
    Ok(rows)
}
