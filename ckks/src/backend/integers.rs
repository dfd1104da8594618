//! Whole numbers that add up exactly. Each is a coefficient, times the first prime, so noise is the remainder by that.

use vulkhe_host_ref::{Batch, Shape};
use zeroize::Zeroizing;

use crate::rows::for_each_row;
use crate::{Error, Parameters, Plaintext, Result};

fn check_level(level: usize) -> Result<()> {
    let wrong = || Error::argument("the level of whole numbers", level, "use 1 or 2");
    (1..=2).contains(&level).then_some(()).ok_or_else(wrong)
}

/// At most as many as the degree, at the top level. They wrap around at half the product of the primes after the first.
/// The scale is only a label.
pub fn encode_integers(parameters: &Parameters, values: &[i128], scale: f64) -> Result<Plaintext> {
    let (ring, level) = (parameters.ring(), parameters.top_level());
    check_level(level)?;
    if values.len() > ring.degree() {
        return Err(Error::TooManyValues { count: values.len(), slots: ring.degree() });
    }
    let mut batch = Batch::zeros(ring, Shape::new(1, 1, level + 1))?;
    for_each_row(ring, batch.words_mut(), |row, prime, _| {
        let modulus = prime.modulus();
        for (word, value) in row.iter_mut().zip(values) {
            *word = value.rem_euclid(modulus.value().into()) as u64;
        }
        prime.scale(row, modulus.reduce(parameters.primes()[0]))?;
        prime.forward(row)
    })?;
    Ok(Plaintext { parameters: parameters.clone(), batch, scale })
}

/// Of a number below `modulus`, the one that is nearest to zero, with no branch.
fn centred(value: u128, modulus: u128) -> i128 {
    let (value, modulus) = (value as i128, modulus as i128);
    value - (modulus & ((modulus / 2 - value) >> 127))
}

/// All the numbers of a decryption, which tell nothing of its noise. `None` if that is above `most_noise` anywhere.
pub fn decode_integers(plaintext: &Plaintext, most_noise: u64) -> Result<Option<Vec<i128>>> {
    let (ring, level) = (plaintext.parameters.ring(), plaintext.level());
    check_level(level)?;
    let mut rows = Zeroizing::new(plaintext.residues().to_vec());
    for_each_row(ring, &mut rows, |row, prime, _| prime.inverse(row))?;
    let moduli: Vec<_> = ring.primes()[..=level].iter().map(|prime| prime.modulus()).collect();
    let (first, second, last) = (moduli[0].value(), moduli[1].value(), moduli[level]);
    let inverses: Vec<u64> = moduli[1..].iter().map(|own| own.inverse(own.reduce(first))).collect();
    // With one prime after the first, the high digit comes to zero.
    let (lift, product) = match level {
        1 => (0, u128::from(second)),
        _ => (last.inverse(last.reduce(second)), u128::from(second) * u128::from(last.value())),
    };
    let (mut values, mut excess) = (Vec::with_capacity(ring.degree()), 0);
    for index in 0..ring.degree() {
        let noise = centred(rows[index].into(), first.into());
        excess |= (i128::from(most_noise) - noise) | (i128::from(most_noise) + noise);
        let [low, other] = [1, level].map(|row| {
            let own = moduli[row];
            own.mul(
                own.sub(rows[row * ring.degree() + index], own.reduce_signed(noise as i64)),
                inverses[row - 1],
            )
        });
        let high = last.mul(last.sub(other, last.reduce(low)), lift);
        values.push(centred(u128::from(low) + u128::from(high) * u128::from(second), product));
    }
    Ok((excess >= 0).then_some(values))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::sum;
    use crate::{SecretKey, Security};

    #[test]
    fn sums_are_exact_up_to_half_the_modulus_and_a_wrong_key_is_noticed() {
        for (bits, largest) in [(&[33, 60, 30][..], (1i128 << 57) - 1), (&[33, 60, 60, 30], (1 << 117) - 1)] {
            let parameters =
                Parameters::builder(64).prime_bits(bits).security(Security::None).build().unwrap();
            let [secret, other] = [(); 2].map(|()| SecretKey::generate(&parameters).unwrap());
            let values = [largest, -largest, 0, -1, 12345];
            let plaintext = encode_integers(&parameters, &values, 1.0).unwrap();
            let public = secret.public_key().unwrap().encrypt(&plaintext).unwrap();
            let both = sum(&public, &secret.encrypt(&plaintext).unwrap()).unwrap();
            let found = decode_integers(&secret.decrypt(&both).unwrap(), 128).unwrap().unwrap();
            assert_eq!(found[..6], [2 * largest, -2 * largest, 0, -2, 24690, 0]);
            assert_eq!(decode_integers(&other.decrypt(&both).unwrap(), 128).unwrap(), None);
        }
    }
}
