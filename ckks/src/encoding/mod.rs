//! Between slots and polynomials.

mod diagonals;
mod embedding;
mod encoder;

pub(crate) use diagonals::{DiagonalEncoding, period_of};
pub(crate) use embedding::Embedding;
use encoder::Encoder;
use num_complex::Complex64;
use vulkhe_host_ref::{Batch, Shape, Shaped};
use zeroize::Zeroizing;

use crate::rows::{for_each_row, prefix};
use crate::{Error, Parameters, Plaintext, Result, scale};

pub(crate) fn encode<T: Copy + Into<Complex64>>(
    parameters: &Parameters,
    values: &[T],
    scale: f64,
    level: usize,
) -> Result<Batch> {
    parameters.check_level(level)?;
    let mut batch = Batch::zeros(parameters.ring(), Shape::new(1, 1, level + 1))?;
    Encoder::new(parameters, parameters.slots()).encode(
        values,
        scale,
        level,
        &prefix(level + 1),
        batch.words_mut(),
    )?;
    Ok(batch)
}

/// What decoding does about a plaintext that fills its modulus.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum OnOverflow {
    Warn,
    Refuse,
}

pub(crate) fn decode<T>(
    Plaintext { parameters, batch, scale }: &Plaintext,
    on_overflow: OnOverflow,
    keep: impl Fn(Complex64) -> T,
) -> Result<Vec<T>> {
    let level = batch.shape().primes - 1;
    scale::check_fits(parameters, *scale, level, 0)?;
    // With its ciphertext, a decryption gives the key away, so every copy of one is wiped.
    let mut rows = Batch::secret_zeros(parameters.ring(), batch.shape())?;
    for_each_row(parameters.ring(), rows.words_mut(), |row, prime, words| {
        row.copy_from_slice(&batch.words()[words]);
        prime.inverse(row)
    })?;
    let mut coefficients = Zeroizing::new(vec![0.0; parameters.degree()]);
    parameters.ring().centred_to_f64(rows.words_mut(), scale.recip(), &mut coefficients)?;

    // The coefficients' norm is the slots' root mean square. The slack is for noise on values at the limit.
    let limit = parameters.largest_value(level, *scale)?;
    let unit = limit.recip();
    let filled: f64 = coefficients.iter().map(|x| (x * unit) * (x * unit)).sum();
    if filled.is_nan() || filled > 1.01 {
        let overflow = Error::Overflow { level, limit };
        if on_overflow == OnOverflow::Refuse {
            return Err(overflow);
        }
        log::warn!("{overflow}");
    }
    Ok(parameters.embedding().evaluate(&coefficients, keep))
}
