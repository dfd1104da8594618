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
    /// Up to 32768 these are the Homomorphic Encryption Standard's bounds, as in SEAL. The two beyond
    /// are from the Security Guidelines (ePrint 2024/463), which are a little stricter below: at
    /// 32768 they allow 868 bits where SEAL allows 881.
    pub fn max_modulus_bits(self, degree: usize) -> u32 {
        match self {
            Self::Bits128 => bound(&[27, 54, 109, 218, 438, 881, 1747, 3523], degree),
            Self::Bits192 => bound(&[19, 37, 75, 152, 305, 611], degree),
            Self::Bits256 => bound(&[14, 29, 58, 118, 237, 476], degree),
            Self::None => u32::MAX,
        }
    }

    /// The Security Guidelines' bound, at the degrees that [`Self::max_modulus_bits`] covers.
    pub fn guideline_modulus_bits(self, degree: usize) -> u32 {
        match self {
            Self::Bits128 => bound(&[26, 53, 106, 214, 430, 868, 1747, 3523], degree),
            Self::Bits192 => bound(&[0, 36, 73, 147, 297, 597], degree),
            Self::Bits256 => bound(&[0, 27, 56, 114, 230, 462], degree),
            Self::None => u32::MAX,
        }
    }
}

fn bound(from_1024: &[u32], degree: usize) -> u32 {
    (0..).zip(from_1024).find(|(step, _)| 1024 << step == degree).map_or(0, |(_, &bits)| bits)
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
