//! What passes between client and server. Each names its program and its key, so a mix-up is an error.

use std::fmt;

use vulkhe::{BootstrapKeys, Ciphertext, GaloisKeys, RelinKey};

use crate::interface::Id;
use crate::{Error, Interface, Result};

/// Records that share ciphertexts.
#[derive(Clone)]
pub(crate) struct Pack {
    pub(crate) records: usize,
    /// Of a reply's ciphertexts. They follow from the weights, so the interface does not hold them.
    pub(crate) scales: Vec<f64>,
    pub(crate) ciphertexts: Vec<Ciphertext>,
}

/// Whose a message is.
#[derive(Clone)]
pub(crate) struct Owner {
    pub(crate) interface: Interface,
    pub(crate) key: Id,
}

impl Owner {
    pub(crate) fn check_same(&self, other: &Self, object: &'static str) -> Result<()> {
        self.interface.check_same(other.interface.description.id, object)?;
        if self.key == other.key { Ok(()) } else { Err(Error::OtherKey { object }) }
    }
}

macro_rules! message {
    ($(#[$doc:meta])+ $name:ident, $object:literal) => {
        $(#[$doc])+
        #[derive(Clone)]
        pub struct $name {
            pub(crate) owner: Owner,
            pub(crate) packs: Vec<Pack>,
        }

        impl $name {
            /// The interface of its program.
            pub fn interface(&self) -> &Interface {
                &self.owner.interface
            }

            /// How many records it has.
            pub fn records(&self) -> usize {
                self.packs.iter().map(|pack| pack.records).sum()
            }

            /// Its smallest parts, in order: one for each pack, or itself if it has none.
            pub fn split(self) -> Vec<Self> {
                if self.packs.is_empty() {
                    return vec![self];
                }
                self.packs.into_iter().map(|pack| Self { owner: self.owner.clone(), packs: vec![pack] }).collect()
            }

            /// The records of one or more, in order.
            pub fn join(parts: &[Self]) -> Result<Self> {
                let first = parts.first().ok_or_else(|| Error::argument("the number of parts", 0, "give at least one"))?;
                parts.iter().try_for_each(|part| first.owner.check_same(&part.owner, $object))?;
                Ok(Self { owner: first.owner.clone(), packs: parts.iter().flat_map(|part| part.packs.clone()).collect() })
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                formatter.debug_struct(stringify!($name)).field("records", &self.records()).finish_non_exhaustive()
            }
        }
    };
}

message! {
    /// Encrypted records, from [`Client::encrypt`](crate::Client::encrypt).
    Request, "request"
}

message! {
    /// Encrypted results, from [`Server::run`](crate::Server::run).
    Reply, "reply"
}

/// What a server needs from a client, once. It cannot decrypt.
#[derive(Clone)]
pub struct EvaluationKeys {
    pub(crate) owner: Owner,
    pub(crate) bootstrap: Option<BootstrapKeys>,
    pub(crate) relin: Option<RelinKey>,
    /// One in each, so that making them can report its progress.
    pub(crate) rotations: Vec<GaloisKeys>,
}

impl EvaluationKeys {
    /// The interface of their program.
    pub fn interface(&self) -> &Interface {
        &self.owner.interface
    }

    /// The program's rotations that bootstrapping's keys do not cover.
    pub(crate) fn own_steps(interface: &Interface, bootstrap: Option<&BootstrapKeys>) -> Vec<isize> {
        let (covered, slots) = (
            bootstrap.map(BootstrapKeys::rotation_steps).unwrap_or_default(),
            interface.parameters.slots() as isize,
        );
        let steps = interface.description.rotations.iter().map(|&lanes| interface.step(lanes));
        steps.filter(|&step| covered.iter().all(|other| other.rem_euclid(slots) != step)).collect()
    }
}

impl fmt::Debug for EvaluationKeys {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("EvaluationKeys").field("interface", self.interface()).finish_non_exhaustive()
    }
}
