//! Series by baby and giant steps at the least depth (Bossuat, Mouchet, Troncoso-Pastoriza and Hubaux,
//! Eurocrypt 2021), over any arithmetic.
//!
//! The recursion passes down the level and scale that each part must arrive at, so every sum is of
//! equal scales, and the coefficients absorb all the differences between primes. The products of one sum
//! share its relinearization and its rescale.

use std::collections::HashMap;

use super::{Basis, trimmed};

/// The levels that `B_k` lies below the variable, and that a series of `k` coefficients spends.
pub fn series_depth(k: usize) -> usize {
    (usize::BITS - k.saturating_sub(1).leading_zeros()) as usize
}

/// What a series is computed with.
pub trait SeriesArithmetic {
    /// A ciphertext, or what stands for one.
    type Value: Clone;
    /// The level and scale that a sum must have.
    type Target;
    /// Why a step cannot be made.
    type Error;

    /// The degree of the larger factor of `B_degree`: from half of it, to the largest power of two below it.
    ///
    /// With that power of two, an even series needs only even degrees, and an odd one only odd degrees and powers of two.
    fn split(degree: usize) -> usize {
        1 << series_depth(degree).saturating_sub(1)
    }

    /// A basis polynomial, relinearized and rescaled, one level below `larger`.
    ///
    /// In the power basis it is `larger · smaller`. In Chebyshev's it is twice that, less `difference`, or less 1 if the
    /// factors are the same and there is none. No operand is lower than `larger`.
    fn recurrence(
        &mut self,
        larger: &Self::Value,
        smaller: &Self::Value,
        difference: Option<&Self::Value>,
    ) -> Result<Self::Value, Self::Error>;

    /// The target, one level higher, for a quotient whose product with `giant` goes into a sum for `target`.
    fn quotient_target(
        &mut self,
        target: &Self::Target,
        giant: &Self::Value,
    ) -> Result<Self::Target, Self::Error>;

    /// `Σ quotient · giant + Σ weight · term + constant`. There is at least one product or term.
    fn sum(
        &mut self,
        products: &[(Self::Value, Self::Value)],
        terms: &[(Self::Value, f64)],
        constant: f64,
        target: &Self::Target,
    ) -> Result<Self::Value, Self::Error>;

    /// A quotient's sum as a factor: relinearized and rescaled, if [`Self::sum`] puts that off.
    fn settled(&mut self, quotient: Self::Value) -> Result<Self::Value, Self::Error> {
        Ok(quotient)
    }
}

/// Which basis polynomials may be computed, besides those whose degrees are powers of two. Only those that a series
/// needs are. Any choice gives the same values and depth.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Strides {
    /// Degrees below this are summed as they are.
    pub babies: usize,
    /// Multiples of `babies` below this many times it are giant steps too. They let more products share a sum.
    pub giants: usize,
}

impl Strides {
    /// Whether `B_k` can be a term of a sum that is `depth` levels below the variable.
    fn is_at_hand(self, k: usize, depth: usize) -> bool {
        (k < self.babies || k.is_power_of_two()) && series_depth(k) < depth
    }

    /// What to divide a series of this degree by, in such a sum. It is over half the degree.
    fn giant(self, degree: usize, depth: usize) -> usize {
        let times = degree.checked_div(self.babies).filter(|times| (1..self.giants).contains(times));
        let multiple =
            times.map(|times| times * self.babies).filter(|&multiple| series_depth(multiple) < depth);
        multiple.unwrap_or(1 << degree.ilog2())
    }
}

/// A polynomial to compute.
#[derive(Debug, Clone, Copy)]
pub struct Series<'a> {
    /// What the coefficients multiply.
    pub basis: Basis,
    /// From degree 0 up. Zeros cost nothing, except that those at the end count towards the depth.
    pub coefficients: &'a [f64],
}

impl Series<'_> {
    /// The levels that it spends. Even a constant spends one.
    pub fn depth(self) -> usize {
        series_depth(self.coefficients.len()).max(1)
    }

    /// Its value at `variable`, as the last [`SeriesArithmetic::sum`] leaves it. `target` is [`Self::depth`] levels
    /// below the variable, once it is rescaled.
    pub fn evaluate<A: SeriesArithmetic>(
        self,
        arithmetic: &mut A,
        strides: Strides,
        variable: A::Value,
        target: &A::Target,
    ) -> Result<A::Value, A::Error> {
        let mut recursion =
            Recursion { arithmetic, basis: self.basis, strides, powers: [(1, variable)].into() };
        recursion.sum(trimmed(self.coefficients).to_vec(), self.depth(), target)
    }
}

struct Recursion<'a, A: SeriesArithmetic> {
    arithmetic: &'a mut A,
    basis: Basis,
    strides: Strides,
    powers: HashMap<usize, A::Value>,
}

impl<A: SeriesArithmetic> Recursion<'_, A> {
    fn power(&mut self, k: usize) -> Result<A::Value, A::Error> {
        if let Some(known) = self.powers.get(&k) {
            return Ok(known.clone());
        }
        // Any other split would spend a level more.
        let high = A::split(k).clamp(k.div_ceil(2), 1 << (series_depth(k) - 1));
        let (larger, smaller) = (self.power(high)?, self.power(k - high)?);
        let has_difference = self.basis == Basis::Chebyshev && 2 * high > k;
        let difference = has_difference.then(|| self.power(2 * high - k)).transpose()?;
        let power = self.arithmetic.recurrence(&larger, &smaller, difference.as_ref())?;
        self.powers.insert(k, power.clone());
        Ok(power)
    }

    /// A trimmed series of a degree below `2^depth`, `depth` levels below the variable.
    fn sum(&mut self, mut rest: Vec<f64>, depth: usize, target: &A::Target) -> Result<A::Value, A::Error> {
        let (mut products, mut terms) = (Vec::new(), Vec::new());
        while (1..rest.len()).any(|k| rest[k] != 0.0 && !self.strides.is_at_hand(k, depth)) {
            let n = self.strides.giant(rest.len() - 1, depth);
            let ((quotient, remainder), giant) = (self.basis.divide(&rest, n), self.power(n)?);
            if let [leading] = quotient[..] {
                terms.push((giant, leading));
            } else {
                let target = self.arithmetic.quotient_target(target, &giant)?;
                let quotient = self.sum(quotient, depth - 1, &target)?;
                products.push((self.arithmetic.settled(quotient)?, giant));
            }
            rest = remainder;
        }
        // A constant still needs a ciphertext to give it its shape.
        let shape = (rest.len() == 1 && products.is_empty() && terms.is_empty()).then_some((1, 0.0));
        for (k, c) in rest.iter().copied().enumerate().skip(1).filter(|&(_, c)| c != 0.0).chain(shape) {
            terms.push((self.power(k)?, c));
        }
        self.arithmetic.sum(&products, &terms, rest[0], target)
    }
}
