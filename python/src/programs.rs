//! Compiling, and the client and server.

use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3::types::PyBytes;
use serde_json::json;
use vulkhe_program::similarity::SearchPlan;
use vulkhe_program::totals::TotalsPlan;
use vulkhe_program::{
    Array, Client, Error, EvaluationKeys, Interface, Program, ProgramBuilder, Promise, Refusals, Reply,
    Request, Server, Target, Tensor,
};

use crate::arrays::take_raised;
use crate::failure::{Failure, Outcome, Reason, reasons};
use crate::handle::{DeviceChoice, Handle, Incoming, Outgoing, cloned, options, outgoing, tensor, tensors};
use crate::jobs::{run, watched};
use crate::senders::encryptor;
use crate::tables::{Table, with_table};

/// An input's array, samples, the ends of its range, its columns' names, and whether it is stored or clear.
type Input = (Handle, Option<Incoming>, Option<(Incoming, Incoming)>, Vec<String>, String);
/// The records, margin, gap, memory limit and insecure degree, whether the promise is to be measured, whether the
/// target is a GPU, its memory, an earlier interface, the shareable decryptions, and a client's recipe with what it discloses.
type Settings = (
    Option<usize>,
    Option<f64>,
    Option<f64>,
    Option<u64>,
    Option<usize>,
    Option<bool>,
    bool,
    Option<u64>,
    Option<Handle>,
    Option<u64>,
    Option<(PyBackedBytes, Vec<String>)>,
);

#[pyfunction]
fn compile(
    py: Python<'_>,
    inputs: Vec<Input>,
    table: Option<Table>,
    outputs: Vec<Handle>,
    tolerance: f64,
    settings: Settings,
    report: &Bound<'_, PyAny>,
) -> Outcome<Handle> {
    let mut builder =
        cloned::<Array>(&outputs)?.iter().fold(Program::builder(tolerance), ProgramBuilder::output);
    for (array, samples, range, columns, role) in inputs {
        let array = array.get::<Array>()?;
        if let Some(samples) = samples {
            builder = builder.samples(array, tensor(&samples)?);
        }
        if let Some((low, high)) = range {
            builder = builder.range(array, tensor(&low)?, tensor(&high)?);
        }
        builder = match &role[..] {
            "stored" => builder.stored(array),
            "clear" => builder.clear(array),
            _ => builder,
        }
        .columns(array, &columns);
    }
    if let Some(table) = table {
        builder = with_table(builder, table)?;
    }
    builder = settings.0.into_iter().fold(builder, ProgramBuilder::records);
    builder = settings.1.into_iter().fold(builder, ProgramBuilder::margin);
    builder = settings.2.into_iter().fold(builder, ProgramBuilder::gap);
    builder = settings.3.into_iter().fold(builder, ProgramBuilder::memory_limit);
    builder = settings.4.into_iter().fold(builder, ProgramBuilder::insecure_degree);
    let promise =
        settings.5.map(|is_measured| if is_measured { Promise::Measured } else { Promise::WorstCase });
    builder = promise.into_iter().fold(builder, ProgramBuilder::promise);
    builder = builder.target(if settings.6 { Target::Gpu } else { Target::Cpu });
    builder = settings.7.into_iter().fold(builder, ProgramBuilder::gpu_memory);
    if let Some(interface) = &settings.8 {
        builder = builder.like(interface.get()?);
    }
    builder = settings.9.into_iter().fold(builder, ProgramBuilder::shareable);
    if let Some((recipe, disclosures)) = &settings.10 {
        builder = builder.preparation(recipe, disclosures);
    }
    let outcome = watched(py, Some(report), move |watch| {
        Ok(Handle::new(builder.compile_with_progress(watch.callback())?))
    });
    // A function may fail on a range that is tried and then given up.
    let raised = take_raised();
    outcome.map_err(|failure| {
        raised.filter(|_| matches!(failure, Failure::Refusal { .. })).map_or(failure, Failure::Raised)
    })
}

/// As JSON, and as a report.
#[pyfunction]
fn program_plan(program: &Handle) -> Outcome<(String, String)> {
    let plan = program.get::<Program>()?.plan();
    Ok((json!(plan).to_string(), plan.to_string()))
}

#[pyfunction]
fn program_interface(program: &Handle) -> Outcome<Handle> {
    Ok(Handle::new(program.get::<Program>()?.interface().clone()))
}

/// Its description as JSON, and its parameters.
#[pyfunction]
fn interface_describe(interface: &Handle) -> Outcome<(String, Handle)> {
    let interface = interface.get::<Interface>()?;
    let inputs: Vec<_> = interface
        .inputs()
        .enumerate()
        .map(|(number, (name, shape))| json!([name, shape, interface.columns(number)]))
        .collect();
    let outputs: Vec<_> = interface.outputs().collect();
    let (stored, clear): (Vec<_>, Vec<_>) =
        (interface.stored_inputs().collect(), interface.clear_inputs().collect());
    let task = match (TotalsPlan::of(interface), SearchPlan::of(interface)) {
        (Ok(plan), _) => json!(["totals", plan, plan.to_string()]),
        (_, Ok(plan)) => json!(["search", plan, plan.to_string()]),
        _ => json!(["records", null, null]),
    };
    let (tolerance, each, keys) =
        (interface.tolerance(), interface.records_per_pack(), interface.key_bytes());
    let columns: Vec<_> =
        (inputs.len()..inputs.len() + stored.len() + clear.len()).map(|own| interface.columns(own)).collect();
    let description =
        json!([inputs, outputs, tolerance, each, keys, stored, clear, columns, interface.shareable(), task]);
    Ok((description.to_string(), Handle::new(interface.parameters().clone())))
}

#[pyfunction]
fn interface_spans(interface: &Handle) -> Outcome<Vec<[f64; 2]>> {
    Ok(vulkhe_program::serving::input_spans(interface.get()?))
}

#[pyfunction]
fn interface_preparation<'py>(py: Python<'py>, interface: &Handle) -> Outcome<Option<Bound<'py, PyBytes>>> {
    Ok(vulkhe_program::serving::recipe(interface.get()?).map(|recipe| PyBytes::new(py, recipe)))
}

#[pyfunction]
fn interface_allow_insecure(interface: &Handle) -> Outcome<Handle> {
    Ok(Handle::new(interface.get::<Interface>()?.clone().allow_insecure()))
}

/// With NaN for the records that have reasons.
pub(crate) type Results<'py> = (Vec<Outgoing<'py>>, Vec<Reason>);

pub(crate) fn results(py: Python<'_>, (results, refusals): (Vec<Tensor>, Refusals)) -> Results<'_> {
    (results.iter().map(|result| outgoing(py, result.shape(), result.values())).collect(), reasons(refusals))
}

#[pyfunction]
fn program_simulate(py: Python<'_>, program: Handle, inputs: Vec<Incoming>) -> Outcome<Results<'_>> {
    let inputs = tensors(&inputs)?;
    run(py, move || Ok(program.get::<Program>()?.simulate_each(&inputs.iter().collect::<Vec<_>>())?))
        .map(|found| results(py, found))
}

#[pyfunction]
fn client_with_key_limit(client: &Handle, bytes: u64) -> Outcome<Handle> {
    Ok(Handle::new(client.get::<Client>()?.with_key_limit(bytes)))
}

#[pyfunction]
fn client_new(py: Python<'_>, interface: Handle) -> Outcome<Handle> {
    run(py, move || Ok(Handle::new(Client::new(interface.get()?)?)))
}

#[pyfunction]
fn client_keys(client: Handle, report: &Bound<'_, PyAny>) -> Outcome<Handle> {
    watched(report.py(), Some(report), move |watch| {
        Ok(Handle::new(client.get::<Client>()?.evaluation_keys_with_progress(watch.callback())?))
    })
}

/// If any record is refused there is no request, unless the others are to go on.
#[pyfunction]
fn client_encrypt(
    client: Handle,
    inputs: Vec<Incoming>,
    goes_on: bool,
    report: &Bound<'_, PyAny>,
) -> Outcome<(Option<Handle>, Vec<Reason>)> {
    let inputs = tensors(&inputs)?;
    watched(report.py(), Some(report), move |watch| {
        let (client, inputs) = (encryptor(&client)?, inputs.iter().collect::<Vec<_>>());
        if goes_on {
            let (request, refusals) = client.encrypt_each_with_progress(&inputs, watch.callback())?;
            return Ok((Some(Handle::new(request)), reasons(refusals)));
        }
        match client.encrypt_with_progress(&inputs, watch.callback()) {
            Err(Error::NotFinite { .. } | Error::InputRange { .. } | Error::NotAllowed { .. }) => {
                Ok((None, reasons(client.interface().check_each(&inputs)?)))
            }
            outcome => Ok((Some(Handle::new(outcome?)), Vec::new())),
        }
    })
}

#[pyfunction]
fn client_decrypt(
    py: Python<'_>,
    client: Handle,
    reply: Handle,
    request: Option<Handle>,
) -> Outcome<Results<'_>> {
    if let Some(request) = request {
        reply.get::<Reply>()?.check_answers(request.get()?)?;
    }
    run(py, move || Ok(client.get::<Client>()?.decrypt_each(reply.get()?)?)).map(|found| results(py, found))
}

/// The server, and its device's name.
#[pyfunction]
fn server_new(
    program: Handle,
    keys: Handle,
    device: DeviceChoice,
    report: &Bound<'_, PyAny>,
) -> Outcome<(Handle, String)> {
    let options = options(device)?;
    watched(report.py(), Some(report), move |watch| {
        let server = Server::with_options_and_progress(
            program.get()?,
            keys.get::<EvaluationKeys>()?,
            &options,
            watch.callback(),
        )?;
        let name = server.engines().map(vulkhe::Engine::device_name).collect::<Vec<_>>().join(" + ");
        Ok((Handle::on(server, Server::engine), name))
    })
}

#[pyfunction]
fn server_run(server: Handle, request: Handle, report: &Bound<'_, PyAny>) -> Outcome<Handle> {
    watched(report.py(), Some(report), move |watch| {
        Ok(Handle::new(server.get::<Server>()?.run_with_progress(request.get()?, watch.callback())?))
    })
}

#[pyfunction]
fn server_run_file(
    server: Handle,
    request: std::path::PathBuf,
    reply: std::path::PathBuf,
    report: &Bound<'_, PyAny>,
) -> Outcome<()> {
    watched(report.py(), Some(report), move |watch| {
        let server = server.get::<Server>()?;
        let stream = |from: &mut dyn std::io::Read| {
            vulkhe::save_file(&reply, false, |to| server.run_stream_with_progress(from, to, watch.callback()))
        };
        Ok(vulkhe::load_file(&request, false, stream)?)
    })
}

/// Does the same with a request or a reply.
macro_rules! either {
    ($handle:expr, $Message:ident => $body:expr) => {
        if $handle.peek::<Request>().is_some() {
            type $Message = Request;
            $body
        } else {
            type $Message = Reply;
            $body
        }
    };
}

#[pyfunction]
fn message_records(message: &Handle) -> Outcome<usize> {
    Ok(either!(message, Message => message.get::<Message>()?.records()))
}

#[pyfunction]
fn message_split(message: &Handle) -> Outcome<Vec<Handle>> {
    Ok(
        either!(message, Message => message.get::<Message>()?.clone().split().into_iter().map(Handle::new).collect()),
    )
}

#[pyfunction]
fn message_join(first: Handle, rest: Vec<Handle>) -> Outcome<Handle> {
    let parts = [vec![first], rest].concat();
    Ok(either!(parts[0], Message => Handle::new(Message::join(&cloned(&parts)?)?)))
}

pub(crate) fn add(module: &Bound<'_, PyModule>) -> PyResult<()> {
    crate::export!(module: compile, program_plan, program_interface, program_simulate, interface_describe, interface_spans, interface_preparation,
        interface_allow_insecure, client_new, client_with_key_limit, client_keys, client_encrypt, client_decrypt, server_new, server_run, server_run_file, message_records,
        message_split, message_join)
}
