//! Packed residues: their layout, sizes and refusals. `files.rs` has round trips and damage in every format.

use vulkhe::backend::packed_ciphertext_bytes;
use vulkhe::{
    BootstrapKeys, Bootstrapping, Ciphertext, Compression, Format, GaloisKeys, Parameters, Plaintext,
    PublicKey, RelinKey, Result, SecretKey, Security, tenseal,
};

/// Where a ciphertext's residues start.
const RESIDUES: usize = 105;

fn packed() -> Format {
    Format::new().packed(true)
}

fn secret(degree: usize) -> SecretKey {
    let builder = Parameters::builder(degree).prime_bits(&[60, 21, 33, 60]).security(Security::None);
    SecretKey::generate(&builder.build().unwrap()).unwrap()
}

fn written(write: impl FnOnce(&mut Vec<u8>) -> Result<()>) -> Vec<u8> {
    let mut bytes = Vec::new();
    write(&mut bytes).unwrap();
    bytes
}

#[track_caller]
fn assert_refused<T>(outcome: Result<T>, words: &str) {
    let message = outcome.map(drop).unwrap_err().to_string();
    assert!(message.contains(words), "{message}");
}

#[test]
fn a_ciphertext_has_the_promised_size_and_its_fields_stay_in_place() {
    // The larger ring's rows are written in several chunks.
    for secret in [secret(16), secret(8192)] {
        let parameters = secret.parameters();
        for (level, seeded) in (0..3).flat_map(|level| [(level, false), (level, true)]) {
            let ciphertext = secret.encrypt_zero(1e6, level).unwrap();
            let [whole, bytes] = [Format::new(), packed()]
                .map(|format| written(|to| ciphertext.write_to(to, format.seeded(seeded))));
            assert_eq!(bytes.len() as u64, packed_ciphertext_bytes(parameters, level, seeded));
            assert_eq!((bytes[5], &bytes[8..16]), (0x80, &(bytes.len() as u64).to_le_bytes()[..]));
            for same in [0..5, 6..8, 16..89, 97..RESIDUES + 7] {
                assert_eq!(bytes[same.clone()], whole[same]);
            }
            assert_eq!(Ciphertext::read_from(parameters, &*bytes).unwrap(), ciphertext);
        }
    }
}

#[test]
fn a_residue_at_or_above_its_prime_is_refused() {
    let secret = secret(16);
    let (parameters, prime) = (secret.parameters(), secret.parameters().primes()[1]);
    let bytes = written(|to| secret.encrypt_zero(1e6, 2)?.write_to(to, packed()));
    for index in [0, 5, 15] {
        let with = |residue: u64| {
            let mut bytes = bytes.clone();
            for bit in 0..21 {
                let at = 8 * RESIDUES + 16 * 60 + index * 21 + bit;
                bytes[at / 8] = bytes[at / 8] & !(1 << (at % 8)) | ((residue >> bit & 1) as u8) << (at % 8);
            }
            Ciphertext::read_from(parameters, &*bytes)
        };
        assert_eq!(with(prime - 1).unwrap().residues()[16 + index], prime - 1);
        [prime, (1 << 21) - 1].into_iter().for_each(|residue| assert_refused(with(residue), "a residue"));
    }
}

#[test]
fn zeroed_keys_are_refused() {
    let secret = secret(256);
    let (parameters, format, rows) =
        (secret.parameters(), packed().seeded(true), 256 * (60 + 21 + 33 + 60) / 8);
    // The last digit's residues, which its seed and `after` more bytes follow.
    let zeroed = |mut bytes: Vec<u8>, after: usize| {
        let end = bytes.len() - after - 81;
        bytes[end - rows..end].fill(0);
        bytes
    };
    let public = zeroed(written(|to| secret.public_key()?.write_to(to, format)), 0);
    assert_refused(PublicKey::read_from(parameters, &*public), "a real one is random");
    let relin = zeroed(written(|to| secret.relin_key()?.write_to(to, format)), 0);
    assert_refused(RelinKey::read_from(parameters, &*relin), "a real one is random");
    let galois = zeroed(written(|to| secret.galois_keys(&[1])?.write_to(to, format)), 254 * 8);
    assert_refused(GaloisKeys::read_from(parameters, &*galois), "a real one is random");
}

#[test]
fn bootstrapping_keys_are_packed_too() {
    let bootstrapping = Bootstrapping::small(1.0).degree(64).levels(1, 32).security(Security::None);
    let parameters = bootstrapping.slots(4).repeating(true).parameters().unwrap();
    let keys = SecretKey::generate(&parameters).unwrap().bootstrap_keys().unwrap();
    let [whole, bytes] = [Format::new(), packed()].map(|format| written(|to| keys.write_to(to, format)));
    let read = |bytes: &[u8]| BootstrapKeys::read_from(&parameters, bytes);
    assert!(read(&bytes).unwrap() == keys && bytes.len() < whole.len() * 3 / 4);
    (0..bytes.len()).step_by(997).for_each(|kept| assert!(read(&bytes[..kept]).is_err()));
    // The first key's first row, of 38 bits.
    let with_row = |byte: u8| [&bytes[..96], &[byte; 304], &bytes[400..]].concat();
    assert_refused(read(&with_row(0)), "a real one is random");
    assert_refused(read(&with_row(0xff)), "a residue");
    assert_refused(keys.write_to(Vec::new(), packed().compression(Compression::Zlib)), "Zlib");
}

#[test]
fn packing_excludes_compression_and_leaves_other_objects_alone() {
    let secret = secret(16);
    let parameters = secret.parameters();
    let plaintext = Plaintext::encode(parameters, &[1.0], 1e6).unwrap();
    let (ciphertext, mut untouched) = (secret.encrypt(&plaintext).unwrap(), Vec::new());
    assert_refused(
        ciphertext.write_to(&mut untouched, packed().compression(Compression::Zstd)),
        "packed(false)",
    );
    assert!(untouched.is_empty());

    let vector = tenseal::Vector::new(vec![ciphertext.clone()], vec![1], 1e6).unwrap();
    let mut context = tenseal::Context::new(parameters);
    context.public_key = Some(secret.public_key().unwrap());
    let others = |format| {
        [
            written(|to| parameters.write_to(to, format)),
            written(|to| plaintext.write_to(to, format)),
            written(|to| secret.write_to(to, format)),
            vector.to_bytes(format).unwrap(),
            context.to_bytes(format).unwrap(),
        ]
    };
    assert_eq!(others(packed()), others(Format::new()));

    let marked = |mut bytes: Vec<u8>, at: usize, mode: u8| {
        bytes[at] = mode;
        bytes
    };
    let bytes = written(|to| ciphertext.write_to(to, packed()));
    let plain = marked(written(|to| plaintext.write_to(to, packed())), 5, 0x80);
    assert_refused(Plaintext::read_from(parameters, &*plain), "never packed");
    assert_refused(Plaintext::read_from(parameters, &*bytes), "ciphertext where");
    assert_refused(Ciphertext::read_from(parameters, &*marked(bytes.clone(), 5, 0x82)), "compression mode");
    assert_refused(Ciphertext::read_from(parameters, &*marked(bytes.clone(), 86, 0x80)), "an inner header");
    assert!(Ciphertext::read_from(parameters, &*marked(bytes, 5, 0)).is_err());
}
