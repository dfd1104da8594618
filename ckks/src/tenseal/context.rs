//! Parameters, keys and settings.

use prost::Message;

use super::wire::{self, decode, not_tenseal, written};
use crate::{Error, Format, GaloisKeys, ObjectKind, Parameters, PublicKey, RelinKey, Result, SecretKey};

fn optional<T>(bytes: &[u8], read: impl FnOnce(&[u8]) -> Result<T>) -> Result<Option<T>> {
    (!bytes.is_empty()).then(|| read(bytes)).transpose()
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
        wire::check_binary("context", bytes)?;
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
        let (parameters, format) = (&self.parameters, format.packed(false));
        if let Some(layout) = parameters.hybrid() {
            return Err(Error::argument(
                "the digit layout of a TenSEAL context",
                layout,
                "use parameters without `hybrid`",
            ));
        }
        if parameters.refresh().is_ok() {
            return Err(Error::argument(
                "a TenSEAL context's parameters",
                parameters,
                "use some without bootstrapping",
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
