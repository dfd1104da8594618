//! The part of the chain that a key or a diagonal has rows for.

use vulkhe_host_ref::DigitLayout;

use crate::parameters::check_level;
use crate::{Error, Parameters, Result};

/// Rows for the data primes `0..=level` and the last `special_primes` of the chain. Digits have the chain's number
/// of primes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Cut {
    /// The highest level that it serves.
    pub level: usize,
    /// Fewer are cheaper and add more noise, which is for the caller to weigh.
    pub special_primes: usize,
}

impl Cut {
    pub(super) fn layout(self, parameters: &Parameters) -> Result<DigitLayout> {
        let whole = parameters.layout()?;
        check_level(self.level, whole.special().start - 1)?;
        let most = whole.special().len();
        if !(1..=most).contains(&self.special_primes) {
            let remedy = format!("use 1 to the chain's {most}");
            return Err(Error::argument("a cut's special primes", self.special_primes, remedy));
        }
        let layout = DigitLayout::new(parameters.primes().len(), self.special_primes, whole.digit_primes())?;
        Ok(layout.cut_to(self.level + 1)?)
    }
}
