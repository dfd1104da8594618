//! Requests and replies, as streams of packs.

use std::io::{Read, Write};

use serde::{Deserialize, Serialize};
use vulkhe::{Ciphertext, Format};

use super::Kind;
use crate::code::LABEL;
use crate::interface::Id;
use crate::messages::{Owner, Pack};
use crate::{Interface, Result};

/// Comes before each pack's ciphertexts. One with no records ends the stream.
#[derive(Serialize, Deserialize)]
struct Heading {
    /// The records so far, which shows a pack that is lost or out of turn.
    before: u64,
    records: usize,
    scales: Vec<f64>,
}

impl Owner {
    pub(super) fn write(&self, kind: Kind, writer: &mut dyn Write) -> Result<()> {
        kind.write_header(writer)?;
        kind.write_section(&(self.interface.description.id, self.key), writer)
    }

    pub(super) fn read(kind: Kind, interface: &Interface, reader: &mut dyn Read) -> Result<Self> {
        kind.read_header(reader)?;
        let (program, key): (Id, Id) = kind.read_section(reader)?;
        interface.check_same(program, kind.name()).map(|()| Self { interface: interface.clone(), key })
    }
}

pub(crate) fn write_packs(
    kind: Kind,
    owner: &Owner,
    packs: impl Iterator<Item = Result<Pack>>,
    writer: &mut dyn Write,
) -> Result<()> {
    owner.write(kind, writer)?;
    let mut before = 0;
    for pack in packs {
        let Pack { records, scales, ciphertexts } = pack?;
        kind.write_section(&Heading { before, records, scales }, writer)?;
        ciphertexts
            .iter()
            .try_for_each(|ciphertext| ciphertext.write_to(&mut *writer, Format::new().seeded(true)))?;
        before += records as u64;
    }
    kind.write_section(&Heading { before, records: 0, scales: Vec::new() }, writer)?;
    Ok(writer.flush()?)
}

pub(crate) struct PackReader<'a> {
    kind: Kind,
    pub(crate) owner: Owner,
    reader: &'a mut dyn Read,
    before: u64,
}

impl<'a> PackReader<'a> {
    pub(crate) fn new(kind: Kind, interface: &Interface, reader: &'a mut dyn Read) -> Result<Self> {
        Ok(Self { kind, owner: Owner::read(kind, interface, reader)?, reader, before: 0 })
    }

    fn read(&mut self) -> Result<Option<Pack>> {
        let (kind, interface) = (self.kind, &self.owner.interface);
        let Heading { before, records, scales } = kind.read_section(self.reader)?;
        kind.require(
            before == self.before && records <= interface.records_per_pack(),
            "its records do not add up",
        )?;
        if records == 0 {
            return Ok(None);
        }
        let (levels, scale_count): (Vec<usize>, _) = match kind {
            Kind::Request => (interface.description.views.iter().map(|view| view.level).collect(), 0),
            _ => (vec![interface.description.reply_level; interface.results()], interface.results()),
        };
        kind.require(
            scales.len() == scale_count && scales.iter().all(|scale| scale.is_normal()),
            "its scales are wrong",
        )?;
        let ciphertext = |level: usize| {
            let ciphertext = Ciphertext::read_from(&interface.parameters, &mut *self.reader)?;
            let fits = (ciphertext.level(), ciphertext.size(), ciphertext.scale()) == (level, 2, LABEL);
            kind.require(fits, "a ciphertext has the wrong level, size or scale").map(|()| ciphertext)
        };
        let ciphertexts = levels.into_iter().map(ciphertext).collect::<Result<_>>()?;
        self.before += records as u64;
        Ok(Some(Pack { records, scales, ciphertexts }))
    }
}

impl Iterator for PackReader<'_> {
    type Item = Result<Pack>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read().transpose()
    }
}
