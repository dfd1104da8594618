//! Operations that need no transform: sums, products, automorphisms and gathers.

use std::ops::Range;

use vulkhe_glsl::catalogue::Kernel;
use vulkhe_host_ref::Shaped;

use super::batch::GpuBatch;
use super::devices::Gpu;
use super::grid::Grid;
use super::launch::Launch;
use super::piece::Piece;
use super::view::View;
use crate::error::Result;

/// A lane for each polynomial of `output`.
pub(super) fn whole_grid(output: &GpuBatch) -> Grid {
    Grid::new(output.shape().polys, output.shape().primes)
}

impl Piece<'_> {
    /// `result = addend + Σ left · right` over `terms` terms, which lie `strides` apart.
    pub(super) fn multiply(
        &self,
        result: &View,
        factors: [(View, usize); 2],
        addend: Option<&View>,
        terms: usize,
        primes: usize,
    ) -> Result<()> {
        let [mut left, mut right] = factors.map(|(view, term_stride)| View { terms, term_stride, ..view });
        // Products commute, and one order halves the pipelines.
        if left.polys < right.polys {
            std::mem::swap(&mut left, &mut right);
        }
        let (step, grid) =
            (self.schedule().multiply(left.polys, right.polys, terms == 1), Grid::new(1, primes));
        let launch =
            Launch::new(c"multiply", step, &grid, &[Some(result), Some(&left), Some(&right), addend]);
        let arguments = [terms, left.term_stride, right.term_stride];
        self.launch(&launch.arguments(&arguments).cost(terms * left.polys * right.polys))
    }
}

impl Gpu {
    /// `left ± right`, where a missing operand is zero.
    pub(super) fn add(
        &self,
        output: &GpuBatch,
        left: Option<&GpuBatch>,
        right: Option<&GpuBatch>,
        subtract: bool,
    ) -> Result<()> {
        self.for_each_piece(output, &[left, right], 0, |piece| {
            let (result, left, right) =
                (piece.view(output)?, piece.optional_view(left)?, piece.optional_view(right)?);
            let (step, grid) = (piece.schedule().entrywise(Kernel::Add), whole_grid(output));
            piece.launch(
                &Launch::new(c"add", step, &grid, &[Some(&result), left.as_ref(), right.as_ref()])
                    .arguments(&[subtract.into()]),
            )
        })
    }

    /// A kernel from one batch to another with one argument.
    pub(super) fn map(
        &self,
        label: &'static std::ffi::CStr,
        kernel: Kernel,
        output: &GpuBatch,
        input: &GpuBatch,
        argument: usize,
        cost: usize,
    ) -> Result<()> {
        self.for_each_piece(output, &[Some(input)], 0, |piece| {
            let (result, source, grid) = (piece.view(output)?, piece.view(input)?, whole_grid(output));
            let launch = Launch::new(
                label,
                piece.schedule().entrywise(kernel),
                &grid,
                &[Some(&result), Some(&source)],
            );
            piece.launch(&launch.arguments(&[argument]).cost(cost))
        })
    }

    pub(super) fn multiply(
        &self,
        output: &GpuBatch,
        left: &GpuBatch,
        right: &GpuBatch,
        addend: Option<&GpuBatch>,
    ) -> Result<()> {
        self.for_each_piece(output, &[Some(left), Some(right), addend], 0, |piece| {
            let (factors, addend) =
                ([(piece.view(left)?, 0), (piece.view(right)?, 0)], piece.optional_view(addend)?);
            piece.multiply(&piece.view(output)?, factors, addend.as_ref(), 1, output.shape().primes)
        })
    }

    pub(super) fn gather(&self, output: &GpuBatch, parts: &[(&GpuBatch, Range<usize>)]) -> Result<()> {
        let mut next = 0;
        for (part, items) in parts {
            let mut first = items.start;
            while first < items.end {
                let segment = output.segment_of(next);
                let count = (segment.items.end - next).min(items.end - first);
                let piece = self.piece(segment, next..next + count);
                piece.copy_items(part, first..first + count, &piece.view(output)?)?;
                first += count;
                next += count;
            }
        }
        Ok(())
    }
}
