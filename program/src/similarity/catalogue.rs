//! The list of an index's blocks, and its file. It is replaced as a whole, and blocks' files never change.

use std::io::Read;

use serde::{Deserialize, Serialize};

use super::block::Geometry;
use crate::Result;
use crate::base::allowance::charged;
use crate::base::id::Id;
use crate::runtime::interface::Interface;
use crate::stored::{FileKind, INTERFACE_BYTES};

/// The additions that are known again if they come twice.
pub(super) const REMEMBERED: usize = 1024;

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(super) enum Keeping {
    /// Until its first rows.
    #[default]
    Undecided,
    Clear,
    /// Under the key with this name.
    Encrypted(Id),
}

/// A bit for each of a block's rows that is there and has not been removed.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Live(#[serde(deserialize_with = "charged")] Vec<u8>);

impl Live {
    pub(super) fn has(&self, row: usize) -> bool {
        self.0.get(row / 8).is_some_and(|own| own >> (row % 8) & 1 == 1)
    }

    pub(super) fn set(&mut self, row: usize, is_live: bool) {
        self.0.resize(self.0.len().max(row / 8 + 1), 0);
        self.0[row / 8] = self.0[row / 8] & !(1 << (row % 8)) | u8::from(is_live) << (row % 8);
    }

    pub(super) fn rows(&self) -> impl Iterator<Item = usize> {
        (0..8 * self.0.len()).filter(|&row| self.has(row))
    }

    pub(super) fn count(&self) -> u64 {
        self.0.iter().map(|own| u64::from(own.count_ones())).sum()
    }

    pub(super) fn fits(&self, geometry: Geometry<'_>) -> bool {
        self.0.len() <= geometry.block_rows().div_ceil(8)
            && (geometry.block_rows()..8 * self.0.len()).all(|row| !self.has(row))
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Block {
    pub(super) number: u64,
    pub(super) file: Id,
    pub(super) bytes: u64,
    pub(super) has_seeds: bool,
    pub(super) live: Live,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Catalogue {
    /// Counts its changes, from 0.
    pub(super) generation: u64,
    /// New with each change, and in every answer.
    pub(super) stamp: Id,
    pub(super) keeping: Keeping,
    pub(super) next_row: u64,
    /// Those with a live row, in order.
    #[serde(deserialize_with = "charged")]
    pub(super) blocks: Vec<Block>,
    #[serde(deserialize_with = "charged")]
    pub(super) additions: Vec<Id>,
}

impl Catalogue {
    pub(super) fn to_bytes(&self, interface: &Interface) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        interface.write_as(FileKind::Index, &mut bytes)?;
        FileKind::Index.write_section(self, &mut bytes).map(|()| bytes)
    }

    /// With the bytes of its interface's section, which take long to check and so are only compared.
    fn parts(mut bytes: &[u8]) -> Result<(Vec<u8>, Self)> {
        let (kind, reader) = (FileKind::Index, &mut bytes as &mut dyn Read);
        kind.read_header(reader)?;
        Ok((kind.read_raw(INTERFACE_BYTES, reader)?, kind.read_section(INTERFACE_BYTES, reader)?))
    }

    pub(super) fn generation_of(bytes: &[u8]) -> Result<u64> {
        Ok(Self::parts(bytes)?.1.generation)
    }

    pub(super) fn from_bytes(interface: &Interface, bytes: &[u8]) -> Result<Self> {
        let (geometry, (section, own)) = (Geometry::of(interface)?, Self::parts(bytes)?);
        interface.check_same(section.first_chunk().copied().unwrap_or_default(), "index")?;
        let is_block = |block: &Block| {
            block.number < own.next_row.div_ceil(geometry.block_rows() as u64) && block.live.fits(geometry)
        };
        let is_sound = own.next_row <= geometry.layout.most_rows
            && own.generation < u64::MAX
            && own.blocks.is_sorted_by(|a, b| a.number < b.number)
            && own.blocks.iter().all(is_block);
        FileKind::Index.require(is_sound, "its blocks do not fit its plan").map(|()| own)
    }

    pub(super) fn position(&self, block: u64) -> Result<usize, usize> {
        self.blocks.binary_search_by_key(&block, |own| own.number)
    }
}
