//! The work on one row or block, behind an interface that hides the field and the width.

use super::field::Field;
use super::lanes::{Lanes, Vector};
use super::transform::Transform;
use crate::{Modulus, ShoupFactor};

/// Mixed-radix digits of a polynomial's coefficients; see `plain::conversion`.
#[derive(Clone, Copy)]
pub(crate) struct Digits<'a> {
    /// A row for each radix.
    pub(super) rows: &'a [u64],
    pub(super) radices: &'a [u64],
    pub(super) centred: bool,
}

/// The first side of a term of a sum.
#[derive(Clone, Copy)]
pub(crate) enum Multiplier<'a> {
    Residues(&'a [u64]),
    /// From [`RowKernels::finish_lifted`].
    Ready(&'a [u64]),
    Scalar(u64),
}

/// Slices hold residues and have equal lengths, a multiple of 16, unless a method says otherwise.
/// Where a method takes a `source`, `None` means the row itself.
pub(crate) trait RowKernels: Send + Sync {
    fn forward(&self, row: &mut [u64], source: Option<&[u64]>);
    /// With `centre`, adds `(q − 1)/2` to every coefficient.
    fn inverse(&self, row: &mut [u64], source: Option<&[u64]>, centre: bool);

    fn add(&self, row: &mut [u64], other: &[u64], subtract: bool);
    fn scale(&self, row: &mut [u64], factor: u64);
    fn multiply_add(&self, row: &mut [u64], left: &[u64], right: &[u64]);
    fn set_signed(&self, row: &mut [u64], values: &[i64]);

    /// One step of Garner's algorithm: `row = (row − digit) / radix`.
    fn remove_digit(&self, row: &mut [u64], digit: &[u64], radix: u64);
    /// Evaluates `digits` modulo this prime and opens the transform.
    fn lift(&self, row: &mut [u64], digits: Digits<'_>);
    /// Finishes the block that lies `offset` entries into a lifted row, fetching `ahead` meanwhile.
    fn finish_lifted(&self, block: &mut [u64], offset: usize, ahead: [&[u64]; 2]);
    /// `row = (row − remainder) / divisor + addend`, which uses up the lifted `remainder`.
    fn divide(&self, row: &mut [u64], remainder: &mut [u64], divisor: u64, addend: Option<&[u64]>);

    /// Adds term `number` to `sums`, which has room for `SUM_WORDS` words an entry. Term 0 replaces it.
    /// `ahead` is fetched meanwhile.
    fn accumulate(&self, sums: &mut [u64], number: usize, left: Multiplier<'_>, right: &[u64], ahead: &[u64]);
    fn reduce_sums(&self, sums: &[u64], residues: &mut [u64]);
}

pub(super) struct Kernels<F, const W: usize> {
    transform: Transform<F, W>,
    modulus: Modulus,
    degree_inverse: u64,
}

/// Runs a body compiled for the field's instruction set. The field is copied inside, where no store
/// can alias it, so that its constants stay in registers.
macro_rules! vectorized {
    ($kernels:ident, |$field:ident| $body:expr) => {
        $kernels.transform.field.lanes().enter(
            #[inline(always)]
            move || {
                let $field = $kernels.transform.field;
                $body
            },
        )
    };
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

#[inline(always)]
fn vectors<const W: usize>(words: &[u64]) -> &[Vector<W>] {
    words.as_chunks().0
}

#[inline(always)]
fn vectors_mut<const W: usize>(words: &mut [u64]) -> &mut [Vector<W>] {
    words.as_chunks_mut().0
}

/// Runs `step` on each of `vectors`, and meanwhile fetches as many of `ahead`, if it has that many.
#[inline(always)]
fn for_each_fetching<F: Field<W>, const W: usize, T>(
    field: F,
    vectors: impl ExactSizeIterator<Item = T>,
    ahead: &[u64],
    mut step: impl FnMut(T),
) {
    let Some(ahead) = ahead.get(..W * vectors.len()) else {
        for vector in vectors {
            step(vector);
        }
        return;
    };
    for (vector, next) in vectors.zip(ahead.as_chunks::<W>().0) {
        field.lanes().prefetch(&next[0]);
        step(vector);
    }
}

impl<F: Field<W>, const W: usize> Kernels<F, W> {
    pub(super) fn new(field: F, modulus: &Modulus, twiddles: &[ShoupFactor]) -> Self {
        let degree_inverse = modulus.inverse(twiddles.len() as u64);
        Self { transform: Transform::new(field, modulus, twiddles), modulus: *modulus, degree_inverse }
    }

    fn factor_words(&self, value: u64) -> [u64; 2] {
        F::factor_words(&self.modulus, self.modulus.shoup(value))
    }

    /// Horner's rule from the top digit down, a block at a time. The result is fit to start a
    /// transform with one more small value.
    #[inline(always)]
    fn evaluate(&self, field: F, row: &mut [u64], digits: Digits<'_>) {
        let (degree, block_words, top) =
            (row.len(), W * self.transform.block_length(), digits.radices.len() - 1);
        for (number, block) in row.chunks_exact_mut(block_words).enumerate() {
            for (position, &radix) in digits.radices.iter().enumerate().rev() {
                let start = position * degree + number * block_words;
                // The digits outgrow the caches, and a block is too short for the processor to see a stream.
                let ahead = &digits.rows
                    [if position > 0 { start - degree } else { start + top * degree + block_words }..];
                let factor = field.broadcast(self.factor_words(radix));
                specialized!(WIDE = field.is_wide(radix) => specialized!(TOP = position == top => {
                    let terms = vectors_mut::<W>(block).iter_mut().zip(vectors(&digits.rows[start..][..block_words]));
                    for_each_fetching(field, terms, ahead, #[inline(always)] |(x, &v)| {
                        let v = field.import_word::<WIDE>(v);
                        *x = if TOP { v } else { field.add(field.mul(*x, factor), v) };
                    })
                }));
            }
        }
    }
}

impl<F: Field<W>, const W: usize> RowKernels for Kernels<F, W> {
    fn forward(&self, row: &mut [u64], source: Option<&[u64]>) {
        let (transform, row, source) = (&self.transform, vectors_mut(row), source.map(vectors::<W>));
        vectorized!(self, |field| {
            transform.open(
                row,
                #[inline(always)]
                |at, own| field.import(source.map_or(own, |source| source[at])),
            );
            for (number, block) in row.chunks_exact_mut(transform.block_length()).enumerate() {
                transform.finish(
                    block,
                    number * block.len(),
                    [&[]; 2],
                    #[inline(always)]
                    |_, lazy| field.export(lazy),
                );
            }
        });
    }

    fn inverse(&self, row: &mut [u64], source: Option<&[u64]>, centre: bool) {
        let (q, scaling, source) =
            (self.modulus.value(), self.factor_words(self.degree_inverse), source.map(vectors::<W>));
        vectorized!(self, |field| {
            let (lanes, scaling, raise) = (
                field.lanes(),
                field.broadcast(scaling),
                field.lanes().splat(if centre { q / 2 } else { 0 }),
            );
            self.transform.inverse(
                vectors_mut(row),
                #[inline(always)]
                |at, own| field.import(source.map_or(own, |source| source[at])),
                #[inline(always)]
                |_, loose| lanes.fold(lanes.add(field.export_small(field.mul(loose, scaling)), raise), q),
            );
        });
    }

    fn add(&self, row: &mut [u64], other: &[u64], subtract: bool) {
        let q = self.modulus.value();
        vectorized!(self, |field| {
            let lanes = field.lanes();
            for (x, &y) in vectors_mut(row).iter_mut().zip(vectors(other)) {
                *x =
                    if subtract { lanes.raise(lanes.sub(*x, y), q) } else { lanes.fold(lanes.add(*x, y), q) };
            }
        });
    }

    fn scale(&self, row: &mut [u64], factor: u64) {
        let factor = self.factor_words(factor);
        vectorized!(self, |field| {
            let factor = field.broadcast(factor);
            for x in vectors_mut(row) {
                *x = field.export_small(field.mul(field.import(*x), factor));
            }
        });
    }

    fn multiply_add(&self, row: &mut [u64], left: &[u64], right: &[u64]) {
        let q = self.modulus.value();
        vectorized!(self, |field| {
            for ((x, &a), &b) in vectors_mut(row).iter_mut().zip(vectors(left)).zip(vectors(right)) {
                let product = field.accumulate(
                    bytemuck::Zeroable::zeroed(),
                    field.residue_operand(a),
                    field.residue_operand(b),
                );
                *x = field.lanes().fold(field.lanes().add(*x, field.finish(product)), q);
            }
        });
    }

    fn set_signed(&self, row: &mut [u64], values: &[i64]) {
        // A negative value is its low 63 bits, less 2^63.
        let (q, top_bit) = (self.modulus.value(), self.modulus.reduce(1 << 63));
        vectorized!(self, |field| {
            let lanes = field.lanes();
            for (x, &value) in vectors_mut(row).iter_mut().zip(vectors(bytemuck::cast_slice(values))) {
                let low = field
                    .export(field.import_word::<true>(lanes.and(value, field.lanes().splat(u64::MAX >> 1))));
                *x = lanes.raise(
                    lanes.sub(low, lanes.select(value, field.lanes().splat(top_bit), field.lanes().splat(0))),
                    q,
                );
            }
        });
    }

    fn remove_digit(&self, row: &mut [u64], digit: &[u64], radix: u64) {
        let minus_inverse = self.factor_words(self.modulus.negate(self.modulus.inverse(radix)));
        vectorized!(self, |field| {
            let minus_inverse = field.broadcast(minus_inverse);
            specialized!(WIDE = field.is_wide(radix) => for (x, &v) in vectors_mut(row).iter_mut().zip(vectors(digit)) {
                *x = field.export_small(field.mul(field.sub_small(field.import_word::<WIDE>(v), field.import(*x)), minus_inverse));
            });
        });
    }

    fn lift(&self, row: &mut [u64], digits: Digits<'_>) {
        // Centred digits stand for their value less (P − 1)/2, which is (1 − P)/2 modulo q.
        let modulus = &self.modulus;
        let one_less_product = modulus.sub(1, modulus.product(digits.radices.iter().copied()));
        let offset =
            if digits.centred { modulus.mul(one_less_product, modulus.value().div_ceil(2)) } else { 0 };
        vectorized!(self, |field| {
            let offset = field.import(field.lanes().splat(offset));
            match *digits.radices {
                [radix] if !field.is_wide(radix) => {
                    let digit = vectors::<W>(digits.rows);
                    self.transform.open(
                        vectors_mut(row),
                        #[inline(always)]
                        |at, _| field.add(field.import_word::<false>(digit[at]), offset),
                    );
                }
                _ => {
                    self.evaluate(field, row, digits);
                    self.transform.open(
                        vectors_mut(row),
                        #[inline(always)]
                        |_, value| field.add(value, offset),
                    );
                }
            }
        });
    }

    fn finish_lifted(&self, block: &mut [u64], offset: usize, ahead: [&[u64]; 2]) {
        vectorized!(self, |field| self.transform.finish(
            vectors_mut(block),
            offset / W,
            ahead,
            #[inline(always)]
            |_, lazy| field.make_ready(lazy)
        ));
    }

    fn divide(&self, row: &mut [u64], remainder: &mut [u64], divisor: u64, addend: Option<&[u64]>) {
        let minus_inverse = self.factor_words(self.modulus.negate(self.modulus.inverse(divisor)));
        let words = W * self.transform.block_length();
        for (number, (block, remainder)) in
            row.chunks_exact_mut(words).zip(remainder.chunks_exact_mut(words)).enumerate()
        {
            let dividend = &mut *block;
            vectorized!(self, |field| {
                let (remainder, minus_inverse) = (vectors_mut(remainder), field.broadcast(minus_inverse));
                self.transform.finish(
                    remainder,
                    number * remainder.len(),
                    [dividend, &[]],
                    #[inline(always)]
                    |_, lazy| field.fold(lazy),
                );
                for (x, &r) in vectors_mut(dividend).iter_mut().zip(&*remainder) {
                    *x = field.export_small(field.mul(field.sub_small(r, field.import(*x)), minus_inverse));
                }
            });
            if let Some(addend) = addend {
                self.add(block, &addend[number * words..][..words], false);
            }
        }
    }

    fn accumulate(
        &self,
        sums: &mut [u64],
        number: usize,
        left: Multiplier<'_>,
        right: &[u64],
        ahead: &[u64],
    ) {
        let sums: &mut [F::Sum] =
            bytemuck::cast_slice_mut(&mut sums[..right.len() * size_of::<F::Sum>() / size_of::<Vector<W>>()]);
        vectorized!(self, |field| {
            if number > 0 && number.is_multiple_of(super::field::TERMS_BETWEEN_RELAXING) {
                for sum in sums.iter_mut() {
                    *sum = field.relax(*sum);
                }
            }
            macro_rules! add_terms {
                ($lefts:expr, |$word:pat_param| $operand:expr) => {
                    specialized!(FIRST = number == 0 => {
                        let terms = sums.iter_mut().zip(vectors(right)).zip($lefts);
                        for_each_fetching(field, terms, ahead, #[inline(always)] |((sum, &b), $word)| {
                            *sum = field.accumulate(if FIRST { bytemuck::Zeroable::zeroed() } else { *sum }, $operand, field.residue_operand(b));
                        })
                    })
                };
            }
            match left {
                Multiplier::Residues(left) => add_terms!(vectors(left), |&a| field.residue_operand(a)),
                Multiplier::Ready(left) => add_terms!(vectors(left), |&a| field.ready_operand(a)),
                Multiplier::Scalar(scalar) => {
                    add_terms!(0..right.len(), |_| field.residue_operand(field.lanes().splat(scalar)))
                }
            }
        });
    }

    fn reduce_sums(&self, sums: &[u64], residues: &mut [u64]) {
        let sums: &[F::Sum] =
            bytemuck::cast_slice(&sums[..residues.len() * size_of::<F::Sum>() / size_of::<Vector<W>>()]);
        vectorized!(self, |field| {
            for (x, &sum) in vectors_mut(residues).iter_mut().zip(sums) {
                *x = field.finish(sum);
            }
        });
    }
}
