//! Files, whole and damaged, and what they give away.

mod common;

use common::{TOY, assert_says, assert_within, parties, toy, uniform};
use vulkhe::{Ciphertext, Compression, Format, Parameters, SecretKey};
use vulkhe_program::{
    Array, Client, Device, Error, EvaluationKeys, Interface, Options, Program, Reply, Request, Result,
    Server, Tensor, with_origin,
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
    newer[4] = 3;
    assert_says(Program::read_from(&newer[..]), &["version 3", "upgrade"]);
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
    assert_eq!(file(WEIGHTS), file([0.13, -0.98, 0.56]));
}

#[test]
fn scales_and_names_say_nothing_of_the_weights_or_the_source_line() {
    type Formula = fn(&Array, f64) -> Array;
    let formulas: [Formula; 4] = [
        |x, weight| x * weight,
        |x, weight| x.square() * -weight,
        |x, weight| (x * [weight, 1.9, 1.7]).sum() * weight,
        |x, weight| x.square() * x * [weight, 1.9, 1.7],
    ];
    for (formula, records) in formulas.into_iter().flat_map(|formula| [(formula, 1), (formula, 1000)]) {
        let files = [(1.81, "here.rs:1"), (1.8123, "there.rs:2")].map(|(weight, place)| {
            let x = with_origin(place, || Array::input("x", &[3]));
            let output = with_origin(place, || formula(&x, weight));
            let program = toy(1e-3).records(records).range(&x, -1, 1).output(&output).compile().unwrap();
            written(|bytes| program.interface().write_to(bytes))
        });
        assert_eq!(files[0], files[1]);
    }
}

#[test]
fn an_interface_hides_the_least_and_the_greatest_sample() {
    let ends = |least: f64, greatest: f64| {
        let (x, mut samples) = (Array::input("x", &[]), uniform(4, &[50], 40.0, 60.0).into_values());
        samples.extend([least, greatest]);
        let plan = toy(1e-3).samples(&x, samples).output(&x.ln()).compile().unwrap().plan().clone();
        assert!(plan.inputs[0].low > 0.0);
        (plan.inputs[0].low, plan.inputs[0].high)
    };
    assert_eq!(ends(18.3, 86.2), ends(18.47, 86.05));
}

/// The ciphertexts of a message's only pack, and all that comes before them.
fn opened(interface: &Interface, file: &[u8]) -> (Vec<u8>, Vec<Ciphertext>) {
    // After a header and the section of names comes the pack's heading.
    let (front, mut rest) = file.split_at(64 + 24 + usize::from(file[64]));
    (
        front.into(),
        std::iter::from_fn(|| Ciphertext::read_from(interface.parameters(), &mut rest).ok()).collect(),
    )
}

#[test]
fn a_linear_models_reply_is_no_multiple_of_its_request() {
    let x = Array::input("x", &[]);
    let compiled = || toy(1e-3).range(&x, -1, 1).output(&(&x * 3)).compile().unwrap();
    let (program, again) = (compiled(), compiled());
    let client = Client::new(program.interface()).unwrap();
    let (keys, request) = (client.evaluation_keys().unwrap(), client.encrypt(&[&[0.5].into()]).unwrap());
    let reply = |program: &Program, request: &Request| {
        let server = Server::with_options(program, &keys, &Options::new().device(Device::Cpu)).unwrap();
        written(|bytes| server.run(request)?.write_to(bytes))
    };
    let row = |file: &[u8]| opened(program.interface(), file).1[0].residues()[..TOY].to_vec();
    let prime = u128::from(program.interface().parameters().primes()[0]);
    let is_multiple = |a: &[u64], b: &[u64]| {
        u128::from(a[0]) * u128::from(b[1]) % prime == u128::from(a[1]) * u128::from(b[0]) % prime
    };
    let (sent, first) = (written(|bytes| request.write_to(bytes)), reply(&program, &request));
    assert!(!is_multiple(&row(&sent), &row(&first)));

    // Two requests that shared their blinding would give it away by their difference.
    let other = client.encrypt(&[&[0.5].into()]).unwrap();
    let difference = |a: Vec<u64>, b: Vec<u64>| -> Vec<u64> {
        a.iter().zip(b).map(|(a, b)| (a + prime as u64 - b) % prime as u64).collect()
    };
    let requests = difference(row(&sent), row(&written(|bytes| other.write_to(bytes))));
    assert!(!is_multiple(&requests, &difference(row(&first), row(&reply(&program, &other)))));

    // The secret travels in the program's file, and is not a function of the weights.
    let loaded = Program::read_from(&written(|bytes| program.write_to(bytes))[..]).unwrap();
    assert!(reply(&loaded, &request) == first && reply(&again, &request) != first);
}

fn section(body: &[u8]) -> Vec<u8> {
    let checksum = blake2b_simd::Params::new().hash_length(16).hash(body);
    [&(body.len() as u64).to_le_bytes(), body, checksum.as_bytes()].concat()
}

#[test]
fn a_message_takes_no_more_memory_than_its_interface_implies() {
    let (program, records) = (program(), uniform(2, &[1, 3], -1.0, 1.0));
    let ((client, server), interface) = (parties(&program), program.interface());
    let request = client.encrypt(&[&records]).unwrap();
    let files =
        [written(|bytes| request.write_to(bytes)), written(|bytes| server.run(&request)?.write_to(bytes))];
    for (file, is_reply) in files.iter().zip([false, true]) {
        let read = |bytes: &[u8]| match is_reply {
            false => Request::read_from(interface, bytes).map(drop),
            true => client.decrypt_from(bytes).map(drop),
        };
        let (mut compressed, ciphertexts) = opened(interface, file);
        let mut larger = file.clone();
        larger[compressed.len() + 49] = 16;
        assert_says(read(&larger), &["wrong level or size"]);
        ciphertexts[0].write_to(&mut compressed, Format::new().compression(Compression::Zlib)).unwrap();
        assert_says(read(&compressed), &["compressed"]);
        assert_says(read(&[&file[..64], &section(&[0; 4096])].concat()), &["4096 bytes", "limit"]);
    }
}

#[test]
fn an_interface_of_empty_lists_is_refused_unread() {
    // A name, no parameters, one lane, a tolerance, and one input with 2^20 columns that have empty names.
    let front = [&[0; 17][..], &[1], &[0; 8], &[1, 0, 0], &[0x80, 0x80, 0x40]].concat();
    // With no ranges, views or outputs. Read whole, it would fail later, for its parameters.
    for (version, rest) in [(1, 9), (2, 18)] {
        let body = [&front[..], &vec![0; (1 << 20) + rest]].concat();
        let file = [&b"VKHP"[..], &[version, 0, 2, 0], &section(&body)].concat();
        assert_says(Interface::read_from(&file[..]), &["far too long"]);
    }
}

#[test]
fn a_loaded_interface_keeps_to_the_guidelines_bound() {
    // With no rotations, whose keys would have to fit the other primes.
    let x = Array::input("x", &[1]);
    let program = toy(1e-3).range(&x, -1, 1).output(&x.square()).compile().unwrap();
    let file = written(|bytes| program.interface().write_to(bytes));
    let body = &file[16..file.len() - 16];
    let (_, rest): (([u8; 16], Vec<u8>), _) = postcard::take_from_bytes(body).unwrap();
    for (last, is_secure) in [(46, true), (50, false)] {
        let (parameters, mut own) = (Parameters::new(8192, &[56, 56, 56, last]).unwrap(), Vec::new());
        parameters.write_to(&mut own, Format::new()).unwrap();
        let body = [&postcard::to_stdvec(&([0u8; 16], own)).unwrap()[..], rest].concat();
        let read = |body: &[u8]| Interface::read_from(&[&file[..8], &section(body)].concat()[..]);
        assert_says(read(&body), &["name is not its hash"]);
        let name = section(&body).split_off(8 + body.len());
        assert_eq!(Client::new(&read(&[&name, &body[16..]].concat()).unwrap()).is_ok(), is_secure);
    }
}

#[test]
fn an_interface_shows_its_keys_size_and_a_client_limits_it() {
    let x = Array::input("x", &[3]);
    let deep = (0..30).fold(x.clone(), |state, _| (state + x.take(0, &[1, 2, 0])).sin() * 0.6);
    for (output, bootstraps) in [(&x + 1, false), (x.square().sum(), false), (deep, true)] {
        let program = toy(1e-3).records(1).range(&x, -1, 1).output(&output).compile().unwrap();
        let (client, size) = (Client::new(program.interface()).unwrap(), program.interface().key_bytes());
        let file = written(|bytes| client.with_key_limit(size).evaluation_keys()?.write_to(bytes));
        assert!((0.35..1.0).contains(&(2.0 * file.len() as f64 / size as f64)), "{} for {size}", file.len());
        assert_eq!(program.plan().bootstraps > 0, bootstraps);
        assert_says(client.with_key_limit(size - 1).evaluation_keys(), &["of keys", "with_key_limit"]);
        assert_says(client.with_key_limit(99).encrypt(&[&[[0.0; 3]].into()]), &["one pack", "99 B"]);
    }
}

#[test]
fn stale_repeated_and_swapped_parts_are_errors() {
    let (program, each) = (program(), program().interface().records_per_pack());
    let ((client, server), records) = (parties(&program), uniform(5, &[3 * each, 3], -1.0, 1.0));
    let requests = [(); 2].map(|()| client.encrypt(&[&records]).unwrap());
    let parts = requests.clone().map(Request::split).concat();
    let replies: Vec<Reply> = parts.iter().map(|part| server.run(part).unwrap()).collect();
    let joined =
        |which: &[usize]| Reply::join(&which.iter().map(|&own| replies[own].clone()).collect::<Vec<_>>());
    for good in [&[0, 1, 2][..], &[1], &[4, 5], &[3, 4, 5, 0, 1, 2]] {
        assert_eq!(client.decrypt(&joined(good).unwrap()).unwrap()[0].shape(), [good.len() * each]);
    }
    let twice = [0, 1, 2, 3, 4, 5, 0, 1, 2];
    for bad in
        [&[0, 4, 2][..], &[1, 0, 2], &[0, 0], &[0, 2], &[2, 3], &[0, 1, 2, 3], &twice[..6].repeat(2), &twice]
    {
        assert!(matches!(joined(bad), Err(Error::Misplaced { .. })), "{bad:?}");
    }
    joined(&[0, 1, 2]).unwrap().check_answers(&requests[0]).unwrap();
    for stale in [&[3, 4, 5][..], &[0, 1]] {
        assert_says(joined(stale).unwrap().check_answers(&requests[0]), &["not the", "this request"]);
    }

    // Any requests join into a new one, whose parts then have their own order.
    let mixed = Request::join(&[parts[4].clone(), parts[0].clone(), parts[0].clone()]).unwrap();
    let mut replies = server.run(&mixed).unwrap().split();
    Reply::join(&replies).unwrap().check_answers(&mixed).unwrap();
    replies.swap(1, 2);
    assert!(Reply::join(&replies).is_err());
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
    let secret =
        SecretKey::read_from(parameters, &written(|bytes| client.write_secret_to(bytes))[64..]).unwrap();
    assert!(program.plan().lanes >= 16);
    for (result, ciphertext) in results.iter().zip(opened(program.interface(), &file).1) {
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
