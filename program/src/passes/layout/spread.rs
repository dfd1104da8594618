//! A placement that may hold any of a source's values, any number of times.

use std::rc::Rc;

use crate::ir::placement::Placement;

/// Values of a source, each in a cell.
pub(super) struct Spread {
    pub(super) placement: Rc<Placement>,
    pub(super) sources: Vec<usize>,
}

impl Spread {
    pub(super) fn new(lanes: usize, cells: impl Iterator<Item = (usize, usize)>) -> Self {
        let (cells, sources): (Vec<usize>, Vec<usize>) = cells.unzip();
        Self { placement: Rc::new(Placement::new(lanes, cells.into_iter().zip(0..).collect())), sources }
    }
}
