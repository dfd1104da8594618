//! Files: round trips, damage of every kind, ordinary mistakes, and saving.

use std::io::{self, Read};
use std::sync::LazyLock;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use vulkhe::{
    Ciphertext, Compression, Error, FileError, Format, GaloisKeys, ObjectKind, Parameters, ParametersBuilder,
    Plaintext, PublicKey, RelinKey, Result, SecretKey, Security, tenseal,
};

const KINDS: [ObjectKind; 7] = {
    use ObjectKind::*;
    [Parameters, Plaintext, Ciphertext, SecretKey, PublicKey, RelinKey, GaloisKeys]
};
const COMPRESSIONS: [Compression; 3] = [Compression::None, Compression::Zlib, Compression::Zstd];

fn small(bits: &[u32]) -> ParametersBuilder {
    Parameters::builder(16).prime_bits(bits).security(Security::None)
}

struct Objects {
    parameters: Parameters,
    plaintext: Plaintext,
    ciphertext: Ciphertext,
    secret: SecretKey,
    public: PublicKey,
    relin: RelinKey,
    galois: GaloisKeys,
}

impl Objects {
    fn new(builder: ParametersBuilder) -> Self {
        let parameters = builder.build().unwrap();
        let secret = SecretKey::generate(&parameters).unwrap();
        let plaintext = Plaintext::encode_at(&parameters, &[1.0, -2.0], parameters.scale(), 1).unwrap();
        let (ciphertext, public) = (secret.encrypt(&plaintext).unwrap(), secret.public_key().unwrap());
        let (relin, galois) = (secret.relin_key().unwrap(), secret.galois_keys(&[1, -2]).unwrap());
        Self { parameters, plaintext, ciphertext, secret, public, relin, galois }
    }

    fn bytes(&self, kind: ObjectKind, format: Format) -> Vec<u8> {
        let mut out = Vec::new();
        match kind {
            ObjectKind::Parameters => self.parameters.write_to(&mut out, format),
            ObjectKind::Plaintext => self.plaintext.write_to(&mut out, format),
            ObjectKind::Ciphertext => self.ciphertext.write_to(&mut out, format),
            ObjectKind::SecretKey => self.secret.write_to(&mut out, format),
            ObjectKind::PublicKey => self.public.write_to(&mut out, format),
            ObjectKind::RelinKey => self.relin.write_to(&mut out, format),
            _ => self.galois.write_to(&mut out, format),
        }
        .unwrap();
        out
    }

    /// Reads an object and writes it again.
    fn copy(&self, kind: ObjectKind, input: impl Read, format: Format) -> Result<Vec<u8>> {
        let (parameters, mut out) = (&self.parameters, Vec::new());
        match kind {
            ObjectKind::Parameters => ParametersBuilder::read_from(input)?
                .security(Security::None)
                .build()?
                .write_to(&mut out, format),
            ObjectKind::Plaintext => Plaintext::read_from(parameters, input)?.write_to(&mut out, format),
            ObjectKind::Ciphertext => Ciphertext::read_from(parameters, input)?.write_to(&mut out, format),
            ObjectKind::SecretKey => SecretKey::read_from(parameters, input)?.write_to(&mut out, format),
            ObjectKind::PublicKey => PublicKey::read_from(parameters, input)?.write_to(&mut out, format),
            ObjectKind::RelinKey => RelinKey::read_from(parameters, input)?.write_to(&mut out, format),
            _ => GaloisKeys::read_from(parameters, input)?.write_to(&mut out, format),
        }?;
        Ok(out)
    }

    fn refusal(&self, kind: ObjectKind, input: &[u8]) -> Error {
        self.copy(kind, input, Format::new()).unwrap_err()
    }
}

static SEAL: LazyLock<Objects> = LazyLock::new(|| Objects::new(small(&[50, 30, 30, 50])));
static HYBRID: LazyLock<Objects> = LazyLock::new(|| Objects::new(small(&[50, 30, 30, 50, 50]).hybrid(2, 2)));

fn any_file() -> impl Strategy<Value = (bool, ObjectKind, Format)> {
    let storages = COMPRESSIONS.map(|compression| Format::new().compression(compression));
    let storage = prop::sample::select([&storages[..], &[Format::new().packed(true)]].concat());
    let format = (storage, any::<bool>(), prop::option::of(0..9u8)).prop_map(|(storage, seeded, minor)| {
        let format = storage.seeded(seeded);
        minor.map_or(format, |minor| format.seal4(minor))
    });
    (any::<bool>(), prop::sample::select(&KINDS[..]), format)
}

fn objects(hybrid: bool) -> &'static Objects {
    if hybrid { &HYBRID } else { &SEAL }
}

/// Gives one byte at a time, and is interrupted before each.
struct Trickle<'a>(&'a [u8], bool);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1 = !self.1;
        if self.1 { Err(io::ErrorKind::Interrupted.into()) } else { self.0.by_ref().take(1).read(buffer) }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1500, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn objects_survive_every_format_and_leave_the_stream_after_them((hybrid, kind, format) in any_file()) {
        let objects = objects(hybrid);
        let stream = [objects.bytes(kind, format), objects.bytes(kind, format), b"rest".to_vec()].concat();
        let mut reader = Trickle(&stream, false);
        prop_assert_eq!(objects.copy(kind, &mut reader, Format::new()).unwrap(), objects.bytes(kind, Format::new()));
        prop_assert_eq!(objects.copy(kind, &mut reader.0, format).unwrap(), objects.bytes(kind, format));
        prop_assert_eq!(reader.0, b"rest");
    }

    #[test]
    fn a_file_cut_anywhere_is_called_truncated((hybrid, kind, format) in any_file(), cut: prop::sample::Index) {
        let bytes = objects(hybrid).bytes(kind, format);
        let kept = 1 + cut.index(bytes.len() - 1);
        let expected = FileError::Truncated { expected: if kept < 16 { 16 } else { bytes.len() as u64 }, found: kept as u64 };
        let error = objects(hybrid).refusal(kind, &bytes[..kept]);
        prop_assert!(matches!(&error, Error::File(found) if *found == expected), "{error}");
    }

    // Files have no integrity, so a changed residue may load. What loads must be a sound object.
    #[test]
    fn a_mutated_file_is_refused_or_is_valid((hybrid, kind, format) in any_file(), changes in prop::collection::vec((0..400usize, any::<u8>()), 1..4)) {
        let (objects, mut bytes) = (objects(hybrid), objects(hybrid).bytes(kind, format));
        let length = bytes.len();
        changes.into_iter().for_each(|(at, byte)| bytes[at % length] = byte);
        match objects.copy(kind, &bytes[..], Format::new()) {
            Ok(copy) => prop_assert_eq!(objects.copy(kind, &copy[..], Format::new()).unwrap(), copy),
            Err(error) => prop_assert!(!matches!(error, Error::Io { .. }), "{error}"),
        }
    }
}

#[test]
fn every_object_in_the_wrong_place_is_named() {
    for (objects, compression) in [&*SEAL, &*HYBRID]
        .into_iter()
        .flat_map(|objects| COMPRESSIONS.map(|compression| (objects, compression)))
    {
        for (found, expected) in KINDS
            .into_iter()
            .flat_map(|found| KINDS.map(|expected| (found, expected)))
            .filter(|(a, b)| a != b)
        {
            // With no parameters to compare with, a key cannot be told from the value that it is stored as.
            let found_as = match (expected, found) {
                (ObjectKind::Parameters, ObjectKind::SecretKey) => ObjectKind::Plaintext,
                (ObjectKind::Parameters, ObjectKind::PublicKey) => ObjectKind::Ciphertext,
                _ => found,
            };
            let error =
                objects.refusal(expected, &objects.bytes(found, Format::new().compression(compression)));
            assert!(
                matches!(&error, Error::File(error) if *error == FileError::WrongObject { expected, found: found_as }),
                "{found} as {expected}: {error}"
            );
        }
    }
}

#[test]
fn large_files_are_named_as_well_as_small_ones() {
    let objects = Objects::new(Parameters::builder(4096).prime_bits(&[40, 29, 40]));
    let compressed = objects.bytes(ObjectKind::Ciphertext, Format::new().compression(Compression::Zstd));
    let error = objects.refusal(ObjectKind::Parameters, &compressed);
    assert!(
        matches!(error, Error::File(FileError::WrongObject { found: ObjectKind::Ciphertext, .. })),
        "{error}"
    );
    // At this degree, the start of a set of Galois keys resembles a ciphertext's.
    let error = objects
        .refusal(ObjectKind::GaloisKeys, &objects.bytes(ObjectKind::GaloisKeys, Format::new())[..1000]);
    assert!(matches!(error, Error::File(FileError::Truncated { .. })), "{error}");
}

#[test]
fn with_one_prime_a_value_is_still_not_taken_for_a_key() {
    let parameters = small(&[50]).build().unwrap();
    let (plaintext, mut plain, mut cipher) =
        (Plaintext::encode(&parameters, &[1.0], 1e6).unwrap(), Vec::new(), Vec::new());
    plaintext.write_to(&mut plain, Format::new()).unwrap();
    SecretKey::generate(&parameters)
        .unwrap()
        .encrypt(&plaintext)
        .unwrap()
        .write_to(&mut cipher, Format::new())
        .unwrap();
    for error in [
        SecretKey::read_from(&parameters, &plain[..]).unwrap_err(),
        PublicKey::read_from(&parameters, &cipher[..]).unwrap_err(),
    ] {
        assert!(matches!(error, Error::File(FileError::WrongObject { .. })), "{error}");
    }
}

#[test]
fn things_that_are_not_seal_files_are_named() {
    let utf16: Vec<u8> = "\u{feff}XqEQAwYAAAA".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let mangled = String::from_utf8_lossy(&SEAL.bytes(ObjectKind::Ciphertext, Format::new())).into_owned();
    let wrapped = tenseal::Vector::new(vec![SEAL.ciphertext.clone()], vec![2], 1e9)
        .unwrap()
        .to_bytes(Format::new())
        .unwrap();
    for (input, cause) in [
        (&b""[..], "empty"),
        (b"XqEQAwYAAABpAgAAAAAAAA==\n", "base64"),
        (b"b'XqEQAwYAAABpAgAAAAAAAA=='", "base64"),
        (&utf16, "base64"),
        (b"5EA110030600000069020000", "hexadecimal"),
        (b"{\"error\": \"not found\"}", "it is text"),
        (b"\x1f\x8b\x08\x00", "archive"),
        (mangled.as_bytes(), "binary mode"),
        (&wrapped, "TenSEAL"),
        (b"\x5e\xa1\x10\x03\x05\0\0\0\x10\0\0\0\0\0\0\0", "SEAL 3.5"),
        (b"\x5e\xa1\x10\x05\x00\0\0\0\x10\0\0\0\0\0\0\0", "SEAL 5.0"),
        (b"VKHE\0\0\x03\0\x10\0\0\0\0\0\0\0", "version 3 of vulkhe's hybrid format"),
    ] {
        let message = SEAL.refusal(ObjectKind::Ciphertext, input).to_string();
        assert!(message.contains(cause), "{message}");
    }
    for (input, cause) in [
        (&b""[..], "empty"),
        (b"CiQIARIg", "text"),
        (b"\x5e\xa1\x10", "bare SEAL object"),
        (&wrapped, "not a TenSEAL context"),
    ] {
        let message = tenseal::Context::from_bytes(input).unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn files_for_other_parameters_are_refused_by_name() {
    let other = Objects::new(small(&[51, 30, 30, 50]));
    let other_layout = Objects::new(small(&[50, 30, 30, 50]).hybrid(2, 1));
    let cases = KINDS[1..]
        .iter()
        .map(|&kind| (&other, kind))
        .chain([(&other_layout, ObjectKind::RelinKey), (&other_layout, ObjectKind::GaloisKeys)]);
    for (objects, kind) in cases {
        let error = SEAL.refusal(kind, &objects.bytes(kind, Format::new()));
        assert!(matches!(error, Error::OtherParameters { object, .. } if object == kind), "{error}");
    }
}

#[test]
fn a_residue_at_its_prime_is_refused_in_every_object() {
    for &kind in &KINDS[1..] {
        let mut bytes = SEAL.bytes(kind, Format::new());
        // The last residue of a set of Galois keys comes before its absent entries.
        let absent = if kind == ObjectKind::GaloisKeys { 15 - SEAL.galois.elements()[1] / 2 } else { 0 };
        let prime = SEAL.parameters.primes()
            [if matches!(kind, ObjectKind::Plaintext | ObjectKind::Ciphertext) { 1 } else { 3 }];
        let at = bytes.len() - 8 * (absent + 1);
        for (value, loads) in [(prime - 1, true), (prime, false)] {
            bytes[at..at + 8].copy_from_slice(&value.to_le_bytes());
            assert_eq!(SEAL.copy(kind, &bytes[..], Format::new()).is_ok(), loads, "{kind}");
        }
    }
}

#[test]
fn parameters_are_checked_for_security_and_size_before_tables_are_built() {
    assert!(matches!(
        Parameters::read_from(&SEAL.bytes(ObjectKind::Parameters, Format::new())[..]),
        Err(Error::Insecure { degree: 16, .. })
    ));

    let primes = vulkhe_host_ref::generate_primes(131072, &[40; 65]).unwrap();
    let mut bytes = Vec::new();
    Parameters::builder(16)
        .primes(&primes)
        .security(Security::None)
        .build()
        .unwrap()
        .write_to(&mut bytes, Format::new())
        .unwrap();
    bytes[17..25].copy_from_slice(&131072u64.to_le_bytes());
    assert!(matches!(
        Parameters::read_from(&bytes[..]),
        Err(Error::TablesTooLarge { primes: 65, limit: 0x1000_0000, .. })
    ));
}

#[test]
fn a_vector_of_many_zero_ciphertexts_is_a_bomb() {
    let parameters = Parameters::new(8192, &[60, 40, 40, 60]).unwrap();
    let mut bytes = Vec::new();
    SecretKey::generate(&parameters)
        .unwrap()
        .encrypt_zero(1e9, 2)
        .unwrap()
        .write_to(&mut bytes, Format::new())
        .unwrap();
    bytes[105..].fill(0);
    let zero = Ciphertext::read_from(&parameters, &bytes[..]).unwrap();
    let message = tenseal::Vector::new(vec![zero; 100], vec![1; 100], 1e9)
        .unwrap()
        .to_bytes(Format::new().compression(Compression::Zstd))
        .unwrap();
    assert!(matches!(
        tenseal::Vector::from_bytes(&parameters, &message),
        Err(Error::File(FileError::Bomb { .. }))
    ));
}

// Version 1 of our own format, byte by byte. Later releases must go on reading this.
#[test]
fn hybrid_files_have_their_documented_layout() {
    let words = |words: &[u64]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
    let modulus = |value| [&b"\x5e\xa1\x10\x03\x06\0\0\0"[..], &words(&[24, value])].concat();
    let file = [
        b"VKHE\0\0\x01\0".to_vec(),
        words(&[145, 2, 1]),
        vec![2],
        words(&[16, 3]),
        [97, 193, 257, 0].map(modulus).concat(),
    ]
    .concat();
    let parameters =
        ParametersBuilder::read_from(&file[..]).unwrap().security(Security::None).build().unwrap();
    assert_eq!((parameters.primes(), parameters.hybrid()), (&[97, 193, 257][..], Some((2, 1))));
    assert_eq!(HYBRID.copy(ObjectKind::Parameters, &file[..], Format::new()).unwrap(), file);

    let key = HYBRID.bytes(ObjectKind::RelinKey, Format::new());
    let digit = HYBRID.bytes(ObjectKind::PublicKey, Format::new());
    let start = [
        b"VKHE\0\0\x01\0".to_vec(),
        words(&[80 + 2 * digit.len() as u64, 2, 2]),
        digit[16..48].to_vec(),
        words(&[1, 2]),
        digit[..105].to_vec(),
    ]
    .concat();
    assert!(key.starts_with(&start));
}

#[cfg(unix)]
#[test]
fn saving_is_atomic_and_a_secret_is_its_owners_alone() {
    use std::fs;
    use std::os::unix::fs::{MetadataExt, PermissionsExt};

    let folder = tempfile::tempdir().unwrap();
    let (path, link) = (folder.path().join("key"), folder.path().join("link"));
    fs::write(&path, "old").unwrap();
    fs::set_permissions(&path, fs::Permissions::from_mode(0o644)).unwrap();
    std::os::unix::fs::symlink(&path, &link).unwrap();
    let mut earlier_reader = fs::File::open(&path).unwrap();

    SEAL.secret.save(&link, Format::new()).unwrap();
    assert_eq!(fs::metadata(&path).unwrap().mode() & 0o777, 0o600);
    assert_eq!(io::read_to_string(&mut earlier_reader).unwrap(), "old");
    assert!(link.is_symlink());
    assert_eq!(
        SecretKey::load(&SEAL.parameters, &path).unwrap().decrypt(&SEAL.ciphertext).unwrap(),
        SEAL.secret.decrypt(&SEAL.ciphertext).unwrap()
    );

    for bad in [folder.path().to_owned(), folder.path().join("missing/file")] {
        assert!(
            matches!(SEAL.ciphertext.save(&bad, Format::new()), Err(Error::Io { path: Some(named), .. }) if named == bad)
        );
    }
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 2);
}
