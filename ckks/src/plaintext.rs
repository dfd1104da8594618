//! Encoded numbers.

use num_complex::Complex64;
use vulkhe_host_ref::{Batch, Op, Shape, Shaped};

use crate::encoding::OnOverflow;
use crate::parameters::check_level;
use crate::{Error, Parameters, Result, encoding, scale};

/// A vector of numbers, encoded but not encrypted. Clones share their data.
#[derive(Debug, Clone, PartialEq)]
pub struct Plaintext {
    pub(crate) parameters: Parameters,
    pub(crate) batch: Batch,
    pub(crate) scale: f64,
}

impl Plaintext {
    /// Encodes real or complex values at the top level. Slots beyond them hold zero.
    ///
    /// With bootstrapping parameters, it refuses more values than a refresh keeps, and logs a warning for
    /// any above the declared largest, and for a vector that is declared to repeat and does not.
    /// [`Self::encode_at`] does none of this.
    pub fn encode<T: Copy + Into<Complex64>>(
        parameters: &Parameters,
        values: &[T],
        scale: f64,
    ) -> Result<Self> {
        if let Ok(refresh) = parameters.refresh() {
            if refresh.repeating {
                let at = |slot: usize| values.get(slot).map_or(Complex64::ZERO, |&value| value.into());
                if (refresh.slots..parameters.slots()).any(|slot| at(slot) != at(slot - refresh.slots)) {
                    log::warn!(
                        "the values do not repeat every {} slots as declared for bootstrapping, and would come back wrong from a refresh",
                        refresh.slots
                    );
                }
            } else if (refresh.slots + 1..=parameters.slots()).contains(&values.len()) {
                let remedy =
                    format!("bootstrapping keeps only {} slots; raise `Bootstrapping::slots`", refresh.slots);
                return Err(Error::argument("the number of values", values.len(), remedy));
            }
            if values
                .iter()
                .map(|&value| value.into())
                .any(|z: Complex64| z.re.abs().max(z.im.abs()) > refresh.max_value)
            {
                log::warn!(
                    "a value is above the {} declared for bootstrapping, and would come back wrong from a refresh",
                    refresh.max_value
                );
            }
        }
        Self::encode_at(parameters, values, scale, parameters.top_level())
    }

    /// Encodes real or complex values at any level.
    pub fn encode_at<T: Copy + Into<Complex64>>(
        parameters: &Parameters,
        values: &[T],
        scale: f64,
        level: usize,
    ) -> Result<Self> {
        Ok(Self {
            batch: encoding::encode(parameters, values, scale, level)?,
            parameters: parameters.clone(),
            scale,
        })
    }

    /// Encodes one real or complex value in every slot. At scale 1, an integer is exact.
    pub fn constant(
        parameters: &Parameters,
        value: impl Into<Complex64>,
        scale: f64,
        level: usize,
    ) -> Result<Self> {
        let value: Complex64 = value.into();
        if value.im != 0.0 {
            return Self::encode_at(parameters, &vec![value; parameters.slots()], scale, level);
        }
        parameters.check_level(level)?;
        let residues = scale::scalar_residues(parameters, value.re, scale, level)?;
        let mut batch = Batch::zeros(parameters.ring(), Shape::new(1, 1, level + 1))?;
        batch
            .words_mut()
            .chunks_exact_mut(parameters.degree())
            .zip(residues)
            .for_each(|(row, residue)| row.fill(residue));
        Ok(Self { parameters: parameters.clone(), batch, scale })
    }

    /// The real parts of all the slots. Where [`Self::decode_checked`] would refuse, this logs a warning.
    pub fn decode(&self) -> Result<Vec<f64>> {
        encoding::decode(self, OnOverflow::Warn, |value| value.re)
    }

    /// All the slots. Where [`Self::decode_complex_checked`] would refuse, this logs a warning.
    pub fn decode_complex(&self) -> Result<Vec<Complex64>> {
        encoding::decode(self, OnOverflow::Warn, |value| value)
    }

    /// The real parts of all the slots, unless the plaintext fills its modulus, as it does after an
    /// overflow or a decryption with the wrong key.
    ///
    /// Values up to [`Parameters::largest_value`] are never refused. An overflow can pass only if it
    /// wraps around to small values, which takes nearly the same value in every slot.
    pub fn decode_checked(&self) -> Result<Vec<f64>> {
        encoding::decode(self, OnOverflow::Refuse, |value| value.re)
    }

    /// All the slots, with the check of [`Self::decode_checked`].
    pub fn decode_complex_checked(&self) -> Result<Vec<Complex64>> {
        encoding::decode(self, OnOverflow::Refuse, |value| value)
    }

    /// The same values and scale at a lower level.
    pub fn mod_switch_to(&self, level: usize) -> Result<Self> {
        check_level(level, self.level())?;
        scale::check_fits(&self.parameters, self.scale, level, 0)?;
        let batch = self.parameters.ring().run(&Op::Truncate { input: &self.batch, primes: level + 1 })?;
        Ok(Self { batch, ..self.clone() })
    }

    /// Its parameters.
    pub fn parameters(&self) -> &Parameters {
        &self.parameters
    }

    /// The rescales that it has left.
    pub fn level(&self) -> usize {
        self.batch.shape().primes - 1
    }

    /// The factor by which its values were multiplied.
    pub fn scale(&self) -> f64 {
        self.scale
    }

    /// Its residues in SEAL's order: by prime, then by entry of the NTT.
    pub fn residues(&self) -> &[u64] {
        self.batch.words()
    }
}
