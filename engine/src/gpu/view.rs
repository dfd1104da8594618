//! Where an operand's polynomials lie in a buffer.

use std::ops::Range;
use std::sync::Arc;

use crate::vulkan::Buffer;

/// Which rows of a view a dispatch touches.
#[derive(Debug, Clone, Copy)]
pub(super) enum RowUse {
    /// The dispatch's own.
    Own,
    /// The same, but for those of each polynomial's own group.
    Lifted,
    /// The data rows among them. A dispatch of special rows binds the last data row, unread.
    Data,
    /// Up to this many, whatever the dispatch's rows: as many as each polynomial's group has.
    First(usize),
    /// Row 0, for each of the dispatch's.
    Common,
}

/// Polynomials in a buffer. Distances are in words, and rows follow one another.
#[derive(Clone)]
pub(super) struct View {
    pub(super) buffer: Arc<Buffer>,
    /// Of row 0, which lies before the buffer if that holds only later rows.
    pub(super) offset: isize,
    /// Zero for a broadcast.
    pub(super) item_stride: usize,
    pub(super) poly_stride: usize,
    pub(super) polys: usize,
    pub(super) rows: RowUse,
    /// The kernel reads this many items for each one that it writes, this far apart.
    pub(super) terms: usize,
    pub(super) term_stride: usize,
    /// How often it reads or writes each word of those rows.
    pub(super) visits: f64,
}

impl View {
    /// Items of `polys` polynomials with the given rows, packed from the buffer's start.
    pub(super) fn packed(buffer: Arc<Buffer>, degree: usize, polys: usize, rows: Range<usize>) -> Self {
        let (offset, poly_stride) = (-((rows.start * degree) as isize), rows.len() * degree);
        Self {
            buffer,
            offset,
            item_stride: polys * poly_stride,
            poly_stride,
            polys,
            rows: RowUse::Own,
            terms: 1,
            term_stride: 0,
            visits: 1.0,
        }
    }

    pub(super) fn advanced(self, words: usize) -> Self {
        Self { offset: self.offset + words as isize, ..self }
    }

    pub(super) fn using(&self, rows: RowUse) -> Self {
        Self { rows, ..self.clone() }
    }

    pub(super) fn visited(&self, visits: f64) -> Self {
        Self { visits, ..self.clone() }
    }

    pub(super) fn only_polys(&self, polys: Range<usize>) -> Self {
        Self { polys: polys.len(), ..self.clone().advanced(polys.start * self.poly_stride) }
    }
}
