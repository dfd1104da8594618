//! A node as a sum that can be routed anywhere.

use std::cell::OnceCell;
use std::rc::Rc;
use std::sync::Arc;

use crate::base::shared::Shared;
use crate::ir::graph::Affine;
use crate::ir::linear::{Convolution, Linear, MOST_ENTRIES, Sparse};
use crate::ir::placement::Placement;

/// A node's values, where they are.
#[derive(Clone)]
pub(super) struct Held {
    pub(super) placement: Rc<Placement>,
    pub(super) vectors: Vec<usize>,
}

/// A map, entry by entry.
pub(super) struct Table {
    pub(super) matrix: Shared<Sparse>,
    /// Equal rows have equal classes.
    pub(super) classes: Vec<Option<u32>>,
}

pub(super) struct Term {
    pub(super) source: usize,
    pub(super) map: Linear,
    /// Whether it may be routed entry by entry.
    is_tabled: bool,
    table: OnceCell<Table>,
}

impl Term {
    pub(super) fn table(&self) -> Option<&Table> {
        let table = || {
            let matrix = self.map.expanded();
            Table { classes: matrix.first_equal_rows(), matrix }
        };
        self.is_tabled.then(|| self.table.get_or_init(table))
    }

    pub(super) fn convolution(&self) -> Option<&Shared<Convolution>> {
        if let Linear::Convolution(own) = &self.map { Some(own) } else { None }
    }

    /// Its convolution, if only a route by grids will do.
    pub(super) fn large_convolution(&self) -> Option<&Shared<Convolution>> {
        self.convolution().filter(|_| !self.is_tabled)
    }
}

pub(super) struct Wanted {
    pub(super) node: usize,
    pub(super) terms: Vec<Term>,
    pub(super) constant: Arc<[f64]>,
}

impl Wanted {
    pub(super) fn new(node: usize, affine: &Affine, lanes: usize) -> Self {
        let term = |(source, map): &(usize, Linear)| {
            // In one lane a weight is a plain number, which only a table sees.
            let is_tabled = map.is_small() || lanes == 1 && map.entries() <= MOST_ENTRIES;
            Term { source: *source, map: map.clone(), is_tabled, table: OnceCell::new() }
        };
        Self { node, terms: affine.terms.iter().map(term).collect(), constant: Arc::clone(&affine.constant) }
    }

    /// The sums of some of a source's values, in the name of `node`.
    pub(super) fn sums<Row: IntoIterator<Item = usize>>(
        node: usize,
        source: usize,
        rows: impl Iterator<Item = Row>,
    ) -> Self {
        let mut matrix = Sparse::default();
        for row in rows {
            row.into_iter().for_each(|column| matrix.push(column, 1.0));
            matrix.end_row();
        }
        let constant = vec![0.0; matrix.rows()].into();
        Self::new(node, &Affine { terms: vec![(source, Linear::Sparse(Shared::new(matrix)))], constant }, 1)
    }
}
