//! The work on one row or block, behind an interface that hides the field and the width.

use arrayvec::ArrayVec;

use super::field::{Field, Run, Weight};
use super::lanes::{FETCH_DISTANCE, Lanes, Vector, fetch_run, unrolled, vectors, vectors_mut};
use super::lift::{Digits, Lift, Part};
use super::shuffle::{Permutations, Shuffle};
use super::sums::Sums;
use super::transform::{Ahead, Transform, block_length};
use crate::{Modulus, ShoupFactor};

/// What an inverse transform is of.
#[derive(Clone, Copy)]
pub(crate) enum Values<'a> {
    InPlace,
    Row(&'a [u64]),
    Product(&'a [u64], &'a [u64]),
    Automorphism(&'a [u64], usize),
}

/// `row = (dividend − remainder) / divisor + addend`, which uses up the lifted `remainder`.
pub(crate) struct Quotient<'a> {
    pub(super) row: &'a mut [u64],
    pub(super) dividend: Option<&'a [u64]>,
    pub(super) remainder: &'a mut [u64],
    pub(super) addend: Option<&'a [u64]>,
}

/// Slices hold residues and have equal lengths, a multiple of four vectors, unless a method says otherwise.
/// Where an operand is optional, `None` means the row itself; an addend may just be missing.
pub(crate) trait RowKernels: Send + Sync {
    fn forward(&self, row: &mut [u64], source: Option<&[u64]>);
    /// With `centre`, adds `(q − 1)/2` to every coefficient.
    fn inverse(&self, row: &mut [u64], values: Values<'_>, centre: bool);
    /// The automorphism of `element`.
    fn permute(&self, row: &mut [u64], source: &[u64], element: usize);

    fn add(&self, row: &mut [u64], source: Option<&[u64]>, other: &[u64], subtract: bool);
    fn scale(&self, row: &mut [u64], source: Option<&[u64]>, factor: u64);
    fn multiply(&self, row: &mut [u64], left: &[u64], right: &[u64]);
    fn multiply_add(&self, row: &mut [u64], left: &[u64], right: &[u64]);
    fn set_signed(&self, row: &mut [u64], values: &[i64]);
    fn sum(&self, sums: &mut Sums<'_>);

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

pub(super) struct Kernels<F, const W: usize> {
    transform: Transform<F, W>,
    permutations: Permutations<W>,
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
    pub(super) fn new(field: F, modulus: &Modulus, twiddles: &[ShoupFactor]) -> Self {
        Self {
            transform: Transform::new(field, modulus, twiddles),
            permutations: Permutations::new::<F::Lanes>(),
            modulus: *modulus,
            degree_inverse: modulus.inverse(twiddles.len() as u64),
        }
    }

    fn factor_words(&self, value: u64) -> [u64; 2] {
        F::factor_words(&self.modulus, self.modulus.shoup(value))
    }

    fn minus_inverse(&self, value: u64) -> [u64; 2] {
        self.factor_words(self.modulus.negate(self.modulus.inverse(value)))
    }

    fn weights(&self, radices: &[u64]) -> impl Iterator<Item = Weight> {
        let wide = radices.iter().map(|&radix| self.transform.field.is_wide(radix));
        F::digit_factors(&self.modulus, radices)
            .zip(wide)
            .map(|([first, second], wide)| [first, second, wide.into()])
    }

    fn shuffle(&self, block: &mut [u64], source: &[u64], shuffle: Shuffle) {
        let from = vectors::<W>(&source[shuffle.source..][..block.len()]);
        vectorized!(
            self,
            |field| for (at, (x, ahead)) in vectors_mut(block).iter_mut().zip(from).enumerate() {
                let (place, &indices) = self.permutations.source(shuffle, at);
                field.lanes().prefetch(ahead.as_ptr().wrapping_offset(shuffle.to_next_source));
                *x = field.lanes().permute(from[place], indices);
            }
        );
    }

    /// Writes the block at `offset` of `values`, and gives the blocks that the next one is made of.
    #[inline(never)]
    fn fill<'a>(&self, block: &mut [u64], offset: usize, values: Values<'a>) -> [&'a [u64]; 2] {
        let length = block.len();
        let (now, at) = (offset..offset + length, |row: &'a [u64], start: usize| {
            row.get(start..start + length).unwrap_or_default()
        });
        match values {
            Values::InPlace => [&[], &[]],
            Values::Row(row) => {
                block.copy_from_slice(&row[now.clone()]);
                [at(row, now.end), &[]]
            }
            Values::Product(left, right) => {
                self.multiply(block, &left[now.clone()], &right[now.clone()]);
                [at(left, now.end), at(right, now.end)]
            }
            Values::Automorphism(row, element) => {
                self.shuffle(block, row, Shuffle::new(row.len(), element, offset));
                [at(row, Shuffle::new(row.len(), element, now.end % row.len()).source), &[]]
            }
        }
    }

    /// `row = left · right`, plus the row itself if it `ADDS`.
    fn product<const ADDS: bool>(&self, row: &mut [u64], left: &[u64], right: &[u64]) {
        let q = self.modulus.value();
        vectorized!(self, |field| {
            let lanes = field.lanes();
            for ((x, &a), &b) in vectors_mut(row).iter_mut().zip(vectors(left)).zip(vectors(right)) {
                let product = field.finish(field.accumulate(
                    field.empty_sum(),
                    field.residue_operand(a),
                    field.residue_operand(b),
                ));
                *x = if ADDS { lanes.fold(lanes.add(*x, product), q) } else { product };
            }
        });
    }
}

impl<F: Field<W>, const W: usize> RowKernels for Kernels<F, W> {
    fn forward(&self, row: &mut [u64], source: Option<&[u64]>) {
        let (transform, row, source) = (&self.transform, vectors_mut(row), source.map(vectors::<W>));
        vectorized!(self, |field| {
            transform.begin(
                row,
                0..usize::MAX,
                #[inline(always)]
                |at, own| field.import(source.map_or(own, |source| source[at])),
            );
            transform.open(row);
            let length = transform.block_length();
            for offset in (0..row.len()).step_by(length) {
                transform.finish(
                    &mut row[offset..],
                    offset,
                    &mut transform.tile_twiddles(offset + length).iter(),
                    #[inline(always)]
                    |_, lazy| field.export(lazy),
                );
            }
        });
    }

    fn inverse(&self, row: &mut [u64], values: Values<'_>, centre: bool) {
        let (q, scaling) = (self.modulus.value(), self.factor_words(self.degree_inverse));
        vectorized!(self, |field| {
            let (lanes, scaling) = (field.lanes(), field.broadcast(scaling));
            let raise = lanes.splat(if centre { q / 2 } else { 0 });
            self.transform.inverse(
                vectors_mut(row),
                |offset, block| self.fill(block.as_flattened_mut(), offset * W, values),
                #[inline(always)]
                |_, loose| lanes.fold(lanes.add(field.export_small(field.mul(loose, scaling)), raise), q),
            );
        });
    }

    fn permute(&self, row: &mut [u64], source: &[u64], element: usize) {
        let length = block_length(row.len());
        for (number, block) in row.chunks_exact_mut(length).enumerate() {
            let shuffle = Shuffle::new(source.len(), element, number * length);
            self.shuffle(
                block,
                source,
                shuffle.before(Shuffle::new(source.len(), element, (number + 1) * length % source.len())),
            );
        }
    }

    fn add(&self, row: &mut [u64], source: Option<&[u64]>, other: &[u64], subtract: bool) {
        let (q, source) = (self.modulus.value(), source.map(vectors::<W>));
        vectorized!(self, |field| {
            let lanes = field.lanes();
            for (at, (sum, &y)) in vectors_mut(row).iter_mut().zip(vectors(other)).enumerate() {
                let x = source.map_or(*sum, |source| source[at]);
                *sum =
                    if subtract { lanes.raise(lanes.sub(x, y), q) } else { lanes.fold(lanes.add(x, y), q) };
            }
        });
    }

    fn scale(&self, row: &mut [u64], source: Option<&[u64]>, factor: u64) {
        let (factor, source) = (self.factor_words(factor), source.map(vectors::<W>));
        vectorized!(self, |field| {
            let factor = field.broadcast(factor);
            for (at, x) in vectors_mut(row).iter_mut().enumerate() {
                *x = field
                    .export_small(field.mul(field.import(source.map_or(*x, |source| source[at])), factor));
            }
        });
    }

    fn multiply(&self, row: &mut [u64], left: &[u64], right: &[u64]) {
        self.product::<false>(row, left, right);
    }

    fn multiply_add(&self, row: &mut [u64], left: &[u64], right: &[u64]) {
        self.product::<true>(row, left, right);
    }

    fn sum(&self, sums: &mut Sums<'_>) {
        vectorized!(self, |field| sums.run(field, &self.permutations, self.modulus.value()));
    }

    fn set_signed(&self, row: &mut [u64], values: &[i64]) {
        // A negative value is its low 63 bits, less 2^63.
        let (q, top_bit) = (self.modulus.value(), self.modulus.reduce(1 << 63));
        vectorized!(self, |field| {
            let lanes = field.lanes();
            for (x, &value) in vectors_mut(row).iter_mut().zip(vectors(bytemuck::cast_slice(values))) {
                let low =
                    field.export(field.import_word::<true>(lanes.and(value, lanes.splat(u64::MAX >> 1))));
                *x =
                    lanes.raise(lanes.sub(low, lanes.select(value, lanes.splat(top_bit), lanes.splat(0))), q);
            }
        });
    }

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
