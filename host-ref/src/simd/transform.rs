//! The NTT in radix-4 passes, depth first, over any field and width.
//!
//! A row is *opened* by the outer passes, which leave independent blocks that fit the first-level
//! cache, and each block is then *finished*. Callers fuse their own work into the first pass's loads
//! and the last pass's stores. The stages within a vector run on transposed tiles of `W × W` entries.
//!
//! A *span* is the length in vectors of the runs that a pass works within. Run `n` of a row with `m`
//! runs is node `m + n` of the butterfly tree, whose children are `2·node` and `2·node + 1`.

use super::field::Field;
use super::lanes::{Lanes, Vector, unrolled};
use crate::aligned::{AlignedWords, LINE_WORDS};
use crate::{Modulus, ShoupFactor};

/// Entries in a block.
pub(super) const BLOCK: usize = 1024;

pub(super) struct Transform<F, const W: usize> {
    pub(super) field: F,
    /// Vectors in a row.
    length: usize,
    /// For each node that spans whole vectors.
    twiddles: Vec<[u64; 2]>,
    /// For each tile, node below its vectors, and factor word: a lane for each of the tile's vectors.
    tile_twiddles: AlignedWords,
    /// Bit `log2(span)` is set if that pass must fold, or settle; bit 0 stands for the tiles.
    folds: u32,
    settles: u32,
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
    folds: bool,
) {
    unrolled!(layer < R.ilog2() => {
        let gap = R >> (layer + 1);
        let (mut products, mut factors) = (*x, *twiddles);
        unrolled!(pair < R / 2 => (products[pair], factors[pair]) = (x[2 * pair - pair % gap + gap], twiddles[(R / 2 + pair) / gap]));
        field.mul_first_half(&mut products, &factors);
        unrolled!(pair < R / 2 => {
            let i = 2 * pair - pair % gap;
            let kept = if folds && layer.is_multiple_of(2) { field.fold(x[i]) } else { x[i] };
            (x[i], x[i + gap]) = (field.add(kept, products[pair]), field.sub_small(kept, products[pair]));
        });
    });
}

/// `twiddles` are those of the mirrored group; see `ntt::inverse`.
#[inline(always)]
fn inverse_group<F: Field<W>, const W: usize, const R: usize>(
    field: F,
    x: &mut [Vector<W>; R],
    twiddles: &[F::Factor; R],
    settles: bool,
) {
    unrolled!(layer < R.ilog2() => {
        let gap = 1 << layer;
        let (mut products, mut factors) = (*x, *twiddles);
        unrolled!(pair < R / 2 => {
            let i = 2 * pair - pair % gap;
            (products[pair], factors[pair]) = (field.sub_sums(x[i + gap], x[i]), twiddles[(R - 1 - pair) / gap]);
            x[i] = field.add(x[i], x[i + gap]);
        });
        field.mul_first_half(&mut products, &factors);
        unrolled!(pair < R / 2 => {
            let i = 2 * pair - pair % gap;
            (x[i], x[i + gap]) = (if settles && (layer % 2 == 1 || 2 * gap == R) { field.settle(x[i]) } else { x[i] }, products[pair]);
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

        // Each pass as the log of its span and its stages, in forward order.
        let mut passes = vec![(length.ilog2(), 2 - length.ilog2() % 2)];
        passes.extend((1..length.ilog2().div_ceil(2)).rev().map(|half| (2 * half, 2)));
        passes.push((0, W.ilog2()));
        let (mut folds, mut run) = (0, 0);
        for &(bit, stages) in &passes {
            let must = run == 0 || run + stages > field.stages_between_folds();
            (folds, run) = if must { (folds | 1 << bit, stages) } else { (folds, run + stages) };
        }
        let (mut settles, mut run) = (0, 0);
        for pair in passes.windows(2).rev() {
            let [(_, next_stages), (bit, stages)] = [pair[0], pair[1]];
            let must = run + stages + next_stages > field.stages_between_settling();
            (settles, run) = if must { (settles | 1 << bit, 0) } else { (settles, run + stages) };
        }
        Self {
            field,
            length,
            twiddles: (0..length).map(words).collect(),
            tile_twiddles: AlignedWords::copy_of(&tile_twiddles),
            folds,
            settles,
        }
    }

    /// One pass of radix 2 or 4 over `part` of a row, which starts `offset` vectors into it. The hooks see each
    /// vector with its place in `part`.
    #[inline(always)]
    fn pass<const R: usize, const FORWARD: bool, const REDUCES: bool>(
        &self,
        part: &mut [Vector<W>],
        (offset, span): (usize, usize),
        load: impl Fn(usize, Vector<W>) -> Vector<W>,
        store: impl Fn(usize, Vector<W>) -> Vector<W>,
        ahead: &[u64],
    ) {
        let (field, runs, first, gap) =
            (self.field, self.length >> span.ilog2(), offset >> span.ilog2(), span / R);
        for (number, run) in part.chunks_exact_mut(span).enumerate() {
            let node = if FORWARD { runs + first + number } else { 2 * runs - 1 - first - number };
            let children = &self.twiddles[node * R / 2..][..R / 2];
            let mut twiddles = [field.broadcast(self.twiddles[node]); R];
            unrolled!(child < R / 2 => twiddles[R / 2 + child] = field.broadcast(children[child]));
            let mut rest = run;
            let legs: [&mut [Vector<W>]; R] = std::array::from_fn(|_| {
                let (leg, after) = std::mem::take(&mut rest).split_at_mut(gap);
                rest = after;
                leg
            });
            #[expect(clippy::needless_range_loop, reason = "it indexes every leg")]
            for at in 0..gap {
                if let Some(word) = ahead.get(LINE_WORDS * (number * gap + at)) {
                    field.lanes().prefetch(word);
                }
                let mut x = [[0; W]; R];
                unrolled!(k < R => x[k] = load(number * span + k * gap + at, legs[k][at]));
                if FORWARD {
                    forward_group(field, &mut x, &twiddles, REDUCES)
                } else {
                    inverse_group(field, &mut x, &twiddles, REDUCES)
                }
                unrolled!(k < R => legs[k][at] = store(number * span + k * gap + at, x[k]));
            }
        }
    }

    #[inline(always)]
    fn tile_pass<const FORWARD: bool, const REDUCES: bool>(
        &self,
        block: &mut [Vector<W>],
        offset: usize,
        hook: impl Fn(usize, Vector<W>) -> Vector<W>,
    ) {
        let (field, lanes, in_tile) = (self.field, self.field.lanes(), (W - 1) * F::FACTOR_WORDS);
        let table = self.tile_twiddles.as_chunks::<W>().0;
        for (number, tile) in block.as_chunks_mut::<W>().0.iter_mut().enumerate() {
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
                inverse_group(field, &mut x, &twiddles, REDUCES);
                x = lanes.transpose(x);
                unrolled!(k < W => tile[W - 1 - k] = x[k]);
            }
        }
    }

    /// A radix-4 pass, which fetches a line of `ahead` for each group of butterflies. It is its own function, so that there is one copy of it.
    #[inline(never)]
    fn middle_pass<const FORWARD: bool>(
        &self,
        part: &mut [Vector<W>],
        offset: usize,
        span: usize,
        ahead: &[u64],
    ) {
        let reduces = if FORWARD { self.folds } else { self.settles } as usize & span != 0;
        self.field.lanes().enter(
            #[inline(always)]
            // The shortest runs are the most numerous, and a constant span takes their loop away.
            || match (reduces, span) {
                (true, 4) => self.pass::<4, FORWARD, true>(part, (offset, 4), unchanged, unchanged, ahead),
                (false, 4) => self.pass::<4, FORWARD, false>(part, (offset, 4), unchanged, unchanged, ahead),
                (true, _) => self.pass::<4, FORWARD, true>(part, (offset, span), unchanged, unchanged, ahead),
                (false, _) => {
                    self.pass::<4, FORWARD, false>(part, (offset, span), unchanged, unchanged, ahead)
                }
            },
        );
    }

    /// The first pass has radix 2 if that leaves an even number of stages.
    fn second_span(&self) -> usize {
        self.length >> (2 - self.length.ilog2() % 2)
    }

    pub(super) fn block_length(&self) -> usize {
        self.length.min(BLOCK / W)
    }

    /// The spans of the middle passes, widest first.
    fn spans(&self) -> impl DoubleEndedIterator<Item = usize> + use<F, W> {
        (1..=self.second_span().ilog2() / 2).rev().map(|half| 1 << (2 * half))
    }

    /// Runs the outer forward passes. `load` gives values that are fit to start a transform.
    #[inline(always)]
    pub(super) fn open(&self, row: &mut [Vector<W>], load: impl Fn(usize, Vector<W>) -> Vector<W>) {
        if self.length.ilog2() % 2 == 1 {
            self.pass::<2, true, true>(row, (0, self.length), load, unchanged, &[]);
        } else {
            self.pass::<4, true, true>(row, (0, self.length), load, unchanged, &[]);
        }
        for offset in (0..self.length).step_by(self.block_length()) {
            for span in self.spans().filter(|&span| span > self.block_length() && offset & (span - 1) == 0) {
                self.middle_pass::<true>(&mut row[offset..][..span], offset, span, &[]);
            }
        }
    }

    /// Finishes the block at `offset` of an opened row. `store` gets lazy values. The blocks `ahead`
    /// are fetched meanwhile, half of one in each pass, which hides the wait for a key in main memory.
    #[inline(always)]
    pub(super) fn finish(
        &self,
        block: &mut [Vector<W>],
        offset: usize,
        ahead: [&[u64]; 2],
        store: impl Fn(usize, Vector<W>) -> Vector<W>,
    ) {
        for (number, span) in self.spans().filter(|&span| span <= self.block_length()).enumerate() {
            let half = ahead.get(number / 2).and_then(|ahead| ahead.get(number % 2 * BLOCK / 2..));
            self.middle_pass::<true>(block, offset, span, half.unwrap_or_default());
        }
        if self.folds & 1 == 1 {
            self.tile_pass::<true, true>(block, offset, store)
        } else {
            self.tile_pass::<true, false>(block, offset, store)
        }
    }

    /// The inverse transform without its factor `1/N`. `load` gives small values, and `store` gets loose ones.
    #[inline(always)]
    pub(super) fn inverse(
        &self,
        row: &mut [Vector<W>],
        load: impl Fn(usize, Vector<W>) -> Vector<W>,
        store: impl Fn(usize, Vector<W>) -> Vector<W>,
    ) {
        let block = self.block_length();
        for offset in (0..self.length).step_by(block) {
            self.tile_pass::<false, true>(
                &mut row[offset..][..block],
                offset,
                #[inline(always)]
                |at, vector| load(offset + at, vector),
            );
            for span in self.spans().rev().filter(|&span| span <= block || (offset + block) & (span - 1) == 0)
            {
                let start = offset + block - span.max(block);
                self.middle_pass::<false>(&mut row[start..offset + block], start, span, &[]);
            }
        }
        if self.length.ilog2() % 2 == 1 {
            self.pass::<2, false, false>(row, (0, self.length), unchanged, store, &[]);
        } else {
            self.pass::<4, false, false>(row, (0, self.length), unchanged, store, &[]);
        }
    }
}
