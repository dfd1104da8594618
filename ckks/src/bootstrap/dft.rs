//! The DFT between slots and coefficients, in factors of a level each.
//!
//! Layer `t` acts on blocks of `2^t` slots: for `j` in a block's first half, it takes `(a, b)` at `j` and half a
//! block on to `(a + wb, a − wb)`, with `w = exp(2πi·(−3)^j / 2^(t+2))`. The layers in order take coefficients
//! to slots, but for a bit reversal, which cancels between the two DFTs.

use std::collections::BTreeMap;
use std::f64::consts::TAU;
use std::ops::Range;

use num_complex::Complex64;
use vulkhe_host_ref::DigitLayout;

use super::outline::Outline;
use crate::circuits::{EncodedTransform, Terms};
use crate::parameters::Refresh;
use crate::{Evaluator, Result};

/// The Galois element that rotates left by `step` under generator −3. For an even step it is SEAL's.
pub(super) fn element(degree: usize, step: isize) -> usize {
    3usize.wrapping_neg().wrapping_pow(step.rem_euclid(degree as isize / 2) as u32) & (2 * degree - 1)
}

/// By offset, each as long as the largest block. No entry wraps around.
type Diagonals = BTreeMap<isize, Vec<Complex64>>;

/// Layer `layer`, or its inverse, times `matrix`.
fn apply_layer(matrix: &Diagonals, layer: u32, inverse: bool) -> Diagonals {
    let (half, order) = (1usize << (layer - 1), 4usize << layer);
    let exponents = std::iter::successors(Some(1), |exponent| Some(exponent * (order - 3) % order));
    let roots: Vec<_> =
        exponents.take(half).map(|exponent| Complex64::cis(TAU * exponent as f64 / order as f64)).collect();
    let mut product = Diagonals::new();
    for (&offset, diagonal) in matrix {
        for (reach, in_upper) in [(0, false), (0, true), (half as isize, false), (-(half as isize), true)] {
            let sum = product.entry(offset + reach).or_insert_with(|| vec![Complex64::ZERO; diagonal.len()]);
            for (row, sum) in sum.iter_mut().enumerate().filter(|(row, _)| (row & half != 0) == in_upper) {
                // The inverse is half the conjugate transpose.
                let (root, from_upper) = (roots[row % half], in_upper == (reach == 0));
                let entry = |row_upper, column_upper| match (row_upper, column_upper) {
                    (_, false) => Complex64::ONE,
                    (false, true) => root,
                    (true, true) => -root,
                };
                let weight = if inverse {
                    entry(from_upper, in_upper).conj() / 2.0
                } else {
                    entry(in_upper, from_upper)
                };
                *sum += weight * diagonal[row.wrapping_add_signed(reach)];
            }
        }
    }
    product
}

/// Some neighbouring layers, merged.
#[derive(Debug, Clone)]
pub(super) struct Factor {
    /// Layers `start + 1` to `end`.
    pub(super) layers: Range<u32>,
    /// The level of its input.
    pub(super) level: usize,
    inverse: bool,
    /// With fewer slots than the ring has, the first factor of all ignores the others, and the last of all
    /// leaves zeros in them. In between, vectors repeat. Those that repeat anyway need no mask.
    pub(super) masked: bool,
    /// Whether its input repeats as often as its blocks do, so that offsets can wrap around.
    cyclic: bool,
}

/// The factors that move slots to coefficients, and those that move them back, in the order of their use.
pub(super) fn factors(refresh: &Refresh, degree: usize) -> [Vec<Factor>; 2] {
    let (all, masks) = (refresh.period().ilog2(), refresh.slots < degree / 2 && !refresh.repeating);
    [
        (&refresh.to_coefficients, refresh.lowest_level(), false),
        (&refresh.to_slots, refresh.raised_level(), true),
    ]
    .map(|(split, first_level, inverse)| {
        let factor = |(number, &count): (usize, &u32)| {
            let done: u32 = split[..number].iter().sum();
            let layers = if inverse { all - done - count..all - done } else { done..done + count };
            let masked = masks && number == if inverse { split.len() - 1 } else { 0 };
            let cyclic = layers.end == all && (inverse || !masked);
            Factor { layers, level: first_level - number, inverse, masked, cyclic }
        };
        split.iter().enumerate().map(factor).collect()
    })
}

impl Factor {
    pub(super) fn terms(&self) -> Terms {
        let (stride, span) = (1isize << self.layers.start, 1isize << self.layers.len());
        let multiples = if self.cyclic { 0..span } else { 1 - span..span };
        // A giant step costs about five baby steps, but each of those takes a key.
        let babies = match multiples.len() {
            0..=16 => 4,
            17..=64 => 8,
            _ => 16,
        };
        let mut groups = BTreeMap::<isize, Vec<isize>>::new();
        for multiple in multiples.clone() {
            let baby = if multiples.len() < 8 { multiple } else { multiple.rem_euclid(babies) };
            groups.entry((multiple - baby) * stride).or_default().push(baby * stride);
        }
        Terms { groups, stride: Some(babies * stride) }
    }

    /// The slots after which its diagonals repeat.
    pub(super) fn period(&self, slots: usize) -> usize {
        if self.masked { slots } else { 1 << self.layers.end }
    }

    fn diagonals(&self) -> Diagonals {
        let block = 1 << self.layers.end;
        let mut layers: Vec<u32> = (self.layers.start + 1..=self.layers.end).collect();
        if self.inverse {
            layers.reverse();
        }
        let identity = Diagonals::from([(0, vec![Complex64::ONE; block])]);
        layers.into_iter().fold(identity, |matrix, layer| apply_layer(&matrix, layer, self.inverse))
    }

    /// The layout of its keys and diagonals. The lowest levels need only some of the special primes.
    pub(super) fn layout(&self, outline: Outline<'_>) -> Result<DigitLayout> {
        let Outline { primes, layout: whole, refresh, .. } = outline;
        if self.inverse {
            return Ok(whole.cut_to(self.level + 1)?);
        }
        let (special_primes, _) = outline.low_special_primes();
        Ok(DigitLayout::new(primes.len(), special_primes, whole.digit_primes())?
            .cut_to(refresh.lowest_level() + 1)?)
    }

    /// Its diagonals times `constant`, at the scale of the prime that it spends.
    pub(super) fn encode(
        &self,
        evaluator: &Evaluator,
        constant: f64,
        advance: impl FnMut(usize) -> Result<()>,
    ) -> Result<EncodedTransform> {
        let (parameters, diagonals) = (evaluator.parameters(), self.diagonals());
        let (slots, used, block) =
            (parameters.slots() as isize, parameters.refresh()?.slots as isize, 1 << self.layers.end);
        let encoded = |giant: isize, baby: isize| {
            let offset = giant + baby;
            let parts = [diagonals.get(&offset), diagonals.get(&(offset - block)).filter(|_| self.cyclic)];
            let entry = |slot: isize| {
                // Moved right by the giant step, which the partial sum's rotation undoes.
                let row = (slot - giant).rem_euclid(slots);
                let is_used = !self.masked
                    || if self.inverse { row < used } else { (0..used).contains(&(row + offset)) };
                let value: Complex64 =
                    parts.iter().flatten().filter(|_| is_used).map(|part| part[(row % block) as usize]).sum();
                constant * if slot % 2 == 1 { value.conj() } else { value }
            };
            (0..slots).map(entry).collect()
        };
        let (layout, scale) = (
            self.layout(Outline::of(parameters)?)?.cut_to(self.level + 1)?,
            parameters.primes()[self.level] as f64,
        );
        EncodedTransform::new(evaluator, &self.terms(), layout, scale, encoded, advance)
    }
}
