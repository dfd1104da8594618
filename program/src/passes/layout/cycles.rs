//! The two products of attention, with a token to a lane throughout, as dense layers have them. Nothing is transposed,
//! because the scores lie in diagonals: place `d` of token `i` has its score for token `i + d`.
//!
//! With `K̃[c, i] = K[c, i + c]`, the scores are `S[d, i] = Σ Q[d + t, i] · K̃[d + t, i − t]`. With `Ṽ` skewed alike, the
//! result is `O[c, i] = Σ S[c + t, i] · Ṽ[c, i + t]`. Places take the highest bits, where rotations wrap around by
//! themselves; tokens wrap by masks.

use std::rc::Rc;

use super::spread::Spread;
use crate::ir::matrices::Dimensions;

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
    pub(super) form: Form,
    whole: Dimensions,
    lanes: usize,
    /// Powers of two: the tokens, the channels, and the matrices in a block.
    pub(super) tokens: usize,
    pub(super) channels: usize,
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
    pub(super) fn stride(self) -> usize {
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

    pub(super) fn partial_sums(self) -> Spread {
        let locate = |place: usize, token: usize| match self.form {
            Form::Scoring => [token, (token + place) % self.tokens],
            Form::Mixing => [token, place % self.channels],
        };
        self.spread(self.places(), [self.whole.rows, self.whole.columns], &locate)
    }
}
