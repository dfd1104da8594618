//! Arrays with a ciphertext for each entry.

use zeroize::Zeroizing;

use super::array::{self, Array, MOST_AXES, entries_in};
use super::wire::not_tenseal;
use crate::{Ciphertext, Error, FileError, Format, Parameters, Plaintext, Result, SecretKey};

const NAME: &str = "CKKS tensor";

/// TenSEAL's `CKKSTensor`: a ciphertext for each entry, in row-major order. A *batched* tensor has one
/// more axis, before the others, which runs along the slots.
#[derive(Debug, Clone, PartialEq)]
pub struct Tensor {
    ciphertexts: Vec<Ciphertext>,
    shape: Vec<usize>,
    batch_size: Option<usize>,
    scale: f64,
}

fn check_shape(shape: &[usize], count: usize, counted: &'static str) -> Result<()> {
    if shape.len() <= MOST_AXES && count > 0 && entries_in(shape) == Some(count) {
        return Ok(());
    }
    let remedy = format!(
        "give one for each entry of {shape:?}, a shape of up to {MOST_AXES} axes, none of them empty"
    );
    Err(Error::argument(counted, count, remedy))
}

impl Tensor {
    /// Encrypts an array of this shape, given in row-major order, as `ckks_tensor` does. With `batch`,
    /// its first axis goes along the slots. `encrypt` is either key's `encrypt`.
    pub fn encrypt(
        parameters: &Parameters,
        values: &[f64],
        shape: &[usize],
        batch: bool,
        scale: f64,
        encrypt: impl Fn(&Plaintext) -> Result<Ciphertext>,
    ) -> Result<Self> {
        check_shape(shape, values.len(), "the number of values")?;
        let (batch_size, shape) = match shape {
            _ if !batch => (None, shape),
            [first, rest @ ..] => (Some(*first), rest),
            [] => {
                return Err(Error::argument("a batched tensor's shape", shape, "give it at least one axis"));
            }
        };
        let entries = values.len() / batch_size.unwrap_or(1);
        let entry = |entry: usize| {
            encrypt(&if batch {
                let along_slots: Vec<f64> = values[entry..].iter().copied().step_by(entries).collect();
                Plaintext::encode(parameters, &along_slots, scale)?
            } else {
                Plaintext::constant(parameters, values[entry], scale, parameters.top_level())?
            })
        };
        Self::new((0..entries).map(entry).collect::<Result<_>>()?, shape.to_vec(), batch_size, scale)
    }

    /// A tensor of these ciphertexts. `shape` leaves out the batch's axis, and `scale` is as in
    /// [`Vector::new`](super::Vector::new).
    pub fn new(
        ciphertexts: Vec<Ciphertext>,
        shape: Vec<usize>,
        batch_size: Option<usize>,
        scale: f64,
    ) -> Result<Self> {
        crate::scale::check_valid(scale)?;
        check_shape(&shape, ciphertexts.len(), "the number of ciphertexts")?;
        if batch_size == Some(0) {
            return Err(Error::argument("the batch size", 0, "use at least 1, or `None`"));
        }
        array::check_alike(&ciphertexts[0], &ciphertexts, batch_size.unwrap_or(1))?;
        Ok(Self { ciphertexts, shape, batch_size, scale })
    }

    /// Its ciphertexts, which can be uploaded as a batch.
    pub fn ciphertexts(&self) -> &[Ciphertext] {
        &self.ciphertexts
    }

    /// Its shape without the batch's axis, like TenSEAL's `shape`.
    pub fn shape(&self) -> &[usize] {
        &self.shape
    }

    /// The length of the axis along the slots, if it is batched.
    pub fn batch_size(&self) -> Option<usize> {
        self.batch_size
    }

    /// The scale at which TenSEAL encodes operands for it.
    pub fn scale(&self) -> f64 {
        self.scale
    }

    /// Its values in row-major order, the batch's axis first, with the check of
    /// [`Plaintext::decode_checked`].
    pub fn decrypt(&self, secret: &SecretKey) -> Result<Vec<f64>> {
        let entries = self.ciphertexts.len();
        let mut values = Zeroizing::new(vec![0.0; entries * self.batch_size.unwrap_or(1)]);
        for (entry, ciphertext) in self.ciphertexts.iter().enumerate() {
            let slots = Zeroizing::new(secret.decrypt(ciphertext)?.decode_checked()?);
            values[entry..].iter_mut().step_by(entries).zip(&*slots).for_each(|(value, slot)| *value = *slot);
        }
        Ok(std::mem::take(&mut values))
    }

    /// Reads a serialized tensor.
    pub fn from_bytes(parameters: &Parameters, bytes: &[u8]) -> Result<Self> {
        let array = Array::decode(NAME, bytes)?;
        match (array.is_tensor(), array.is_vector()) {
            (true, _) => {
                Self::new(array.ciphertexts(parameters)?, array.sizes(), array.batch_size(), array.scale())
            }
            (false, true) => Err(FileError::TensealVector.into()),
            (false, false) => Err(not_tenseal(NAME, array.describe())),
        }
    }

    /// Serializes the tensor.
    pub fn to_bytes(&self, format: Format) -> Result<Vec<u8>> {
        array::encode(&self.shape, &self.ciphertexts, self.scale, Some(self.batch_size.unwrap_or(0)), format)
    }
}
