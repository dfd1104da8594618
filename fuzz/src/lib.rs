//! Small real objects, which the targets read for and which start their corpora.

use std::sync::LazyLock;

use vulkhe::{Compression, Format, Parameters, SecretKey, Security};

/// SEAL's layout and a hybrid one.
pub static SECRETS: LazyLock<[SecretKey; 2]> = LazyLock::new(|| {
    [(1, 1), (2, 2)].map(|(special, digit)| {
        let builder = Parameters::builder(16).prime_bits(&[50, 30, 50, 50]).hybrid(special, digit);
        SecretKey::generate(&builder.security(Security::None).build().unwrap()).unwrap()
    })
});

/// Writes what `make` returns for each format to `corpus/<target>`, where the fuzzer finds it.
pub fn seed_corpus(target: &str, make: impl Fn(Format) -> Vec<Vec<u8>>) {
    let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    std::fs::create_dir_all(&folder).unwrap();
    let compressed =
        [Compression::None, Compression::Zlib, Compression::Zstd].map(|mode| Format::new().compression(mode));
    let formats = compressed.into_iter().flat_map(|format| [format, format.seeded(true).seal4(4)]);
    for (number, file) in formats.flat_map(make).enumerate() {
        std::fs::write(folder.join(format!("seed-{number}")), file).unwrap();
    }
}

/// What an object's `write_to` writes.
pub fn written(write: impl FnOnce(&mut Vec<u8>) -> vulkhe::Result<()>) -> Vec<u8> {
    let mut bytes = Vec::new();
    write(&mut bytes).unwrap();
    bytes
}
