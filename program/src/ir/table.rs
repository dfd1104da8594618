//! What a client makes of a table's record: readings for arithmetic, and digits for trees.

use serde::{Deserialize, Serialize};

/// A number that the client takes from one column of a table's record.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Reading {
    /// The column's value.
    Number {
        /// Its number in the table.
        column: usize,
        /// What stands for a missing value. It should be like the others.
        if_missing: f64,
    },
    /// 1 if the value in the column with this number is missing, and otherwise 0.
    IsMissing(usize),
    /// 1 if the value in the column with this number is the given one, and otherwise 0.
    Is(usize, f64),
}

impl Reading {
    pub(crate) fn column(self) -> usize {
        let (Self::Number { column, .. } | Self::IsMissing(column) | Self::Is(column, _)) = self;
        column
    }

    pub(crate) fn of(self, record: &[f64]) -> f64 {
        let value = record[self.column()];
        match self {
            Self::Number { if_missing, .. } if value.is_nan() => if_missing,
            Self::Number { .. } => value,
            Self::IsMissing(_) => value.is_nan().into(),
            Self::Is(_, wanted) => (value == wanted).into(),
        }
    }
}

/// Stands for an input's number, where a ciphertext holds [`Digit`]s.
pub(crate) const DIGITS: usize = u32::MAX as usize;
/// So that a digit's index fits 32 bits.
pub(crate) const MOST_COLUMNS: usize = 1 << 20;

/// Bits that sort as the values do, from the highest down. Both zeros have the same.
pub(crate) fn sorting_key(value: f64, is_single: bool) -> u64 {
    let bits =
        if is_single { u64::from((value as f32 + 0.0).to_bits()) << 32 } else { (value + 0.0).to_bits() };
    let flipped = bits ^ ((bits as i64 >> 63) as u64 | 1 << 63);
    if is_single { flipped >> 32 << 32 } else { flipped }
}

/// A slot that is 1 if a digit of a column's sorting key has some value. A missing value has 0 in all of them.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Digit {
    pub(crate) column: usize,
    pub(crate) is_single: bool,
    /// Digits have 2 bits or 4, and are counted from the highest.
    pub(crate) bits: usize,
    pub(crate) place: usize,
    pub(crate) value: usize,
}

pub(crate) fn digit_of(key: u64, bits: usize, place: usize) -> usize {
    (key << (bits * place) >> (64 - bits)) as usize
}

impl Digit {
    /// Its number in a ciphertext's cells.
    pub(crate) fn index(self) -> u32 {
        let kind = 2 * usize::from(self.is_single) + self.bits / 4;
        (self.column << 11 | kind << 9 | self.place << 4 | self.value) as u32
    }

    pub(crate) fn from_index(index: u32) -> Self {
        let index = index as usize;
        let bits = 2 << (index >> 9 & 1);
        let place = (index >> 4 & 31) % (64 / bits);
        Self { column: index >> 11, is_single: index >> 10 & 1 == 1, bits, place, value: index & 15 }
    }

    pub(crate) fn of(self, record: &[f64]) -> f64 {
        let value = record[self.column];
        let is_equal = digit_of(sorting_key(value, self.is_single), self.bits, self.place) == self.value;
        (is_equal & !value.is_nan()).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_sort_as_values_do_in_either_precision() {
        let rising = [
            f64::NEG_INFINITY,
            -1e300,
            -3.5,
            -1.0 - 1e-12,
            -1.0,
            -1e-320,
            -0.0,
            0.0,
            1e-42,
            2.0,
            1e39,
            f64::INFINITY,
        ];
        for (a, b) in rising.iter().flat_map(|&a| rising.map(|b| (a, b))) {
            assert_eq!(sorting_key(a, false).partial_cmp(&sorting_key(b, false)), a.partial_cmp(&b));
            assert_eq!(
                sorting_key(a, true).partial_cmp(&sorting_key(b, true)),
                (a as f32).partial_cmp(&(b as f32))
            );
        }
    }
}
