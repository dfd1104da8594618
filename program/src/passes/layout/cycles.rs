//! The two products of attention, with a token to a lane throughout, as dense layers have them. Nothing is transposed,
//! because the scores lie in diagonals: place `d` of token `i` has its score for token `i + d`.
//!
//! With `K̃[c, i] = K[c, i + c]`, the scores are `S[d, i] = Σ Q[d + t, i] · K̃[d + t, i − t]`. With `Ṽ` skewed alike, the
//! result is `O[c, i] = Σ S[c + t, i] · Ṽ[c, i + t]`. Places take the highest bits, where rotations wrap around by
//! themselves; tokens wrap by masks.

use std::rc::Rc;

use super::emit::{Slider, Wrap};
use super::placer::Placer;
use super::route::LEVEL;
use super::spread::{Moves, Spread};
use crate::ir::matrices::Dimensions;

/// A term of the sum, in rotations: three that are hoisted, two masks and a product.
const TERM: f64 = 2.2;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    /// The rows of the left and the columns of the right are tokens, and the result is in diagonals.
    Scoring,
    /// The left is in diagonals, and the rows of the right are tokens.
    Mixing,
}

impl Form {
    pub(super) const ALL: [Self; 2] = [Self::Scoring, Self::Mixing];
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Cycles {
    form: Form,
    whole: Dimensions,
    lanes: usize,
    /// Powers of two: the tokens, the channels, and the matrices in a block.
    pub(super) tokens: usize,
    channels: usize,
    group: usize,
}

/// Of a value: its row and its column, from its place and its token.
type Locate<'a> = &'a dyn Fn(usize, usize) -> [usize; 2];

impl Cycles {
    /// Unless one matrix takes more than a block.
    pub(super) fn new(form: Form, whole: Dimensions, lanes: usize) -> Option<Self> {
        let (others, channels) = match form {
            Form::Scoring => (whole.columns, whole.inner),
            Form::Mixing => (whole.inner, whole.columns),
        };
        let [tokens, channels] = [whole.rows.max(others), channels].map(usize::next_power_of_two);
        let group = whole.batch.next_power_of_two().min(lanes / tokens / tokens.max(channels));
        (group > 0).then_some(Self { form, whole, lanes, tokens, channels, group })
    }

    /// The lanes from one place to the next.
    fn stride(self) -> usize {
        self.group * self.tokens
    }

    fn places(self) -> usize {
        self.tokens.max(self.channels)
    }

    /// Matrices of this size, in so many places, and repeated.
    fn spread(self, places: usize, [rows, columns]: [usize; 2], locate: Locate<'_>) -> Spread {
        let cells = (0..self.whole.batch * places * self.tokens).filter_map(|index| {
            let (matrix, place, token) =
                (index / self.tokens / places, index / self.tokens % places, index % self.tokens);
            let start = matrix / self.group * self.lanes + matrix % self.group * self.tokens;
            let [row, column] = locate(place, token);
            (row < rows && column < columns)
                .then(|| (start + place * self.stride() + token, (matrix * rows + row) * columns + column))
        });
        let once = Spread::new(self.lanes, cells);
        Spread { placement: Rc::new(once.placement.repeated(places * self.stride())), ..once }
    }

    pub(super) fn left(self) -> Spread {
        let size = [self.whole.rows, self.whole.inner];
        match self.form {
            Form::Scoring => self.spread(self.channels, size, &|place, token| [token, place]),
            Form::Mixing => {
                self.spread(self.tokens, size, &|place, token| [token, (token + place) % self.tokens])
            }
        }
    }

    /// The right operand, with each place's tokens moved by `skew` times its number.
    pub(super) fn right(self, skew: usize) -> Spread {
        let locate = |place: usize, token: usize| {
            let (channel, token) = (place % self.channels, (token + skew * place) % self.tokens);
            if self.form == Form::Scoring { [channel, token] } else { [token, channel] }
        };
        let places = if skew == 0 { self.channels } else { self.places() };
        self.spread(places, [self.whole.inner, self.whole.columns], &locate)
    }

    fn partial_sums(self) -> Spread {
        let locate = |place: usize, token: usize| match self.form {
            Form::Scoring => [token, (token + place) % self.tokens],
            Form::Mixing => [token, place % self.channels],
        };
        self.spread(self.places(), [self.whole.rows, self.whole.columns], &locate)
    }
}

/// Cycles, with the moves that their operands take.
pub(super) struct Cycled {
    cycles: Cycles,
    moves: [Moves; 2],
    pub(super) cost: f64,
    /// Whether the operands are computed ones, and need nothing but the skew.
    pub(super) is_at_home: bool,
}

impl Cycled {
    pub(super) fn new(
        placer: &mut Placer<'_>,
        operands: [usize; 2],
        form: Form,
        whole: Dimensions,
    ) -> Option<Self> {
        let cycles = Cycles::new(form, whole, placer.lanes)?;
        let (left, plain, skewed) = (cycles.left(), cycles.right(0), cycles.right(1));
        let is_at_home = [&left, &plain].into_iter().zip(operands).all(|(spread, operand)| {
            let own = placer.held.get(&operand).and_then(|held| held.placement.relabelled(&spread.sources));
            own.is_some_and(|own| own == *spread.placement)
        });
        let left = Moves::direct(placer, operands[0], left)?;
        let mut numbers = vec![0; plain.sources.len()];
        plain.sources.iter().enumerate().for_each(|(number, &value)| numbers[value] = number);
        let sources = skewed.sources.iter().map(|&value| numbers[value]).collect();
        let second = Spread { placement: Rc::clone(&skewed.placement), sources };
        let right = Moves::cheaper(placer, operands[1], [plain, skewed, second])?;
        let sliding = (TERM * cycles.tokens.min(cycles.channels) as f64 + LEVEL) * left.blocks() as f64;
        Some(Self { cycles, cost: left.cost + right.cost + sliding, moves: [left, right], is_at_home })
    }

    /// Its partial sums, and their vectors.
    pub(super) fn emit(&self, placer: &mut Placer<'_>, node: usize) -> Option<(Spread, Vec<usize>)> {
        let Cycles { form, tokens, channels, .. } = self.cycles;
        let (stride, [left, right]) =
            (self.cycles.stride(), self.moves.each_ref().map(|own| own.emit(placer)));
        let slide = |(left, vector)| {
            let (step, is_forward) = if form == Form::Scoring { (stride - 1, false) } else { (1, true) };
            let right = Slider { vector, step, wrap: Some(Wrap { length: tokens, is_forward }) };
            placer.emitter.sliding_sum(node, [Slider::plain(left, stride), right], tokens.min(channels))
        };
        Some((self.cycles.partial_sums(), left?.into_iter().zip(right?).map(slide).collect()))
    }
}
