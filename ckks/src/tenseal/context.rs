//! TenSEAL's serialized contexts and CKKS vectors.
//!
//! Each is a protobuf message around SEAL objects, and has no length of its own, so these types work
//! on whole byte strings: what `serialize()` returns, and what `context_from` and `ckks_vector_from` take.

use prost::Message;
use zeroize::Zeroizing;

use crate::{
    Ciphertext, Error, FileError, Format, GaloisKeys, ObjectKind, Parameters, Plaintext, PublicKey, RelinKey,
    Result, SecretKey,
};

/// A vector's ciphertexts may be this many times larger than its message. Real ones reach about 8,
/// with small primes and seeds.
const MOST_EXPANSION: u64 = 32;

/// TenSEAL's schema.
mod wire {
    use prost::bytes::Bytes;

    #[derive(prost::Message)]
    #[prost(skip_debug)]
    pub(super) struct Context {
        #[prost(bytes = "bytes", tag = "1")]
        pub(super) parameters: Bytes,
        #[prost(message, optional, tag = "2")]
        pub(super) public: Option<Public>,
        #[prost(message, optional, tag = "3")]
        pub(super) private: Option<Private>,
        #[prost(uint32, tag = "4")]
        pub(super) symmetric: u32,
    }

    #[derive(prost::Message)]
    pub(super) struct Public {
        #[prost(bytes = "bytes", tag = "1")]
        pub(super) public_key: Bytes,
        #[prost(uint32, tag = "2")]
        pub(super) automatic: u32,
        #[prost(double, tag = "3")]
        pub(super) scale: f64,
        #[prost(bytes = "bytes", tag = "4")]
        pub(super) relin_key: Bytes,
        #[prost(bytes = "bytes", tag = "5")]
        pub(super) galois_keys: Bytes,
    }

    #[derive(prost::Message)]
    #[prost(skip_debug)]
    pub(super) struct Private {
        #[prost(bytes = "bytes", tag = "1")]
        pub(super) secret_key: Bytes,
        #[prost(bool, tag = "2")]
        pub(super) had_relin_key: bool,
        #[prost(bool, tag = "3")]
        pub(super) had_galois_keys: bool,
    }

    #[derive(prost::Message)]
    pub(super) struct Vector {
        #[prost(uint32, repeated, tag = "1")]
        pub(super) lengths: Vec<u32>,
        #[prost(bytes = "bytes", repeated, tag = "2")]
        pub(super) chunks: Vec<Bytes>,
        #[prost(double, tag = "3")]
        pub(super) scale: f64,
    }
}

fn not_tenseal(message: &'static str, reason: impl ToString) -> Error {
    FileError::NotTenseal { message, reason: reason.to_string() }.into()
}

/// Fields are slices of one copy of the input, which is wiped when the last of them goes.
fn decode<M: Message + Default>(name: &'static str, bytes: &[u8]) -> Result<M> {
    match bytes {
        [] => Err(FileError::Empty.into()),
        [0x5e, 0xa1, ..] => Err(not_tenseal(name, "it is a bare SEAL object")),
        _ if bytes.iter().all(|byte| byte.is_ascii_graphic() || byte.is_ascii_whitespace()) => {
            Err(not_tenseal(name, "it is text, perhaps base64"))
        }
        _ => M::decode(prost::bytes::Bytes::from_owner(Zeroizing::new(bytes.to_vec())))
            .map_err(|error| not_tenseal(name, error)),
    }
}

fn optional<T>(bytes: &[u8], read: impl FnOnce(&[u8]) -> Result<T>) -> Result<Option<T>> {
    (!bytes.is_empty()).then(|| read(bytes)).transpose()
}

/// One object's bytes, or none. The buffer starts with `capacity`, so a secret never moves.
fn written<T>(
    object: Option<&T>,
    capacity: usize,
    write: impl FnOnce(&T, &mut Vec<u8>) -> Result<()>,
) -> Result<prost::bytes::Bytes> {
    let mut bytes = Vec::with_capacity(capacity);
    object.map(|object| write(object, &mut bytes)).transpose()?;
    Ok(if capacity > 0 { prost::bytes::Bytes::from_owner(Zeroizing::new(bytes)) } else { bytes.into() })
}

/// TenSEAL's `Context`: parameters, keys and settings.
#[derive(Debug)]
#[non_exhaustive]
pub struct Context {
    /// The parameters, which use SEAL's key switching.
    pub parameters: Parameters,
    /// Present in a private context. Call [`Self::make_public`] before you send the context to a server.
    pub secret_key: Option<SecretKey>,
    /// Absent when TenSEAL encrypts with the secret key.
    pub public_key: Option<PublicKey>,
    /// See [`Self::regenerate_keys`] for private contexts.
    pub relin_key: Option<RelinKey>,
    /// See [`Self::regenerate_keys`] for private contexts.
    pub galois_keys: Option<GaloisKeys>,
    /// TenSEAL's `global_scale`.
    pub global_scale: Option<f64>,
    /// Whether TenSEAL encrypts with the secret key.
    pub symmetric: bool,
    /// TenSEAL's `auto_relin`.
    pub auto_relin: bool,
    /// TenSEAL's `auto_rescale`.
    pub auto_rescale: bool,
    /// TenSEAL's `auto_mod_switch`.
    pub auto_mod_switch: bool,
    had_relin_key: bool,
    had_galois_keys: bool,
}

impl Context {
    /// A context with no keys and TenSEAL's default settings.
    pub fn new(parameters: &Parameters) -> Self {
        Self {
            parameters: parameters.clone(),
            secret_key: None,
            public_key: None,
            relin_key: None,
            galois_keys: None,
            global_scale: None,
            symmetric: false,
            auto_relin: true,
            auto_rescale: true,
            auto_mod_switch: true,
            had_relin_key: false,
            had_galois_keys: false,
        }
    }

    /// Reads a serialized context, under the rules of [`Parameters::read_from`].
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let message: wire::Context = decode("context", bytes)?;
        let (public, private) = (
            message.public.ok_or_else(|| not_tenseal("context", "it has no public part"))?,
            message.private.unwrap_or_default(),
        );
        let parameters = &Parameters::read_from(&*message.parameters)?;
        Ok(Self {
            parameters: parameters.clone(),
            secret_key: optional(&private.secret_key, |bytes| SecretKey::read_from(parameters, bytes))?,
            public_key: optional(&public.public_key, |bytes| PublicKey::read_from(parameters, bytes))?,
            relin_key: optional(&public.relin_key, |bytes| RelinKey::read_from(parameters, bytes))?,
            galois_keys: optional(&public.galois_keys, |bytes| GaloisKeys::read_from(parameters, bytes))?,
            global_scale: Some(public.scale).filter(|&scale| scale > 0.0),
            symmetric: message.symmetric == 1,
            auto_relin: public.automatic & 1 != 0,
            auto_rescale: public.automatic & 2 != 0,
            auto_mod_switch: public.automatic & 4 != 0,
            had_relin_key: private.had_relin_key,
            had_galois_keys: private.had_galois_keys,
        })
    }

    /// A private context records only that it had evaluation keys; this makes them again. Reading
    /// does not, since a small file could then demand gigabytes.
    pub fn regenerate_keys(&mut self) -> Result<()> {
        let Some(secret) = &self.secret_key else { return Ok(()) };
        if self.had_relin_key && self.relin_key.is_none() {
            self.relin_key = Some(secret.relin_key()?);
        }
        if self.had_galois_keys && self.galois_keys.is_none() {
            self.galois_keys = Some(secret.default_galois_keys()?);
        }
        Ok(())
    }

    /// Takes the secret key out, first making the evaluation keys that a server will need.
    pub fn make_public(&mut self) -> Result<Option<SecretKey>> {
        self.regenerate_keys().map(|()| self.secret_key.take())
    }

    /// Serializes the context. With a secret key, the result is secret, and like TenSEAL's it leaves the
    /// evaluation keys to be made again.
    pub fn to_bytes(&self, format: Format) -> Result<Vec<u8>> {
        let parameters = &self.parameters;
        if let Some(layout) = parameters.hybrid() {
            return Err(Error::argument(
                "the digit layout of a TenSEAL context",
                layout,
                "use parameters without `hybrid`",
            ));
        }
        let owners = [
            (ObjectKind::SecretKey, self.secret_key.as_ref().map(SecretKey::parameters)),
            (ObjectKind::PublicKey, self.public_key.as_ref().map(PublicKey::parameters)),
            (ObjectKind::RelinKey, self.relin_key.as_ref().map(RelinKey::parameters)),
            (ObjectKind::GaloisKeys, self.galois_keys.as_ref().map(GaloisKeys::parameters)),
        ];
        owners
            .into_iter()
            .try_for_each(|(kind, owner)| owner.map_or(Ok(()), |owner| parameters.check_same(owner, kind)))?;

        let is_public = self.secret_key.is_none();
        let public = wire::Public {
            public_key: written(self.public_key.as_ref(), 0, |key, bytes| key.write_to(bytes, format))?,
            automatic: u32::from(self.auto_relin)
                | u32::from(self.auto_rescale) << 1
                | u32::from(self.auto_mod_switch) << 2,
            scale: self.global_scale.unwrap_or(-1.0),
            relin_key: written(self.relin_key.as_ref().filter(|_| is_public), 0, |key, bytes| {
                key.write_to(bytes, format)
            })?,
            galois_keys: written(self.galois_keys.as_ref().filter(|_| is_public), 0, |keys, bytes| {
                keys.write_to(bytes, format)
            })?,
        };
        let private = |secret: &SecretKey| {
            Ok::<_, Error>(wire::Private {
                secret_key: written(Some(secret), 8 * secret.words.len() + 256, |key, bytes| {
                    key.write_to(bytes, format)
                })?,
                had_relin_key: self.had_relin_key || self.relin_key.is_some(),
                had_galois_keys: self.had_galois_keys || self.galois_keys.is_some(),
            })
        };
        let message = wire::Context {
            parameters: written(Some(parameters), 0, |parameters, bytes| parameters.write_to(bytes, format))?,
            public: Some(public),
            private: self.secret_key.as_ref().map(private).transpose()?,
            symmetric: self.symmetric.into(),
        };
        Ok(message.encode_to_vec())
    }
}

/// TenSEAL's `CKKSVector`: values in chunks of at most one ciphertext's slots.
#[derive(Debug, Clone, PartialEq)]
pub struct Vector {
    chunks: Vec<Ciphertext>,
    lengths: Vec<usize>,
    scale: f64,
}

impl Vector {
    /// Encrypts values as TenSEAL does: a short chunk is repeated to fill the slots. `encrypt` is
    /// either key's `encrypt`.
    pub fn encrypt(
        parameters: &Parameters,
        values: &[f64],
        scale: f64,
        encrypt: impl Fn(&Plaintext) -> Result<Ciphertext>,
    ) -> Result<Self> {
        let chunk = |values: &[f64]| {
            let filled: Vec<f64> = values.iter().copied().cycle().take(parameters.slots()).collect();
            encrypt(&Plaintext::encode(parameters, &filled, scale)?)
        };
        let chunks = values.chunks(parameters.slots());
        Self::new(chunks.clone().map(chunk).collect::<Result<_>>()?, chunks.map(<[_]>::len).collect(), scale)
    }

    /// A vector of these chunks, each holding the given number of values. TenSEAL encodes operands
    /// at `scale`, and after each rescale declares that to be the result's scale.
    pub fn new(chunks: Vec<Ciphertext>, lengths: Vec<usize>, scale: f64) -> Result<Self> {
        crate::scale::check_valid(scale)?;
        let Some(first) = chunks.first().filter(|_| chunks.len() == lengths.len()) else {
            return Err(Error::argument(
                "the numbers of chunks and lengths",
                (chunks.len(), lengths.len()),
                "give a length for each of one or more chunks",
            ));
        };
        for (chunk, &count) in chunks.iter().zip(&lengths) {
            first.parameters.check_same(&chunk.parameters, ObjectKind::Ciphertext)?;
            if count > first.parameters.slots() {
                return Err(Error::TooManyValues { count, slots: first.parameters.slots() });
            }
        }
        Ok(Self { chunks, lengths, scale })
    }

    /// Its ciphertexts, which can be uploaded as a batch.
    pub fn chunks(&self) -> &[Ciphertext] {
        &self.chunks
    }

    /// The number of values in each chunk.
    pub fn lengths(&self) -> &[usize] {
        &self.lengths
    }

    /// The scale at which TenSEAL encodes operands for it.
    pub fn scale(&self) -> f64 {
        self.scale
    }

    /// Its values.
    pub fn decrypt(&self, secret: &SecretKey) -> Result<Vec<f64>> {
        let mut values = Vec::new();
        for (chunk, &length) in self.chunks.iter().zip(&self.lengths) {
            values.extend(&secret.decrypt(chunk)?.decode()?[..length]);
        }
        Ok(values)
    }

    /// Reads a serialized vector.
    pub fn from_bytes(parameters: &Parameters, bytes: &[u8]) -> Result<Self> {
        let message: wire::Vector = decode("CKKS vector", bytes)?;
        if message.chunks.is_empty() || message.chunks.len() != message.lengths.len() {
            return Err(not_tenseal(
                "CKKS vector",
                format!("it has {} ciphertexts and {} lengths", message.chunks.len(), message.lengths.len()),
            ));
        }
        let (stored, mut expanded, mut chunks) = (bytes.len() as u64, 0, Vec::new());
        for chunk in &message.chunks {
            if expanded > MOST_EXPANSION * stored {
                return Err(FileError::Bomb { stored, expanded }.into());
            }
            let chunk = Ciphertext::read_from(parameters, &**chunk)?;
            expanded += 8 * chunk.residues().len() as u64;
            chunks.push(chunk);
        }
        Self::new(chunks, message.lengths.iter().map(|&length| length as usize).collect(), message.scale)
    }

    /// Serializes the vector.
    pub fn to_bytes(&self, format: Format) -> Result<Vec<u8>> {
        let chunks = self
            .chunks
            .iter()
            .map(|chunk| written(Some(chunk), 0, |chunk, bytes| chunk.write_to(bytes, format)));
        let lengths = self.lengths.iter().map(|&length| length as u32).collect();
        Ok(wire::Vector { lengths, chunks: chunks.collect::<Result<_>>()?, scale: self.scale }
            .encode_to_vec())
    }
}
