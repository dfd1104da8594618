//! What users stored with a release still opens, whole. `examples/write_released_files.rs` made the
//! files, at the commit that names their folder.

use std::fs;
use std::path::Path;

use vulkhe::tenseal::{Context, Vector};
use vulkhe::{
    Ciphertext, Evaluator, Format, GaloisKeys, Needs, ParametersBuilder, Plaintext, Plan, PublicKey,
    RelinKey, SecretKey, Security,
};
use vulkhe_tests::fixture::{Rig, Silence, vulkan};

fn released(name: &str) -> Vec<u8> {
    fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("released/fab1814").join(name)).unwrap()
}

#[track_caller]
fn assert_starts_with(found: &[f64], expected: &[f64], tolerance: f64) {
    let close = found[..expected.len()].iter().zip(expected).all(|(a, b)| (a - b).abs() < tolerance);
    assert!(close, "{:?} for {expected:?}", &found[..expected.len()]);
}

#[test]
fn every_object_opens_works_and_is_written_the_same() -> vulkhe::Result<()> {
    // A compressor's output may change with its version, so only the others are compared.
    let formats = [
        ("3.6", Some(Format::new())),
        ("3.6-zlib", None),
        ("4.1-seeded", Some(Format::new().seal4(1).seeded(true))),
        ("4.4-zstd-seeded", None),
    ];
    for (family, (name, format)) in ["seal", "hybrid"].into_iter().flat_map(|f| formats.map(|form| (f, form)))
    {
        let bytes = released(&format!("{family}-{name}"));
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
fn tenseal_contexts_and_vectors_open() -> vulkhe::Result<()> {
    let public = Context::from_bytes(&released("tenseal-public"))?;
    assert!(public.secret_key.is_none() && public.public_key.is_some() && public.relin_key.is_some());
    assert_eq!((public.galois_keys.unwrap().steps(), public.global_scale), (vec![1], Some(1e6)));

    let mut private = Context::from_bytes(&released("tenseal-private"))?;
    let secret = private.make_public()?.unwrap();
    assert!(private.relin_key.is_some() && private.galois_keys.is_some());
    for (name, expected) in
        [("tenseal-vector", [1.5, -2.0, 0.25]), ("tenseal-uneven-vector", [1.5, -2.0, 1.5])]
    {
        let values = Vector::from_bytes(&public.parameters, &released(name))?.decrypt(&secret)?;
        assert_eq!(values.len(), 3);
        assert_starts_with(&values, &expected, 1e-2);
    }
    Ok(())
}

#[test]
fn needs_choose_the_same_primes() {
    let table = String::from_utf8(released("needs.txt")).unwrap();
    assert_eq!(table.lines().count(), 301);
    for (request, parameters) in table.lines().skip(1).map(|line| line.split_once(": ").unwrap()) {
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
    fs::write(path, released("plan")).unwrap();
    assert_eq!(
        silence.open(&ring, &options).tiles()[0].plan,
        "outer=4,inner=4,block=0".parse::<Plan>().unwrap()
    );
}
