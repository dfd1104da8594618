//! Other libraries' wrappers around SEAL's objects, and keys that are not random.

use vulkhe::tenseal::{Tensor, Vector};
use vulkhe::{
    Ciphertext, Compression, Error, FileError, Format, Parameters, PublicKey, RelinKey, SecretKey, Security,
};

fn secret() -> SecretKey {
    let builder = Parameters::builder(256).prime_bits(&[50, 30, 50]).security(Security::None);
    SecretKey::generate(&builder.build().unwrap()).unwrap()
}

fn written(write: impl FnOnce(&mut Vec<u8>, Format) -> vulkhe::Result<()>) -> Vec<u8> {
    let mut bytes = Vec::new();
    write(&mut bytes, Format::new()).unwrap();
    bytes
}

/// A file whose last `rows` rows of residues start with `count` rows of `word`.
fn with_rows(mut bytes: Vec<u8>, rows: usize, count: usize, word: u64) -> Vec<u8> {
    let start = bytes.len() - rows * 256 * 8;
    bytes[start..].as_chunks_mut().0[..count * 256].fill(word.to_le_bytes());
    bytes
}

#[test]
fn keys_that_would_publish_a_message_are_refused() {
    let secret = secret();
    let (parameters, public) = (secret.parameters(), secret.public_key().unwrap());
    let is_weak = |error: Option<Error>| {
        error.is_some_and(|error| error.to_string().contains("where a real one is random"))
    };
    // A row of one word is that constant, and one row is enough to read a message by.
    for (count, word) in [(3, 0), (1, 0), (3, 1), (1, 5)] {
        let bytes = with_rows(written(|to, format| public.write_to(to, format)), 6, count, word);
        assert!(is_weak(PublicKey::read_from(parameters, &*bytes).err()), "{count} rows of {word}");
        let bytes = with_rows(written(|to, format| secret.write_to(to, format)), 3, count, word);
        assert!(is_weak(SecretKey::read_from(parameters, &*bytes).err()), "{count} rows of {word}");
    }
    let bytes = with_rows(written(|to, format| secret.relin_key()?.write_to(to, format)), 6, 6, 0);
    assert!(is_weak(RelinKey::read_from(parameters, &*bytes).err()));
}

#[test]
fn a_pyfhel_context_is_read() {
    let parameters = Parameters::new(4096, &[40, 30, 39]).unwrap();
    for (level, sizes) in [(128i32, &[40i32, 30, 39][..]), (0, &[40, 30, 39]), (256, &[])] {
        let mut bytes = [&level.to_le_bytes()[..], &(sizes.len() as u64).to_le_bytes()].concat();
        bytes.extend(sizes.iter().flat_map(|size| size.to_le_bytes()).chain(2f64.powi(30).to_le_bytes()));
        parameters.write_to(&mut bytes, Format::new().seal4(1).compression(Compression::Zstd)).unwrap();
        let mut twice = &bytes.repeat(2)[..];
        assert_eq!(
            [(); 2].map(|()| Parameters::read_from(&mut twice).unwrap()),
            [(); 2].map(|()| parameters.clone())
        );

        for length in 12..bytes.len() {
            let error = Parameters::read_from(&bytes[..length]).unwrap_err();
            assert!(matches!(error, Error::File(FileError::Truncated { .. })), "{length}: {error}");
        }
        assert!(Ciphertext::read_from(&parameters, &*bytes).unwrap_err().to_string().contains("Pyfhel"));
    }
}

#[test]
fn tensors_and_vectors_come_back_as_what_they_were() {
    let secret = secret();
    let parameters = secret.parameters();
    let shapes: [(&[usize], bool); 6] =
        [(&[2, 1], false), (&[], false), (&[2, 3], false), (&[3, 1], true), (&[5], true), (&[2, 1, 3], true)];
    for (shape, batch) in shapes {
        let values: Vec<f64> = (1..=shape.iter().product::<usize>()).map(|n| n as f64).collect();
        let tensor =
            Tensor::encrypt(parameters, &values, shape, batch, 1e9, |plain| secret.encrypt(plain)).unwrap();
        let bytes = tensor.to_bytes(Format::new()).unwrap();
        assert_eq!(Tensor::from_bytes(parameters, &bytes).unwrap(), tensor);
        assert_eq!(tensor.decrypt(&secret).unwrap().iter().map(|x| x.round()).collect::<Vec<_>>(), values);
        assert!(
            matches!(Vector::from_bytes(parameters, &bytes), Err(Error::File(FileError::TensealTensor))),
            "{shape:?}"
        );
    }
    let zero = secret.encrypt_zero(1e9, 1).unwrap();
    for lengths in [vec![2, 1], vec![3]] {
        let bytes = Vector::new(vec![zero.clone(); lengths.len()], lengths, 1e9)
            .unwrap()
            .to_bytes(Format::new())
            .unwrap();
        assert!(matches!(Tensor::from_bytes(parameters, &bytes), Err(Error::File(FileError::TensealVector))));
    }
    let encrypt = |values: &[f64], shape: &[usize]| {
        Tensor::encrypt(parameters, values, shape, true, 1e9, |plain| secret.encrypt(plain))
            .unwrap_err()
            .to_string()
    };
    assert!(encrypt(&[1.0; 5], &[2, 3]).contains("[2, 3]") && encrypt(&[], &[0]).contains("empty"));
    assert!(encrypt(&[1.0], &[]).contains("one axis") && encrypt(&[1.0; 129], &[129]).contains("128 slots"));
}
