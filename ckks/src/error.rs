//! Every refusal names its cause, the values and the remedy. None changes an operand.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use crate::{EngineError, RingError, Security};

/// The result of anything in this crate that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call was refused or failed.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)] // Each message documents its variant and fields.
pub enum Error {
    #[error(transparent)]
    Ring(#[from] RingError),
    #[error(transparent)]
    Engine(EngineError),
    #[error(transparent)]
    File(#[from] FileError),
    #[error("{}{source}", .path.as_ref().map(|path| format!("{}: ", path.display())).unwrap_or_default())]
    Io { path: Option<PathBuf>, source: Arc<std::io::Error> },
    #[error("the operating system gave no randomness ({reason}); nothing secret can be made without it")]
    Randomness { reason: String },

    #[error(
        "{bits} bits of modulus, special primes included, are too many for {security} at degree {degree}, which \
         allows {allowed}; use fewer or smaller primes or a larger degree, or `Security::None` for experiments"
    )]
    Insecure { degree: usize, bits: u32, allowed: u32, security: Security },
    #[error(
        "parameters of degree {degree} with {primes} primes need {bytes} bytes of tables, over the limit of {limit}; \
         if you trust them, raise `ParametersBuilder::table_limit`"
    )]
    TablesTooLarge { degree: usize, primes: usize, bytes: u64, limit: u64 },
    #[error(
        "a digit has {digit_bits} bits and the special primes only {special_bits}, so key switching would drown \
         the values in noise; add special primes, or put fewer primes in a digit"
    )]
    DigitTooLarge { digit_bits: u32, special_bits: u32 },
    #[error("no secure parameters meet these needs: {reason}")]
    NoParameters { reason: String },
    #[error(
        "the {object} was made for other parameters ({found}) than these ({expected}); use the parameters that it was made with"
    )]
    OtherParameters { object: ObjectKind, found: String, expected: String },
    #[error("{name} cannot be {value}; {remedy}")]
    Argument { name: &'static str, value: String, remedy: String },

    #[error(
        "{count} values do not fit in {slots} slots; split them over several plaintexts, or use a larger degree"
    )]
    TooManyValues { count: usize, slots: usize },
    #[error(
        "value {value:e} at position {position} cannot be encoded; at this scale and level, values must be \
         finite and below about {limit:.3e} in size"
    )]
    Unencodable { position: usize, value: f64, limit: f64 },
    #[error(
        "scale {scale:e} is not valid; use a positive, finite, normal number such as `Parameters::scale`"
    )]
    InvalidScale { scale: f64 },
    #[error(
        "a scale of 2^{:.1} does not fit the {bits}-bit modulus of level {level}; rescale after each product, or \
         start with a smaller scale", .scale.log2()
    )]
    ScaleTooLarge { scale: f64, level: usize, bits: u32 },
    #[error(
        "with a prime of {prime_bits} bits this would leave a scale of 2^{:.1}, where a small one drowns the values in \
         noise and a large one overflows them; encode at `Parameters::scale`", .scale.log2()
    )]
    ScaleDrift { scale: f64, prime_bits: u32 },
    #[error(
        "a middle prime of {prime_bits} bits leaves too small a scale at degree {degree}, so the values would drown \
         in noise; use middle primes of at least {} bits, or let `Needs` choose them", .degree.ilog2() + 5
    )]
    SmallPrime { prime_bits: u32, degree: usize },
    #[error(
        "switching keys at level {level} would add an error of about {error:.1e}, because the special prime, the chain's \
         last, has {special_bits} bits against {digit_bits} in the largest other; make it at least as large, or let \
         `Needs` choose the primes"
    )]
    SmallSpecialPrime { level: usize, special_bits: u32, digit_bits: u32, error: f64 },
    #[error(
        "the plaintext fills its modulus, so its values mean nothing: either some outgrew the {limit:.3e} that level \
         {level} holds at this scale, in unused slots too, or it was decrypted with another key. Check the key, then \
         raise `Needs::max_value` or the first prime, or keep polynomials to their slots with `Polynomial::on_first`"
    )]
    Overflow { level: usize, limit: f64 },
    #[error(
        "the scales differ: {left:?} and {right:?}; a rescale divides by a prime, not by a power of two, so encode one \
         operand at the other's `scale()`, or let `Evaluator::manage` match them"
    )]
    ScaleMismatch { left: f64, right: f64 },
    #[error(
        "the operands are at levels {left} and {right}; bring the higher down with `mod_switch_to`, or let `Evaluator::manage` align them"
    )]
    LevelMismatch { left: usize, right: usize },
    #[error("level {level} is above {highest}, the highest here; levels only go down")]
    LevelTooHigh { level: usize, highest: usize },
    #[error(
        "this needs a depth of {needed}, and the parameters have a depth of {available}: the first prime holds the result \
         and the last is reserved for keys, as is every special prime of `hybrid`, so only those between pay for products; \
         ask `Needs::new` for a depth of {needed}, with `Needs::hybrid` for hybrid keys, or add {} more in the middle, \
         or refresh values with `Bootstrapping`",
        .needed.saturating_sub(*.available)
    )]
    DepthExhausted { needed: usize, available: usize },

    #[error(
        "{operation} takes ciphertexts of 2 polynomials, and this has {size}; relinearize after each product"
    )]
    NotRelinearized { operation: &'static str, size: usize },
    #[error(
        "a chain of one prime cannot switch keys, since the last prime is reserved for that; add a prime at least as large as the others"
    )]
    NoSpecialPrime,
    #[error(
        "the evaluator has no relinearization key; make one with `SecretKey::relin_key` and pass it to `with_relin_key`"
    )]
    MissingRelinKey,
    #[error(
        "no key, nor sum of up to 32 keys, rotates by {step}; the evaluator has keys for steps {available:?}. Make one with \
         `SecretKey::galois_keys(&[{step}])` and pass it to `with_galois_keys`"
    )]
    MissingRotationKey { step: isize, available: Vec<isize> },
    #[error(
        "there is no key for Galois element {element}; the evaluator has keys for elements {available:?}. Make one with \
         `SecretKey::conjugation_key` or `galois_keys_for_elements` and pass it to `with_galois_keys`"
    )]
    MissingGaloisKey { element: usize, available: Vec<usize> },
    #[error(
        "item {item} of the result hides nothing, as after x − x or a product with zero, and anyone could read it; add an \
         encryption of zero, or call `Evaluator::allow_transparent`"
    )]
    Transparent { item: usize },

    #[error("these parameters have no levels for bootstrapping; make some that have with `Bootstrapping`")]
    NotBootstrappable,
    #[error(
        "the evaluator has no bootstrapping keys; make them with `SecretKey::bootstrap_keys` and pass them to `with_bootstrap_keys`"
    )]
    MissingBootstrapKeys,
    #[error(
        "the value is at level {level}, and bootstrapping needs level {needed} or above; refresh it before going lower"
    )]
    LevelTooLow { level: usize, needed: usize },
    #[error(
        "with a sparse secret of weight {weight}, a bootstrap would fail with a probability of 2^{failure_log2:.1}, over \
         the limit of 2^{limit_log2}; use a weight of 32"
    )]
    FailureTooLikely { weight: usize, failure_log2: f64, limit_log2: f64 },
    #[error("the progress callback stopped the work")]
    Cancelled,
}

impl From<EngineError> for Error {
    fn from(error: EngineError) -> Self {
        match error {
            EngineError::Ring(error) => Self::Ring(error),
            other => Self::Engine(other),
        }
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::Io { path: None, source: Arc::new(error) }
    }
}

impl Error {
    pub(crate) fn argument(name: &'static str, value: impl fmt::Debug, remedy: impl Into<String>) -> Self {
        Self::Argument { name, value: format!("{value:?}"), remedy: remedy.into() }
    }
}

/// The sorts of object that have files.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs)] // Each is the type of that name.
pub enum ObjectKind {
    Parameters,
    Plaintext,
    Ciphertext,
    SecretKey,
    PublicKey,
    RelinKey,
    GaloisKeys,
    BootstrapKeys,
}

impl fmt::Display for ObjectKind {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Parameters => "set of parameters",
            Self::Plaintext => "plaintext",
            Self::Ciphertext => "ciphertext",
            Self::SecretKey => "secret key",
            Self::PublicKey => "public key",
            Self::RelinKey => "relinearization key",
            Self::GaloisKeys => "set of Galois keys",
            Self::BootstrapKeys => "set of bootstrapping keys",
        })
    }
}

/// Why a file or stream was refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)] // Each message documents its variant and fields.
pub enum FileError {
    /// This is also how a stream of several objects ends.
    #[error("the input is empty, or has no more objects; check that it was written and closed")]
    Empty,
    #[error("the input ends after {found} of its {expected} bytes; copy or send it again, whole")]
    Truncated { expected: u64, found: u64 },
    #[error("the input is not a SEAL file: {reason}")]
    NotSeal { reason: String },
    #[error(
        "the file is from SEAL {major}.{minor}, and only 3.6, 3.7 and 4.x can be read; load and save it with one of those"
    )]
    Version { major: u8, minor: u8 },
    #[error(
        "the file has version {version} of vulkhe's hybrid format, which is newer than this library; update vulkhe"
    )]
    HybridVersion { version: u16 },
    #[error(
        "the file is for the {scheme} scheme, and vulkhe has only CKKS; make it again with `scheme_type::ckks`"
    )]
    Scheme { scheme: &'static str },
    #[error("the file holds a {found} where a {expected} belongs; check the order or names of the files")]
    WrongObject { expected: ObjectKind, found: ObjectKind },
    #[error("{field} is {found} where it must be {expected}; the file is damaged or forged")]
    Field { field: &'static str, found: String, expected: String },
    #[error("the compressed data is damaged ({reason}); copy or send it again")]
    Compression { reason: String },
    #[error(
        "{stored} stored bytes expand to {expanded} or more, which real keys and ciphertexts cannot; the file is forged"
    )]
    Bomb { stored: u64, expanded: u64 },
    #[error("the input is not a TenSEAL {message} ({reason}); pass the bytes of its `serialize()`")]
    NotTenseal { message: &'static str, reason: String },
    #[error("the input is a TenSEAL tensor, not a vector; read it with `tenseal::Tensor`")]
    TensealTensor,
    #[error("the input is a TenSEAL vector, not a tensor; read it with `tenseal::Vector`")]
    TensealVector,
    #[error(
        "the {object} is zero, or nearly, where a real one is random, so it would hide nothing or give nonsense; get it \
         again from its owner, over a channel that you trust"
    )]
    WeakKey { object: ObjectKind },
}
