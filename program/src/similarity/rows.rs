//! Rows on their way into an index: checked, cut at the blocks' ends, and encrypted.

use std::io::{Read, Write};
use std::ops::Range;

use rayon::prelude::*;
use vulkhe::Ciphertext;
use vulkhe::backend::packed_ciphertext_bytes;

use super::block::{Geometry, Piece, Run};
use crate::analysis::inputs::count_records;
use crate::base::id::{Id, new_id};
use crate::ir::tensor::Tensor;
use crate::runtime::encryptor::Encryptor;
use crate::runtime::interface::{Interface, Version};
use crate::runtime::pack::digest_of;
use crate::stored::{FileKind, format, read_ciphertext};
use crate::{Error, Result};

/// Names an addition, and gives its first row, their count, and whether its ciphertexts have seeds.
pub(super) type Heading = (Id, u64, u64, bool);

/// Each block that some rows lie in, with their places there.
pub(super) fn spans(geometry: Geometry<'_>, rows: Range<u64>) -> impl Iterator<Item = (u64, Range<usize>)> {
    let (each, Range { start, end }) = (geometry.block_rows() as u64, rows);
    let within =
        move |block: u64, row: u64| (row.clamp(block * each, (block + 1) * each) - block * each) as usize;
    (start / each..end.div_ceil(each))
        .filter(move |_| start < end)
        .map(move |own| (own, within(own, start)..within(own, end)))
}

/// The rows from `first` on, if the plan has room for them.
pub(super) fn numbers(geometry: Geometry<'_>, first: u64, more: u64) -> Result<Range<u64>> {
    let (limit, remedy) =
        (geometry.layout.most_rows, "removed rows count too, so start another index, or plan for more");
    let end = first.checked_add(more).filter(|&end| end <= limit);
    end.map(|end| first..end).ok_or(Error::Full {
        what: "the index",
        unit: "rows",
        count: first,
        more,
        limit,
        remedy,
    })
}

/// Rows that have been checked.
pub(super) struct Rows<'a> {
    geometry: Geometry<'a>,
    vectors: &'a Tensor,
    payloads: &'a [u64],
}

impl<'a> Rows<'a> {
    pub(super) fn new(geometry: Geometry<'a>, vectors: &'a Tensor, payloads: &'a [u64]) -> Result<Self> {
        let (layout, each) = (geometry.layout, geometry.layout.payloads());
        let count = count_records("vectors", &[layout.dimension], vectors)?;
        if payloads.len() != count * each {
            let remedy = format!(
                "the plan has {each} for each of the {count} rows; give those, or plan with other `payloads`"
            );
            return Err(Error::argument("the numbers in the payloads", payloads.len(), remedy));
        }
        let limit = layout.threshold.as_ref().map_or(1, |own| own.payload_limit);
        if let Some(place) = payloads.iter().position(|&own| own >= limit) {
            let remedy = format!(
                "it is in row {}, and the plan takes those below {limit}; plan with a higher limit",
                place / each
            );
            return Err(Error::argument("a payload's number", payloads[place], remedy));
        }
        vectors
            .rows()
            .enumerate()
            .try_for_each(|(row, own)| geometry.unit(own, || format!("row {row}")).map(drop))?;
        Ok(Self { geometry, vectors, payloads })
    }

    pub(super) fn count(&self) -> u64 {
        self.vectors.rows().len() as u64
    }

    /// The values and payloads of so many, from the one with this place among them.
    pub(super) fn some(&self, start: usize, count: usize) -> (Vec<f32>, &'a [u64]) {
        let (layout, each) = (self.geometry.layout, self.geometry.layout.payloads());
        let values = self.vectors.values[start * layout.dimension..][..count * layout.dimension].iter();
        (
            values.map(|own| (own / layout.length) as f32).collect(),
            &self.payloads[start * each..][..count * each],
        )
    }

    /// Encrypts each group that it is asked for, of a block and the places in it that those from `first` on have.
    pub(super) fn encrypter<'b>(
        &'b self,
        sender: &'b Encryptor,
        first: u64,
    ) -> impl FnMut(&(u64, Range<usize>), &[Piece]) -> Result<Vec<Ciphertext>> + 'b {
        let (geometry, mut held) = (self.geometry, None);
        move |(block, places), pieces| {
            held.take_if(|own: &mut (u64, _, _)| own.0 != *block);
            let (_, (values, payloads), slots) = &*held.get_or_insert_with(|| {
                let start = block * geometry.block_rows() as u64 + places.start as u64 - first;
                (*block, self.some(start as usize, places.len()), geometry.slots(*block))
            });
            let run = Run { first: places.start, values, payloads };
            pieces.par_iter().map(|&own| sender.encrypted(&geometry.plaintext(own, &run, slots)?)).collect()
        }
    }
}

/// Writes a group's ciphertexts, which all have seeds or all have none.
pub(super) fn write_group(group: &[Ciphertext], writer: &mut dyn Write) -> Result<()> {
    let file = |own: &Ciphertext| {
        let mut bytes = Vec::new();
        own.write_to(&mut bytes, format(Version::Second)).map(|()| bytes)
    };
    group
        .par_iter()
        .map(file)
        .collect::<Result<Vec<_>, _>>()?
        .iter()
        .try_for_each(|own| Ok(writer.write_all(own)?))
}

/// Their sizes are known, so they are read in turn and unpacked together.
pub(super) fn read_group(
    geometry: Geometry<'_>,
    pieces: &[Piece],
    has_seeds: bool,
    reader: &mut dyn Read,
) -> Result<Vec<Ciphertext>> {
    let (kind, parameters) = (FileKind::Rows, geometry.parameters);
    let Some(level) = pieces.first().map(|&own| geometry.level_of(own)) else { return Ok(Vec::new()) };
    let each = packed_ciphertext_bytes(parameters, level, has_seeds) as usize;
    let mut bytes = vec![0; pieces.len() * each];
    kind.fill(&mut bytes, reader)?;
    let parse = |mut own: &[u8]| {
        let ciphertext = read_ciphertext(kind, parameters, level, &mut own)?;
        kind.require(own.is_empty(), "a ciphertext has the wrong size").map(|()| ciphertext)
    };
    bytes.par_chunks(each).map(parse).collect()
}

/// Checks rows as an empty index would. This serves the workspace, and may change in any release.
#[doc(hidden)]
pub fn check_rows(interface: &Interface, vectors: &Tensor, payloads: &[u64]) -> Result<()> {
    let geometry = Geometry::of(interface)?;
    numbers(geometry, 0, Rows::new(geometry, vectors, payloads)?.count()).map(drop)
}

/// Encrypts rows for an index on another machine, whose [next row](super::Index::next_row) is `first`, with little in
/// memory at a time. [`Index::add_encrypted`](super::Index::add_encrypted) reads what it writes.
pub fn encrypt_rows(
    sender: impl AsRef<Encryptor>,
    first: u64,
    vectors: &Tensor,
    payloads: &[u64],
    mut writer: impl Write,
) -> Result<()> {
    let (sender, kind) = (sender.as_ref(), FileKind::Rows);
    let geometry = Geometry::of(sender.interface())?;
    let rows = Rows::new(geometry, vectors, payloads)?;
    let (numbers, mut encrypt) = (numbers(geometry, first, rows.count())?, rows.encrypter(sender, first));
    let heading: Heading = (new_id()?, first, rows.count(), sender.has_seeds());
    sender.owner.write(kind, Version::Second, &mut writer)?;
    kind.write_section(&heading, &mut writer)?;
    for span in spans(geometry, numbers) {
        for pieces in geometry.groups() {
            let group = encrypt(&span, &pieces)?;
            write_group(&group, &mut writer)?;
            writer.write_all(&digest_of(&group))?;
        }
    }
    Ok(writer.flush()?)
}
