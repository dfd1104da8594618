//! Plaintexts that stay on a device.

use vulkhe_engine::{Op, Shaped};

use crate::{DevicePlaintext, Evaluator, Plaintext, Result};

/// A plaintext on a device, perhaps with only its first row.
#[derive(Debug)]
pub struct ResidentPlaintext {
    held: DevicePlaintext,
    level: usize,
}

impl ResidentPlaintext {
    /// With `is_compact`, it keeps only the first row, unless the first prime is too small for the coefficients.
    pub fn new(evaluator: &Evaluator, plaintext: &Plaintext, is_compact: bool) -> Result<Self> {
        let (ring, primes) = (evaluator.parameters().ring(), plaintext.batch.shape().primes);
        let mut kept = plaintext.clone();
        if is_compact {
            let first = ring.run(&Op::Truncate { input: &plaintext.batch, primes: 1 })?;
            if ring.run(&Op::Raise { input: &first, poly: 0, primes })? == plaintext.batch {
                kept.batch = first;
            }
        }
        Ok(Self { held: evaluator.upload(&kept)?, level: primes - 1 })
    }

    /// The device memory that it takes.
    pub fn bytes(&self) -> usize {
        8 * (self.held.level() + 1) * self.held.batch.degree()
    }

    /// With all its rows.
    pub fn whole(&self, evaluator: &Evaluator) -> Result<DevicePlaintext> {
        if self.held.level() == self.level {
            return Ok(self.held.clone());
        }
        evaluator
            .run(&Op::Raise { input: &self.held.batch, poly: 0, primes: self.level + 1 }, self.held.scale)
    }
}
