//! Bootstrapping's parameters and keys in files.

use std::process::Command;

use vulkhe::{
    BootstrapKeys, Bootstrapping, Ciphertext, Compression, Format, GaloisKeys, Parameters, ParametersBuilder,
    Plaintext, SecretKey, Security,
};
use vulkhe_tests::fixture::{assert_refused, random_values};

fn tiny(degree: usize) -> Bootstrapping {
    Bootstrapping::small(2.0).degree(degree).levels(1, 32).security(Security::None)
}

fn written(write: impl FnOnce(&mut Vec<u8>) -> vulkhe::Result<()>) -> Vec<u8> {
    let mut bytes = Vec::new();
    write(&mut bytes).unwrap();
    bytes
}

fn read_parameters(bytes: &[u8]) -> vulkhe::Result<Parameters> {
    ParametersBuilder::read_from(bytes)?.security(Security::None).build()
}

// lattigo#137 and openfhe-development#353.
#[test]
fn a_second_process_bootstraps_and_rotates_from_files_alone() -> vulkhe::Result<()> {
    let (parameters, folder, values) = (tiny(256).parameters()?, tempfile::tempdir()?, random_values(128, 1));
    let (secret, path) = (SecretKey::generate(&parameters)?, |name| folder.path().join(name));
    let keys = secret.bootstrap_keys()?;
    parameters.save(path("parms"), Format::new())?;
    keys.save(path("bootstrap"), Format::new().compression(Compression::Zstd))?;
    secret
        .encrypt(&Plaintext::encode(&parameters, &values, parameters.scale())?)?
        .save(path("x"), Format::new())?;

    let step = keys.rotation_steps().into_iter().find(|&step| step > 0).unwrap();
    let status = Command::new(env!("CARGO_BIN_EXE_peer"))
        .args(["bootstrap-server", &step.to_string()])
        .current_dir(&folder)
        .status()?;
    assert!(status.success());
    let found = secret.decrypt(&Ciphertext::load(&parameters, path("result"))?)?.decode_checked()?;
    assert!((0..128).all(|slot| (found[slot] - values[(slot + step as usize) % 128].powi(8)).abs() < 1e-3));
    Ok(())
}

#[test]
fn parameters_and_keys_come_back_whole_from_half_the_space() {
    for bootstrapping in [
        tiny(64),
        tiny(64).slots(4).real(true).passes(2).layers(&[0, 2], &[1, 1]).digits(30),
        tiny(64).slots(4).repeating(true),
    ] {
        let parameters = bootstrapping.parameters().unwrap();
        let description = written(|to| parameters.write_to(to, Format::new()));
        assert_eq!(read_parameters(&description).unwrap(), parameters);
        assert_refused(Parameters::read_from(&*description), &["128-bit security"]);

        let keys = SecretKey::generate(&parameters).unwrap().bootstrap_keys().unwrap();
        for compression in [Compression::None, Compression::Zlib, Compression::Zstd] {
            let bytes =
                [written(|to| keys.write_to(to, Format::new().compression(compression))), vec![7]].concat();
            let mut rest = &bytes[..];
            assert_eq!(
                (BootstrapKeys::read_from(&parameters, &mut rest).unwrap(), rest),
                (keys.clone(), &[7][..])
            );
            assert!(bytes.len() as f64 <= 0.52 * bootstrapping.report().unwrap().key_bytes as f64);
        }
    }
}

#[test]
fn repeating_is_one_bit_of_the_parameters_and_names_their_keys() {
    let [plain, repeating] =
        [false, true].map(|flag| tiny(64).real(true).repeating(flag).parameters().unwrap());
    let [before, after] = [&plain, &repeating].map(|own| written(|to| own.write_to(to, Format::new())));
    let changes: Vec<_> = before.iter().zip(&after).filter(|(a, b)| a != b).collect();
    assert_eq!((changes, before.len()), (vec![(&1, &3)], after.len()));
    let keys = written(|to| SecretKey::generate(&plain)?.bootstrap_keys()?.write_to(to, Format::new()));
    assert_refused(
        BootstrapKeys::read_from(&repeating, &*keys),
        &["other parameters", "repeating real slots"],
    );
}

/// The file's first key: after the header, the layout, the fingerprint, its number and its element.
const FIRST_SHAPE: usize = 16 + 16 + 32 + 16;

// Lattigo's SECURITY.md.
#[test]
fn the_key_to_the_sparse_secret_has_exactly_two_rows() {
    let keys = SecretKey::generate(&tiny(64).parameters().unwrap()).unwrap().bootstrap_keys().unwrap();
    let bytes = written(|to| keys.write_to(to, Format::new()));
    let word = |at: usize| u64::from_le_bytes(bytes[at..at + 8].try_into().unwrap()) as usize;
    assert_eq!(
        (word(FIRST_SHAPE), word(FIRST_SHAPE + 8), word(8)),
        (1, 2, FIRST_SHAPE + 16 + 2 * 64 * 8 + 65)
    );
}

#[test]
fn a_strangers_file_is_refused_or_harmless() {
    let parameters = tiny(16).secret_weight(8).parameters().unwrap();
    let secret = SecretKey::generate(&parameters).unwrap();
    let (keys, description) = (
        written(|to| secret.bootstrap_keys()?.write_to(to, Format::new())),
        written(|to| parameters.write_to(to, Format::new())),
    );
    let read = |bytes: &[u8]| BootstrapKeys::read_from(&parameters, bytes);

    let first = u64::from_le_bytes(keys[8..16].try_into().unwrap()) as usize;
    assert_refused(read(&keys[..first]), &["the number of keys is 1"]);
    assert_refused(read(&keys[..keys.len() - 1]), &["ends after"]);
    assert_refused(read(&keys[first..]), &["a key's number"]);
    assert_refused(read(&description), &["set of parameters where a set of bootstrapping keys"]);
    assert_refused(
        read(&written(|to| secret.relin_key()?.write_to(to, Format::new()))),
        &["relinearization key where"],
    );
    assert_refused(GaloisKeys::read_from(&parameters, &*keys), &["set of bootstrapping keys where"]);
    assert_refused(
        BootstrapKeys::read_from(&tiny(16).secret_weight(9).parameters().unwrap(), &*keys),
        &["other parameters"],
    );
    let with_row = |byte: u8| [&keys[..FIRST_SHAPE + 16], &[byte; 128], &keys[FIRST_SHAPE + 144..]].concat();
    assert_refused(read(&with_row(0)), &["where a real one is random"]);
    assert_refused(read(&with_row(0xff)), &["a residue"]);
    for at in 0..FIRST_SHAPE + 16 {
        let mut damaged = keys.clone();
        damaged[at] ^= 0x40;
        assert!(read(&damaged).is_err(), "byte {at}");
    }

    // The last fields say how the chain is divided. Whatever is still accepted must work.
    for (at, flip) in
        (description.len() - 14 * 8..description.len()).flat_map(|at| [1, 2, 0x80].map(|flip| (at, flip)))
    {
        let mut damaged = description.clone();
        damaged[at] ^= flip;
        let Ok(other) = read_parameters(&damaged) else { continue };
        assert_ne!(other, parameters);
        let secret = SecretKey::generate(&other).unwrap();
        if let Ok(e) =
            vulkhe::Evaluator::new(&other).unwrap().with_bootstrap_keys(&secret.bootstrap_keys().unwrap())
        {
            let zero = e.upload(&secret.encrypt_zero(other.scale(), other.top_level()).unwrap()).unwrap();
            let found = secret
                .decrypt(&e.download(&e.bootstrap(&zero).unwrap()).unwrap())
                .unwrap()
                .decode_checked()
                .unwrap();
            assert!(found[0].abs() < other.bootstrap_report().unwrap().max_value / 16.0, "{other}");
        }
    }
}
