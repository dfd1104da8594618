//! Bootstrapping's parameters and keys.

#![no_main]

use std::sync::LazyLock;

use vulkhe::{BootstrapKeys, Bootstrapping, Format, Parameters, ParametersBuilder, SecretKey, Security};
use vulkhe_fuzz::{seed_corpus, written};

static PARAMETERS: LazyLock<Parameters> = LazyLock::new(|| {
    let tiny = Bootstrapping::small(1.0).degree(16).secret_weight(8).levels(1, 32).layers(&[3], &[3]);
    tiny.digits(1).security(Security::None).parameters().unwrap()
});

fn seeds(format: Format) -> Vec<Vec<u8>> {
    let keys = SecretKey::generate(&PARAMETERS).unwrap().bootstrap_keys().unwrap();
    vec![written(|to| PARAMETERS.write_to(to, format)), written(|to| keys.write_to(to, format))]
}

libfuzzer_sys::fuzz_target!(init: seed_corpus("bootstrap", seeds), |bytes: &[u8]| {
    let build = |builder: ParametersBuilder| builder.security(Security::None).table_limit(1 << 20).build();
    if let Ok(parameters) = ParametersBuilder::read_from(bytes).and_then(build) {
        let _ = parameters.bootstrap_report();
    }
    if let Ok(keys) = BootstrapKeys::read_from(&PARAMETERS, bytes) {
        let again = BootstrapKeys::read_from(&PARAMETERS, &*written(|to| keys.write_to(to, Format::new())));
        assert_eq!(again.unwrap(), keys);
    }
});
