//! An encrypted query, and its file.

use std::fmt;
use std::io::{Read, Write};

use serde::{Deserialize, Serialize};
use vulkhe::{Ciphertext, Complex64};

use super::block::Geometry;
use crate::base::id::Id;
use crate::runtime::encryptor::Encryptor;
use crate::runtime::interface::{Interface, Version};
use crate::runtime::messages::Owner;
use crate::runtime::pack::digest_of;
use crate::stored::{FileKind, at_paths, format, read_ciphertext};
use crate::{Error, Result};

/// What a query asks for. The server sees that.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Wanted {
    /// How many rows' scores are above the threshold.
    Count,
    /// Those rows, with their payloads.
    Matches,
    /// Every row's score, from a plan with no threshold.
    Scores,
}

impl Wanted {
    pub(super) fn check(self, geometry: Geometry<'_>) -> Result<()> {
        let remedy = match (self, &geometry.layout.threshold) {
            (Self::Scores, Some(_)) => {
                "the plan has a threshold; ask for a count or for matches, or plan without one"
            }
            (Self::Count | Self::Matches, None) => {
                "the plan has no threshold; ask for scores, or plan with one"
            }
            (Self::Matches, Some(own)) if own.most_matches == 0 => {
                "the plan returns no matches; ask for a count"
            }
            _ => return Ok(()),
        };
        Err(Error::argument("what a query asks for", self, remedy))
    }
}

/// An encrypted vector, and what is wanted for it.
#[derive(Clone)]
pub struct Query {
    pub(crate) owner: Owner,
    pub(super) wanted: Wanted,
    pub(super) ciphertext: Ciphertext,
}

impl Query {
    at_paths!(interface);

    /// Encrypts one, with a [`Client`](crate::Client) or an [`Encryptor`].
    pub fn new(sender: impl AsRef<Encryptor>, vector: &[f64], wanted: Wanted) -> Result<Self> {
        let sender = sender.as_ref();
        let geometry @ Geometry { parameters, .. } = Geometry::of(sender.interface())?;
        wanted.check(geometry)?;
        let values: Vec<f64> = geometry.unit(vector, || "the query".into())?.collect();
        // Half the conjugate, since a product is then added to its own conjugate.
        let pairs = values.chunks(2).map(|own| Complex64::new(own[0], -own.get(1).unwrap_or(&0.0)) / 2.0);
        let plaintext =
            geometry.encode(pairs.cycle().take(parameters.slots()).collect(), parameters.top_level())?;
        Ok(Self { owner: sender.owner.clone(), wanted, ciphertext: sender.encrypted(&plaintext)? })
    }

    /// The interface of its search.
    pub fn interface(&self) -> &Interface {
        &self.owner.interface
    }

    /// What it asks for.
    pub fn wanted(&self) -> Wanted {
        self.wanted
    }

    /// Its answer carries this.
    pub(super) fn name(&self) -> Id {
        digest_of(std::slice::from_ref(&self.ciphertext))
    }

    /// Writes it for a server.
    pub fn write_to(&self, mut writer: impl Write) -> Result<()> {
        self.owner.write(FileKind::Query, Version::Second, &mut writer)?;
        FileKind::Query.write_section(&(self.wanted, self.name()), &mut writer)?;
        Ok(self.ciphertext.write_to(writer, format(Version::Second))?)
    }

    /// Reads one and nothing after it, checking everything against the interface.
    pub fn read_from(interface: &Interface, mut reader: impl Read) -> Result<Self> {
        let (kind, reader, geometry) = (FileKind::Query, &mut reader, Geometry::of(interface)?);
        let ((owner, _), (wanted, name)): (_, (Wanted, Id)) =
            (Owner::read(kind, interface, reader)?, kind.read_section(32, reader)?);
        wanted.check(geometry)?;
        let ciphertext = read_ciphertext(kind, geometry.parameters, geometry.parameters.top_level(), reader)?;
        let query = Self { owner, wanted, ciphertext };
        kind.require(query.name() == name || cfg!(fuzzing), "its checksum is wrong").map(|()| query)
    }
}

impl fmt::Debug for Query {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Query").field("wanted", &self.wanted).finish_non_exhaustive()
    }
}
