//! Chains of primes for a precision, with and without bootstrapping.
//!
//! A *precision* is the scale's bits less the degree's, since noise grows with the degree.

use vulkhe::{Bootstrapping, Parameters, Security};

use super::cost::Tally;
use crate::schedule::REFRESH_LIMIT;

/// The CPU is fastest with primes up to this size.
pub(super) const FAST_BITS: u32 = 50;
const MOST_BITS: u32 = 60;
/// With less, there are too few primes of the scale's size.
pub(super) const LEAST_PRECISION: u32 = 13;
/// The first prime must hold the ciphertexts' label.
const LEAST_FIRST_BITS: u32 = 33;
/// The precision of the `fast` preset, and the most that one pass reaches.
const FAST_PRECISION: f64 = 19.0;
const ONE_PASS: u32 = 25;
/// An insecure ring may have as long a chain as this one.
const MODEL_DEGREE: usize = 65536;

#[derive(Debug, Clone, Copy)]
pub(super) struct Ring {
    pub(super) degree: usize,
    pub(super) security: Security,
}

/// The sizes of a chain's primes.
#[derive(Debug, Clone)]
pub(super) struct Primes {
    pub(super) degree: usize,
    pub(super) data: Vec<u32>,
    pub(super) special: Vec<u32>,
    /// Primes to a digit.
    pub(super) digit: usize,
    /// The levels that the program uses.
    pub(super) floor: usize,
    pub(super) top: usize,
    pub(super) passes: f64,
    pub(super) bootstrapping: Option<Bootstrapping>,
}

/// `count` primes with at least these bits in all.
fn shares(bits: u32, count: u32) -> Vec<u32> {
    (0..count).map(|number| (bits + count - 1 - number) / count).collect()
}

fn largest_digit(data: &[u32], digit: usize) -> u32 {
    data.chunks(digit).map(|digit| digit.iter().sum()).fold(0, u32::max)
}

impl Ring {
    fn budget(self) -> u32 {
        Security::Bits128.guideline_modulus_bits(if self.security == Security::None {
            MODEL_DEGREE
        } else {
            self.degree
        })
    }

    /// The secure chains of this depth, whose results have `headroom` bits above the scale.
    pub(super) fn chains(self, precision: u32, depth: usize, headroom: u32, tally: &Tally) -> Vec<Primes> {
        let bits = precision + self.degree.ilog2();
        if bits > MOST_BITS || depth as u64 * u64::from(bits) > self.budget().into() {
            return Vec::new();
        }
        let base = (bits + headroom).max(LEAST_FIRST_BITS);
        let mut data: Vec<u32> = shares(base, base.div_ceil(MOST_BITS))
            .into_iter()
            .map(|bits| bits.max(LEAST_FIRST_BITS))
            .collect();
        let floor = data.len() - 1;
        data.extend(std::iter::repeat_n(bits, depth));
        let chain = |digit: usize, special: Vec<u32>| Primes {
            degree: self.degree,
            data: data.clone(),
            special,
            digit,
            floor,
            top: floor + depth,
            passes: 1.0,
            bootstrapping: None,
        };
        let mut chains = Vec::new();
        if tally.rotation_keys == 0 && !tally.multiplies {
            chains.push(chain(1, vec![self.degree.ilog2() + 8]));
        }
        for digit in (1..=data.len()).take_while(|_| tally.rotation_keys > 0 || tally.multiplies) {
            // A relinearization's noise is rescaled away, and a rotation's may not be.
            let needed = largest_digit(&data, digit) + if tally.rotates_settled { 3 } else { 0 };
            for count in [needed.div_ceil(FAST_BITS), needed.div_ceil(MOST_BITS)] {
                // SEAL's digits are not centred, which is noisier.
                let needed = needed
                    + if (count, digit) == (1, 1) && tally.rotates_settled {
                        self.degree.ilog2() / 2
                    } else {
                        0
                    };
                chains.extend((needed <= count * MOST_BITS).then(|| chain(digit, shares(needed, count))));
            }
        }
        chains.retain(|chain| chain.data.iter().chain(&chain.special).sum::<u32>() <= self.budget());
        chains
    }

    /// The chain that leaves `levels` after a refresh, if it is secure. Its sizes lie on the line through the presets'.
    pub(super) fn refreshing_chain(self, precision: u32, levels: usize) -> Option<Primes> {
        let (passes, is_small) = (if precision > ONE_PASS { 2 } else { 1 }, self.degree == 32768);
        let pass_precision =
            if passes == 1 { f64::from(precision) } else { f64::from(precision) / 2.0 + 4.0 };
        let along = (pass_precision - FAST_PRECISION).clamp(-4.0, 6.0);
        let size = |at_fast: f64, slope: f64| ((at_fast + slope * along).round() as u32).min(MOST_BITS);
        let bits = (precision + self.degree.ilog2()).max(self.degree.ilog2() + 15);
        (bits <= MOST_BITS && self.degree >= 64).then_some(())?;
        let (first, reduction) = (size(42.0, 1.6), size(50.0, 1.6));
        let ((down, down_bits), (up, up_bits)) =
            ((3 - usize::from(is_small), size(30.0, 0.8)), (4 - usize::from(is_small), size(42.0, 1.4)));
        let data =
            [vec![first], vec![down_bits; down], vec![bits; levels], vec![reduction; 8], vec![up_bits; up]]
                .concat();
        let with_digits = |digits: usize| {
            let digit = data.len().div_ceil(digits);
            let needed = largest_digit(&data, digit) + 4;
            (data.iter().sum::<u32>() + needed + 10 <= self.budget())
                .then(|| (digit, shares(needed, needed.div_ceil(FAST_BITS))))
        };
        let (digit, special) = (3..=data.len()).find_map(with_digits)?;
        let bootstrapping = Bootstrapping::fast(REFRESH_LIMIT)
            .degree(self.degree)
            .security(self.security)
            .real(true)
            .passes(passes)
            .levels(levels, bits)
            .first_prime(first, size(10.0, 0.6))
            .reduction_bits(reduction)
            .slots_to_coefficients(down, down_bits)
            .coefficients_to_slots(up, up_bits);
        Some(Primes {
            degree: self.degree,
            data,
            special,
            digit,
            floor: down,
            top: down + levels,
            passes: passes as f64,
            bootstrapping: Some(bootstrapping),
        })
    }

    pub(super) fn build(self, primes: &Primes) -> vulkhe::Result<Parameters> {
        if let Some(bootstrapping) = &primes.bootstrapping {
            return bootstrapping.parameters();
        }
        let builder =
            Parameters::builder(self.degree).prime_bits(&[&primes.data[..], &primes.special].concat());
        builder.security(self.security).hybrid(primes.special.len(), primes.digit).build()
    }
}
