//! Files, whole and damaged, and what they give away.

mod common;

use common::{assert_says, assert_within, parties, toy, uniform};
use vulkhe::{Ciphertext, SecretKey};
use vulkhe_program::{
    Array, Client, EvaluationKeys, Interface, Program, Reply, Request, Result, Server, Tensor,
};

const WEIGHTS: [f64; 3] = [0.123456789, -0.987654321, 0.555555555];

fn program() -> Program {
    let x = Array::input("x", &[3]);
    toy(1e-3)
        .insecure_degree(64)
        .records(1)
        .range(&x, -1, 1)
        .output(&(x.square().matmul(WEIGHTS) * 0.7))
        .compile()
        .unwrap()
}

fn expected(records: &Tensor) -> Vec<f64> {
    records.rows().map(|row| row.iter().zip(WEIGHTS).map(|(x, w)| 0.7 * x * x * w).sum()).collect()
}

fn written(write: impl FnOnce(&mut Vec<u8>) -> Result<()>) -> Vec<u8> {
    let mut bytes = Vec::new();
    write(&mut bytes).map(|()| bytes).unwrap()
}

#[test]
fn client_and_server_need_only_files() {
    let (folder, records) = (tempfile::tempdir().unwrap(), uniform(1, &[40, 3], -1.0, 1.0));
    let path = |name: &str| folder.path().join(name);
    program().save(path("program")).unwrap();
    program().interface().save(path("interface")).unwrap();

    let interface = Interface::load(path("interface")).unwrap();
    assert_says(Client::new(&interface), &["insecure", "allow_insecure"]);
    let interface = interface.allow_insecure();
    let client = Client::new(&interface).unwrap();
    client.evaluation_keys().unwrap().save(path("keys")).unwrap();
    client.encrypt(&[&records]).unwrap().save(path("request")).unwrap();
    client.save_secret(path("secret")).unwrap();

    let loaded = Program::load(path("program")).unwrap();
    assert_eq!(loaded.plan(), program().plan());
    assert_within(&loaded.simulate(&[&records]).unwrap()[0], &expected(&records), 1e-12);
    let server =
        Server::new(&loaded, &EvaluationKeys::load(loaded.interface(), path("keys")).unwrap()).unwrap();
    server
        .run(&Request::load(loaded.interface(), path("request")).unwrap())
        .unwrap()
        .save(path("reply"))
        .unwrap();

    let client = Client::load_secret(&interface, path("secret")).unwrap();
    assert_within(
        &client.decrypt(&Reply::load(&interface, path("reply")).unwrap()).unwrap()[0],
        &expected(&records),
        1e-3,
    );
    assert_says(Reply::load(&interface, path("request")), &["file of a request"]);
    assert_says(Program::load(path("missing")), &["missing"]);
    #[cfg(unix)]
    assert_eq!(
        std::os::unix::fs::PermissionsExt::mode(&path("secret").metadata().unwrap().permissions()) & 0o077,
        0
    );
}

#[test]
fn damage_anywhere_is_an_error_or_harmless() {
    let (program, records) = (program(), uniform(2, &[9, 3], -1.0, 1.0));
    let (client, _) = parties(&program);
    let keys = written(|bytes| client.evaluation_keys()?.write_to(bytes));
    let request = written(|bytes| client.encrypt_to(&[&records], bytes));
    let serve = |program: &Program, keys: &[u8], request: &[u8]| -> Result<Vec<u8>> {
        let (mut reply, options) = (Vec::new(), vulkhe::Options::new().device(vulkhe::Device::Cpu));
        let server =
            Server::with_options(program, &EvaluationKeys::read_from(program.interface(), keys)?, &options)?;
        server.run_stream(request, &mut reply).map(|()| reply)
    };
    let files = [
        written(|bytes| program.write_to(bytes)),
        serve(&program, &keys, &request).unwrap(),
        keys.clone(),
        request.clone(),
    ];
    for (kind, file) in files.iter().enumerate() {
        let results = |bytes: &[u8]| {
            let reply = match kind {
                0 => serve(&Program::read_from(bytes)?, &keys, &request)?,
                1 => bytes.to_vec(),
                2 => serve(&program, bytes, &request)?,
                _ => serve(&program, &keys, bytes)?,
            };
            client.decrypt_from(&reply[..])
        };
        for place in (0..160).chain((160..file.len()).step_by(file.len() / 200 + 1)) {
            assert!(results(&file[..place]).is_err(), "file {kind}, cut at {place}");
            let mut damaged = file.clone();
            damaged[place] ^= 1 << (place % 8);
            if let Ok(found) = results(&damaged) {
                assert_within(&found[0], &expected(&records), 1e-3);
            }
        }
    }
    let mut newer = files[0].clone();
    newer[4] = 2;
    assert_says(Program::read_from(&newer[..]), &["version 2", "upgrade"]);
}

#[test]
fn an_interface_does_not_depend_on_the_weights() {
    let file = |weights: [f64; 3]| {
        let x = Array::input("x", &[3]);
        let program = toy(1e-3)
            .range(&x, -1, 1)
            .output(&(&x * weights).tanh())
            .output(&(&x * weights))
            .compile()
            .unwrap();
        written(|bytes| program.interface().write_to(bytes))
    };
    let (first, second) = (file(WEIGHTS), file([0.13, -0.98, 0.56]));
    // They differ in the program's name, and so in the checksum.
    assert_eq!(first[32..first.len() - 16], second[32..second.len() - 16]);
}

#[test]
fn a_reply_holds_only_the_outputs_at_the_lowest_level() {
    let (x, records) = (Array::input("x", &[5, 3]), uniform(3, &[1, 5, 3], 1.0, 2.0));
    let program = toy(1e-3)
        .samples(&x, &records)
        .output(&x.square().sum_along(&[1]))
        .output(&x.square().sum_along(&[0]))
        .compile()
        .unwrap();
    let ((client, server), parameters) = (parties(&program), program.interface().parameters());
    let reply = server.run(&client.encrypt(&[&records]).unwrap()).unwrap();
    let (results, file) = (client.decrypt(&reply).unwrap(), written(|bytes| reply.write_to(bytes)));
    // After a header and the section of names, a reply has its pack's heading.
    let secret =
        SecretKey::read_from(parameters, &written(|bytes| client.write_secret_to(bytes))[64..]).unwrap();
    let mut rest = &file[64 + 24 + usize::from(file[64])..];
    assert!(program.plan().lanes >= 16);
    for result in results {
        let ciphertext = Ciphertext::read_from(parameters, &mut rest).unwrap();
        let slots = secret.decrypt(&ciphertext).unwrap().decode().unwrap();
        let [scale, largest] = [&slots[..], result.values()]
            .map(|values| values.iter().fold(0.0, |largest, x| x.abs().max(largest)));
        let is_output = |slot: &f64| {
            result
                .values()
                .iter()
                .chain(&[0.0])
                .any(|value| (slot.abs() / scale * largest - value).abs() < 2e-3)
        };
        assert!(ciphertext.level() == 0 && slots.iter().all(is_output), "{slots:?}");
    }
}
