//! A query's encrypted answer, its shards, and its file.

use std::fmt;
use std::io::{Read, Write};

use serde::{Deserialize, Serialize};
use vulkhe::Ciphertext;
use vulkhe::backend::sum;

use super::block::Geometry;
use super::catalogue::Live;
use super::query::{Query, Wanted};
use crate::base::allowance::charged;
use crate::base::id::Id;
use crate::runtime::interface::{Interface, Version};
use crate::runtime::messages::Owner;
use crate::stored::{FileKind, INTERFACE_BYTES, at_paths, format, read_ciphertext};
use crate::{Error, Result};

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Heading {
    pub(super) query: Id,
    pub(super) wanted: Wanted,
    /// Of the index, as it was searched.
    pub(super) stamp: Id,
    /// The count of all, and those that it has, in order.
    pub(super) shards: u32,
    #[serde(deserialize_with = "charged")]
    pub(super) parts: Vec<u32>,
    /// With scores, the block that each ciphertext is of.
    #[serde(deserialize_with = "charged")]
    pub(super) blocks: Vec<(u64, Live)>,
}

/// What a [`Searcher`](super::Searcher) gives, for the client to decrypt.
#[derive(Clone)]
pub struct Answer {
    pub(super) owner: Owner,
    pub(super) heading: Heading,
    pub(super) ciphertexts: Vec<Ciphertext>,
}

fn unjoined(reason: &str) -> Error {
    Error::Conflict { reason: format!("{reason}; join each shard of one search once") }
}

impl Answer {
    at_paths!(interface);

    /// Its ciphertexts. Matches have two tables.
    pub(super) fn length(geometry: Geometry<'_>, wanted: Wanted, blocks: usize) -> usize {
        match wanted {
            Wanted::Count => 2,
            Wanted::Matches => 2 * (2 + geometry.layout.carriers()),
            Wanted::Scores => blocks,
        }
    }

    /// The interface of its search.
    pub fn interface(&self) -> &Interface {
        &self.owner.interface
    }

    /// What its query asked for.
    pub fn wanted(&self) -> Wanted {
        self.heading.wanted
    }

    /// Checks that it answers this query, and no other.
    pub fn check_answers(&self, query: &Query) -> Result<()> {
        let other =
            || Error::Conflict { reason: "the answer is to another query; keep each with its own".into() };
        ((self.heading.query, self.heading.wanted) == (query.name(), query.wanted))
            .then_some(())
            .ok_or_else(other)
    }

    /// One answer from shards, in any order. Only one with all its shards can be decrypted.
    pub fn join(parts: &[Self]) -> Result<Self> {
        let (first, rest) = parts
            .split_first()
            .ok_or_else(|| Error::argument("the number of parts", 0, "give at least one"))?;
        let mut all = first.clone();
        for Self { owner, heading, ciphertexts } in rest {
            all.owner.check_same(owner, "answer")?;
            let kind = |own: &Heading| (own.query, own.wanted, own.shards);
            if kind(heading) != kind(&all.heading) {
                return Err(unjoined("the shards are of different queries, or of different counts"));
            }
            if heading.stamp != all.heading.stamp {
                return Err(Error::Conflict {
                    reason: "the index changed between two shards; search again".into(),
                });
            }
            all.heading.parts.extend(&heading.parts);
            all.heading.blocks.extend_from_slice(&heading.blocks);
            all.ciphertexts = match heading.wanted {
                Wanted::Scores => [&all.ciphertexts[..], ciphertexts].concat(),
                _ => all
                    .ciphertexts
                    .iter()
                    .zip(ciphertexts)
                    .map(|(a, b)| sum(a, b))
                    .collect::<Result<_, _>>()?,
            };
        }
        all.heading.parts.sort_unstable();
        all.heading
            .parts
            .is_sorted_by(|a, b| a < b)
            .then_some(all)
            .ok_or_else(|| unjoined("a shard is there twice"))
    }

    pub(super) fn check_whole(&self) -> Result<()> {
        let (found, shards) = (self.heading.parts.len(), self.heading.shards);
        (found == shards as usize)
            .then_some(())
            .ok_or_else(|| unjoined(&format!("the answer has {found} of {shards} shards")))
    }

    /// Writes it for the client.
    pub fn write_to(&self, mut writer: impl Write) -> Result<()> {
        self.owner.write(FileKind::Answer, Version::Second, &mut writer)?;
        FileKind::Answer.write_section(&self.heading, &mut writer)?;
        Ok(self.ciphertexts.iter().try_for_each(|own| own.write_to(&mut writer, format(Version::Second)))?)
    }

    /// Reads one and nothing after it, checking everything against the interface.
    pub fn read_from(interface: &Interface, mut reader: impl Read) -> Result<Self> {
        let (kind, reader, geometry) = (FileKind::Answer, &mut reader, Geometry::of(interface)?);
        let (owner, _) = Owner::read(kind, interface, reader)?;
        let heading: Heading = kind.read_section(INTERFACE_BYTES, reader)?;
        heading.wanted.check(geometry)?;
        let most_blocks = geometry.layout.most_blocks(geometry.parameters.slots());
        let mut numbers = std::collections::HashSet::new();
        let is_sound = heading.parts.is_sorted_by(|a, b| a < b)
            && heading.parts.last().is_some_and(|&own| own < heading.shards)
            && heading.blocks.iter().all(|(number, live)| {
                *number < most_blocks && numbers.insert(*number) && live.fits(geometry)
            });
        kind.require(is_sound, "its shards or blocks do not fit its plan")?;
        let all = (0..Self::length(geometry, heading.wanted, heading.blocks.len()))
            .map(|_| read_ciphertext(kind, geometry.parameters, 0, reader));
        Ok(Self { ciphertexts: all.collect::<Result<_>>()?, owner, heading })
    }
}

impl fmt::Debug for Answer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Answer").field("wanted", &self.heading.wanted).finish_non_exhaustive()
    }
}
