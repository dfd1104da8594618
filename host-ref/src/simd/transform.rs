//! The NTT in passes of radix 4 or 8, depth first, over any field and width.
//!
//! A row is *opened* by the outer passes, of which the first may go a few columns at a time. Its blocks, which fit
//! the first-level cache, are then *finished* in order. Callers fuse their own work into the first pass's loads
//! and the last pass's stores. The stages within a vector run on transposed tiles of `W × W` entries.
//!
//! A *span* is the length in vectors of the runs that a pass works within. Run `n` of a row with `m`
//! runs is node `m + n` of the butterfly tree, whose children are `2·node` and `2·node + 1`.

use std::ops::Range;

use super::field::Field;
use super::lanes::{Lanes, Vector, unrolled};
use super::passes::{NEVER, OFTEN, ONCE, Pass, passes};
use crate::aligned::{AlignedWords, LINE_WORDS};
use crate::{Modulus, ShoupFactor};

/// Entries in a block.
pub(super) const BLOCK: usize = 1024;
/// Passes up to this span wait until their first block is finished, which saves a trip through the outer caches.
const LONGEST_LATE_SPAN: usize = 1024;

/// Entries in a block of a ring.
pub(super) fn block_length(degree: usize) -> usize {
    degree.min(BLOCK)
}

/// Blocks that are needed soon. Each pass over a block fetches one, which hides the wait for main memory.
pub(crate) type Ahead<'a> = std::slice::Iter<'a, &'a [u64]>;

pub(super) struct Transform<F, const W: usize> {
    pub(super) field: F,
    /// Vectors in a row.
    length: usize,
    /// For each node that spans whole vectors.
    twiddles: Vec<[u64; 2]>,
    /// For each tile, node below its vectors, and factor word: a lane for each of the tile's vectors.
    tile_twiddles: AlignedWords,
    first: Pass,
    middle: Vec<Pass>,
    tiles: Pass,
}

/// Makes `$body` for each way of reducing that a pass of `$radix` can need, and runs the one that `$value` picks.
macro_rules! reducing {
    ($how:ident = $value:expr, $radix:expr => $body:expr) => {
        if $value == NEVER {
            const $how: u8 = NEVER;
            $body
        } else if const { $radix.ilog2() <= F::FEWEST_LAZY_STAGES } || $value == ONCE {
            const $how: u8 = ONCE;
            $body
        } else {
            const $how: u8 = OFTEN;
            $body
        }
    };
}

/// Makes `$body` for the field's radix and for half of it, and runs the one that has `$stages`.
macro_rules! with_radix {
    ($radix:ident = $stages:expr => $body:expr) => {
        if const { F::RADIX == 8 } && $stages == 3 {
            const $radix: usize = 8;
            $body
        } else if const { F::RADIX == 8 } || $stages == 2 {
            const $radix: usize = 4;
            $body
        } else {
            const $radix: usize = 2;
            $body
        }
    };
}

/// A hook that leaves each vector as it is.
#[inline(always)]
fn unchanged<const W: usize>(_: usize, vector: Vector<W>) -> Vector<W> {
    vector
}

/// The stages of one radix-`R` group. `twiddles` counts nodes from the group's own, which is 1.
#[cfg_attr(optimised, inline(always))]
fn forward_group<F: Field<W>, const W: usize, const R: usize>(
    field: F,
    x: &mut [Vector<W>; R],
    twiddles: &[F::Factor; R],
    folds: u8,
) {
    unrolled!(layer < R.ilog2() => {
        let gap = R >> (layer + 1);
        let folds = (folds == ONCE && layer == 0) || (folds == OFTEN && (layer as u32).is_multiple_of(F::FEWEST_LAZY_STAGES));
        let (mut products, mut factors) = (*x, *twiddles);
        unrolled!(pair < R / 2 => (products[pair], factors[pair]) = (x[2 * pair - pair % gap + gap], twiddles[(R / 2 + pair) / gap]));
        field.mul_first_half(&mut products, &factors);
        unrolled!(pair < R / 2 => {
            let i = 2 * pair - pair % gap;
            let kept = if folds { field.fold(x[i]) } else { x[i] };
            (x[i], x[i + gap]) = (field.add(kept, products[pair]), field.sub_small(kept, products[pair]));
        });
    });
}

/// `twiddles` are those of the mirrored group; see `ntt::inverse`. The stage that `ends` the transform
/// leaves loose values.
#[cfg_attr(optimised, inline(always))]
fn inverse_group<F: Field<W>, const W: usize, const R: usize>(
    field: F,
    x: &mut [Vector<W>; R],
    twiddles: &[F::Factor; R],
    settles: u8,
    ends: bool,
) {
    unrolled!(layer < R.ilog2() => {
        let gap = 1 << layer;
        let settles = if 2 * gap == R { settles != NEVER && !ends } else { settles == OFTEN && (layer as u32 + 1).is_multiple_of(F::FEWEST_LAZY_STAGES) };
        let (mut products, mut factors) = (*x, *twiddles);
        unrolled!(pair < R / 2 => {
            let i = 2 * pair - pair % gap;
            (products[pair], factors[pair]) = (field.sub_sums(x[i + gap], x[i]), twiddles[(R - 1 - pair) / gap]);
            x[i] = field.add(x[i], x[i + gap]);
        });
        field.mul_first_half(&mut products, &factors);
        unrolled!(pair < R / 2 => {
            let i = 2 * pair - pair % gap;
            (x[i], x[i + gap]) = (if settles { field.settle(x[i]) } else { x[i] }, products[pair]);
        });
    });
}

/// Fetches as much of `ahead` as a group of `R` vectors holds, after so many `groups`.
#[inline(always)]
fn fetch<const W: usize, const R: usize>(lanes: impl Lanes<W>, ahead: &[u64], groups: usize) {
    if groups * R * W < ahead.len() {
        let start = ahead.as_ptr().wrapping_add(groups * R * W);
        unrolled!(line < (R * W).div_ceil(LINE_WORDS) => lanes.prefetch(start.wrapping_add(line * LINE_WORDS)));
    }
}

/// Node `local` of the subtree whose root is `root`.
#[inline(always)]
fn descendant(root: usize, local: usize) -> usize {
    ((root - 1) << local.ilog2()) + local
}

impl<F: Field<W>, const W: usize> Transform<F, W> {
    pub(super) fn new(field: F, modulus: &Modulus, twiddles: &[ShoupFactor]) -> Self {
        let (length, words) = (twiddles.len() / W, |node: usize| F::factor_words(modulus, twiddles[node]));
        let mut tile_twiddles = Vec::with_capacity(F::TILE_WORDS * twiddles.len());
        for first in (length..2 * length).step_by(W) {
            for local in 1..W {
                let lanes: [_; W] = std::array::from_fn(|lane| words(descendant(first + lane, local)));
                tile_twiddles.extend((0..F::TILE_WORDS).flat_map(|word| lanes.map(|words| words[word])));
            }
        }

        let mut middle = passes(field, length);
        Self {
            field,
            length,
            twiddles: (0..length).map(words).collect(),
            tile_twiddles: AlignedWords::copy_of(&tile_twiddles),
            tiles: middle.remove(middle.len() - 1),
            first: middle.remove(0),
            middle,
        }
    }

    /// The tiles' twiddles for the block at `offset`, if there is one, in pieces no longer than a block.
    pub(super) fn tile_twiddles(&self, offset: usize) -> [&[u64]; 2] {
        let (in_vector, length) = ((W - 1) * F::TILE_WORDS, self.block_length());
        let words =
            self.tile_twiddles.get(offset * in_vector..(offset + length) * in_vector).unwrap_or_default();
        words.split_at(words.len() / F::TILE_WORDS).into()
    }

    /// One pass over `part` of a row, which starts `offset` vectors into it, and over these `columns` of each
    /// run's legs. `load` sees each vector with its place in `part`.
    #[cfg_attr(optimised, inline(always))]
    fn pass<const R: usize, const FORWARD: bool, const REDUCES: u8, const OUTERMOST: bool>(
        &self,
        part: &mut [Vector<W>],
        (offset, span, columns): (usize, usize, Range<usize>),
        load: impl Fn(usize, Vector<W>) -> Vector<W>,
        store: impl Fn(usize, Vector<W>) -> Vector<W>,
        ahead: &[u64],
    ) {
        let (field, runs, first, gap) =
            (self.field, self.length >> span.ilog2(), offset >> span.ilog2(), span / R);
        let table = &self.twiddles[..];
        for (number, run) in part.chunks_exact_mut(span).enumerate() {
            let node = if FORWARD { runs + first + number } else { 2 * runs - 1 - first - number };
            let mut twiddles = [field.broadcast([0; 2]); R];
            unrolled!(layer < R.ilog2() => {
                let nodes = &table[node << layer..(node + 1) << layer];
                if gap == 1 && layer > 0 {
                    // The next block's, of which there are too many to stay in the cache.
                    let distance = (BLOCK / W / R) as isize * if FORWARD { 1 } else { -1 };
                    field.lanes().prefetch(nodes.as_ptr().wrapping_offset(distance << layer).cast());
                }
                unrolled!(k < R / 2 => if k < nodes.len() {
                    twiddles[nodes.len() + k] = field.broadcast(nodes[k]);
                });
            });
            // Split inside `from_fn`, they would cost a call that spills every twiddle.
            let mut legs: [&mut [Vector<W>]; R] = std::array::from_fn(|_| &mut [][..]);
            let mut rest = run;
            unrolled!(k < R => (legs[k], rest) = rest.split_at_mut(gap));
            debug_assert!(rest.is_empty());
            #[expect(clippy::needless_range_loop, reason = "it indexes every leg")]
            for at in columns.start..columns.end.min(gap) {
                fetch::<W, R>(field.lanes(), ahead, number * gap + at);
                let mut x = [[0; W]; R];
                unrolled!(k < R => x[k] = load(number * span + k * gap + at, legs[k][at]));
                if FORWARD {
                    forward_group(field, &mut x, &twiddles, REDUCES)
                } else {
                    inverse_group(field, &mut x, &twiddles, REDUCES, OUTERMOST)
                }
                unrolled!(k < R => legs[k][at] = store(number * span + k * gap + at, x[k]));
            }
        }
    }

    #[cfg_attr(optimised, inline(always))]
    fn tile_pass<const FORWARD: bool, const REDUCES: u8>(
        &self,
        block: &mut [Vector<W>],
        offset: usize,
        hook: impl Fn(usize, Vector<W>) -> Vector<W>,
        ahead: &[u64],
    ) {
        let (field, lanes, in_tile) = (self.field, self.field.lanes(), (W - 1) * F::TILE_WORDS);
        let table = self.tile_twiddles.as_chunks::<W>().0;
        for (number, tile) in block.as_chunks_mut::<W>().0.iter_mut().enumerate() {
            fetch::<W, W>(lanes, ahead, number);
            let place = if FORWARD { offset / W + number } else { (self.length - offset) / W - 1 - number };
            let words = &table[place * in_tile..][..in_tile];
            let mut twiddles = [field.broadcast([0; 2]); W];
            unrolled!(k < W - 1 => twiddles[k + 1] = field.tile_factor([words[k * F::TILE_WORDS], words[(k + 1) * F::TILE_WORDS - 1]]));
            if FORWARD {
                let mut x = lanes.transpose(*tile);
                forward_group(field, &mut x, &twiddles, REDUCES);
                x = lanes.transpose(x);
                unrolled!(k < W => tile[k] = hook(number * W + k, x[k]));
            } else {
                // The mirrored tile's lanes are in reverse, so its vectors go in that way too.
                let mut x = [[0; W]; W];
                unrolled!(k < W => x[W - 1 - k] = hook(number * W + k, tile[k]));
                x = lanes.transpose(x);
                inverse_group(field, &mut x, &twiddles, REDUCES, false);
                x = lanes.transpose(x);
                unrolled!(k < W => tile[W - 1 - k] = x[k]);
            }
        }
    }

    /// It is its own function, so that there is one copy of it.
    #[inline(never)]
    fn middle_pass<const FORWARD: bool>(
        &self,
        part: &mut [Vector<W>],
        offset: usize,
        &Pass { span, stages, folds, settles }: &Pass,
        ahead: &[u64],
    ) {
        let reduces = if FORWARD { folds } else { settles };
        self.field.lanes().enter(
            #[inline(always)]
            move || {
                with_radix!(R = stages => reducing!(HOW = reduces, R => {
                    // The shortest runs are the most numerous, and a constant span takes their loop away.
                    if const { R == F::RADIX } && span == R {
                        self.pass::<R, FORWARD, HOW, false>(part, (offset, R, 0..1), unchanged, unchanged, ahead)
                    } else {
                        self.pass::<R, FORWARD, HOW, false>(part, (offset, span, 0..span), unchanged, unchanged, ahead)
                    }
                }))
            },
        )
    }

    pub(super) fn block_length(&self) -> usize {
        self.length.min(BLOCK / W)
    }

    /// The legs of the first pass.
    pub(super) fn legs(&self) -> usize {
        1 << self.first.stages
    }

    /// Runs the first forward pass on some columns of its legs. `load` gives lazy values.
    #[inline(always)]
    pub(super) fn begin(
        &self,
        row: &mut [Vector<W>],
        columns: Range<usize>,
        load: impl Fn(usize, Vector<W>) -> Vector<W>,
    ) {
        let whole = (0, self.length, columns);
        with_radix!(R = self.first.stages => if const { R.ilog2() > F::FEWEST_LAZY_STAGES } && self.first.folds == OFTEN {
            self.pass::<R, true, OFTEN, true>(row, whole, load, unchanged, &[])
        } else {
            self.pass::<R, true, ONCE, true>(row, whole, load, unchanged, &[])
        });
    }

    /// Runs the passes that lie between [`Self::begin`] and [`Self::finish`].
    pub(super) fn open(&self, row: &mut [Vector<W>]) {
        for offset in (0..self.length).step_by(LONGEST_LATE_SPAN) {
            for pass in self
                .middle
                .iter()
                .filter(|pass| pass.span > LONGEST_LATE_SPAN && offset & (pass.span - 1) == 0)
            {
                self.middle_pass::<true>(&mut row[offset..][..pass.span], offset, pass, &[]);
            }
        }
    }

    /// Finishes the block at `offset` of an opened row, after those before it in its leg. `rest` is that leg or
    /// more, from the block on. `store` gets lazy values.
    #[inline(always)]
    pub(super) fn finish(
        &self,
        rest: &mut [Vector<W>],
        offset: usize,
        ahead: &mut Ahead<'_>,
        store: impl Fn(usize, Vector<W>) -> Vector<W>,
    ) {
        let mut next = || ahead.next().copied().unwrap_or_default();
        for pass in
            self.middle.iter().filter(|pass| pass.span <= LONGEST_LATE_SPAN && offset & (pass.span - 1) == 0)
        {
            self.middle_pass::<true>(&mut rest[..pass.span.max(self.block_length())], offset, pass, next());
        }
        let (block, ahead) = (&mut rest[..self.block_length()], next());
        reducing!(HOW = self.tiles.folds, W => self.tile_pass::<true, HOW>(block, offset, store, ahead))
    }

    /// The inverse transform without its factor `1/N`. `fill` leaves residues in the block at an offset, and tells
    /// what it will read for the next. `store` gets loose values.
    #[inline(always)]
    pub(super) fn inverse<'a>(
        &self,
        row: &mut [Vector<W>],
        fill: impl Fn(usize, &mut [Vector<W>]) -> [&'a [u64]; 2],
        store: impl Fn(usize, Vector<W>) -> Vector<W>,
    ) {
        let (field, whole, block) = (self.field, (0, self.length, 0..self.length), self.block_length());
        for offset in (0..self.length).step_by(block) {
            let end = offset + block;
            let twiddles = self.length.checked_sub(end + block).map(|mirrored| self.tile_twiddles(mirrored));
            let wanted = [fill(offset, &mut row[offset..end]), twiddles.unwrap_or_default()];
            let mut ahead = wanted.as_flattened().iter().copied().filter(|block| !block.is_empty());
            let first = ahead.next().unwrap_or_default();
            reducing!(HOW = self.tiles.settles, W => self.tile_pass::<false, HOW>(
                &mut row[offset..end],
                offset,
                #[inline(always)]
                |_, residues| field.import(residues),
                first,
            ));
            for pass in
                self.middle.iter().rev().filter(|pass| pass.span <= block || end & (pass.span - 1) == 0)
            {
                let start = end - pass.span.max(block);
                self.middle_pass::<false>(
                    &mut row[start..end],
                    start,
                    pass,
                    ahead.next().unwrap_or_default(),
                );
            }
        }
        with_radix!(R = self.first.stages => if const { R.ilog2() > F::FEWEST_LAZY_STAGES } && self.first.settles == OFTEN {
            self.pass::<R, false, OFTEN, true>(row, whole, unchanged, store, &[])
        } else {
            self.pass::<R, false, NEVER, true>(row, whole, unchanged, store, &[])
        });
    }
}
