//! Public keys, the inputs that a server keeps, and results that may be shared.

mod common;

use common::{assert_says, assert_within, distance, parties, toy, uniform};
use vulkhe_program::{
    Array, Client, EncryptionKey, Encryptor, Error, Program, Promise, Request, StoredInputs, Tensor,
};

const WEIGHTS: [f64; 3] = [0.5, -1.0, 0.25];

fn dot(left: &[f64], right: &[f64]) -> f64 {
    left.iter().zip(right).map(|(a, b)| a * b).sum()
}

fn score(tolerance: f64) -> vulkhe_program::ProgramBuilder {
    let x = Array::input("x", &[3]);
    toy(tolerance).range(&x, -1, 1).output(&x.matmul(WEIGHTS).sigmoid())
}

fn scores(records: &Tensor) -> Vec<f64> {
    records.rows().map(|row| 1.0 / (1.0 + (-dot(row, &WEIGHTS)).exp())).collect()
}

#[test]
fn a_senders_results_keep_the_tolerance_on_a_secure_ring() {
    let (x, records) = (Array::input("x", &[3]), uniform(1, &[4096, 3], -1.0, 1.0));
    for tolerance in [1e-2, 1e-5, 1e-9] {
        let program =
            Program::builder(tolerance).range(&x, -1, 1).records(4096).output(&(&x * 3.0)).compile().unwrap();
        let (client, server) = parties(&program);
        let request = Encryptor::new(program.interface(), &client.public_key().unwrap())
            .unwrap()
            .encrypt(&[&records])
            .unwrap();
        let expected: Vec<f64> = records.values().iter().map(|own| 3.0 * own).collect();
        let found = client.decrypt(&server.run(&request).unwrap()).unwrap();
        assert_within(&found[0], &expected, tolerance.min(program.plan().noise_error));
    }
}

#[test]
fn a_sender_works_from_files_and_its_refusals_reach_only_the_client() {
    let program = score(1e-3).compile().unwrap();
    let ((client, server), interface, mut file) = (parties(&program), program.interface(), Vec::new());
    client.public_key().unwrap().write_to(&mut file).unwrap();
    let sender = Encryptor::new(interface, &EncryptionKey::read_from(interface, &file[..]).unwrap()).unwrap();
    let (request, refusals) =
        sender.encrypt_each(&[&Tensor::from([[0.5, 0.0, 0.0], [0.0, 7.0, 0.0]])]).unwrap();
    let mut sent = Vec::new();
    request.write_to(&mut sent).unwrap();
    let (found, told) = client
        .decrypt_each(&server.run(&Request::read_from(interface, &sent[..]).unwrap()).unwrap())
        .unwrap();
    assert!((found[0].values()[0] - 0.562_176).abs() < 1e-3 && found[0].values()[1].is_nan());
    assert!(matches!((&refusals[&1], &told[&1]), (Error::InputRange { .. }, Error::NotEncrypted { .. })));

    let stranger = Client::new(interface).unwrap();
    assert_says(stranger.decrypt(&server.run(&request).unwrap()), &["another client's key"]);
    for place in [60, 700, file.len() / 2, file.len() - 70] {
        let mut damaged = file.clone();
        damaged[place] ^= 1;
        assert!(EncryptionKey::read_from(interface, &damaged[..]).is_err(), "byte {place}");
    }
    assert_says(
        EncryptionKey::read_from(score(1e-7).compile().unwrap().interface(), &file[..]),
        &["another program"],
    );
}

#[test]
fn a_secret_has_one_fingerprint_and_no_other_has_it() {
    let (program, mut secret) = (score(1e-3).compile().unwrap(), Vec::new());
    let client = Client::new(program.interface()).unwrap();
    client.write_secret_to(&mut secret).unwrap();
    let again = Client::read_secret_from(program.interface(), &secret[..]).unwrap().public_key().unwrap();
    let fingerprint = client.public_key().unwrap().fingerprint();
    again.check_fingerprint(&fingerprint.to_uppercase().replace('-', " ")).unwrap();
    assert_says(again.check_fingerprint(&fingerprint[..34]), &[&fingerprint, "send nothing"]);
    let other = Client::new(program.interface()).unwrap().public_key().unwrap();
    assert_says(other.check_fingerprint(&fingerprint), &[&other.fingerprint()]);
}

fn with_kept_inputs() -> vulkhe_program::ProgramBuilder {
    let (x, w, prices) = (Array::input("x", &[3]), Array::input("w", &[3]), Array::input("prices", &[3, 2]));
    let builder = toy(1e-3).clear(&prices).range(&prices, 0, 10).stored(&w).range(&w, -2, 2);
    builder.range(&x, -1, 1).records(20).output(&(&x * &w).matmul(&prices))
}

#[test]
fn stored_and_clear_inputs_serve_every_request_and_can_change() {
    let (program, records) = (with_kept_inputs().compile().unwrap(), uniform(2, &[150, 3], -1.0, 1.0));
    let ((client, bare), interface) = (parties(&program), program.interface());
    assert!(
        interface.inputs().eq([("x", &[3][..])]) && interface.clear_inputs().eq([("prices", &[3, 2][..])])
    );
    let request = client.encrypt(&[&records]).unwrap();
    assert_says(bare.run(&request), &["no values for its"]);
    let (mut replies, sender) =
        (Vec::new(), Encryptor::new(interface, &client.public_key().unwrap()).unwrap());
    for (seed, party) in [(3, client.as_ref()), (4, &sender)] {
        let (w, prices, mut file) =
            (uniform(seed, &[3], -2.0, 2.0), uniform(seed, &[3, 2], 0.0, 10.0), Vec::new());
        party.encrypt_stored(&[&w]).unwrap().write_to(&mut file).unwrap();
        let server =
            bare.with_stored_inputs(&StoredInputs::read_from(interface, &file[..]).unwrap()).unwrap();
        assert_says(server.run(&request), &["clear inputs, `prices`"]);
        let result = |row: &[f64], column: usize| {
            (0..3).map(|own| row[own] * w.values()[own] * prices.values()[2 * own + column]).sum()
        };
        let expected: Vec<f64> =
            records.rows().flat_map(|row| [0, 1].map(|column| result(row, column))).collect();
        replies.push(server.with_clear_inputs(&[&prices]).unwrap().run(&request).unwrap());
        assert_within(&client.decrypt(replies.last().unwrap()).unwrap()[0], &expected, 1e-3);

        file.clear();
        program.with_clear_inputs(&[&prices]).unwrap().write_to(&mut file).unwrap();
        assert_within(
            &Program::read_from(&file[..]).unwrap().simulate(&[&records, &w]).unwrap()[0],
            &expected,
            1e-3,
        );
    }
    assert!(program.plan().stored_bytes > 0);
    with_kept_inputs().like(interface).compile().unwrap();
}

#[test]
fn mistakes_with_kept_inputs_are_named() {
    let program = with_kept_inputs().compile().unwrap();
    let ((client, server), x) = (parties(&program), Array::input("x", &[3]));
    assert_says(client.encrypt_stored(&[&[0.0, 3.0, 0.0].into()]), &["`w`", "3 at [1]", "-2 to 2"]);
    assert_says(client.encrypt_stored(&[&[[0.0; 3]].into()]), &["`w`", "[1, 3]", "one value"]);
    assert_says(client.encrypt_stored(&[]), &["stored inputs", "`w`"]);
    assert_says(server.with_clear_inputs(&[&[[f64::NAN; 2]; 3].into()]), &["`prices`", "NaN"]);
    let foreign = Client::new(program.interface()).unwrap().encrypt_stored(&[&[0.0; 3].into()]).unwrap();
    assert_says(server.with_stored_inputs(&foreign), &["another client's key"]);
    assert_says(program.simulate(&[&[[0.0; 3]].into(), &[0.0; 3].into()]), &["clear inputs"]);
    assert_says(toy(1e-3).range(&x, 0, 1).stored(&x).output(&x).compile(), &["neither stored nor clear"]);
    assert_says(score(1e-3).samples(&x, [[0.0; 3]]).clear(&x).compile(), &["declare one"]);
    assert_says(score(1e-3).range(&x, 0, 1).clear(&x).stored(&x).compile(), &["both"]);
}

#[test]
fn shareable_results_are_flooded_within_the_tolerance_and_counted() {
    let (program, records) =
        (score(1e-2).shareable(1000).compile().unwrap(), uniform(5, &[400, 3], -1.0, 1.0));
    let ((client, server), folder) = (parties(&program), tempfile::tempdir().unwrap());
    let (reply, path) =
        (server.run(&client.encrypt(&[&records]).unwrap()).unwrap(), folder.path().join("secret"));
    let first = client.decrypt(&reply).unwrap().remove(0);
    client.save_secret(&path).unwrap();
    let second = Client::load_secret(program.interface(), &path).unwrap().decrypt(&reply).unwrap().remove(0);
    assert_within(&first, &scores(&records), 1e-2);
    let squares: f64 = first.values().iter().zip(second.values()).map(|(a, b)| (a - b).powi(2)).sum();
    assert!((0.75..1.25).contains(&((squares / 800.0).sqrt() / (1e-2 / 32.0))));
    assert_says(client.decrypt(&reply), &["800 of at most 1000", "400 more"]);
    assert_eq!(client.decryptions_left().unwrap(), Some(200));
    assert_eq!(score(1e-2).like(program.interface()).compile().unwrap().plan().shareable, Some(1000));
}

#[test]
fn the_noise_that_is_flooded_is_as_far_below_as_the_formula_asks() {
    let (decryptions, records) = (100, uniform(6, &[64, 3], -1.0, 1.0));
    let program = score(1e-2).shareable(decryptions).compile().unwrap();
    let ((client, server), mut secret, mut file) = (parties(&program), Vec::new(), Vec::new());
    // A client of a plainer interface would not do, so the scheme decrypts the reply's first ciphertext itself.
    client.write_secret_to(&mut secret).unwrap();
    let (parameters, names) = (program.interface().parameters(), 8 + 8 + 32 + 16);
    let secret = vulkhe::SecretKey::read_from(parameters, &secret[names..]).unwrap();
    let [first, second] = [(); 2].map(|()| {
        file.clear();
        server.run(&client.encrypt(&[&records]).unwrap()).unwrap().write_to(&mut file).unwrap();
        let heading = u64::from_le_bytes(file[names..][..8].try_into().unwrap()) as usize;
        let ciphertext =
            vulkhe::Ciphertext::read_from(parameters, &file[names + 8 + heading + 16..]).unwrap();
        secret.decrypt(&ciphertext).unwrap().decode().unwrap()
    });
    let unit = first[0] / scores(&records)[0];
    let hidden = 1e-2 / 32.0 / ((12.0 * decryptions as f64).sqrt() * 32768.0);
    let found = distance(&first, &second) / unit.abs();
    assert!(0.0 < found && found < hidden / 8.0, "{found} for {hidden}");
}

#[test]
fn sharing_is_refused_where_noise_has_no_bound() {
    let (x, samples) = (Array::input("x", &[2]), uniform(7, &[40, 2], -1.0, 1.0));
    let of = |output: Array| toy(1e-2).samples(&x, &samples).shareable(10).output(&output);
    assert_says(of(x.tanh()).promise(Promise::Measured).compile(), &["shared", "measured"]);
    assert_says(of(x.sign()).compile(), &["shared", "gap"]);
    assert_says(of((0..12).fold(x.clone(), |own, _| (own * 3.0).sin())).compile(), &["shared"]);
    assert_says(score(1e-9).shareable(1 << 40).compile(), &["shared", "share fewer"]);
    assert_says(score(1e-2).shareable(0).compile(), &["shareable decryptions"]);
    assert_says(
        score(1e-2).shareable(5).like(score(1e-2).compile().unwrap().interface()).compile(),
        &["safe to share"],
    );
}
