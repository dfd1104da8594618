//! The NTT in passes of radix 4 or 8, depth first, over any field and width.
//!
//! A row is *opened* by the outer passes, which leave independent blocks that fit the first-level
//! cache, and each block is then *finished*. Callers fuse their own work into the first pass's loads
//! and the last pass's stores. The stages within a vector run on transposed tiles of `W × W` entries.
//!
//! A *span* is the length in vectors of the runs that a pass works within. Run `n` of a row with `m`
//! runs is node `m + n` of the butterfly tree, whose children are `2·node` and `2·node + 1`.

use super::field::Field;
use super::lanes::{Lanes, Vector, unrolled};
use super::passes::{NEVER, OFTEN, ONCE, Pass, passes};
use crate::aligned::{AlignedWords, LINE_WORDS};
use crate::{Modulus, ShoupFactor};

/// Entries in a block.
pub(super) const BLOCK: usize = 1024;

/// Two blocks to fetch while another is finished, which hides the wait for a key in main memory.
pub(super) type Ahead<'a> = [&'a [u64]; 2];
pub(super) const NOTHING: Ahead<'static> = [&[]; 2];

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
pub(super) fn unchanged<const W: usize>(_: usize, vector: Vector<W>) -> Vector<W> {
    vector
}

/// The stages of one radix-`R` group. `twiddles` counts nodes from the group's own, which is 1.
#[inline(always)]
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

/// `twiddles` are those of the mirrored group; see `ntt::inverse`. The stage that `ends` the transform leaves loose values.
#[inline(always)]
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

/// Node `local` of the subtree whose root is `root`.
#[inline(always)]
fn descendant(root: usize, local: usize) -> usize {
    ((root - 1) << local.ilog2()) + local
}

impl<F: Field<W>, const W: usize> Transform<F, W> {
    pub(super) fn new(field: F, modulus: &Modulus, twiddles: &[ShoupFactor]) -> Self {
        let (length, words) = (twiddles.len() / W, |node: usize| F::factor_words(modulus, twiddles[node]));
        let mut tile_twiddles = Vec::with_capacity(F::FACTOR_WORDS * twiddles.len());
        for first in (length..2 * length).step_by(W) {
            for local in 1..W {
                let lanes: [_; W] = std::array::from_fn(|lane| words(descendant(first + lane, local)));
                tile_twiddles.extend((0..F::FACTOR_WORDS).flat_map(|word| lanes.map(|words| words[word])));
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

    /// Fetches the share of `ahead` that falls to a group of `R` vectors, so that a block's passes fetch all of it.
    #[inline(always)]
    fn fetch<const R: usize>(lanes: F::Lanes, ahead: &mut Ahead<'_>) {
        let words = const {
            (R * W).div_ceil(((BLOCK / W).ilog2() / F::RADIX.ilog2()) as usize + 1).next_multiple_of(2)
        };
        for row in ahead.iter_mut().filter(|row| !row.is_empty()) {
            for line in 0..words.div_ceil(LINE_WORDS) {
                lanes.prefetch(row.as_ptr().wrapping_add(line * LINE_WORDS));
            }
            *row = row.get(words..).unwrap_or_default();
        }
    }

    /// One pass over `part` of a row, which starts `offset` vectors into it. The hooks see each vector with its
    /// place in `part`.
    #[inline(always)]
    fn pass<'a, const R: usize, const FORWARD: bool, const REDUCES: u8, const OUTERMOST: bool>(
        &self,
        part: &mut [Vector<W>],
        (offset, span): (usize, usize),
        load: impl Fn(usize, Vector<W>) -> Vector<W>,
        store: impl Fn(usize, Vector<W>) -> Vector<W>,
        mut ahead: Ahead<'a>,
    ) -> Ahead<'a> {
        let (field, runs, first, gap) =
            (self.field, self.length >> span.ilog2(), offset >> span.ilog2(), span / R);
        for (number, run) in part.chunks_exact_mut(span).enumerate() {
            let node = if FORWARD { runs + first + number } else { 2 * runs - 1 - first - number };
            let mut twiddles = [field.broadcast([0; 2]); R];
            unrolled!(layer < R.ilog2() => {
                let nodes = &self.twiddles[node << layer..][..1 << layer];
                unrolled!(k < R / 2 => if k < nodes.len() {
                    twiddles[nodes.len() + k] = field.broadcast(nodes[k]);
                });
            });
            let mut rest = run;
            let legs: [&mut [Vector<W>]; R] = std::array::from_fn(
                #[inline(always)]
                |_| {
                    let (leg, after) = std::mem::take(&mut rest).split_at_mut(gap);
                    rest = after;
                    leg
                },
            );
            #[expect(clippy::needless_range_loop, reason = "it indexes every leg")]
            for at in 0..gap {
                Self::fetch::<R>(field.lanes(), &mut ahead);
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
        ahead
    }

    #[inline(always)]
    fn tile_pass<const FORWARD: bool, const REDUCES: u8>(
        &self,
        block: &mut [Vector<W>],
        offset: usize,
        hook: impl Fn(usize, Vector<W>) -> Vector<W>,
        mut ahead: Ahead<'_>,
    ) {
        let (field, lanes, in_tile) = (self.field, self.field.lanes(), (W - 1) * F::FACTOR_WORDS);
        let table = self.tile_twiddles.as_chunks::<W>().0;
        for (number, tile) in block.as_chunks_mut::<W>().0.iter_mut().enumerate() {
            Self::fetch::<W>(lanes, &mut ahead);
            let place = if FORWARD { offset / W + number } else { (self.length - offset) / W - 1 - number };
            let words = &table[place * in_tile..][..in_tile];
            let mut twiddles = [field.broadcast([0; 2]); W];
            unrolled!(k < W - 1 => twiddles[k + 1] = field.factor([words[k * F::FACTOR_WORDS], words[(k + 1) * F::FACTOR_WORDS - 1]]));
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
    fn middle_pass<'a, const FORWARD: bool>(
        &self,
        part: &mut [Vector<W>],
        offset: usize,
        &Pass { span, stages, folds, settles }: &Pass,
        ahead: Ahead<'a>,
    ) -> Ahead<'a> {
        let reduces = if FORWARD { folds } else { settles };
        self.field.lanes().enter(
            #[inline(always)]
            move || {
                with_radix!(R = stages => reducing!(HOW = reduces, R => {
                    // The shortest runs are the most numerous, and a constant span takes their loop away.
                    if const { R == F::RADIX } && span == R {
                        self.pass::<R, FORWARD, HOW, false>(part, (offset, R), unchanged, unchanged, ahead)
                    } else {
                        self.pass::<R, FORWARD, HOW, false>(part, (offset, span), unchanged, unchanged, ahead)
                    }
                }))
            },
        )
    }

    pub(super) fn block_length(&self) -> usize {
        self.length.min(BLOCK / W)
    }

    /// Runs the outer forward passes. `load` gives lazy values.
    #[inline(always)]
    pub(super) fn open(&self, row: &mut [Vector<W>], load: impl Fn(usize, Vector<W>) -> Vector<W>) {
        let (whole, block) = ((0, self.length), self.block_length());
        with_radix!(R = self.first.stages => if const { R.ilog2() > F::FEWEST_LAZY_STAGES } && self.first.folds == OFTEN {
            self.pass::<R, true, OFTEN, true>(row, whole, load, unchanged, NOTHING)
        } else {
            self.pass::<R, true, ONCE, true>(row, whole, load, unchanged, NOTHING)
        });
        for offset in (0..self.length).step_by(block) {
            for pass in self.middle.iter().filter(|pass| pass.span > block && offset & (pass.span - 1) == 0) {
                self.middle_pass::<true>(&mut row[offset..][..pass.span], offset, pass, NOTHING);
            }
        }
    }

    /// Finishes the block at `offset` of an opened row. `store` gets lazy values.
    #[inline(always)]
    pub(super) fn finish(
        &self,
        block: &mut [Vector<W>],
        offset: usize,
        mut ahead: Ahead<'_>,
        store: impl Fn(usize, Vector<W>) -> Vector<W>,
    ) {
        for pass in self.middle.iter().filter(|pass| pass.span <= self.block_length()) {
            ahead = self.middle_pass::<true>(block, offset, pass, ahead);
        }
        reducing!(HOW = self.tiles.folds, W => self.tile_pass::<true, HOW>(block, offset, store, ahead))
    }

    /// The inverse transform without its factor `1/N`. `load` gives small values, and `store` gets loose ones.
    #[inline(always)]
    pub(super) fn inverse(
        &self,
        row: &mut [Vector<W>],
        load: impl Fn(usize, Vector<W>) -> Vector<W>,
        store: impl Fn(usize, Vector<W>) -> Vector<W>,
    ) {
        let (whole, block) = ((0, self.length), self.block_length());
        for offset in (0..self.length).step_by(block) {
            let end = offset + block;
            reducing!(HOW = self.tiles.settles, W => self.tile_pass::<false, HOW>(
                &mut row[offset..end],
                offset,
                #[inline(always)]
                |at, vector| load(offset + at, vector),
                NOTHING,
            ));
            for pass in
                self.middle.iter().rev().filter(|pass| pass.span <= block || end & (pass.span - 1) == 0)
            {
                let start = end - pass.span.max(block);
                self.middle_pass::<false>(&mut row[start..end], start, pass, NOTHING);
            }
        }
        with_radix!(R = self.first.stages => if const { R.ilog2() > F::FEWEST_LAZY_STAGES } && self.first.settles == OFTEN {
            self.pass::<R, false, OFTEN, true>(row, whole, unchanged, store, NOTHING)
        } else {
            self.pass::<R, false, NEVER, true>(row, whole, unchanged, store, NOTHING)
        });
    }
}
