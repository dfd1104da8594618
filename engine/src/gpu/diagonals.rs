//! Diagonals on a device: uploaded with their rows, or expanded there from their coefficients.

use std::ops::Range;
use std::sync::Arc;

use vulkhe_host_ref::{Diagonals, Expansion, MIN_DEGREE, Shaped};

use super::grid::{Basis, Grid};
use super::key_cache::Block;
use super::launch::{Launch, Stored};
use super::piece::Piece;
use super::tables::Table;
use super::view::{RowUse, View};
use crate::error::Result;
use crate::vulkan::Buffer;

/// How a device stores the rows of some diagonals; see `diagonal.glsl`.
#[derive(Clone, Copy)]
pub(super) struct Form {
    run: usize,
    /// In words.
    pub(super) length: usize,
    is_mirrored: bool,
}

impl Form {
    pub(super) fn of(diagonals: &Diagonals) -> Self {
        let (run, length) = (diagonals.run(), diagonals.degree() / diagonals.run());
        let is_mirrored = diagonals.expansion().is_some() && length / 2 >= MIN_DEGREE;
        Self { run, length: length >> u8::from(is_mirrored), is_mirrored }
    }

    pub(super) fn code(self) -> usize {
        self.run.ilog2() as usize | usize::from(self.is_mirrored) << 8
    }

    /// A block of `count` diagonals, as a kernel reads it.
    pub(super) fn stored(self, binding: usize, buffer: Arc<Buffer>, count: usize) -> Stored {
        Stored { binding, buffer, rows: count as f64 / self.run as f64, is_packed: false }
    }
}

impl Piece<'_> {
    /// Some rows of some diagonals, in their [`Form`].
    pub(super) fn diagonals(
        &self,
        own: &Diagonals,
        items: Range<usize>,
        rows: Range<usize>,
    ) -> Result<Arc<Buffer>> {
        let (unit, form, all_rows) = (self.unit, Form::of(own), own.shape().primes);
        let block = Block { id: own.id(), items: items.clone(), rows: rows.clone() };
        let words = items.len() * rows.len() * form.length;
        if !form.is_mirrored {
            return unit.block(&block, words, || {
                let expanded = own.expanded(&unit.ring, false)?;
                let part = |item: usize| &expanded.words()[(item * all_rows + rows.start) * form.length..];
                unit.upload_parts(
                    self.tile,
                    c"diagonals",
                    items.clone().map(|item| &part(item)[..rows.len() * form.length]),
                )
            });
        }
        let expand = || self.expand(own, items.clone(), rows.clone());
        if own.expansion() == Some(Expansion::Once) { unit.block(&block, words, expand) } else { expand() }
    }

    /// Those of these diagonals, in half words unless they are long.
    fn coefficients(&self, own: &Diagonals, items: Range<usize>) -> Result<(Arc<Buffer>, bool)> {
        let (length, block) =
            (Form::of(own).length, Block { id: own.id(), items: items.clone(), rows: 0..0 });
        let long = &own.words()[items.start * length..items.end * length];
        let upload = || {
            let short: Option<Vec<i32>> = long.iter().map(|&word| i32::try_from(word as i64).ok()).collect();
            let Some(short) = short else { return self.unit.upload(self.tile, c"coefficients", long) };
            // A binding spans a whole row for each item, so the last needs padding. An odd word marks the form.
            let mut words = vec![0u64; (long.len() + length) / 2 + 1];
            bytemuck::cast_slice_mut(&mut words)[..short.len()].copy_from_slice(&short);
            self.unit.upload(self.tile, c"coefficients", &words)
        };
        let buffer = match own.expansion() {
            Some(Expansion::Once) => upload()?,
            _ => self.unit.block(&block, long.len(), upload)?,
        };
        let is_long = buffer.bytes().is_multiple_of(16);
        Ok((buffer, is_long))
    }

    fn expand(&self, own: &Diagonals, items: Range<usize>, rows: Range<usize>) -> Result<Arc<Buffer>> {
        let (layout, length) = (own.layout(), Form::of(own).length);
        let (ntt, (buffer, is_long)) =
            (self.unit.half_ntt(self.tile, length)?, self.coefficients(own, items.clone())?);
        let piece = Piece { ntt: &ntt, items, ..self.clone() };
        let coefficients = View {
            item_stride: length >> u8::from(!is_long),
            rows: RowUse::Common,
            visits: if is_long { 2.0 } else { 1.0 },
            ..View::packed(buffer, length, 1, 0..1)
        };
        let data_rows = layout.kept_primes();
        let basis = Basis { data_rows, special_gap: layout.special().start - data_rows };
        let (result, grid) =
            (piece.scratch(c"diagonals", 1, rows.clone())?, Grid { rows, basis, ..Grid::new(1, 0) });
        let (roots, schedule) = (self.unit.table(self.tile, Table::MinusRoot)?, &ntt.schedule);
        let launch = Launch::new(c"expand", schedule.expand(), &grid, &[Some(&result), Some(&coefficients)]);
        piece.launch(&launch.table(&roots).arguments(&[is_long.into()]))?;
        piece.forward_passes(&schedule.passes[1..], &grid, &result, &result)?;
        Ok(result.buffer)
    }
}
