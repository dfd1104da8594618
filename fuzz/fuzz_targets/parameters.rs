//! Any parameters that load must survive a round trip, and make a key.

#![no_main]

use vulkhe::{Format, ParametersBuilder, SecretKey, Security};
use vulkhe_fuzz::{SECRETS, seed_corpus, written};

fn read(bytes: &[u8]) -> vulkhe::Result<vulkhe::Parameters> {
    ParametersBuilder::read_from(bytes)?.security(Security::None).table_limit(1 << 16).build()
}

fn seeds(format: Format) -> Vec<Vec<u8>> {
    SECRETS.iter().map(|secret| written(|out| secret.parameters().write_to(out, format))).collect()
}

libfuzzer_sys::fuzz_target!(init: seed_corpus("parameters", seeds), |bytes: &[u8]| {
    if let Ok(parameters) = read(bytes) {
        assert_eq!(read(&written(|out| parameters.write_to(out, Format::new()))).unwrap(), parameters);
        SecretKey::generate(&parameters).unwrap().public_key().unwrap();
    }
});
