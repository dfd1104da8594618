//! Products of matrices of items.
//!
//! One dispatch computes a run of a result's row, with the whole inner sum in registers. Only when
//! the right operand outgrows a binding is the sum cut into blocks, with a reduction for each.

use std::ops::Range;

use vulkhe_host_ref::Shaped;

use super::batch::{GpuBatch, runs};
use super::devices::Gpu;
use super::piece::Piece;
use super::view::View;
use crate::error::Result;

/// llvmpipe silently cuts off an invocation's loops after 65,535 iterations.
const MOST_TERMS: usize = 4096;

impl Piece<'_> {
    /// `items` of `batch` in one buffer, copied there if they span segments.
    fn contiguous(&self, batch: &GpuBatch, items: Range<usize>) -> Result<View> {
        if items.end <= batch.segment_of(items.start).items.end {
            return self.view_from(batch, items.start);
        }
        let gathered = Piece { items: items.clone(), ..self.clone() }.scratch(
            c"gathered items",
            batch.shape().polys,
            0..batch.shape().primes,
        )?;
        self.copy_items(batch, items, &gathered)?;
        Ok(gathered)
    }
}

impl Gpu {
    pub(super) fn matmul(
        &self,
        output: &GpuBatch,
        left: &GpuBatch,
        right: &GpuBatch,
        addend: Option<&GpuBatch>,
        inner: usize,
    ) -> Result<()> {
        let columns = right.shape().items / inner;
        self.for_each_piece(output, &[addend], 0, |piece| {
            let fitting = |batch: &GpuBatch| piece.unit.chunk_words / batch.item_words();
            // Several terms at once take whole rows of the right operand, so that they are contiguous.
            let most_terms = (fitting(right) / columns).min(fitting(left)).min(MOST_TERMS);
            for terms in runs(0..inner, most_terms) {
                for block in runs(0..columns, fitting(right)) {
                    let right_items =
                        terms.start * columns + block.start..(terms.end - 1) * columns + block.end;
                    let mut right_block = None;
                    for row in piece.items.start / columns..piece.items.end.div_ceil(columns) {
                        let first = row * columns + block.start;
                        let run = Piece {
                            items: first.max(piece.items.start)..(first + block.len()).min(piece.items.end),
                            ..piece.clone()
                        };
                        if run.items.is_empty() {
                            continue;
                        }
                        let b = right_block
                            .take()
                            .map_or_else(|| piece.contiguous(right, right_items.clone()), Ok)?;
                        let b = right_block
                            .insert(b)
                            .clone()
                            .advanced((run.items.start - first) * right.item_words());
                        let a = View {
                            item_stride: 0,
                            ..piece.contiguous(left, row * inner + terms.start..row * inner + terms.end)?
                        };
                        let so_far =
                            run.optional_view(if terms.start == 0 { addend } else { Some(output) })?;
                        let factors = [(a, left.item_words()), (b, columns * right.item_words())];
                        run.multiply(
                            &run.view(output)?,
                            factors,
                            so_far.as_ref(),
                            terms.len(),
                            output.shape().primes,
                        )?;
                    }
                }
            }
            Ok(())
        })
    }
}
