//! The largest secure modulus for each degree.

use std::fmt;

/// Classical security for a ternary secret.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum Security {
    /// 128 bits, at degrees from 1024 to 131072.
    #[default]
    Bits128,
    /// 192 bits, at degrees from 1024 to 32768.
    Bits192,
    /// 256 bits, at degrees from 1024 to 32768.
    Bits256,
    /// No check. Such parameters may hide nothing.
    None,
}

impl Security {
    /// The longest modulus allowed at `degree`, special primes included; 0 where no bound is known.
    ///
    /// Up to 32768 these are the Homomorphic Encryption Standard's bounds, as in SEAL. The two
    /// beyond are from HomomorphicEncryption/SparseLWEkit.
    pub fn max_modulus_bits(self, degree: usize) -> u32 {
        let from_1024: &[u32] = match self {
            Self::Bits128 => &[27, 54, 109, 218, 438, 881, 1747, 3523],
            Self::Bits192 => &[19, 37, 75, 152, 305, 611],
            Self::Bits256 => &[14, 29, 58, 118, 237, 476],
            Self::None => return u32::MAX,
        };
        (0..).zip(from_1024).find(|(step, _)| 1024 << step == degree).map_or(0, |(_, &bits)| bits)
    }
}

impl fmt::Display for Security {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Bits128 => "128-bit security",
            Self::Bits192 => "192-bit security",
            Self::Bits256 => "256-bit security",
            Self::None => "no security",
        })
    }
}
