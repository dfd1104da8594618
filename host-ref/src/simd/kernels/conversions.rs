//! Changes of basis: mixed-radix digits, their lift to this prime, and division.

use arrayvec::ArrayVec;

use super::entries::Entries;
use super::prime::{Kernels, vectorized};
use crate::simd::digits::{Digits, Lift, Part};
use crate::simd::field::{Field, Run, Weight};
use crate::simd::lanes::{FETCH_DISTANCE, Lanes, Vector, fetch_run, unrolled, vectors, vectors_mut};
use crate::simd::transform::{Ahead, block_length};

/// `row = (dividend − remainder) / divisor + addend`, which uses up the lifted `remainder`.
pub(crate) struct Quotient<'a> {
    pub(in crate::simd) row: &'a mut [u64],
    pub(in crate::simd) dividend: Option<&'a [u64]>,
    pub(in crate::simd) remainder: &'a mut [u64],
    pub(in crate::simd) addend: Option<&'a [u64]>,
}

pub(crate) trait Conversions {
    /// One step of Garner's algorithm: `row = (row − digit) / radix`.
    fn remove_digit(&self, row: &mut [u64], digit: &[u64], radix: u64);
    /// Prepares [`Self::find_digit`] for the digit after those of `radices`: a weight for each, and one more.
    fn weigh(&self, radices: &[u64], weights: &mut [Weight]);
    /// Fills in this prime's digit, from the earlier ones and from `row`, in the words of some [`Digits`].
    fn find_digit(&self, digits: &mut [u64], row: &[u64], weights: &[Weight]);

    /// Whether [`Self::lift`] evaluates digits faster than main memory delivers them.
    fn outruns_memory(&self) -> bool;
    /// Prepares [`Self::lift`].
    fn plan_lift(&self, digits: Digits<'_>, lift: &mut Lift);
    /// Evaluates some columns of the words of [`Digits`] modulo this prime, and runs the first pass on them.
    fn lift(&self, row: &mut [u64], words: &[u64], lift: &Lift, part: Part);
    /// Opens a row whose every part has been lifted.
    fn open_lifted(&self, row: &mut [u64]);
    /// Finishes the block that lies `offset` entries into that row, after those before it in the same quarter. `rest`
    /// starts with the block, and reaches at least to that quarter's end.
    fn finish_lifted(&self, rest: &mut [u64], offset: usize, ahead: &mut Ahead<'_>);
    /// Most of the twiddles that it reads for the block at `offset`, if there is one.
    fn tile_twiddles(&self, offset: usize) -> [&[u64]; 2];
    fn divide(&self, quotients: &mut [Quotient<'_>], divisor: u64);
}

/// Makes `$body` twice, with the constant `$flag` true and false, and runs the one that `$value` picks.
macro_rules! specialized {
    ($flag:ident = $value:expr => $body:expr) => {
        if $value {
            const $flag: bool = true;
            $body
        } else {
            const $flag: bool = false;
            $body
        }
    };
}

/// `(residues − remainder) / divisor` as residues, given minus the divisor's inverse.
#[inline(always)]
fn exact_quotient<F: Field<W>, const W: usize>(
    field: F,
    residues: Vector<W>,
    remainder: Vector<W>,
    minus_inverse: F::Factor,
) -> Vector<W> {
    field.export_small(field.mul(field.sub_small(remainder, field.import(residues)), minus_inverse))
}

impl<F: Field<W>, const W: usize> Kernels<F, W> {
    fn minus_inverse(&self, value: u64) -> [u64; 2] {
        self.factor_words(self.modulus.negate(self.modulus.inverse(value)))
    }

    fn weights(&self, radices: &[u64]) -> impl Iterator<Item = Weight> {
        let wide = radices.iter().map(|&radix| self.transform.field.is_wide(radix));
        F::digit_factors(&self.modulus, radices)
            .zip(wide)
            .map(|([first, second], wide)| [first, second, wide.into()])
    }
}

impl<F: Field<W>, const W: usize> Conversions for Kernels<F, W> {
    fn remove_digit(&self, row: &mut [u64], digit: &[u64], radix: u64) {
        let minus_inverse = self.minus_inverse(radix);
        vectorized!(self, |field| {
            let minus_inverse = field.broadcast(minus_inverse);
            specialized!(WIDE = field.is_wide(radix) => for (x, &v) in vectors_mut(row).iter_mut().zip(vectors(digit)) {
                *x = exact_quotient(field, *x, field.import_word::<WIDE>(v), minus_inverse);
            });
        });
    }

    fn weigh(&self, radices: &[u64], weights: &mut [Weight]) {
        let [first, second] = self.minus_inverse(self.modulus.product(radices.iter().copied()));
        weights
            .iter_mut()
            .zip(self.weights(radices).chain([[first, second, 0]]))
            .for_each(|(to, from)| *to = from);
    }

    fn find_digit(&self, digits: &mut [u64], row: &[u64], weights: &[Weight]) {
        let (count, position) = (digits.len() / row.len(), weights.len() - 1);
        let (runs, [first, second, _]): (&mut [Run<W>], _) =
            (vectors_mut(digits).as_chunks_mut().0, weights[position]);
        vectorized!(self, |field| {
            let minus_inverse = field.broadcast([first, second]);
            for (digits, run) in runs.chunks_exact_mut(count).zip(vectors(row).as_chunks::<4>().0) {
                // The caller goes on along the row.
                fetch_run(field.lanes(), run, row.len() as isize);
                fetch_run(field.lanes(), &digits[position], (count * row.len()) as isize);
                let mut x = *run;
                if position > 0 {
                    let known = field.evaluate(digits, &weights[..position]);
                    unrolled!(k < 4 => x[k] = exact_quotient(field, x[k], known[k], minus_inverse));
                }
                digits[position] = x;
            }
        });
    }

    fn outruns_memory(&self) -> bool {
        F::OUTRUNS_MEMORY
    }

    fn plan_lift(&self, digits: Digits<'_>, lift: &mut Lift) {
        // Centred digits stand for their value less (P − 1)/2, which is (1 − P)/2 modulo q.
        let modulus = &self.modulus;
        let one_less_product = modulus.sub(1, modulus.product(digits.radices.iter().copied()));
        lift.offset =
            if digits.centred { modulus.mul(one_less_product, modulus.value().div_ceil(2)) } else { 0 };
        lift.weights.extend(self.weights(digits.radices));
    }

    fn lift(&self, row: &mut [u64], words: &[u64], lift: &Lift, part: Part) {
        let (row, words, weights) = (vectors_mut(row), vectors::<W>(words), &lift.weights[..]);
        // A whole row counts as one leg, since a small ring's legs are shorter than a run.
        let gap = row.len() / if part.parts > 1 { self.transform.legs() } else { 1 };
        let (count, width) = (weights.len(), gap / part.parts);
        let columns = part.number * width..(part.number + 1) * width;
        vectorized!(self, |field| {
            let offset = field.import(field.lanes().splat(lift.offset));
            if let [[_, _, 0]] = weights {
                return self.transform.begin(
                    row,
                    columns,
                    #[inline(always)]
                    |at, _| field.add(field.import_word::<false>(words[at]), offset),
                );
            }
            let share = count * part.target / part.targets..count * (part.target + 1) / part.targets;
            for (leg, words) in row.chunks_exact_mut(gap).zip(words.chunks_exact(gap * count)) {
                let runs = words[columns.start * count..].as_chunks().0.chunks_exact(count);
                let distance = if part.parts > 1 { (width * W) as isize } else { FETCH_DISTANCE };
                for (values, digits) in leg[columns.clone()].as_chunks_mut().0.iter_mut().zip(runs) {
                    fetch_run(field.lanes(), values, distance);
                    for run in &digits[share.clone()] {
                        fetch_run(field.lanes(), run, distance * count as isize);
                    }
                    *values = field.evaluate(digits, weights);
                }
            }
            self.transform.begin(
                row,
                columns,
                #[inline(always)]
                |_, value| field.add(value, offset),
            );
        });
    }

    fn open_lifted(&self, row: &mut [u64]) {
        self.transform.open(vectors_mut(row));
    }

    fn finish_lifted(&self, rest: &mut [u64], offset: usize, ahead: &mut Ahead<'_>) {
        vectorized!(self, |field| self.transform.finish(
            vectors_mut(rest),
            offset / W,
            ahead,
            #[inline(always)]
            |_, lazy| field.make_ready(lazy)
        ));
    }

    fn tile_twiddles(&self, offset: usize) -> [&[u64]; 2] {
        self.transform.tile_twiddles(offset / W)
    }

    fn divide(&self, quotients: &mut [Quotient<'_>], divisor: u64) {
        let (minus_inverse, degree) = (self.minus_inverse(divisor), quotients[0].row.len());
        let length = block_length(degree);
        for offset in (0..degree).step_by(length) {
            let mut twiddles = self.tile_twiddles(offset + length).into_iter();
            for Quotient { row, dividend, remainder, addend } in &mut *quotients {
                let block = &mut row[offset..][..length];
                let [dividend, addend] =
                    [dividend, addend].map(|row| row.map(|row| &row[offset..][..length]));
                let wanted = [Some(&*block), twiddles.next(), dividend, addend];
                let wanted: ArrayVec<_, 4> = wanted.into_iter().flatten().collect();
                let remainder = &mut remainder[offset..];
                self.finish_lifted(remainder, offset, &mut wanted.iter());
                drop(wanted);
                let (quotients, dividend) = (vectors_mut(block), dividend.map(vectors::<W>));
                vectorized!(self, |field| {
                    let minus_inverse = field.broadcast(minus_inverse);
                    for (at, (x, &ready)) in quotients.iter_mut().zip(vectors(remainder)).enumerate() {
                        let dividend = dividend.map_or(*x, |dividend| dividend[at]);
                        *x = exact_quotient(field, dividend, field.ready_value(ready), minus_inverse);
                    }
                });
                if let Some(addend) = addend {
                    self.add(block, None, addend, false);
                }
            }
        }
    }
}
