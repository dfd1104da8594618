//! Requests and replies, as streams of packs.

use std::io::{Read, Write};

use vulkhe::{Ciphertext, Parameters};

use super::section::{FileKind, format};
use crate::Result;
use crate::analysis::inputs::Role;
use crate::base::id::Id;
use crate::ir::code::LABEL;
use crate::runtime::interface::Interface;
use crate::runtime::interface::Version;
use crate::runtime::messages::Owner;
use crate::runtime::order::Order;
use crate::runtime::pack::Pack;
use crate::runtime::pack::Place;
use crate::runtime::task::Task;

/// Comes before each pack's ciphertexts: the records so far, which show a pack that is lost or out of turn; its own,
/// with none at the end of the stream; and the scales of a reply from a version 1 program.
type Heading = (u64, usize, Vec<f64>);
/// Follows it in the same section, from version 2 on.
type Addition = (Option<Place>, Vec<u8>);
/// Enough for a heading's numbers and a place.
const HEADING_BYTES: usize = 128;
/// A ciphertext's file up to the end of its counts of polynomials, coefficients and primes.
const FRONT_BYTES: usize = 73;
/// In the place of a compression, for residues at their primes' widths.
const PACKED: u8 = 0x80;

/// The start of a file that belongs to a client: the name of its program or of its kind of keys, and that of its key.
pub(crate) fn write_names(
    kind: FileKind,
    version: Version,
    names: [Id; 2],
    writer: &mut dyn Write,
) -> Result<()> {
    kind.write_header(version, writer)?;
    kind.write_section(&names, writer)
}

pub(crate) fn read_names(kind: FileKind, reader: &mut dyn Read) -> Result<([Id; 2], Version)> {
    let version = kind.read_header(reader)?;
    Ok((kind.read_section(2 * size_of::<Id>() as u64, reader)?, version))
}

impl Owner {
    pub(crate) fn write(&self, kind: FileKind, version: Version, writer: &mut dyn Write) -> Result<()> {
        write_names(kind, version, [self.interface.description.id, self.key], writer)
    }

    pub(crate) fn read(
        kind: FileKind,
        interface: &Interface,
        reader: &mut dyn Read,
    ) -> Result<(Self, Version)> {
        let ([program, key], version) = read_names(kind, reader)?;
        interface.check_same(program, kind.name())?;
        kind.require(version >= interface.version(), "it is older than its program")?;
        Ok((Self { interface: interface.clone(), key }, version))
    }
}

pub(crate) fn write_packs(
    kind: FileKind,
    version: Version,
    owner: &Owner,
    packs: impl Iterator<Item = Result<Pack>>,
    writer: &mut dyn Write,
) -> Result<()> {
    owner.write(kind, version, writer)?;
    let write_heading = |heading: Heading, addition: Addition, writer: &mut dyn Write| match version {
        Version::First => kind.write_section(&heading, writer),
        Version::Second => kind.write_section(&(heading, addition), writer),
    };
    let mut before = 0;
    for pack in packs {
        let Pack { records, place, notes, scales, ciphertexts } = pack?;
        write_heading((before, records, scales), (place, notes), writer)?;
        ciphertexts.iter().try_for_each(|ciphertext| ciphertext.write_to(&mut *writer, format(version)))?;
        before += records as u64;
    }
    write_heading((before, 0, Vec::new()), Addition::default(), writer)?;
    Ok(writer.flush()?)
}

/// The interface gives its shape, and it is never compressed, so it takes a few times the bytes that were sent.
pub(crate) fn read_ciphertext(
    kind: FileKind,
    parameters: &Parameters,
    level: usize,
    reader: &mut dyn Read,
) -> Result<Ciphertext> {
    let front: [u8; FRONT_BYTES] = kind.read_bytes(reader)?;
    let counts = [2, parameters.degree(), level + 1].map(|count| (count as u64).to_le_bytes());
    kind.require(
        [0, PACKED].contains(&front[5]),
        "a ciphertext is compressed, which real ones gain nothing by",
    )?;
    kind.require(front.ends_with(counts.as_flattened()), "a ciphertext has the wrong level or size")?;
    let ciphertext = Ciphertext::read_from(parameters, front.chain(reader))?;
    kind.require(ciphertext.scale() == LABEL, "a ciphertext has the wrong scale").map(|()| ciphertext)
}

pub(crate) struct PackReader<'a> {
    kind: FileKind,
    pub(crate) owner: Owner,
    pub(crate) version: Version,
    reader: &'a mut dyn Read,
    before: u64,
    order: Order,
}

impl<'a> PackReader<'a> {
    pub(crate) fn new(kind: FileKind, interface: &Interface, reader: &'a mut dyn Read) -> Result<Self> {
        match (&interface.description.task, kind) {
            (Task::Records, _) | (Task::Totals(_), FileKind::Request) => {}
            _ => return Err(interface.not_for("a program's records")),
        }
        let (owner, version) = Owner::read(kind, interface, reader)?;
        Ok(Self { kind, owner, version, reader, before: 0, order: Order::default() })
    }

    fn read(&mut self) -> Result<Option<Pack>> {
        let (kind, interface) = (self.kind, self.owner.interface.clone());
        let (is_first, each) = (interface.version() == Version::First, interface.records_per_pack());
        let (levels, scale_count): (Vec<usize>, _) = match kind {
            FileKind::Request => {
                (interface.description.ciphertexts_of(Role::Sent).map(|own| own.level).collect(), 0)
            }
            _ => {
                let count = interface.description.results();
                (vec![interface.description.reply_level; count], if is_first { count } else { 0 })
            }
        };
        let limit = (HEADING_BYTES + 8 * scale_count + interface.notes_bytes(each)) as u64;
        let ((before, records, scales), (place, notes)): (Heading, Addition) = match self.version {
            Version::First => (kind.read_section(limit, self.reader)?, Addition::default()),
            Version::Second => kind.read_section(limit, self.reader)?,
        };
        kind.require(before == self.before && records <= each, "its records do not add up")?;
        if records == 0 {
            return self.order.end().map(|()| None);
        }
        kind.require(
            scales.len() == scale_count && scales.iter().all(|scale| scale.is_normal()),
            "its scales are wrong",
        )?;
        kind.require(
            place.is_none() == is_first && [0, interface.notes_bytes(records)].contains(&notes.len()),
            "a pack's place or notes are wrong",
        )?;
        self.order.add(place, records)?;
        let ciphertexts = levels
            .into_iter()
            .map(|level| read_ciphertext(kind, &interface.parameters, level, self.reader))
            .collect::<Result<_>>()?;
        self.before += records as u64;
        Ok(Some(Pack { records, place, notes, scales, ciphertexts }))
    }
}

impl Iterator for PackReader<'_> {
    type Item = Result<Pack>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read().transpose()
    }
}
