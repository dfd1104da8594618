//! Programs, interfaces, keys, requests and replies. Whatever is accepted is also used.

#![no_main]

use std::sync::LazyLock;

use vulkhe_fuzz::seed_corpus;
use vulkhe_program::{
    Array, Client, Device, EvaluationKeys, Interface, Options, Program, Request, Result, Server, Tensor,
};

struct Parties {
    client: Client,
    keys: EvaluationKeys,
    server: Server,
    request: Request,
}

fn records() -> Tensor {
    Tensor::from([[0.1, -0.2, 0.3, 0.0, 0.1]])
}

fn serve(program: &Program, keys: &EvaluationKeys) -> Result<Server> {
    Server::with_options(program, keys, &Options::new().device(Device::Cpu))
}

static PARTIES: LazyLock<Parties> = LazyLock::new(|| {
    let x = Array::input("x", &[5]);
    let output = (x.square().matmul([1.0, 0.5, -1.0, 0.2, 0.3]) * 0.2).sin();
    let program =
        Program::builder(0.01).insecure_degree(64).samples(&x, records()).output(&output).compile().unwrap();
    let client = Client::new(program.interface()).unwrap();
    let (keys, request) = (client.evaluation_keys().unwrap(), client.encrypt(&[&records()]).unwrap());
    Parties { server: serve(&program, &keys).unwrap(), client, keys, request }
});

fn seeds(_: vulkhe::Format) -> Vec<Vec<u8>> {
    let (Parties { client, keys, server, request }, mut files) = (&*PARTIES, vec![Vec::new(); 6]);
    server.program().write_to(&mut files[0]).unwrap();
    client.interface().write_to(&mut files[1]).unwrap();
    keys.write_to(&mut files[2]).unwrap();
    request.write_to(&mut files[3]).unwrap();
    server.run(request).unwrap().write_to(&mut files[4]).unwrap();
    client.write_secret_to(&mut files[5]).unwrap();
    files
}

fn use_program(bytes: &[u8]) -> Result<()> {
    let program = Program::read_from(bytes)?;
    let _ = (program.plan().to_string(), program.simulate(&[&records()]));
    serve(&program, &PARTIES.keys)?.run(&PARTIES.request).map(drop)
}

fn use_interface(bytes: &[u8]) -> Result<()> {
    let client = Client::new(&Interface::read_from(bytes)?.allow_insecure())?;
    if client.interface().parameters().degree() <= 256 {
        client.evaluation_keys()?;
        client.encrypt(&[&records()])?;
    }
    Ok(())
}

libfuzzer_sys::fuzz_target!(init: seed_corpus("program", seeds), |bytes: &[u8]| {
    let Parties { client, server, request, .. } = &*PARTIES;
    let _ = (use_program(bytes), use_interface(bytes));
    let _ = EvaluationKeys::read_from(client.interface(), bytes).and_then(|keys| server.with_keys(&keys)?.run(request));
    let _ = server.run_stream(bytes, std::io::sink());
    let _ = (client.decrypt_from(bytes), Client::read_secret_from(client.interface(), bytes));
});
