//! Notices a key switch whose noise would swamp the values. SEAL accepts any special prime, so the
//! strict evaluator only warns, and the layer over it refuses.

use std::sync::atomic::Ordering;

use super::Evaluator;
use crate::{Error, Result};

/// Errors in a slot: one that ruins values near 1, and one worth a warning if it was avoidable.
const RUINOUS: f64 = 1.0 / 16.0;
const NOTICEABLE: f64 = 1.0 / 1024.0;

fn bits(primes: &[u64]) -> f64 {
    primes.iter().map(|&prime| (prime as f64).log2()).sum()
}

impl Evaluator {
    /// A clone for circuits and managed values, which refuses what this would warn of.
    pub(crate) fn guarded(&self) -> Self {
        Self { refuses_noise: true, ..self.clone() }
    }

    pub(crate) fn without_noise_checks(self) -> Self {
        Self { checks_noise: false, ..self }
    }

    /// Checks a key switch at this level and scale. Hoisted digits are centred in every layout.
    pub(crate) fn check_switch_noise(&self, level: usize, scale: f64, hoisted: bool) -> Result<()> {
        let layout = self.parameters.layout()?;
        if !self.checks_noise {
            return Ok(());
        }
        let primes = self.parameters.primes();
        let digit_bits = primes[..=level].chunks(layout.digit_primes()).map(bits).fold(0.0, f64::max);
        let (special_bits, degree) = (bits(&primes[layout.special()]), self.parameters.degree() as f64);
        // The worst slot. Digits that are not centred have a mean, which piles up in a few slots.
        let spread = if hoisted || layout.centres_digits() { 8.0 * degree } else { degree * degree.sqrt() };
        let error = spread * (digit_bits - special_bits).exp2() / scale;

        let avoidable = digit_bits > special_bits + 1.0;
        let refusal = || Error::SmallSpecialPrime {
            level,
            special_bits: special_bits.ceil() as u32,
            digit_bits: digit_bits.ceil() as u32,
            error,
        };
        if self.refuses_noise && avoidable && error >= RUINOUS {
            return Err(refusal());
        }
        if error >= if avoidable { NOTICEABLE } else { RUINOUS }
            && !self.has_warned.swap(true, Ordering::Relaxed)
        {
            if avoidable {
                log::warn!("{}", refusal());
            } else {
                log::warn!(
                    "switching keys at a scale of 2^{:.1} adds an error of about {error:.1e} to some slots; use a larger \
                     scale or special prime, or let `Needs` choose the primes",
                    scale.log2()
                );
            }
        }
        Ok(())
    }
}
