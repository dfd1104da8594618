//! TenSEAL's contexts, vectors and tensors.

#![no_main]

use vulkhe::tenseal::{Context, Tensor, Vector};
use vulkhe::{Format, Parameters, SecretKey};
use vulkhe_fuzz::{SECRETS, seed_corpus};

fn seeds(format: Format) -> Vec<Vec<u8>> {
    let secret = &SECRETS[0];
    let vector = Vector::encrypt(secret.parameters(), &[1.0; 10], 1e6, |plain| secret.encrypt(plain));
    let tensor =
        Tensor::encrypt(secret.parameters(), &[1.0; 6], &[3, 2], true, 1e6, |plain| secret.encrypt(plain));
    // Contexts must be secure, and these are the smallest such parameters with a special prime.
    let mut context = Context::new(&Parameters::builder(2048).prime_bits(&[27, 27]).build().unwrap());
    let bare = context.to_bytes(format);
    let own = SecretKey::generate(&context.parameters).unwrap();
    context.relin_key = own.relin_key().ok();
    let public = context.to_bytes(format);
    context.secret_key = Some(own);
    [
        vector.unwrap().to_bytes(format),
        tensor.unwrap().to_bytes(format),
        bare,
        public,
        context.to_bytes(format),
    ]
    .map(Result::unwrap)
    .into()
}

libfuzzer_sys::fuzz_target!(init: seed_corpus("tenseal", seeds), |bytes: &[u8]| {
    if let Ok(vector) = Vector::from_bytes(SECRETS[0].parameters(), bytes) {
        let again = Vector::from_bytes(SECRETS[0].parameters(), &vector.to_bytes(Format::new()).unwrap());
        assert_eq!(again.unwrap(), vector);
        let _ = vector.decrypt(&SECRETS[0]);
    }
    if let Ok(tensor) = Tensor::from_bytes(SECRETS[0].parameters(), bytes) {
        let again = Tensor::from_bytes(SECRETS[0].parameters(), &tensor.to_bytes(Format::new()).unwrap());
        assert_eq!(again.unwrap(), tensor);
        let _ = tensor.decrypt(&SECRETS[0]);
    }
    if let Ok(context) = Context::from_bytes(bytes) {
        let _ = context.to_bytes(Format::new());
    }
});
