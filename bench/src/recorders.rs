//! The routines and programs that `cost` counts.

use anyhow::Result;
use serde_json::{Value, json};
use vulkhe::{Bootstrapping, Circuit, Evaluator, Matrix, Options, Plaintext, SecretKey};
use vulkhe_engine::tools::Ledger;
use vulkhe_engine::{Batch, Shape};
use vulkhe_program::{Client, Program, Request, Server, Tensor};

use crate::hybrid;
use crate::workload::{Chain, Routine, Workload, random_values};

pub const NAMES: &str = "NTT,MulLinRS,MulLinRS/hybrid,Matrix64/hybrid,Bootstrap";

/// Opens an evaluator with these options, and leaves a routine in their ledger. It returns further figures of it.
pub type Recorder<'a> = Box<dyn Fn(&Options, &Ledger) -> Result<Value> + 'a>;

pub fn plain<'a>(record: impl Fn(&Options) -> Result<()> + 'a) -> Recorder<'a> {
    Box::new(move |options, _| record(options).map(|()| json!({})))
}

/// A warm request's.
pub fn of_request<'a>(
    program: &'a Program,
    keys: &'a vulkhe_program::EvaluationKeys,
    request: &'a Request,
) -> Recorder<'a> {
    Box::new(move |options, ledger| {
        let server = Server::with_options(program, keys, options)?;
        server.run(request)?;
        let before = server.engine().counters();
        ledger.take();
        server.run(request)?;
        let after = server.engine().counters();
        Ok(json!({
            "peak_device_bytes": after.peak_device_bytes,
            "uploaded_bytes": after.bytes_uploaded - before.bytes_uploaded,
            "host_waits": after.host_waits - before.host_waits,
        }))
    })
}

/// One pack's. Nothing is computed, so it does not matter if its record is refused.
pub fn any_request(client: &Client) -> Result<Request> {
    let zeros = |(_, shape): (&str, &[usize])| {
        Tensor::new(&[&[1], shape].concat(), vec![0.0; shape.iter().product()])
    };
    let inputs = client.interface().inputs().map(zeros).collect::<Result<Vec<_>, _>>()?;
    Ok(client.encrypt_each(&inputs.iter().collect::<Vec<_>>())?.0)
}

/// Makes a routine's keys and inputs.
pub fn of_routine(name: &str) -> Result<Recorder<'static>> {
    let parameters = match name {
        "NTT" | "MulLinRS" => Chain::paper().parameters()?,
        "Bootstrap" => Bootstrapping::fast(1.0).parameters()?,
        _ => hybrid::parameters(65536, 24, 4)?,
    };
    Ok(match name {
        "NTT" => plain(move |options| {
            let evaluator = Evaluator::with_options(&parameters, options)?;
            let (engine, shape) = (evaluator.engine(), Shape::new(1, 1, parameters.top_level() + 1));
            Ok(engine.ntt(&engine.upload(&Batch::zeros(engine.ring(), shape)?)?).map(drop)?)
        }),
        "Bootstrap" => {
            let secret = SecretKey::generate(&parameters)?;
            let encoded =
                Plaintext::encode_at(&parameters, &[0.5], parameters.scale(), parameters.lowest_level())?;
            let (keys, input) = (secret.bootstrap_keys()?, secret.encrypt(&encoded)?);
            plain(move |options| {
                let evaluator = Evaluator::with_options(&parameters, options)?.with_bootstrap_keys(&keys)?;
                Ok(evaluator.bootstrap(&evaluator.upload(&input)?).map(drop)?)
            })
        }
        "Matrix64/hybrid" => {
            let diagonals: Vec<_> =
                (0..64).map(|step| (step, random_values(parameters.slots(), step as u64))).collect();
            let matrix =
                Matrix::from_diagonals(&parameters, parameters.slots(), &diagonals)?.with_fewer_giant_steps();
            let workload = Workload::new(&parameters, &matrix.rotation_steps())?;
            plain(move |options| {
                let loaded = workload.load(options, 1)?;
                let (evaluator, x) = (&loaded.evaluator, &loaded.inputs[0]);
                Ok(matrix.prepare(evaluator, x.scale(), x.level())?.apply(evaluator, x).map(drop)?)
            })
        }
        _ => {
            let workload = Workload::new(&parameters, &[])?;
            plain(move |options| workload.load(options, 1)?.run(Routine::MulLinRS).map(drop))
        }
    })
}
