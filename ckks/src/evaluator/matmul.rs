//! Products of matrices whose entries are whole ciphertexts or plaintexts.

use std::ops::Range;

use vulkhe_engine::{Op, Shaped};

use super::{DeviceCiphertext, Download, Evaluator, HostOperand, Operand};
use crate::{Ciphertext, Error, Result, scale};

/// Blocks in flight, with their sums and downloads, take about a dozen times one block's memory,
/// beside the scratch of a relinearization.
const BLOCKS_IN_BUDGET: u64 = 24;
const MOST_BLOCK_BYTES: u64 = 64 << 20;

/// The shape of `C += A·B`, with each matrix a batch in row-major order.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Dimensions {
    /// Rows of `A` and of `C`.
    pub rows: usize,
    /// Columns of `B` and of `C`.
    pub columns: usize,
    /// Columns of `A`, and rows of `B`.
    pub inner: usize,
}

impl Dimensions {
    fn check(self, left: usize, right: usize, addend: Option<usize>) -> Result<()> {
        let Self { rows, columns, inner } = self;
        for (name, found, height, width) in [
            ("the items of A", Some(left), rows, inner),
            ("the items of B", Some(right), inner, columns),
            ("the items of C", addend, rows, columns),
        ] {
            if let Some(found) = found.filter(|&found| Some(found) != height.checked_mul(width) || found == 0)
            {
                return Err(Error::argument(
                    name,
                    found,
                    format!("give {height} × {width} items, and at least one"),
                ));
            }
        }
        Ok(())
    }
}

fn blocks(length: usize, most: usize) -> impl Iterator<Item = Range<usize>> {
    (0..length).step_by(most).map(move |start| start..length.min(start + most))
}

fn block_of<'a, T>(
    matrix: &'a [T],
    width: usize,
    rows: &Range<usize>,
    columns: &Range<usize>,
) -> impl Iterator<Item = &'a T> + Clone + use<'a, T> {
    let columns = columns.clone();
    rows.clone().flat_map(move |row| &matrix[row * width..][columns.clone()])
}

impl Evaluator {
    /// `A·B + addend`, not yet relinearized.
    fn sum_of_products(
        &self,
        left: &DeviceCiphertext,
        right: &impl Operand,
        addend: Option<&DeviceCiphertext>,
        inner: usize,
    ) -> Result<DeviceCiphertext> {
        self.check_pair("`matmul`", left)?;
        let (right_batch, scale) = (right.parts().0, self.product_scale(left, right)?);
        if right_batch.shape().polys > 2 {
            return Err(Error::NotRelinearized { operation: "`matmul`", size: right_batch.shape().polys });
        }
        if let Some(addend) = addend {
            self.shared_level(left, addend)?;
            scale::check_close(scale, addend.scale)?;
        }
        self.run(
            &Op::MatMul {
                left: &left.batch,
                right: right_batch,
                addend: addend.map(|addend| &addend.batch),
                inner,
            },
            scale,
        )
    }

    /// `C + A·B`, where `A` holds ciphertexts and `B` ciphertexts or plaintexts, entry by entry in
    /// every slot.
    ///
    /// Each output is summed in 128 bits, reduced once, and relinearized once if it needs it. It is not
    /// rescaled: it has the product of the scales, and `C` must have that too.
    pub fn matmul(
        &self,
        a: &DeviceCiphertext,
        b: &impl Operand,
        c: Option<&DeviceCiphertext>,
        dimensions: Dimensions,
    ) -> Result<DeviceCiphertext> {
        dimensions.check(a.items(), b.parts().0.shape().items, c.map(DeviceCiphertext::items))?;
        self.relinearize(&self.sum_of_products(a, b, c, dimensions.inner)?)
    }

    /// [`Self::matmul`] for matrices in host memory, which may be far larger than the device's. They
    /// pass through it in blocks that suit its budget, and each block's download overlaps the next
    /// block's work.
    pub fn matmul_streamed<T: HostOperand>(
        &self,
        a: &[Ciphertext],
        b: &[T],
        c: Option<&[Ciphertext]>,
        dimensions: Dimensions,
    ) -> Result<Vec<Ciphertext>> {
        dimensions.check(a.len(), b.len(), c.map(<[_]>::len))?;
        let (shape, _) = self.check_batch(a.iter())?;
        self.check_batch(b.iter())?;
        c.map(|c| self.check_batch(c.iter())).transpose()?;

        let Dimensions { rows, columns, inner } = dimensions;
        let block_bytes = self
            .engine
            .memory_budget()
            .map_or(MOST_BLOCK_BYTES, |budget| MOST_BLOCK_BYTES.min(budget / BLOCKS_IN_BUDGET));
        let most = (block_bytes as usize / (16 * shape.primes * self.parameters.degree())).max(1);
        // A block of several rows is as wide as the matrix, so results arrive in row-major order.
        let width = columns.min(most);
        let height = rows.min(most / width);
        let depth = (most / width.max(height)).max(1);

        let (mut results, mut pending) = (Vec::new(), None::<Download>);
        // The one block of B that is on the device; when B is a single block, it goes up only once.
        let mut resident: Option<(_, T::Uploaded)> = None;
        for (row_block, column_block) in blocks(rows, height)
            .flat_map(|rows| blocks(columns, width).map(move |columns| (rows.clone(), columns)))
        {
            let mut sum =
                c.map(|c| self.upload_all(block_of(c, columns, &row_block, &column_block))).transpose()?;
            for terms in blocks(inner, depth) {
                let name = (terms.clone(), column_block.clone());
                let right = match resident.take().filter(|(held, _)| *held == name) {
                    Some((_, right)) => right,
                    None => self.upload_all(block_of(b, columns, &terms, &column_block))?,
                };
                let left = self.upload_all(block_of(a, inner, &row_block, &terms))?;
                sum = Some(self.sum_of_products(&left, &right, sum.as_ref(), terms.len())?);
                resident = Some((name, right));
            }
            let started = sum.map(|sum| self.start_download(&self.relinearize(&sum)?)).transpose()?;
            self.collect_into(&mut results, std::mem::replace(&mut pending, started))?;
        }
        self.collect_into(&mut results, pending)?;
        Ok(results)
    }

    fn collect_into(&self, results: &mut Vec<Ciphertext>, download: Option<Download>) -> Result<()> {
        match download.map(|download| download.wait()).transpose() {
            Err(Error::Transparent { item }) => Err(Error::Transparent { item: results.len() + item }),
            block => block.map(|block| results.extend(block.into_iter().flatten())),
        }
    }
}
