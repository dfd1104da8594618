//! Values in the slots of a few ciphertexts.

use zeroize::Zeroizing;

use super::array::{self, Array};
use super::wire::not_tenseal;
use crate::{Ciphertext, Error, FileError, Format, Parameters, Plaintext, Result, SecretKey};

const NAME: &str = "CKKS vector";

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
        array::check_alike(first, &chunks, lengths.iter().copied().max().unwrap_or(0))?;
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
        // Sized once, since growing would leave copies behind.
        let mut values = Zeroizing::new(Vec::with_capacity(self.lengths.iter().sum()));
        for (chunk, &length) in self.chunks.iter().zip(&self.lengths) {
            values.extend(&Zeroizing::new(secret.decrypt(chunk)?.decode()?)[..length]);
        }
        Ok(std::mem::take(&mut values))
    }

    /// Reads a serialized vector.
    pub fn from_bytes(parameters: &Parameters, bytes: &[u8]) -> Result<Self> {
        let array = Array::decode(NAME, bytes)?;
        match (array.is_vector(), array.is_tensor()) {
            (true, _) => Self::new(array.ciphertexts(parameters)?, array.sizes(), array.scale()),
            (false, true) => Err(FileError::TensealTensor.into()),
            (false, false) => Err(not_tenseal(NAME, array.describe())),
        }
    }

    /// Serializes the vector.
    pub fn to_bytes(&self, format: Format) -> Result<Vec<u8>> {
        array::encode(&self.lengths, &self.chunks, self.scale, None, format)
    }
}
