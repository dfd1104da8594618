//! Where a block's rows lie in its slots, and the plaintexts that they make.

use vulkhe::{Complex64, Parameters, Plaintext};

use crate::base::id::checksum;
use crate::base::text::Short;
use crate::ir::code::LABEL;
use crate::runtime::interface::Interface;
use crate::runtime::task::{DIGIT_BITS, Layout, Task};
use crate::{Error, Result};

/// A vector may be this much longer than was stated, as one that was normalized in narrow floats is.
pub(super) const SLACK: f64 = 1.005;
/// What is taken off a digit, so that it multiplies noise by half as much.
pub(super) const DIGIT_CENTRE: i64 = 1 << (DIGIT_BITS - 1);

/// A search's layout on its ring.
#[derive(Clone, Copy)]
pub(super) struct Geometry<'a> {
    pub(super) layout: &'a Layout,
    pub(super) parameters: &'a Parameters,
}

/// One of a block's ciphertexts or plaintexts.
#[derive(Clone, Copy)]
pub(super) enum Piece {
    Diagonal(usize),
    Carrier(usize),
}

/// Rows that follow one another in a block, each over the greatest length.
pub(super) struct Run<'a> {
    pub(super) first: usize,
    pub(super) values: &'a [f32],
    pub(super) payloads: &'a [u64],
}

fn gcd(a: usize, b: usize) -> usize {
    if b == 0 { a } else { gcd(b, a % b) }
}

impl<'a> Geometry<'a> {
    pub(super) fn of(interface: &'a Interface) -> Result<Self> {
        match &interface.description.task {
            Task::Search(layout) => Ok(Self { layout, parameters: &interface.parameters }),
            _ => Err(interface.not_for("a search")),
        }
    }

    pub(super) fn block_rows(self) -> usize {
        self.layout.block_rows(self.parameters.slots())
    }

    pub(super) fn scale_at(self, level: usize) -> f64 {
        self.layout.scale_at(self.parameters, level)
    }

    /// The slot of each of a block's rows. Each block has another order, so that the same rows of two seldom meet.
    pub(super) fn slots(self, block: u64) -> Vec<usize> {
        let (rows, hash) = (self.block_rows(), checksum(&block.to_le_bytes()));
        let [stride, start] =
            [0, 1].map(|half| (u64::from_le_bytes(hash.as_chunks().0[half]) % rows as u64) as usize);
        let stride = (stride..).find(|&own| gcd(own, rows) == 1).unwrap_or(1);
        (0..rows).map(|row| ((row as u64 * stride as u64 + start as u64) % rows as u64) as usize).collect()
    }

    /// In the order of their file: the diagonals of each giant step from the last, and then the payloads.
    pub(super) fn groups(self) -> impl Iterator<Item = Vec<Piece>> {
        let (pairs, babies) = (self.layout.pairs(), self.layout.babies);
        let giant =
            move |own: usize| (own * babies..pairs.min((own + 1) * babies)).map(Piece::Diagonal).collect();
        (0..self.giants()).rev().map(giant).chain([(0..self.layout.carriers()).map(Piece::Carrier).collect()])
    }

    pub(super) fn giants(self) -> usize {
        self.layout.pairs().div_ceil(self.layout.babies)
    }

    /// The blocks that are worked on at once. Large rings keep all threads busy with one.
    pub(super) fn window(self) -> usize {
        if self.layout.threshold.is_some() && self.parameters.degree() > 8192 {
            1
        } else {
            rayon::current_num_threads()
        }
    }

    /// For the query's rotations, and for each block under way its diagonals, a series' powers, payloads and clear rows.
    pub(super) fn working_bytes(self) -> u64 {
        let (layout, degree) = (self.layout, self.parameters.degree());
        let powers = layout.threshold.as_ref().map_or(4, |own| 8 + 3 * own.sign.len().isqrt());
        let rows = (2 * layout.babies + powers) * (layout.levels() + 1)
            + 12 * layout.carriers()
            + layout.dimension / 4;
        (16 * degree * (layout.babies * (layout.levels() + 1) + self.window() * rows)) as u64
    }

    pub(super) fn level_of(self, piece: Piece) -> usize {
        if let Piece::Diagonal(_) = piece { self.parameters.top_level() } else { 1 }
    }

    /// Every ciphertext's label is the same, and only a device is told its scale.
    pub(super) fn encode(self, mut slots: Vec<Complex64>, level: usize) -> Result<Plaintext> {
        let factor = self.scale_at(level) / LABEL;
        slots.iter_mut().for_each(|own| *own *= factor);
        Ok(Plaintext::encode_at(self.parameters, &slots, LABEL, level)?)
    }

    /// With zeros for the block's other rows. `places` are the block's slots.
    pub(super) fn plaintext(self, piece: Piece, run: &Run<'_>, places: &[usize]) -> Result<Plaintext> {
        let (layout, count) = (self.layout, self.parameters.slots());
        let (mut slots, places) = (vec![Complex64::ZERO; count], &places[run.first..]);
        match (piece, &layout.threshold) {
            (Piece::Diagonal(diagonal), _) => {
                let (giant, pairs) = (diagonal - diagonal % layout.babies, layout.pairs() as u32);
                for (row, &slot) in run.values.chunks(layout.dimension).zip(places) {
                    let pair = 2 * ((slot + diagonal) as u32 % pairs) as usize;
                    let second = row.get(pair + 1).copied().unwrap_or(0.0);
                    slots[(slot + giant) & (count - 1)] = Complex64::new(row[pair].into(), second.into());
                }
            }
            (Piece::Carrier(carrier), Some(own)) => {
                for (row, &slot) in run.payloads.chunks(own.payloads).zip(places) {
                    let [first, second] = [2 * carrier, 2 * carrier + 1].map(|digit| {
                        let number = row.get(digit / own.digits()).copied().unwrap_or(0);
                        let shifted = number >> (DIGIT_BITS as usize * (digit % own.digits()));
                        ((shifted % (1 << DIGIT_BITS)) as i64 - DIGIT_CENTRE) as f64
                    });
                    slots[slot] = Complex64::new(first, second);
                }
            }
            (Piece::Carrier(_), None) => {}
        }
        self.encode(slots, self.level_of(piece))
    }

    /// A vector over the greatest length, unless it is longer or not finite.
    pub(super) fn unit(self, vector: &[f64], name: impl Fn() -> String) -> Result<impl Iterator<Item = f64>> {
        let unit = vector.iter().map(move |own| own / self.layout.length);
        let (share, dimension) =
            (unit.clone().map(|own| own * own).sum::<f64>().sqrt(), self.layout.dimension);
        let reason = match vector.iter().position(|own| !own.is_finite()) {
            _ if vector.len() != dimension => format!("it has {} values; give {dimension}", vector.len()),
            Some(place) => {
                format!("it is {} at {place}; fill in or drop missing values first", vector[place])
            }
            None if share > 1.0 => format!(
                "its length is {}, and the plan takes up to {}; normalize it, or plan with a greater `length`",
                Short(share * self.layout.length),
                Short(self.layout.length / SLACK)
            ),
            None => return Ok(unit),
        };
        Err(Error::Operands { operation: name(), reason })
    }
}
