//! A bootstrap and a bootstrapped convolutional program, each cross-checked and then timed beside its model.

use std::ops::ControlFlow;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use vulkhe::{Bootstrapping, Evaluator, Options, Plaintext, SecretKey, Security};
use vulkhe_engine::tools::{self, Limits};
use vulkhe_program::{
    Array, Client, EvaluationKeys, Program, Promise, Request, Server, Target, Tensor, Window,
};

use crate::cards::Card;
use crate::cost;
use crate::recorders::{self, Recorder};
use crate::setup::{Setup, microseconds_since};
use crate::workload::{precision_bits, random_values};

const TOLERANCE: f64 = 0.02;
const SAMPLES: usize = 36;
/// The first request uploads keys, and the second is recorded for good.
const WARM_UPS: usize = 2;
/// The program has the first of these many residual blocks that takes a bootstrap. An insecure ring holds more levels.
const BLOCKS: [usize; 5] = [3, 4, 6, 8, 12];

#[derive(clap::Args)]
#[group(id = "own")]
pub struct Arguments {
    /// Use a ring of this degree, with no security
    #[arg(long)]
    pub insecure_degree: Option<usize>,
    /// Cross-check, and time nothing
    #[arg(long)]
    pub only_check: bool,
}

/// The microseconds until a warm request's work is all with the device: if it is recorded afresh, and if it is replayed.
fn host_times(
    setup: &Setup,
    program: &Program,
    keys: &EvaluationKeys,
    request: &Request,
) -> Result<[f64; 2]> {
    let time = |force_recording| {
        let options =
            tools::with_limits(setup.options.clone(), Limits { force_recording, ..Limits::default() });
        let server = Server::with_options(program, keys, &options)?;
        (0..WARM_UPS).try_for_each(|_| server.run(request).map(drop))?;
        let until_handed_over = |(): &()| {
            let (start, mut microseconds) = (Instant::now(), 0.0);
            server.run_with_progress(request, |_| {
                microseconds = microseconds_since(start);
                ControlFlow::Continue(())
            })?;
            Ok([microseconds])
        };
        anyhow::Ok(setup.in_turn(&[()], until_handed_over)?[0][0])
    };
    Ok([time(true)?, time(false)?])
}

impl Arguments {
    /// Counts a routine that has passed its cross-check, and adds the time that `measure` gives.
    fn row(
        &self,
        setup: &Setup,
        name: &str,
        recorder: &Recorder<'_>,
        measure: impl FnOnce() -> Result<f64>,
    ) -> Result<Value> {
        let mut row = json!({"name": name, "cross_check": "the bytes agree"});
        if !self.only_check {
            row["measured_ms"] = json!(measure()? / 1e3);
        }
        let Some(device) = &setup.device else { return Ok(row) };
        let card = Card::named(&device.name);
        let totals = cost::totals_for(recorder, card.map(|card| card.target))?;
        let bytes = totals["bytes"].as_u64().unwrap_or(0);
        if let Some(card) = card {
            let mut all = totals["modelled"].as_array().into_iter().flatten();
            row["modelled_memory_ms"] = json!(card.memory_ms(bytes));
            row["modelled_ms"] =
                json!(all.find(|own| own["card"] == card.name).map(|own| &own["modelled_ms"]));
        }
        // For a card that the model does not know, this is what to set beside its published bandwidth.
        row["counted_gb_a_second"] = json!(row["measured_ms"].as_f64().map(|time| bytes as f64 / time / 1e6));
        (row["bytes"], row["dispatches"]) = (json!(bytes), totals["dispatches"].clone());
        Ok(row)
    }

    pub fn bootstrap(&self, setup: &Setup) -> Result<Value> {
        let preset = Bootstrapping::fast(1.0);
        let toy = |degree| preset.clone().degree(degree).security(Security::None);
        let parameters = self.insecure_degree.map_or_else(|| preset.clone(), toy).parameters()?;
        let (secret, values) = (SecretKey::generate(&parameters)?, random_values(parameters.slots(), 0));
        let plain =
            Plaintext::encode_at(&parameters, &values, parameters.scale(), parameters.lowest_level())?;
        let (keys, input) = (secret.bootstrap_keys()?, secret.encrypt(&plain)?);
        let open =
            |options: &Options| Evaluator::with_options(&parameters, options)?.with_bootstrap_keys(&keys);
        let refresh = |evaluator: &Evaluator| evaluator.bootstrap(&evaluator.upload(&input)?);

        let checked = open(&setup.options.clone().cross_check(true))?;
        let found = secret.decrypt(&checked.download(&refresh(&checked)?)?)?.decode_checked()?;
        drop(checked);
        let (bits, predicted) =
            (precision_bits(&found, |slot| values[slot]), parameters.bootstrap_report()?.worst_bits);
        ensure!(bits > predicted - 3.0, "bootstrapping kept {bits:.1} bits, for {predicted:.1} predicted");
        let recorder = recorders::plain(|options| Ok(refresh(&open(options)?).map(drop)?));
        self.row(setup, "Bootstrap", &recorder, || {
            let evaluator = open(&setup.options)?;
            evaluator.download(&refresh(&evaluator)?)?;
            setup.time_on(evaluator.engine(), || Ok(refresh(&evaluator)?))
        })
    }

    pub fn program(&self, setup: &Setup) -> Result<Value> {
        let (channels, side) = if self.insecure_degree.is_some() { (2, 4) } else { (8, 16) };
        let tensor = |shape: &[usize], seed| Tensor::new(shape, random_values(shape.iter().product(), seed));
        let filters = (1..=2 * BLOCKS[BLOCKS.len() - 1])
            .map(|seed| tensor(&[channels, channels, 3, 3], seed as u64))
            .collect::<Result<Vec<_>, _>>()?;
        let layer = |x: &Array, filters: &Tensor| {
            x.conv2d(Array::clear(filters) * (0.42 / (channels as f64).sqrt()), Window::new().padding([1, 1]))
        };
        let network = |x: &Array, blocks| {
            let block = |x: Array, pair: &[Tensor]| (layer(&layer(&x, &pair[0]).relu(), &pair[1]) + x).relu();
            filters.chunks(2).take(blocks).fold(x.clone(), block).mean_along(&[1, 2])
        };
        let (x, image) =
            (Array::input("image", &[channels, side, side]), tensor(&[1, channels, side, side], 0)?);
        let builder = Program::builder(TOLERANCE).records(1).promise(Promise::Measured).target(Target::Gpu);
        let builder = builder.samples(&x, tensor(&[SAMPLES, channels, side, side], 0)?);
        let builder =
            self.insecure_degree.into_iter().fold(builder, |own, degree| own.insecure_degree(degree));
        let (blocks, program) = BLOCKS
            .into_iter()
            .map(|blocks| (blocks, builder.clone().output(&network(&x, blocks)).compile()))
            .find(|(_, program)| !program.as_ref().is_ok_and(|program| program.plan().bootstraps == 0))
            .context("the deepest network takes no bootstrap on this ring")?;
        let program = program?;
        let client = Client::new(program.interface())?;
        let (keys, request) = (client.evaluation_keys()?, client.encrypt(&[&image])?);

        let reply =
            Server::with_options(&program, &keys, &setup.options.clone().cross_check(true))?.run(&request)?;
        let (found, expected) = (
            client.decrypt(&reply)?.remove(0),
            Tensor::try_from(&network(&Array::clear(&image).index(0, 0), blocks))?,
        );
        let is_near = |(a, b): (&f64, &f64)| (a - b).abs() <= TOLERANCE;
        ensure!(found.values().iter().zip(expected.values()).all(is_near), "a result is out of tolerance");
        let mut row =
            self.row(setup, "Program", &recorders::of_request(&program, &keys, &request), || {
                let server = Server::with_options(&program, &keys, &setup.options)?;
                (0..WARM_UPS).try_for_each(|_| server.run(&request).map(drop))?;
                setup.time(|| Ok(server.run(&request)?))
            })?;
        if setup.device.is_some() && !self.only_check {
            let [recording, replaying] = host_times(setup, &program, &keys, &request)?;
            (row["host_ms_recording"], row["host_ms_replaying"]) =
                (json!(recording / 1e3), json!(replaying / 1e3));
        }
        (row["degree"], row["bootstraps"]) = (json!(program.plan().degree), json!(program.plan().bootstraps));
        Ok(row)
    }
}

pub fn rows(arguments: &Arguments, setup: &Setup) -> Result<Vec<Value>> {
    Ok(vec![arguments.bootstrap(setup)?, arguments.program(setup)?])
}
