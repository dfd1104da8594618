//! Every reader of plaintexts, ciphertexts and keys. What loads must survive a round trip and use.

#![no_main]

use vulkhe::{Ciphertext, Format, GaloisKeys, Plaintext, PublicKey, RelinKey, SecretKey};
use vulkhe_fuzz::{SECRETS, seed_corpus, written};

fn seeds(format: Format) -> Vec<Vec<u8>> {
    let files = |secret: &SecretKey| {
        let plaintext = Plaintext::encode(secret.parameters(), &[1.0], 1e6).unwrap();
        [
            written(|out| plaintext.write_to(out, format)),
            written(|out| secret.encrypt(&plaintext)?.write_to(out, format)),
            written(|out| secret.write_to(out, format)),
            written(|out| secret.public_key()?.write_to(out, format)),
            written(|out| secret.relin_key()?.write_to(out, format)),
            written(|out| secret.galois_keys(&[1])?.write_to(out, format)),
        ]
    };
    SECRETS.iter().flat_map(files).collect()
}

fn read_all(secret: &SecretKey, bytes: &[u8]) {
    let (parameters, format) = (secret.parameters(), Format::new().seeded(true));
    macro_rules! round_trip {
        ($kind:ident) => {
            $kind::read_from(parameters, bytes).inspect(|value| {
                let again = $kind::read_from(parameters, &written(|out| value.write_to(out, format))[..]);
                assert_eq!(&again.unwrap(), value);
            })
        };
    }
    let _ = round_trip!(Plaintext).and_then(|plaintext| plaintext.decode());
    let _ = round_trip!(Ciphertext).and_then(|ciphertext| secret.decrypt(&ciphertext)?.decode());
    let _ = round_trip!(PublicKey).and_then(|key| key.encrypt_zero(1e6, 0));
    let _ = round_trip!(RelinKey);
    let _ = round_trip!(GaloisKeys).map(|keys| keys.steps());
    let _ = SecretKey::read_from(parameters, bytes).and_then(|key| key.public_key());
}

libfuzzer_sys::fuzz_target!(init: seed_corpus("objects", seeds), |bytes: &[u8]| {
    SECRETS.iter().for_each(|secret| read_all(secret, bytes));
});
