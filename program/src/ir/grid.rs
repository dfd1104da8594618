//! A placement as a formula: each axis adds a share of its own to a value's block and lane, and all of that repeats.

use serde::{Deserialize, Serialize};

use super::placement::Placement;
use super::shape;

/// A block and a lane, or a share of them. Shares may be negative, so they wrap.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Cell {
    pub(crate) block: u32,
    pub(crate) lane: u32,
}

impl Cell {
    fn plus(self, other: Self) -> Self {
        Self { block: self.block.wrapping_add(other.block), lane: self.lane.wrapping_add(other.lane) }
    }

    fn minus(self, other: Self) -> Self {
        Self { block: self.block.wrapping_sub(other.block), lane: self.lane.wrapping_sub(other.lane) }
    }
}

/// For an array of four axes. Strides and gaps are in the shares, and copies in the period.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Grid {
    /// In lanes.
    pub(crate) period: usize,
    /// The share of each place of each axis.
    pub(crate) axes: [Vec<Cell>; 4],
}

impl Grid {
    /// The formula for the first copies of a placement's values, taken to have this shape, if there is one.
    pub(crate) fn of(placement: &Placement, shape: [usize; 4]) -> Option<Self> {
        let cell = |value: usize| {
            let (lane, block) = placement.nearest(value, 0);
            Cell { block, lane }
        };
        let strides = shape::strides(&shape);
        let axes: [Vec<Cell>; 4] = std::array::from_fn(|axis| {
            let origin = if axis == 0 { Cell::default() } else { cell(0) };
            (0..shape[axis]).map(|place| cell(place * strides[axis]).minus(origin)).collect()
        });
        let cells = axes.iter().fold(vec![Cell::default()], |outer, shares| {
            outer.iter().flat_map(|start| shares.iter().map(|&share| start.plus(share))).collect()
        });
        (0..)
            .zip(cells)
            .all(|(value, own)| own == cell(value))
            .then(|| Self { period: placement.period(), axes })
    }

    /// Whether it is a grid of this shape on so many lanes, which one from a file may not be.
    pub(crate) fn has_shape(&self, shape: [usize; 4], lanes: usize) -> bool {
        self.period.is_power_of_two() && self.period <= lanes && self.axes.each_ref().map(Vec::len) == shape
    }
}
