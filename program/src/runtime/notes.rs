//! A pack's notes: which of its records were refused at encryption, and travel as stand-ins. They are sealed to the
//! client's key and have one length whatever they say, so the server learns nothing, and any process with the secret can
//! decrypt the reply. Senders have no secret, so each gets a key of its own through ML-KEM.

use chacha20poly1305::aead::Aead;
use chacha20poly1305::{ChaCha20Poly1305, KeyInit};
use ml_kem::{Decapsulate, DecapsulationKey768, EncapsulationKey768, KeyExport, SharedKey};
use vulkhe::{Format, SecretKey};
use zeroize::Zeroizing;

use crate::base::id::fill_randomly;
use crate::runtime::input::Flaw;
use crate::{Error, Result};

const CAPSULE_BYTES: usize = 1088;
const TAG_BYTES: usize = 16;
pub(crate) const SEAL_BYTES: usize = 1184;

pub(crate) fn sealed_length(records: usize) -> usize {
    CAPSULE_BYTES + size_of::<u32>() * records + TAG_BYTES
}

/// Bytes that follow from a secret key, and tell nothing of it or of those for another purpose.
pub(crate) fn derived<const COUNT: usize>(
    secret: &SecretKey,
    purpose: &str,
) -> Result<Zeroizing<[u8; COUNT]>> {
    let (mut hasher, mut bytes) =
        (Zeroizing::new(blake3::Hasher::new_derive_key(purpose)), Zeroizing::new([0; COUNT]));
    secret.write_to(&mut *hasher, Format::new())?;
    Zeroizing::new(hasher.finalize_xof()).fill(&mut *bytes);
    Ok(bytes)
}

/// Each key closes one message, so its nonce is zero.
fn cipher(key: SharedKey) -> ChaCha20Poly1305 {
    ChaCha20Poly1305::new((&*Zeroizing::new(key.0)).into())
}

/// Closes notes, and cannot open them.
#[derive(Clone)]
pub(crate) struct Seal(EncapsulationKey768);

impl Seal {
    pub(crate) fn from_bytes(bytes: &[u8; SEAL_BYTES]) -> Option<Self> {
        EncapsulationKey768::new(bytes.into()).ok().map(Self)
    }

    pub(crate) fn to_bytes(&self) -> [u8; SEAL_BYTES] {
        self.0.to_bytes().0
    }

    pub(crate) fn close(&self, flaws: &[Option<Flaw>]) -> Result<Vec<u8>> {
        let word = |flaw: &Option<Flaw>| {
            flaw.map_or(0, |flaw| 2 * (flaw.value as u32 + 1) + u32::from(flaw.is_finite)).to_le_bytes()
        };
        let (mut random, words) = (Zeroizing::new([0; 32]), flaws.iter().flat_map(word).collect::<Vec<u8>>());
        // The library's own call for randomness would panic if the system's failed.
        fill_randomly(&mut *random)?;
        let (capsule, key) = self.0.encapsulate_deterministic((&*random).into());
        let sealed = cipher(key).encrypt(&Default::default(), &words[..]).expect("a pack's notes are short");
        Ok([&capsule[..], &sealed].concat())
    }
}

pub(crate) struct Opener(DecapsulationKey768);

impl Opener {
    pub(crate) fn new(secret: &SecretKey) -> Result<Self> {
        let seed = derived::<64>(secret, "vulkhe 2 notes on refused records")?;
        Ok(Self(DecapsulationKey768::from_seed((*seed).into())))
    }

    pub(crate) fn seal(&self) -> Seal {
        Seal(self.0.encapsulation_key().clone())
    }

    pub(crate) fn open(&self, notes: &[u8]) -> Result<Vec<Option<Flaw>>> {
        let opened = notes.split_first_chunk::<CAPSULE_BYTES>().and_then(|(capsule, sealed)| {
            cipher(self.0.decapsulate(capsule.into())).decrypt(&Default::default(), sealed).ok()
        });
        let reason = "its notes on refused records do not open; it is damaged, so get it again";
        let words = opened.ok_or_else(|| Error::File { object: "reply", reason: reason.into() })?;
        let flaw =
            |word: u32| Some(Flaw { value: (word / 2).checked_sub(1)? as usize, is_finite: word % 2 == 1 });
        Ok(words.as_chunks().0.iter().map(|&word| flaw(u32::from_le_bytes(word))).collect())
    }
}
