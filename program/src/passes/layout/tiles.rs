//! The product of two encrypted matrices, by sliding skewed tiles past one another. It is the method of Jiang, Kim,
//! Lauter and Song (CCS 2018), with margins in place of their masks, which saves a level.
//!
//! In a tile, let `L[i, j] = A[i, (i + j) mod k]` and `R[i, j] = B[(i + j) mod k, j]`, where `L` goes on for `k − 1`
//! more columns and `R` for as many more rows. Then `(AB)[i, j] = Σ L[i, j + t] · R[i + t, j]` over `t < k`: two
//! rotations and a product for each `t`, in which each side's zeros clear the other's margin.

use super::emit::Slider;
use super::moves::Moves;
use super::placer::Placer;
use super::spread::Spread;
use crate::ir::matrices::Dimensions;

/// How many tilings are routed, of those that look cheapest.
const TRIED: usize = 2;

#[derive(Debug, Clone, Copy)]
struct Tiling {
    whole: Dimensions,
    /// Of one tile.
    rows: usize,
    inner: usize,
    columns: usize,
    /// The lanes of one of its rows, and of all of it, with the margins.
    width: usize,
    area: usize,
}

/// A tile's first lane, through all the blocks, and its matrix, first row, first inner place and first column.
struct Tile {
    start: usize,
    corner: [usize; 4],
}

impl Tiling {
    fn all(whole: Dimensions, lanes: usize) -> Vec<Self> {
        let powers = |most: usize| (0..=most.next_power_of_two().ilog2()).map(|log| 1 << log);
        let with_inner = |inner: usize| {
            powers(whole.columns + inner - 1).filter_map(move |width| {
                let height = (whole.rows + inner - 1).next_power_of_two().min(lanes / width);
                let [rows, columns] = [(whole.rows, height), (whole.columns, width)]
                    .map(|(length, room)| length.min((room + 1).saturating_sub(inner)));
                // As even as can be.
                let even =
                    |length: usize, most: usize| (most > 0).then(|| length.div_ceil(length.div_ceil(most)));
                let (rows, columns) = (even(whole.rows, rows)?, even(whole.columns, columns)?);
                Some(Self { whole, rows, inner, columns, width, area: width * height })
            })
        };
        powers(whole.inner).flat_map(|inner| with_inner(inner.min(whole.inner))).collect()
    }

    /// The tiles of one slice of the inner axis, with room to make a power of two of them, and the slices.
    fn counts(self, lanes: usize) -> (usize, usize) {
        let tiles = self.whole.batch
            * self.whole.rows.div_ceil(self.rows)
            * self.whole.columns.div_ceil(self.columns);
        let each = lanes / self.area;
        let room = if tiles < each { tiles.next_power_of_two() } else { tiles.next_multiple_of(each) };
        (room, self.whole.inner.div_ceil(self.inner))
    }

    /// Roughly, in rotations.
    fn cost(self, lanes: usize) -> f64 {
        let (tiles, slices) = self.counts(lanes);
        let (blocks, each) =
            ((tiles * slices * self.area).div_ceil(lanes), (lanes / self.area).min(tiles * slices));
        let moves = |diagonals: usize| 0.2 * diagonals as f64 + (diagonals as f64).sqrt();
        let placing = moves(each * self.rows)
            + moves(each * self.inner)
            + moves(self.inner + self.columns)
            + moves(self.inner + self.rows);
        blocks as f64 * (1.6 * self.inner as f64 + placing)
    }

    fn tiles(self, lanes: usize) -> Vec<Tile> {
        let Dimensions { batch, rows, inner, columns } = self.whole;
        let mut tiles = Vec::new();
        for (slice, place) in (0..inner).step_by(self.inner).enumerate() {
            let lines =
                (0..batch).flat_map(|matrix| (0..rows).step_by(self.rows).map(move |row| (matrix, row)));
            let corners = lines.flat_map(|(matrix, row)| {
                (0..columns).step_by(self.columns).map(move |own| [matrix, row, place, own])
            });
            let starts = (slice * self.counts(lanes).0..).map(|number| number * self.area);
            tiles.extend(starts.zip(corners).map(|(start, corner)| Tile { start, corner }));
        }
        tiles
    }

    /// Each cell of the tiles' first `rows` and `columns` that `value` has something for.
    fn cells(
        self,
        lanes: usize,
        [rows, columns]: [usize; 2],
        value: impl Fn(&Tile, usize, usize) -> Option<usize> + Copy,
    ) -> impl Iterator<Item = (usize, usize)> {
        self.tiles(lanes).into_iter().flat_map(move |tile| {
            (0..rows * columns).filter_map(move |index| {
                let (row, column) = (index / columns, index % columns);
                Some((tile.start + row * self.width + column, value(&tile, row, column)?))
            })
        })
    }

    /// The number of an operand's value, by its row and column in a tile that is not skewed.
    fn value(self, side: usize, tile: &Tile, row: usize, column: usize) -> Option<usize> {
        let ([matrix, corner @ ..], sizes) =
            (tile.corner, [self.whole.rows, self.whole.inner, self.whole.columns]);
        let (row, column) = (corner[side] + row, corner[side + 1] + column);
        (row < sizes[side] && column < sizes[side + 1])
            .then(|| (matrix * sizes[side] + row) * sizes[side + 1] + column)
    }

    /// An operand in tiles, and then skewed: from the operand, and from those tiles.
    fn spreads(self, lanes: usize, side: usize) -> [Spread; 3] {
        let plain_size = [[self.rows, self.inner], [self.inner, self.columns]][side];
        let plain =
            || self.cells(lanes, plain_size, move |tile, row, column| self.value(side, tile, row, column));
        let mut size = [self.rows, self.columns];
        size[1 - side] += self.inner - 1;
        let unskewed = move |row: usize, column: usize| {
            let mut place = [row, column];
            place[1 - side] = (row + column) % self.inner;
            place
        };
        let direct = self.cells(lanes, size, move |tile, row, column| {
            let [row, column] = unskewed(row, column);
            self.value(side, tile, row, column)
        });
        let cells: Vec<usize> = plain().map(|(cell, _)| cell).collect();
        let second = self.cells(lanes, size, |tile, row, column| {
            let [row, column] = unskewed(row, column);
            cells.binary_search(&(tile.start + row * self.width + column)).ok()
        });
        [Spread::new(lanes, plain()), Spread::new(lanes, direct), Spread::new(lanes, second)]
    }
}

/// The tiling that is cheapest with its operands' moves.
pub(super) struct Tiled {
    tiling: Tiling,
    moves: [Moves; 2],
    pub(super) cost: f64,
}

impl Tiled {
    pub(super) fn new(placer: &mut Placer<'_>, operands: [usize; 2], whole: Dimensions) -> Option<Self> {
        let lanes = placer.lanes;
        let mut tilings = Tiling::all(whole, lanes);
        tilings.sort_by(|a, b| a.cost(lanes).total_cmp(&b.cost(lanes)));
        let routed = tilings.into_iter().take(TRIED).filter_map(|tiling| {
            let [left, right] =
                [0, 1].map(|side| Moves::cheaper(placer, operands[side], tiling.spreads(lanes, side)));
            let (left, right) = (left?, right?);
            let cost = left.cost + right.cost + 1.6 * (tiling.inner * left.blocks()) as f64;
            Some(Self { tiling, moves: [left, right], cost })
        });
        routed.min_by(|a, b| a.cost.total_cmp(&b.cost))
    }

    /// Its partial sums, and their vectors.
    pub(super) fn emit(&self, placer: &mut Placer<'_>, node: usize) -> Option<(Spread, Vec<usize>)> {
        let (tiling @ Tiling { whole, .. }, [left, right]) =
            (self.tiling, self.moves.each_ref().map(|own| own.emit(placer)));
        let slide = |(left, right)| {
            let sides = [Slider::plain(left, 1), Slider::plain(right, tiling.width)];
            placer.emitter.sliding_sum(node, sides, tiling.inner)
        };
        let vectors = left?.into_iter().zip(right?).map(slide).collect();
        let result = |tile: &Tile, row: usize, column: usize| {
            let (row, column) = (tile.corner[1] + row, tile.corner[3] + column);
            (row < whole.rows && column < whole.columns)
                .then(|| (tile.corner[0] * whole.rows + row) * whole.columns + column)
        };
        let lanes = placer.lanes;
        Some((Spread::new(lanes, tiling.cells(lanes, [tiling.rows, tiling.columns], result)), vectors))
    }
}
