//! A pack's notes: which of its records were refused at encryption, and travel as stand-ins. They are sealed under
//! the client's key and have one length whatever they say, so the server learns nothing, and any process with the
//! secret can decrypt the reply.

use chacha20poly1305::aead::Aead;
use chacha20poly1305::{KeyInit, XChaCha20Poly1305};
use vulkhe::{Format, SecretKey};
use zeroize::Zeroizing;

use crate::base::id::fill_randomly;
use crate::runtime::interface::Flaw;
use crate::{Error, Result};

const NONCE_BYTES: usize = 24;
const TAG_BYTES: usize = 16;

pub(crate) fn sealed_length(records: usize) -> usize {
    NONCE_BYTES + size_of::<u32>() * records + TAG_BYTES
}

pub(crate) struct Seal(XChaCha20Poly1305);

impl Seal {
    pub(crate) fn new(secret: &SecretKey) -> Result<Self> {
        let mut hasher = Zeroizing::new(blake3::Hasher::new_derive_key("vulkhe 2 notes on refused records"));
        secret.write_to(&mut *hasher, Format::new())?;
        Ok(Self(XChaCha20Poly1305::new(Zeroizing::new(hasher.finalize()).as_bytes().into())))
    }

    pub(crate) fn close(&self, flaws: &[Option<Flaw>]) -> Result<Vec<u8>> {
        let word = |flaw: &Option<Flaw>| {
            flaw.map_or(0, |flaw| 2 * (flaw.value as u32 + 1) + u32::from(flaw.is_finite)).to_le_bytes()
        };
        let (mut nonce, words) = ([0; NONCE_BYTES], flaws.iter().flat_map(word).collect::<Vec<u8>>());
        fill_randomly(&mut nonce)?;
        let sealed = self.0.encrypt((&nonce).into(), &words[..]).expect("a pack's notes are short");
        Ok([&nonce[..], &sealed].concat())
    }

    pub(crate) fn open(&self, notes: &[u8]) -> Result<Vec<Option<Flaw>>> {
        let opened = notes
            .split_first_chunk::<NONCE_BYTES>()
            .and_then(|(nonce, sealed)| self.0.decrypt(nonce.into(), sealed).ok());
        let reason = "its notes on refused records do not open; it is damaged, so get it again";
        let words = opened.ok_or_else(|| Error::File { object: "reply", reason: reason.into() })?;
        let flaw =
            |word: u32| Some(Flaw { value: (word / 2).checked_sub(1)? as usize, is_finite: word % 2 == 1 });
        Ok(words.as_chunks().0.iter().map(|&word| flaw(u32::from_le_bytes(word))).collect())
    }
}
