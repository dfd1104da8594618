//! What users stored with a release still opens, whole. `examples/write_released_files.rs` made the
//! files, at the commit that names their folder.

use std::fs;
use std::path::Path;

use vulkhe::tenseal::{Context, Tensor, Vector};
use vulkhe::{
    BootstrapKeys, Ciphertext, Evaluator, Format, GaloisKeys, Needs, ParametersBuilder, Plaintext, Plan,
    PublicKey, RelinKey, SecretKey, Security,
};
use vulkhe_program::{Client, EvaluationKeys, Interface, Program, Reply, Request, Server};
use vulkhe_tests::fixture::{Rig, Silence, vulkan};
use vulkhe_tests::presets;

const VALUES: [f64; 3] = [1.5, -2.0, 0.25];
/// It had no bootstrapping, programs or tensors.
const FIRST_RELEASE: &str = "fab1814";

struct Release(String);

impl Release {
    fn all() -> Vec<Self> {
        let folders = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("released")).unwrap();
        folders.map(|folder| Self(folder.unwrap().file_name().into_string().unwrap())).collect()
    }

    fn after_the_first() -> Vec<Self> {
        let later: Vec<_> = Self::all().into_iter().filter(|release| release.0 != FIRST_RELEASE).collect();
        assert!(!later.is_empty());
        later
    }

    fn file(&self, name: &str) -> Vec<u8> {
        // Shown if the test fails.
        println!("Reading {}/{name}", self.0);
        fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("released").join(&self.0).join(name)).unwrap()
    }

    fn text(&self, name: &str) -> String {
        String::from_utf8(self.file(name)).unwrap()
    }
}

#[track_caller]
fn assert_starts_with(found: &[f64], expected: &[f64], tolerance: f64) {
    let close = found[..expected.len()].iter().zip(expected).all(|(a, b)| (a - b).abs() < tolerance);
    assert!(close, "{:?} for {expected:?}", &found[..expected.len()]);
}

#[test]
fn every_object_opens_works_and_is_written_the_same() -> vulkhe::Result<()> {
    Release::all().iter().try_for_each(check_objects)
}

fn check_objects(release: &Release) -> vulkhe::Result<()> {
    // A compressor's output may change with its version, so only the others are compared.
    let formats = [
        ("3.6", Some(Format::new())),
        ("3.6-zlib", None),
        ("4.1-seeded", Some(Format::new().seal4(1).seeded(true))),
        ("4.4-zstd-seeded", None),
    ];
    for (family, (name, format)) in ["seal", "hybrid"].into_iter().flat_map(|f| formats.map(|form| (f, form)))
    {
        let bytes = release.file(&format!("{family}-{name}"));
        let stream = &mut &bytes[..];
        let parameters = &ParametersBuilder::read_from(&mut *stream)?.security(Security::None).build()?;
        let secret = SecretKey::read_from(parameters, &mut *stream)?;
        let public = PublicKey::read_from(parameters, &mut *stream)?;
        let relin = RelinKey::read_from(parameters, &mut *stream)?;
        let galois = GaloisKeys::read_from(parameters, &mut *stream)?;
        let plain = Plaintext::read_from(parameters, &mut *stream)?;
        let stored = Ciphertext::read_from(parameters, &mut *stream)?;
        assert!(stream.is_empty() && parameters.hybrid().is_some() == (family == "hybrid"));

        let e = Evaluator::new(parameters)?.with_relin_key(&relin)?.with_galois_keys(&galois)?;
        let product = e.mul_lin(&e.upload(&stored)?, &e.upload(&public.encrypt(&plain)?)?)?;
        let values = secret.decrypt(&e.download(&e.rotate(&product, 1)?)?)?.decode()?;
        assert_starts_with(&values, &[4.0, 0.0625, 0.0], 1e-5);

        let (Some(format), mut again) = (format, Vec::new()) else { continue };
        parameters.write_to(&mut again, format)?;
        secret.write_to(&mut again, format)?;
        public.write_to(&mut again, format)?;
        relin.write_to(&mut again, format)?;
        galois.write_to(&mut again, format)?;
        plain.write_to(&mut again, format)?;
        stored.write_to(&mut again, format)?;
        assert!(again == bytes, "{family}-{name}");
    }
    Ok(())
}

#[test]
fn tenseal_contexts_vectors_and_tensors_open() -> vulkhe::Result<()> {
    Release::all().iter().try_for_each(check_tenseal)
}

fn check_tenseal(release: &Release) -> vulkhe::Result<()> {
    let public = Context::from_bytes(&release.file("tenseal-public"))?;
    assert!(public.secret_key.is_none() && public.public_key.is_some() && public.relin_key.is_some());
    assert_eq!((public.galois_keys.unwrap().steps(), public.global_scale), (vec![1], Some(1e6)));

    let mut private = Context::from_bytes(&release.file("tenseal-private"))?;
    let secret = private.make_public()?.unwrap();
    assert!(private.relin_key.is_some() && private.galois_keys.is_some());
    for (name, expected) in
        [("tenseal-vector", [1.5, -2.0, 0.25]), ("tenseal-uneven-vector", [1.5, -2.0, 1.5])]
    {
        let values = Vector::from_bytes(&public.parameters, &release.file(name))?.decrypt(&secret)?;
        assert_eq!(values.len(), 3);
        assert_starts_with(&values, &expected, 1e-2);
    }
    if release.0 != FIRST_RELEASE {
        for (name, shape, batch) in
            [("tenseal-tensor", &[1, 2][..], None), ("tenseal-batched-tensor", &[1], Some(2))]
        {
            let tensor = Tensor::from_bytes(&public.parameters, &release.file(name))?;
            assert_eq!((tensor.shape(), tensor.batch_size()), (shape, batch));
            assert_starts_with(&tensor.decrypt(&secret)?, &VALUES[..2], 1e-2);
        }
    }
    Ok(())
}

#[test]
fn needs_choose_the_same_primes() {
    let tables: Vec<String> = Release::all().iter().map(|release| release.text("needs.txt")).collect();
    assert!(tables.iter().all(|table| table.lines().count() == 301));
    for (request, parameters) in
        tables.iter().flat_map(|table| table.lines().skip(1)).map(|line| line.split_once(": ").unwrap())
    {
        let field: Vec<&str> = request.split(' ').collect();
        let security = match field[6] {
            "128" => Security::Bits128,
            "192" => Security::Bits192,
            "256" => Security::Bits256,
            _ => Security::None,
        };
        let needs = Needs::new(field[0].parse().unwrap(), field[1].parse().unwrap())
            .max_value(field[2].parse().unwrap())
            .error_growth(field[3].parse().unwrap())
            .slots(field[4].parse().unwrap())
            .rotates(field[5].parse().unwrap())
            .security(security);
        // The text ends with a hash of the primes.
        assert_eq!(needs.parameters().unwrap().to_string(), parameters, "{request}");
    }
}

#[test]
fn a_tuned_plan_is_still_used() {
    let (ring, mut silence, folder) = (Rig::new(64).ring, Silence::default(), tempfile::tempdir().unwrap());
    let options = vulkan().cache_dir(Some(folder.path().into()));
    let default = silence.open(&ring, &options).tiles().remove(0);
    // The file's name stands for the driver, so it is this machine's own.
    let path = vulkhe_engine::tools::save_plan(&options, &default.device, default.plan).unwrap();
    for release in Release::all() {
        fs::write(&path, release.file("plan")).unwrap();
        let plan = silence.open(&ring, &options).tiles()[0].plan;
        assert_eq!(plan, "outer=4,inner=4,block=0".parse::<Plan>().unwrap());
    }
}

#[test]
fn presets_choose_the_same_primes_and_keys() {
    let current = presets::listing().unwrap();
    for table in Release::after_the_first().iter().map(|release| release.text("presets.txt")) {
        assert!(table.lines().count() >= 16);
        table.lines().for_each(|line| assert!(current.iter().any(|own| own == line), "no longer {line}"));
    }
}

#[test]
fn bootstrapping_keys_open_work_and_are_written_the_same() -> vulkhe::Result<()> {
    let releases = Release::after_the_first();
    for bytes in releases
        .iter()
        .flat_map(|own| ["bootstrap", "bootstrap-varied"].into_iter().map(|name| own.file(name)))
    {
        let (stream, mut again) = (&mut &bytes[..], Vec::new());
        let parameters = &ParametersBuilder::read_from(&mut *stream)?.security(Security::None).build()?;
        let secret = SecretKey::read_from(parameters, &mut *stream)?;
        let keys = BootstrapKeys::read_from(parameters, &mut *stream)?;
        let spent = Ciphertext::read_from(parameters, &mut *stream)?;

        let e = Evaluator::new(parameters)?.with_bootstrap_keys(&keys)?;
        let fresh = e.download(&e.bootstrap(&e.upload(&spent)?)?)?;
        assert!(fresh.level() > spent.level());
        assert_starts_with(&secret.decrypt(&fresh)?.decode_checked()?, &VALUES, 1e-3);

        parameters.write_to(&mut again, Format::new())?;
        secret.write_to(&mut again, Format::new())?;
        keys.write_to(&mut again, Format::new())?;
        spent.write_to(&mut again, Format::new())?;
        assert!(again == bytes);
    }
    Ok(())
}

/// `expected` has each output's values, for all the records.
fn check_exchange(
    bytes: &[u8],
    inputs: &[&vulkhe_program::Tensor],
    expected: &[&[f64]],
) -> vulkhe_program::Result<Program> {
    let (stream, mut again) = (&mut &bytes[..], Vec::new());
    let program = Program::read_from(&mut *stream)?;
    let interface = &Interface::read_from(&mut *stream)?.allow_insecure();
    let client = Client::read_secret_from(interface, &mut *stream)?;
    let request = Request::read_from(interface, &mut *stream)?;
    let reply = Reply::read_from(interface, &mut *stream)?;
    let keys = (!stream.is_empty()).then(|| EvaluationKeys::read_from(interface, stream)).transpose()?;

    program.write_to(&mut again)?;
    interface.write_to(&mut again)?;
    client.write_secret_to(&mut again)?;
    request.write_to(&mut again)?;
    reply.write_to(&mut again)?;
    keys.iter().try_for_each(|keys| keys.write_to(&mut again))?;
    assert!(again == bytes);

    let server = Server::new(&program, &keys.map_or_else(|| client.evaluation_keys(), Ok)?)?;
    let replies = [reply, server.run(&request)?, server.run(&client.encrypt(inputs)?)?];
    for results in replies.iter().map(|reply| client.decrypt(reply)).chain([program.simulate(inputs)]) {
        let results = results?;
        assert!(results.iter().map(|own| own.values().len()).eq(expected.iter().map(|own| own.len())));
        results.iter().zip(expected).for_each(|(found, own)| assert_starts_with(found.values(), own, 1e-2));
    }
    Ok(program)
}

#[test]
fn a_version_1_program_that_can_wrap_around_opens_and_warns() -> vulkhe_program::Result<()> {
    let release = Release("6173bcf".into());
    let open = |name: &str| Program::read_from(&release.file(name)[..]);
    assert!(open("spread-program")?.plan().to_string().contains("can wrap around"));
    assert!(open("program-rotating")?.plan().warnings.is_empty());
    Ok(())
}

#[test]
fn programs_and_their_messages_open_work_and_are_written_the_same() -> vulkhe_program::Result<()> {
    let (xs, ys) = (&[VALUES, [0.5, 1.0, -1.0]].into(), &[1003.0, 1001.0].into());
    for release in Release::after_the_first() {
        let expected: [&[f64]; 2] = [&[1007.375, 1003.75], &[3.0, -4.0, 0.5, 2.0, -1.0, -0.75]];
        let shallow = check_exchange(&release.file("program-shallow"), &[xs, ys], &expected)?;
        assert_eq!(shallow.interface().columns(0), ["a", "b", "c"]);
        check_exchange(&release.file("program-rotating"), &[&[[0.5; 32]].into()], &[&[8.0]])?;

        let (roots, powers) = ([150.01, 50.01].map(f64::sqrt), [0.25, 1.0].map(f64::exp));
        let expected: [&[f64]; 3] = [&[1.0, 0.0, 0.0, 0.0, 1.0, 0.0], &roots, &powers];
        let guarded = check_exchange(&release.file("program-guarded"), &[xs, ys], &expected)?;
        let tie = guarded.simulate(&[&[[0.75, 0.0, 0.0]].into(), &[1002.0].into()]);
        assert!(matches!(tie, Err(vulkhe_program::Error::WithinGap { .. })));

        // The iteration has settled on its fixed point.
        let settled: Vec<f64> = vulkhe_program::Tensor::values(xs).iter().map(|x| x + 0.5).collect();
        assert!(check_exchange(&release.file("program-deep"), &[xs], &[&settled])?.plan().bootstraps > 0);
    }
    Ok(())
}
