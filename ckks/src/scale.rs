//! SEAL's rules for scales, and exact residues of scaled numbers.

use vulkhe_host_ref::Modulus;

use crate::{Error, Parameters, Result};

pub(crate) fn check_valid(scale: f64) -> Result<()> {
    if scale.is_normal() && scale > 0.0 { Ok(()) } else { Err(Error::InvalidScale { scale }) }
}

/// Checks that `scale` leaves more than `spare_bits` of the modulus of `level`.
pub(crate) fn check_fits(parameters: &Parameters, scale: f64, level: usize, spare_bits: u32) -> Result<()> {
    check_valid(scale)?;
    let bits = parameters.modulus_bits(level);
    if scale.log2().trunc() + f64::from(spare_bits) < f64::from(bits) {
        Ok(())
    } else {
        Err(Error::ScaleTooLarge { scale, level, bits })
    }
}

/// Whether SEAL would add values at these scales.
pub(crate) fn are_close(left: f64, right: f64) -> bool {
    (left - right).abs() < f64::EPSILON * left.max(right).max(1.0)
}

pub(crate) fn check_close(left: f64, right: f64) -> Result<()> {
    if are_close(left, right) { Ok(()) } else { Err(Error::ScaleMismatch { left, right }) }
}

/// Below this size, a rounded number fits a signed word.
pub(crate) const WORD_LIMIT: f64 = (1u64 << 63) as f64;

/// Rounds half away from zero, below [`WORD_LIMIT`]. Unlike `f64::round`, it needs no library call.
pub(crate) fn round_to_word(value: f64) -> i64 {
    (value + 0.5f64.next_down().copysign(value)) as i64
}

/// The residue of a finite number, rounded half away from zero.
pub(crate) fn residue(modulus: &Modulus, value: f64) -> u64 {
    if value.abs() < WORD_LIMIT {
        return modulus.reduce_signed(round_to_word(value));
    }
    let exponent = (value.abs().to_bits() >> 52) - 1075;
    let mantissa = value / f64::from_bits((exponent + 1023) << 52);
    modulus.mul(modulus.reduce_signed(mantissa as i64), modulus.pow(2, exponent))
}

/// The residues of `value · scale` at `level`, under SEAL's limits for encoding a real scalar.
pub(crate) fn scalar_residues(
    parameters: &Parameters,
    value: f64,
    scale: f64,
    level: usize,
) -> Result<Vec<u64>> {
    check_fits(parameters, scale, level, 0)?;
    let (scaled, room) = (value * scale, f64::from(parameters.modulus_bits(level)) - 2.0);
    if !scaled.is_finite() || scaled.abs().max(1.0).log2().trunc() >= room {
        return Err(Error::Unencodable { position: 0, value, limit: room.exp2().min(f64::MAX) / scale });
    }
    Ok(parameters.ring().primes()[..=level].iter().map(|prime| residue(prime.modulus(), scaled)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn residues_are_exact_at_ties_and_beyond_a_word() {
        let q = 1152921504606846883;
        let modulus = Modulus::new(q).unwrap();
        let sizes = [
            0.49999999999999994,
            0.5,
            2.5,
            4503599627370497.0,
            WORD_LIMIT.next_down(),
            WORD_LIMIT,
            1.2345e37,
        ];
        for value in sizes.into_iter().flat_map(|size| [size, -size]) {
            assert_eq!(
                i128::from(residue(&modulus, value)),
                (value.round() as i128).rem_euclid(q.into()),
                "{value}"
            );
        }
    }
}
