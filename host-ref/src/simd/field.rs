//! Lazy vector arithmetic modulo one prime, as the kernels see it.
//!
//! A *value* is a vector in the field's own form, congruent to what it stands for. Its ranges are
//! named here, and each field says what they are:
//!
//! - *small*: a residue, a product, or the result of `settle`.
//! - *lazy*: what forward butterflies keep. Two small values add up to a lazy one.
//! - *loose*: whatever `mul` accepts, which includes any lazy value.

use super::lanes::{Lanes, Vector, unrolled};
use crate::{Modulus, ShoupFactor};

/// Products that a sum can take between two calls of [`Field::relax`].
pub(super) const TERMS_BETWEEN_RELAXING: usize = 6;

/// Neighbouring vectors of one mixed-radix digit.
pub(super) type Run<const W: usize> = [Vector<W>; 4];
/// For one such digit: the two words from [`Field::digit_factors`], and 1 if it [is wide](Field::is_wide).
pub(crate) type Weight = [u64; 3];

pub(super) trait Field<const W: usize>: Copy + Send + Sync + 'static {
    type Lanes: Lanes<W>;
    /// A public multiplier in registers.
    type Factor: Copy;
    /// One side of a product of two variables.
    type Operand: Copy;
    /// A sum of such products.
    type Sum: Copy;
    /// How many of [`Self::factor_words`] [`Self::tile_factor`] reads.
    const TILE_WORDS: usize;
    /// The vectors that a pass of the transform holds in registers: 4 or 8.
    const RADIX: usize = Self::Lanes::REGISTERS / 4;
    /// The least that [`Self::stages_between_folds`] and [`Self::stages_between_settling`] give for any prime.
    const FEWEST_LAZY_STAGES: u32 = 2;
    /// Whether [`Self::evaluate`] takes digits faster than main memory delivers them.
    const OUTRUNS_MEMORY: bool = false;

    fn lanes(self) -> Self::Lanes;
    /// The forward stages that may run from one `fold` of the kept values to the next.
    fn stages_between_folds(self) -> u32;
    /// The inverse stages that may run from small values until their sums must be settled.
    fn stages_between_settling(self) -> u32;

    fn factor_words(modulus: &Modulus, factor: ShoupFactor) -> [u64; 2];
    fn factor(self, words: [Vector<W>; 2]) -> Self::Factor;

    /// Residues to a small value.
    fn import(self, residues: Vector<W>) -> Vector<W>;
    /// A lazy value to residues.
    fn export(self, lazy: Vector<W>) -> Vector<W>;
    /// A small value to residues.
    fn export_small(self, small: Vector<W>) -> Vector<W>;
    /// Whether [`Self::import_word`] needs its `WIDE` form for words below `bound`.
    fn is_wide(self, bound: u64) -> bool;
    /// Words below 2^63, or below a bound that is not wide, to a value that stays lazy when a small one
    /// is added to it, or taken from it.
    fn import_word<const WIDE: bool>(self, words: Vector<W>) -> Vector<W>;

    fn add(self, a: Vector<W>, b: Vector<W>) -> Vector<W>;
    /// `a − small`.
    fn sub_small(self, a: Vector<W>, small: Vector<W>) -> Vector<W>;
    /// `a − b`, where each is what an inverse stage keeps.
    fn sub_sums(self, a: Vector<W>, b: Vector<W>) -> Vector<W>;
    /// A loose value times a factor, which is small.
    fn mul(self, loose: Vector<W>, factor: Self::Factor) -> Vector<W>;
    /// Shrinks a lazy value enough for the stages until the next fold, and so for [`Self::sub_small`].
    fn fold(self, lazy: Vector<W>) -> Vector<W>;
    /// Makes a lazy value small.
    fn settle(self, lazy: Vector<W>) -> Vector<W>;

    /// A lazy value to the words that [`Self::ready_operand`] takes.
    fn make_ready(self, lazy: Vector<W>) -> Vector<W>;
    fn ready_operand(self, ready: Vector<W>) -> Self::Operand;
    fn residue_operand(self, residues: Vector<W>) -> Self::Operand;
    fn empty_sum(self) -> Self::Sum;
    fn accumulate(self, sum: Self::Sum, a: Self::Operand, b: Self::Operand) -> Self::Sum;
    /// Makes room in a sum for more terms.
    fn relax(self, sum: Self::Sum) -> Self::Sum;
    /// A sum to residues.
    fn finish(self, sum: Self::Sum) -> Vector<W>;

    /// [`Self::mul`] on the first half of `values`, in whatever order suits the processor.
    #[inline(always)]
    fn mul_first_half<const R: usize>(self, values: &mut [Vector<W>; R], factors: &[Self::Factor; R]) {
        unrolled!(k < R / 2 => values[k] = self.mul(values[k], factors[k]));
    }

    /// The words of [`Self::make_ready`] to a value with room for [`Self::sub_small`].
    #[inline(always)]
    fn ready_value(self, ready: Vector<W>) -> Vector<W> {
        ready
    }

    /// A twiddle for each lane.
    #[inline(always)]
    fn tile_factor(self, words: [Vector<W>; 2]) -> Self::Factor {
        self.factor(words)
    }

    /// What [`Self::evaluate`] multiplies by, for the digit of each radix.
    fn digit_factors(modulus: &Modulus, radices: &[u64]) -> impl Iterator<Item = [u64; 2]> {
        radices.iter().map(|&radix| Self::factor_words(modulus, modulus.shoup(radix)))
    }

    #[inline(always)]
    fn import_run(self, mut words: Run<W>, wide: u64) -> Run<W> {
        if wide == 1 {
            unrolled!(k < 4 => words[k] = self.import_word::<true>(words[k]));
        } else {
            unrolled!(k < 4 => words[k] = self.import_word::<false>(words[k]));
        }
        words
    }

    /// The number with the first of these mixed-radix digits, one for each weight, in the range of an imported
    /// word. This is Horner's rule, for fields whose imported words have room for a product too.
    #[inline(always)]
    fn evaluate(self, digits: &[Run<W>], weights: &[Weight]) -> Run<W> {
        let top = weights.len() - 1;
        let mut values = self.import_run(digits[top], weights[top][2]);
        for (&digit, &[first, second, wide]) in digits[..top].iter().zip(&weights[..top]).rev() {
            let (digit, radix) = (self.import_run(digit, wide), self.broadcast([first, second]));
            unrolled!(k < 4 => values[k] = self.add(self.mul(values[k], radix), digit[k]));
        }
        values
    }

    #[inline(always)]
    fn broadcast(self, [first, second]: [u64; 2]) -> Self::Factor {
        self.factor([self.lanes().splat(first), self.lanes().splat(second)])
    }
}
