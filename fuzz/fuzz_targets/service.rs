//! Whatever a connection sends to a real server on loopback. A panic on any of its threads ends the process.

#![no_main]

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::LazyLock;
use std::time::Duration;

use vulkhe_fuzz::seed_corpus;
use vulkhe_program::serving::{KeyPart, key_id};
use vulkhe_program::{Array, Client, Device, Options, Program, Tensor};
use vulkhe_service::{Config, Remote, Service};

const TOKEN: &str = "a-token-for-fuzzing";

struct Served {
    service: Service,
    client: Client,
    _folder: tempfile::TempDir,
}

static SERVED: LazyLock<Served> = LazyLock::new(|| {
    // SAFETY: it installs no handler. Rust's own `main`, which a fuzzer lacks, does the same.
    unsafe { libc::signal(libc::SIGPIPE, libc::SIG_IGN) };
    let (x, folder) = (Array::input("x", &[3]), tempfile::tempdir().unwrap());
    let output = x.square().matmul([1.0, 0.5, -1.0]);
    let program =
        Program::builder(0.01).insecure_degree(64).range(&x, -1.0, 1.0).output(&output).compile().unwrap();
    let (mut config, [tokens, secret]) =
        (Config::new(folder.path()), ["tokens", "secret"].map(|own| folder.path().join(own)));
    program.save(folder.path().join("m.vkhp")).unwrap();
    std::fs::write(&tokens, TOKEN).unwrap();
    (config.port, config.tokens, config.rate) = (0, Some(tokens), 1 << 30);
    (config.quota, config.keep, config.options) =
        (64 << 20, Duration::ZERO, Options::new().device(Device::Cpu));
    // One pack runs at once, and two become a job.
    config.short = Duration::from_secs_f64(1.5 * program.plan().server_seconds);
    let service = Service::start(config).unwrap();
    let remote =
        Remote::builder(&format!("{}/models/m", service.url())).token(TOKEN).secret(&secret).allow_insecure();
    remote.connect().unwrap().predict(&[&Tensor::from([[0.1; 3]])]).unwrap();
    Served { service, client: Client::load_secret(program.interface(), secret).unwrap(), _folder: folder }
});

fn hex(name: [u8; 16]) -> String {
    format!("{:032x}", u128::from_be_bytes(name))
}

/// Its length is a mark, which the target fills in, so that a body may grow and shrink.
fn call(line: &str, body: &[u8]) -> Vec<u8> {
    [
        format!("{line} HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {TOKEN}\r\nContent-Length: #\r\n\r\n")
            .as_bytes(),
        body,
    ]
    .concat()
}

fn seeds(_: vulkhe::Format) -> Vec<Vec<u8>> {
    let client = &SERVED.client;
    let request = |records: usize| {
        let mut file = Vec::new();
        client
            .encrypt_to(&[&Tensor::new(&[records, 3], vec![0.5; 3 * records]).unwrap()], &mut file)
            .unwrap();
        file
    };
    let (short, long) = (request(1), request(client.interface().records_per_pack() + 1));
    let (part, mut keys) = (KeyPart::all(client.interface()).unwrap()[1], Vec::new());
    part.write(client, &mut keys, |_| std::ops::ControlFlow::Continue(())).unwrap();
    let [key, part, first, second] = [key_id(client), part.name, [1; 16], [2; 16]].map(hex);
    let upload = |name: &str, file: &[u8]| format!(r#"{{"upload": "{name}", "bytes": {}}}"#, file.len());
    let reads = ["models", "models/m/interface", "keys", "jobs", "metrics"].map(str::to_owned);
    let named = [
        format!("models/m/keys/{key}"),
        format!("uploads/{first}"),
        format!("jobs/{first}"),
        format!("jobs/{first}/reply?offset=9"),
    ];
    let writes = [
        call("POST /models/m/run", &short),
        call("POST /models/m/run", &long),
        call(&format!("PUT /models/m/uploads/{first}/0"), &long),
        call(&format!("PUT /models/m/uploads/{second}/0"), &keys),
        call(&format!("PUT /models/m/uploads/{second}/1?hash={first}"), b"block"),
        call("POST /models/m/jobs", upload(&first, &long).as_bytes()),
        call(&format!("PUT /models/m/keys/{second}/{part}"), upload(&second, &keys).as_bytes()),
        call(&format!("DELETE /jobs/{first}"), b""),
        call(&format!("DELETE /keys/{second}"), b""),
    ];
    reads.iter().chain(&named).map(|path| call(&format!("GET /{path}"), b"")).chain(writes).collect()
}

fn with_length(bytes: &[u8]) -> Vec<u8> {
    let mark = bytes.windows(5).position(|own| own == b"#\r\n\r\n");
    mark.map_or(bytes.to_vec(), |at| {
        [&bytes[..at], (bytes.len() - at - 5).to_string().as_bytes(), &bytes[at + 1..]].concat()
    })
}

libfuzzer_sys::fuzz_target!(init: seed_corpus("service", seeds), |bytes: &[u8]| {
    // The parser of a part of the keys, which a server reaches only when it loads them.
    let interface = SERVED.client.interface();
    let body = bytes.windows(4).position(|own| own == b"\r\n\r\n").map_or(bytes, |at| &bytes[at + 4..]);
    let _ = vulkhe_program::serving::read_keys(interface, [0; 16], |_| Ok(body));

    let (mut link, mut status) = (TcpStream::connect(SERVED.service.address()).unwrap(), [0; 12]);
    // A server drops a call whose sender has closed, so that comes only once an answer is overdue.
    link.set_read_timeout(Some(Duration::from_millis(20))).unwrap();
    if link.write_all(&with_length(bytes)).and_then(|()| link.read_exact(&mut status)).is_ok() {
        assert!(!status.ends_with(b" 500"));
    }
    let _ = link.shutdown(Shutdown::Both);
});
