//! Between slots and polynomials.

mod embedding;

pub(crate) use embedding::Embedding;
use num_complex::Complex64;
use vulkhe_host_ref::{Batch, Shape, Shaped};
use zeroize::Zeroizing;

use crate::rows::{for_each_row, for_each_row_of, prefix};
use crate::{Error, Parameters, Plaintext, Result, scale};

pub(crate) fn encode<T: Copy + Into<Complex64>>(
    parameters: &Parameters,
    values: &[T],
    scale: f64,
    level: usize,
) -> Result<Batch> {
    parameters.check_level(level)?;
    let mut batch = Batch::zeros(parameters.ring(), Shape::new(1, 1, level + 1))?;
    encode_into(parameters, values, scale, level, &prefix(level + 1), batch.words_mut())?;
    Ok(batch)
}

/// Encodes values that fit `level` into rows for the primes at `positions`.
pub(crate) fn encode_into<T: Copy + Into<Complex64>>(
    parameters: &Parameters,
    values: &[T],
    scale: f64,
    level: usize,
    positions: &[usize],
    rows: &mut [u64],
) -> Result<()> {
    if values.len() > parameters.slots() {
        return Err(Error::TooManyValues { count: values.len(), slots: parameters.slots() });
    }
    scale::check_fits(parameters, scale, level, 1)?;
    let coefficients = parameters.embedding().interpolate(values.iter().map(|&value| value.into()), scale);

    // As integers, the bits of sizes sort like the sizes, with NaN above infinity.
    let size_bits = |x: f64| x.abs().to_bits();
    let largest =
        f64::from_bits(coefficients.iter().fold(size_bits(1.0), |largest, &x| largest.max(size_bits(x))));
    let room = f64::from(parameters.modulus_bits(level)) - 2.0;
    if !largest.is_finite() || largest.log2().ceil() > room {
        let parts = values
            .iter()
            .enumerate()
            .flat_map(|(position, &value)| [value.into().re, value.into().im].map(|part| (position, part)));
        let (position, value) = parts.rev().max_by_key(|&(_, part)| size_bits(part)).unwrap_or_default();
        return Err(Error::Unencodable {
            position,
            value,
            limit: (room.exp2().min(f64::MAX) / scale).min(f64::MAX / parameters.degree() as f64),
        });
    }

    let words: Option<Vec<i64>> = (largest < scale::WORD_LIMIT)
        .then(|| coefficients.iter().map(|&x| scale::round_to_word(x)).collect());
    for_each_row_of(parameters.ring(), positions, rows, |row, prime, _, _| {
        match &words {
            Some(words) => prime.set_signed(row, words)?,
            None => row
                .iter_mut()
                .zip(&coefficients)
                .for_each(|(word, &x)| *word = scale::residue(prime.modulus(), x)),
        }
        prime.forward(row)
    })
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
