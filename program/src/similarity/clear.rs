//! A block of the server's own rows, and its file: the values, the payloads, and their hash.

use std::io::Write;

use super::block::{Geometry, Run};
use super::catalogue::Block;
use super::shelf::Shelf;
use crate::Result;
use crate::stored::FileKind;

/// From the block's first row on, with zeros for those that were removed.
#[derive(Default)]
pub(super) struct ClearBlock {
    values: Vec<f32>,
    payloads: Vec<u64>,
}

impl ClearBlock {
    pub(super) fn read(geometry: Geometry<'_>, shelf: &dyn Shelf, block: &Block) -> Result<Self> {
        let (kind, layout) = (FileKind::Rows, geometry.layout);
        let rows = block.bytes.saturating_sub(blake3::OUT_LEN as u64)
            / (4 * layout.dimension + 8 * layout.payloads()) as u64;
        let mut bytes = vec![
            0;
            rows.min(geometry.block_rows() as u64) as usize
                * (4 * layout.dimension + 8 * layout.payloads())
        ];
        let mut file = shelf.open(block.file, block.bytes)?;
        kind.fill(&mut bytes, &mut file)?;
        kind.require(
            blake3::hash(&bytes) == kind.read_bytes::<{ blake3::OUT_LEN }>(&mut file)?,
            "its checksum is wrong",
        )?;
        let (values, payloads) = bytes.split_at(bytes.len().min(4 * layout.dimension * rows as usize));
        Ok(Self {
            values: values.as_chunks().0.iter().map(|&own| f32::from_le_bytes(own)).collect(),
            payloads: payloads.as_chunks().0.iter().map(|&own| u64::from_le_bytes(own)).collect(),
        })
    }

    pub(super) fn write_to(&self, writer: &mut dyn Write) -> Result<()> {
        let values = self.values.iter().flat_map(|own| own.to_le_bytes());
        let bytes: Vec<u8> = values.chain(self.payloads.iter().flat_map(|own| own.to_le_bytes())).collect();
        writer.write_all(&bytes)?;
        Ok(writer.write_all(blake3::hash(&bytes).as_bytes())?)
    }

    pub(super) fn append(
        &mut self,
        Geometry { layout, .. }: Geometry<'_>,
        first: usize,
        (values, payloads): (Vec<f32>, &[u64]),
    ) {
        self.values.resize(first * layout.dimension, 0.0);
        self.payloads.resize(first * layout.payloads(), 0);
        self.values.extend(values);
        self.payloads.extend(payloads);
    }

    pub(super) fn erase(&mut self, Geometry { layout, .. }: Geometry<'_>, row: usize) {
        self.values.iter_mut().skip(row * layout.dimension).take(layout.dimension).for_each(|own| *own = 0.0);
        self.payloads
            .iter_mut()
            .skip(row * layout.payloads())
            .take(layout.payloads())
            .for_each(|own| *own = 0);
    }

    pub(super) fn run(&self) -> Run<'_> {
        Run { first: 0, values: &self.values, payloads: &self.payloads }
    }
}
