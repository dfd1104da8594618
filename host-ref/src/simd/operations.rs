//! Picks the code that computes each operation.

use super::context::Context;
use crate::{Batch, Error, Op, Shaped};

impl Context<'_> {
    /// Runs a checked operation into `output`, overwriting every word.
    pub(crate) fn run(&self, op: &Op<'_, Batch>, output: &mut Batch) -> Result<(), Error> {
        match *op {
            Op::DivideRound(input) => self.divide_round(input, output),
            Op::KeySwitch { input, key, rescale, addend } => {
                let primes = output.shape().primes + usize::from(rescale);
                self.key_switch(input, key, primes, addend, output)
            }
            Op::Raise { input, poly, .. } => self.raise(input, poly, output),
            Op::Transform { input, babies, groups, .. } => self.transform(input, babies, groups, output),
            _ => self.entrywise(op, output),
        }
    }
}
