//! A chain and its division, without tables. Keys, precision and work all follow from this much, so they can
//! be known from the primes' sizes alone.

use vulkhe_host_ref::DigitLayout;

use crate::parameters::{Refresh, steady_scale};
use crate::{Parameters, Result};

#[derive(Clone, Copy)]
pub(super) struct Outline<'a> {
    pub(super) degree: usize,
    /// Or stand-ins of their sizes.
    pub(super) primes: &'a [u64],
    pub(super) layout: DigitLayout,
    pub(super) refresh: &'a Refresh,
}

impl<'a> Outline<'a> {
    pub(super) fn of(parameters: &'a Parameters) -> Result<Self> {
        let refresh = parameters.refresh()?;
        Ok(Self {
            degree: parameters.degree(),
            primes: parameters.primes(),
            layout: parameters.layout()?,
            refresh,
        })
    }

    pub(super) fn slots(self) -> usize {
        self.degree / 2
    }

    /// How often a vector fits in the slots.
    pub(super) fn repeats(self) -> f64 {
        (self.slots() / self.refresh.period()) as f64
    }

    /// [`Parameters::scale`].
    pub(super) fn scale(self) -> f64 {
        steady_scale(&self.primes[self.refresh.lowest_level()..=self.refresh.top_level()])
    }

    /// How many of the last special primes the levels below the user's need, and how many bits that choice
    /// is from a tie.
    pub(super) fn low_special_primes(self) -> (usize, f64) {
        let bits = |primes: &[u64]| primes.iter().map(|&prime| (prime as f64).log2()).sum::<f64>();
        let digits = self.primes[..=self.refresh.lowest_level()].chunks(self.layout.digit_primes());
        let wanted = digits.map(bits).fold(0.0, f64::max) + 4.0;
        let all = self.layout.special().len();
        let last = |count: usize| bits(&self.primes[self.primes.len() - count..]);
        let nearest = (1..all).map(|count| (last(count) - wanted).abs()).fold(f64::INFINITY, f64::min);
        ((1..all).find(|&count| last(count) >= wanted).unwrap_or(all), nearest)
    }
}
