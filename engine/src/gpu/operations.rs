//! Allocates each operation's result, and picks the code that computes it.

use vulkhe_glsl::catalogue::Kernel;
use vulkhe_host_ref::{Op, Rotation, Shaped, hoisted_shape};

use super::batch::GpuBatch;
use super::devices::Gpu;
use super::entrywise::whole_grid;
use super::grid::Basis;
use crate::error::Result;

impl Gpu {
    /// [`Self::run`], with no test of new pipelines.
    pub(super) fn record(&self, op: &Op<'_, GpuBatch>) -> Result<GpuBatch> {
        let shape = op.output_shape(&self.ring)?;
        // Mapping stops at the first operand, beside which a single result is placed.
        let first = op.try_map(Err::<&GpuBatch, _>).err().ok_or_else(|| self.unknown_operation(op.name()))?;
        let output = self.allocate(c"result", shape, first)?;
        match *op {
            Op::Forward(input) | Op::Inverse(input) => {
                self.for_each_piece(&output, &[Some(input)], 0, |piece| {
                    let (passes, grid, result, source) = (
                        &piece.schedule().passes,
                        whole_grid(&output),
                        piece.view(&output)?,
                        piece.view(input)?,
                    );
                    match op {
                        Op::Forward(_) => piece.forward_passes(passes, &grid, &result, &source),
                        _ => piece.inverse_passes(passes, &grid, &result, &source, false),
                    }
                })
            }
            Op::Add(left, right) => self.add(&output, Some(left), Some(right), false),
            Op::Sub(left, right) => self.add(&output, Some(left), Some(right), true),
            Op::Negate(input) => self.add(&output, None, Some(input), true),
            Op::Truncate { input, .. } => self.add(&output, Some(input), None, false),
            Op::Gather(ref parts) => self.gather(&output, parts),
            Op::Multiply { left, right, addend } => self.multiply(&output, left, right, addend),
            Op::Dot(ref pairs) => self.dot(&output, pairs),
            Op::Linear { ref terms, constant } => self.linear(&output, terms, constant),
            Op::MatMul { left, right, addend, inner } => self.matmul(&output, left, right, addend, inner),
            Op::Automorphism { input, element } => {
                self.map(c"automorphism", Kernel::Automorphism, &output, input, element, 1)
            }
            Op::DivideRound(input) => self.for_each_piece(&output, &[Some(input)], 0, |piece| {
                let basis = Basis { data_rows: shape.primes + 1, special_gap: 0 };
                piece.divide(&piece.view(&output)?, &piece.view(input)?, None, basis, 0, shape.primes)
            }),
            Op::KeySwitch { input, key, rescale, addend } => {
                self.key_switch(&output, input, key, rescale, addend)
            }
            Op::Square { input, key, doubles, constant } => {
                self.square(&output, input, key, doubles, constant)
            }
            Op::Raise { input, poly, .. } => self.raise(&output, input, poly),
            Op::Transform { input, babies, groups, .. } => self.transform(&output, input, babies, groups),
            _ => Err(self.unknown_operation(op.name())),
        }?;
        self.flush(true)?;
        Ok(output)
    }

    pub(super) fn record_hoisted(
        &self,
        input: &GpuBatch,
        rotations: &[Rotation<'_>],
    ) -> Result<Vec<GpuBatch>> {
        hoisted_shape(&self.ring, input, rotations)?;
        let outputs = rotations
            .iter()
            .map(|_| self.allocate(c"result", input.shape(), input))
            .collect::<Result<Vec<_>>>()?;
        if !outputs.is_empty() {
            self.hoisted(&outputs, input, rotations)?;
        }
        self.flush(true)?;
        Ok(outputs)
    }

    /// Runs `peak_multiply.comp` for `steps` steps on every word.
    #[cfg(feature = "tools")]
    pub(crate) fn peak_multiply(&self, input: &GpuBatch, steps: usize) -> Result<GpuBatch> {
        let output = self.allocate(c"result", input.shape(), input)?;
        self.map(c"peak_multiply", Kernel::PeakMultiply, &output, input, steps, steps.max(1))?;
        Ok(output)
    }

    /// Runs one pass of the NTT or its inverse on raw words, or returns `None` past the last pass.
    #[cfg(feature = "tools")]
    pub(crate) fn single_pass(
        &self,
        words: &vulkhe_host_ref::Batch,
        pass: usize,
        forward: bool,
    ) -> Result<Option<vulkhe_host_ref::Batch>> {
        let Some(pass) = self.units[0].ntt.schedule.passes.get(pass..=pass) else { return Ok(None) };
        let batch = self.upload(words)?;
        self.for_each_piece(&batch, &[], 0, |piece| {
            let (grid, view) = (whole_grid(&batch), piece.view(&batch)?);
            if forward {
                piece.forward_passes(pass, &grid, &view, &view)
            } else {
                piece.inverse_passes(pass, &grid, &view, &view, false)
            }
        })?;
        self.download(&batch).map(Some)
    }
}
