//! What a bootstrapping will give, from a model of its noise.
//!
//! Errors are deviations of a real or an imaginary part, relative to the declared largest value.

use std::f64::consts::TAU;

use super::dft::{Factor, factors};
use super::keys::key_bytes;
use super::outline::Outline;
use super::reduction::{EVEN_ERROR, HALF_WIDTH, variable_scale};
use crate::{Error, Parameters, Result};

/// How the polynomial magnifies the noise of its first products, measured over the likely overflows.
const REDUCTION_GAIN: f64 = 150.0;
/// The deviation of `(2π)²/6 · (m³ − ¾m)` for uniform `m`, which is what a sine adds to `m` over `ρ²`.
const CUBIC_ERROR: f64 = 1.18;
/// Stretching the sine by this, over `ρ²`, spreads its error evenly over the interval.
pub(super) const STRETCH: f64 = TAU * TAU / 8.0;
/// The mean size of an error over its deviation. A slot's noise is a Gaussian times the secret's slot, whose
/// tails are heavy.
const MEAN_OVER_DEVIATION: f64 = 0.72;
/// Below this, a refresh would return noise.
pub(super) const LEAST_BITS: f64 = 4.0;

/// What a refresh gives and costs, known before any key is made.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct BootstrapReport {
    /// The levels left after it.
    pub levels: usize,
    /// The slots that it keeps.
    pub slots: usize,
    /// The largest real or imaginary part that it takes.
    pub max_value: f64,
    /// The predicted mean error of a real or imaginary part is `max_value · 2^-mean_bits`.
    pub mean_bits: f64,
    /// The same for the worst of them, in nearly every refresh.
    pub worst_bits: f64,
    /// The log of the probability that a refresh fails, which ruins a slot.
    pub failure_log2: f64,
    /// The keys' bytes in memory. Their file takes half.
    pub key_bytes: u64,
}

/// The sizes that one DFT passes through: a value of 1 is this large in its input and in its output.
#[derive(Clone, Copy)]
pub(super) struct Span {
    pub(super) from: f64,
    pub(super) to: f64,
}

impl Span {
    /// The constant in each of its factors.
    pub(super) fn share(self, factors: usize) -> f64 {
        (self.to / self.from).powf(1.0 / factors as f64)
    }
}

/// The spans of the two DFTs. The first takes twice the parameters' scale, which leaves room to add a value
/// to its conjugate; the second gives half the variable, for the same reason.
pub(super) fn spans(outline: Outline<'_>) -> [Span; 2] {
    let (refresh, first, repeats) = (outline.refresh, outline.primes[0] as f64, outline.repeats());
    [
        Span {
            from: 2.0 * outline.scale() * refresh.max_value,
            to: first / f64::from(refresh.ratio_bits).exp2(),
        },
        Span { from: first * repeats, to: variable_scale(outline) / (2.0 * HALF_WIDTH) },
    ]
}

pub(super) struct Model {
    /// Whether the cheaper polynomial is lost in the noise.
    pub(super) even: bool,
    /// The bits by which a second pass magnifies the first one's error.
    pub(super) gain_bits: f64,
    /// For each DFT, the part of one pass's variance that comes from rounding its diagonals.
    pub(super) diagonal_shares: [f64; 2],
    deviation: f64,
    /// The largest error over the deviation.
    tail: f64,
}

fn norm(errors: impl IntoIterator<Item = f64>) -> f64 {
    errors.into_iter().map(|error| error * error).sum::<f64>().sqrt()
}

impl Model {
    pub(super) fn new(outline: Outline<'_>) -> Self {
        let Outline { primes, refresh, .. } = outline;
        let (degree, ratio) = (outline.degree as f64, f64::from(refresh.ratio_bits).exp2());
        let (rounding, repeats) = (degree / 6.0, outline.repeats());
        let ([to_coefficients, to_slots], [down, up]) = (factors(refresh, outline.degree), spans(outline));
        // A factor's diagonals are rounded, and its output is rescaled. A layer's output is √2 times as large
        // on the side of the slots.
        let dft = |factors: &[Factor], span: Span, data: f64, inverse: bool| {
            let share = span.share(factors.len());
            let errors = factors.iter().zip(1..).map(|(factor, number)| {
                let gain = (factor.layers.len() as f64 * if inverse { -0.5 } else { 0.5 }).exp2() * share;
                let terms = (factor.terms().count() * 2 * factor.period(outline.slots())) as f64;
                let size =
                    f64::from(if inverse { factor.layers.start } else { factor.layers.end }).exp2().sqrt();
                // Noise does not repeat, so summing the repeats averages it.
                let averaged = if inverse { 1.0 } else { repeats.sqrt() };
                let is_split_next = inverse && number == factors.len() as i32;
                let rescaled = rounding
                    / (span.from
                        * share.powi(number)
                        * size
                        * averaged
                        * if is_split_next { 2.0 } else { 1.0 });
                [data * (terms / 12.0).sqrt() / (primes[factor.level] as f64 * gain), rescaled]
            });
            errors.collect::<Vec<_>>()
        };
        let down = dft(&to_coefficients, down, 3f64.sqrt().recip(), false);
        let up = dft(&to_slots, up, ((refresh.secret_weight + 1) as f64 / 12.0).sqrt(), true);
        let switch = |special: u64| 0.94 * degree.sqrt() / special as f64;
        let reduction = REDUCTION_GAIN * rounding / variable_scale(outline);
        let even = reduction > 3.0 * EVEN_ERROR;
        // As errors in `x`, which the ratio magnifies.
        let raised = [
            switch(primes[primes.len() - 1]),
            switch(primes[refresh.raised_level() + 1]),
            2.0 * (degree / 18.0).sqrt() / primes[0] as f64,
            norm(up.concat()),
            reduction,
            if even { EVEN_ERROR } else { 0.0 },
        ];
        let output = rounding / (outline.scale() * refresh.max_value);
        let noise = norm([norm(down.concat()), ratio * norm(raised), output]);
        let once = norm([noise, CUBIC_ERROR / (ratio * ratio)]);
        let diagonal_shares = [(down, 1.0), (up, ratio)]
            .map(|(errors, gain)| (gain * norm(errors.iter().map(|[rounded, _]| *rounded)) / once).powi(2));

        let tail = 1.4 * ((2 * refresh.slots) as f64).ln() + 8.0;
        let gain_bits = -(once * tail).log2().ceil().min(0.0);
        // A second pass takes values that are mostly small, whose error from the sine is that of its stretch.
        // The first result is rescaled once more on its way down.
        let second = norm([noise / gain_bits.exp2(), once * STRETCH / (ratio * ratio), output, output]);
        let deviation = if refresh.passes == 1 { once } else { second };
        Self { even, gain_bits, diagonal_shares, deviation, tail }
    }

    pub(super) fn mean_bits(&self) -> f64 {
        -(self.deviation * MEAN_OVER_DEVIATION).log2()
    }

    pub(super) fn worst_bits(&self) -> f64 {
        -(self.deviation * self.tail).log2()
    }
}

impl Parameters {
    /// What bootstrapping under these parameters gives and costs.
    pub fn bootstrap_report(&self) -> Result<BootstrapReport> {
        let outline = Outline::of(self)?;
        let (refresh, model) = (outline.refresh, Model::new(outline));
        Ok(BootstrapReport {
            levels: refresh.user_levels,
            slots: refresh.slots,
            max_value: refresh.max_value,
            mean_bits: model.mean_bits(),
            worst_bits: model.worst_bits(),
            failure_log2: refresh.failure_log2(),
            key_bytes: key_bytes(outline)?,
        })
    }

    pub(super) fn check_bootstrap_precision(&self) -> Result<()> {
        let BootstrapReport { worst_bits, max_value, .. } = self.bootstrap_report()?;
        if worst_bits >= LEAST_BITS {
            return Ok(());
        }
        Err(Error::NoParameters {
            reason: format!(
                "bootstrapping would keep {:.0} bits of values up to {max_value:e}; bring the values nearer to 1, or use larger primes",
                worst_bits.max(0.0)
            ),
        })
    }
}
