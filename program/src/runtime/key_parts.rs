//! The parts of a set of evaluation keys. They are named by their parameters and rotations, so they serve any program
//! that asks for the same.

use serde::Serialize;
use vulkhe::backend::CutKey;
use vulkhe::{BootstrapKeys, Ciphertext, Parameters};

use crate::ir::keys::Key;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub(crate) enum Part {
    /// An encryption of zero, from which those that blind replies are made.
    Public {
        level: usize,
    },
    Bootstrap,
    /// Its step is in slots.
    Cut {
        step: isize,
        level: usize,
        special_primes: usize,
    },
}

pub(crate) enum PartKeys {
    Public(Ciphertext),
    Bootstrap(BootstrapKeys),
    Cut(CutKey),
}

impl Part {
    /// In memory.
    pub(crate) fn bytes(self, parameters: &Parameters) -> u64 {
        let rows = match self {
            Self::Public { level } => 2 * (level + 1),
            Self::Bootstrap => return parameters.bootstrap_report().map_or(0, |report| report.key_bytes),
            Self::Cut { level, special_primes, .. } => {
                Key { special_primes, step: 0, level }.rows(parameters.hybrid().map_or(1, |(_, digit)| digit))
            }
        };
        8 * (parameters.degree() * rows) as u64
    }
}
