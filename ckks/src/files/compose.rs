//! From each kind of object to its fields.

use vulkhe_host_ref::{Shape, Shaped};

use super::header::{CKKS_SCHEME, Family};
use super::output::Body;
use super::{Compression, Format, bootstrap};
use crate::keys::SeededKey;
use crate::seed::Seed;
use crate::{Ciphertext, GaloisKeys, Parameters, Plaintext, PublicKey, RelinKey, SecretKey};

/// The body of an object that depends on how keys are switched.
fn with_layout<'a>(parameters: &Parameters, format: Format) -> Body<'a> {
    let mut body = Body::new(format);
    if let Some((special_primes, digit_primes)) = parameters.hybrid() {
        body.family = Family::Hybrid;
        body.count(special_primes);
        body.count(digit_primes);
    }
    body
}

pub(super) fn parameters(parameters: &Parameters, format: Format) -> Body<'_> {
    let refresh = parameters.refresh().ok();
    let mut body = refresh.map_or_else(
        || with_layout(parameters, format),
        |_| bootstrap::start_body(parameters, false, format),
    );
    body.bytes(&[CKKS_SCHEME]);
    body.count(parameters.degree());
    body.count(parameters.primes().len());
    // The last is the plain modulus, which CKKS does not have.
    for &modulus in parameters.primes().iter().chain(&[0]) {
        body.nested(|inner| inner.word(modulus));
    }
    refresh.into_iter().flat_map(bootstrap::refresh_words).for_each(|word| body.word(word));
    body
}

fn polynomial<'a>(parameters: &Parameters, words: &'a [u64], scale: f64, format: Format) -> Body<'a> {
    let mut body = Body::new(format);
    body.bytes(&parameters.ids()[words.len() / parameters.degree() - 1]);
    body.count(words.len());
    body.word(scale.to_bits());
    body.array(words, parameters.degree(), parameters.primes());
    body
}

pub(super) fn plaintext(plaintext: &Plaintext, format: Format) -> Body<'_> {
    polynomial(&plaintext.parameters, plaintext.residues(), plaintext.scale, format)
}

pub(super) fn secret_key(key: &SecretKey, format: Format) -> Body<'_> {
    polynomial(&key.parameters, &key.words, 1.0, format)
}

fn encrypted<'a>(
    body: &mut Body<'a>,
    parameters: &Parameters,
    shape: Shape,
    words: &'a [u64],
    scale: f64,
    seed: Option<&Seed>,
) {
    const TRANSFORMED: u8 = 1;
    body.bytes(&parameters.ids()[shape.primes - 1]);
    body.bytes(&[TRANSFORMED]);
    [shape.polys, parameters.degree(), shape.primes].into_iter().for_each(|count| body.count(count));
    body.word(scale.to_bits());
    if body.header(Compression::None, 0).has_correction_factor() {
        body.word(1);
    }
    let (degree, primes) = (parameters.degree(), &parameters.primes()[..shape.primes]);
    let Some(seed) = seed.filter(|_| body.format.seeded) else { return body.array(words, degree, primes) };
    body.array(&words[..words.len() / 2], degree, primes);
    body.nested(|inner| inner.seed(seed));
}

pub(super) fn ciphertext(ciphertext: &Ciphertext, format: Format) -> Body<'_> {
    let (mut body, Ciphertext { parameters, batch, scale, seed }) = (Body::new(format), ciphertext);
    encrypted(&mut body, parameters, batch.shape(), batch.words(), *scale, seed.as_ref());
    body
}

pub(super) fn public_key(key: &PublicKey, format: Format) -> Body<'_> {
    ciphertext(&key.0, format)
}

fn key_set<'a>(
    parameters: &Parameters,
    entries: usize,
    key_at: impl Fn(usize) -> Option<&'a SeededKey>,
    format: Format,
) -> Body<'a> {
    let mut body = with_layout(parameters, format);
    body.bytes(&parameters.ids()[parameters.primes().len() - 1]);
    body.count(entries);
    for entry in (0..entries).map(key_at) {
        body.count(entry.map_or(0, |entry| entry.seeds.len()));
        let Some(SeededKey { key, seeds }) = entry else { continue };
        let words = key.batch().words();
        for (pair, seed) in words.chunks_exact(words.len() / seeds.len()).zip(seeds) {
            body.nested(|inner| encrypted(inner, parameters, key.batch().shape(), pair, 1.0, seed.as_ref()));
        }
    }
    body
}

pub(super) fn relin_key(key: &RelinKey, format: Format) -> Body<'_> {
    key_set(&key.parameters, 1, |_| Some(&key.key), format)
}

pub(super) fn galois_keys(keys: &GaloisKeys, format: Format) -> Body<'_> {
    key_set(&keys.parameters, keys.parameters.degree(), |entry| keys.keys.get(&(2 * entry + 1)), format)
}
